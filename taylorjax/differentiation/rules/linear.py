"""Linear and bilinear operations, and linear solves."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from taylorjax import loops
from taylorjax.differentiation.rules.operation import Operation, Rule
from taylorjax.differentiation.rules.pushforward import pushforward
from taylorjax.differentiation.rules.scope import Diagnostic
from taylorjax.differentiation.series.algebra import Degree, Series, add, align, subtract
from taylorjax.numerics import matmul
from taylorjax.program.jaxprs import of_varying
from taylorjax.program.primitives import TABLE, Kind


def affine(op: Operation, *operands: Series) -> list[Series]:
    """The Jacobian is constant, so every coefficient maps as a tangent does."""
    varying = align([x for x in operands if x.blocks])
    function = of_varying(op.bind, [x.value for x in operands], [bool(x.blocks) for x in operands])
    push = jax.vmap(lambda *tangents: jax.jvp(function, tuple(x.value for x in varying), tangents)[1])
    blocks = [push(*same_degree) for same_degree in zip(*(x.blocks for x in varying))]
    return [Series(value, parts) for value, parts in zip(op.values(operands), zip(*blocks))]


def _bilinear(op: Operation, x: Series, y: Series) -> list[Series]:
    if not (x.blocks and y.blocks):
        return affine(op, x, y)
    return [op.algebra.multiply(x, y, lambda left, right: op.bind(left, right)[0])]


def _diagonal(matrix: jax.Array) -> jax.Array:
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)


def _triangular_solve(op: Operation, matrix: Series, right: Series) -> list[Series]:
    if not matrix.blocks:
        return affine(op, matrix, right)
    params, (value,) = op.eqn.params, op.values([matrix, right])

    def used_part(a: jax.Array) -> jax.Array:
        a = jnp.tril(a, -params["unit_diagonal"]) if params["lower"] else jnp.triu(a, int(params["unit_diagonal"]))
        a = jnp.swapaxes(a, -1, -2) if params["transpose_a"] else a
        return jnp.conj(a) if params["conjugate_a"] else a

    def apply(a: jax.Array, x: jax.Array) -> jax.Array:
        return matmul(*((a, x) if params["left_side"] else (x, a)))

    varying = matrix.map(used_part)
    op.scope.note(Diagnostic.RATE, op.algebra.rate(varying.map(_diagonal).at(_diagonal(matrix.value))))
    known = subtract(right, varying.map(lambda a: apply(a, value)))

    def step(at: Degree, x: Any) -> list[jax.Array]:
        return jax.vmap(lambda b: op.bind(matrix.value, b))(at.of(known) - at.cross(varying, x, op=apply))

    return op.algebra.recur([value], step)


def _cholesky(op: Operation, matrix: Series) -> list[Series]:
    """Degree k of A = L Lᴴ is linear in degree k of L, and is solved as a tangent is."""
    (value,) = op.values([matrix])
    rule = pushforward(op.eqn, [matrix.value], [True], [0], op.scope.traced)

    def outer(x: jax.Array, y: jax.Array) -> jax.Array:
        return matmul(x, jnp.conj(jnp.swapaxes(y, -1, -2)))

    def step(at: Degree, factor: Any) -> list[jax.Array]:
        return rule([matrix.value], [value], [at.of(matrix) - at.cross(factor, factor, op=outer)])

    (factor,) = op.algebra.recur([jnp.tril(value)], step)
    op.scope.note(Diagnostic.RATE, op.algebra.rate(factor.map(_diagonal)))
    return [factor.at(value)]


def linear_solve_operands(eqn: core.JaxprEqn) -> list[bool]:
    """Only the operator and the right side define the solution. The solver's factorisations need no series."""
    lengths = eqn.params["const_lengths"]
    return [index < lengths.matvec or index >= sum(lengths) for index in range(len(eqn.invars))]


def _custom_linear_solve(op: Operation, *operands: Series) -> list[Series]:
    """Iterative refinement with the solver at the expansion point. Each pass makes one more degree exact."""
    algebra, lengths = op.algebra, op.eqn.params["const_lengths"]
    constants, right = operands[: sum(lengths)], operands[sum(lengths) :]
    matvec, operator, values = op.eqn.params["jaxprs"].matvec, constants[: lengths.matvec], op.values(operands)

    def solve(residual: Sequence[Series]) -> list[Series]:
        solver = jax.vmap(lambda *rows: op.bind(*(x.value for x in constants), *rows)[: len(right)])
        blocks = [solver(*same_degree) for same_degree in zip(*(x.blocks for x in align(residual)))]
        return [Series(value, parts) for value, parts in zip(values, zip(*blocks))]

    def refine(solution: list[Series], _: None) -> tuple[list[Series], None]:
        whole = op.interpret(algebra, matvec, [*operator, *solution], op.scope.inner())
        residual = [algebra.full(subtract(b, product)) for b, product in zip(right, whole)]
        return [add(x, update).at(x.value) for x, update in zip(solution, solve(residual))], None

    if any(x.blocks for x in operator):
        start = [algebra.full(Series(value)) for value in values[: len(right)]]
        # Once outside the loop, only for its diagnostics.
        op.interpret(algebra, matvec, [*operator, *start], op.scope)
        solution = loops.scan(refine, start, length=algebra.order)[0]
    else:
        solution = solve(right)
    return solution + [Series(extra) for extra in values[len(right) :]]


_BY_KIND: dict[Kind, Rule] = {Kind.MOVE: affine, Kind.LINEAR: affine, Kind.BILINEAR: _bilinear}
RULES: dict[str, Rule] = {
    **{name: _BY_KIND[row.kind] for name, row in TABLE.items() if row.kind in _BY_KIND and not row.is_elementwise},
    "triangular_solve": _triangular_solve,
    "cholesky": _cholesky,
    "custom_linear_solve": _custom_linear_solve,
}
