"""Fits the error bar of one piece to the errors observed at its probes, the points at which f is evaluated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from taylorjax.surrogate import pieces

_NORMAL_QUANTILE_95 = 1.96
# The next three constants were tuned on the training half of the surrogate benchmark.
# The number of fixed-point iterations in the maximum likelihood fit.
_FITTING_STEPS = 8
# The half-width of the 95% interval is fitted to at least this many times the error at every probe.
_SAFETY_FACTOR = 1.15
# An error above this fraction of the last two terms is not ordinary truncation error. It comes from a kink, a jump or a
# divergent series, and gets a constant error bar.
_MAX_TRUNCATION_FRACTION = 0.5
# The median absolute value of a normal error is about 2/3 of its standard deviation.
_STD_PER_MEDIAN = 1.5


class Assessment(NamedTuple):
    errors: jax.Array  # (probes, outputs)
    rounding: jax.Array  # for each output: the std of the rounding error, which a smaller piece would not lower
    bars: jax.Array  # (NUM_SHAPES + 1, outputs): the weights and the ceiling that `pieces.std` takes


def errors_of(mean: jax.Array, values: jax.Array) -> jax.Array:
    """The absolute errors: 0 where neither the mean nor f is finite, and +inf where only one of them is."""
    has_mean, has_value = jnp.isfinite(mean), jnp.isfinite(values)
    return jnp.where(has_mean & has_value, jnp.abs(values - mean), jnp.where(has_mean | has_value, jnp.inf, 0))


def _fit_weights(shapes: jax.Array, errors: jax.Array, floor: jax.Array) -> jax.Array:
    """Fit the weights of the (probes, shapes) `shapes` to `errors` of about 1 or less, by maximum likelihood.

    The weights are then scaled so that the 95% interval just covers every error. `floor` is a constant minimum std.
    """
    sizes = jnp.max(jnp.abs(shapes), axis=0)
    sizes = jnp.where(sizes > jnp.finfo(sizes.dtype).tiny ** 0.5, sizes, jnp.inf)
    shape_variances, squares = (shapes / sizes[None]) ** 2, errors**2

    def improve(_: int, weights: jax.Array) -> jax.Array:
        variances = jnp.sum(shape_variances * weights[None], axis=1) + floor**2
        fractions = shape_variances / variances[:, None]
        expected = jnp.sum(fractions, axis=0)
        return (
            weights * jnp.sum(fractions * (squares / variances)[:, None], axis=0) / jnp.where(expected > 0, expected, 1)
        )

    weights = jax.lax.fori_loop(0, _FITTING_STEPS, improve, jnp.ones_like(sizes))
    fitted = jnp.sum(shape_variances * weights[None], axis=1)
    needed = squares * (_SAFETY_FACTOR / _NORMAL_QUANTILE_95) ** 2 - floor**2
    weights *= jnp.max(jnp.where((needed > 0) & (fitted > 0), needed / fitted, 0))
    return jnp.sqrt(weights.at[-1].add(floor**2)) / sizes


def assess(
    table: jax.Array, u: jax.Array, values: jax.Array, tolerance: ArrayLike, order: int, num_near: int
) -> Assessment:
    """Measure a piece's errors at the probes `u`, where f has the `values`, and fit its error bar.

    The first `num_near` probes are so near the centre that their error is only rounding error.
    """
    terms, eps = pieces.terms_by_product(table, u.T, order), jnp.finfo(u.dtype).eps
    errors = errors_of(terms.total, values)
    worst, size = jnp.max(errors, axis=0), jnp.sum(jnp.abs(table), axis=0)
    # An error in over half the digits is more likely a jump near the centre than rounding, so the estimate is capped.
    measured = _STD_PER_MEDIAN * jnp.median(errors[:num_near], axis=0)
    rounding = jnp.maximum(jnp.minimum(measured, eps**0.5 * jnp.max(jnp.abs(values), axis=0)), eps * size)

    ceiling = jnp.maximum(
        jnp.where(worst <= tolerance, jnp.minimum(worst, tolerance / _NORMAL_QUANTILE_95), worst), rounding
    )
    unit = jnp.where(ceiling > 0, ceiling, 1)
    shapes = jnp.stack(jax.vmap(lambda terms, u: pieces.shapes(terms, u, order))(terms, u), axis=1)
    floor = jnp.maximum(rounding / unit, eps)
    weights = jax.vmap(_fit_weights, (2, 1, 0), 1)(shapes[num_near:], errors[num_near:] / unit[None], floor)
    is_truncation = worst <= _MAX_TRUNCATION_FRACTION * jnp.max(
        jnp.maximum(jnp.abs(terms.last), jnp.abs(terms.before_last)), axis=0
    )
    is_truncation &= jnp.all(jnp.isfinite(weights), axis=0)
    weights = jnp.where(is_truncation[None], weights, jnp.zeros_like(weights).at[-1].set(1))
    is_known = jnp.isfinite(ceiling) & jnp.all(jnp.isfinite(values), axis=0)
    return Assessment(errors, rounding, jnp.vstack([weights, jnp.where(is_known, ceiling, jnp.inf)]))
