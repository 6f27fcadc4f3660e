"""The likelihood and the posterior for orthogonal data (paper, Section 5.1), computed row by row in `diagonal`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import printing
from taylorjax.inference import diagonal
from taylorjax.inference.diagonal import Likelihood, Observed
from taylorjax.inference.process import KernelProcess
from taylorjax.kernels import BasisKernel
from taylorjax.numerics import log_abs


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class OrthogonalProcess(KernelProcess):
    """The posterior from orthogonal data.

    It holds a mean and a std for every index in `kernel.indices(order)`. A coefficient that was not observed keeps
    those of the prior.
    """

    kernel: BasisKernel
    coefficient_std: jax.Array

    def mean_of_one(self, h: jax.Array) -> jax.Array:
        return jnp.sum(self.coefficients * self.kernel.features(self.order, h))

    def factors_of_one(self, h: jax.Array) -> jax.Array:
        return jnp.where(self.coefficient_std == 0, 0, self.coefficient_std * self.kernel.features(self.order, h))

    def describe(self, dim: int) -> tuple[int, list[str], str]:
        indices = self.kernel.indices(self.order)
        return self.order, printing.sums(self.coefficients, lambda row: f"phi[{indices[row]}]", True), ""


@dataclasses.dataclass(frozen=True)
class OrthogonalModel:
    """One output's orthogonal data under a kernel. The methods mirror those of `TaylorModel`."""

    kernel: BasisKernel
    order: int
    rows: np.ndarray  # the position of each datum in `kernel.indices(order)`
    observed: Observed

    def log_weights(self) -> jax.Array:
        return self.kernel.log_weights(self.order, self.observed.residual.dtype)

    def likelihood_at(self, log_sigma: jax.Array) -> Likelihood:
        return diagonal.likelihood(2 * log_sigma + self.log_weights()[self.rows], self.observed)

    def likelihood(self) -> Likelihood:
        return self.likelihood_at(log_abs(self.kernel.sigma))

    def whitened(self) -> jax.Array:
        return diagonal.whiten(self.observed.residual, 2 * log_abs(self.kernel.sigma) + self.log_weights()[self.rows])

    def posterior(self) -> KernelProcess:
        log_prior = 2 * log_abs(self.kernel.sigma) + self.log_weights()
        mean, std = diagonal.update(log_prior[self.rows], self.observed)
        prior_std = jnp.exp(log_prior / 2)
        return OrthogonalProcess(
            self.kernel,
            jnp.zeros_like(prior_std).at[self.rows].set(mean),
            self.order,
            prior_std.at[self.rows].set(0 if std is None else std),
        )
