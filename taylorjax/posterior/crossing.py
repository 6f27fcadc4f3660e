"""The first zero of a function of t ≥ 0 whose scale is unknown."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from taylorjax import loops

_GRID, _BITS_PER_PASS = 256, 8
# The first pass covers this share of the exponents, up to so many octaves either way.
_USABLE_RANGE, _MOST_OCTAVES = 0.9, 200
# The second looks again, more finely, at so many octaves below the first's bracket.
_OCTAVES_REVISITED = 6


def first_crossing(excess: Callable[[jax.Array], jax.Array], dtype: DTypeLike) -> jax.Array:
    """The least t at which `excess` turns positive, with implicit derivatives; +inf if it never does.

    A rise that comes back down within a few per cent of t, or several octaves before the next, can be missed.
    """

    def narrow(bracket: jax.Array, margin: jax.Array) -> tuple[jax.Array, jax.Array]:
        octaves = jnp.linspace(bracket[0] - margin, bracket[1], _GRID)
        is_over = ~(jax.vmap(excess)(jnp.exp2(octaves)) <= 0)
        first = jnp.where(jnp.any(is_over), jnp.argmax(is_over), _GRID - 1)
        return jax.lax.stop_gradient(octaves[jnp.maximum(first - jnp.arange(1, -1, -1), 0)]), jnp.any(is_over)

    reach = min(_USABLE_RANGE * jnp.finfo(dtype).maxexp, _MOST_OCTAVES)
    margins = jnp.zeros(2 + jnp.finfo(dtype).nmant // _BITS_PER_PASS, dtype).at[1].set(_OCTAVES_REVISITED)
    bracket, found = loops.scan(narrow, jnp.array([-reach, reach], dtype), margins)
    start = excess(jnp.zeros((), dtype))
    t = jnp.select([jnp.isnan(start), start > 0, found[0]], [jnp.nan, 0, jnp.exp2(bracket[0])], jnp.inf)
    is_regular = (t > 0) & jnp.isfinite(t)
    at = jnp.where(is_regular, t, 0)
    value, slope = jax.jvp(excess, (at,), (at,))
    slope = jax.lax.stop_gradient(slope)
    # A Newton step of length 0 carries the derivative.
    return t - at * jnp.where(
        is_regular & (slope > 0), (value - jax.lax.stop_gradient(value)) / jnp.where(slope > 0, slope, 1), 0
    )
