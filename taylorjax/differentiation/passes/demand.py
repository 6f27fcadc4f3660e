"""How much of each variable of a jaxpr its results need."""

from collections.abc import Mapping, Sequence

from jax.extend import core

from taylorjax.differentiation.rules import linear, ordering, ties
from taylorjax.differentiation.rules.operation import Need
from taylorjax.differentiation.series import elementary, special
from taylorjax.program import library
from taylorjax.program.jaxprs import Atom, body_of, cached_by_jaxpr, is_inexact, is_reference
from taylorjax.program.primitives import CALLS, DECIDING, Kind, is_trivial_test, row_of

# The operations that take no decisions and have a rule of their own.
SMOOTH = frozenset([*elementary.RULES, *special.RULES, *linear.RULES, *ordering.CUMULATIVE, "integer_pow"])


def uses_references(eqn: core.JaxprEqn) -> bool:
    return any(map(is_reference, [*eqn.invars, *eqn.outvars]))


def _needs_a_derivative_rule(eqn: core.JaxprEqn) -> bool:
    name = eqn.primitive.name
    has_rule = name in SMOOTH or row_of(eqn).kind in (Kind.CALL, Kind.CONTROL, *DECIDING)
    return not has_rule and any(map(is_inexact, eqn.invars))


def of_results(eqn: core.JaxprEqn, needs: Mapping[Atom, Need]) -> tuple[Need, ...]:
    # What is written to a reference leaves by no result, so nothing says how much of it is needed.
    least = Need.SERIES if uses_references(eqn) else Need.NOTHING
    return tuple(
        min(max(needs.get(var, least), least), Need.SERIES if is_inexact(var) else Need.DECISION) for var in eqn.outvars
    )


def _of_operands(eqn: core.JaxprEqn, results: tuple[Need, ...]) -> list[Need]:
    name, need = eqn.primitive.name, max((Need.VALUE, *results))
    if uses_references(eqn):
        return [Need.SERIES] * len(eqn.invars)
    if name in CALLS or library.is_transparent(eqn):
        inner = needs_of(body_of(eqn), results)
        return [max(inner.get(var, Need.VALUE), Need.VALUE) for var in body_of(eqn).invars]
    if name == "custom_linear_solve":
        return [need if is_needed else Need.VALUE for is_needed in linear.linear_solve_operands(eqn)]
    if name in ties.STAIRCASES:
        need = min(need, Need.DECISION)
    elif name == "stop_gradient" or is_trivial_test(eqn) or (need == Need.DECISION and _needs_a_derivative_rule(eqn)):
        need = Need.VALUE
    return [need] * len(eqn.invars)


@cached_by_jaxpr
def needs_of(jaxpr: core.Jaxpr, outputs: tuple[Need, ...]) -> Mapping[Atom, Need]:
    """A derivative rule often recomputes the function's value and no more. Expanding that too would recurse."""
    needs: dict[Atom, Need] = {}

    def demand(variables: Sequence[Atom], amounts: Sequence[Need]) -> None:
        for var, need in zip(variables, amounts):
            if isinstance(var, core.Var) and need:
                needs[var] = max(need, needs.get(var, need))

    demand(jaxpr.outvars, [max(need, Need.VALUE) for need in outputs])
    calls = library.known_calls(jaxpr)
    for index, eqn in reversed(list(enumerate(jaxpr.eqns))):
        results = of_results(eqn, needs)
        if not (eqn.effects or any(results) or uses_references(eqn)):
            continue
        call = calls.get(index)
        if call is None or call.known is None:
            demand(eqn.invars, _of_operands(eqn, results))
        else:
            demand(eqn.invars, [Need.VALUE] * len(eqn.invars))
            demand(call.arguments, [max(results)] * len(call.arguments))
    return needs
