"""JAX's matrix operations in elementary ones. For small real matrices these cost less than a call to a library."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.tracing.jaxprs import aval_of

# In elements, or products. XLA aborts if one kernel for many operations is passed a constant of 10,000 bytes.
LARGEST_ARRAY = 1024


def _dot_general(*operands: jax.Array, dimension_numbers: Any, **_: Any) -> jax.Array:
    shared = [(*summed, *batched) for summed, batched in zip(*dimension_numbers)]
    left, right = (jnp.moveaxis(x, axes, range(len(axes))) for x, axes in zip(operands, shared))
    count = len(shared[0])
    products = left.reshape(left.shape + (1,) * (right.ndim - count)) * jnp.expand_dims(right, range(count, left.ndim))
    return jnp.sum(products, range(len(dimension_numbers[0][0])))


def _cholesky(matrix: jax.Array) -> jax.Array:
    indices = np.arange(len(matrix), dtype=np.int32)

    def eliminate(rest: jax.Array, j: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        column = jax.lax.dynamic_index_in_dim(rest, j, 1, keepdims=False, allow_negative_indices=False)
        pivot = jax.lax.dynamic_index_in_dim(column, j, keepdims=False, allow_negative_indices=False)
        column = jnp.where(indices >= j, column / jnp.sqrt(pivot), 0)
        return rest - column[:, None] * column[None], (column, pivot)

    columns, pivots = jax.lax.scan(eliminate, matrix, indices)[1]
    return jnp.where(jnp.all(pivots > 0), columns.T, jnp.nan)


def _triangular_solve(
    matrix: jax.Array,
    right: jax.Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    **_: Any,
) -> jax.Array:
    is_transposed, indices = transpose_a == left_side, np.arange(len(matrix), dtype=np.int32)
    goes_down = lower != is_transposed

    def substitute(rest: jax.Array, given: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        j, column = given
        row, pivot = (
            jax.lax.dynamic_slice_in_dim(x, j, 1, allow_negative_indices=False) for x in (rest, column[:, None])
        )
        row = row if unit_diagonal else row / pivot
        return rest - column[:, None] * row, row[0]

    columns = matrix if is_transposed else matrix.T
    rows = jax.lax.scan(substitute, right if left_side else right.T, (indices, columns), reverse=not goes_down)[1]
    return rows if left_side else rows.T


_RULES: dict[str, Callable[..., jax.Array]] = {
    "cholesky": _cholesky,
    "dot_general": _dot_general,
    "triangular_solve": _triangular_solve,
}


def can_be_written_out(eqn: core.JaxprEqn) -> bool:
    name, kinds = eqn.primitive.name, list(map(aval_of, [*eqn.invars, *eqn.outvars]))
    if name not in _RULES or {kind.dtype for kind in kinds} not in ({np.dtype("float32")}, {np.dtype("float64")}):
        return False
    if name != "dot_general" and kinds[0].ndim != 2:
        return False
    summed = eqn.params["dimension_numbers"][0][0] if name == "dot_general" else [0]
    return 0 < kinds[-1].size * math.prod(kinds[0].shape[axis] for axis in summed) <= LARGEST_ARRAY


def written_out(eqn: core.JaxprEqn) -> core.ClosedJaxpr:
    return jax.make_jaxpr(lambda *operands: _RULES[eqn.primitive.name](*operands, **eqn.params))(
        *map(aval_of, eqn.invars)
    )
