"""The likelihood and the posterior under the Gaussian kernel (paper, Section 4).

With the envelope w(h) = exp(−½ Σ λᵢ hᵢ²), the process f / w has the exponential kernel. Exact derivatives of f
determine those of f / w, so they need no matrix. Independent noise on the derivatives of f is correlated noise on those
of f / w, so noisy data need a QR factorisation.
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
    """Multiply a series by exp(−½ Σ λᵢ hᵢ²) and truncate it at `order`. Pass −λ to divide by that envelope."""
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
    """The posterior under the Gaussian kernel. Its mean is the envelope w times a polynomial."""

    kernel: DerivativeKernel
    coefficients: jax.Array  # of f / w
    prior_std: jax.Array | None  # of those coefficients; with noise only
    observed_space: jax.Array | None  # (2N, N): the Q of `GaussianModel._factorise`; with noise only

    def mean_of_one(self, h: jax.Array) -> jax.Array:
        envelope, h = self._envelope(h)
        return envelope * polynomials.evaluate(self.coefficients, h, self.order)

    def describe(self, dim: int) -> tuple[int, list[str], str]:
        order, terms, source = super().describe(dim)
        return order, [f"exp(-lam h^2 / 2) ({each})" for each in terms], source

    def _envelope(self, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The envelope w(h), and h itself, set to 0 where w underflows so that the polynomial cannot overflow."""
        envelope = jnp.exp(-jnp.sum(self.kernel.lam * h * h) / 2)
        return envelope, jnp.where(envelope == 0, 0, h)

    def factors_of_one(self, h: jax.Array) -> jax.Array:
        """The features at h, minus their projection on the space that the data observe.

        The variance is the squared norm of this vector, so rounding error cannot make it negative.
        """
        if self.prior_std is None or self.observed_space is None:
            return h[:0]
        envelope, h = self._envelope(h)
        features = jnp.pad(envelope * self.prior_std * polynomials.monomials(h, self.order), (0, len(self.prior_std)))
        with jax.default_matmul_precision("highest"):
            return features - self.observed_space @ (features @ self.observed_space)


class _Factorisation(NamedTuple):
    observed_space: jax.Array  # Q: an orthonormal basis of the directions that the data observe
    whitened: jax.Array  # the residual, transformed to independent standard normals
    log_variance: jax.Array  # of each datum, given the data before it
    no_variance: jax.Array  # which data have zero variance


class GaussianModel(TaylorModel):
    """One output's data under the Gaussian kernel: the exponential kernel's model, applied to f / w."""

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
            # Use λ itself, not exp(log λ): at high order the mean is sensitive to the last digit of λ.
            coefficients = times_envelope(self.observed.residual, -self.kernel.lam, self.order)
            return GaussianProcess(self.kernel, coefficients, self.order, None, None)
        space, whitened, *_ = self._factorise(log_sigma, log_lam)
        prior_std = jnp.exp(self.log_prior(log_sigma, log_lam) / 2)
        coefficients = prior_std * matmul(space[: len(whitened)], whitened)
        return GaussianProcess(self.kernel, coefficients, self.order, prior_std, space)

    def _factorise(self, log_sigma: jax.Array, log_lam: jax.Array) -> _Factorisation:
        """Factorise the data's covariance matrix without forming it, which would square the condition number.

        The data are a linear map of 2N standard normals: N for the coefficients and N for the noise. This takes the QR
        factorisation of the transpose of that map, after scaling each datum.
        """
        dim, (residual, log_noise) = log_lam.shape[0], self.observed
        assert log_noise is not None
        what = "noisy data under the Gaussian kernel"
        multiindex.check_size(len(residual), MAX_NOISY_COEFFICIENTS, what, dim, self.order)
        log_prior = self.log_prior(log_sigma, log_lam)
        no_variance, log_total = diagonal.total_variance(log_prior, log_noise)
        unit_std = jnp.exp(self.log_prior(0.0, jnp.zeros_like(log_lam)) / 2)
        mixing = jax.vmap(lambda row: times_envelope(row, jnp.ones_like(log_lam), self.order))(jnp.diag(unit_std))
        signal = mixing * (jnp.exp((log_prior - log_total) / 2) / unit_std)[None, :]
        noise = jnp.where(no_variance, 1, jnp.exp((log_noise - log_total) / 2))
        space, triangle = jnp.linalg.qr(jnp.concatenate([signal, jnp.diag(noise)]))
        whitened = solve_triangular(triangle, diagonal.whiten(residual, log_total), trans="T")
        return _Factorisation(space, whitened, log_total + 2 * jnp.log(jnp.abs(jnp.diagonal(triangle))), no_variance)
