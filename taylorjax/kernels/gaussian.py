"""The Gaussian kernel, which is the exponential kernel between two envelopes w = exp(−½ Σ λᵢ hᵢ²)."""

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.kernels import tails
from taylorjax.kernels.base import DerivativeKernel
from taylorjax.kernels.scaled import Scaled
from taylorjax.kernels.series import inner_product
from taylorjax.polynomials import multiindex


class Gaussian(DerivativeKernel):
    """σ² exp(−½ Σ λᵢ (xᵢ − yᵢ)²). Far from `a`, the posterior returns to the prior.

    Args:
        sigma: The amplitude: a scalar, or one for each output of f. None has it estimated.
        lam: λ: a scalar, or one for each coordinate. None has it estimated.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.Gaussian(sigma=1.0, lam=2.0)(0.0, 1.0):.3f}")
        0.368
    """

    def log_weights(self, dim: int, order: int) -> np.ndarray:
        """Those of f / w."""
        return -multiindex.log_factorials(dim, order)

    def unit_tail(self, order: int, h: jax.Array, g: jax.Array | None) -> Scaled:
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
