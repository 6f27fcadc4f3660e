"""The smoother's passes, on flat vectors."""

import functools

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.filtering import angles
from taylorjax.filtering.modes import Modes, gathered
from taylorjax.filtering.observing import KEPT_SPREAD, at_z, conditioned
from taylorjax.filtering.passes import Problem
from taylorjax.layout import PyTree
from taylorjax.numerics import log_abs, product, safe_sqrt
from taylorjax.propagation import Belief, Joint, Linearisation, Method, Model, expanded, linearise, sparse_rule


def _line(model: Model, x: Belief, method: Method, refuge: jax.Array) -> Linearisation:
    if model.is_exact(method, method.order):
        return expanded(model, x, method.order)
    line, check = linearise(model, x, method.order, refuge)
    return line._replace(mean=jnp.where(check.is_lost, jnp.nan, line.mean))


def _on_turn(x: Belief, mean: jax.Array, periods: jax.Array) -> Belief:
    return x._replace(mean=x.mean - angles.whole_turns(x.mean - mean, periods))


def _origins(weights: jax.Array, joints: Joint, periods: jax.Array, later: Belief) -> tuple[jax.Array, Belief]:
    """For each filtered mode: the share of the `later` Gaussian that came from it, and where that share was then.

    Points of the Gaussian are divided among the modes as these predict them, so together the shares keep its moments.
    """
    z, masses = (each.astype(weights.dtype) for each in sparse_rule(len(later.mean)))
    offsets = product(z, later.factor.T)
    centres = jax.vmap(lambda mean: _on_turn(later, mean, periods).mean)(joints.y_mean)

    def log_densities(joint: Joint, centre: jax.Array) -> jax.Array:
        return jax.vmap(joint.log_density)((centre - joint.y_mean)[None] + offsets)

    logs = jax.vmap(log_densities)(joints, centres)
    # If no mode can have led to a point, their weights alone decide.
    logs = jnp.where(jnp.isfinite(logs) | jnp.any(jnp.isfinite(logs) & (weights > 0)[:, None], axis=0)[None], logs, 0)
    portions = masses[None] * jax.nn.softmax(
        jnp.where(jnp.isnan(logs), -jnp.inf, logs) + log_abs(weights)[:, None], axis=0
    )
    shares = jnp.sum(portions, axis=1)

    def back(joint: Joint, centre: jax.Array, portions: jax.Array) -> Belief:
        shift = product(portions, offsets)
        return joint.x_given_belief(Belief(centre + shift, (offsets - shift[None]).T * safe_sqrt(portions)[None]))

    is_empty = shares[:, None] < jnp.finfo(shares.dtype).eps
    found = jax.vmap(back)(
        joints, centres, jnp.where(is_empty, masses[None], portions / jnp.where(is_empty, 1, shares[:, None]))
    )
    return shares, jax.tree.map(
        functools.partial(jax.vmap(jnp.where), shares != 0), found, jax.tree.map(jnp.nan_to_num, found)
    )


def _step_back(dynamics: Model, filtered: Modes, later: Modes, periods: jax.Array, method: Method) -> Modes:
    dynamics = angles.unwrapped(dynamics, filtered.pooled.mean, periods)

    def joint_of(x: Belief) -> Joint:
        return _line(dynamics, x, method, filtered.pooled.mean).joint(x)

    def by_modes() -> Modes:
        (weights, each), (later_weights, laters) = filtered.spelt_out(), later.spelt_out()
        shares, pairs = jax.vmap(functools.partial(_origins, weights, jax.vmap(joint_of)(each), periods))(laters)
        shares, pairs = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (later_weights[:, None] * shares, pairs))
        return later.followed_by(*gathered(shares, pairs, None, periods, len(weights)), filtered.has_several, periods)

    joint = joint_of(filtered.pooled)
    single = later._replace(pooled=joint.x_given_belief(_on_turn(later.pooled, joint.y_mean, periods)).triangular())
    return (
        single
        if len(later.weights) == 1
        else loops.if_needed(filtered.has_several | later.has_several, by_modes, single)
    )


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
        about = _on_turn(about._replace(factor=about.factor + KEPT_SPREAD * x.factor), x.mean, periods)
        return _line(model, about, method, about.mean).moved(about, x)

    def forth(x: Belief, now: PyTree) -> tuple[Belief, Joint]:
        step, before, after = now
        dynamics, sensor = problem.models(step)
        joint = line_for(angles.unwrapped(dynamics, before.mean, periods), x, before).joint(x)
        return at_z(joint.y, conditioned(sensor, line_for(sensor, joint.y, after), step[0])[0]), joint

    def back(x: Belief, joint: Joint) -> tuple[Belief, Belief]:
        return joint.x_given_belief(x).triangular(), x

    before, after = (jax.tree.map(lambda leaf, rows=rows: leaf[rows], smoothed) for rows in (slice(-1), slice(1, None)))
    last, joints = loops.scan(forth, angles.narrowed(problem.start, periods), (problem.steps, before, after))
    first, rest = loops.scan(back, last, joints, reverse=True)
    return preceded(rest, first)
