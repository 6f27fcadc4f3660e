"""A call that is rewritten for a CPU once `vmap` has settled its sizes. Anywhere else it is a plain call."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from taylorjax.layout import PyTree
from taylorjax.program.cpu import lanes, launches
from taylorjax.program.jaxprs import equations, has_wide_types, is_reference, of_varying, x64_if


@dataclasses.dataclass(frozen=True, eq=False)
class _Batch:
    """Says that the call maps this program over the first axis of the arrays that vary."""

    single: core.ClosedJaxpr
    varies: tuple[bool, ...]


def _as_it_is(*arrays: Any, jaxpr: core.ClosedJaxpr, **_: Any) -> list[jax.Array]:
    return core.jaxpr_as_fun(jaxpr)(*arrays)


def _rewritten(*arrays: jax.Array, jaxpr: core.ClosedJaxpr, batch: _Batch | None, **_: Any) -> list[jax.Array]:
    if batch is not None:
        return lanes.in_chunks(batch.single, batch.varies, *arrays)
    return (launches.in_kernels if launches.IS_SUPPORTED else _as_it_is)(*arrays, jaxpr=jaxpr)


def _lower_for_cpu(context: Any, *arrays: Any, **params: Any) -> Any:
    # Chunks would gather a batch that is spread over devices.
    is_alone = getattr(context.module_context.axis_context, "num_devices", None) == 1
    with x64_if(has_wide_types(params["jaxpr"].jaxpr)):
        return mlir.lower_fun(_rewritten if is_alone else _as_it_is)(context, *arrays, **params)


def _batch(axis: Any, arrays: Sequence[jax.Array], axes: Sequence[int | None], **params: Any) -> Any:
    single, varies = params["jaxpr"], tuple(each is not None for each in axes)
    if not any(varies):
        return _primitive.bind(*arrays, **params), [None] * len(single.out_avals)
    arrays = [x if each is None else jnp.moveaxis(x, each, 0) for x, each in zip(arrays, axes)]
    first = [0 if each else None for each in varies]
    mapped = jax.make_jaxpr(jax.vmap(core.jaxpr_as_fun(single), first, spmd_axis_name=axis.spmd_name))(*arrays)
    if not _is_plain(mapped):
        return _as_it_is(*arrays, jaxpr=mapped), [0] * len(single.out_avals)
    batch = _Batch(single, varies) if params["may_chunk"] and lanes.suits(single, axis.size) else None
    return _primitive.bind(*arrays, **params | {"jaxpr": mapped, "batch": batch}), [0] * len(single.out_avals)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    moves = [not isinstance(each, ad.Zero) for each in tangents]
    at, along = (list(itertools.compress(each, moves)) for each in (primals, tangents))
    return jax.jvp(of_varying(functools.partial(_as_it_is, **params), primals, moves), at, along)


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


def tuned(function: Callable[..., PyTree], *arguments: PyTree, may_chunk: bool = False) -> PyTree:
    """`function`(*`arguments`), for use under `jit`. It suits many small operations, whose results are all needed."""
    # JAX keeps the structure of what it is called with, and that of a program holds the user's objects.
    leaves, tree = jax.tree.flatten(arguments)
    trace = jax.make_jaxpr(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)), return_shape=True)
    traced, shapes = trace(*leaves)
    run = _primitive.bind if _is_plain(traced) else _as_it_is
    results = run(*leaves, jaxpr=traced, batch=None, may_chunk=may_chunk)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
