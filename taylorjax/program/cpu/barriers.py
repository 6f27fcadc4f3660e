"""Keeps XLA's compile time in proportion to the length of f.

On a CPU, XLA computes a cheap operation again wherever its result is read. So the code for an unrolled recurrence such
as v ← v + v · v[::-1] doubles with each step. A barrier is the identity, with a result that XLA must store. It is its
own derivative, so one in f also bounds the series and every tangent.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from taylorjax.program.jaxprs import is_inexact
from taylorjax.program.primitives import Kind, row_of

# A value gets a barrier once its expression, written out as a tree, has more operations than this. Tuned on the
# unrolled maps of the first-call benchmark.
_LARGEST_EXPRESSION = 128
# XLA repeats these as it does sums, products and copies.
_ALSO_CHEAP = ("abs", "cos", "integer_pow", "max", "min", "sin", "square")


def _stored(x: jax.Array) -> jax.Array:
    """XLA's own barrier is gone by the time that it fuses, but it never fuses across a branch."""
    return jax.lax.cond(jax.lax.optimization_barrier(True), lambda x: x, jnp.zeros_like, x)


_barrier = core.Primitive("fusion_barrier")
_barrier.def_impl(lambda x: x)
_barrier.def_abstract_eval(lambda x: x)
mlir.register_lowering(_barrier, lambda _, x: [x])
mlir.register_lowering(_barrier, mlir.lower_fun(_stored, multiple_results=False), platform="cpu")
ad.deflinear2(_barrier, lambda cotangent, _: [_barrier.bind(cotangent)])
batching.fancy_primitive_batchers[_barrier] = lambda _, operands, axes: (_barrier.bind(*operands), axes[0])


def _is_cheap(eqn: core.JaxprEqn) -> bool:
    row = row_of(eqn)
    is_arithmetic = row.is_elementwise and row.kind in (Kind.LINEAR, Kind.BILINEAR)
    return is_arithmetic or row.kind is Kind.MOVE or eqn.primitive.name in _ALSO_CHEAP


def _rewritten(param: Any, sizes: list[int]) -> tuple[Any, list[int]]:
    """An inner jaxpr with barriers, given the sizes of the expressions that it reads; and those of its results."""
    jaxpr = getattr(param, "jaxpr", param)
    known, eqns, is_changed = dict(zip(jaxpr.invars, sizes)), [], False

    def read(variables: Any) -> list[int]:
        return [known.get(var, 0) if isinstance(var, core.Var) else 0 for var in variables]

    for eqn in jaxpr.eqns:
        kind, params, size = row_of(eqn).kind, dict(eqn.params), _is_cheap(eqn) * (1 + sum(read(eqn.invars)))
        known.update(dict.fromkeys(eqn.outvars, size))
        for name, inner in eqn.params.items() if kind in (Kind.CALL, Kind.CONTROL) else ():
            if isinstance(inner, core.Jaxpr | core.ClosedJaxpr):
                params[name], results = _rewritten(inner, read(eqn.invars) if kind is Kind.CALL else [])
                known.update(zip(eqn.outvars, results) if kind is Kind.CALL else ())
        if size > _LARGEST_EXPRESSION and len(eqn.outvars) == 1 and is_inexact(eqn.outvars[0]):
            unstored = core.Var(eqn.outvars[0].aval)
            eqns += [eqn.replace(outvars=[unstored]), eqn.replace(primitive=_barrier, invars=[unstored], params={})]
            known[eqn.outvars[0]], is_changed = 0, True
        elif any(params[name] is not value for name, value in eqn.params.items()):
            eqns, is_changed = [*eqns, eqn.replace(params=params)], True
        else:
            eqns.append(eqn)
    if not is_changed:
        return param, read(jaxpr.outvars)
    new = jaxpr.replace(eqns=eqns)
    return new if param is jaxpr else core.ClosedJaxpr(new, param.consts), read(jaxpr.outvars)


def with_barriers(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return _rewritten(jaxpr, [])[0]
