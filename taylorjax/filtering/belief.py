"""The public interface for filtering one step at a time: `Belief`, `predict` and `update`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops, printing
from taylorjax.checks import require_single
from taylorjax.filtering import arguments
from taylorjax.filtering.angles import AngleGuess, can_confirm, known_angles, periods_of, unless_invalid
from taylorjax.filtering.arguments import Function, Residual
from taylorjax.filtering.innovation import Innovation
from taylorjax.filtering.steps import Noise, State, in_units, model_of, unit_for, unit_for_sensor
from taylorjax.layout import Layout, PyTree
from taylorjax.numerics import matmul
from taylorjax.program import Program, compiled
from taylorjax.propagation import Gaussian, Method, Model, covariance, gaussian, unit_of
from taylorjax.status import HasStatus, Status


def moments(x: Gaussian, layout: Layout) -> tuple[PyTree, jax.Array]:
    """The mean as the user's pytree, and the symmetrised covariance. Leading batch axes are kept."""
    cov = matmul(x.factor, x.factor.mT)
    return layout.unflatten(x.mean), ((cov + cov.mT) / 2).reshape(cov.shape[:-2] + 2 * layout.covariance_axes)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Belief(HasStatus):
    """The distribution of a filter's state, for filtering one step at a time. Make one with `Belief.of`.

    The distribution is a Gaussian sum of up to four components, called modes. A `Belief` is a pytree of fixed shape, so
    a jitted step compiles once. A flag in `status`, once set, stays set in all later beliefs. See `kalman_filter` for
    the meaning of `INCONSISTENT`.

    Examples:
        >>> import taylorjax as tj
        >>> belief = tj.filtering.Belief.of(m0=0.0, P0=1.0)
        >>> for y in [2.0, 90.0, 4.0]:
        ...     belief, innovation = belief.predict(lambda x: x, Q=0.0).update(lambda x: x, R=1.0, y=y, gate=0.999)
        >>> print(belief)
        Belief
          mean: 2
          cov: 0.3333
          status: OK
    """

    _state: State
    _unit: jax.Array  # the unit in which `_state` measures each coordinate
    _angles: AngleGuess | jax.Array | None  # an array holds the periods that the user stated
    _layout: Layout = dataclasses.field(metadata={"static": True})
    _method: Method = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        m0: PyTree,
        P0: PyTree,
        periods: PyTree = None,
        *,
        order: int = 1,
        remainder: bool = True,
        num_points: int | None = None,
    ) -> "Belief":
        """Make the initial belief, the Gaussian N(m0, P0). The options hold for every later step.

        Args:
            m0: The mean of the state: a scalar, an array or a pytree.
            P0: The covariance of the state, over the flattened leaves of `m0`. It may be singular.
            periods: The period of each coordinate that is an angle, and 0 for any other, in the structure of `m0`. By
                default the periods are guessed, as in `kalman_filter`.
            order: The order of the Taylor polynomials.
            remainder: Whether to check each expansion at sigma points. False gives the extended Kalman filter.
            num_points: The number of mixture components in a step that is too nonlinear for one expansion, as in
                `kalman_filter`.

        Returns:
            A `Belief`, which a jitted loop of `predict` and `update` can carry.

        Examples:
            >>> import numpy as np, taylorjax as tj
            >>> belief = tj.filtering.Belief.of({"heading": 0.0, "x": 1.0}, np.eye(2), {"heading": 2 * np.pi, "x": 0})
            >>> print(belief.mean["x"], belief.cov.shape)
            1.0 (2, 2)
        """
        x, layout = gaussian("m0", m0, "P0", P0)
        method = arguments.method(layout.size, order, remainder, num_points)
        return initial_belief(x, arguments.periods(periods, layout, x.columns.dtype), layout, method)

    @property
    def mean(self) -> PyTree:
        """The mean of the state over all the modes, in the structure of `m0`."""
        return self._layout.unflatten(self._state.pooled.mean * self._unit)

    @property
    def cov(self) -> jax.Array:
        """The covariance of the state over all the modes, indexed by the flattened leaves of `m0`.

        For a scalar state it is a scalar.
        """
        return _covariance(self._state.gaussians, self._unit, self._layout)

    @property
    def _flags(self) -> jax.Array:  # type: ignore[override]
        return _flags_of(self._state.flags, self._state.gaussians)

    def predict(self, dynamics: Function, Q: PyTree, inputs: PyTree = None) -> "Belief":
        """Predict the state one step ahead.

        Args:
            dynamics: A JAX function from the state to the next state.
            Q: The covariance of the process noise, or a function that returns it and is called as `dynamics` is.
            inputs: This step's inputs. If they are given, the model is called as `dynamics(x, inputs)`.

        Returns:
            The belief about dynamics(x) + N(0, Q).

        Examples:
            >>> import taylorjax as tj
            >>> belief = tj.filtering.Belief.of(1.0, 1.0).predict(lambda x, dt: x + 3 * dt, Q=0.5, inputs=0.1)
            >>> print(f"{belief.mean:.1f} {belief.cov:.1f}")
            1.3 1.5
        """
        require_single("belief", self._state.flags)
        f, Q = arguments.transition(dynamics, Q, self._layout, self._state.turn_variance, inputs)
        return _predicted(self, f, Q)

    def update(
        self,
        observation: Function,
        R: PyTree,
        y: PyTree,
        inputs: PyTree = None,
        residual: Residual | None = None,
        gate: float | jax.Array | None = None,
    ) -> tuple["Belief", Innovation]:
        """Condition the state on one observation. Each call may use a different sensor.

        Args:
            observation: A JAX function from the state to the noise-free observation.
            R: The covariance of the measurement noise, or a function that returns it and is called as `observation` is.
            y: The observation, shaped like the result of `observation`. Entries that are NaN count as missing.
            inputs: This step's inputs. If they are given, the model is called as `observation(x, inputs)`.
            residual: A function `residual(y, predicted)` to use instead of y − predicted, such as a wrapped difference
                of angles.
            gate: A probability, such as 0.999, for rejecting outliers as in `kalman_filter`.

        Returns:
            The belief given y = observation(x) + N(0, R), and an `Innovation` that compares y with its prediction.

        Examples:
            >>> import taylorjax as tj
            >>> belief, innovation = tj.filtering.Belief.of(0.0, 1.0).update(lambda x: x, R=1.0, y=9.0, gate=0.999)
            >>> print(belief.mean, innovation.is_rejected)
            0.0 True
        """
        require_single("belief", self._state.flags)
        sensor = arguments.sensor(observation, R, residual, y, self._layout, self._state.turn_variance, inputs)
        return _updated(self, *sensor, arguments.gate(gate, sensor[-1]))

    def __repr__(self) -> str:
        state = self._state
        if not all(isinstance(leaf, jax.Array | np.ndarray) for leaf in (self._unit, state.flags, *state.gaussians)):
            return printing.summary("Belief", state.flags)
        return printing.summary("Belief", self._flags, mean=printing.arrays(self.mean), cov=printing.arrays(self.cov))


