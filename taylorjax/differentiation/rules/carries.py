"""Gives series a common pytree structure, which JAX requires of a loop's carry and of the branches of a `cond`."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from taylorjax import sharding
from taylorjax.differentiation.rules.operation import Need, Operation
from taylorjax.differentiation.rules.scope import Scope, Side
from taylorjax.differentiation.series.algebra import Algebra, Nearby, Series
from taylorjax.differentiation.series.unrolled import Unrolled
from taylorjax.program.jaxprs import cached_by_jaxpr


class Structure(NamedTuple):
    """The pytree structure of a `Series`, apart from its degree."""

    has_blocks: bool
    has_nearby: bool
    is_unfaithful: bool


Structures = tuple[Structure, ...]


def structures_of(operands: Sequence[Series]) -> Structures:
    return tuple(Structure(bool(x.blocks), x.nearby is not None, not x.is_faithful) for x in operands)


def widest(*alternatives: Structures) -> Structures:
    """For each position, the smallest structure that can hold all the `alternatives`."""
    return tuple(Structure(*map(any, zip(*structures))) for structures in zip(*alternatives))


def _with_structure(x: Series, structure: Structure) -> Series:
    return (
        x.with_nearby(jax.lax.stop_gradient(x.nearby_value), not structure.is_unfaithful)
        if structure.has_nearby
        else x.at(x.value)
    )


def with_structures(algebra: Algebra, operands: Sequence[Series], structures: Structures) -> list[Series]:
    """Convert each operand to its given structure. Those that are to have blocks are padded to the full degree."""
    return [
        _with_structure(x._replace(blocks=algebra.full(x).blocks if structure.has_blocks else ()), structure)
        for x, structure in zip(operands, structures)
    ]


@cached_by_jaxpr
def _result_cache(_: core.ClosedJaxpr) -> dict[Hashable, Structures]:
    """The cache of `of_results` for one jaxpr."""
    return {}


def of_results(op: Operation, jaxpr: core.ClosedJaxpr, inputs: Structures, needs: tuple[Need, ...]) -> Structures:
    """The structures of the results of `jaxpr`, found by a cheap abstract run at order 1."""
    known, key = _result_cache(jaxpr), (inputs, needs, op.scope.side is None)
    if key in known:
        return known[key]
    found: list[Structure] = []

    def operand(x: Any, structure: Structure) -> Series:
        if isinstance(x, jax.Ref) and structure.has_blocks:
            block: Any = jax.new_ref(x[...][None])
            return Series(x, (block,), Nearby(x, False) if structure.has_nearby else None)
        return _with_structure(Series(x, (x[None],) if structure.has_blocks else ()), structure)

    def run(*values: Any) -> None:
        operands = list(map(operand, values, inputs))
        side = Side(jnp.ones(1), jnp.ones(()), jnp.array(True)) if op.scope.side else None
        scope = Scope(side, is_dry_run=True, rules=op.scope.rules)
        found.extend(structures_of(op.interpret(Unrolled(1, 1), jaxpr, operands, scope, needs)))

    jax.make_jaxpr(run)(*map(sharding.without_explicit_axes, jaxpr.in_avals))
    return known.setdefault(key, tuple(found))


def of_carry(
    op: Operation,
    body: core.ClosedJaxpr,
    needs: tuple[Need, ...],
    before: Structures,
    carry: Structures,
    after: Structures = (),
) -> Structures:
    """The structures of a loop's carry, widened until the `body` preserves them.

    `before` and `after` describe the body's inputs on either side of the carry: its constants and its scanned inputs.
    """
    while (grown := widest(carry, of_results(op, body, before + carry + after, needs))) != carry:
        carry = grown
    return carry
