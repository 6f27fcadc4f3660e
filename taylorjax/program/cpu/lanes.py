"""`vmap` for a CPU: a few points at a time, so that their values stay in the cache, and with the batch axis last.

JAX moves that axis to the front at most operations. Last, it makes every inner loop a plain one over the points.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.loops import apart
from taylorjax.program.cpu.once import bind_once
from taylorjax.program.jaxprs import AnyJaxpr, aval_of, bind, called_jaxpr, equations, open_jaxpr, scan_counts
from taylorjax.program.primitives import CALLS

# Measured on the derivatives benchmark. A chunk's largest array has about so many elements, within these numbers of
# points. A program with larger arrays than the last for one point is left to `vmap`.
_CHUNK_ELEMENTS, _FEWEST_POINTS, _MOST_POINTS, _LARGEST_ARRAY = 2**14, 32, 512, 2**15
# With fewer elements than this over all points, plain `vmap` runs as fast, and compiles in half the time.
_FEWEST_ELEMENTS = 2**12
_VECTOR_WIDTH = 8
# XLA hands a sum over a first axis to a library, which is slower unless it is longer than this.
_LONGEST_UNROLLED_SUM = 32

_ELEMENTWISE = frozenset("add add_any and atan2 cos div eq ge gt le lt max min mul ne or pow select_n sin sub".split())
# How many of their operands come before the indices.
_INDEXING = {"dynamic_slice": 1, "dynamic_update_slice": 2, "gather": 1}


class _Lanes(NamedTuple):
    """An array with a last axis of points."""

    array: jax.Array


def _spread(x: Any, shape: tuple[int, ...]) -> jax.Array:
    array = x.array if isinstance(x, _Lanes) else jnp.asarray(x)[..., None]
    return jnp.broadcast_to(array, shape)


def _all_spread(values: Sequence[Any], kinds: Iterable[Any], count: int) -> list[jax.Array]:
    return [_spread(x, (*kind.shape, count)) for x, kind in zip(values, kinds)]


def _joined(parts: list[jax.Array], axis: int) -> jax.Array:
    """As a plain copy. XLA does not vectorise what it fuses with a concatenation, or with a new axis of size 1."""
    units = [i for i, size in enumerate(parts[0].shape) if size == 1 and i != axis]
    axis -= sum(i < axis for i in units)
    parts = [jax.lax.squeeze(x, units) for x in parts]
    return apart(lambda *parts: jax.lax.concatenate(parts, axis), *parts)


def _mapped(eqn: core.JaxprEqn, operands: list[Any]) -> tuple[list[jax.Array], list[bool]]:
    """By JAX's own `vmap`: the results with a last axis of points, and which of them differ between the points."""
    differs = [False] * len(eqn.outvars)
    noted = jax.custom_batching.custom_vmap(lambda *results: results)

    @noted.def_vmap
    def _(size: int, is_batched: list[bool], *results: jax.Array) -> tuple[tuple[jax.Array, ...], tuple[bool, ...]]:
        differs[:] = is_batched
        return results, tuple(is_batched)

    def run(*arrays: jax.Array) -> Sequence[jax.Array]:
        return bind(eqn, *arrays) if is_plain else noted(*bind(eqn, *arrays))

    # Only an operation with several results, or with a jaxpr of its own, can keep one shared.
    if is_plain := len(eqn.outvars) == 1 and not list(core.jaxprs_in_params(eqn.params)):
        differs = [True]
    arrays, axes = zip(*((x.array, -1) if isinstance(x, _Lanes) else (x, None) for x in operands))
    return list(jax.vmap(run, axes, -1)(*arrays)), differs


def _as_lanes_if(differs: bool, x: Any, kind: Any, count: int) -> Any:
    if differs:
        return _Lanes(_spread(x, (*kind.shape, count)))
    return x.array[..., 0] if isinstance(x, _Lanes) else x


def _scan(eqn: core.JaxprEqn, operands: list[Any], count: int) -> list[Any]:
    """What `vmap` would keep shared, such as a counter or a key, stays shared."""
    (num_constants, num_carried), body = scan_counts(eqn), eqn.params["jaxpr"]
    constants, rest, differs = operands[:num_constants], operands[num_constants:], list[bool]()
    jax.eval_shape(lambda operands: differs.extend(_mapped(eqn, operands)[1]), operands)

    def typed(values: Sequence[Any]) -> list[Any]:
        return [_as_lanes_if(*each, count) for each in zip(differs, values, body.out_avals)]

    def advance(carry: list[Any], rows: list[Any]) -> tuple[list[Any], list[Any]]:
        results = typed(_run(body, [*constants, *carry, *rows], count))
        return results[:num_carried], results[num_carried:]

    options = {name: eqn.params[name] for name in ("length", "reverse")}
    return [*itertools.chain(*jax.lax.scan(advance, typed(rest[:num_carried]), rest[num_carried:], **options))]


