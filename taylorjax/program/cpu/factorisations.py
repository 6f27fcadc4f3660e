"""Factorisations of small real matrices as plain loops, which XLA can compile into one kernel with an outer loop."""

import jax
import jax.numpy as jnp
import numpy as np

# Jacobi's method converges quadratically, in under 10 sweeps. This limit stops it if the matrix is not finite.
_MAX_SWEEPS = 30


def _row(matrix: jax.Array, i: jax.Array) -> jax.Array:
    return jax.lax.dynamic_index_in_dim(matrix, i, keepdims=False, allow_negative_indices=False)


def cholesky(matrix: jax.Array) -> jax.Array:
    """The Cholesky factor, from the lower triangle. As with LAPACK, it is NaN unless `matrix` is positive definite."""
    index = jnp.arange(len(matrix), dtype=np.int32)

    def eliminate(rest: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = _row(rest, j)
        # A pivot of 0 gives 0 / 0, so a singular matrix gets NaN too.
        column = jnp.where(index >= j, row, 0) / jnp.sqrt(_row(row, j))
        return rest - column[:, None] * column[None], column

    columns = jax.lax.scan(eliminate, matrix.T, index)[1]
    return jnp.where(index[:, None] >= index[None], jnp.where(columns[-1, -1] > 0, columns.T, jnp.nan), 0)


def triangular_solve(
    matrix: jax.Array,
    right_hand_side: jax.Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
) -> jax.Array:
    """Solve by forward or back substitution. The arguments are those of `jax.lax.linalg.triangular_solve`."""
    is_transposed = transpose_a == left_side
    index, columns = jnp.arange(len(matrix), dtype=np.int32), matrix if is_transposed else matrix.T

    def substitute(rest: jax.Array, j: jax.Array) -> tuple[jax.Array, jax.Array]:
        column = _row(columns, j)
        found = _row(rest, j) if unit_diagonal else _row(rest, j) / _row(column, j)
        # No mask is needed: entries of the unused triangle change only rows that are already solved.
        return rest - column[:, None] * found[None], found

    solution = jax.lax.scan(
        substitute, right_hand_side if left_side else right_hand_side.T, index, reverse=lower == is_transposed
    )[1]
    return solution if left_side else solution.T


def _jacobi_round(matrix: jax.Array, vectors: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Apply Jacobi rotations to all disjoint pairs (i, j) with i + j = `count`, modulo the size.

    Returns:
        The rotated matrix, the rotated eigenvector estimates (one in each row), and `count + 1`.
    """
    index = np.arange(len(matrix), dtype=np.int32)
    other = jax.lax.rem(count + len(matrix) - index, np.int32(len(matrix)))
    entry = matrix.at[jnp.minimum(index, other), jnp.maximum(index, other)].get(mode="promise_in_bounds")
    gap = (matrix.at[other, other].get(mode="promise_in_bounds") - jnp.diagonal(matrix)) / 2
    sign = jnp.where(gap == 0, jnp.sign(other - index), jnp.sign(gap))
    ratio = jnp.abs(gap / entry)
    tangent = jnp.where(entry == 0, 0, sign * jnp.sign(entry) / (ratio + jnp.sqrt(1 + ratio**2)))
    cosine = 1 / jnp.sqrt(1 + tangent**2)

    def rotated(rows: jax.Array) -> jax.Array:
        return cosine[:, None] * (rows - tangent[:, None] * rows.at[other].get(mode="promise_in_bounds"))

    is_annihilated = (other[:, None] == index[None]) & (index[:, None] != index[None])
    return jnp.where(is_annihilated, 0, rotated(rotated(matrix).T)), rotated(vectors), count + 1


def jacobi(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`unordered_eigh` by Jacobi's eigenvalue algorithm (Jacobi, 1846), with a parallel cyclic ordering."""
    size, negligible = len(matrix), jnp.finfo(matrix.dtype).eps * jnp.max(jnp.abs(matrix)) / len(matrix)

    def should_continue(carry: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
        is_large = (jnp.abs(carry[0]) > negligible) & ~np.eye(size, dtype=bool)
        return jnp.any(is_large) & (carry[2] < _MAX_SWEEPS * size)

    start = matrix, jnp.eye(size, dtype=matrix.dtype), jnp.int32(1)
    diagonalised, vectors, _ = jax.lax.while_loop(should_continue, lambda carry: _jacobi_round(*carry), start)
    return vectors.T, jnp.where(jnp.isfinite(negligible), jnp.diagonal(diagonalised), jnp.nan)


@jax.jit
def unordered_eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The eigenvectors and eigenvalues of a symmetric matrix, for a caller that relies on no order and no sign.

    Only such a call may be replaced by `jacobi`: the `eigh` in a user's f must give the same vectors everywhere.
    """
    return jax.lax.linalg.eigh(matrix, symmetrize_input=False)
