"""Where a filter is better off with one expansion than with the true moments of its Gaussian.

Each function gives the share that the several expansions keep, from 1 down to 0.
"""

import jax
import jax.numpy as jnp

from taylorjax.differentiation import along
from taylorjax.numerics import smoothstep
from taylorjax.propagation.linearisation import Linearisation
from taylorjax.tracing import Program
from taylorjax.tracing.jaxprs import contains

# All tuned on the filter benchmark's training models.
# The outermost parts may add this many times their share of a linear function's variance, and this share in any case.
_OUTER_MARGIN, _OUTER_FLOOR = 10, 0.05
# The parts' variance may be this many times the single expansion's.
_PLAUSIBLE_GROWTH = 1e4
# A trend counts beside these multiples of the noise, and this share of the squared slope.
_SENSOR_NOISES, _PROCESS_NOISES, _SLOPE_SHARE = 0.1, 30, 0.05
# Terms above this power of the largest number would overflow when squared and summed.
_CEILING_POWER = 0.4


def unless_explosive(
    whole: Linearisation, parts: Linearisation, weights: jax.Array, outer_share: float, noise: jax.Array
) -> jax.Array:
    """Falls where the far tail of x sets the variance of f, as it does for a wide spread under exp.

    The tail of a filter's Gaussian is a fiction, and such a variance would feed on itself. `outer_share` is what
    the two outermost parts would add to the variance of a linear function.
    """
    offsets = parts.mean - parts.mean[len(weights) // 2][None]
    spreads = weights[:, None] * (offsets**2 + jnp.sum(parts.slope**2, axis=2))
    total = jnp.sum(spreads, axis=0) + noise
    usual = total * max(_OUTER_MARGIN * outer_share, _OUTER_FLOOR)
    # Where the outermost parts have overflowed and been dropped, only the total can tell.
    plausible = _PLAUSIBLE_GROWTH * (jnp.sum(whole.slope**2, axis=1) + jnp.diagonal(whole.scatter) + noise)
    sizes = jnp.append(spreads[0] + spreads[-1], jnp.where(jnp.all(weights > 0), 0, total))
    limits = jnp.append(usual, plausible)
    excess = jnp.max(sizes / jnp.where(limits > 0, limits, 1))
    return jnp.where(excess < 2, jnp.minimum(2 - excess, 1), 0)


def _squared_frequency(terms: jax.Array) -> jax.Array:
    """By output, from f⁗ = −ω² f″. Far out on at least one side, what is no wave has the opposite sign."""
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(terms[2::2]), axis=(0, 1), keepdims=True))
    second, fourth = (terms[2::2] / jnp.where(size > 0, size, 1)).reshape(2, 2, -1, terms.shape[-1])
    squares = jnp.sum(second**2, axis=1) + jnp.finfo(terms.dtype).eps
    return jnp.min(-12 * jnp.sum(second * fourth, axis=1) / squares, axis=0)


def unless_periodic(
    f: Program, centres: jax.Array, std: jax.Array, importance: jax.Array, noise: jax.Array, is_update: bool
) -> jax.Array:
    """Falls where the vector `std` spans half a period of f, as it does for an unknown heading.

    Every turn of the circle then fits equally well, so the true moments would never narrow. One expansion keeps
    to the nearest turn.
    """
    if not any(contains(f.code.jaxpr.jaxpr, name) for name in ("sin", "cos")):
        return jnp.ones((), std.dtype)
    count = max(len(centres) // 3, 1)
    outer = jnp.concatenate([centres[:count], centres[-count:]])
    terms = jax.vmap(lambda point: along(f, point, std, 4), out_axes=1)(outer)
    terms = jnp.where(jnp.abs(terms) < jnp.finfo(terms.dtype).max ** _CEILING_POWER, terms, 0)
    frequencies = jnp.maximum(_squared_frequency(terms), 0)
    frequency = jnp.sum(importance / jnp.sum(importance) * frequencies)
    # The square of the slope that is left without the wave.
    trend = jnp.mean(terms[1] + 6 * terms[3] / jnp.maximum(frequency, 1), axis=0) ** 2
    scale = noise * (_SENSOR_NOISES if is_update else _PROCESS_NOISES) + _SLOPE_SHARE * jnp.mean(terms[1] ** 2, axis=0)
    lasting = jnp.max(trend / jnp.where(scale > 0, scale, 1))
    # No sensor may tell the turns apart. The dynamics must pass the angle on, and their noise not scatter it at once.
    is_an_angle = 1 - smoothstep(lasting) if is_update else smoothstep(2 * lasting - 1)
    return 1 - is_an_angle * smoothstep(frequency / 4 - 1)
