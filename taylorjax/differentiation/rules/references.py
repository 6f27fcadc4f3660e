"""Mutable arrays. A reference to a series is a series of references, of full degree since anything may be written."""

from typing import Any

import jax
import jax.numpy as jnp

from taylorjax.differentiation.rules.operation import Operation, Rule
from taylorjax.differentiation.series.algebra import Series
from taylorjax.program.jaxprs import is_inexact


def _layers(op: Operation, x: Series) -> list[Any]:
    blocks = x.blocks if isinstance(x.value, jax.Ref) else op.algebra.full(x).blocks
    return [x.value, *blocks, *([] if op.scope.side is None else [x.beside_value])]


def _from_layers(op: Operation, layers: list[Any]) -> Series:
    if op.scope.side is None:
        return Series(layers[0], tuple(layers[1:]))
    return Series(layers[0], tuple(layers[1:-1])).moved_to(layers[-1], is_faithful=False)


def _whole(op: Operation, x: Series) -> list[Series]:
    """Making a reference, or freezing one."""
    if not is_inexact(op.eqn.invars[0]):
        return [Series(*op.values([x]))]
    return [_from_layers(op, [op.bind(layer)[0] for layer in _layers(op, x)])]


def _access(arrays: int) -> Rule:
    """The first `arrays` operands are the reference and what is written to it. The rest are indices."""

    def rule(op: Operation, *operands: Series) -> list[Series]:
        def access(*layer: Any) -> list[Any]:
            return op.bind(*layer, *(x.value for x in operands[arrays:]))

        if not operands[0].varies:
            return list(map(Series, op.values(operands)))
        rank, layers = jnp.ndim(operands[0].value), zip(*(_layers(op, x) for x in operands[:arrays]))
        results = [(access if jnp.ndim(layer[0]) == rank else jax.vmap(access))(*layer) for layer in layers]
        return [_from_layers(op, list(each)) for each in zip(*results)]

    return rule


MAKING: dict[str, Rule] = dict.fromkeys(["new_ref", "array_ref"], _whole)
RULES: dict[str, Rule] = MAKING | {"freeze": _whole, "get": _access(1), "swap": _access(2), "addupdate": _access(2)}
