"""The Gaussian kernel, written as w(x) exp(z) w(y), with z = Σ λᵢ xᵢ yᵢ and the envelope w(x) = exp(−½ Σ λᵢ xᵢ²)."""

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.kernels import tails
from taylorjax.kernels.base import DerivativeKernel
from taylorjax.kernels.scaled import Scaled
from taylorjax.kernels.series import inner_product
from taylorjax.polynomials import multiindex


class Gaussian(DerivativeKernel):
    """The Gaussian (squared exponential) kernel σ² exp(−½ Σ λᵢ (xᵢ − yᵢ)²).

    Far from the expansion point the posterior returns to the prior, so the variance is bounded. The mean is not the
    Taylor polynomial (Karvonen et al., arXiv:2102.00877, Section 4).

    Args:
        sigma: The amplitude σ: a scalar, or one for each output of f. Leave it as None to have it estimated.
        lam: The scale λ: a scalar, or one for each input coordinate. Leave it as None to have it estimated.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.Gaussian(sigma=1.0, lam=2.0)(0.0, 1.0):.3f}")
        0.368
    """

    def log_weights(self, dim: int, order: int) -> np.ndarray:
        """The log prior variances of the Taylor coefficients of f / w, which has the exponential kernel."""
        return -multiindex.log_factorials(dim, order)

    def unit_tail(self, order: int, h: jax.Array, g: jax.Array | None) -> Scaled:
        z = inner_product(self.lam, h, g)
        # For z > 0, exp(z) is cancelled against the envelopes analytically. In floating point that would cost |z| ulps.
        damped = tails.exponential_tail(z, order, damping=jnp.where(z > 0, z, 0))
        if g is None:
            return damped
        return damped.times_exp(
            jnp.where(z > 0, self._log_envelope(h - g), self._log_envelope(h) + self._log_envelope(g))
        )

    def _log_envelope(self, h: jax.Array) -> jax.Array:
        return -inner_product(self.lam, h, None) / 2
