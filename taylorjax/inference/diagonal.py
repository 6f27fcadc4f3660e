"""Inference from orthogonal data, of which Taylor coefficients are one case.

Each datum is one coefficient of f in a basis, and the coefficients are independent a priori. So the
covariance matrix of the data is diagonal, and every formula acts row by row.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import log_abs

# The share of the exponents that a factor may use, leaving room for the residual.
_USABLE_RANGE = 0.9


class Observed(NamedTuple):
    """The rows of one output."""

    residual: jax.Array  # coefficient of f minus that of the prior mean
    log_noise: jax.Array | None  # log variance of the noise on it


def total_variance(log_prior: jax.Array, log_noise: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """Which rows have no variance at all, and the log variance of the others."""
    if log_noise is None:
        certain = log_prior == -jnp.inf
        return certain, jnp.where(certain, 0, log_prior)
    certain = (log_prior == -jnp.inf) & (log_noise == -jnp.inf)
    larger = jax.lax.stop_gradient(jnp.where(certain, 0, jnp.maximum(log_prior, log_noise)))
    total = jnp.exp(log_prior - larger) + jnp.exp(log_noise - larger)
    return certain, larger + jnp.log(jnp.where(certain, 1, total))


def whiten(residual: jax.Array, log_variance: jax.Array | np.ndarray) -> jax.Array:
    """residual / √variance, though the variance itself may be out of range."""
    half = jnp.exp(jnp.minimum(-log_variance / 4, _USABLE_RANGE * math.log(jnp.finfo(residual.dtype).max)))
    return residual * half * half


class Likelihood(NamedTuple):
    """A negative log density, with the rows that have no variance set apart."""

    value: jax.Array  # +inf if one of those rows is not 0
    is_degenerate: jax.Array


def likelihood(log_prior: jax.Array, observed: Observed) -> Likelihood:
    certain, log_total = total_variance(log_prior, observed.log_noise)
    return whitened_likelihood(whiten(observed.residual, log_total), log_total, certain)


def whitened_likelihood(white: jax.Array, log_variance: jax.Array, certain: jax.Array) -> Likelihood:
    terms = jnp.where(certain, jnp.where(white == 0, 0, jnp.inf), white**2 + log_variance + math.log(2 * math.pi))
    return Likelihood(jnp.sum(terms) / 2, jnp.any(certain))


def log_sigma_ml(log_weights: jax.Array, residual: jax.Array) -> jax.Array:
    """log σ_ML for exact data: σ² is the mean of residual² / weight."""
    informative = (log_weights > -jnp.inf) | (residual != 0)
    logs = jnp.where(residual == 0, -jnp.inf, 2 * log_abs(residual) - log_weights)
    all_zero = jnp.all(residual == 0)
    mean = jax.nn.logsumexp(jnp.where(all_zero, 0, logs)) - jnp.log(jnp.sum(informative).astype(residual.dtype))
    return jnp.where(all_zero, -jnp.inf, mean / 2)


def update(log_prior: jax.Array, observed: Observed) -> tuple[jax.Array, jax.Array | None]:
    """The posterior mean of each coefficient, and its standard deviation if there is noise."""
    if observed.log_noise is None:
        return observed.residual, None
    exact = observed.log_noise == -jnp.inf
    log_gain = jnp.where(exact, 0, log_prior - total_variance(log_prior, observed.log_noise)[1])
    return jnp.exp(log_gain) * observed.residual, jnp.exp((log_gain + observed.log_noise) / 2)
