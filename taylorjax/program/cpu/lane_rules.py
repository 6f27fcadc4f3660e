"""Operations on arrays with a last axis of points, where `vmap` would move that axis, or be slow to trace."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.program.cpu import reductions
from taylorjax.program.cpu.fusion import materialised, unfused
from taylorjax.program.jaxprs import aval_of, bind
from taylorjax.program.primitives import row_of

# XLA would compute a value again for each row that it is broadcast to, so from this many rows on it is stored first.
# A shared matrix with more elements than the second goes to a library. The first was tuned on the benchmark of
# expansions, and the second on nothing.
_FEWEST_REPEATS, _LARGEST_WRITTEN_OUT = 8, 16

_BROADCASTING = frozenset(
    "add add_any and atan2 clamp complex div eq ge gt le lt max min mul ne or pow rem select_n sub xor".split()
)
# These, like the elementwise functions of one operand, take a further last axis as they are.
_UNCHANGED = frozenset("abs convert_element_type is_finite not rev sign split stop_gradient unstack".split())
# How many of their operands come before the indices.
_INDEXING = {"dynamic_slice": 1, "dynamic_update_slice": 2, "gather": 1}


class Lanes(NamedTuple):
    """An array with a last axis of points."""

    array: jax.Array


def _broadcast(x: jax.Array, shape: tuple[int, ...], axes: Sequence[int]) -> jax.Array:
    return jax.lax.broadcast_in_dim(
        materialised(x) if math.prod(shape) >= _FEWEST_REPEATS * x.size > 0 else x, shape, axes
    )


def spread(x: Any, shape: tuple[int, ...]) -> jax.Array:
    """x, which is `Lanes` or shared, broadcast to a `shape` whose last axis is that of the points."""
    if not isinstance(x, Lanes):
        return jax.lax.broadcast_in_dim(x, shape, range(np.ndim(x)))
    return x.array if x.array.shape == shape else _broadcast(x.array, shape, range(len(shape))[-x.array.ndim :])


def _all_spread(eqn: core.JaxprEqn, operands: Sequence[Any], count: int) -> list[jax.Array]:
    return [spread(x, (*aval_of(var).shape, count)) for x, var in zip(operands, eqn.invars)]


def _joined(parts: list[jax.Array], axis: int) -> jax.Array:
    """As a plain copy. XLA does not vectorise what it fuses with a concatenation, or with a new axis of size 1."""
    units = [i for i, size in enumerate(parts[0].shape) if size == 1 and i != axis]
    axis -= sum(i < axis for i in units)
    return unfused(lambda *parts: jax.lax.concatenate(parts, axis), *(jax.lax.squeeze(x, units) for x in parts))


def _indexed(eqn: core.JaxprEqn, operands: list[Any], count: int) -> list[jax.Array]:
    """At indices that all points share."""
    name, changes = eqn.primitive.name, {}
    arrays, indices = _all_spread(eqn, operands[: _INDEXING[name]], count), operands[_INDEXING[name] :]
    if "slice_sizes" in eqn.params:
        changes["slice_sizes"] = (*eqn.params["slice_sizes"], count)
    if name == "gather":
        numbers, last = eqn.params["dimension_numbers"], aval_of(eqn.outvars[0]).ndim
        changes["dimension_numbers"] = numbers._replace(offset_dims=(*numbers.offset_dims, last))
    else:
        indices = [*indices, np.zeros((), aval_of(eqn.invars[-1]).dtype)]
    return bind(eqn.replace(params=eqn.params | changes), *arrays, *indices)


def _times_shared(eqn: core.JaxprEqn, left: jax.Array, shared: jax.Array) -> jax.Array:
    """A `dot_general` with its operands swapped, since the free axes of the second come last."""
    (summed, batched), precision = eqn.params["dimension_numbers"], eqn.params["precision"]
    changes = {"dimension_numbers": (summed[::-1], batched[::-1]), "precision": precision and precision[::-1]}
    (result,) = bind(eqn.replace(params=eqn.params | changes), shared, left)
    start, middle, last = len(batched[0]), shared.ndim - len(summed[1]), result.ndim - 1
    return jax.lax.transpose(result, (*range(start), *range(middle, last), *range(start, middle), last))


def apply(eqn: core.JaxprEqn, operands: list[Any], count: int) -> list[jax.Array] | None:
    """The results, each with a last axis of `count` points; None if the operation has no rule here."""
    name, params, varies = eqn.primitive.name, eqn.params, [isinstance(x, Lanes) for x in operands]
    arrays, shape = [x.array if isinstance(x, Lanes) else x for x in operands], (*aval_of(eqn.outvars[0]).shape, count)
    if name in _BROADCASTING:
        return bind(eqn, *(spread(x, shape) for x in operands))
    if name in ("cos", "sin"):
        return [unfused(lambda x: bind(eqn, x)[0], *arrays)]
    if name in _UNCHANGED or (row_of(eqn).is_elementwise and len(arrays) == 1):
        return bind(eqn, *arrays)
    if name == "slice":
        strides = params["strides"] and (*params["strides"], 1)
        return [jax.lax.slice(arrays[0], (*params["start_indices"], 0), (*params["limit_indices"], count), strides)]
    if name == "concatenate":
        return [_joined(_all_spread(eqn, operands, count), params["dimension"]).reshape(shape)]
    if name == "stack":
        parts = [jnp.expand_dims(x, params["axis"]) for x in _all_spread(eqn, operands, count)]
        return [_joined(parts, params["axis"]).reshape(shape)]
    if name == "broadcast_in_dim":
        return [_broadcast(arrays[0], shape, (*params["broadcast_dimensions"], len(shape) - 1))]
    if name == "transpose":
        return [jax.lax.transpose(arrays[0], (*params["permutation"], len(shape) - 1))]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [arrays[0].reshape(shape)]
    if name in reductions.COMBINERS and arrays[0].size:
        return [reductions.elementwise(arrays[0], name, tuple(params["axes"]))]
    if name == "dot_general" and not all(varies) and np.size(arrays[varies.index(False)]) > _LARGEST_WRITTEN_OUT:
        return [_times_shared(eqn, *arrays)] if varies[0] else bind(eqn, *arrays)
    if name in _INDEXING and len(shape) > 1 and not any(varies[_INDEXING[name] :]):
        return _indexed(eqn, operands, count)
    return None
