"""Each input's share of a variance: its Shapley value, which divides an interaction equally among those in it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import matmul, safe_sqrt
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


def of_values(values: jax.Array, is_whole: jax.Array, points: Points) -> jax.Array:
    """(d, outputs), from values along the `walks`: how much nearer to the last one each coordinate's move comes."""
    gaps = (values - values[:, -1:]) ** 2 / 2
    gains = jnp.take_along_axis(gaps[:, :-1] - gaps[:, 1:], points.turns.astype(jnp.int32)[:, :, None], axis=1)
    count = jnp.maximum(jnp.sum(is_whole, axis=0), 1).astype(values.dtype)
    return jnp.sum(jnp.where(is_whole[:, None], gains, 0), axis=0) / count[None]
