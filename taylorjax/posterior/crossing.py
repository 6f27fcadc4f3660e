"""The first zero of a function of t ≥ 0 whose scale is unknown."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from taylorjax import loops
from taylorjax.layout import PyTree
from taylorjax.program.jaxprs import jvp_of_moving

_GRID, _BITS_PER_PASS = 256, 8
# The first pass covers this share of the exponents, up to so many octaves either way.
_USABLE_RANGE, _MOST_OCTAVES = 0.9, 200
# The second looks again, more finely, at so many octaves below the first's bracket.
_OCTAVES_REVISITED = 6


def first_crossing(excess: Callable[[jax.Array, PyTree], jax.Array], given: PyTree, dtype: DTypeLike) -> jax.Array:
    """The least t at which `excess`(t, `given`) turns positive, with implicit derivatives; +inf if it never does.

    A rise that comes back down within a few per cent of t, or several octaves before the next, can be missed.
    """

    held = jax.lax.stop_gradient(given)
    return _with_derivative(excess, _search(lambda t: excess(t, held), dtype), given)


def _search(excess: Callable[[jax.Array], jax.Array], dtype: DTypeLike) -> jax.Array:
    shares = np.linspace(0, 1, _GRID, dtype=dtype)

    def narrow(bracket: jax.Array, margin: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        octaves = (bracket[0] - margin) * (1 - shares) + bracket[1] * shares
        # t = 0 goes along, so that `excess` is compiled once.
        values = jax.vmap(excess)(jnp.append(jnp.exp2(octaves), 0))
        first = jnp.min(jnp.where(values[:-1] <= 0, _GRID, np.arange(_GRID, dtype=np.int32)))
        ends = jnp.clip(jnp.minimum(first, _GRID - 1) - np.arange(1, -1, -1, dtype=np.int32), 0)
        return octaves[ends], (first < _GRID, values[-1])

    reach = min(_USABLE_RANGE * jnp.finfo(dtype).maxexp, _MOST_OCTAVES)
    margins = _OCTAVES_REVISITED * (np.arange(2 + jnp.finfo(dtype).nmant // _BITS_PER_PASS) == 1).astype(dtype)
    bracket, (found, starts) = loops.scan(narrow, jnp.array([-reach, reach], dtype), margins)
    t = jnp.where(starts[0] > 0, 0, jnp.where(found[0], jnp.exp2(bracket[0]), jnp.inf))
    return jnp.where(jnp.isnan(starts[0]), jnp.nan, t)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(excess: Callable[..., jax.Array], t: jax.Array, given: PyTree) -> jax.Array:
    return t


@functools.partial(_with_derivative.defjvp, symbolic_zeros=True)
def _crossing_jvp(excess: Callable[..., jax.Array], primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    t, given = _with_derivative(excess, *primals), primals[1]
    is_regular = (t > 0) & jnp.isfinite(t)
    at = jnp.where(is_regular, t, 0)
    slope = jax.jvp(lambda t: excess(t, given), (at,), (at,))[1]
    change = jvp_of_moving(lambda given: excess(at, given), given, tangents[1])
    return t, -at * jnp.where(is_regular & (slope > 0), change / jnp.where(slope > 0, slope, 1), 0)
