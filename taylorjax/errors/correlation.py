"""How the default's remainders at two points are correlated: as the tail of a kernel that is matched to f."""

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.errors.truncation import log_rate
from taylorjax.inference import log_sigma_ml
from taylorjax.kernels import DerivativeKernel, Scaled
from taylorjax.polynomials import multiindex


def matched_kernel(kernel: DerivativeKernel, residual: jax.Array, dim: int, order: int) -> DerivativeKernel:
    """The kernel whose terms grow along each axis as the pure derivatives do, and match the last two in size."""
    if order == 0:
        return kernel.replace(sigma=jnp.ones_like(residual[0]), lam=jnp.zeros_like(residual, shape=dim))
    rows = multiindex.pure_rows(dim, order)
    log_weights, pure = kernel.log_weights(dim, order)[rows].astype(residual.dtype), residual[rows]
    log_lam = 2 * jax.vmap(log_rate)(pure[:, 1:]) + log_weights[:, -2] - log_weights[:, -1]
    is_known = jnp.abs(log_lam) < np.log(jnp.finfo(residual.dtype).max)
    log_lam = jnp.where(is_known, log_lam, 0)
    log_prior = log_weights + log_lam[:, None] * np.arange(order + 1, dtype=residual.dtype)[None]
    top = jnp.where(is_known[:, None], pure, 0)[:, -2:]
    log_sigma = log_sigma_ml(log_prior[:, -2:].ravel(), top.ravel())
    return kernel.replace(sigma=jnp.exp(log_sigma), lam=jnp.where(is_known, jnp.exp(log_lam), 0))


def tail_correlation(kernel: DerivativeKernel, order: int, h: jax.Array, g: jax.Array) -> jax.Array:
    """Points at which the kernel has no tail, as along a coordinate with λᵢ = 0, correlate only with each other."""
    both, first, second = (kernel.unit_tail(order, *pair) for pair in ((h, g), (h, None), (g, None)))
    product = first.mantissa * second.mantissa
    correlation = Scaled(both.mantissa * jax.lax.rsqrt(jnp.where(product == 0, 1, product)), both.log)
    correlation = correlation.times_exp(jnp.where(product == 0, -jnp.inf, -(first.log + second.log) / 2))
    return jnp.where(product == 0, first.mantissa == second.mantissa, jnp.clip(correlation.value(), -1, 1))
