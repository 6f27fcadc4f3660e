"""Maximum likelihood estimates of σ and λ from derivative data."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import multiindex
from taylorjax.checks import static_count
from taylorjax.differentiation.data import Derivatives
from taylorjax.inference import diagonal, search
from taylorjax.inference.conditioning import each_model
from taylorjax.inference.diagonal import Likelihood
from taylorjax.inference.problem import Problem, pose
from taylorjax.inference.search import Solver
from taylorjax.inference.taylor import TaylorModel
from taylorjax.kernels.base import DerivativeKernel
from taylorjax.numerics import log_abs
from taylorjax.status import HasStatus, Status, flag, merge


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Fit(HasStatus):
    """A kernel with every hyperparameter set, and a status."""

    kernel: DerivativeKernel
    _flags: jax.Array


def fit(
    kernel: DerivativeKernel,
    data: Derivatives,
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


@functools.partial(jax.jit, static_argnames="solver")
def estimate(problem: Problem, solver: Solver = Solver()) -> Fit:  # noqa: B008
    kernel, data, observed = problem.kernel, problem.data, problem.observed()
    if kernel.lam is None and data.order == 0:
        raise ValueError("Data of `order` 0 say nothing about `lam`. Give the kernel a `lam`, or raise the order.")
    with jax.default_matmul_precision("highest"):
        log_sigma, log_lam, status = each_model(lambda m: _estimate(m, data._inputs.size, solver), problem, observed)
    status = merge(status) | problem.status(observed)
    kernel = with_estimates(kernel, data, jnp.exp(log_sigma), jnp.exp(log_lam))
    return Fit(kernel, status.astype(data._point.dtype))


def with_estimates(kernel: DerivativeKernel, data: Derivatives, sigma: jax.Array, lam: jax.Array) -> DerivativeKernel:
    """Fill the kernel's gaps from rows per output, shaped like f's output."""
    if kernel.sigma is None:
        kernel = kernel._replace(sigma=data._outputs.unflatten(sigma))
    if kernel.lam is None:
        shape = data._inputs.coordinate_shape
        coordinates_first = data._outputs.unflatten(lam.T)
        kernel = kernel._replace(
            lam=jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1).reshape(x.shape[1:] + shape), coordinates_first)
        )
    return kernel


def _estimate(model: TaylorModel, dim: int, solver: Solver) -> tuple[jax.Array, jax.Array, jax.Array]:
    kernel, residual = model.kernel, model.observed.residual
    log_sigma = None if kernel.sigma is None else log_abs(kernel.sigma)
    log_lam = None if kernel.lam is None else log_abs(kernel.lam)
    is_exact = model.observed.log_noise is None
    status = jnp.int32(0)
    if log_sigma is not None and log_lam is not None:
        return log_sigma, log_lam, status
    if is_exact and log_lam is not None:
        log_sigma = sigma_ml(model, log_lam)
    elif is_exact and model.order == 1 and solver.optimizer is None:
        status = flag(log_sigma is None and residual[0] == 0, Status.NO_MINIMUM)
        log_sigma, log_lam = first_order_ml(model, log_sigma)
    else:
        log_sigma, log_lam, status = _numerical_ml(model, dim, log_sigma, log_lam, solver)
    status |= flag(kernel.sigma is None and ~jnp.isfinite(jnp.exp(jnp.abs(log_sigma))), Status.NO_MINIMUM)
    return (
        log_sigma,
        log_lam,
        status | flag(kernel.lam is None and log_lam == -jnp.inf, Status.FLAT_DIRECTION),
    )


def sigma_ml(model: TaylorModel, log_lam: jax.Array) -> jax.Array:
    """log σ for a fixed λ and exact data."""
    return diagonal.log_sigma_ml(model.log_prior(0.0, log_lam), model.orthogonal_residual(log_lam))


def first_order_ml(model: TaylorModel, log_sigma: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """(log σ, log λ) for exact data of order 1: σ² = r₀² / c₀ unless given, and λᵢ = rᵢ² / (σ² c₁)."""
    residual = model.observed.residual
    excess = 2 * log_abs(residual) - model.log_prior(0.0, jnp.zeros_like(residual[1:]))
    if log_sigma is None:
        log_sigma = jnp.where(jnp.any(residual != 0) & (residual[0] == 0), 0, excess[0] / 2)
    return log_sigma, jnp.where(residual[1:] == 0, -jnp.inf, excess[1:] - 2 * log_sigma)


def flat_directions(residual: jax.Array, dim: int, order: int) -> jax.Array:
    """The coordinates along which every derivative vanishes: exactly those with λᵢ = 0."""
    variables, powers = multiindex.sparse_indices(dim, order)
    return ~jnp.zeros(dim, bool).at[variables].max((powers > 0) & (residual != 0)[:, None])


def _numerical_ml(
    model: TaylorModel, dim: int, log_sigma: jax.Array | None, log_lam: jax.Array | None, solver: Solver
) -> tuple[jax.Array, jax.Array, jax.Array]:
    residual = model.observed.residual
    free = np.flatnonzero([log_sigma is None] + [log_lam is None] * dim)
    given = jnp.append(
        jnp.zeros_like(residual[0]) if log_sigma is None else log_sigma,
        jnp.zeros_like(residual, shape=dim) if log_lam is None else log_lam,
    )
    at_zero = jnp.append(jnp.all(residual == 0), flat_directions(residual, dim, model.order))
    if log_sigma is not None and type(model) is TaylorModel:
        # The value adds only a constant, which could be large enough to drown the rest.
        model = dataclasses.replace(model, observed=model.observed._replace(residual=residual.at[0].set(0)))

    def likelihood(theta: jax.Array) -> Likelihood:
        parameters = given.at[free].set(theta)
        return model.likelihood(parameters[0], parameters[1:])

    starts = _starts(model, given, free)[..., free]
    theta, status = search.minimise(likelihood, starts, at_zero[free], solver, model.observed.log_noise is not None)
    parameters = given.at[free].set(theta)
    return parameters[0], parameters[1:], status


def _starts(model: TaylorModel, given: jax.Array, free: np.ndarray) -> jax.Array:
    """A grid of (log σ, log λ), about a regression of the data's logarithms on α, which fixes the units."""
    (residual, log_noise), dim = model.observed, len(given) - 1
    excess = 2 * log_abs(residual) - model.log_prior(given[0], given[1:])
    trust = jnp.isfinite(excess).astype(residual.dtype)
    if log_noise is not None:
        trust *= jnp.where(trust > 0, jax.nn.sigmoid(2 * log_abs(residual) - log_noise - 2) ** 2, 0) + 1e-4
    excess = jnp.where(trust > 0, excess, 0)
    design = np.insert(multiindex.indices(dim, model.order), 0, 2, axis=1)[:, free].astype(residual.dtype)
    gram = design.T @ (trust[:, None] * design)
    ridge = jnp.diag(1e-5 * jnp.diagonal(gram) + 1e-10)
    shift = jnp.linalg.solve(gram + ridge, (trust * excess) @ design)
    guess = given.at[free].set(shift)

    # Raise the prior until no datum lies far outside it, where the likelihood would overflow.
    sigma_axis = np.eye(dim + 1, dtype=residual.dtype)[0]
    axis = sigma_axis if free[0] == 0 else 1 - sigma_axis
    slopes = design @ axis[free]
    counts = (trust > 0.25) & (slopes > 0)
    lift = jnp.max(jnp.where(counts, (excess - design @ shift) / np.maximum(slopes, 1), -jnp.inf))
    guess += jnp.where(jnp.any(counts), lift, 0) * axis
    if model.is_convex:
        return guess[None, None]
    offsets = search.OFFSETS.astype(residual.dtype)
    if free[0] > 0 or len(free) == 1:
        return guess[None, None] + offsets[:, None, None] * axis[None, None]

    def row(log_lam: jax.Array) -> jax.Array:
        log_sigmas = jnp.append(guess[0] + offsets[7:-7:2], jnp.nan_to_num(sigma_ml(model, log_lam), neginf=0))
        return jax.vmap(lambda log_sigma: jnp.append(log_sigma, log_lam))(log_sigmas)

    return jax.vmap(row)(guess[None, 1:] + offsets[:, None])