@compiled("layout", "method", "has_extended")
def initial_belief(
    x: Gaussian, periods: jax.Array | None, layout: Layout, method: Method, has_extended: bool = True
) -> Belief:
    """The belief that is the single Gaussian x. `has_extended` says whether an EKF is to run beside the filter."""
    unit = unit_of(x.mean[None], x.spreads)
    state = State.start(unless_invalid(x, periods).times(1 / unit), method, has_extended and method.remainder)
    return Belief(state, unit, known_angles(x, periods, method), layout, method)


@compiled("layout")
def _covariance(gaussians: Gaussian, unit: jax.Array, layout: Layout) -> jax.Array:
    return moments(Gaussian(gaussians.columns[..., 0, :, :]).times(unit), layout)[1]


@compiled()
def _flags_of(flags: jax.Array, gaussians: Gaussian) -> jax.Array:
    """The stored flags, with `NONFINITE` if the pooled Gaussian is not finite."""
    is_finite = jnp.all(jnp.isfinite(gaussians.columns[..., 0, :, :]), axis=(-2, -1))
    return (flags.astype(jnp.int32) | jnp.where(is_finite, 0, Status.NONFINITE.value)).astype(flags.dtype)


def _with_angles_tested(belief: Belief, model: Model, residual: Program | None, is_sensor: bool) -> Belief:
    """Revise the guessed angles by testing a model. A coordinate that proves not to be one gets its variance back."""
    state, guess = belief._state, belief._angles
    if not isinstance(guess, AngleGuess):
        return belief
    run_tests = functools.partial(guess.test_model, model, not is_sensor, can_confirm(model, residual, belief._method))
    revised = guess.revised(loops.if_needed(guess.may_have_angles, run_tests, guess.test_results), is_sensor)
    return dataclasses.replace(belief, _state=state.widened(revised.periods != guess.periods), _angles=revised)


@compiled()
def _predicted(belief: Belief, f: Program, Q: Noise) -> Belief:
    belief = _with_angles_tested(belief, model_of(f, Q), None, is_sensor=False)
    x = belief._state.pooled.times(belief._unit)
    unit = unit_for(x.mean[None], Q, x.spreads)
    wrapped, periods = periods_of(belief._angles, unit)
    state = belief._state.times(belief._unit / unit).predict(
        model_of(*in_units(f, Q, unit, unit)), wrapped, periods, belief._method
    )
    return dataclasses.replace(belief, _state=state, _unit=unit)


@compiled()
def _updated(
    belief: Belief, h: Program, R: Noise, residual: Program | None, y: jax.Array, limits: jax.Array | None
) -> tuple[Belief, Innovation]:
    belief = _with_angles_tested(belief, model_of(h, R, residual), residual, is_sensor=True)
    unit = unit_for_sensor(y[None], R, is_gated=limits is not None)
    model = model_of(*in_units(h, R, belief._unit, unit), residual, y)
    _, periods = periods_of(belief._angles, belief._unit)
    state, innovation = belief._state.update(model, y / unit, limits, periods, belief._method)
    return dataclasses.replace(belief, _state=state), innovation


