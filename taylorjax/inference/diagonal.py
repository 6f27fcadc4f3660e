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

# `whiten` caps the log of each factor at this fraction of log(largest float), which leaves room for the residual.
_EXPONENT_RANGE_FRACTION = 0.9


class Observed(NamedTuple):
    """The data of one output of f, with one row for each coefficient."""

    residual: jax.Array  # coefficient of f minus that of the prior mean
    log_noise: jax.Array | None  # log variance of the noise on each row; None for exact data


def total_variance(log_prior: jax.Array, log_noise: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """Add the prior and noise variances of each row, in logarithms.

    Returns:
        A mask of the rows whose total variance is 0, and the log total variance, which is set to 0 in those rows.
    """
    if log_noise is None:
        no_variance = log_prior == -jnp.inf
        return no_variance, jnp.where(no_variance, 0, log_prior)
    no_variance = (log_prior == -jnp.inf) & (log_noise == -jnp.inf)
    larger = jax.lax.stop_gradient(jnp.where(no_variance, 0, jnp.maximum(log_prior, log_noise)))
    total = jnp.exp(log_prior - larger) + jnp.exp(log_noise - larger)
    return no_variance, larger + jnp.log(jnp.where(no_variance, 1, total))


def whiten(residual: jax.Array, log_variance: jax.Array | np.ndarray) -> jax.Array:
    """residual / √variance, computed in two factors because the variance itself may overflow or underflow."""
    half_factor = jnp.exp(
        jnp.minimum(-log_variance / 4, _EXPONENT_RANGE_FRACTION * math.log(jnp.finfo(residual.dtype).max))
    )
    return residual * half_factor * half_factor


class Likelihood(NamedTuple):
    """A negative log likelihood. A row with zero variance has no density, so it is reported separately."""

    value: jax.Array  # summed over the rows of positive variance; +inf if any other row has a nonzero residual
    is_degenerate: jax.Array  # whether any row has zero variance


def likelihood(log_prior: jax.Array, observed: Observed) -> Likelihood:
    """The negative log likelihood (paper, Section 3), given the log prior variance of each row."""
    no_variance, log_total = total_variance(log_prior, observed.log_noise)
    return whitened_likelihood(whiten(observed.residual, log_total), log_total, no_variance)


def whitened_likelihood(whitened: jax.Array, log_variance: jax.Array, no_variance: jax.Array) -> Likelihood:
    terms = jnp.where(
        no_variance, jnp.where(whitened == 0, 0, jnp.inf), whitened**2 + log_variance + math.log(2 * math.pi)
    )
    return Likelihood(jnp.sum(terms) / 2, jnp.any(no_variance))


def log_sigma_ml(log_weights: jax.Array, residual: jax.Array) -> jax.Array:
    """log σ_ML for exact data (paper, Section 3.1): σ² is the mean of residual² / weight.

    A row's weight is its prior variance at σ = 1. Rows whose weight and residual are both 0 are not counted.
    """
    informative = (log_weights > -jnp.inf) | (residual != 0)
    logs = jnp.where(residual == 0, -jnp.inf, 2 * log_abs(residual) - log_weights)
    all_zero = jnp.all(residual == 0)
    mean = jax.nn.logsumexp(jnp.where(all_zero, 0, logs)) - jnp.log(jnp.sum(informative).astype(residual.dtype))
    return jnp.where(all_zero, -jnp.inf, mean / 2)


def update(log_prior: jax.Array, observed: Observed) -> tuple[jax.Array, jax.Array | None]:
    """The posterior mean and std of each coefficient (paper, Section 2.5). For exact data the std is None."""
    if observed.log_noise is None:
        return observed.residual, None
    exact = observed.log_noise == -jnp.inf
    log_gain = jnp.where(exact, 0, log_prior - total_variance(log_prior, observed.log_noise)[1])
    return jnp.exp(log_gain) * observed.residual, jnp.exp((log_gain + observed.log_noise) / 2)
