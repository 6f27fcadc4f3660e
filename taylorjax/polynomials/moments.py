"""The exact moments of a polynomial in a standard normal vector."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import gram
from taylorjax.polynomials import multiindex


@functools.lru_cache(maxsize=64)
def _laplacian(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """For each α of degree ≤ order − 2 and each variable: the row of α + 2eᵢ, and (αᵢ + 1)(αᵢ + 2)."""
    raised = multiindex.raised_rows(dim, order - 1)
    powers = multiindex.indices(dim, order - 2)
    return raised[raised[: len(powers)], np.arange(dim)], (powers + 1) * (powers + 2)


def _hermite_coefficients(coefficients: jax.Array, dim: int, order: int) -> jax.Array:
    """exp(Δ/2) p, by Horner's scheme."""
    rows, weights = _laplacian(dim, order)
    total = coefficients
    for k in range(order // 2, 0, -1):
        lowered = jnp.sum((weights / (2 * k)).astype(total.dtype)[:, :, None] * total[rows], axis=1)
        total = coefficients.at[: len(rows)].add(lowered)
    return total


def polynomial_moments(coefficients: jax.Array, dim: int, order: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """E[p], Cov[p, z], and the covariance of the part of p that is uncorrelated with z.

    Hermite polynomials are uncorrelated, with variances α!, so nothing is found by subtraction.
    """
    if order < 2:
        coefficients, order = jnp.pad(coefficients, ((0, dim * (1 - order)), (0, 0))), 1
    else:
        coefficients = _hermite_coefficients(coefficients, dim, order)
    higher = coefficients[dim + 1 :]
    for factor in multiindex.factorial_factors(multiindex.sparse_indices(dim, order)[1][dim + 1 :], higher.dtype):
        higher *= np.sqrt(factor)[:, None]
    return coefficients[0], coefficients[1 : dim + 1].T, gram(higher.T)
