"""The update on one observation, on flat vectors."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.filtering.modes import Modes, gathered, parts_of
from taylorjax.numerics import log_abs, product, ratio
from taylorjax.propagation import (
    Belief,
    Check,
    Linearisation,
    Method,
    Model,
    allowance,
    expanded,
    linearise,
    linearise_part,
    most_bent,
    ramp,
    solve,
    strength,
)

# These were tuned on the filter benchmark's training models.
# Splitting starts where the variance of what is not linear is this share of the noise's.
_SPLIT_ONSET = 0.02
# Expanding again starts where that, with the square of the line's error at the posterior mean, is this share.
_REPEAT_ONSET = 0.1
# A sensor with no noise is taken to have this share of the variance of its prediction.
_LEAST_NOISE = 1e-10
_MOST_EXPANSIONS = 5
# A part with less weight will be dropped, and needs no other expansion; nor does a move whose square, in stds, is less.
_LEAST_WEIGHT, _LEAST_MOVE = 2e-6, 0.02
# Each expansion keeps this share of the spread of the last, so that none loses a direction.
KEPT_SPREAD = 0.01


class _Update(NamedTuple):
    """Of x = prior.mean + prior.factor · z, by a line in z."""

    z: Belief
    log_density: jax.Array
    surprise: jax.Array  # the line's error, over the one at which to expand again


def _standard(like: jax.Array) -> Belief:
    return Belief(jnp.zeros_like(like), jnp.eye(len(like), dtype=like.dtype))


def at_z(prior: Belief, z: Belief) -> Belief:
    return Belief(prior.mean + product(prior.factor, z.mean), product(prior.factor, z.factor))


def _noise(line: Linearisation) -> jax.Array:
    return jnp.diagonal(line.noise) + _LEAST_NOISE * line.variances


def conditioned(model: Model, line: Linearisation, y: jax.Array) -> tuple[Belief, jax.Array]:
    """z given y, and the log density of y. An entry that is left out is a standard normal that came out as 0."""
    z, blanks = _standard(line.slope[0]), (~model.counts).astype(y.dtype)
    innovation = model.difference(jnp.where(model.counts, y, line.mean), line.mean)
    joint = line._replace(noise=line.noise + jnp.diag(blanks)).joint(z)
    return joint.x_given(innovation), joint.log_density(innovation) + jnp.sum(blanks) * math.log(2 * math.pi) / 2


def _checked(model: Model, prior: Belief, line: Linearisation, y: jax.Array, refuge: jax.Array) -> _Update:
    z, log_density = conditioned(model, line, y)
    (value,), (is_lost,) = model.values(at_z(prior, z).mean[None], refuge)
    error = jnp.where(is_lost, 0, model.difference(value, line.mean + product(line.slope, z.mean)))
    surprise = jnp.max(
        ratio(error**2 + jnp.diagonal(line.scatter), _REPEAT_ONSET * allowance(len(z.mean)) * _noise(line))
    )
    # A line that is off where it puts the state has promised too good a fit, so its part loses weight.
    doubt = jnp.log1p(jnp.sum(ratio(error**2, _noise(line) + jnp.diagonal(line.scatter))) ** 2) / 2
    return _Update(z, log_density - doubt, surprise)


def _about(model: Model, prior: Belief, z: Belief, y: jax.Array, order: int, refuge: jax.Array) -> _Update:
    """By an expansion that is made for z as given, and then used for the whole prior."""
    line, is_lost = linearise_part(model, at_z(prior, z), order, refuge)
    update = _checked(model, prior, line.moved(z, _standard(z.mean)), y, refuge)
    return update._replace(log_density=jnp.where(is_lost, -jnp.inf, update.log_density))


def _step(about: Belief, update: _Update, weight: jax.Array) -> jax.Array:
    """The share of the way to its posterior by which to move an expansion."""
    change = solve(about.factor, jnp.column_stack([update.z.mean - about.mean, update.z.factor - about.factor]))
    gates = update.surprise, jnp.sum(change**2) / _LEAST_MOVE, weight / _LEAST_WEIGHT
    return (1 - KEPT_SPREAD) * jnp.prod(ramp(jnp.stack(gates)))


def _iterated(model: Model, weights: jax.Array, parts: Belief, y: jax.Array, order: int, refuge: jax.Array) -> _Update:
    """Expands each part again about its posterior, for as long as that shows the last expansion to be off."""

    def once_more(about: Belief, old: _Update) -> tuple[Belief, _Update, jax.Array]:
        new = jax.vmap(lambda part, z: _about(model, part, z, y, order, refuge))(parts, about)
        is_kept = new.log_density > -jnp.inf
        new = jax.tree.map(functools.partial(jax.vmap(jnp.where), is_kept), new, old)
        shares = jax.nn.softmax(log_abs(weights) + new.log_density)
        steps = jax.vmap(_step)(about, new, shares) * is_kept
        moved = jax.tree.map(lambda x, y: x + jax.vmap(jnp.multiply)(steps, y - x), about, new.z)
        return moved, new, steps > 0

    def advance(state: tuple[Belief, _Update, jax.Array], _: None) -> tuple[tuple[Belief, _Update, jax.Array], None]:
        return loops.if_needed(jnp.any(state[2]), lambda: once_more(*state[:2]), state), None

    start = jax.vmap(_standard)(parts.mean)
    nothing = _Update(start, jnp.full_like(weights, -jnp.inf), jnp.zeros_like(weights))
    return loops.scan(advance, (start, nothing, weights >= 0), length=_MOST_EXPANSIONS)[0][1]


def _weighed(
    weights: jax.Array, priors: Belief, z: Belief, log_densities: jax.Array
) -> tuple[jax.Array, Belief, jax.Array]:
    """The posterior weights and Gaussians, and the log density of y."""
    log_weights = log_abs(weights) + log_densities
    total = jax.nn.logsumexp(log_weights)
    return jnp.exp(log_weights - total), jax.vmap(at_z)(priors, z), total


def _by_a_line(model: Model, modes: Modes, y: jax.Array, periods: jax.Array, order: int) -> tuple[Modes, jax.Array]:
    def exactly(x: Belief) -> tuple[Belief, jax.Array]:
        return conditioned(model, expanded(model, x, order), y)

    def single() -> tuple[Modes, jax.Array]:
        z, log_density = exactly(modes.pooled)
        return modes._replace(pooled=at_z(modes.pooled, z)), log_density

    def several() -> tuple[Modes, jax.Array]:
        weights, each, log_density = _weighed(modes.weights, modes.each, *jax.vmap(exactly)(modes.each))
        return modes.followed_by(weights, each, jnp.array(False), periods), log_density

    return single() if len(modes.weights) == 1 else loops.if_needed(modes.has_several, several, single())


def _by_a_curve(
    model: Model, modes: Modes, y: jax.Array, periods: jax.Array, method: Method
) -> tuple[Modes, jax.Array]:
    x, count = modes.pooled, len(modes.weights)

    def tolerated(line: Linearisation) -> jax.Array:
        return _SPLIT_ONSET * allowance(len(x.mean)) * _noise(line)

    def assess(x: Belief, leniency: jax.Array | float, refuge: jax.Array) -> tuple[Linearisation, Check, jax.Array]:
        """A Kalman update is exact only for a line, so the polynomial's own higher terms count as error too."""
        line, check = linearise(model, x, method.order, refuge)
        errors = jnp.maximum(jnp.diagonal(check.misfit), jnp.diagonal(line.scatter))
        return line, check, strength(errors, leniency * tolerated(line), check)

    whole, (*_, refuge), need = assess(x, 1.0, x.mean)
    first = _checked(model, x, whole, y, refuge)

    def by_modes() -> tuple[Modes, jax.Array]:
        weights, each = modes.spelt_out()
        lines, checks, needs = jax.vmap(assess, (0, 0, None))(each, modes.leniency, refuge)
        updates = jax.vmap(lambda mode, line: _checked(model, mode, line, y, refuge))(each, lines)

        def by_parts() -> tuple[jax.Array, Belief, jax.Array]:
            shares, parts = weights, each
            if method.num_points > 1:
                directions = jax.vmap(functools.partial(most_bent, model))(
                    each, lines, checks, jax.vmap(tolerated)(lines)
                )
                shares, parts = parts_of(modes, directions, needs, method.num_points, has_tails=True)
            found = _iterated(model, shares, parts, y, method.order, refuge)
            shares, parts, log_density = _weighed(shares, parts, found.z, found.log_density)
            return *gathered(shares, parts, None, periods, count), log_density

        plain = _weighed(weights, each, updates.z, updates.log_density)
        is_hard = jnp.any((needs > 0) | (jax.vmap(_step, (None, 0, 0))(_standard(x.mean), updates, plain[0]) > 0))
        weights, each, log_density = loops.if_needed(is_hard, by_parts, plain)
        return modes.followed_by(weights, each, need > 0, periods), log_density

    is_hard = modes.has_several | (need > 0) | (first.surprise > 1)
    return loops.if_needed(is_hard, by_modes, (modes._replace(pooled=at_z(x, first.z)), first.log_density))


def updated(model: Model, modes: Modes, y: jax.Array, periods: jax.Array, method: Method) -> tuple[Modes, jax.Array]:
    """And the log density of y."""

    def update() -> tuple[Modes, jax.Array]:
        if model.is_exact(method, 1):
            return _by_a_line(model, modes, y, periods, method.order)
        return _by_a_curve(model, modes, y, periods, method)

    # In a blank row of a table the inputs are NaN too, and would spoil the gradient.
    return loops.cond(jnp.any(model.counts), update, lambda: (modes, jnp.zeros((), y.dtype)))
