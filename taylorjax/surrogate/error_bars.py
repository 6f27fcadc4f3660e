"""Fits the error bar of one piece to the errors that values of f show."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax.surrogate import pieces

_QUANTILE = 1.96
# These three were tuned on the training half of the surrogate benchmark.
_FITTING_STEPS = 8
# The 95% interval holds the error at every probe by this factor.
_MARGIN = 1.15
# An error above this share of the last terms is not their sequel, but a kink, a jump or a series that diverges.
_LARGEST_SEQUEL = 0.5
# The median size of a normal error is about 2/3 of its standard deviation.
_STD_PER_MEDIAN = 1.5


class Assessment(NamedTuple):
    errors: jax.Array  # (probes, outputs)
    rounding: jax.Array  # by output: the standard deviation that no smaller piece would lower
    bars: jax.Array


def errors_of(mean: jax.Array, values: jax.Array) -> jax.Array:
    """Where f has no value, the mean is right to have none."""
    has_mean, has_value = jnp.isfinite(mean), jnp.isfinite(values)
    return jnp.where(has_mean & has_value, jnp.abs(values - mean), jnp.where(has_mean | has_value, jnp.inf, 0))


def _weights(shapes: jax.Array, errors: jax.Array, floor: jax.Array) -> jax.Array:
    """For shapes (probes, shapes) and errors of at most 1: maximum likelihood, widened to hold every error."""
    sizes = jnp.max(jnp.abs(shapes), axis=0)
    sizes = jnp.where(sizes > jnp.finfo(sizes.dtype).tiny ** 0.5, sizes, jnp.inf)
    parts, squares = (shapes / sizes[None]) ** 2, errors**2

    def improve(_: int, weights: jax.Array) -> jax.Array:
        variances = jnp.sum(parts * weights[None], axis=1) + floor**2
        shares = parts / variances[:, None]
        expected = jnp.sum(shares, axis=0)
        return weights * jnp.sum(shares * (squares / variances)[:, None], axis=0) / jnp.where(expected > 0, expected, 1)

    weights = jax.lax.fori_loop(0, _FITTING_STEPS, improve, jnp.ones_like(sizes))
    fitted = jnp.sum(parts * weights[None], axis=1)
    needed = squares * (_MARGIN / _QUANTILE) ** 2 - floor**2
    weights *= jnp.max(jnp.where((needed > 0) & (fitted > 0), needed / fitted, 0))
    return jnp.sqrt(weights.at[-1].add(floor**2)) / sizes


def assess(
    table: jax.Array, u: jax.Array, values: jax.Array, tolerance: jax.Array, order: int, num_near: int
) -> Assessment:
    """The first `num_near` of the probes `u` are so near the centre that they err only by rounding."""
    terms, eps = pieces.terms_by_product(table, u.T, order), jnp.finfo(u.dtype).eps
    errors = errors_of(terms.total, values)
    worst, size = jnp.max(errors, axis=0), jnp.sum(jnp.abs(table), axis=0)
    # Past half the digits it is more likely a jump beside the centre.
    measured = _STD_PER_MEDIAN * jnp.median(errors[:num_near], axis=0)
    rounding = jnp.maximum(jnp.minimum(measured, eps**0.5 * jnp.max(jnp.abs(values), axis=0)), eps * size)

    ceiling = jnp.maximum(jnp.where(worst <= tolerance, jnp.minimum(worst, tolerance / _QUANTILE), worst), rounding)
    unit = jnp.where(ceiling > 0, ceiling, 1)
    shapes = jnp.stack(jax.vmap(lambda terms, u: pieces.shapes(terms, u, order))(terms, u), axis=1)
    floor = jnp.maximum(rounding / unit, eps)
    weights = jax.vmap(_weights, (2, 1, 0), 1)(shapes[num_near:], errors[num_near:] / unit[None], floor)
    is_sequel = worst <= _LARGEST_SEQUEL * jnp.max(jnp.maximum(jnp.abs(terms.last), jnp.abs(terms.before_last)), axis=0)
    is_sequel &= jnp.all(jnp.isfinite(weights), axis=0)
    weights = jnp.where(is_sequel[None], weights, jnp.zeros_like(weights).at[-1].set(1))
    is_known = jnp.isfinite(ceiling) & jnp.all(jnp.isfinite(values), axis=0)
    return Assessment(errors, rounding, jnp.vstack([weights, jnp.where(is_known, ceiling, jnp.inf)]))
