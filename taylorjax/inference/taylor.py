"""The likelihood and the posterior under a Taylor kernel. Both cost O(N)."""

import dataclasses

import jax
import jax.numpy as jnp

from taylorjax import polynomial
from taylorjax.inference import diagonal
from taylorjax.inference.diagonal import Likelihood, Observed
from taylorjax.inference.posterior import Process
from taylorjax.kernels.base import DerivativeKernel
from taylorjax.kernels.scaled import Scaled
from taylorjax.numerics import log_abs


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class TaylorProcess(Process):
    """The mean is a polynomial. The covariance is the kernel's tail, plus what noise leaves unknown."""

    kernel: DerivativeKernel
    coefficients: jax.Array
    coefficient_std: jax.Array | None
    order: int = dataclasses.field(metadata={"static": True})

    def mean(self, h: jax.Array) -> jax.Array:
        return polynomial.evaluate(self.coefficients, h, self.order)

    def tail(self, h: jax.Array, g: jax.Array | None) -> Scaled:
        return self.kernel._tail(self.order, h, g)

    def factors(self, h: jax.Array) -> jax.Array:
        if self.coefficient_std is None:
            return h[:0]
        return jnp.where(self.coefficient_std == 0, 0, self.coefficient_std * polynomial.monomials(h, self.order))


@dataclasses.dataclass(frozen=True)
class TaylorModel:
    """One output's data under a kernel. Hyperparameters come as logarithms, −inf for 0."""

    kernel: DerivativeKernel
    dim: int
    order: int
    observed: Observed

    @property
    def is_convex(self) -> bool:
        """Is the likelihood convex in (log σ, log λ)?"""
        return self.observed.log_noise is None

    def log_prior(self, log_sigma: jax.Array | float, log_lam: jax.Array) -> jax.Array:
        """The log prior variance σ² c_α λ^α / α!² of every coefficient."""
        log_weights = self.kernel._log_weights(log_lam.shape[0], self.order).astype(log_lam.dtype)
        return polynomial.log_monomials(log_lam, self.order) + log_weights + 2 * log_sigma

    def orthogonal_residual(self, log_lam: jax.Array) -> jax.Array:
        """The data in the basis in which they are independent a priori."""
        return self.observed.residual

    def likelihood_at(self, log_sigma: jax.Array, log_lam: jax.Array) -> Likelihood:
        rows = self.observed._replace(residual=self.orthogonal_residual(log_lam))
        return diagonal.likelihood(self.log_prior(log_sigma, log_lam), rows)

    def log_hyperparameters(self) -> tuple[jax.Array, jax.Array]:
        return log_abs(self.kernel.sigma), log_abs(self.kernel.lam)

    def posterior(self) -> Process:
        log_prior = self.log_prior(*self.log_hyperparameters())
        return TaylorProcess(self.kernel, *diagonal.update(log_prior, self.observed), self.order)

    def likelihood(self) -> Likelihood:
        return self.likelihood_at(*self.log_hyperparameters())

    def whitened(self) -> jax.Array:
        log_sigma, log_lam = self.log_hyperparameters()
        residual, log_prior = self.orthogonal_residual(log_lam), self.log_prior(log_sigma, log_lam)
        return jnp.where((log_prior == -jnp.inf) & (residual != 0), jnp.inf, diagonal.whiten(residual, log_prior))
