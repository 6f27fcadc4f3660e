"""The series of Lineax's `linear_solve`, which Optimistix and Diffrax use too.

Its JVP rule calls `linear_solve` on a new right-hand side, so expanding that rule would nest one more solve at each
order. A square system is solved by iterative refinement instead, as in `custom_linear_solve`.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

from taylorjax.differentiation.rules.linear import refined_solution
from taylorjax.differentiation.rules.operation import Operation
from taylorjax.differentiation.series.algebra import Series
from taylorjax.layout import PyTree

_Arrays = list[jax.Array]
# The primitive's arguments: operator, solver state, right-hand side, options, solver, and whether to raise errors.
_NUM_ARGUMENTS = 6


class _System(NamedTuple):
    """A square system A z = b. `residual` gives b − A z and `solver` applies A⁻¹; both take the operands first."""

    residual: Callable[[_Arrays, _Arrays], _Arrays]
    solver: Callable[[_Arrays, _Arrays], _Arrays]
    num_unknowns: int
    num_operator: int  # how many leading operands make up the operator A


def _system(primitive: core.Primitive, params: Mapping[str, Any], types: Sequence[Any]) -> _System | None:
    """Recover the linear system from a primitive's parameters, or return None if it is not a square Lineax solve.

    Equinox stores the arguments as a `treedef` and its `static` leaves, with a bare `object` in place of each operand.
    """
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

    def arguments(operands: _Arrays) -> PyTree:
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
    """The series of a square solve. None for other operations, least-squares problems and unrecognised parameters."""
    plain = [x.value for x in operands]
    system = _system(op.eqn.primitive, op.eqn.params, list(map(jax.typeof, plain)))
    if system is None:
        return None
    passes = op.algebra.order if any(x.blocks for x in operands[: system.num_operator]) else 1
    solution, rest = values[: system.num_unknowns], values[system.num_unknowns :]
    found = refined_solution(
        op, system.residual, lambda vector: system.solver(plain, vector), operands, solution, passes
    )
    return found + list(map(Series, rest))
