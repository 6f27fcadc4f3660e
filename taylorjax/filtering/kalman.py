"""The public interface for a whole sequence of observations: `kalman_filter` and `rts_smoother`."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from taylorjax import printing
from taylorjax.checks import static_count
from taylorjax.filtering import arguments
from taylorjax.filtering.angles import AngleGuess, known_angles, unless_invalid
from taylorjax.filtering.arguments import Function, Residual
from taylorjax.filtering.belief import Belief, moments
from taylorjax.filtering.innovation import Innovation
from taylorjax.filtering.passes import History, PeriodSchedule, Problem, forward, guess_periods
from taylorjax.filtering.smoothing import smoothed
from taylorjax.filtering.steps import State
from taylorjax.layout import Layout, PyTree
from taylorjax.numerics import safe_sqrt
from taylorjax.program import compiled, tuned
from taylorjax.propagation import Gaussian, Method, gaussian
from taylorjax.sharding import varying_like
from taylorjax.status import HasStatus, Status, flag

# Up to this many state coordinates, `tuned` rewrites the filter into fewer XLA kernels. With more, that gains nothing
# and takes longer to compile. Measured on the filter benchmark.
_MOST_TUNED_STATES = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimates(HasStatus):
    """The result of `kalman_filter` or `rts_smoother`: the state at every step, and the log-likelihood.

    Attributes:
        means: The mean of the state at each step, over all the modes. It is like `m0` with a leading time axis.
        covariances: The covariance of the state at each step, over all the modes.
        log_likelihood: The log density of all the observations that were neither missing nor rejected by the gate.
        predicted_means: The mean of the state at each step, before that step's observation.
        predicted_covariances: The covariance of the state at each step, before that step's observation.
        innovations: An `Innovation` whose fields have a leading time axis.
        final: The `Belief` after the last step, from which a loop of `predict` and `update` can continue.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> print(tj.filtering.kalman_filter(lambda x: x, lambda x: x, 0.0, 1.0, 0.0, 1.0, ys=[2.0, 4.0]))
        Estimates
          means: [1, 2]
          covariances: [0.5, 0.3333]
          log_likelihood: -6.387
          status: OK
    """

    means: PyTree
    covariances: jax.Array
    log_likelihood: jax.Array
    predicted_means: PyTree
    predicted_covariances: jax.Array
    innovations: Innovation
    final: Belief
    _flags: jax.Array

    def __repr__(self) -> str:
        fields = {name: printing.arrays(getattr(self, name)) for name in ("means", "covariances", "log_likelihood")}
        return printing.summary("Estimates", self._flags, **fields)


def _problem(
    dynamics: Function,
    observation: Function,
    residual: Residual | None,
    Q: PyTree,
    R: PyTree,
    m0: PyTree,
    P0: PyTree,
    ys: PyTree,
    inputs: PyTree,
    gate: float | jax.Array | None,
    periods: PyTree,
) -> tuple[Problem, Gaussian, jax.Array | None]:
    """Check the arguments, and return the problem, the prior, and the periods if the user stated them."""
    start, state = gaussian("m0", m0, "P0", P0)
    dtype = start.mean.dtype
    inputs, one_input = arguments.inputs_by_step(inputs)
    # Inside `shard_map`, the state varies between devices if anything that it depends on does.
    like = varying_like(start.mean, start, inputs, ys, Q, R)
    one_input = jax.tree.map(varying_like, one_input, inputs)
    h = arguments.model("observation", observation, state, like, one_input)
    f = arguments.dynamics(dynamics, state, like := varying_like(like, h.code.jaxpr.out_avals), one_input)
    if (like_dynamics := varying_like(like, f.code.jaxpr.out_avals)) is not like:
        h = arguments.model("observation", observation, state, like := like_dynamics, one_input)
    ys = arguments.observations("ys", ys, h.outputs, dtype, time_axes=1)
    if inputs is not None:
        Layout.of_rows("inputs", inputs, len(ys), "observation")
    Q, R = arguments.noise("Q", Q, f, like, len(ys)), arguments.noise("R", R, h, like, len(ys), ys)
    problem = Problem(f, h, arguments.residual(residual, h.outputs, like), Q, R, ys, inputs, arguments.gate(gate, ys))
    return problem, start, arguments.periods(periods, state, dtype)


def _filtered(
    problem: Problem, prior: Gaussian, schedule: PeriodSchedule | None, method: Method
) -> tuple[State, State, History]:
    """Run the filter, and return its first state, its last state and its history.

    Linear models without angles run with no modes and no EKF. The last state is then given both, so that
    `Estimates.final` can continue with any model.
    """
    is_linear, run = problem.is_linear(method) and schedule is None, functools.partial(forward, method=method)
    first = State.start(prior, dataclasses.replace(method, remainder=not is_linear), not is_linear)
    run = functools.partial(tuned, run) if len(prior.mean) <= _MOST_TUNED_STATES else run
    last, history = run(problem, first, schedule)
    if is_linear:
        x, never = last.pooled, jnp.array(False)
        whole = State.start(x, method, method.remainder)
        comparison = last.comparison.after(x, x, last.prior_spreads, last.comparison.lead, never, never, None)[0]
        last = last._replace(gaussians=whole.gaussians, modes=whole.modes, comparison=comparison)
    return first, last, history


@compiled("method", "num_iterations")
def _estimate(
    problem: Problem, prior: Gaussian, stated: jax.Array | None, method: Method, num_iterations: int | None
) -> Estimates:
    """Run the filter, and then the smoother unless `num_iterations` is None. `stated` holds the user's periods."""
    layout, known, schedule = problem.dynamics.inputs, known_angles(prior, stated, method), None
    if isinstance(known, AngleGuess):
        known, schedule = guess_periods(problem, known, method, uses_later_steps=num_iterations is not None)
    elif known is not None and len(problem.ys):
        schedule = PeriodSchedule(*[jnp.broadcast_to(known, (len(problem.ys), layout.size))] * 3)
    problem, unit = problem.in_range(prior)
    schedule = schedule and schedule.in_unit(unit)
    first, last, history = _filtered(problem, unless_invalid(prior, stated).times(1 / unit), schedule, method)

    def reported(states: Gaussian, turn_variances: jax.Array) -> tuple[PyTree, jax.Array]:
        if schedule is not None and schedule.is_refuted is not None:
            # If a coordinate proves not to be an angle, restore at every step the variance that was removed from it.
            stds = safe_sqrt(turn_variances) * (schedule.updating[-1:] == 0)
            states = Gaussian(jnp.concatenate([states.columns, jax.vmap(jnp.diag)(stds)], axis=2))
        return moments(states.times(unit), layout)

    states, innovations = history.filtered, history.innovations
    if num_iterations is not None:
        problem = problem._replace(ys=jnp.where(innovations.is_rejected[:, None], jnp.nan, problem.ys))
        states = smoothed(problem, first, history, schedule and schedule.updating[-1], method, num_iterations)
    predicted, (means, covariances) = map(reported, (history.predicted, states), history.turn_variances)
    log_likelihood = jnp.sum(jnp.where(innovations.is_rejected, 0, innovations.log_density))
    final = Belief(last, unit, known, layout, method)
    status = final.status | flag(~jnp.isfinite(jnp.vdot(covariances, jnp.ones_like(covariances))), Status.NONFINITE)
    return Estimates(means, covariances, log_likelihood, *predicted, innovations, final, status.astype(unit.dtype))


