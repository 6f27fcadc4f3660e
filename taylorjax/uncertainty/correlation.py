"""A covariance as stds and the symmetric root of its correlation matrix.

With that root, the independent zᵢ is as like input i as it can be, whatever the order or the units of the inputs.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import matmul, safe_sqrt
from taylorjax.propagation import Covariance

_NEGLIGIBLE_ULPS = 16


def _spectrum(xp: ModuleType, matrix: Any) -> tuple[Any, Any]:
    """The roots of the eigenvalues, and the eigenvectors. `xp` is `numpy` or `jax.numpy`."""
    values, vectors = xp.linalg.eigh(matrix)
    is_kept = values > _NEGLIGIBLE_ULPS * np.finfo(values.dtype).eps * values[-1]
    return xp.sqrt(xp.where(is_kept, values, 0)), vectors


@jax.custom_jvp
def _root(matrix: jax.Array) -> jax.Array:
    roots, vectors = _spectrum(jnp, matrix)
    return matmul(vectors * roots[None], vectors.T)


@_root.defjvp
def _root_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """The derivative of `eigh` fails where eigenvalues repeat, as they do for independent inputs."""
    roots, vectors = _spectrum(jnp, *primals)
    sums = roots[:, None] + roots[None]
    inner = matmul(matmul(vectors.T, tangents[0]), vectors) * jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)
    return _root(*primals), matmul(matmul(vectors, inner), vectors.T)


def stds_and_root(cov: Covariance) -> tuple[Any, Any]:
    """NumPy factors a concrete matrix, which leaves less to compile. A matrix of NaN gives stds of NaN."""
    is_traced, dtype = isinstance(cov.matrix, jax.core.Tracer), cov.matrix.dtype
    xp: Any = jnp if is_traced else np
    stds = (safe_sqrt if is_traced else np.sqrt)(xp.maximum(xp.diagonal(cov.matrix), 0))
    unit = xp.where(stds > 0, stds, 1)
    matrix = cov.matrix / unit[:, None] / unit[None] + xp.diag(stds == 0).astype(dtype)
    if is_traced:
        return cov.unit * stds, _root(matrix)
    if np.count_nonzero(matrix) == len(matrix):
        return cov.unit * stds, np.eye(len(matrix), dtype=dtype)
    roots, vectors = _spectrum(np, matrix)
    return cov.unit * stds, (vectors * roots) @ vectors.T
