"""The correlation between the default posterior's remainders at two points, taken from a kernel matched to f."""

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.errors.truncation import log_rate
from taylorjax.inference import log_sigma_ml
from taylorjax.kernels import DerivativeKernel, Scaled
from taylorjax.polynomials import multiindex


def matched_kernel(kernel: DerivativeKernel, residual: jax.Array, dim: int, order: int) -> DerivativeKernel:
    """Set the kernel's λ and σ from the Taylor coefficients of one output, `residual`, without iteration.

    Each λᵢ makes the prior's terms grow along axis i as fast as the pure (unmixed) derivatives do, and is 0 if their
    rate is unknown. σ is the maximum-likelihood estimate from the pure derivatives of the last two orders.
    """
    if order == 0:
        return kernel.replace(sigma=jnp.ones_like(residual[0]), lam=jnp.zeros_like(residual, shape=dim))
    rows = multiindex.pure_rows(dim, order)
    log_weights, pure = kernel.log_weights(dim, order)[rows].astype(residual.dtype), residual[rows]
    log_lam = 2 * jax.vmap(log_rate)(pure[:, 1:]) + log_weights[:, -2] - log_weights[:, -1]
    is_known = jnp.abs(log_lam) < np.log(jnp.finfo(residual.dtype).max)
    log_lam = jnp.where(is_known, log_lam, 0)
    log_prior = log_weights + log_lam[:, None] * np.arange(order + 1, dtype=residual.dtype)[None]
    last_two = jnp.where(is_known[:, None], pure, 0)[:, -2:]
    log_sigma = log_sigma_ml(log_prior[:, -2:].ravel(), last_two.ravel())
    return kernel.replace(sigma=jnp.exp(log_sigma), lam=jnp.where(is_known, jnp.exp(log_lam), 0))


def tail_correlation(kernel: DerivativeKernel, order: int, h: jax.Array, g: jax.Array) -> jax.Array:
    """The correlation, between the offsets `h` and `g`, of the kernel's terms beyond `order`.

    At some offsets those terms vanish, as along a coordinate with λᵢ = 0. Two such offsets have correlation 1 with each
    other, and 0 with any other offset.
    """
    both, first, second = (kernel.unit_tail(order, *pair) for pair in ((h, g), (h, None), (g, None)))
    product = first.mantissa * second.mantissa
    correlation = Scaled(both.mantissa * jax.lax.rsqrt(jnp.where(product == 0, 1, product)), both.log)
    correlation = correlation.times_exp(jnp.where(product == 0, -jnp.inf, -(first.log + second.log) / 2))
    return jnp.where(product == 0, first.mantissa == second.mantissa, jnp.clip(correlation.value(), -1, 1))
