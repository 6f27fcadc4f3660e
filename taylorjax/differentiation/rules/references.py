"""Series rules for mutable arrays (`jax.Ref`).

A reference to a series is held as a series of references. It has the full degree, since anything may be written to it.
"""

from typing import Any

import jax
import jax.numpy as jnp

from taylorjax.differentiation.rules.operation import Operation, Rule
from taylorjax.differentiation.series.algebra import Series
from taylorjax.program.jaxprs import is_inexact


def _components(op: Operation, x: Series) -> list[Any]:
    """The arrays or references that make up `x`: its value, its blocks and, if there is a ray, its `nearby` value."""
    blocks = x.blocks if isinstance(x.value, jax.Ref) else op.algebra.full(x).blocks
    return [x.value, *blocks, *([] if op.scope.side is None else [x.nearby_value])]


def _from_components(op: Operation, components: list[Any]) -> Series:
    if op.scope.side is None:
        return Series(components[0], tuple(components[1:]))
    return Series(components[0], tuple(components[1:-1])).with_nearby(components[-1], is_faithful=False)


def _create_or_freeze(op: Operation, x: Series) -> list[Series]:
    """The rule for creating a reference from an array, or freezing one into an array."""
    if not is_inexact(op.eqn.invars[0]):
        return [Series(*op.values([x]))]
    return [_from_components(op, [op.bind(component)[0] for component in _components(op, x)])]


def _access(num_arrays: int) -> Rule:
    """The rule for reading or writing a reference.

    The first `num_arrays` operands are the reference and any value written to it. The rest are indices.
    """

    def rule(op: Operation, *operands: Series) -> list[Series]:
        def access(*component: jax.Array | jax.Ref) -> list[jax.Array]:
            return op.bind(*component, *(x.value for x in operands[num_arrays:]))

        if not operands[0].varies:
            return list(map(Series, op.values(operands)))
        rank, components = jnp.ndim(operands[0].value), zip(*(_components(op, x) for x in operands[:num_arrays]))
        results = [
            (access if jnp.ndim(component[0]) == rank else jax.vmap(access))(*component) for component in components
        ]
        return [_from_components(op, list(each)) for each in zip(*results)]

    return rule


CREATION_RULES: dict[str, Rule] = dict.fromkeys(["new_ref", "array_ref"], _create_or_freeze)
RULES: dict[str, Rule] = CREATION_RULES | {
    "freeze": _create_or_freeze,
    "get": _access(1),
    "swap": _access(2),
    "addupdate": _access(2),
}
