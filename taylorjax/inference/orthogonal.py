"""Inference from orthogonal data. As for Taylor data, the work is done row by row in `diagonal`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.inference import diagonal, search
from taylorjax.inference.coefficients import Coefficients, project, rows_of
from taylorjax.inference.diagonal import Likelihood, Observed
from taylorjax.inference.posterior import Process
from taylorjax.inference.problem import Problem
from taylorjax.kernels.orthogonal import BasisKernel
from taylorjax.kernels.scaled import Scaled
from taylorjax.layout import Layout
from taylorjax.numerics import log_abs


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class OrthogonalProcess(Process):
    """Every listed coefficient has a mean and a standard deviation: the prior's, if it was not observed."""

    kernel: BasisKernel
    coefficients: jax.Array
    coefficient_std: jax.Array
    order: int = dataclasses.field(metadata={"static": True})

    def mean(self, h: jax.Array) -> jax.Array:
        return jnp.sum(self.coefficients * self.kernel._features(self.order, h))

    def tail(self, h: jax.Array, g: jax.Array | None) -> Scaled:
        return self.kernel._tail(self.order, h, g)

    def factors(self, h: jax.Array) -> jax.Array:
        return jnp.where(self.coefficient_std == 0, 0, self.coefficient_std * self.kernel._features(self.order, h))


@dataclasses.dataclass(frozen=True)
class OrthogonalModel:
    """One output's data under a kernel."""

    kernel: BasisKernel
    order: int
    rows: np.ndarray
    observed: Observed

    def log_weights(self) -> jax.Array:
        return self.kernel._log_weights(self.order, self.observed.residual.dtype)

    def likelihood_at(self, log_sigma: jax.Array) -> Likelihood:
        return diagonal.likelihood(2 * log_sigma + self.log_weights()[self.rows], self.observed)

    def likelihood(self) -> Likelihood:
        return self.likelihood_at(log_abs(self.kernel.sigma))

    def whitened(self) -> jax.Array:
        return diagonal.whiten(self.observed.residual, 2 * log_abs(self.kernel.sigma) + self.log_weights()[self.rows])

    def posterior(self) -> Process:
        log_prior = 2 * log_abs(self.kernel.sigma) + self.log_weights()
        mean, std = diagonal.update(log_prior[self.rows], self.observed)
        prior_std = jnp.exp(log_prior / 2)
        return OrthogonalProcess(
            self.kernel,
            jnp.zeros_like(prior_std).at[self.rows].set(mean),
            prior_std.at[self.rows].set(0 if std is None else std),
            self.order,
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class OrthogonalProblem(Problem):
    kernel: BasisKernel
    data: Coefficients

    @property
    def inputs(self) -> Layout:
        return self.kernel._inputs()

    @property
    def origin(self) -> jax.Array:
        return jnp.zeros(self.inputs.size, self.dtype)

    def degrees(self) -> np.ndarray:
        return np.abs(self.data.indices)

    def log_scales(self) -> np.ndarray:
        return self.kernel._log_scales(self.data.order)[rows_of(self.kernel, self.data.indices)]

    def residual(self) -> tuple[jax.Array, jax.Array]:
        table, status = self.data._table, self.data.status
        if self.prior_mean is not None:
            prior = project(self.prior_mean, self.kernel, self.data.indices, self.dtype)
            table, status = table - prior._table, status | prior.status
        return diagonal.whiten(table, 2 * self.log_scales()[:, None].astype(self.dtype)), status

    def model(self, kernel: Any, observed: Observed) -> OrthogonalModel:
        return OrthogonalModel(kernel, self.data.order, rows_of(kernel, self.data.indices), observed)

    def estimate(self, model: OrthogonalModel, solver: search.Solver) -> tuple[dict[str, jax.Array], jax.Array]:
        residual, log_noise = model.observed
        log_sigma = diagonal.log_sigma_ml(model.log_weights()[model.rows], residual)
        if log_noise is None:
            return {"sigma": log_sigma}, jnp.int32(0)
        # Noise in rows of little weight inflates the exact-data estimate, so each row proposes its own too.
        proposals = jnp.append(log_abs(residual) - model.log_weights()[model.rows] / 2, log_sigma)
        proposals = jnp.sort(jnp.where(jnp.isfinite(proposals), proposals, 0))
        theta, status = search.minimise(
            lambda theta: model.likelihood_at(theta[0]),
            proposals[:, None, None],
            jnp.all(residual == 0)[None],
            solver,
            is_noisy=True,
        )
        return {"sigma": theta[0]}, status
