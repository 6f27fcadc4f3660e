"""Lineax's `linear_solve`, which Optimistix and Diffrax use too.

Its derivative rule solves with a new right side, and so would nest once more at each order. A square system is
refined instead, as `custom_linear_solve` is.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

from taylorjax.differentiation.rules.linear import solved
from taylorjax.differentiation.rules.operation import Operation
from taylorjax.differentiation.series.algebra import Series

_Arrays = list[jax.Array]
# They are the operator, the solver's state, the right side, the options, the solver, and whether to raise.
_NUM_ARGUMENTS = 6


class _System(NamedTuple):
    """Both functions take all the operands of the primitive first."""

    residual: Callable[[_Arrays, _Arrays], _Arrays]
    solver: Callable[[_Arrays, _Arrays], _Arrays]
    num_unknowns: int
    num_operator: int  # of the operands, those at the start that make up the operator


def _system(primitive: core.Primitive, params: Mapping[str, Any], types: Sequence[Any]) -> _System | None:
    """Equinox packs the arguments as `treedef` and `static` leaves, with a bare object in place of each operand."""
    if primitive.name == "vprim" and {"prim", "params", "__batch_axes"} <= params.keys():
        # This is Equinox's `vmap` of a primitive.
        axes = list(params["__batch_axes"])
        types = [
            x if axis is None else x.update(shape=x.shape[:axis] + x.shape[axis + 1 :]) for x, axis in zip(types, axes)
        ]
        one = _system(params["prim"], dict(params["params"]), types)
        return one and one._replace(residual=jax.vmap(one.residual, (axes, 0)), solver=jax.vmap(one.solver, (axes, 0)))
    treedef, static = params.get("treedef"), params.get("static", ())
    is_operand = [type(leaf) is object for leaf in static]
    is_solve = primitive.name == "linear_solve" and sum(is_operand) == len(types)
    if not is_solve or treedef is None or len(treedef.children()) != _NUM_ARGUMENTS:
        return None

    def arguments(operands: Sequence[Any]) -> Any:
        supplied = iter(operands)
        return treedef.unflatten([next(supplied) if is_one else leaf for leaf, is_one in zip(static, is_operand)])

    ends = itertools.accumulate(child.num_leaves for child in treedef.children())
    num_operator, first, last, *_ = (sum(is_operand[:end]) for end in ends)
    structures: list[Any] = []

    def inspect(operands: _Arrays) -> None:
        operator, *_, method, _ = arguments(operands)
        if getattr(method, "assume_full_rank", bool)() and operator.in_size() == operator.out_size():
            structures.append(jax.tree.structure(operator.in_structure()))

    jax.make_jaxpr(inspect)(list(types))
    if not structures:
        return None
    (unknown,) = structures

    def residual(operands: _Arrays, z: _Arrays) -> _Arrays:
        products = jax.tree.leaves(arguments(operands)[0].mv(unknown.unflatten(z)))
        return [b - product for b, product in zip(operands[first:last], products)]

    def solver(operands: _Arrays, vector: _Arrays) -> _Arrays:
        return primitive.bind(*operands[:first], *vector, *operands[last:], **params)[: unknown.num_leaves]

    return _System(residual, solver, unknown.num_leaves, num_operator)


def series(op: Operation, operands: Sequence[Series], values: _Arrays) -> list[Series] | None:
    """None for any other operation, for a least-squares problem, and for parameters that are not understood."""
    plain = [x.value for x in operands]
    system = _system(op.eqn.primitive, op.eqn.params, list(map(jax.typeof, plain)))
    if system is None:
        return None
    passes = op.algebra.order if any(x.blocks for x in operands[: system.num_operator]) else 1
    solution, rest = values[: system.num_unknowns], values[system.num_unknowns :]
    found = solved(op, system.residual, lambda vector: system.solver(plain, vector), operands, solution, passes)
    return found + list(map(Series, rest))
