"""The likelihood and the posterior under a Taylor kernel (paper, Sections 2.3, 2.5 and 3). Both cost O(N)."""

import dataclasses

import jax
import jax.numpy as jnp

from taylorjax import polynomials
from taylorjax.inference import diagonal
from taylorjax.inference.diagonal import Likelihood, Observed
from taylorjax.inference.process import KernelProcess
from taylorjax.kernels import DerivativeKernel
from taylorjax.numerics import log_abs


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TaylorProcess(KernelProcess):
    """The posterior under a Taylor kernel (paper, Section 2.3).

    The mean is a polynomial. The covariance is the kernel's tail, plus the uncertainty that noise leaves in the
    polynomial's coefficients.
    """

    kernel: DerivativeKernel
    coefficient_std: jax.Array | None  # None for exact data

    def mean_of_one(self, h: jax.Array) -> jax.Array:
        return polynomials.evaluate(self.coefficients, h, self.order)

    def factors_of_one(self, h: jax.Array) -> jax.Array:
        if self.coefficient_std is None:
            return h[:0]
        return jnp.where(self.coefficient_std == 0, 0, self.coefficient_std * polynomials.monomials(h, self.order))


@dataclasses.dataclass(frozen=True)
class TaylorModel:
    """One output's derivatives under a kernel. The methods take hyperparameters as logarithms, with −inf for 0."""

    kernel: DerivativeKernel
    dim: int
    order: int
    observed: Observed

    @property
    def is_convex(self) -> bool:
        """Whether the negative log likelihood is convex in (log σ, log λ)."""
        return self.observed.log_noise is None

    def log_prior(self, log_sigma: jax.Array | float, log_lam: jax.Array) -> jax.Array:
        """The log prior variance σ² c_α λ^α / α!² of every coefficient."""
        log_weights = self.kernel.log_weights(log_lam.shape[0], self.order).astype(log_lam.dtype)
        return polynomials.log_monomials(log_lam, self.order) + log_weights + 2 * log_sigma

    def orthogonal_residual(self, log_lam: jax.Array) -> jax.Array:
        """The coefficients of f − m in a basis that makes them independent a priori: here, the monomials."""
        return self.observed.residual

    def likelihood_at(self, log_sigma: jax.Array, log_lam: jax.Array) -> Likelihood:
        rows = self.observed._replace(residual=self.orthogonal_residual(log_lam))
        return diagonal.likelihood(self.log_prior(log_sigma, log_lam), rows)

    def log_hyperparameters(self) -> tuple[jax.Array, jax.Array]:
        return log_abs(self.kernel.sigma), log_abs(self.kernel.lam)

    def posterior(self) -> KernelProcess:
        log_prior = self.log_prior(*self.log_hyperparameters())
        mean, std = diagonal.update(log_prior, self.observed)
        return TaylorProcess(self.kernel, mean, self.order, std)

    def likelihood(self) -> Likelihood:
        return self.likelihood_at(*self.log_hyperparameters())

    def whitened(self) -> jax.Array:
        """The coefficients of f − m in an orthonormal basis of the kernel's Hilbert space."""
        log_sigma, log_lam = self.log_hyperparameters()
        residual, log_prior = self.orthogonal_residual(log_lam), self.log_prior(log_sigma, log_lam)
        return jnp.where((log_prior == -jnp.inf) & (residual != 0), jnp.inf, diagonal.whiten(residual, log_prior))
