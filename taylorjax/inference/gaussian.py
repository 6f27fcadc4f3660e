"""The likelihood and the posterior under the Gaussian kernel.

With the envelope w, the process f / w has the exponential kernel. Exact derivatives of f determine
those of f / w, so no matrix is needed. Noise on them becomes correlated, and needs one.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from taylorjax import loops, polynomials
from taylorjax.inference import diagonal
from taylorjax.inference.diagonal import Likelihood
from taylorjax.inference.process import KernelProcess
from taylorjax.inference.taylor import TaylorModel
from taylorjax.kernels import DerivativeKernel
from taylorjax.numerics import matmul
from taylorjax.polynomials import multiindex

MAX_NOISY_COEFFICIENTS = 5000


def times_envelope(coefficients: jax.Array, lam: jax.Array, order: int) -> jax.Array:
    """The truncated product of a series with exp(−½ Σ λᵢ hᵢ²)."""
    dim = lam.shape[0]
    if order < 2:
        return coefficients
    # Entry (α, i) is the row of α + 2eᵢ.
    once = multiindex.raised_rows(dim, order - 1)
    raised = once[once[: multiindex.count(dim, order - 2)], np.arange(dim)]

    def horner(total: jax.Array, j: jax.Array) -> tuple[jax.Array, None]:
        return coefficients.at[raised].add(jnp.outer(total[: len(raised)], -lam / (2 * j))), None

    return loops.scan(horner, coefficients, jnp.arange(order // 2, 0, -1, dtype=lam.dtype))[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class GaussianProcess(KernelProcess):
    kernel: DerivativeKernel
    coefficients: jax.Array  # of f / w
    prior_std: jax.Array | None  # of those coefficients; with noise only
    observed_space: jax.Array | None  # (2N, N) orthonormal; with noise only

    def mean_of_one(self, h: jax.Array) -> jax.Array:
        envelope, h = self._envelope(h)
        return envelope * polynomials.evaluate(self.coefficients, h, self.order)

    def describe(self, dim: int) -> tuple[int, list[str], str]:
        order, terms, source = super().describe(dim)
        return order, [f"exp(-lam h^2 / 2) ({each})" for each in terms], source

    def _envelope(self, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        """w, and an offset at which the polynomial that it multiplies does not overflow."""
        envelope = jnp.exp(-jnp.sum(self.kernel.lam * h * h) / 2)
        return envelope, jnp.where(envelope == 0, 0, h)

    def factors_of_one(self, h: jax.Array) -> jax.Array:
        """The part of the features that the data leave unexplained. Its square cannot go negative."""
        if self.prior_std is None or self.observed_space is None:
            return h[:0]
        envelope, h = self._envelope(h)
        features = jnp.pad(envelope * self.prior_std * polynomials.monomials(h, self.order), (0, len(self.prior_std)))
        with jax.default_matmul_precision("highest"):
            return features - self.observed_space @ (features @ self.observed_space)


class _Factorised(NamedTuple):
    observed_space: jax.Array
    white: jax.Array
    log_variance: jax.Array
    certain: jax.Array


class GaussianModel(TaylorModel):
    @property
    def is_convex(self) -> bool:
        return False

    def orthogonal_residual(self, log_lam: jax.Array) -> jax.Array:
        return times_envelope(self.observed.residual, -jnp.exp(log_lam), self.order)

    def likelihood_at(self, log_sigma: jax.Array, log_lam: jax.Array) -> Likelihood:
        if self.observed.log_noise is None:
            return super().likelihood_at(log_sigma, log_lam)
        return diagonal.whitened_likelihood(*self._factorise(log_sigma, log_lam)[1:])

    def posterior(self) -> KernelProcess:
        log_sigma, log_lam = self.log_hyperparameters()
        if self.observed.log_noise is None:
            # λ itself, not exp(log λ): the mean at high order is sensitive to its last digit.
            coefficients = times_envelope(self.observed.residual, -self.kernel.lam, self.order)
            return GaussianProcess(self.kernel, coefficients, self.order, None, None)
        space, white, *_ = self._factorise(log_sigma, log_lam)
        prior_std = jnp.exp(self.log_prior(log_sigma, log_lam) / 2)
        coefficients = prior_std * matmul(space[: len(white)], white)
        return GaussianProcess(self.kernel, coefficients, self.order, prior_std, space)

    def _factorise(self, log_sigma: jax.Array, log_lam: jax.Array) -> _Factorised:
        """QR of the map from standard normal coefficients and noise to the data, scaled row by row.

        The data's covariance matrix, whose condition number is the square of this map's, is never formed.
        """
        dim, (residual, log_noise) = log_lam.shape[0], self.observed
        assert log_noise is not None
        what = "noisy data under the Gaussian kernel"
        multiindex.check_size(len(residual), MAX_NOISY_COEFFICIENTS, what, dim, self.order)
        log_prior = self.log_prior(log_sigma, log_lam)
        certain, log_total = diagonal.total_variance(log_prior, log_noise)
        unit_std = jnp.exp(self.log_prior(0.0, jnp.zeros_like(log_lam)) / 2)
        mixing = jax.vmap(lambda row: times_envelope(row, jnp.ones_like(log_lam), self.order))(jnp.diag(unit_std))
        signal = mixing * (jnp.exp((log_prior - log_total) / 2) / unit_std)[None, :]
        noise = jnp.where(certain, 1, jnp.exp((log_noise - log_total) / 2))
        space, triangle = jnp.linalg.qr(jnp.concatenate([signal, jnp.diag(noise)]))
        white = solve_triangular(triangle, diagonal.whiten(residual, log_total), trans="T")
        return _Factorised(space, white, log_total + 2 * jnp.log(jnp.abs(jnp.diagonal(triangle))), certain)
