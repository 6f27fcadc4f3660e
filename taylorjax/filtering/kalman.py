"""The filter, the smoother, and their steps, as users call them."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from taylorjax import loops, printing
from taylorjax.checks import static_count
from taylorjax.filtering import arguments
from taylorjax.filtering.passes import (
    Noise,
    Problem,
    Track,
    forward,
    log_volume,
    periods_of,
    predict_once,
    starting_modes,
    update_once,
)
from taylorjax.filtering.smoothing import again, backward, preceded
from taylorjax.layout import Layout, PyTree, as_arrays
from taylorjax.numerics import gram
from taylorjax.program import Program, compiled, tuned
from taylorjax.propagation import Belief, Method, belief, covariance, covariance_axes, is_covariance
from taylorjax.sharding import varying_like
from taylorjax.status import HasStatus, Status, flag

# Measured on the filter benchmark. With more states, fewer kernels gain nothing and take longer to compile.
_MOST_TUNED_STATES = 3

Model = Callable[..., PyTree]
Residual = Callable[[PyTree, PyTree], PyTree]
# A std that an update shrinks to this many roundings of its prediction has nearly no digit left.
_LOST_ULPS = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimates(HasStatus):
    """The state at every step, and the log density of all the observations.

    Example:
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
    _flags: jax.Array

    def __repr__(self) -> str:
        fields = {name: printing.arrays(getattr(self, name)) for name in ("means", "covariances", "log_likelihood")}
        return printing.summary("Estimates", self._flags, **fields)


def _moments(x: Belief, state: Layout) -> tuple[PyTree, jax.Array]:
    return state.unflatten(x.mean), gram(x.factor).reshape(2 * covariance_axes(state))


def predict(
    dynamics: Model,
    Q: PyTree,
    mean: PyTree,
    cov: PyTree,
    inputs: PyTree = None,
    order: int = 1,
    *,
    remainder: bool = True,
    num_points: int | None = None,
) -> tuple[PyTree, jax.Array]:
    """One prediction: the moments of dynamics(x) + N(0, Q).

    Args:
        mean, cov: Of x.
        dynamics, Q, inputs, order, remainder, num_points: As in `kalman_filter`, but with no time axis.

    Returns:
        The next mean and covariance.

    Example:
        >>> import taylorjax as tj
        >>> mean, cov = tj.filtering.predict(lambda x: 2 * x, Q=0.5, mean=1.0, cov=1.0)
        >>> print(f"{mean:.2f} {cov:.2f}")
        2.00 4.50
    """
    x, state = belief("mean", mean, "cov", cov)
    method = arguments.method(state.size, order, remainder, num_points)
    f = arguments.dynamics(dynamics, state, x.mean, as_arrays("inputs", inputs))
    Q = arguments.noise("Q", Q, f, x.mean)
    return _unless_invalid(_moments(predict_once(f, Q, x, method), state), "Q", Q, state.size, x)


