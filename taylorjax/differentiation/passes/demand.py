"""A backward analysis of a jaxpr that finds each variable's `Need`: its series, only its value, or nothing."""

from collections.abc import Mapping, Sequence

from jax.extend import core

from taylorjax.differentiation.rules import linear, ordering, ties
from taylorjax.differentiation.rules.operation import Need
from taylorjax.differentiation.series import elementary, special
from taylorjax.program import library
from taylorjax.program.jaxprs import Atom, body_of, cached_by_jaxpr, is_inexact, is_reference
from taylorjax.program.primitives import CALLS, DECIDING, Kind, is_trivial_test, row_of

# The primitives that take no decisions and have a series rule of their own.
SMOOTH = frozenset([*elementary.RULES, *special.RULES, *linear.RULES, *ordering.CUMULATIVE, "integer_pow"])


def uses_references(eqn: core.JaxprEqn) -> bool:
    return any(map(is_reference, [*eqn.invars, *eqn.outvars]))


def _needs_a_derivative_rule(eqn: core.JaxprEqn) -> bool:
    name = eqn.primitive.name
    has_rule = name in SMOOTH or row_of(eqn).kind in (Kind.CALL, Kind.CONTROL, *DECIDING)
    return not has_rule and any(map(is_inexact, eqn.invars))


def of_results(eqn: core.JaxprEqn, needs: Mapping[Atom, Need]) -> tuple[Need, ...]:
    """The need of each result of `eqn`. A result of integer or boolean type needs at most `Need.DECISION`."""
    # A value written to a reference is not among the results, so its need is unknown: assume the whole series.
    least = Need.SERIES if uses_references(eqn) else Need.NOTHING
    return tuple(
        min(max(needs.get(var, least), least), Need.SERIES if is_inexact(var) else Need.DECISION) for var in eqn.outvars
    )


def _of_operands(eqn: core.JaxprEqn, results: tuple[Need, ...]) -> list[Need]:
    """The need of each operand of `eqn`, given those of its `results`."""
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
    """The need of each variable of `jaxpr`, given those of its `outputs`. Unneeded variables are left out.

    A derivative rule often calls its own function only for the value. Expanding that call too would recurse.
    """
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