def kalman_filter(
    dynamics: Function,
    observation: Function,
    Q: PyTree,
    R: PyTree,
    m0: PyTree,
    P0: PyTree,
    ys: PyTree,
    inputs: PyTree = None,
    order: int = 1,
    *,
    residual: Residual | None = None,
    remainder: bool = True,
    num_points: int | None = None,
    gate: float | jax.Array | None = None,
    periods: PyTree = None,
) -> Estimates:
    """Estimate the state of a nonlinear state-space model at each step, from the observations up to that step.

    The model is x′ = dynamics(x) + N(0, Q) and y = observation(x′) + N(0, R), starting from x ~ N(m0, P0). Step t
    predicts, and then updates on `ys[t]`.

    Each step checks the model's Taylor expansion at sigma points. Where the error is large, the filter splits its
    Gaussian into a Gaussian sum, and carries up to four components, called modes, to the next step. An extended Kalman
    filter runs alongside, and takes over if it predicts clearly better, as it may from a very wide `P0`.

    Args:
        dynamics: A JAX function from the state to the next state.
        observation: A JAX function from the state to the noise-free observation.
        Q: The covariance of the process noise, with a leading time axis if it varies. It may be singular. It may also
            be a function that returns the covariance and is called as `dynamics` is.
        R: The covariance of the measurement noise, in any of the forms of `Q`. A function is called as `observation`
            is.
        m0: The mean of the state before the first step: a scalar, an array or a pytree.
        P0: The covariance of the state before the first step, over the flattened leaves of `m0`.
        ys: The observations, shaped like the result of `observation` with a leading time axis. Entries that are NaN
            count as missing.
        inputs: Arrays with a leading time axis. If they are given, both models are called as `g(x, inputs[t])`.
        order: The order of the Taylor polynomials, whose Gaussian moments are computed exactly.
        residual: A function `residual(y, predicted)` to use instead of y − predicted, such as a wrapped difference of
            angles.
        remainder: Whether to check each expansion at sigma points. False gives the extended Kalman filter of this
            order.
        num_points: The number of mixture components, shared among the modes, in a step that is too nonlinear for one
            expansion. The default is 16, or 24 for a state with one or two coordinates. 1 is the cheapest, and keeps a
            single Gaussian.
        gate: A probability, such as 0.999. An observation is skipped if, for every mode, it lies outside the region
            that holds this probability under the prediction. It is then marked in `innovations.is_rejected`.
        periods: The period of each coordinate that is an angle, and 0 for any other, in the structure of `m0`. By
            default the filter tests the models for the periods 2π and 360. With `remainder=False` no periods are used.

    Returns:
        An `Estimates`, with the same numbers as a loop of `Belief.predict` and `Belief.update`. Its `status` has
        `INCONSISTENT` if one observation that was used is very far from its prediction, if the innovations stay too
        large for many steps, or if the gate rejects so many observations in a row that the track is lost.

    Raises:
        ValueError: If the shapes of the arguments do not match, or a concrete covariance, `gate` or period is invalid.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> ys = jnp.sin(jnp.array([0.5, 0.5, 0.5]))
        >>> result = tj.filtering.kalman_filter(lambda x: x, jnp.sin, 0.0, 1e-4, 0.4, 0.01, ys, num_points=1)
        >>> print(f"{result.means[-1]:.2f}")
        0.50
    """
    problem, prior, periods = _problem(dynamics, observation, residual, Q, R, m0, P0, ys, inputs, gate, periods)
    return _estimate(problem, prior, periods, arguments.method(len(prior.mean), order, remainder, num_points), None)


