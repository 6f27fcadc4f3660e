"""Factors a covariance into standard deviations and the symmetric square root of its correlation matrix.

The symmetric root makes each independent normal zᵢ as strongly correlated with input i as possible, whatever the order
or the units of the inputs. So the sensitivity to zᵢ can be attributed to input i.
"""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import matmul, safe_sqrt
from taylorjax.propagation import Covariance

# An eigenvalue below this many eps times the largest one is treated as 0.
_NEGLIGIBLE_ULPS = 16


def _spectrum(xp: ModuleType, matrix: np.ndarray | jax.Array) -> tuple[Any, Any]:
    """Return the square roots of the eigenvalues, and the eigenvectors. `xp` is `numpy` or `jax.numpy`."""
    values, vectors = xp.linalg.eigh(matrix)
    is_kept = values > _NEGLIGIBLE_ULPS * np.finfo(values.dtype).eps * values[-1]
    return xp.sqrt(xp.where(is_kept, values, 0)), vectors


@jax.custom_jvp
def _symmetric_root(matrix: jax.Array) -> jax.Array:
    roots, vectors = _spectrum(jnp, matrix)
    return matmul(vectors * roots[None], vectors.T)


@_symmetric_root.defjvp
def _symmetric_root_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Solve R dR + dR R = dA in the eigenbasis, since the JVP of `eigh` fails at repeated eigenvalues.

    Independent inputs have such eigenvalues.
    """
    roots, vectors = _spectrum(jnp, *primals)
    sums = roots[:, None] + roots[None]
    inner = matmul(matmul(vectors.T, tangents[0]), vectors) * jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)
    return _symmetric_root(*primals), matmul(matmul(vectors, inner), vectors.T)


def stds_and_root(cov: Covariance) -> tuple[Any, Any]:
    """Return the stds and the symmetric root of the correlation matrix. A matrix of NaN gives stds of NaN.

    A concrete matrix is factored in NumPy, which leaves less to compile.
    """
    is_traced, dtype = isinstance(cov.matrix, jax.core.Tracer), cov.matrix.dtype
    xp: ModuleType = jnp if is_traced else np
    stds = (safe_sqrt if is_traced else np.sqrt)(xp.maximum(xp.diagonal(cov.matrix), 0))
    unit = xp.where(stds > 0, stds, 1)
    matrix = cov.matrix / unit[:, None] / unit[None] + xp.diag(stds == 0).astype(dtype)
    if is_traced:
        return cov.unit * stds, _symmetric_root(matrix)
    if np.count_nonzero(matrix) == len(matrix):
        return cov.unit * stds, np.eye(len(matrix), dtype=dtype)
    roots, vectors = _spectrum(np, matrix)
    return cov.unit * stds, (vectors * roots) @ vectors.T
