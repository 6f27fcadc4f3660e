"""The posterior and the likelihood of derivative data, for given hyperparameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from taylorjax import multiindex
from taylorjax.differentiation.data import Derivatives
from taylorjax.inference.diagonal import Observed
from taylorjax.inference.gaussian import GaussianModel
from taylorjax.inference.posterior import Posterior, Process
from taylorjax.inference.problem import Problem, pose
from taylorjax.inference.taylor import TaylorModel
from taylorjax.kernels.base import DerivativeKernel
from taylorjax.kernels.gaussian import Gaussian
from taylorjax.status import Status


def each_model(function: Callable[[TaylorModel], Any], problem: Problem, observed: Observed) -> Any:
    """Map `function` over the outputs of f."""
    model = GaussianModel if isinstance(problem.kernel, Gaussian) else TaylorModel
    return jax.vmap(lambda kernel, rows: function(model(kernel, problem.data.order, rows)))(problem.kernels(), observed)


def condition(kernel: DerivativeKernel, data: Derivatives, prior_mean: Any = None, noise: Any = None) -> Posterior:
    """The Gaussian process with this kernel and prior mean, conditioned on `data`.

    `noise` is the standard deviation of the derivatives: a scalar, one per order, or one per datum.
    """
    problem = pose(kernel, data, prior_mean, noise)
    kernel._require_given()
    return solve(problem)


@jax.jit
def solve(problem: Problem, status: jax.Array | int = 0) -> Posterior:
    observed = problem.observed()
    processes = each_model(lambda model: model.posterior(), problem, observed)
    return assemble(problem, processes, problem.status(observed) | status)


def assemble(problem: Problem, processes: Process, status: jax.Array) -> Posterior:
    data = problem.data
    dtype = data._point.dtype
    kernel = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), problem.kernel)
    return Posterior(
        kernel, processes, data._point, problem.prior_mean, status.astype(dtype), data._inputs, data._outputs
    )


def neg_log_likelihood(
    kernel: DerivativeKernel, data: Derivatives, prior_mean: Any = None, noise: Any = None
) -> jax.Array:
    """−log of the density of the derivatives D^α f(a), constants included, summed over f's outputs.

    Where σ = 0 or λᵢ = 0 leaves a datum no variance, it is −inf if the datum agrees and +inf if not.
    """
    problem = pose(kernel, data, prior_mean, noise)
    kernel._require_given()
    return _neg_log_likelihood(problem)


@jax.jit
def _neg_log_likelihood(problem: Problem) -> jax.Array:
    observed, order = problem.observed(), problem.data.order
    values, is_degenerate = each_model(lambda model: model.likelihood(*model.log_hyperparameters()), problem, observed)
    # The data are derivatives, not coefficients.
    jacobian = float(multiindex.log_factorials(problem.data._inputs.size, order).sum())
    total = jnp.sum(values + jacobian)
    total = jnp.where(jnp.any(is_degenerate) & jnp.isfinite(total), -jnp.inf, total)
    return jnp.where(problem.status(observed) & Status.INVALID_HYPERPARAMETER.value, jnp.nan, total)
