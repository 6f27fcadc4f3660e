"""Helpers to inspect and evaluate jaxprs, which work on every supported release of JAX."""

import contextlib
import functools
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from taylorjax import sharding

T = TypeVar("T")
U = TypeVar("U")
Atom = core.Var | core.Literal
AnyJaxpr = core.Jaxpr | core.ClosedJaxpr


def aval_of(var: Atom) -> Any:
    """The variable's abstract value. It is typed `Any` since only some kinds of abstract value have a shape."""
    return var.aval


def is_inexact(var: Atom) -> bool:
    return not is_discrete(var.aval)


def is_discrete(aval: object) -> bool:
    """Whether an array or abstract value is neither real nor complex: an integer, a boolean, a key or a token."""
    return not (hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact))


def is_real(aval: object) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.floating)


def is_reference(var: Atom) -> bool:
    return hasattr(var.aval, "inner_aval")


def scan_counts(eqn: core.JaxprEqn) -> tuple[int, int]:
    """The numbers of constants and of carried values of a `scan`.

    They are found by comparing ranks inside and outside the body, because releases of JAX record them differently.
    """
    body = eqn.params["jaxpr"]
    carried = sum(aval_of(var).ndim == inner.ndim for var, inner in zip(eqn.outvars, body.out_avals))
    return sum(aval_of(var).ndim == inner.ndim for var, inner in zip(eqn.invars, body.in_avals)) - carried, carried


def open_jaxpr(jaxpr: AnyJaxpr) -> tuple[core.Jaxpr, Sequence[Any]]:
    """A jaxpr and its constants. Releases of JAX differ in whether an inner jaxpr is closed over its constants."""
    return (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, core.ClosedJaxpr) else (jaxpr, ())


def called_jaxpr(eqn: core.JaxprEqn) -> Any:
    return eqn.params["jaxpr" if "jaxpr" in eqn.params else "call_jaxpr"]


def body_of(eqn: core.JaxprEqn) -> core.Jaxpr:
    return open_jaxpr(called_jaxpr(eqn))[0]


def bind(eqn: core.JaxprEqn, *values: Any) -> list[jax.Array]:
    """Apply the equation's primitive to plain arrays, in the context and under the mesh that it was traced with."""

    def run(*values: Any) -> list[jax.Array]:
        with eqn.ctx.manager, jax.sharding.use_abstract_mesh(mesh) if mesh else contextlib.nullcontext():
            results = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params))
        return list(results) if eqn.primitive.multiple_results else [results]

    types, mesh = list(map(aval_of, eqn.invars)), None
    if sharding.is_automatic():
        if eqn.primitive.name == "reshard":
            return list(values)
        mesh = sharding.explicit_mesh([*types, *map(aval_of, eqn.outvars)])
        if eqn.primitive.name == "select_n":
            # `select_n` needs operands with one sharding, even if some of them were traced with no mesh.
            types = [aval_of(eqn.outvars[0]) if aval.shape else aval for aval in types]
    return sharding.as_traced(run, types, mesh, values)


def mesh_of(traced: core.ClosedJaxpr) -> jax.sharding.AbstractMesh | None:
    """The explicit mesh that the jaxpr was traced with, if any."""
    return sharding.explicit_mesh(
        [*traced.in_avals, *traced.out_avals, *(var.aval for eqn in traced.jaxpr.eqns for var in eqn.outvars)]
    )


def evaluate(traced: core.ClosedJaxpr, *values: Any) -> list[jax.Array]:
    mesh = mesh_of(traced) if sharding.is_automatic() else None
    values = tuple(map(sharding.varying_like, values, traced.in_avals))
    return sharding.as_traced(core.jaxpr_as_fun(traced), traced.in_avals, mesh, values)


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Yield every equation of the jaxpr, including those of its inner jaxprs."""
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from equations(inner)


def contains(jaxpr: core.Jaxpr, *primitives: str) -> bool:
    return any(eqn.primitive.name in primitives for eqn in equations(jaxpr))


def is_wide(dtype: object) -> bool:
    """Whether JAX would narrow this dtype to 32-bit precision unless x64 is enabled."""
    return getattr(dtype, "name", None) in ("int64", "uint64", "float64", "complex128")


def has_wide_types(jaxpr: core.Jaxpr) -> bool:
    return any(is_wide(getattr(var.aval, "dtype", None)) for eqn in equations(jaxpr) for var in eqn.outvars)


def x64_if(is_needed: bool) -> contextlib.AbstractContextManager:
    """A context that enables x64 if `is_needed`: code that was traced with x64 must be traced again with it."""
    return jax.enable_x64(True) if is_needed and not jax.enable_x64.value else contextlib.nullcontext()


def reached(jaxpr: core.Jaxpr, sources: Sequence[Atom], targets: Sequence[Atom] | None = None) -> list[bool]:
    """For each of `targets`, by default the jaxpr's outputs, whether it depends on any of `sources`."""
    found = set(sources)
    for eqn in jaxpr.eqns:
        if any(var in found for var in eqn.invars if isinstance(var, core.Var)):
            found.update(eqn.outvars)
            found.update(filter(is_reference, eqn.invars))
    return [isinstance(var, core.Var) and var in found for var in targets or jaxpr.outvars]


def sliced(jaxpr: core.Jaxpr, inputs: Sequence[core.Var], outputs: Sequence[Atom]) -> core.Jaxpr:
    """`jaxpr` with new inputs and outputs, and without the equations that those outputs do not need."""
    needed, kept = {var for var in outputs if isinstance(var, core.Var)}, []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not needed.isdisjoint(eqn.outvars) or any(map(is_reference, eqn.invars)):
            needed.update(var for var in eqn.invars if isinstance(var, core.Var))
            kept.append(eqn)
    return jaxpr.replace(invars=list(inputs), outvars=list(outputs), eqns=kept[::-1])


def cached_by_jaxpr(function: Callable[..., T]) -> Callable[..., T]:
    """Cache a function of a jaxpr and hashable arguments, for no longer than that jaxpr lives."""
    tables: weakref.WeakKeyDictionary[AnyJaxpr, dict[Hashable, T]] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def cached(jaxpr: AnyJaxpr, *arguments: Hashable) -> T:
        table = tables.setdefault(jaxpr, {})
        if arguments not in table:
            table[arguments] = function(jaxpr, *arguments)
        return table[arguments]

    return cached


def of_varying(function: Callable[..., T], values: Sequence[object], varying: Sequence[bool]) -> Callable[..., T]:
    """`function` as a function of only its `varying` arguments, with the others fixed at `values`."""

    def partial(*arguments: object) -> T:
        supplied = iter(arguments)
        return function(*(next(supplied) if varies else value for value, varies in zip(values, varying)))

    return partial


def jvp_of_perturbed(function: Callable[[T], U], primal: T, tangent: T) -> U:
    """The output tangent of `function`, for use in a `custom_jvp` rule with symbolic zeros.

    Leaves whose tangent is a symbolic zero are held fixed, since `function` need not be differentiable in them.
    """
    (leaves, tree), tangents = jax.tree.flatten(primal), jax.tree.leaves(tangent)
    is_perturbed = [not isinstance(each, SymbolicZero) for each in tangents]
    partial = of_varying(lambda *leaves: function(jax.tree.unflatten(tree, leaves)), leaves, is_perturbed)
    return jax.jvp(
        partial, list(itertools.compress(leaves, is_perturbed)), list(itertools.compress(tangents, is_perturbed))
    )[1]
