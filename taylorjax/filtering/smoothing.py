"""The RTS smoother (Rauch, Tung and Striebel, 1965) for a Gaussian sum, and its iterated form, on flat vectors."""

import functools

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.filtering import angles
from taylorjax.filtering.conditioning import KEPT_FACTOR_FRACTION, kalman_update
from taylorjax.filtering.modes import Modes, whole_turns
from taylorjax.filtering.passes import History, Problem
from taylorjax.filtering.steps import State
from taylorjax.layout import PyTree
from taylorjax.numerics import log_abs, product, safe_sqrt
from taylorjax.propagation import (
    Gaussian,
    Joint,
    Linearisation,
    Method,
    Model,
    linearise,
    sparse_rule,
    taylor_linearise,
)


def _line(model: Model, x: Gaussian, method: Method) -> Linearisation:
    """Linearise the model about x. The mean is NaN if the sigma-point check finds x.mean outside the domain."""
    if model.is_exact(method, method.order):
        return taylor_linearise(model, x, method.order)
    line, check = linearise(model, x, method.order)
    return line._replace(mean=jnp.where(check.is_outside, jnp.nan, line.mean))


def _on_nearest_turn(x: Gaussian, mean: jax.Array, periods: jax.Array | None) -> Gaussian:
    """Shift each angle of x by whole turns, to lie nearest to `mean`."""
    return x if periods is None else x.shifted(-whole_turns(x.mean - mean, periods))


def _smooth_by_mode(
    weights: jax.Array, joints: Joint, periods: jax.Array | None, later: Gaussian
) -> tuple[jax.Array, Gaussian]:
    """Smooth one step back from `later`, a smoothed mode of the next step, through each filtered mode.

    The sigma points of `later` are divided among the filtered modes in proportion to the modes' weighted predictive
    densities, so the pieces together keep the moments of `later`.

    Returns:
        For each filtered mode, the fraction of `later` that came from it, and that fraction's smoothed Gaussian.
    """
    z, masses = (each.astype(weights.dtype) for each in sparse_rule(len(later.mean)))
    offsets = product(z, later.factor.T)
    centres = jax.vmap(lambda mean: _on_nearest_turn(later, mean, periods).mean)(joints.y_mean)

    def log_densities(joint: Joint, centre: jax.Array) -> jax.Array:
        return jax.vmap(joint.log_density)((centre - joint.y_mean)[None] + offsets)

    logs = jax.vmap(log_densities)(joints, centres)
    # If a sigma point has zero density under every mode, the modes' weights alone divide it.
    logs = jnp.where(jnp.isfinite(logs) | jnp.any(jnp.isfinite(logs) & (weights > 0)[:, None], axis=0)[None], logs, 0)
    portions = masses[None] * jax.nn.softmax(
        jnp.where(jnp.isnan(logs), -jnp.inf, logs) + log_abs(weights)[:, None], axis=0
    )
    fractions = jnp.sum(portions, axis=1)

    def back(joint: Joint, centre: jax.Array, portions: jax.Array) -> Gaussian:
        shift = product(portions, offsets)
        return joint.x_given_gaussian(
            Gaussian.of(centre + shift, (offsets - shift[None]).T * safe_sqrt(portions)[None])
        )

    is_empty = fractions[:, None] < jnp.finfo(fractions.dtype).eps
    earlier = jax.vmap(back)(
        joints, centres, jnp.where(is_empty, masses[None], portions / jnp.where(is_empty, 1, fractions[:, None]))
    )
    return fractions, jax.tree.map(
        functools.partial(jax.vmap(jnp.where), fractions != 0), earlier, jax.tree.map(jnp.nan_to_num, earlier)
    )


# The pooled Gaussian, and the modes.
_Mixture = tuple[Gaussian, Modes]


