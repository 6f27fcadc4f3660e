"""Replacement formulas for functions that JAX computes in a way that gives the right value but wrong derivatives.

Only the higher coefficients come from these formulas. The value is still JAX's own.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.differentiation.rules.operation import Operation
from taylorjax.differentiation.rules.scope import Diagnostic
from taylorjax.differentiation.series.algebra import Series
from taylorjax.numerics import atan_ratio, matmul

# The number of Taylor terms that give exp to rounding error at a norm of 1. Each order of derivative needs one more.
_EXPM_TERMS = 19
# Enough squarings for any norm that JAX's `expm` accepts by default.
_MAX_SQUARINGS = 20
# From this argument on, three terms of Stirling's series are exact to rounding error.
_STIRLING_FROM = 50


def _exponential(terms: int, matrix: jax.Array, squarings: jax.Array) -> jax.Array:
    """exp(matrix): a Taylor polynomial of degree `terms` at matrix / 2^`squarings`, squared that many times."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    scaled = matrix * jnp.ldexp(np.ones((), jnp.finfo(matrix.dtype).dtype), -squarings).astype(matrix.dtype)

    def horner(total: jax.Array, k: jax.Array) -> tuple[jax.Array, None]:
        return identity + matmul(scaled, total) / k, None

    def square(total: jax.Array, done: jax.Array) -> tuple[jax.Array, None]:
        squared = lambda: jnp.where(done < squarings, matmul(total, total), total)  # noqa: E731
        return loops.cond(done < jnp.max(squarings), squared, lambda: total), None

    total = loops.scan(horner, identity, np.arange(terms, 0, -1).astype(matrix.dtype))[0]
    return loops.scan(square, total, jnp.arange(_MAX_SQUARINGS))[0]


def expm(op: Operation, matrix: Series, *tangent: Series) -> list[Series]:
    """The matrix exponential by scaling and squaring, with a Taylor polynomial whose degree grows with the order.

    With a `tangent`, the results are those of `jvp(expm)`.
    """
    norm = jnp.max(
        jnp.sum(jnp.abs(jax.lax.stop_gradient(matrix.value)), axis=-2, keepdims=True), axis=-1, keepdims=True
    )
    squarings = jnp.maximum(jnp.frexp(norm)[1], 0)
    op.scope.record(Diagnostic.INACCURATE, squarings > _MAX_SQUARINGS)

    def function(
        squarings: jax.Array, matrix: jax.Array, *tangent: jax.Array
    ) -> jax.Array | tuple[jax.Array, jax.Array]:
        exponential = functools.partial(_exponential, _EXPM_TERMS + op.algebra.order, squarings=squarings)
        return jax.jvp(exponential, (matrix,), tangent) if tangent else exponential(matrix)

    return op.lift(function, Series(squarings), matrix, *tangent)


def _by_minors(matrix: jax.Array) -> jax.Array:
    """The determinant by Laplace expansion, which has no divisions and no terms but the determinant's own."""
    size = matrix.shape[-1]
    minors = matrix[..., 0, :]
    subsets: list[tuple[int, ...]] = list(itertools.combinations(range(size), 1))
    for row in range(1, size):
        place = {subset: i for i, subset in enumerate(subsets)}
        subsets = list(itertools.combinations(range(size), row + 1))
        rest = np.array([[place[subset[:j] + subset[j + 1 :]] for j in range(row + 1)] for subset in subsets])
        terms = matrix[..., row, np.array(subsets)] * minors[..., rest]
        minors = matmul(terms, ((-1.0) ** (row + np.arange(row + 1))).astype(matrix.dtype))
    return minors[..., 0]


def determinant(op: Operation, matrix: Series) -> list[Series]:
    """The determinant by minors, after constant row operations that make the matrix triangular at the expansion point.

    The row operations keep the minors from cancelling.
    """
    factors, pivots, permutation = jax.lax.linalg.lu(jax.lax.stop_gradient(matrix.value))
    rows = jax.nn.one_hot(permutation, permutation.shape[-1], dtype=factors.dtype)
    operations = jax.lax.linalg.triangular_solve(factors, rows, left_side=True, lower=True, unit_diagonal=True)
    swaps = jnp.sum(pivots != jax.lax.broadcasted_iota(pivots.dtype, pivots.shape, pivots.ndim - 1), axis=-1)
    sign = (1 - 2 * (swaps % 2)).astype(factors.dtype)
    return op.lift(lambda g, s, a: s * _by_minors(matmul(g, a)), Series(operations), Series(sign), matrix)


def log_beta(a: jax.Array, b: jax.Array) -> jax.Array:
    """log B(a, b). If one argument is large, Stirling's series avoids the cancellation between two `lgamma`s."""

    def correction(x: jax.Array) -> jax.Array:
        return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x

    small, large = jnp.minimum(a, b), jnp.maximum(a, b)
    far = jnp.maximum(large, _STIRLING_FROM - 1)
    stirling = small * (1 - jnp.log(far)) - (small + far - 0.5) * jnp.log1p(small / far)
    stirling += correction(far) - correction(small + far)
    direct = jax.lax.lgamma(large) - jax.lax.lgamma(small + large)
    return jax.lax.lgamma(small) + jnp.where((large < _STIRLING_FROM) | (small < 0), direct, stirling)


def quaternion_scale(angle: jax.Array) -> jax.Array:
    """sin(angle / 2) / angle, which scales a rotation vector to the vector part of its quaternion."""
    return jnp.sinc(angle / (2 * np.pi)) / 2


def rotation_vector_scale(sine: jax.Array, cosine: jax.Array) -> jax.Array:
    """angle / sin(angle / 2), given a common multiple of the sine and cosine of angle / 2."""
    is_near = sine**2 < 3 * cosine**2
    u = sine**2 / jnp.where(is_near, cosine, 1) ** 2
    half = jnp.arctan2(jnp.where(is_near, 1, sine), cosine)
    return 2 * jnp.where(is_near, jnp.sqrt(1 + u) * atan_ratio(u), half / jnp.sin(half))
