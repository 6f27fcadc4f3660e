"""The filter and the smoother over a whole record, as users call them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from taylorjax import printing
from taylorjax.checks import static_count
from taylorjax.filtering import arguments
from taylorjax.filtering.angles import Guess, known_angles, unless_invalid
from taylorjax.filtering.arguments import Function, Residual
from taylorjax.filtering.belief import Belief, moments
from taylorjax.filtering.innovation import Innovation
from taylorjax.filtering.passes import Problem, Schedule, Track, forward, guessed
from taylorjax.filtering.smoothing import smoothed
from taylorjax.filtering.steps import State
from taylorjax.layout import Layout, PyTree
from taylorjax.numerics import safe_sqrt
from taylorjax.program import compiled, tuned
from taylorjax.propagation import Gaussian, Method, gaussian
from taylorjax.sharding import varying_like
from taylorjax.status import HasStatus, Status, flag

# Measured on the filter benchmark. With more states, fewer kernels gain nothing and take longer to compile.
_MOST_TUNED_STATES = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimates(HasStatus):
    """The state at every step, and the log density of all the observations.

    Attributes:
        means, covariances: Of the state at each step, of all the modes together.
        log_likelihood: Of the observations that were used.
        predicted_means, predicted_covariances: Of the state at each step, before its observation.
        innovations: An `Innovation` whose fields have a leading time axis.
        final: The `Belief` after the last step, from which a live loop can go on.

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
    """The checked arguments: the problem, the prior, and the periods if they are given."""
    start, state = gaussian("m0", m0, "P0", P0)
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
    problem = Problem(f, h, arguments.residual(residual, h.outputs, like), Q, R, ys, inputs, arguments.gate(gate, ys))
    return problem, start, arguments.periods(periods, state, dtype)


def _filtered(
    problem: Problem, prior: Gaussian, schedule: Schedule | None, method: Method
) -> tuple[State, State, Track]:
    """The first state, the last, and the track. Linear models with no angles need no modes or extended filter."""
    is_linear, run = problem.is_linear(method) and schedule is None, functools.partial(forward, method=method)
    first = State.start(prior, dataclasses.replace(method, remainder=not is_linear), not is_linear)
    run = functools.partial(tuned, run) if len(prior.mean) <= _MOST_TUNED_STATES else run
    last, track = run(problem, first, schedule)
    if is_linear:
        x, never = last.pooled, jnp.array(False)
        whole = State.start(x, method, method.remainder)
        contest = last.contest.after(x, x, last.prior_spreads, last.contest.lead, never, never, None)[0]
        last = last._replace(gaussians=whole.gaussians, modes=whole.modes, contest=contest)
    return first, last, track


@compiled("method", "num_iterations")
def _estimate(
    problem: Problem, prior: Gaussian, stated: jax.Array | None, method: Method, num_iterations: int | None
) -> Estimates:
    """Filters, and then smooths unless `num_iterations` is None."""
    layout, known, schedule = problem.dynamics.inputs, known_angles(prior, stated, method), None
    if isinstance(known, Guess):
        known, schedule = guessed(problem, known, method, looks_ahead=num_iterations is not None)
    elif known is not None and len(problem.ys):
        schedule = Schedule(*[jnp.broadcast_to(known, (len(problem.ys), layout.size))] * 3)
    problem, unit = problem.in_range(prior)
    schedule = schedule and schedule.in_unit(unit)
    first, last, track = _filtered(problem, unless_invalid(prior, stated).times(1 / unit), schedule, method)

    def reported(states: Gaussian, turn_variances: jax.Array) -> tuple[PyTree, jax.Array]:
        if schedule is not None and schedule.is_refuted is not None:
            # A state that proves to be no angle is reported as none from the start, with the variance of its turns.
            stds = safe_sqrt(turn_variances) * (schedule.updating[-1:] == 0)
            states = Gaussian(jnp.concatenate([states.columns, jax.vmap(jnp.diag)(stds)], axis=2))
        return moments(states.times(unit), layout)

    states, innovations = track.filtered, track.innovations
    if num_iterations is not None:
        problem = problem._replace(ys=jnp.where(innovations.is_rejected[:, None], jnp.nan, problem.ys))
        states = smoothed(problem, first, track, schedule and schedule.updating[-1], method, num_iterations)
    predicted, (means, covariances) = map(reported, (track.predicted, states), track.turn_variances)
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
    """Filter x′ = dynamics(x) + N(0, Q), y = observation(x′) + N(0, R), starting from x ~ N(m0, P0).

    Step t predicts, then updates on `ys[t]`, leaving out any entries that are NaN. An extended filter runs alongside,
    and takes over if it predicts clearly better, as it may from a very wide `P0`.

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
        gate: A probability, such as 0.999. An observation outside the region that holds so much of its prediction, for
            every mode, is skipped and marked in `innovations.is_rejected`.
        periods: Like `m0`: the period of each state that is an angle, and 0 for any other. By default the filter
            tries which states have the period 2π or 360. The extended filter, `remainder=False`, uses none.

    Returns:
        `Estimates`. The numbers are those of a loop of `Belief.predict` and `Belief.update`. Its `.status` has
        `INCONSISTENT` if the observations that were used misfit grossly once or clearly for long, or if the gate
        rejected so many in a row that the track is lost.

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
    """Each state given all the observations, by a filter and a Rauch-Tung-Striebel backward pass.

    Args:
        dynamics, observation, Q, R, m0, P0, ys, inputs, order, residual, remainder, num_points, gate, periods: As in
            `kalman_filter`.
        num_iterations: How many times to smooth again, with the models expanded about the smoothed states. That is for
            a posterior with one mode, and an `R` that is no function.

    Returns:
        `Estimates`, whose fields other than `means` and `covariances` are those of the forward pass.

    Examples:
        >>> import taylorjax as tj
        >>> result = tj.filtering.rts_smoother(lambda x: x, lambda x: x, 0.0, 1.0, 0.0, 1.0, ys=[2.0, 4.0])
        >>> print(f"{result.means[0]:.2f}")  # The filter has 1.00 there.
        2.00
    """
    num_iterations = static_count("num_iterations", num_iterations)
    if num_iterations and callable(R):
        raise ValueError("`num_iterations` must be 0 if `R` is a function: a linear model would lose what R says of x.")
    problem, prior, periods = _problem(dynamics, observation, residual, Q, R, m0, P0, ys, inputs, gate, periods)
    return _estimate(
        problem, prior, periods, arguments.method(len(prior.mean), order, remainder, num_points), num_iterations
    )