def _step_back(
    dynamics: Model, filtered: _Mixture, later: _Mixture, periods: jax.Array | None, method: Method
) -> _Mixture:
    """One RTS step: the smoothed state, from the `filtered` one and the smoothed state one step `later`."""
    dynamics, (x, modes), (later_x, later_modes) = angles.unwrapping(dynamics, periods), filtered, later

    def joint_of(x: Gaussian) -> Joint:
        return _line(dynamics, x, method).joint(x)

    def by_modes() -> _Mixture:
        (weights, each), (later_weights, later_each) = modes.mixture(x), later_modes.mixture(later_x)
        fractions, pairs = jax.vmap(functools.partial(_smooth_by_mode, weights, jax.vmap(joint_of)(each), periods))(
            later_each
        )
        fractions, pairs = jax.tree.map(
            lambda x: x.reshape(-1, *x.shape[2:]), (later_weights[:, None] * fractions, pairs)
        )
        return later_modes.merged(fractions, pairs, modes.has_several, periods, jnp.array(True))[:2]

    joint = joint_of(x)
    single = joint.x_given_gaussian(_on_nearest_turn(later_x, joint.y_mean, periods)).triangular(), later_modes
    if len(modes.weights) == 1:
        return single
    return loops.if_needed(modes.has_several | later_modes.has_several, by_modes, single)


def _backward(problem: Problem, filtered: _Mixture, periods: jax.Array | None, method: Method) -> Gaussian:
    """The backward pass. Both `filtered` and the result begin with the state before the first step."""

    def step(later: _Mixture, now: PyTree) -> tuple[_Mixture, Gaussian]:
        return _step_back(problem.models(now[1])[0], now[0], later, periods, method), later[0]

    earlier, last = (jax.tree.map(lambda leaf, rows=rows: leaf[rows], filtered) for rows in (slice(-1), -1))
    first, rest = loops.scan(jax.checkpoint(step, prevent_cse=False), last, (earlier, problem.steps), reverse=True)
    return _prepend(rest, first[0])


def _prepend(rows: PyTree, first: PyTree) -> PyTree:
    return jax.tree.map(lambda rows, first: jnp.concatenate([first[None], rows]), rows, first)


def _smooth_again(
    problem: Problem, start: Gaussian, smoothed: Gaussian, periods: jax.Array | None, method: Method
) -> Gaussian:
    """Filter and smooth again, with the models linearised about the `smoothed` states.

    This is one iteration of the iterated posterior linearisation smoother (García-Fernández et al., 2017).
    """

    def line_for(model: Model, x: Gaussian, about: Gaussian) -> Linearisation:
        about = _on_nearest_turn(
            Gaussian.of(about.mean, about.factor + KEPT_FACTOR_FRACTION * x.factor), x.mean, periods
        )
        return _line(model, about, method).in_terms_of(about, x)

    def filter_step(x: Gaussian, now: PyTree) -> tuple[Gaussian, Joint]:
        step, before, after = now
        dynamics, sensor = problem.models(step)
        joint = line_for(angles.unwrapping(dynamics, periods), x, before).joint(x)
        return joint.y.at(kalman_update(sensor, line_for(sensor, joint.y, after), step[0]).z), joint

    def back(x: Gaussian, joint: Joint) -> tuple[Gaussian, Gaussian]:
        return joint.x_given_gaussian(x).triangular(), x

    before, after = (jax.tree.map(lambda leaf, rows=rows: leaf[rows], smoothed) for rows in (slice(-1), slice(1, None)))
    last, joints = loops.scan(filter_step, start, (problem.steps, before, after))
    first, rest = loops.scan(back, last, joints, reverse=True)
    return _prepend(rest, first)


def smoothed(
    problem: Problem, start: State, history: History, periods: jax.Array | None, method: Method, num_iterations: int
) -> Gaussian:
    """The state at each step, given all the observations."""
    prior = start.pooled if periods is None else angles.narrowed(start.pooled, periods, start.prior_spreads)[0]
    states = _backward(problem, _prepend((history.filtered, history.modes), (prior, start.modes)), periods, method)
    if num_iterations:
        again = functools.partial(_smooth_again, problem, prior, periods=periods, method=method)
        states = loops.scan(lambda x, _: (again(x), None), states, length=num_iterations)[0]
    return jax.tree.map(lambda leaf: leaf[1:], states)
