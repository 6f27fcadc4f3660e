"""Maximum likelihood estimates of σ and λ: the paper's closed forms, and starting points for a numerical search."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.inference import diagonal
from taylorjax.inference.diagonal import Likelihood
from taylorjax.inference.fitting import search
from taylorjax.inference.fitting.search import Solver
from taylorjax.inference.orthogonal import OrthogonalModel
from taylorjax.inference.taylor import TaylorModel
from taylorjax.numerics import log_abs
from taylorjax.polynomials import multiindex
from taylorjax.status import Status, flag

_Estimates = tuple[dict[str, jax.Array], jax.Array]
# `_starting_grid` fits a weighted regression, in which an exact datum has weight 1 and a noisy one at least
# `_MIN_WEIGHT`. The prior variance is then raised to cover every datum whose weight exceeds `_RELIABLE_WEIGHT`.
_MIN_WEIGHT, _RELIABLE_WEIGHT = 1e-4, 0.25
# The ridge that keeps the regression nonsingular in a flat direction: a multiple of the Gram diagonal, plus a constant.
_RELATIVE_RIDGE, _ABSOLUTE_RIDGE = 1e-5, 1e-10
# Where both σ and λ are searched, σ takes only these of `search.OFFSETS`: every other one of the small offsets.
_SIGMA_OFFSET_SLICE = slice(7, -7, 2)


def estimate(model: TaylorModel | OrthogonalModel, solver: Solver) -> _Estimates:
    """Estimate the missing hyperparameters of one output.

    Returns:
        The logarithms of the estimates by name, and the status flags.
    """
    if not model.kernel.missing():
        return {}, jnp.int32(0)
    return _from_derivatives(model, solver) if isinstance(model, TaylorModel) else _from_coefficients(model, solver)


def _from_coefficients(model: OrthogonalModel, solver: Solver) -> _Estimates:
    residual, log_noise = model.observed
    log_sigma = diagonal.log_sigma_ml(model.log_weights()[model.rows], residual)
    if log_noise is None:
        return {"sigma": log_sigma}, jnp.int32(0)
    # Noise in rows of small prior variance inflates the exact-data estimate, so the estimate from each single row is a
    # candidate starting point too.
    candidates = jnp.append(log_abs(residual) - model.log_weights()[model.rows] / 2, log_sigma)
    candidates = jnp.sort(jnp.where(jnp.isfinite(candidates), candidates, 0))
    theta, status = search.minimise(
        lambda theta: model.likelihood_at(theta[0]),
        candidates[:, None, None],
        jnp.all(residual == 0)[None],
        solver,
        is_noisy=True,
    )
    return {"sigma": theta[0]}, status


def _from_derivatives(model: TaylorModel, solver: Solver) -> _Estimates:
    kernel, is_exact, status = model.kernel, model.observed.log_noise is None, jnp.int32(0)
    if kernel.lam is None and model.order == 0:
        raise ValueError("Data of `order` 0 say nothing about `lam`. Give the kernel a `lam`, or raise the order.")
    log_sigma = None if kernel.sigma is None else log_abs(kernel.sigma)
    log_lam = None if kernel.lam is None else log_abs(kernel.lam)
    if is_exact and log_lam is not None:
        log_sigma = sigma_ml(model, log_lam)
    elif is_exact and model.order == 1 and solver.optimizer is None:
        status = flag(log_sigma is None and model.observed.residual[0] == 0, Status.NO_MINIMUM)
        log_sigma, log_lam = first_order_ml(model, log_sigma)
    else:
        log_sigma, log_lam, status = _numerical_ml(model, log_sigma, log_lam, solver)
    return {"sigma": log_sigma, "lam": log_lam}, status


def sigma_ml(model: TaylorModel, log_lam: jax.Array) -> jax.Array:
    """log σ_ML for a fixed λ and exact data (paper, Section 3.1)."""
    return diagonal.log_sigma_ml(model.log_prior(0.0, log_lam), model.orthogonal_residual(log_lam))


def first_order_ml(model: TaylorModel, log_sigma: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """(log σ_ML, log λ_ML) for exact data of order 1 (paper, Section 3.3).

    With r₀ the value of f − m and rᵢ its partial derivatives, σ² = r₀² / c₀ unless σ is given, and λᵢ = rᵢ² / (σ² c₁).
    If r₀ = 0 but some rᵢ is not, the likelihood has no optimum, and σ is set to 1.
    """
    residual = model.observed.residual
    log_ratios = 2 * log_abs(residual) - model.log_prior(0.0, jnp.zeros_like(residual[1:]))
    if log_sigma is None:
        log_sigma = jnp.where(jnp.any(residual != 0) & (residual[0] == 0), 0, log_ratios[0] / 2)
    return log_sigma, jnp.where(residual[1:] == 0, -jnp.inf, log_ratios[1:] - 2 * log_sigma)


def flat_directions(residual: jax.Array, dim: int, order: int) -> jax.Array:
    """Mark each coordinate i such that every derivative of f − m that involves xᵢ vanishes.

    For exact data, these are exactly the coordinates whose estimate is λᵢ = 0 (paper, Section 3.2).
    """
    variables, powers = multiindex.sparse_indices(dim, order)
    return ~jnp.zeros(dim, bool).at[variables].max((powers > 0) & (residual != 0)[:, None])


def _numerical_ml(
    model: TaylorModel, log_sigma: jax.Array | None, log_lam: jax.Array | None, solver: Solver
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Search for whichever of `log_sigma` and `log_lam` is None. Returns both, and the status flags."""
    residual, dim = model.observed.residual, model.dim
    free = np.flatnonzero([log_sigma is None] + [log_lam is None] * dim)
    given = jnp.append(
        jnp.zeros_like(residual[0]) if log_sigma is None else log_sigma,
        jnp.zeros_like(residual, shape=dim) if log_lam is None else log_lam,
    )
    at_zero = jnp.append(jnp.all(residual == 0), flat_directions(residual, dim, model.order))
    if log_sigma is not None and type(model) is TaylorModel:
        # With σ given, the datum f(a) adds only a constant to the likelihood. Drop it, because a large constant would
        # hide the other terms in its rounding error.
        model = dataclasses.replace(model, observed=model.observed._replace(residual=residual.at[0].set(0)))

    def likelihood(theta: jax.Array) -> Likelihood:
        parameters = given.at[free].set(theta)
        return model.likelihood_at(parameters[0], parameters[1:])

    starts = _starting_grid(model, given, free)[..., free]
    theta, status = search.minimise(likelihood, starts, at_zero[free], solver, model.observed.log_noise is not None)
    parameters = given.at[free].set(theta)
    return parameters[0], parameters[1:], status