def _for_one_step(x: Gaussian, layout: Layout, model: Model, method: Method, order: int) -> Belief:
    """A belief for one `predict` or `update`: it has no EKF, and no modes if the model is a polynomial of `order`."""
    method = dataclasses.replace(method, remainder=not model.is_exact(method, order))
    return initial_belief(x, None, layout, method, has_extended=False)


def _unless_invalid(result: PyTree, name: str, noise: Noise, size: int, x: Gaussian) -> PyTree:
    """Return `result`, after checking that a noise function gives a valid covariance at the mean.

    `predict` and `update` have no status to flag, so an invalid covariance raises, or gives NaN if it is traced.
    """
    if not isinstance(noise, Program):
        return result
    matrix = covariance(name, noise(x.mean).reshape(size, size), size, name, x.mean.dtype).matrix
    return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(matrix[0, 0]), jnp.nan, leaf), result)


def predict(
    dynamics: Function,
    Q: PyTree,
    mean: PyTree,
    cov: PyTree,
    inputs: PyTree = None,
    order: int = 1,
    *,
    remainder: bool = True,
    num_points: int | None = None,
) -> tuple[PyTree, jax.Array]:
    """Predict one step ahead from a Gaussian state: the mean and covariance of dynamics(x) + N(0, Q).

    The result is a single Gaussian. To keep several modes from step to step, use `Belief`.

    Args:
        dynamics: A JAX function from the state to the next state.
        Q: The covariance of the process noise, or a function that returns it and is called as `dynamics` is.
        mean: The mean of the state x: a scalar, an array or a pytree.
        cov: The covariance of x, over the flattened leaves of `mean`.
        inputs: This step's inputs. If they are given, the model is called as `dynamics(x, inputs)`.
        order: The order of the Taylor polynomials.
        remainder: Whether to check the expansion at sigma points. False gives the extended Kalman filter's step.
        num_points: The number of mixture components if one expansion is not enough, as in `kalman_filter`.

    Returns:
        The mean and covariance of the next state.

    Examples:
        >>> import taylorjax as tj
        >>> mean, cov = tj.filtering.predict(lambda x: 2 * x, Q=0.5, mean=1.0, cov=1.0)
        >>> print(f"{mean:.2f} {cov:.2f}")
        2.00 4.50
    """
    x, layout = gaussian("mean", mean, "cov", cov)
    method = arguments.method(layout.size, order, remainder, num_points)
    f, Q = arguments.transition(dynamics, Q, layout, x.mean, inputs)
    after = _predicted(_for_one_step(x, layout, model_of(f, Q), method, order), f, Q)
    return _unless_invalid((after.mean, after.cov), "Q", Q, layout.size, x)


def update(
    observation: Function,
    R: PyTree,
    mean: PyTree,
    cov: PyTree,
    y: PyTree,
    inputs: PyTree = None,
    order: int = 1,
    *,
    residual: Residual | None = None,
    remainder: bool = True,
    num_points: int | None = None,
) -> tuple[PyTree, jax.Array, jax.Array]:
    """Condition a Gaussian state x on the observation y = observation(x) + N(0, R).

    A coordinate in which `observation` has the period 2π or 360 is treated as an angle, and is kept on its nearest
    turn. The result is a single Gaussian. To keep several modes from step to step, use `Belief`.

    Args:
        observation: A JAX function from the state to the noise-free observation.
        R: The covariance of the measurement noise, or a function that returns it and is called as `observation` is.
        mean: The mean of x before the observation: a scalar, an array or a pytree.
        cov: The covariance of x before the observation, over the flattened leaves of `mean`.
        y: The observation, shaped like the result of `observation`. Entries that are NaN count as missing.
        inputs: This step's inputs. If they are given, the model is called as `observation(x, inputs)`.
        order: The order of the Taylor polynomials.
        residual: A function `residual(y, predicted)` to use instead of y − predicted, such as a wrapped difference of
            angles.
        remainder: Whether to check the expansion at sigma points. False gives the extended Kalman filter's step.
        num_points: The number of mixture components if one expansion is not enough, as in `kalman_filter`.

    Returns:
        The mean and covariance of x given y, and the log density of y.

    Examples:
        >>> import taylorjax as tj
        >>> mean, cov, log_density = tj.filtering.update(lambda x: x, R=1.0, mean=0.0, cov=1.0, y=2.0)
        >>> print(f"{mean:.2f} {cov:.2f}")
        1.00 0.50
    """
    x, layout = gaussian("mean", mean, "cov", cov)
    method = arguments.method(layout.size, order, remainder, num_points)
    h, R, subtract, y = arguments.sensor(observation, R, residual, y, layout, x.mean, inputs)
    after, innovation = _updated(_for_one_step(x, layout, model_of(h, R), method, 1), h, R, subtract, y, None)
    return _unless_invalid((after.mean, after.cov, innovation.log_density), "R", R, h.outputs.size, x)
