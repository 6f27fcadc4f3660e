"""Batching rules that keep the batch axis last, for operations at which `vmap` would move it or be slow to trace."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from taylorjax.program.cpu import reductions
from taylorjax.program.cpu.fusion import materialised, unfused
from taylorjax.program.jaxprs import aval_of, bind
from taylorjax.program.primitives import row_of

# XLA recomputes a value for each row that it is broadcast to, so from this many rows on it is stored first. A product
# with an unbatched matrix of more elements than the second constant is left to XLA's matrix library. The first was
# tuned on the benchmark of expansions; the second was not tuned.
_MIN_REPEATS_TO_STORE, _MAX_INLINED_MATRIX_SIZE = 8, 16

_BROADCASTING = frozenset(
    "add add_any and atan2 clamp complex div eq ge gt le lt max min mul ne or pow rem select_n sub xor".split()
)
# These primitives, like elementwise functions of one operand, accept an extra last axis with unchanged parameters.
_UNCHANGED = frozenset("abs convert_element_type is_finite not rev sign split stop_gradient unstack".split())
# For each indexing primitive, the number of operands that come before the indices.
_INDEXING = {"dynamic_slice": 1, "dynamic_update_slice": 2, "gather": 1}


class Lanes(NamedTuple):
    """A batched array, whose last axis runs over the points, so that each point occupies one SIMD lane."""

    array: jax.Array


# A value of a batched program: `Lanes`, or an unbatched array that all points share.
Operand = Lanes | ArrayLike


def _broadcast(x: jax.Array, shape: tuple[int, ...], axes: Sequence[int]) -> jax.Array:
    return jax.lax.broadcast_in_dim(
        materialised(x) if math.prod(shape) >= _MIN_REPEATS_TO_STORE * x.size > 0 else x, shape, axes
    )


def broadcast_to_lanes(x: Operand, shape: tuple[int, ...]) -> jax.Array:
    """x, batched or not, broadcast to a `shape` whose last axis runs over the points."""
    if not isinstance(x, Lanes):
        return jax.lax.broadcast_in_dim(x, shape, range(np.ndim(x)))
    return x.array if x.array.shape == shape else _broadcast(x.array, shape, range(len(shape))[-x.array.ndim :])


def _broadcast_operands(eqn: core.JaxprEqn, operands: Sequence[Operand], count: int) -> list[jax.Array]:
    return [broadcast_to_lanes(x, (*aval_of(var).shape, count)) for x, var in zip(operands, eqn.invars)]


def _concatenate(parts: list[jax.Array], axis: int) -> jax.Array:
    """Concatenate as a plain copy, with other axes of size 1 removed.

    XLA does not vectorise what it fuses with a concatenation, or with a new axis of size 1.
    """
    unit_axes = [i for i, size in enumerate(parts[0].shape) if size == 1 and i != axis]
    axis -= sum(i < axis for i in unit_axes)
    return unfused(lambda *parts: jax.lax.concatenate(parts, axis), *(jax.lax.squeeze(x, unit_axes) for x in parts))


def _indexed(eqn: core.JaxprEqn, operands: list[Any], count: int) -> list[jax.Array]:
    """A slice, update or gather of batched arrays, at indices that all points share."""
    name, changes = eqn.primitive.name, {}
    arrays, indices = _broadcast_operands(eqn, operands[: _INDEXING[name]], count), operands[_INDEXING[name] :]
    if "slice_sizes" in eqn.params:
        changes["slice_sizes"] = (*eqn.params["slice_sizes"], count)
    if name == "gather":
        numbers, last = eqn.params["dimension_numbers"], aval_of(eqn.outvars[0]).ndim
        changes["dimension_numbers"] = numbers._replace(offset_dims=(*numbers.offset_dims, last))
    else:
        indices = [*indices, np.zeros((), aval_of(eqn.invars[-1]).dtype)]
    return bind(eqn.replace(params=eqn.params | changes), *arrays, *indices)


def _times_shared(eqn: core.JaxprEqn, left: jax.Array, shared: jax.Array) -> jax.Array:
    """A `dot_general` of a batched array with an unbatched one.

    The operands are swapped, because the free axes of the second come last, and the batch axis must stay there.
    """
    (summed, batched), precision = eqn.params["dimension_numbers"], eqn.params["precision"]
    changes = {"dimension_numbers": (summed[::-1], batched[::-1]), "precision": precision and precision[::-1]}
    (result,) = bind(eqn.replace(params=eqn.params | changes), shared, left)
    start, middle, last = len(batched[0]), shared.ndim - len(summed[1]), result.ndim - 1
    return jax.lax.transpose(result, (*range(start), *range(middle, last), *range(start, middle), last))


def apply(eqn: core.JaxprEqn, operands: list[Any], count: int) -> list[jax.Array] | None:
    """The equation's results, each with a last axis of `count` points; None if its primitive has no rule here."""
    name, params, varies = eqn.primitive.name, eqn.params, [isinstance(x, Lanes) for x in operands]
    arrays, shape = [x.array if isinstance(x, Lanes) else x for x in operands], (*aval_of(eqn.outvars[0]).shape, count)
    if name in _BROADCASTING:
        return bind(eqn, *(broadcast_to_lanes(x, shape) for x in operands))
    if name in ("cos", "sin"):
        return [unfused(lambda x: bind(eqn, x)[0], *arrays)]
    if name in _UNCHANGED or (row_of(eqn).is_elementwise and len(arrays) == 1):
        return bind(eqn, *arrays)
    if name == "slice":
        strides = params["strides"] and (*params["strides"], 1)
        return [jax.lax.slice(arrays[0], (*params["start_indices"], 0), (*params["limit_indices"], count), strides)]
    if name == "concatenate":
        return [_concatenate(_broadcast_operands(eqn, operands, count), params["dimension"]).reshape(shape)]
    if name == "stack":
        parts = [jnp.expand_dims(x, params["axis"]) for x in _broadcast_operands(eqn, operands, count)]
        return [_concatenate(parts, params["axis"]).reshape(shape)]
    if name == "broadcast_in_dim":
        return [_broadcast(arrays[0], shape, (*params["broadcast_dimensions"], len(shape) - 1))]
    if name == "transpose":
        return [jax.lax.transpose(arrays[0], (*params["permutation"], len(shape) - 1))]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [arrays[0].reshape(shape)]
    if name in reductions.COMBINERS and arrays[0].size:
        return [reductions.elementwise(arrays[0], name, tuple(params["axes"]))]
    if name == "dot_general" and not all(varies) and np.size(arrays[varies.index(False)]) > _MAX_INLINED_MATRIX_SIZE:
        return [_times_shared(eqn, *arrays)] if varies[0] else bind(eqn, *arrays)
    if name in _INDEXING and len(shape) > 1 and not any(varies[_INDEXING[name] :]):
        return _indexed(eqn, operands, count)
    return None
