"""Inserts fusion barriers, to keep XLA's compile time proportional to the length of f.

On a CPU, XLA recomputes a cheap operation wherever its result is read. So the code for an unrolled recurrence such as
v ← v + v · v[::-1] doubles with each step. A barrier is an identity whose result XLA must store. Its derivative is a
barrier too, so one in f also bounds the expressions of the series and of every tangent.
"""

from collections.abc import Sequence

from jax.experimental import jet
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from taylorjax.program.cpu.fusion import materialised
from taylorjax.program.jaxprs import AnyJaxpr, Atom, is_inexact, open_jaxpr
from taylorjax.program.primitives import Kind, row_of

# A value gets a barrier once its expression, written out as a tree, has more operations than this. Tuned on the
# unrolled maps of the first-call benchmark.
_MAX_EXPRESSION_SIZE = 128
# XLA recomputes these primitives for each reader, as it does sums, products and copies.
_ALSO_CHEAP = ("abs", "cos", "integer_pow", "max", "min", "sin", "square")


_barrier = core.Primitive("fusion_barrier")
_barrier.def_impl(lambda x: x)
_barrier.def_abstract_eval(lambda x: x)
mlir.register_lowering(_barrier, lambda _, x: [x])
mlir.register_lowering(_barrier, mlir.lower_fun(materialised, multiple_results=False), platform="cpu")
ad.deflinear2(_barrier, lambda cotangent, _: [_barrier.bind(cotangent)])
jet.deflinear(_barrier)
batching.fancy_primitive_batchers[_barrier] = lambda _, operands, axes: (_barrier.bind(*operands), axes[0])


def _is_arithmetic(eqn: core.JaxprEqn) -> bool:
    row = row_of(eqn)
    return row.is_elementwise and row.kind in (Kind.LINEAR, Kind.BILINEAR)


def _is_cheap(eqn: core.JaxprEqn) -> bool:
    return _is_arithmetic(eqn) or row_of(eqn).kind is Kind.MOVE or eqn.primitive.name in _ALSO_CHEAP


def _allows_barrier(eqn: core.JaxprEqn) -> bool:
    """Whether a barrier may follow this equation.

    None may follow a square or a selection, since the analysis of f recognises those only as direct operands.
    """
    return _is_arithmetic(eqn) and is_inexact(eqn.outvars[0]) and eqn.invars[0] is not eqn.invars[-1]


def _rewritten(closed: AnyJaxpr, sizes: Sequence[int]) -> tuple[AnyJaxpr, list[int]]:
    """Insert barriers in a jaxpr whose operands have expression trees of these `sizes`.

    Returns:
        The new jaxpr, or `closed` itself if it needs no barrier, and the expression sizes of its results.
    """
    jaxpr, constants = open_jaxpr(closed)
    known, eqns = dict(zip(jaxpr.invars, sizes)), []

    def read(variables: Sequence[Atom]) -> list[int]:
        return [known.get(var, 0) if isinstance(var, core.Var) else 0 for var in variables]

    for eqn in jaxpr.eqns:
        kind, size = row_of(eqn).kind, _is_cheap(eqn) * (1 + sum(read(eqn.invars)))
        known.update(dict.fromkeys(eqn.outvars, size))
        for name, inner in list(eqn.params.items()) if kind in (Kind.CALL, Kind.CONTROL) else ():
            if isinstance(inner, core.Jaxpr | core.ClosedJaxpr):
                new, results = _rewritten(inner, read(eqn.invars) if kind is Kind.CALL else ())
                known.update(zip(eqn.outvars, results) if kind is Kind.CALL else ())
                eqn = eqn if new is inner else eqn.replace(params=eqn.params | {name: new})
        if size > _MAX_EXPRESSION_SIZE and _allows_barrier(eqn):
            known[eqn.outvars[0]], unstored = 0, core.Var(eqn.outvars[0].aval)
            eqns.append(eqn.replace(outvars=[unstored]))
            eqn = eqn.replace(primitive=_barrier, invars=[unstored], params={})
        eqns.append(eqn)
    if any(x is not y for x, y in zip(eqns, jaxpr.eqns)):
        new = jaxpr.replace(eqns=eqns)
        closed = new if closed is jaxpr else core.ClosedJaxpr(new, constants)
    return closed, read(jaxpr.outvars)


def with_barriers(jaxpr: core.Jaxpr) -> core.Jaxpr:
    return open_jaxpr(_rewritten(jaxpr, ())[0])[0]
