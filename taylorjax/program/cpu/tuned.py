"""A call primitive whose body is rewritten at lowering for a CPU, once `vmap` has settled its sizes.

On other platforms, under differentiation and under a mesh, it is a plain call.
"""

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
from taylorjax.program.cpu.fusion import BARRIERS_STOP_FUSION
from taylorjax.program.cpu.library_calls import without_library_calls
from taylorjax.program.jaxprs import equations, has_wide_types, is_reference, of_varying, x64_if


@dataclasses.dataclass(frozen=True, eq=False)
class _Batch:
    """Records that a call is the `vmap` of `single` over the last axis of each array that `varies`."""

    single: core.ClosedJaxpr
    varies: tuple[bool, ...]


def _run_unchanged(*arrays: jax.Array, jaxpr: core.ClosedJaxpr, **_: object) -> list[jax.Array]:
    return core.jaxpr_as_fun(jaxpr)(*arrays)


def _rewritten(
    *arrays: jax.Array, jaxpr: core.ClosedJaxpr, batch: _Batch | None, merges_kernels: bool, points_axis: int | None
) -> list[jax.Array]:
    """The body of the primitive on a CPU: run in chunks, with merged XLA kernels, or unchanged."""
    if batch is not None and points_axis is not None:
        return chunks.in_chunks(batch.single, jaxpr, batch.varies, points_axis, *arrays)
    if not merges_kernels:
        return _run_unchanged(*arrays, jaxpr=jaxpr)
    if launches.IS_SUPPORTED:
        return launches.in_kernels(*arrays, jaxpr=without_library_calls(jaxpr, always=("cos", "dot_general", "sin")))
    return _run_unchanged(*arrays, jaxpr=without_library_calls(jaxpr, always=()))


def _lower_for_cpu(context: mlir.LoweringRuleContext, *arrays: object, **params: Any) -> Any:
    # Chunks would gather a batch that is spread over devices.
    is_single_device = getattr(context.module_context.axis_context, "num_devices", None) == 1
    with x64_if(has_wide_types(params["jaxpr"].jaxpr)):
        return mlir.lower_fun(_rewritten if is_single_device else _run_unchanged)(context, *arrays, **params)


def _batch(
    axis: Any, arrays: Sequence[jax.Array], axes: Sequence[int | None], **params: Any
) -> tuple[Sequence[jax.Array], Sequence[int | None]]:
    """The batching rule: wrap the mapped jaxpr in a new call, and record whether it is to run in chunks."""
    single, varies = params["jaxpr"], tuple(each is not None for each in axes)
    if not any(varies):
        return _primitive.bind(*arrays, **params), [None] * len(single.out_avals)
    is_chunked = params["points_axis"] is not None and chunks.is_worthwhile(single, axis.size)
    inner, outer = (-1, params["points_axis"]) if is_chunked else (0, 0)
    arrays = [x if each is None else jnp.moveaxis(x, each, inner) for x, each in zip(arrays, axes)]
    in_axes = [inner if each else None for each in varies]
    mapped = jax.make_jaxpr(jax.vmap(core.jaxpr_as_fun(single), in_axes, outer, spmd_axis_name=axis.spmd_name))(*arrays)
    out_axes = [outer % kind.ndim for kind in mapped.out_avals]
    if not _can_be_wrapped(mapped):
        return _run_unchanged(*arrays, jaxpr=mapped), out_axes
    batch = _Batch(single, varies) if is_chunked else None
    return _primitive.bind(*arrays, **params | {"jaxpr": mapped, "batch": batch}), out_axes


def _jvp(
    primals: Sequence[jax.Array], tangents: Sequence[jax.Array | ad.Zero], **params: Any
) -> tuple[list[jax.Array], list[jax.Array | ad.Zero]]:
    """The JVP of the plain call. A tangent that is known to be 0 stays symbolic, since 0 × ∞ would be NaN."""
    is_perturbed, is_zero = [not isinstance(each, ad.Zero) for each in tangents], list[bool]()
    record_zeros = jax.custom_jvp(lambda results: results)

    @functools.partial(record_zeros.defjvp, symbolic_zeros=True)
    def _(results: tuple[PyTree], output_tangents: tuple[PyTree]) -> tuple[PyTree, PyTree]:
        is_zero.extend(isinstance(each, SymbolicZero) for each in output_tangents[0])
        return results[0], output_tangents[0]

    at, along = (list(itertools.compress(each, is_perturbed)) for each in (primals, tangents))
    results, output_tangents = jax.jvp(
        of_varying(lambda *x: record_zeros(_run_unchanged(*x, **params)), primals, is_perturbed), at, along
    )
    is_zero = is_zero or [True] * len(results)
    return results, [
        ad.Zero(jax.typeof(y).to_tangent_aval()) if z else t for y, t, z in zip(results, output_tangents, is_zero)
    ]


_primitive = core.Primitive("tuned")
_primitive.multiple_results = True
_primitive.def_impl(_run_unchanged)
_primitive.def_abstract_eval(lambda *_, jaxpr, **params: jaxpr.out_avals)
mlir.register_lowering(_primitive, mlir.lower_fun(_run_unchanged))
mlir.register_lowering(_primitive, _lower_for_cpu, platform="cpu")
batching.fancy_primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _jvp


def _can_be_wrapped(traced: core.ClosedJaxpr) -> bool:
    """Whether the primitive may hide this jaxpr: JAX must see any effects, references, meshes or symbolic sizes."""
    if traced.effects or traced.jaxpr.is_high or any(isinstance(x, jax.core.Tracer) for x in traced.consts):
        return False
    variables = [*traced.jaxpr.invars, *(var for eqn in equations(traced.jaxpr) for var in eqn.outvars)]
    if any(map(is_reference, variables)) or not jax.sharding.get_abstract_mesh().empty:
        return False
    if any(not var.aval.sharding.mesh.empty for var in traced.jaxpr.invars):
        return False
    return all(isinstance(size, int) for var in variables for size in getattr(var.aval, "shape", ()))


def _call(function: Callable[..., PyTree], arguments: PyTree, **params: Any) -> PyTree:
    # Pass only leaves: JAX caches the pytree structure of arguments, and a `Program`'s holds the user's objects.
    leaves, tree = jax.tree.flatten(arguments)
    trace = jax.make_jaxpr(lambda *leaves: function(*jax.tree.unflatten(tree, leaves)), return_shape=True)
    traced, shapes = trace(*leaves)
    run = _primitive.bind if _can_be_wrapped(traced) else _run_unchanged
    results = run(*leaves, jaxpr=traced, batch=None, **params)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def tuned(function: Callable[..., PyTree], *arguments: PyTree, may_chunk: bool = False) -> PyTree:
    """Compute `function(*arguments)` with its small operations merged into few XLA kernels. For use under `jit`.

    With `may_chunk`, a `vmap` of the call over many points runs in chunks, as with `vectorised`.
    """
    return _call(function, arguments, merges_kernels=True, points_axis=0 if may_chunk else None)


def vectorised(function: Callable[..., PyTree], *arguments: PyTree, points_axis: int = 0) -> PyTree:
    """Compute `function(*arguments)` so that a `vmap` of it runs in chunks, batch axis last. For use under `jit`.

    `points_axis` is the batch axis of the results: 0, or −1 if another such call will read them.
    """
    if not BARRIERS_STOP_FUSION:
        # Here each barrier would need a branch. The error bars then run no faster in chunks, and compile more slowly.
        return function(*arguments)
    return _call(function, arguments, merges_kernels=False, points_axis=points_axis)
