"""Runs a jaxpr on series, equation by equation."""

from collections.abc import Hashable, Sequence

import numpy as np
from jax.extend import core

from taylorjax.differentiation.passes import demand, smooth
from taylorjax.differentiation.passes.values import Value
from taylorjax.differentiation.rules import control, library, nearest, opaque, ordering, references, ties
from taylorjax.differentiation.rules.operation import Need, Operation, Rule
from taylorjax.differentiation.rules.scope import Diagnostic, Scope
from taylorjax.differentiation.series.algebra import Algebra, Series
from taylorjax.program import fingerprint
from taylorjax.program.jaxprs import AnyJaxpr, Atom, aval_of, cached_by_jaxpr, called_jaxpr, is_inexact, open_jaxpr
from taylorjax.program.library import Call, is_transparent, known_calls
from taylorjax.program.primitives import CALLS, CUSTOM_CALLS, Kind, is_trivial_test, row_of

_DECIDING: dict[str, Rule] = ties.RULES | ordering.RULES | control.RULES | references.RULES
_DECIDING[nearest.primitive.name] = nearest.rule


def _is_truncation(eqn: core.JaxprEqn) -> bool:
    """Whether `eqn` is a cast that jumps, such as one from float to integer."""
    return eqn.primitive.name == "convert_element_type" and row_of(eqn).kind is Kind.STEP


@cached_by_jaxpr
def is_smooth(jaxpr: core.Jaxpr) -> bool:
    """Whether `jaxpr` is certain to take no decision, and to need only the library's own series rules."""
    calls = known_calls(jaxpr)
    for index, eqn in enumerate(jaxpr.eqns):
        name, call = eqn.primitive.name, calls.get(index)
        if call is not None:
            is_fine = call.inaccurate_from is None and (call.known is None or call.known.name in library.ELEMENTWISE)
        elif name in CALLS or name in ("scan", "cond"):
            is_fine = all(map(is_smooth, core.jaxprs_in_params(eqn.params)))
        else:
            is_harmless = name in demand.SMOOTH or name == "stop_gradient" or is_trivial_test(eqn)
            may_jump = _is_truncation(eqn) or ties.has_cut(eqn)
            is_fine = (is_harmless and not may_jump) or not any(map(is_inexact, eqn.invars))
        if not is_fine:
            return False
    return True


def _apply(op: Operation, operands: Sequence[Value], call: Call | None, arguments: list[Value]) -> list[Value]:
    """Choose the rule for one equation, and apply it.

    `call` is set if the equation belongs to a composite function that `program/library.py` recognises, and `arguments`
    are then that function's arguments.
    """
    eqn, name = op.eqn, op.eqn.primitive.name
    is_constant = not any(x.series.varies for x in [*operands, *arguments]) and name not in references.CREATION_RULES
    if is_constant or is_trivial_test(eqn):
        return smooth.values(op, operands)
    if call is not None and call.known is not None:
        return smooth.apply_known(op, call.known, operands, arguments)
    if call is not None and call.inaccurate_from is None:
        return smooth.values(op, operands)
    if name in CALLS or is_transparent(eqn, op.algebra.order):
        return _run(op.algebra, called_jaxpr(eqn), operands, op.scope, op.needs)
    if (name in demand.SMOOTH and not _is_truncation(eqn)) or name == "stop_gradient":
        return smooth.apply(op, operands)
    rule = ties.staircase if _is_truncation(eqn) else _DECIDING.get(name, opaque.rule)
    results = [Value(y) for y in rule(op, *(x.plain(op.algebra) for x in operands))]
    return smooth.with_roots(op, name, operands, results) if name == "abs" else results


def _identity(x: Value) -> Hashable:
    """A key that is equal for two values only if they hold the same arrays in the same form."""
    arrays = x.value, *x.series.blocks, x.series.nearby_value
    return (
        tuple(map(fingerprint.constant, arrays)),
        x.series.is_faithful,
        fingerprint.Identity(x.direction),
        x.variables,
    )


def _apply_once(op: Operation, operands: list[Value], call: Call | None, arguments: list[Value]) -> list[Value]:
    """`_apply` with common subexpression elimination.

    Equal operations on the same series return the same objects, so that operations on their results match too. A custom
    rule may call its own function several times, and the number of calls would otherwise multiply with each order.
    """
    eqn = op.eqn
    if eqn.effects or demand.uses_references(eqn):
        return _apply(op, operands, call, arguments)
    if eqn.primitive.name in CUSTOM_CALLS:
        operation = fingerprint.operation(eqn, is_one_trace=True)
    else:
        operation = eqn.primitive, eqn.ctx, tuple(eqn.params.items())
    key = operation, tuple(map(_identity, operands + arguments)), call and call.known, op.algebra, op.needs
    if not fingerprint.is_hashable(key):
        return _apply(op, operands, call, arguments)
    if key not in op.scope.memo:
        op.scope.memo[key] = _apply(op, operands, call, arguments)
    return op.scope.memo[key]


def _run(
    algebra: Algebra, closed: AnyJaxpr, operands: Sequence[Value], scope: Scope, needs: tuple[Need, ...]
) -> list[Value]:
    jaxpr, constants = open_jaxpr(closed)
    needed, calls = demand.needs_of(jaxpr, needs), known_calls(jaxpr)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*(Value(Series(x)) for x in constants), *operands]))

    def read(var: Atom) -> Value:
        if isinstance(var, core.Literal):
            return Value(Series(np.asarray(var.val, aval_of(var).dtype)))
        return values[var] if needed[var] >= Need.DECISION else Value(values[var].series.without_blocks())

    for index, eqn in enumerate(jaxpr.eqns):
        op, call = Operation(eqn, algebra, demand.of_results(eqn, needed), interpret, scope), calls.get(index)
        if not (eqn.effects or any(op.needs) or demand.uses_references(eqn)):
            continue
        inputs = [read(var) for var in eqn.invars]
        results = _apply_once(op, inputs, call, [read(var) for var in call.arguments] if call else [])
        values.update((var, y if is_inexact(var) else Value(Series(y.value))) for var, y in zip(eqn.outvars, results))
        # A recognised function that could not be replaced has inaccurate derivatives from some order on.
        if (
            call
            and call.inaccurate_from is not None
            and op.need >= Need.DECISION
            and algebra.order >= call.inaccurate_from
        ):
            is_guard = not is_inexact(eqn.outvars[0])
            scope.record(Diagnostic.INACCURATE, results[0].value if is_guard else any(y.series.blocks for y in results))
    return [read(var) for var in jaxpr.outvars]


def interpret(
    algebra: Algebra,
    jaxpr: AnyJaxpr,
    operands: Sequence[Series | Value],
    scope: Scope,
    needs: tuple[Need, ...] | None = None,
) -> list[Series]:
    """Run `jaxpr` on series. `needs` has an entry for each output, by default `Need.SERIES`."""
    needs = (Need.SERIES,) * len(open_jaxpr(jaxpr)[0].outvars) if needs is None else needs
    values = [x if isinstance(x, Value) else Value(x) for x in operands]
    return [x.plain(algebra) for x in _run(algebra, jaxpr, values, scope, needs)]
