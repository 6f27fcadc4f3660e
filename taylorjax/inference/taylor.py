"""The likelihood and the posterior under a Taylor kernel. Both cost O(N)."""

import dataclasses

import jax
import jax.numpy as jnp

from taylorjax import polynomial
from taylorjax.inference import diagonal
from taylorjax.inference.diagonal import Likelihood, Observed
from taylorjax.inference.posterior import Process
from taylorjax.kernels.base import DerivativeKernel
from taylorjax.numerics import log_abs, safe_norm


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

    def covariance(self, h: jax.Array, g: jax.Array | None = None) -> jax.Array:
        tail = self.kernel._tail(self.order, h, g).value()
        if self.coefficient_std is None:
            return tail
        return tail + jnp.sum(self._noise_terms(h) * self._noise_terms(h if g is None else g))

    def std(self, h: jax.Array) -> jax.Array:
        tail = self.kernel._tail(self.order, h).sqrt()
        return tail if self.coefficient_std is None else safe_norm(jnp.append(self._noise_terms(h), tail))

    def _noise_terms(self, h: jax.Array) -> jax.Array:
        assert self.coefficient_std is not None
        return jnp.where(self.coefficient_std == 0, 0, self.coefficient_std * polynomial.monomials(h, self.order))


@dataclasses.dataclass(frozen=True)
class TaylorModel:
    """One output's data under a kernel. Hyperparameters come as logarithms, −inf for 0."""

    kernel: DerivativeKernel
    order: int
    observed: Observed

    @property
    def is_convex(self) -> bool:
        """Is the likelihood convex in (log σ, log λ)?"""
        return self.observed.log_noise is None

    def log_prior(self, log_sigma: jax.Array | float, log_lam: jax.Array) -> jax.Array:
        """The log prior variance σ² c_α λ^α / α!² of every coefficient."""
        log_weights = self.kernel._log_weights(log_lam.shape[0], self.order).astype(log_lam.dtype)
        return 2 * log_sigma + log_weights + polynomial.log_monomials(log_lam, self.order)

    def orthogonal_residual(self, log_lam: jax.Array) -> jax.Array:
        """The data in the basis in which they are independent a priori."""
        return self.observed.residual

    def likelihood(self, log_sigma: jax.Array, log_lam: jax.Array) -> Likelihood:
        rows = self.observed._replace(residual=self.orthogonal_residual(log_lam))
        return diagonal.likelihood(self.log_prior(log_sigma, log_lam), rows)

    def log_hyperparameters(self) -> tuple[jax.Array, jax.Array]:
        return log_abs(self.kernel.sigma), log_abs(self.kernel.lam)

    def posterior(self) -> Process:
        log_prior = self.log_prior(*self.log_hyperparameters())
        return TaylorProcess(self.kernel, *diagonal.update(log_prior, self.observed), self.order)
