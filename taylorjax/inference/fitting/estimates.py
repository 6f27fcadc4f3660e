"""Maximum likelihood estimates of σ and λ."""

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
# For the first guess: the least trust in a noisy datum, and the trust from which one must lie within the prior.
_LEAST_TRUST, _FIRM_TRUST = 1e-4, 0.25
# Its ridge, relative and absolute, which keeps a flat direction from making the regression singular.
_RIDGE, _LEAST_RIDGE = 1e-5, 1e-10
# For each λ, σ needs only every other of the nearer offsets.
_NEARER = slice(7, -7, 2)


def estimate(model: TaylorModel | OrthogonalModel, solver: Solver) -> _Estimates:
    """The logarithm of each missing hyperparameter of one output, and a status."""
    if not model.kernel.missing():
        return {}, jnp.int32(0)
    return _from_derivatives(model, solver) if isinstance(model, TaylorModel) else _from_coefficients(model, solver)


def _from_coefficients(model: OrthogonalModel, solver: Solver) -> _Estimates:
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
    model: TaylorModel, log_sigma: jax.Array | None, log_lam: jax.Array | None, solver: Solver
) -> tuple[jax.Array, jax.Array, jax.Array]:
    residual, dim = model.observed.residual, model.dim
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
        return model.likelihood_at(parameters[0], parameters[1:])

    starts = _starts(model, given, free)[..., free]
    theta, status = search.minimise(likelihood, starts, at_zero[free], solver, model.observed.log_noise is not None)
    parameters = given.at[free].set(theta)
    return parameters[0], parameters[1:], status


def _starts(model: TaylorModel, given: jax.Array, free: np.ndarray) -> jax.Array:
    """A grid of (log σ, log λ), about a regression of the data's logarithms on α, which fixes the units."""
    (residual, log_noise), dim = model.observed, model.dim
    excess = 2 * log_abs(residual) - model.log_prior(given[0], given[1:])
    trust = jnp.isfinite(excess).astype(residual.dtype)
    if log_noise is not None:
        trust *= jnp.where(trust > 0, jax.nn.sigmoid(2 * log_abs(residual) - log_noise - 2) ** 2, 0) + _LEAST_TRUST
    excess = jnp.where(trust > 0, excess, 0)
    design = np.insert(multiindex.indices(dim, model.order), 0, 2, axis=1)[:, free].astype(residual.dtype)
    gram = design.T @ (trust[:, None] * design)
    ridge = jnp.diag(_RIDGE * jnp.diagonal(gram) + _LEAST_RIDGE)
    shift = jnp.linalg.solve(gram + ridge, (trust * excess) @ design)
    guess = given.at[free].set(shift)

    # Raise the prior until no datum lies far outside it, where the likelihood would overflow.
    sigma_axis = np.eye(dim + 1, dtype=residual.dtype)[0]
    axis = sigma_axis if free[0] == 0 else 1 - sigma_axis
    slopes = design @ axis[free]
    counts = (trust > _FIRM_TRUST) & (slopes > 0)
    lift = jnp.max(jnp.where(counts, (excess - design @ shift) / np.maximum(slopes, 1), -jnp.inf))
    guess += jnp.where(jnp.any(counts), lift, 0) * axis
    if model.is_convex:
        return guess[None, None]
    offsets = search.OFFSETS.astype(residual.dtype)
    if free[0] > 0 or len(free) == 1:
        return guess[None, None] + offsets[:, None, None] * axis[None, None]

    def row(log_lam: jax.Array) -> jax.Array:
        log_sigmas = jnp.append(guess[0] + offsets[_NEARER], jnp.nan_to_num(sigma_ml(model, log_lam), neginf=0))
        return jax.vmap(lambda log_sigma: jnp.append(log_sigma, log_lam))(log_sigmas)

    return jax.vmap(row)(guess[None, 1:] + offsets[:, None])