def _indexed(eqn: core.JaxprEqn, operands: list[Any], count: int) -> list[jax.Array]:
    """At indices that all points share."""
    name, changes = eqn.primitive.name, {}
    num_arrays = _INDEXING[name]
    arrays, indices = _all_spread(operands[:num_arrays], map(aval_of, eqn.invars), count), operands[num_arrays:]
    if "slice_sizes" in eqn.params:
        changes["slice_sizes"] = (*eqn.params["slice_sizes"], count)
    if name == "gather":
        numbers, last = eqn.params["dimension_numbers"], aval_of(eqn.outvars[0]).ndim
        changes["dimension_numbers"] = numbers._replace(offset_dims=(*numbers.offset_dims, last))
    else:
        indices = [*indices, np.zeros((), aval_of(eqn.invars[-1]).dtype)]
    return bind(eqn.replace(params=eqn.params | changes), *arrays, *indices)


def _with_lanes_last(eqn: core.JaxprEqn, operands: list[Any], count: int) -> list[jax.Array] | None:
    """None for an operation that `vmap` maps as well."""
    name, params, varies = eqn.primitive.name, eqn.params, [isinstance(x, _Lanes) for x in operands]
    arrays, shape = [x.array if isinstance(x, _Lanes) else x for x in operands], (*aval_of(eqn.outvars[0]).shape, count)
    if name in _ELEMENTWISE:
        return bind_once(eqn, *(_spread(x, shape) for x in operands))
    if name == "concatenate":
        return [_joined(_all_spread(operands, map(aval_of, eqn.invars), count), params["dimension"]).reshape(shape)]
    if name == "broadcast_in_dim":
        return [jax.lax.broadcast_in_dim(arrays[0], shape, (*params["broadcast_dimensions"], len(shape) - 1))]
    if name == "reshape" and params["dimensions"] is None:
        return [arrays[0].reshape(shape)]
    if name == "reduce_sum" and tuple(params["axes"]) == (0,) and 0 < len(arrays[0]) <= _LONGEST_UNROLLED_SUM:
        return [functools.reduce(jax.lax.add, arrays[0])]
    if name in _INDEXING and len(shape) > 1 and not any(varies[_INDEXING[name] :]):
        return _indexed(eqn, operands, count)
    return None


def _run(closed: AnyJaxpr, operands: Sequence[Any], count: int) -> list[Any]:
    jaxpr, constants = open_jaxpr(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands]))

    def read(variables: Sequence[Any]) -> list[Any]:
        return [x.val if isinstance(x, core.Literal) else values[x] for x in variables]

    for eqn in filter(lambda eqn: eqn.outvars, jaxpr.eqns):
        inputs = read(eqn.invars)
        if not any(isinstance(x, _Lanes) for x in inputs):
            results: Iterable[Any] = bind(eqn, *inputs)
        elif eqn.primitive.name in CALLS:
            results = _run(called_jaxpr(eqn), inputs, count)
        elif eqn.primitive.name == "scan":
            results = _scan(eqn, inputs, count)
        elif arrays := _with_lanes_last(eqn, inputs, count):
            results = map(_Lanes, arrays)
        else:
            results = [_Lanes(y) if differs else y[..., 0] for y, differs in zip(*_mapped(eqn, inputs))]
        values.update(zip(eqn.outvars, results))
    return read(jaxpr.outvars)


def _largest_array(closed: core.ClosedJaxpr) -> int:
    return max([1, *(getattr(var.aval, "size", 1) for eqn in equations(closed.jaxpr) for var in eqn.outvars)])


def suits(closed: core.ClosedJaxpr, num_points: int) -> bool:
    return num_points >= _FEWEST_POINTS and _FEWEST_ELEMENTS / num_points <= _largest_array(closed) <= _LARGEST_ARRAY


def in_chunks(closed: core.ClosedJaxpr, varies: Sequence[bool], *arrays: jax.Array) -> list[jax.Array]:
    """The arrays that vary, and all results, have a first axis of points."""
    total = len(arrays[varies.index(True)])
    num_chunks = -(-total // int(np.clip(_CHUNK_ELEMENTS // _largest_array(closed), _FEWEST_POINTS, _MOST_POINTS)))
    count = min(-(-total // (num_chunks * _VECTOR_WIDTH)) * _VECTOR_WIDTH, total)

    def advance(i: jax.Array, results: list[jax.Array]) -> list[jax.Array]:
        # The last chunk is moved back to fit, and so repeats some points.
        start = jnp.minimum(i * count, total - count)
        parts = (jax.lax.dynamic_slice_in_dim(x, start, count) if is_one else x for x, is_one in zip(arrays, varies))
        operands = [
            _Lanes(apart(lambda x: jnp.moveaxis(x, 0, -1), x)) if is_one else x for x, is_one in zip(parts, varies)
        ]
        outputs = _all_spread(_run(closed, operands, count), closed.out_avals, count)
        outputs = [apart(lambda y: jnp.moveaxis(y, -1, 0), y) for y in outputs]
        return [jax.lax.dynamic_update_slice_in_dim(*pair, start, 0) for pair in zip(results, outputs)]

    empty = [jnp.empty((total, *kind.shape), kind.dtype) for kind in closed.out_avals]
    return jax.lax.fori_loop(0, -(-total // count), advance, empty)