def _starting_grid(model: TaylorModel, given: jax.Array, free: np.ndarray) -> jax.Array:
    """Starting values of (log σ, log λ), as a grid of shape (rows, columns, 1 + dim).

    The grid is centred on a first guess that does not depend on the units of x or f. Since the log prior variance of
    row α is linear in 2 log σ + α · log λ, that guess is a regression of log residual² on α. `free` indexes the
    parameters to estimate, and `given` holds the others.
    """
    (residual, log_noise), dim = model.observed, model.dim
    log_ratios = 2 * log_abs(residual) - model.log_prior(given[0], given[1:])
    weights = jnp.isfinite(log_ratios).astype(residual.dtype)
    if log_noise is not None:
        weights *= jnp.where(weights > 0, jax.nn.sigmoid(2 * log_abs(residual) - log_noise - 2) ** 2, 0) + _MIN_WEIGHT
    log_ratios = jnp.where(weights > 0, log_ratios, 0)
    design = np.insert(multiindex.indices(dim, model.order), 0, 2, axis=1)[:, free].astype(residual.dtype)
    gram = design.T @ (weights[:, None] * design)
    ridge = jnp.diag(_RELATIVE_RIDGE * jnp.diagonal(gram) + _ABSOLUTE_RIDGE)
    shift = jnp.linalg.solve(gram + ridge, (weights * log_ratios) @ design)
    guess = given.at[free].set(shift)

    # Raise the prior variance until no reliable datum lies far outside it, where the likelihood would overflow.
    sigma_axis = np.eye(dim + 1, dtype=residual.dtype)[0]
    axis = sigma_axis if free[0] == 0 else 1 - sigma_axis
    slopes = design @ axis[free]
    is_reliable = (weights > _RELIABLE_WEIGHT) & (slopes > 0)
    lift = jnp.max(jnp.where(is_reliable, (log_ratios - design @ shift) / np.maximum(slopes, 1), -jnp.inf))
    guess += jnp.where(jnp.any(is_reliable), lift, 0) * axis
    if model.is_convex:
        return guess[None, None]
    offsets = search.OFFSETS.astype(residual.dtype)
    if free[0] > 0 or len(free) == 1:
        return guess[None, None] + offsets[:, None, None] * axis[None, None]

    def row(log_lam: jax.Array) -> jax.Array:
        log_sigmas = jnp.append(
            guess[0] + offsets[_SIGMA_OFFSET_SLICE], jnp.nan_to_num(sigma_ml(model, log_lam), neginf=0)
        )
        return jax.vmap(lambda log_sigma: jnp.append(log_sigma, log_lam))(log_sigmas)

    return jax.vmap(row)(guess[None, 1:] + offsets[:, None])
