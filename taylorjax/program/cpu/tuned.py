"""A call that is rewritten for a CPU once `vmap` has settled its sizes. Anywhere else it is a plain call."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from taylorjax.layout import PyTree
from taylorjax.program.cpu import chunks, launches
from taylorjax.program.cpu.fusion import BARRIERS_HOLD
from taylorjax.program.cpu.written_out import written_out
from taylorjax.program.jaxprs import equations, has_wide_types, is_reference, of_varying, x64_if


@dataclasses.dataclass(frozen=True, eq=False)
class _Batch:
    """Says that the call maps this program over the last axis of the arrays that vary."""

    single: core.ClosedJaxpr
    varies: tuple[bool, ...]


def _as_it_is(*arrays: Any, jaxpr: core.ClosedJaxpr, **_: Any) -> list[jax.Array]:
    return core.jaxpr_as_fun(jaxpr)(*arrays)


def _rewritten(
    *arrays: jax.Array, jaxpr: core.ClosedJaxpr, batch: _Batch | None, is_joined: bool, points_axis: int | None
) -> list[jax.Array]:
    if batch is not None and points_axis is not None:
        return chunks.in_chunks(batch.single, jaxpr, batch.varies, points_axis, *arrays)
    if not is_joined:
        return _as_it_is(*arrays, jaxpr=jaxpr)
    if launches.IS_SUPPORTED:
        return launches.in_kernels(*arrays, jaxpr=written_out(jaxpr, always=("cos", "dot_general", "sin")))
    return _as_it_is(*arrays, jaxpr=written_out(jaxpr, always=()))


def _lower_for_cpu(context: Any, *arrays: Any, **params: Any) -> Any:
    # Chunks would gather a batch that is spread over devices.
    is_alone = getattr(context.module_context.axis_context, "num_devices", None) == 1
    with x64_if(has_wide_types(params["jaxpr"].jaxpr)):
        return mlir.lower_fun(_rewritten if is_alone else _as_it_is)(context, *arrays, **params)


def _batch(axis: Any, arrays: Sequence[jax.Array], axes: Sequence[int | None], **params: Any) -> Any:
    single, varies = params["jaxpr"], tuple(each is not None for each in axes)
    if not any(varies):
        return _primitive.bind(*arrays, **params), [None] * len(single.out_avals)
    is_chunked = params["points_axis"] is not None and chunks.suits(single, axis.size)
    inner, outer = (-1, params["points_axis"]) if is_chunked else (0, 0)
    arrays = [x if each is None else jnp.moveaxis(x, each, inner) for x, each in zip(arrays, axes)]
    in_axes = [inner if each else None for each in varies]
    mapped = jax.make_jaxpr(jax.vmap(core.jaxpr_as_fun(single), in_axes, outer, spmd_axis_name=axis.spmd_name))(*arrays)
    out_axes = [outer % kind.ndim for kind in mapped.out_avals]
    if not _is_plain(mapped):
        return _as_it_is(*arrays, jaxpr=mapped), out_axes
    batch = _Batch(single, varies) if is_chunked else None
    return _primitive.bind(*arrays, **params | {"jaxpr": mapped, "batch": batch}), out_axes


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    """Of the plain call. A tangent that is known to be 0 stays symbolic, since 0 times an infinite slope is NaN."""
    moves, is_zero = [not isinstance(each, ad.Zero) for each in tangents], list[bool]()
    noted = jax.custom_jvp(lambda results: results)

    @functools.partial(noted.defjvp, symbolic_zeros=True)
    def _(results: tuple[Any], changes: tuple[Any]) -> tuple[Any, Any]:
        is_zero.extend(isinstance(each, SymbolicZero) for each in changes[0])
        return results[0], changes[0]

    at, along = (list(itertools.compress(each, moves)) for each in (primals, tangents))
    results, changes = jax.jvp(of_varying(lambda *x: noted(_as_it_is(*x, **params)), primals, moves), at, along)
    is_zero = is_zero or [True] * len(results)
    return results, [ad.Zero(jax.typeof(y).to_tangent_aval()) if z else t for y, t, z in zip(results, changes, is_zero)]


_primitive = core.Primitive("tuned")
_primitive.multiple_results = True
_primitive.def_impl(_as_it_is)
_primitive.def_abstract_eval(lambda *_, jaxpr, **params: jaxpr.out_avals)
mlir.register_lowering(_primitive, mlir.lower_fun(_as_it_is))
mlir.register_lowering(_primitive, _lower_for_cpu, platform="cpu")
batching.fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp


def _is_plain(traced: core.ClosedJaxpr) -> bool:
    """Is there nothing in it that JAX must see from outside: effects, references, meshes or symbolic sizes?"""
    if traced.effects or traced.jaxpr.is_high or any(isinstance(x, jax.core.Tracer) for x in traced.consts):
        return False
    variables = [*traced.jaxpr.invars, *(var for eqn in equations(traced.jaxpr) for var in eqn.outvars)]
    if any(map(is_reference, variables)) or not jax.sharding.get_abstract_mesh().empty:
        return False
    if any(not var.aval.sharding.mesh.empty for var in traced.jaxpr.invars):
        return False
    return all(isinstance(size, int) for var in variables for size in getattr(var.aval, "shape", ()))


def _call(function: Callable[..., PyTree], arguments: PyTree, **params: Any) -> PyTree:
    # JAX keeps the structure of what it is called with, and that of a program holds the user's objects.
    leaves, tree = jax.tree.flatten(arguments)
    trace = jax.make_jaxpr(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)), return_shape=True)
    traced, shapes = trace(*leaves)
    run = _primitive.bind if _is_plain(traced) else _as_it_is
    results = run(*leaves, jaxpr=traced, batch=None, **params)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def tuned(function: Callable[..., PyTree], *arguments: PyTree, may_chunk: bool = False) -> PyTree:
    """`function`(*`arguments`), for use under `jit`, with its small operations joined into few kernels.

    If it `may_chunk`, a `vmap` of it over many points runs as `vectorised` does.
    """
    return _call(function, arguments, is_joined=True, points_axis=0 if may_chunk else None)


def vectorised(function: Callable[..., PyTree], *arguments: PyTree, points_axis: int = 0) -> PyTree:
    """`function`(*`arguments`), for use under `jit`. A `vmap` of it runs in chunks, with the points last.

    The results have the points on their `points_axis`: 0, or −1 if another such call will read them.
    """
    if not BARRIERS_HOLD:
        # With a branch in place of each barrier, the error bars run no faster, and compile more slowly.
        return function(*arguments)
    return _call(function, arguments, is_joined=False, points_axis=points_axis)
