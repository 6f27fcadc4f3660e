"""Series rules for linear and bilinear operations, linear solves and the Cholesky factorisation."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from taylorjax.differentiation.rules.operation import Operation, Rule
from taylorjax.differentiation.rules.pushforward import pushforward
from taylorjax.differentiation.rules.scope import Diagnostic, Scope
from taylorjax.differentiation.series.algebra import Degree, Series, add, align, subtract
from taylorjax.numerics import matmul
from taylorjax.program.jaxprs import evaluate, of_varying
from taylorjax.program.primitives import TABLE, Kind


def affine(op: Operation, *operands: Series) -> list[Series]:
    """The rule of an operation with a constant Jacobian: its JVP is applied to every coefficient."""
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
    """Solve A X = B degree by degree: A₀ Xₖ = Bₖ − Σ Aⱼ Xₖ₋ⱼ, summed over 0 < j ≤ k."""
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
    op.scope.record(Diagnostic.RATE, op.algebra.rate(varying.map(_diagonal).at(_diagonal(matrix.value))))
    known = subtract(right, varying.map(lambda a: apply(a, value)))

    def step(at: Degree, x: Any) -> list[jax.Array]:
        return jax.vmap(lambda b: op.bind(matrix.value, b))(at.of(known) - at.cross(varying, x, op=apply))

    return op.algebra.recur([value], step)


def _cholesky(op: Operation, matrix: Series) -> list[Series]:
    """Solve A = L Lᴴ degree by degree. Degree k of A is linear in degree k of L, so Cholesky's JVP solves for it."""
    (value,) = op.values([matrix])
    rule = pushforward(op.eqn, [matrix.value], [True], [0], op.scope.rules)

    def outer(x: jax.Array, y: jax.Array) -> jax.Array:
        return matmul(x, jnp.conj(jnp.swapaxes(y, -1, -2)))

    def step(at: Degree, factor: Any) -> list[jax.Array]:
        return rule([matrix.value], [value], [at.of(matrix) - at.cross(factor, factor, op=outer)])

    (factor,) = op.algebra.recur([jnp.tril(value)], step)
    op.scope.record(Diagnostic.RATE, op.algebra.rate(factor.map(_diagonal)))
    return [factor.at(value)]


def linear_solve_operands(eqn: core.JaxprEqn) -> list[bool]:
    """Which operands of a `custom_linear_solve` need a series.

    Only the operator and the right-hand side define the solution, so the solver's factorisations need none.
    """
    lengths = eqn.params["const_lengths"]
    return [index < lengths.matvec or index >= sum(lengths) for index in range(len(eqn.invars))]


def refined_solution(
    op: Operation,
    residual: Callable[[list[jax.Array], list[jax.Array]], list[jax.Array]],
    solver: Callable[[list[jax.Array]], list[jax.Array]],
    operands: Sequence[Series],
    solution: list[jax.Array],
    passes: int,
) -> list[Series]:
    """The series of the solution z of a linear system A z = b, by iterative refinement.

    `residual(operands, z)` is b − A z. `solver` applies A⁻¹ at the expansion point, and `solution` is z there. Each of
    the `passes` makes one more degree exact, or all of them if A is constant.
    """
    algebra, traced = op.algebra, jax.make_jaxpr(residual)([x.value for x in operands], solution)

    def refine(known: list[Series], scope: Scope) -> list[Series]:
        residuals = align(op.interpret(algebra, traced, [*operands, *known], scope))
        blocks = [jax.vmap(solver)(list(same_degree)) for same_degree in zip(*(x.blocks for x in residuals))]
        return [add(x, Series(0, tuple(parts[i] for parts in blocks))).at(x.value) for i, x in enumerate(known)]

    return op.iterate(refine, list(map(Series, solution)), passes)


def _custom_linear_solve(op: Operation, *operands: Series) -> list[Series]:
    lengths, values = op.eqn.params["const_lengths"], op.values(operands)
    constants, right = operands[: sum(lengths)], operands[sum(lengths) :]
    operator = constants[: lengths.matvec]

    def residual(inputs: list[jax.Array], z: list[jax.Array]) -> list[jax.Array]:
        products = evaluate(op.eqn.params["jaxprs"].matvec, *inputs[: len(operator)], *z)
        return [b - product for b, product in zip(inputs[len(operator) :], products)]

    def solver(vector: list[jax.Array]) -> list[jax.Array]:
        return op.bind(*(x.value for x in constants), *vector)[: len(right)]

    passes = op.algebra.order if any(x.blocks for x in operator) else 1
    solution = refined_solution(op, residual, solver, [*operator, *right], values[: len(right)], passes)
    return solution + [Series(extra) for extra in values[len(right) :]]


_BY_KIND: dict[Kind, Rule] = {Kind.MOVE: affine, Kind.LINEAR: affine, Kind.BILINEAR: _bilinear}
RULES: dict[str, Rule] = {
    **{name: _BY_KIND[row.kind] for name, row in TABLE.items() if row.kind in _BY_KIND and not row.is_elementwise},
    "triangular_solve": _triangular_solve,
    "cholesky": _cholesky,
    "custom_linear_solve": _custom_linear_solve,
}
