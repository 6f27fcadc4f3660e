"""Reductions in forms that XLA compiles itself, without a library call, and vectorises along the remaining axes."""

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
# A reduction of up to the first number of terms is unrolled. A longer one over a batch of points is a tree, which
# combines the second number of slices at each level. Measured on the optimisation and derivatives benchmarks.
_MAX_UNROLLED, _TREE_FAN_IN = 12, 8
# XLA hands a sum, maximum or minimum of at least this many elements to a library.
_MIN_LIBRARY_SIZE = 4096
_IDENTITIES = {"reduce_sum": 0, "reduce_max": -np.inf, "reduce_min": np.inf}


def is_worth_replacing(eqn: core.JaxprEqn) -> bool:
    if eqn.primitive.name not in COMBINERS:
        return False
    shape = aval_of(eqn.invars[0]).shape
    return math.prod(shape[i] for i in eqn.params["axes"]) <= _MAX_UNROLLED or math.prod(shape) >= _MIN_LIBRARY_SIZE


def _combined(x: jax.Array, name: str, axis: int, length: int, count: int) -> jax.Array:
    """Combine the first `count` slices of this `length` along `axis`, with the operation of the reduction `name`."""
    parts = (jax.lax.slice_in_dim(x, i * length, (i + 1) * length, axis=axis) for i in range(count))
    return functools.reduce(COMBINERS[name], parts)


def _tree_reduce(x: jax.Array, name: str, axis: int) -> jax.Array:
    """Reduce along `axis` by a tree of elementwise operations, keeping that axis with size 1."""
    if (length := x.shape[axis]) <= _MAX_UNROLLED:
        return _combined(x, name, axis, 1, length)
    # If x were fused, each slice would hold a copy of the code that computes x, which LLVM may not vectorise.
    x = materialised(x)
    total = _tree_reduce(materialised(_combined(x, name, axis, length // _TREE_FAN_IN, _TREE_FAN_IN)), name, axis)
    if length % _TREE_FAN_IN == 0:
        return total
    rest = jax.lax.slice_in_dim(x, length - length % _TREE_FAN_IN, length, axis=axis)
    return COMBINERS[name](total, _tree_reduce(rest, name, axis))


@functools.partial(jax.jit, static_argnames=("name", "axes"))
def elementwise(x: jax.Array, name: str, axes: tuple[int, ...]) -> jax.Array:
    """Apply the reduction primitive `name` to a non-empty `x`, by elementwise operations on its slices."""
    return jax.lax.squeeze(functools.reduce(lambda x, axis: _tree_reduce(x, name, axis), sorted(axes), x), axes)


def without_library(x: jax.Array, name: str, axes: tuple[int, ...]) -> jax.Array:
    """Apply the reduction primitive `name` to a non-empty `x`, in a form that XLA does not hand to a library."""
    if math.prod(x.shape[axis] for axis in axes) <= _MAX_UNROLLED:
        return elementwise(x, name, axes)
    if x.size < _MIN_LIBRARY_SIZE or name not in _IDENTITIES or x.dtype not in (np.float32, np.float64):
        return getattr(jax.lax, name)(x, axes)
    # The negations stop XLA from recognising the reducer, and cost nothing, since LLVM removes them.
    opposite = COMBINERS[{"reduce_max": "reduce_min", "reduce_min": "reduce_max"}.get(name, name)]
    return jax.lax.reduce(x, np.array(_IDENTITIES[name], x.dtype), lambda a, b: -opposite(-a, -b), axes)
