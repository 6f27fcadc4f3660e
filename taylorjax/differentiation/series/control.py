"""Branches and loops. They stay branches and loops, with series in place of arrays."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend import core

from taylorjax.differentiation.series.algebra import Algebra, Series
from taylorjax.differentiation.series.graded import Graded
from taylorjax.differentiation.series.operation import Operation, Rule, aval_of

Mask = tuple[bool, ...]


def _varying(operands: Sequence[Series]) -> Mask:
    return tuple(bool(x.blocks) for x in operands)


@functools.lru_cache(maxsize=256)
def _varying_outputs(interpret: Any, jaxpr: core.ClosedJaxpr, inputs: Mask) -> Mask:
    """Found by a cheap abstract run at order 1."""
    found: list[bool] = []

    def run(*values: Any) -> None:
        operands = [Series(value, (value[None],) if varies else ()) for value, varies in zip(values, inputs)]
        found.extend(_varying(interpret(Graded(1, 1), jaxpr, operands)))

    jax.make_jaxpr(run)(*jaxpr.in_avals)
    return tuple(found)


def _varying_carry(op: Operation, body: core.ClosedJaxpr, before: Mask, carry: Mask, after: Mask = ()) -> Mask:
    while True:
        grown = tuple(
            old or new for old, new in zip(carry, _varying_outputs(op.interpret, body, before + carry + after))
        )
        if grown == carry:
            return carry
        carry = grown


def _uniform(algebra: Algebra, operands: Sequence[Series], mask: Mask) -> list[Series]:
    """Give every varying operand the full degree, since all passes and branches must agree in shape."""
    return [algebra.full(x) if varies else Series(x.value) for x, varies in zip(operands, mask)]


def _cond(op: Operation, index: Series, *operands: Series) -> list[Series]:
    branches = op.eqn.params["branches"]
    mask = tuple(map(any, zip(*(_varying_outputs(op.interpret, branch, _varying(operands)) for branch in branches))))

    def run(branch: core.ClosedJaxpr, operands: Sequence[Series]) -> list[Series]:
        return _uniform(op.algebra, op.interpret(op.algebra, branch, operands), mask)

    if platforms := op.eqn.params.get("branches_platforms"):
        named = {
            name: functools.partial(run, branch)
            for names, branch in zip(platforms, branches)
            for name in names or ["default"]
        }
        return jax.lax.platform_dependent(operands, **named)
    return jax.lax.switch(index.value, [functools.partial(run, branch) for branch in branches], operands)


def _while(op: Operation, *operands: Series) -> list[Series]:
    params, algebra = op.eqn.params, op.algebra
    first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    tested, constants, start = operands[:first], operands[first:last], operands[last:]
    mask = _varying_carry(op, params["body_jaxpr"], _varying(constants), _varying(start))
    return jax.lax.while_loop(
        lambda carry: core.jaxpr_as_fun(params["cond_jaxpr"])(*(x.value for x in (*tested, *carry)))[0],
        lambda carry: _uniform(algebra, op.interpret(algebra, params["body_jaxpr"], [*constants, *carry]), mask),
        _uniform(algebra, start, mask),
    )


def _scan(op: Operation, *operands: Series) -> list[Series]:
    params, algebra, body = op.eqn.params, op.algebra, op.eqn.params["jaxpr"]
    # Told apart by rank, because releases of JAX record these counts differently.
    carried = sum(aval_of(var).ndim == inner.ndim for var, inner in zip(op.eqn.outvars, body.out_avals))
    last = sum(aval_of(var).ndim == inner.ndim for var, inner in zip(op.eqn.invars, body.in_avals))
    constants, start, xs = operands[: last - carried], operands[last - carried : last], operands[last:]
    mask = _varying_carry(op, body, _varying(constants), _varying(start), _varying(xs))

    def swap_axes(stacked: Sequence[Series]) -> list[Series]:
        return [x.map_blocks(lambda block: block.swapaxes(0, 1)) for x in stacked]

    def step(carry: list[Series], x: list[Series]) -> tuple[list[Series], list[Series]]:
        results = op.interpret(algebra, body, [*constants, *carry, *x], mask + op.wanted[carried:])
        return _uniform(algebra, results[:carried], mask), results[carried:]

    carry, ys = jax.lax.scan(
        step, _uniform(algebra, start, mask), swap_axes(xs), params["length"], params["reverse"], params["unroll"]
    )
    return carry + swap_axes(ys)


RULES: dict[str, Rule] = {"cond": _cond, "while": _while, "scan": _scan}
