"""The exact moments of a polynomial in independent variables that are not Gaussian: its polynomial chaos expansion."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import ratio, safe_norm
from taylorjax.polynomials import multiindex
from taylorjax.uncertainty.inputs import Inputs, has_moment

# The powers of a variable with few values are linearly dependent, so their correlations get so many roundings added.
_JITTER_ULPS = 32


@functools.lru_cache(maxsize=16)
def _divisors(dim: int, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair β ≤ α: the rows of α and of β, and the entries of `Basis.triangles` whose product links them."""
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
    """The powers ξᵏ of each variable, for k from 1 to the order.

    A power with no variance is winsorised. The sample then estimates its tail, and the error bars show that.
    """

    limits: jax.Array  # (2, order, variables), at which ξ is clipped
    triangles: jax.Array  # (variables, order + 1, order + 1): row k has the orthonormal components of power k

    @classmethod
    def of(cls, inputs: Inputs, order: int) -> "Basis":
        rule, dtype, degrees = inputs.quadrature(), inputs.std.dtype, range(1, order + 1)
        xi, limits = inputs.standardised(rule.offsets.T).T, inputs.standardised(inputs.winsorising_limits())
        is_known = jnp.stack([has_moment(rule, xi, 2 * k) for k in degrees])
        limits = jnp.where(is_known[None], np.array([-np.inf, np.inf], dtype)[:, None, None], limits[:, None])
        powers = jnp.stack(_powers(limits, jnp.where(rule.weights > 0, xi, 0).T), axis=2)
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
        return _powers(self.limits, xi)

    def components(self, table: jax.Array) -> jax.Array:
        """The coefficients of a polynomial in the orthonormal basis. The first is its mean."""
        alphas, betas, entries = _divisors(len(self.triangles), self.triangles.shape[1] - 1)
        factors = functools.reduce(jnp.multiply, (self.triangles.ravel()[column] for column in entries.T))
        return jax.ops.segment_sum(factors[:, None] * table[alphas], betas, len(table))


def _powers(limits: jax.Array, xi: jax.Array) -> list[jax.Array]:
    return [jnp.clip(xi, low[None], high[None]) ** k for k, (low, high) in enumerate(zip(*limits), 1)]