def update(
    observation: Model,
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
    """One update: the moments of x, given y = observation(x) + N(0, R).

    A coordinate in which `observation` has the period 2π or 360 is taken for an angle, and kept to its nearest turn.

    Args:
        mean, cov: Of x before the observation.
        y: Like the result of `observation`. Entries that are NaN are left out.
        observation, R, inputs, order, residual, remainder, num_points: As in `kalman_filter`, but with no time axis.

    Returns:
        The mean and covariance given y, and the log density of y.

    Example:
        >>> import taylorjax as tj
        >>> mean, cov, log_density = tj.filtering.update(lambda x: x, R=1.0, mean=0.0, cov=1.0, y=2.0)
        >>> print(f"{mean:.2f} {cov:.2f}")
        1.00 0.50
    """
    x, state = belief("mean", mean, "cov", cov)
    dtype, method = x.mean.dtype, arguments.method(state.size, order, remainder, num_points)
    h = arguments.model("observation", observation, state, x.mean, as_arrays("inputs", inputs))
    y = arguments.observations("y", y, h.outputs, dtype, time_axes=0)
    R, subtract = (
        arguments.noise("R", R, h, x.mean, ys=y),
        arguments.residual(residual, h.outputs, varying_like(x.mean, y)),
    )
    after, log_density = update_once(h, R, subtract, x, y, method)
    return _unless_invalid((*_moments(after, state), log_density), "R", R, h.outputs.size, x)


def _problem(
    dynamics: Model,
    observation: Model,
    residual: Residual | None,
    Q: PyTree,
    R: PyTree,
    m0: PyTree,
    P0: PyTree,
    ys: PyTree,
    inputs: PyTree,
) -> Problem:
    start, state = belief("m0", m0, "P0", P0)
    dtype = start.mean.dtype
    inputs, one_input = arguments.inputs_by_step(inputs)
    # Inside `shard_map`, the state differs between devices if anything that moves it does.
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
    return Problem(f, h, arguments.residual(residual, h.outputs, like), Q, R, start, ys, inputs)


def _noise_status(problem: Problem, track: Track, before: jax.Array) -> jax.Array:
    """Was a covariance no covariance? And did a noisy observation shrink a std to the rounding of its prediction?"""

    def noises(step: PyTree, *states: jax.Array) -> list[jax.Array]:
        return [model.noise_at(x[None])[0] for model, x in zip(problem.models(step), states)]

    after = track.filtered.pooled
    given: PyTree = problem.Q, problem.R
    # Where a bad covariance has made the state NaN, the one before it shows why.
    Q, R = jax.vmap(noises)(
        problem.steps, before, jnp.where(jnp.isfinite(after.mean), after.mean, track.predicted.mean)
    )
    is_invalid = jnp.any(jnp.isnan(problem.start.factor))
    for noise, matrices, states in zip(given, (Q, R), (before, track.predicted.mean)):
        is_bad = (
            ~is_covariance(matrices) & jnp.isfinite(states[:, 0]) if isinstance(noise, Program) else jnp.isnan(noise)
        )
        is_invalid |= jnp.any(is_bad)
    is_noisy = jnp.all((jnp.diagonal(R, axis1=1, axis2=2) > 0) | jnp.isnan(problem.ys), axis=1)
    narrow, wide = (jnp.diagonal(x.factor, axis1=1, axis2=2) for x in (after, track.predicted))
    has_lost_digits = is_noisy[:, None] & (narrow < _LOST_ULPS * jnp.finfo(R.dtype).eps * wide)
    return flag(is_invalid, Status.INVALID_HYPERPARAMETER) | flag(has_lost_digits, Status.INACCURATE)


@compiled("method", "num_iterations")
def _estimate(problem: Problem, method: Method, num_iterations: int | None) -> Estimates:
    """With no `num_iterations` it only filters."""
    periods = periods_of(problem, method)
    problem, state_unit, observed_unit = problem.in_range()
    periods /= state_unit
    run = functools.partial(forward, method=method)
    track = tuned(run, problem, periods) if len(periods) <= _MOST_TUNED_STATES else run(problem, periods)
    filtered = preceded(track.filtered, starting_modes(problem, periods, method))
    states, status = filtered.pooled, _noise_status(problem, track, filtered.pooled.mean[:-1])
    if num_iterations is not None:
        states = backward(problem, filtered, periods, method)
    if num_iterations:
        states = loops.scan(lambda x, _: (again(problem, x, periods, method), None), states, length=num_iterations)[0]
    states = jax.vmap(lambda x: x.times(state_unit))(jax.tree.map(lambda leaf: leaf[1:], states))
    means, covariances = jax.vmap(functools.partial(_moments, state=problem.dynamics.inputs))(states)
    log_likelihood = jnp.sum(track.log_densities) - log_volume(problem.ys, observed_unit)
    is_finite = jnp.all(jnp.isfinite(states.mean)) & jnp.all(jnp.isfinite(covariances)) & jnp.isfinite(log_likelihood)
    status |= flag(~is_finite, Status.NONFINITE)
    return Estimates(means, covariances, log_likelihood, status.astype(log_likelihood.dtype))


def _unless_invalid(result: PyTree, name: str, noise: Noise, size: int, x: Belief) -> PyTree:
    """A single step has no status, so a function that gives no covariance raises, or if it is traced gives NaN."""
    if not isinstance(noise, Program):
        return result
    matrix = covariance(name, noise(x.mean).reshape(size, size), size, name, x.mean.dtype).matrix
    return jax.tree.map(lambda leaf: jnp.where(jnp.isnan(matrix[0, 0]), jnp.nan, leaf), result)


def kalman_filter(
    dynamics: Model,
    observation: Model,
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
) -> Estimates:
    """Filter x′ = dynamics(x) + N(0, Q), y = observation(x′) + N(0, R), starting from x ~ N(m0, P0).

    Step t predicts, then updates on `ys[t]`, leaving out any entries that are NaN.

    Args:
        dynamics, observation: JAX functions of the state, which is a scalar, an array or a pytree.
        Q, R: Covariances, with a leading time axis if they vary. They may be singular. Either may be a function
            that is called as its model is.
        m0, P0: The mean and covariance of the state before the first step.
        ys: Like the result of `observation`, after a time axis.
        inputs: Arrays with a leading time axis. Both functions are then called as g(x, inputs[t]).
        order: Of the Taylor polynomials, whose Gaussian moments are taken exactly.
        residual: Replaces y − predicted with residual(y, predicted), such as a wrapped difference of angles.
        remainder: Whether values of the models check each expansion. False gives the extended filter of this order.
        num_points: Expansion points in a step whose remainder is large, shared among up to four modes. By default
            16, or 24 for one or two states. 1 is the cheapest, and keeps one Gaussian.

    Returns:
        `Estimates`: `.means` and `.covariances` by step, of all modes together; the `.log_likelihood`; a `.status`.

    Example:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> ys = jnp.sin(jnp.array([0.5, 0.5, 0.5]))
        >>> result = tj.filtering.kalman_filter(lambda x: x, jnp.sin, 0.0, 1e-4, 0.4, 0.01, ys, num_points=1)
        >>> print(f"{result.means[-1]:.2f}")
        0.50
    """
    problem = _problem(dynamics, observation, residual, Q, R, m0, P0, ys, inputs)
    return _estimate(problem, arguments.method(len(problem.start.mean), order, remainder, num_points), None)


def rts_smoother(
    dynamics: Model,
    observation: Model,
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
) -> Estimates:
    """Each state given all the observations, by a filter and a Rauch-Tung-Striebel backward pass.

    Args:
        dynamics, observation, Q, R, m0, P0, ys, inputs, order, residual, remainder, num_points: As in `kalman_filter`.
        num_iterations: How many times to smooth again, with the models expanded about the smoothed states. That is for
            a posterior with one mode, and an `R` that is no function.

    Returns:
        `Estimates`, with the filter's log-likelihood.

    Example:
        >>> import taylorjax as tj
        >>> result = tj.filtering.rts_smoother(lambda x: x, lambda x: x, 0.0, 1.0, 0.0, 1.0, ys=[2.0, 4.0])
        >>> print(f"{result.means[0]:.2f}")  # The filter has 1.00 there.
        2.00
    """
    num_iterations = static_count("num_iterations", num_iterations)
    if num_iterations and callable(R):
        raise ValueError("`num_iterations` must be 0 if `R` is a function: a linear model would lose what R says of x.")
    problem = _problem(dynamics, observation, residual, Q, R, m0, P0, ys, inputs)
    return _estimate(problem, arguments.method(len(problem.start.mean), order, remainder, num_points), num_iterations)
