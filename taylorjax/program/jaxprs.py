"""Reading jaxprs, in the ways that all supported releases of JAX allow."""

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
    """Its shape and dtype."""
    return var.aval


def is_inexact(var: Atom) -> bool:
    return not is_discrete(var.aval)


def is_discrete(kind: Any) -> bool:
    return not (hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.inexact))


def is_real(kind: Any) -> bool:
    return hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.floating)


def is_reference(var: Atom) -> bool:
    return hasattr(var.aval, "inner_aval")


def scan_counts(eqn: core.JaxprEqn) -> tuple[int, int]:
    """Of its constants and its carry. Told apart by rank, because releases of JAX record them differently."""
    body = eqn.params["jaxpr"]
    carried = sum(aval_of(var).ndim == inner.ndim for var, inner in zip(eqn.outvars, body.out_avals))
    return sum(aval_of(var).ndim == inner.ndim for var, inner in zip(eqn.invars, body.in_avals)) - carried, carried


def open_jaxpr(jaxpr: AnyJaxpr) -> tuple[core.Jaxpr, Sequence[Any]]:
    """A jaxpr and its constants. Releases of JAX differ in whether those come as one object."""
    return (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, core.ClosedJaxpr) else (jaxpr, ())


def called_jaxpr(eqn: core.JaxprEqn) -> Any:
    return eqn.params["jaxpr" if "jaxpr" in eqn.params else "call_jaxpr"]


def body_of(eqn: core.JaxprEqn) -> core.Jaxpr:
    return open_jaxpr(called_jaxpr(eqn))[0]


def bind(eqn: core.JaxprEqn, *values: Any) -> list[jax.Array]:
    """The original operation on plain arrays."""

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
            # An operand that was traced with no mesh matched the others, and must still do so.
            types = [aval_of(eqn.outvars[0]) if kind.shape else kind for kind in types]
    return sharding.as_traced(run, types, mesh, values)


def mesh_of(traced: core.ClosedJaxpr) -> jax.sharding.AbstractMesh | None:
    """The explicit mesh that it was traced with, if any."""
    return sharding.explicit_mesh(
        [*traced.in_avals, *traced.out_avals, *(var.aval for eqn in traced.jaxpr.eqns for var in eqn.outvars)]
    )


def evaluate(traced: core.ClosedJaxpr, *values: Any) -> list[jax.Array]:
    mesh = mesh_of(traced) if sharding.is_automatic() else None
    values = tuple(map(sharding.varying_like, values, traced.in_avals))
    return sharding.as_traced(core.jaxpr_as_fun(traced), traced.in_avals, mesh, values)


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Those of inner jaxprs too."""
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from equations(inner)


def contains(jaxpr: core.Jaxpr, *primitives: str) -> bool:
    return any(eqn.primitive.name in primitives for eqn in equations(jaxpr))


def is_wide(dtype: Any) -> bool:
    """Whether JAX would narrow it unless x64 is on."""
    return getattr(dtype, "name", None) in ("int64", "uint64", "float64", "complex128")


def has_wide_types(jaxpr: core.Jaxpr) -> bool:
    return any(is_wide(getattr(var.aval, "dtype", None)) for eqn in equations(jaxpr) for var in eqn.outvars)


def x64_if(is_needed: bool) -> contextlib.AbstractContextManager:
    """Code that was traced with x64 on must be traced again with it on, whatever the setting outside."""
    return jax.enable_x64(True) if is_needed and not jax.enable_x64.value else contextlib.nullcontext()


def reached(jaxpr: core.Jaxpr, sources: Sequence[Atom], targets: Sequence[Atom] | None = None) -> list[bool]:
    """Which `targets`, by default the outputs, depend on `sources`?"""
    found = set(sources)
    for eqn in jaxpr.eqns:
        if any(var in found for var in eqn.invars if isinstance(var, core.Var)):
            found.update(eqn.outvars)
            found.update(filter(is_reference, eqn.invars))
    return [isinstance(var, core.Var) and var in found for var in targets or jaxpr.outvars]


def sliced(jaxpr: core.Jaxpr, inputs: Sequence[core.Var], outputs: Sequence[Atom]) -> core.Jaxpr:
    """`jaxpr` between other variables, without the equations that those outputs do not need."""
    needed, kept = {var for var in outputs if isinstance(var, core.Var)}, []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not needed.isdisjoint(eqn.outvars) or any(map(is_reference, eqn.invars)):
            needed.update(var for var in eqn.invars if isinstance(var, core.Var))
            kept.append(eqn)
    return jaxpr.replace(invars=list(inputs), outvars=list(outputs), eqns=kept[::-1])


def cached_by_jaxpr(function: Callable[..., T]) -> Callable[..., T]:
    """Cache a function of a jaxpr and hashable arguments, for no longer than that jaxpr lives."""
    tables: weakref.WeakKeyDictionary[Any, dict[Hashable, T]] = weakref.WeakKeyDictionary()

    @functools.wraps(function)
    def cached(jaxpr: AnyJaxpr, *arguments: Hashable) -> T:
        table = tables.setdefault(jaxpr, {})
        if arguments not in table:
            table[arguments] = function(jaxpr, *arguments)
        return table[arguments]

    return cached


def of_varying(function: Callable[..., Any], values: Sequence[Any], varying: Sequence[bool]) -> Callable[..., Any]:
    """`function` of just its `varying` arguments, with the others held at `values`."""

    def partial(*arguments: Any) -> Any:
        supplied = iter(arguments)
        return function(*(next(supplied) if varies else value for value, varies in zip(values, varying)))

    return partial


def jvp_of_moving(function: Callable[[T], U], primal: T, tangent: T) -> U:
    """For a custom rule. Leaves that stay put are left out, for `function` need not be differentiable in them."""
    (leaves, tree), tangents = jax.tree.flatten(primal), jax.tree.leaves(tangent)
    moves = [not isinstance(each, SymbolicZero) for each in tangents]
    partial = of_varying(lambda *leaves: function(jax.tree.unflatten(tree, leaves)), leaves, moves)
    return jax.jvp(partial, list(itertools.compress(leaves, moves)), list(itertools.compress(tangents, moves)))[1]
