"""The smoother's passes, on flat vectors."""

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.filtering import angles
from taylorjax.filtering.modes import Modes, gathered
from taylorjax.filtering.observing import at_z, conditioned
from taylorjax.filtering.passes import Problem
from taylorjax.layout import PyTree
from taylorjax.numerics import log_abs
from taylorjax.propagation import Belief, Joint, Linearisation, Method, Model, expanded, linearise

# An expansion for a smoothed state keeps this share of the filter's spread, so that it loses no direction.
_KEPT_SPREAD = 0.01


def _line(model: Model, x: Belief, method: Method, refuge: jax.Array) -> Linearisation:
    if model.is_exact(method, method.order):
        return expanded(model, x, method.order)
    line, check = linearise(model, x, method.order, refuge)
    return line._replace(mean=jnp.where(check.is_lost, jnp.nan, line.mean))


def _unwrapped(dynamics: Model, x: Belief, periods: jax.Array) -> Model:
    return dynamics._replace(unwrap=angles.unwrapping(dynamics, x.mean, periods))


def _on_turn(x: Belief, mean: jax.Array, periods: jax.Array) -> Belief:
    return x._replace(mean=x.mean - angles.whole_turns(x.mean - mean, periods))


def _step_back(dynamics: Model, filtered: Modes, later: Modes, periods: jax.Array, method: Method) -> Modes:
    """Each later mode came from each filtered one as often as that one predicts it."""
    dynamics = _unwrapped(dynamics, filtered.pooled, periods)

    def joint_of(x: Belief) -> Joint:
        return _line(dynamics, x, method, filtered.pooled.mean).joint(x)

    def given(joint: Joint, y: Belief) -> tuple[Belief, jax.Array]:
        y = _on_turn(y, joint.y_mean, periods)
        return joint.x_given_belief(y), joint.log_density(y.mean - joint.y_mean)

    def by_modes() -> Modes:
        (weights, each), (later_weights, laters) = filtered.spelt_out(), later.spelt_out()
        pairs, logs = jax.vmap(jax.vmap(given, (0, None)), (None, 0))(jax.vmap(joint_of)(each), laters)
        logs = jnp.where(jnp.isfinite(logs), logs, -(jnp.finfo(logs.dtype).max ** 0.5)) + log_abs(weights)[None]
        shares = jnp.ravel(later_weights[:, None] * jax.nn.softmax(logs, axis=1))
        pairs = jax.tree.map(lambda leaf: jnp.nan_to_num(leaf).reshape(-1, *leaf.shape[2:]), pairs)
        found = later.followed_by(*gathered(shares, pairs, None, periods, len(weights)), filtered.has_several, periods)
        return found._replace(
            pooled=jax.tree.map(lambda x: jnp.where(jnp.isnan(later.pooled.mean[0]), jnp.nan, x), found.pooled)
        )

    single = later._replace(pooled=given(joint_of(filtered.pooled), later.pooled)[0])
    if len(later.weights) == 1:
        return single
    return loops.if_needed(filtered.has_several | later.has_several, by_modes, single)


def backward(problem: Problem, filtered: Modes, periods: jax.Array, method: Method) -> Belief:
    """`filtered` and the result begin with the state before the first step."""

    def step(later: Modes, now: PyTree) -> tuple[Modes, Belief]:
        return _step_back(problem.models(now[1])[0], now[0], later, periods, method), later.pooled

    earlier, last = (jax.tree.map(lambda leaf, rows=rows: leaf[rows], filtered) for rows in (slice(-1), -1))
    first, rest = loops.scan(jax.checkpoint(step, prevent_cse=False), last, (earlier, problem.steps), reverse=True)
    return preceded(rest, first.pooled)


def preceded(rows: PyTree, first: PyTree) -> PyTree:
    return jax.tree.map(lambda rows, first: jnp.concatenate([first[None], rows]), rows, first)


def again(problem: Problem, smoothed: Belief, periods: jax.Array, method: Method) -> Belief:
    """Filters and smooths the linear model that is got by expanding about the `smoothed` states."""

    def line_for(model: Model, x: Belief, about: Belief) -> Linearisation:
        about = _on_turn(about._replace(factor=about.factor + _KEPT_SPREAD * x.factor), x.mean, periods)
        return _line(model, about, method, about.mean).moved(about, x)

    def forth(x: Belief, now: PyTree) -> tuple[Belief, Joint]:
        step, before, after = now
        dynamics, sensor = problem.models(step)
        joint = line_for(_unwrapped(dynamics, before, periods), x, before).joint(x)
        return at_z(joint.y, conditioned(sensor, line_for(sensor, joint.y, after), step[0])[0]), joint

    def back(x: Belief, joint: Joint) -> tuple[Belief, Belief]:
        return joint.x_given_belief(x), x

    before, after = (jax.tree.map(lambda leaf, rows=rows: leaf[rows], smoothed) for rows in (slice(-1), slice(1, None)))
    last, joints = loops.scan(forth, angles.narrowed(problem.start, periods), (problem.steps, before, after))
    first, rest = loops.scan(back, last, joints, reverse=True)
    return preceded(rest, first)
