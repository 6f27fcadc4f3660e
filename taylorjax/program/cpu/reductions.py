"""Reductions in forms that XLA keeps in its own code, and vectorises along the axes that remain."""

import functools
import math

import jax
import numpy as np
from jax.extend import core

from taylorjax.program.cpu.fusion import materialised
from taylorjax.program.jaxprs import aval_of

COMBINERS = {
    "reduce_and": jax.lax.bitwise_and,
    "reduce_max": jax.lax.max,
    "reduce_min": jax.lax.min,
    "reduce_or": jax.lax.bitwise_or,
    "reduce_prod": jax.lax.mul,
    "reduce_sum": jax.lax.add,
}
# So many terms are unrolled, and a longer reduction across points combines so many parts in each stage. Measured on
# the optimisation and derivatives benchmarks.
_MOST_UNROLLED, _PARTS = 12, 8
# XLA hands a sum or an extreme of at least this many elements to a library.
_LEAST_FOR_LIBRARY = 4096
_STARTS = {"reduce_sum": 0, "reduce_max": -np.inf, "reduce_min": np.inf}


def is_worth_replacing(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name not in COMBINERS:
        return False
    shape = aval_of(eqn.invars[0]).shape
    return math.prod(shape[i] for i in eqn.params["axes"]) <= _MOST_UNROLLED or math.prod(shape) >= _LEAST_FOR_LIBRARY


def _combined(x: jax.Array, name: str, axis: int, length: int, count: int) -> jax.Array:
    """The first `count` slices of this `length`, combined into one."""
    parts = (jax.lax.slice_in_dim(x, i * length, (i + 1) * length, axis=axis) for i in range(count))
    return functools.reduce(COMBINERS[name], parts)


def _in_stages(x: jax.Array, name: str, axis: int) -> jax.Array:
    """Keeps the axis."""
    if (length := x.shape[axis]) <= _MOST_UNROLLED:
        return _combined(x, name, axis, 1, length)
    # Fused with its operand, each part would hold a copy of that operand's code, which LLVM may not vectorise.
    x = materialised(x)
    total = _in_stages(materialised(_combined(x, name, axis, length // _PARTS, _PARTS)), name, axis)
    if length % _PARTS == 0:
        return total
    rest = jax.lax.slice_in_dim(x, length - length % _PARTS, length, axis=axis)
    return COMBINERS[name](total, _in_stages(rest, name, axis))


@functools.partial(jax.jit, static_argnames=("name", "axes"))
def elementwise(x: jax.Array, name: str, axes: tuple[int, ...]) -> jax.Array:
    """What the primitive of this `name` does to a non-empty `x`, by elementwise operations on its slices."""
    return jax.lax.squeeze(functools.reduce(lambda x, axis: _in_stages(x, name, axis), sorted(axes), x), axes)


def without_library(x: jax.Array, name: str, axes: tuple[int, ...]) -> jax.Array:
    """What the primitive of this `name` does to a non-empty `x`."""
    if math.prod(x.shape[axis] for axis in axes) <= _MOST_UNROLLED:
        return elementwise(x, name, axes)
    if x.size < _LEAST_FOR_LIBRARY or name not in _STARTS or x.dtype not in (np.float32, np.float64):
        return getattr(jax.lax, name)(x, axes)
    # XLA does not recognise the reducer behind the negations, and LLVM removes them.
    opposite = COMBINERS[{"reduce_max": "reduce_min", "reduce_min": "reduce_max"}.get(name, name)]
    return jax.lax.reduce(x, np.array(_STARTS[name], x.dtype), lambda a, b: -opposite(-a, -b), axes)
