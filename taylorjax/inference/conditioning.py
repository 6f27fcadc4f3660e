"""The public steps of inference, for derivatives and orthogonal data alike."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from taylorjax.checks import static_count
from taylorjax.differentiation.compilation import compiled
from taylorjax.differentiation.data import Derivatives, require_single
from taylorjax.inference.coefficients import Coefficients
from taylorjax.inference.derivative_problem import DerivativeProblem
from taylorjax.inference.orthogonal import OrthogonalProblem
from taylorjax.inference.posterior import Posterior
from taylorjax.inference.problem import Problem
from taylorjax.inference.search import Solver
from taylorjax.kernels.base import DerivativeKernel, Kernel
from taylorjax.kernels.orthogonal import BasisKernel
from taylorjax.status import HasStatus, Status, flag, merge

Data = Derivatives | Coefficients


def pose(kernel: Kernel, data: Data, prior_mean: Any, noise: Any) -> Any:
    if not isinstance(data, Data):
        raise TypeError(f"`data` must be `tj.Derivatives` or `tj.Coefficients`, got {data!r}.")
    require_single("data", data._flags)
    if isinstance(data, Derivatives) and isinstance(kernel, DerivativeKernel):
        return DerivativeProblem.pose(kernel, data, prior_mean, noise)
    if isinstance(data, Coefficients) and isinstance(kernel, BasisKernel):
        return OrthogonalProblem.pose(kernel, data, prior_mean, noise)
    example = "tj.Exponential(lam=1.0)" if isinstance(data, Derivatives) else "tj.Periodic(2)"
    raise TypeError(f"`kernel` must be a kernel for {type(data).__name__}, such as `{example}`; got {kernel!r}.")


def condition(kernel: Kernel, data: Data, prior_mean: Any = None, noise: Any = None) -> Posterior:
    """The Gaussian process with this kernel and prior mean, conditioned on `data`.

    `noise` is the standard deviation of the data: a scalar, one per order, or one per datum.
    """
    problem = pose(kernel, data, prior_mean, noise)
    kernel._require_given()
    return fit_and_condition(problem)


@compiled()
def fit_and_condition(problem: Problem) -> Posterior:
    fitted = estimate(problem, Solver())
    problem = dataclasses.replace(problem, kernel=fitted.kernel)
    return problem.posterior(problem.each_output(lambda model: model.posterior())[0], fitted.status)


def neg_log_likelihood(kernel: Kernel, data: Data, prior_mean: Any = None, noise: Any = None) -> jax.Array:
    """−log of the density of the data (the derivatives D^α f(a) themselves), constants included.

    It is summed over f's outputs. Where σ = 0 or λᵢ = 0 leaves a datum no variance, it is −inf if the
    datum agrees with the prior mean and +inf if not.
    """
    problem = pose(kernel, data, prior_mean, noise)
    kernel._require_given()
    return _neg_log_likelihood(problem)


@compiled()
def _neg_log_likelihood(problem: Problem) -> jax.Array:
    (values, is_degenerate), status = problem.each_output(lambda model: model.likelihood())
    total = jnp.sum(values + float(problem.log_scales().sum()))
    total = jnp.where(jnp.any(is_degenerate) & jnp.isfinite(total), -jnp.inf, total)
    return jnp.where(status & Status.INVALID_HYPERPARAMETER.value, jnp.nan, total)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Fit(HasStatus):
    """A kernel with every hyperparameter set, and a status."""

    kernel: Any
    _flags: jax.Array


def fit(
    kernel: Kernel,
    data: Data,
    prior_mean: Any = None,
    noise: Any = None,
    optimizer: Any = None,
    *,
    max_steps: int | None = None,
) -> Fit:
    """Set the hyperparameters that `kernel` leaves as None by maximum likelihood, for each output of f.

    By default this uses closed forms where they exist, and Newton's method on the logarithms elsewhere.
    `optimizer`, any optax optimiser, replaces Newton's method. The estimates are differentiable in the data.
    """
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"`optimizer` must be an optax optimiser, such as `optax.lbfgs()`; got {optimizer!r}.")
    solver = Solver(optimizer, None if max_steps is None else static_count("max_steps", max_steps, 1))
    return estimate(pose(kernel, data, prior_mean, noise), solver)


@compiled("solver")
def estimate(problem: Problem, solver: Solver) -> Fit:
    is_given = not problem.kernel._missing()
    with jax.default_matmul_precision("highest"):
        (logs, statuses), status = problem.each_output(
            lambda model: ({}, jnp.int32(0)) if is_given else problem.estimate(model, solver)
        )
    estimates = {name: jnp.exp(logs[name]) for name in problem.kernel._missing()}
    if "sigma" in estimates:
        status |= flag((estimates["sigma"] == 0) | jnp.isinf(estimates["sigma"]), Status.NO_MINIMUM)
    if "lam" in estimates:
        status |= flag(estimates["lam"] == 0, Status.FLAT_DIRECTION)
    kernel = problem.kernel._with_estimates(estimates, problem.inputs, problem.outputs)
    return Fit(kernel, (status | merge(statuses)).astype(problem.dtype))
