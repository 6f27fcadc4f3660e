"""The exact moments of a polynomial p(z) in a standard normal vector z. Each column of coefficients is one p."""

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
    """The coefficients of p in the Hermite polynomials He_α. They are those of exp(Δ/2) p, found by Horner's scheme."""
    rows, weights = _laplacian(dim, order)
    total = coefficients
    for k in range(order // 2, 0, -1):
        lowered = jnp.sum((weights / (2 * k)).astype(total.dtype)[:, :, None] * total[rows], axis=1)
        total = coefficients.at[: len(rows)].add(lowered)
    return total


def hermite_components(coefficients: jax.Array, dim: int, order: int) -> jax.Array:
    """The coefficients of p in the orthonormal Hermite polynomials, to at least degree 1. The first is p's mean."""
    if order < 2:
        return jnp.pad(coefficients, ((0, dim * (1 - order)), (0, 0)))
    components = _hermite_coefficients(coefficients, dim, order)
    for factor in multiindex.factorial_factors(multiindex.sparse_indices(dim, order)[1], components.dtype):
        components *= np.sqrt(factor)[:, None]
    return components


def polynomial_moments(coefficients: jax.Array, dim: int, order: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """E[p], Cov[p, z], and the covariance of the part of p that is uncorrelated with z.

    Hermite polynomials are uncorrelated, so the covariance is a sum of squares and suffers no cancellation.
    """
    components = hermite_components(coefficients, dim, order)
    return components[0], components[1 : dim + 1].T, gram(components[dim + 1 :].T)


@functools.lru_cache(maxsize=16)
def _product_rows(dim: int, order: int) -> np.ndarray:
    """Entry (α, β), for α and β up to `order`, is the row of α + β."""
    degrees = range(order + 1)
    return np.block(
        [[multiindex.product_table(dim, j, k) + multiindex.count(dim, j + k - 1) for k in degrees] for j in degrees]
    )


def third_and_fourth_moments(coefficients: jax.Array, dim: int, order: int) -> tuple[jax.Array, jax.Array]:
    """E[p³] and E[p⁴] of each column, as the inner products of p² with p and with itself in the Hermite basis."""
    pairs = (coefficients[:, None] * coefficients[None]).reshape(-1, coefficients.shape[1])
    square = jax.ops.segment_sum(pairs, _product_rows(dim, order).ravel(), multiindex.count(dim, 2 * order))
    first, second = hermite_components(coefficients, dim, order), hermite_components(square, dim, 2 * order)
    return jnp.sum(first * second[: len(first)], axis=0), jnp.sum(second**2, axis=0)
