"""Each input's share of a variance: its Shapley value, which divides an interaction equally among those in it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import matmul, ratio, safe_sqrt
from taylorjax.polynomials import multiindex
from taylorjax.propagation.sampling import Points

_NEGLIGIBLE_ULPS = 16


def _spectrum(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    return safe_sqrt(
        jnp.where(values > _NEGLIGIBLE_ULPS * jnp.finfo(values.dtype).eps * values[-1], values, 0)
    ), vectors


@jax.custom_jvp
def _root(matrix: jax.Array) -> jax.Array:
    roots, vectors = _spectrum(matrix)
    return matmul(vectors * roots[None], vectors.T)


@_root.defjvp
def _root_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """That of `eigh` fails where eigenvalues repeat, as they do for independent inputs."""
    roots, vectors = _spectrum(*primals)
    sums = roots[:, None] + roots[None]
    inner = matmul(matmul(vectors.T, tangents[0]), vectors) * jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)
    return _root(*primals), matmul(matmul(vectors, inner), vectors.T)


def fair_factor(cov: jax.Array) -> jax.Array:
    """L with L Lᵀ = `cov`, whose zᵢ is as like xᵢ as independent variables can be, whatever their order or units."""
    std = safe_sqrt(jnp.diagonal(cov))
    unit = jnp.where(std > 0, std, 1)
    return std[:, None] * _root(cov / unit[:, None] / unit[None] + jnp.diag(std == 0).astype(cov.dtype))


def of_polynomial(components: jax.Array, dim: int, order: int) -> jax.Array:
    """(d, outputs), from the coefficients of the orthonormal Hermite polynomials."""
    variables, powers = (table[1:] for table in multiindex.sparse_indices(dim, order))
    portions = ((powers > 0) / np.sum(powers > 0, axis=1, keepdims=True)).astype(components.dtype)
    parts = portions[:, :, None] * components[1:, None] ** 2
    return jax.ops.segment_sum(parts.reshape(-1, parts.shape[2]), variables.ravel(), dim)


def walks(points: Points) -> jax.Array:
    """(walks, d + 1, d): the points on the way."""
    has_moved = points.turns[:, None] < np.arange(points.turns.shape[1] + 1, dtype=points.turns.dtype)[None, :, None]
    return jnp.where(has_moved, points.ends[:, None], points.starts[:, None])


def combined(exact: jax.Array, f: jax.Array, p: jax.Array, is_whole: jax.Array, points: Points) -> jax.Array:
    """(d, outputs): the polynomial's `exact` parts of the variance, corrected by its values and f's along the `walks`.

    A coordinate's part is how much nearer to the last value its move comes. In many variables that is noisy, and is
    shrunk towards the squares of the moves themselves, which are right but for counting an interaction several times.
    """
    count = jnp.maximum(jnp.sum(is_whole), 1).astype(f.dtype)

    def by_coordinate(steps: jax.Array) -> jax.Array:
        return jnp.where(
            is_whole[:, None, None], jnp.take_along_axis(steps, points.turns.astype(jnp.int32)[:, :, None], 1), 0
        )

    gains = by_coordinate(-jnp.diff((f - f[:, -1:]) ** 2 - (p - p[:, -1:]) ** 2, axis=1) / 2)
    found = exact + jnp.sum(gains, axis=0) / count
    # Each walk is taken both ways, so only half of them are independent.
    noise = 2 * jnp.sum(jnp.var(gains, axis=0), axis=0, keepdims=True) / count
    moves = jnp.sum(by_coordinate(jnp.diff(f, axis=1) ** 2), axis=0)
    surplus = found - ratio(moves, jnp.sum(moves, axis=0, keepdims=True)) * jnp.sum(found, axis=0, keepdims=True)
    found = jnp.maximum(found - surplus * jnp.minimum(ratio(noise, jnp.sum(surplus**2, axis=0, keepdims=True)), 1), 0)
    return ratio(found, jnp.sum(found, axis=0, keepdims=True))
