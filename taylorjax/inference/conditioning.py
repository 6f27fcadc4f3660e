"""The posterior and the likelihood for a kernel whose hyperparameters are all known (paper, Sections 2 and 3)."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from taylorjax.inference.coefficients import rows_of
from taylorjax.inference.diagonal import Observed
from taylorjax.inference.gaussian import GaussianModel
from taylorjax.inference.observations import Data, Noise, Observations, log_scales, observe
from taylorjax.inference.orthogonal import OrthogonalModel
from taylorjax.inference.process import LookaheadProcess
from taylorjax.inference.taylor import TaylorModel
from taylorjax.kernels import BasisKernel, DerivativeKernel, Gaussian, Kernel
from taylorjax.layout import PyTree
from taylorjax.posterior import Posterior, Process
from taylorjax.program import compiled
from taylorjax.status import Status, flag

T = TypeVar("T")
Model = TaylorModel | OrthogonalModel


def each_output(function: Callable[[Model], T], kernel: Kernel, data: Observations) -> T:
    """Build the model of each output of f and map `function` over the models. `data` must hold no look-ahead."""

    def of_one(kernel: BasisKernel | DerivativeKernel, observed: Observed) -> T:
        if isinstance(kernel, BasisKernel):
            return function(OrthogonalModel(kernel, data.order, rows_of(kernel, data.indices), observed))
        kind = GaussianModel if isinstance(kernel, Gaussian) else TaylorModel
        return function(kind(kernel, data.frame.inputs.size, data.order, observed))

    kernels = kernel.per_output(data.frame.inputs, data.frame.outputs, data.residual.dtype)
    return jax.vmap(of_one)(kernels, Observed(data.residual.T, data.log_noise))  # type: ignore[arg-type]


def input_status(kernel: Kernel, data: Observations) -> jax.Array:
    """The flags of the data, with `INVALID_HYPERPARAMETER` if the kernel has a value out of range."""
    return data.status | flag(~kernel.is_valid(), Status.INVALID_HYPERPARAMETER)


def condition(kernel: Kernel, data: Data, prior_mean: PyTree = None, noise: Noise = None) -> Posterior:
    """Condition a Gaussian process with this kernel and prior mean on `data`.

    For a Taylor kernel and exact derivatives, the posterior mean is the prior mean m plus the Taylor polynomial of
    f − m. The covariance is the kernel's series without the terms up to the order of the data (Karvonen et al.,
    arXiv:2102.00877, Section 2.3).

    Args:
        kernel: A kernel with every hyperparameter set, by you or by `fit`.
        data: `Derivatives`, or `Coefficients` for an orthogonal kernel.
        prior_mean: The prior mean m: a function like f, or a constant. By default 0.
        noise: The standard deviation of the data: a scalar, one per order, or one per datum. By default they are exact.

    Returns:
        The `Posterior`.

    Raises:
        ValueError: If a hyperparameter of `kernel` is None.
        TypeError: If `kernel` is not a kernel for this kind of data.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> post = tj.condition(tj.Szego(sigma=1.0, lam=1.0), tj.derivatives(jnp.exp, 0.0, 1))
        >>> print(f"{post.mean(0.5):.3f} {post.variance(0.5):.3f}")  # z² / (1 − z), with z = 0.25
        1.500 0.083
    """
    observations = observe(kernel, data, prior_mean, noise)
    kernel.require_given()
    return posterior(kernel, observations)


@compiled()
def posterior(kernel: Kernel, data: Observations, status: jax.Array | int = 0) -> Posterior:
    """Condition on checked observations, which may hold a look-ahead. `status` has any flags from the kernel's fit."""
    known = each_output(lambda model: model.posterior(), kernel, data.without_lookahead())
    processes: Process = known
    if data.top > data.order:
        with_lookahead = each_output(lambda model: model.posterior(), kernel, data.with_lookahead_as_data())
        lookahead_terms = with_lookahead.coefficients.at[:, : known.coefficients.shape[1]].set(0)
        processes = LookaheadProcess(known, dataclasses.replace(with_lookahead, coefficients=lookahead_terms))
    return data.posterior(kernel, processes, status | input_status(kernel, data))


def neg_log_likelihood(kernel: Kernel, data: Data, prior_mean: PyTree = None, noise: Noise = None) -> jax.Array:
    """The negative log marginal likelihood of the data, constants included.

    The density is that of the derivatives D^α f(a) themselves, not of the Taylor coefficients. See Karvonen et al.,
    arXiv:2102.00877, Section 3.

    Args:
        kernel: A kernel with every hyperparameter set, by you or by `fit`.
        data: `Derivatives`, or `Coefficients` for an orthogonal kernel.
        prior_mean: The prior mean m: a function like f, or a constant. By default 0.
        noise: The standard deviation of the data: a scalar, one per order, or one per datum. By default they are exact.

    Returns:
        A scalar, summed over f's outputs. If σ = 0 or λᵢ = 0 leaves a datum with no variance, the result is −inf when
        that datum agrees with the prior mean, and +inf when it does not.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> data = tj.derivatives(jnp.exp, 0.0, 0)
        >>> print(f"{tj.neg_log_likelihood(tj.Exponential(1.0, 1.0), data):.3f}")  # (1 + log 2π) / 2
        1.419
    """
    observations = observe(kernel, data, prior_mean, noise)
    kernel.require_given()
    return _neg_log_likelihood(kernel, observations)


@compiled()
def _neg_log_likelihood(kernel: Kernel, data: Observations) -> jax.Array:
    values, is_degenerate = each_output(lambda model: model.likelihood(), kernel, data)
    total = jnp.sum(values + float(log_scales(kernel, data).sum()))
    total = jnp.where(jnp.any(is_degenerate) & jnp.isfinite(total), -jnp.inf, total)
    return jnp.where(input_status(kernel, data) & Status.INVALID_HYPERPARAMETER.value, jnp.nan, total)
