"""All passes of a loop, and all branches of a choice, must give series of one structure."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from taylorjax import sharding
from taylorjax.differentiation.rules.operation import Need, Operation
from taylorjax.differentiation.rules.scope import Scope, Side
from taylorjax.differentiation.series.algebra import Algebra, Beside, Series
from taylorjax.differentiation.series.unrolled import Unrolled
from taylorjax.program.jaxprs import cached_by_jaxpr


class Kind(NamedTuple):
    has_blocks: bool
    has_beside: bool
    is_unfaithful: bool


Kinds = tuple[Kind, ...]


def kinds_of(operands: Sequence[Series]) -> Kinds:
    return tuple(Kind(bool(x.blocks), x.beside is not None, not x.is_faithful) for x in operands)


def widest(*alternatives: Kinds) -> Kinds:
    return tuple(Kind(*map(any, zip(*kinds))) for kinds in zip(*alternatives))


def _of_kind(x: Series, kind: Kind) -> Series:
    return (
        x.moved_to(jax.lax.stop_gradient(x.beside_value), not kind.is_unfaithful) if kind.has_beside else x.at(x.value)
    )


def uniform(algebra: Algebra, operands: Sequence[Series], kinds: Kinds) -> list[Series]:
    """Any series gets the full degree."""
    return [
        _of_kind(x._replace(blocks=algebra.full(x).blocks if kind.has_blocks else ()), kind)
        for x, kind in zip(operands, kinds)
    ]


@cached_by_jaxpr
def _known_results(_: core.ClosedJaxpr) -> dict[Hashable, Kinds]:
    return {}


def of_results(op: Operation, jaxpr: core.ClosedJaxpr, inputs: Kinds, needs: tuple[Need, ...]) -> Kinds:
    """Found by a cheap abstract run at order 1."""
    known, key = _known_results(jaxpr), (inputs, needs, op.scope.side is None)
    if key in known:
        return known[key]
    found: list[Kind] = []

    def operand(x: Any, kind: Kind) -> Series:
        if isinstance(x, jax.Ref) and kind.has_blocks:
            block: Any = jax.new_ref(x[...][None])
            return Series(x, (block,), Beside(x, False) if kind.has_beside else None)
        return _of_kind(Series(x, (x[None],) if kind.has_blocks else ()), kind)

    def run(*values: Any) -> None:
        operands = list(map(operand, values, inputs))
        side = Side(jnp.ones(1), jnp.ones(()), jnp.array(True)) if op.scope.side else None
        scope = Scope(side, is_dry_run=True, rules=op.scope.rules)
        found.extend(kinds_of(op.interpret(Unrolled(1, 1), jaxpr, operands, scope, needs)))

    jax.make_jaxpr(run)(*map(sharding.without_explicit_axes, jaxpr.in_avals))
    return known.setdefault(key, tuple(found))


def of_carry(
    op: Operation, body: core.ClosedJaxpr, needs: tuple[Need, ...], before: Kinds, carry: Kinds, after: Kinds = ()
) -> Kinds:
    while (grown := widest(carry, of_results(op, body, before + carry + after, needs))) != carry:
        carry = grown
    return carry
