"""Polynomial chaos: an orthonormal basis that gives the exact moments of a polynomial in non-Gaussian inputs."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import ratio, safe_norm
from taylorjax.polynomials import multiindex
from taylorjax.uncertainty.inputs import Inputs, has_moment

# Added to the diagonal of the correlation matrix of a variable's powers before the Cholesky factorisation, in units of
# eps. That matrix is singular if the variable takes only a few values.
_JITTER_ULPS = 32


@functools.lru_cache(maxsize=16)
def _divisor_pairs(dim: int, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the pairs of multi-indices β ≤ α, since the monomial ξ^α has a component along basis polynomial β.

    Returns:
        For each pair: the row of α, the row of β, and the flat indices of the entries of `Basis.triangles` whose
        product is that component.
    """
    variables, powers = multiindex.sparse_indices(dim, order)
    alphas, betas, entries = np.arange(len(powers)), np.zeros(len(powers), int), np.zeros((len(powers), 0), int)
    raised = multiindex.raised_rows(dim, order - 1)
    for slot in range(powers.shape[1]):
        blocks = []
        for lower in range(order + 1):
            variable, power = variables[alphas, slot], powers[alphas, slot]
            entry = (variable * (order + 1) + power) * (order + 1) + lower
            blocks.append((alphas, betas, np.column_stack([entries, entry])))
            goes_on = power > lower
            alphas, betas, entries = alphas[goes_on], raised[betas[goes_on], variable[goes_on]], entries[goes_on]
        alphas, betas, entries = map(np.concatenate, zip(*blocks))
    return alphas.astype(np.int32), betas.astype(np.int32), entries.astype(np.int32)


class Basis(NamedTuple):
    """The powers ξᵏ of each independent variable, for k from 1 to the order, and their orthonormalisation.

    A power whose variance is not finite is winsorised (ξ is clipped). The sample then estimates the contribution of its
    tail, and the error bars include the error of that estimate.
    """

    limits: jax.Array  # (2, order, variables): the lower and upper value at which ξ is clipped for each power
    triangles: jax.Array  # (variables, order + 1, order + 1): row k is ξᵏ in the orthonormal basis

    @classmethod
    def of(cls, inputs: Inputs, order: int) -> "Basis":
        """Orthonormalise the powers by a Cholesky factorisation of their covariance, which quadrature gives."""
        rule, dtype, degrees = inputs.quadrature(), inputs.std.dtype, range(1, order + 1)
        xi, limits = inputs.standardised(rule.offsets.T).T, inputs.standardised(inputs.winsorising_limits())
        has_variance = jnp.stack([has_moment(rule, xi, 2 * k) for k in degrees])
        limits = jnp.where(has_variance[None], np.array([-np.inf, np.inf], dtype)[:, None, None], limits[:, None])
        powers = jnp.stack(_clipped_powers(limits, jnp.where(rule.weights > 0, xi, 0).T), axis=2)
        means = jnp.sum(rule.weights.T[..., None] * powers, axis=0)
        columns = jnp.sqrt(rule.weights.T)[..., None] * (powers - means[None])
        stds = safe_norm(columns)
        columns = ratio(columns, stds[None])
        correlations = jnp.einsum("nij,nik->ijk", columns, columns, precision="highest")
        is_diagonal, one = np.eye(order, dtype=bool)[None], 1 + _JITTER_ULPS * float(jnp.finfo(dtype).eps)
        factors = stds[..., None] * jnp.linalg.cholesky(jnp.where(is_diagonal, one, correlations))
        rows = jnp.concatenate([means[..., None], factors], axis=2)
        return cls(limits, jnp.pad(rows, ((0, 0), (1, 0), (0, 0))).at[:, 0, 0].set(1))

    def powers(self, xi: jax.Array) -> list[jax.Array]:
        return _clipped_powers(self.limits, xi)

    def components(self, table: jax.Array) -> jax.Array:
        """Convert monomial coefficients to those in the orthonormal basis. The first is the polynomial's mean."""
        alphas, betas, entries = _divisor_pairs(len(self.triangles), self.triangles.shape[1] - 1)
        factors = functools.reduce(jnp.multiply, (self.triangles.ravel()[column] for column in entries.T))
        return jax.ops.segment_sum(factors[:, None] * table[alphas], betas, len(table))


def _clipped_powers(limits: jax.Array, xi: jax.Array) -> list[jax.Array]:
    return [jnp.clip(xi, low[None], high[None]) ** k for k, (low, high) in enumerate(zip(*limits), 1)]
