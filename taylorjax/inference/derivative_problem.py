"""Derivative data as a `Problem`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from taylorjax import multiindex
from taylorjax.differentiation.data import Derivatives
from taylorjax.differentiation.methods import differentiate
from taylorjax.inference import estimation
from taylorjax.inference.diagonal import Observed
from taylorjax.inference.gaussian import GaussianModel
from taylorjax.inference.problem import Problem
from taylorjax.inference.search import Solver
from taylorjax.inference.taylor import TaylorModel
from taylorjax.kernels.base import DerivativeKernel
from taylorjax.kernels.gaussian import Gaussian
from taylorjax.layout import Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DerivativeProblem(Problem):
    kernel: DerivativeKernel
    data: Derivatives

    @property
    def inputs(self) -> Layout:
        return self.data._inputs

    @property
    def origin(self) -> jax.Array:
        return self.data._point

    def degrees(self) -> np.ndarray:
        return multiindex.degrees(self.inputs.size, self.data.order)

    def log_scales(self) -> np.ndarray:
        return multiindex.log_factorials(self.inputs.size, self.data.order)

    def residual(self) -> tuple[jax.Array, jax.Array]:
        if self.prior_mean is None:
            return self.data._table, self.data.status
        prior = differentiate(self.prior_mean, self.origin, self.data.order)
        return self.data._table - prior._table, self.data.status | prior.status

    def model(self, kernel: Any, observed: Observed) -> TaylorModel:
        kind = GaussianModel if isinstance(kernel, Gaussian) else TaylorModel
        return kind(kernel, self.inputs.size, self.data.order, observed)

    def estimate(self, model: TaylorModel, solver: Solver) -> tuple[dict[str, jax.Array], jax.Array]:
        return estimation.estimate(model, solver)
