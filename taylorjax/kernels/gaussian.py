"""The Gaussian kernel, which is the exponential kernel between two envelopes w = exp(−½ Σ λᵢ hᵢ²)."""

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import multiindex
from taylorjax.kernels import tails
from taylorjax.kernels.base import DerivativeKernel
from taylorjax.kernels.inner_product import inner_product
from taylorjax.kernels.scaled import Scaled


class Gaussian(DerivativeKernel):
    """σ² exp(−½ Σ λᵢ (xᵢ − yᵢ)²). Far from `a`, the posterior returns to the prior."""

    def _log_weights(self, dim: int, order: int) -> np.ndarray:
        """Those of f / w."""
        return -multiindex.log_factorials(dim, order)

    def _unit_tail(self, order: int, h: jax.Array, g: jax.Array | None) -> Scaled:
        z = inner_product(self.lam, h, g)
        # exp(z) is cancelled against the envelopes by hand: in floating point it would cost |z| ulps.
        damped = tails.exponential_tail(z, order, damping=jnp.where(z > 0, z, 0))
        if g is None:
            return damped
        return damped.times_exp(
            jnp.where(z > 0, self._log_envelope(h - g), self._log_envelope(h) + self._log_envelope(g))
        )

    def _log_envelope(self, h: jax.Array) -> jax.Array:
        return -inner_product(self.lam, h, None) / 2