def rts_smoother(
    dynamics: Function,
    observation: Function,
    Q: PyTree,
    R: PyTree,
    m0: PyTree,
    P0: PyTree,
    ys: PyTree,
    inputs: PyTree = None,
    order: int = 1,
    *,
    residual: Residual | None = None,
    remainder: bool = True,
    num_points: int | None = None,
    num_iterations: int = 0,
    gate: float | jax.Array | None = None,
    periods: PyTree = None,
) -> Estimates:
    """Estimate the state at each step from all the observations, with a Rauch-Tung-Striebel (RTS) smoother.

    It runs `kalman_filter`, which describes the model and the shared arguments in full, and then a backward pass.

    Args:
        dynamics: A JAX function from the state to the next state.
        observation: A JAX function from the state to the noise-free observation.
        Q: The covariance of the process noise, or a function that returns it.
        R: The covariance of the measurement noise, or a function that returns it.
        m0: The mean of the state before the first step.
        P0: The covariance of the state before the first step.
        ys: The observations, with a leading time axis. Entries that are NaN count as missing.
        inputs: Arrays with a leading time axis. If they are given, both models are called as `g(x, inputs[t])`.
        order: The order of the Taylor polynomials.
        residual: A function `residual(y, predicted)` to use instead of y − predicted.
        remainder: Whether to check each expansion at sigma points. False gives the extended RTS smoother.
        num_points: The number of mixture components in a step that is too nonlinear for one expansion.
        num_iterations: How many times to smooth again, with the models linearised about the smoothed states. Use it
            only if the posterior has one mode.
        gate: A probability, such as 0.999, for rejecting outliers.
        periods: The period of each coordinate that is an angle, and 0 for any other. By default they are guessed.

    Returns:
        An `Estimates` with the smoothed `means` and `covariances`. Its other fields are those of the forward pass.

    Raises:
        ValueError: If `num_iterations` is positive and `R` is a function, or for the same reasons as `kalman_filter`.

    Examples:
        >>> import taylorjax as tj
        >>> result = tj.filtering.rts_smoother(lambda x: x, lambda x: x, 0.0, 1.0, 0.0, 1.0, ys=[2.0, 4.0])
        >>> print(f"{result.means[0]:.2f}")  # The filter has 1.00 there.
        2.00
    """
    num_iterations = static_count("num_iterations", num_iterations)
    if num_iterations and callable(R):
        raise ValueError(
            "`num_iterations` must be 0 if `R` is a function, because the linearised model would lose the information "
            "that R gives about the state. Leave out `num_iterations`, or pass `R` as an array."
        )
    problem, prior, periods = _problem(dynamics, observation, residual, Q, R, m0, P0, ys, inputs, gate, periods)
    return _estimate(
        problem, prior, periods, arguments.method(len(prior.mean), order, remainder, num_points), num_iterations
    )
