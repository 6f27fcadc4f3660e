"""Finds the first t ≥ 0 at which a function turns positive, when the scale of t is unknown."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from taylorjax import loops
from taylorjax.layout import PyTree
from taylorjax.program.jaxprs import jvp_of_perturbed

# Each pass evaluates this many points, evenly spaced in log₂ t, and so narrows the bracket by this many bits.
_GRID_SIZE, _BITS_PER_PASS = 256, 8
# The first pass covers this fraction of the dtype's exponent range, but at most this many octaves on each side of 1.
_EXPONENT_RANGE_FRACTION, _MAX_OCTAVES = 0.9, 200
# The second pass also covers this many octaves below the first bracket, to find a crossing that the first stepped over.
_OCTAVES_REVISITED = 6


def first_crossing(excess: Callable[[jax.Array, PyTree], jax.Array], args: PyTree, dtype: DTypeLike) -> jax.Array:
    """The least t ≥ 0 at which `excess(t, args)` turns positive; +inf if it never does.

    The result is differentiable in `args`, by the implicit function theorem. The search uses grids, so it can miss a
    positive stretch that spans only a few per cent of t, or that lies several octaves before the next one.
    """

    constant_args = jax.lax.stop_gradient(args)
    return _with_implicit_derivative(excess, _grid_search(lambda t: excess(t, constant_args), dtype), args)


def _grid_search(excess: Callable[[jax.Array], jax.Array], dtype: DTypeLike) -> jax.Array:
    """Bracket the first crossing by a grid in log₂ t, and narrow the bracket with a new grid in each pass."""
    fractions = np.linspace(0, 1, _GRID_SIZE, dtype=dtype)

    def narrow(bracket: jax.Array, margin: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        octaves = (bracket[0] - margin) * (1 - fractions) + bracket[1] * fractions
        # Evaluate t = 0 in the same batch, so that `excess` is compiled only once.
        values = jax.vmap(excess)(jnp.append(jnp.exp2(octaves), 0))
        first = jnp.min(jnp.where(values[:-1] <= 0, _GRID_SIZE, np.arange(_GRID_SIZE, dtype=np.int32)))
        ends = jnp.clip(jnp.minimum(first, _GRID_SIZE - 1) - np.arange(1, -1, -1, dtype=np.int32), 0)
        return octaves[ends], (first < _GRID_SIZE, values[-1])

    max_octave = min(_EXPONENT_RANGE_FRACTION * jnp.finfo(dtype).maxexp, _MAX_OCTAVES)
    margins = _OCTAVES_REVISITED * (np.arange(2 + jnp.finfo(dtype).nmant // _BITS_PER_PASS) == 1).astype(dtype)
    bracket, (found, at_zero) = loops.scan(narrow, jnp.array([-max_octave, max_octave], dtype), margins)
    t = jnp.where(at_zero[0] > 0, 0, jnp.where(found[0], jnp.exp2(bracket[0]), jnp.inf))
    return jnp.where(jnp.isnan(at_zero[0]), jnp.nan, t)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_implicit_derivative(excess: Callable[..., jax.Array], t: jax.Array, args: PyTree) -> jax.Array:
    return t


@functools.partial(_with_implicit_derivative.defjvp, symbolic_zeros=True)
def _crossing_jvp(excess: Callable[..., jax.Array], primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    t, args = _with_implicit_derivative(excess, *primals), primals[1]
    is_regular = (t > 0) & jnp.isfinite(t)
    at = jnp.where(is_regular, t, 0)
    slope = jax.jvp(lambda t: excess(t, args), (at,), (at,))[1]
    change = jvp_of_perturbed(lambda args: excess(at, args), args, tangents[1])
    return t, -at * jnp.where(is_regular & (slope > 0), change / jnp.where(slope > 0, slope, 1), 0)
