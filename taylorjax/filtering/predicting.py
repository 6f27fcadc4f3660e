"""One prediction, on flat vectors."""

import functools

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.filtering import angles
from taylorjax.filtering.modes import Modes, gathered, parts_of
from taylorjax.numerics import product, smoothstep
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
    strength,
    triangularise,
)

# These were tuned on the filter benchmark's training models.
# Splitting starts where the expansion's mean square error is this share of the noise's variance.
_ONSET = 0.03
# Without noise the errors of successive steps add up, so each may be only that share of the variance over this.
_LONGEST_MEMORY = 100.0
# A part with up to about this weight is dropped if its variance is so many times the typical. A heavier one needs more.
_LIGHT, _EXPLOSIVE = 0.01, 100.0


def _image(line: Linearisation) -> Belief:
    return Belief(line.mean, triangularise(line.slope, line.scatter + line.noise))


def _tolerated(line: Linearisation) -> jax.Array:
    return _ONSET * allowance(line.slope.shape[1]) * (jnp.diagonal(line.noise) + line.variances / _LONGEST_MEMORY)


def _plausible(weights: jax.Array, lines: Linearisation, before: Belief) -> jax.Array:
    """The weights, less those of a far tail that would set the variance, as under exp.

    The tail of a filter's Gaussian is a fiction, and such a variance would feed on itself.
    """
    variances = jax.vmap(lambda line: line.variances)(lines) + jnp.sum(before.factor**2, axis=1)[None]
    variances = jnp.where(variances > 0, variances, 1)
    ratios = jnp.max(variances * product(weights / jnp.sum(weights), 1 / variances)[None], axis=1)
    return weights * (1 - smoothstep(jnp.log(ratios / (_EXPLOSIVE * (1 + (weights / _LIGHT) ** 2)))))


def _by_a_line(model: Model, modes: Modes, order: int) -> Modes:
    def exactly(x: Belief) -> Belief:
        return _image(expanded(model, x, order))

    each = modes.each
    if len(modes.weights) > 1:
        each = loops.if_needed(modes.has_several, lambda: jax.vmap(exactly)(modes.each), each)
    return modes._replace(pooled=exactly(modes.pooled), each=each)


def predicted(model: Model, modes: Modes, periods: jax.Array, method: Method, joins_turns: bool = True) -> Modes:
    x, count = modes.pooled, len(modes.weights)
    if model.is_exact(method, 1 if count > 1 else method.order):
        return _by_a_line(model, modes, method.order)
    model, periods = angles.unwrapped(model, x.mean, periods), periods * joins_turns

    def assess(x: Belief, leniency: jax.Array | float, refuge: jax.Array) -> tuple[Linearisation, Check, jax.Array]:
        line, check = linearise(model, x, method.order, refuge)
        return line, check, strength(jnp.diagonal(check.misfit), leniency * _tolerated(line), check)

    whole, (*_, is_lost, refuge), need = assess(x, 1.0, x.mean)
    if method.num_points == 1:
        return modes._replace(pooled=_image(whole._replace(mean=jnp.where(is_lost, jnp.nan, whole.mean))))

    def by_modes() -> Modes:
        weights, each = modes.spelt_out()
        lines, checks, needs = jax.vmap(assess, (0, 0, None))(each, modes.leniency, refuge)

        def by_parts() -> tuple[jax.Array, Belief]:
            directions = jax.vmap(functools.partial(most_bent, model))(each, lines, checks, jax.vmap(_tolerated)(lines))
            shares, parts = parts_of(modes, directions, needs, method.num_points, has_tails=False)
            found, is_lost = jax.vmap(lambda part: linearise_part(model, part, method.order, refuge))(parts)
            shares = _plausible(jnp.where(is_lost, 0, shares), found, x)
            return gathered(shares, Belief(found.mean, found.slope), found.scatter + found.noise, periods, count)

        plain = _plausible(weights, lines, x), jax.vmap(_image)(lines)
        return modes.followed_by(*loops.if_needed(jnp.any(needs > 0), by_parts, plain), need > 0, periods)

    return loops.if_needed(modes.has_several | (need > 0), by_modes, modes._replace(pooled=_image(whole)))
