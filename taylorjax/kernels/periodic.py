"""The periodic Sobolev kernel, whose data are Fourier coefficients (paper, Section 5.3)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from taylorjax.checks import require
from taylorjax.kernels import scaled
from taylorjax.kernels.orthogonal import BasisKernel, Quadrature
from taylorjax.kernels.scaled import Scaled
from taylorjax.layout import PyTree

# The step and the extra range of the trapezoid rule in `unit_tail`, in stds of log V. They suffice for float64.
_STEP_IN_STDS, _RANGE_IN_STDS = 0.3, 9
_NODES_PER_PANEL = 16


class Periodic(BasisKernel):
    """The periodic Sobolev kernel on `[0, 1]`, for Fourier data.

    It is σ² (1 + 2 Σ cos(2πp(x − y)) / (2πp)^(2s)), summed over p ≥ 1. Datum 0 is ∫ f(x) dx. For p > 0, datum p is
    2 ∫ f(x) cos(2πpx) dx, and datum −p is 2 ∫ f(x) sin(2πpx) dx.

    Args:
        smoothness: The order s of the Sobolev space, a static number of at least 1.
        sigma: The amplitude σ: a scalar, or one for each output of f. Leave it as None to have it estimated.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.Periodic(1, sigma=1.0)(0.2, 0.2):.3f}")
        1.083
    """

    def __init__(self, smoothness: float, sigma: PyTree = None) -> None:
        if isinstance(smoothness, jax.core.Tracer) or np.shape(smoothness) != () or smoothness is None:
            raise TypeError(f"`smoothness` must be a static number, got {smoothness!r}.")
        require("smoothness", smoothness, lambda s: np.isfinite(s) & (s >= 1), "at least 1")
        self.smoothness = np.asarray(smoothness).item()
        super().__init__(sigma=sigma)

    def indices(self, order: int) -> np.ndarray:
        return np.arange(-order, order + 1)

    def features(self, order: int, x: jax.Array) -> jax.Array:
        angles = 2 * np.pi * x[0] * jnp.arange(order + 1, dtype=x.dtype)
        return jnp.concatenate([jnp.sin(angles[:0:-1]), jnp.cos(angles)])

    def _log_weight(self, p: int | np.ndarray) -> np.ndarray:
        return math.log(2) - 2 * self.smoothness * np.log(2 * np.pi * p)

    def log_weights(self, order: int, dtype: DTypeLike) -> jax.Array:
        logs = self._log_weight(np.arange(1, order + 1))
        return jnp.asarray(np.concatenate([logs[::-1], [0], logs]), dtype)

    def unit_tail(self, order: int, x: jax.Array, y: jax.Array | None) -> Scaled:
        # With m = order + 1 and V ~ Gamma(2s), Σ_{p≥m} (m/p)^(2s) e^(iθp) = e^(iθm) E[1 / (1 − e^(iθ − V/m))].
        # The trapezoid rule in log V converges geometrically for every θ, and nothing cancels.
        shape, first, digits = 2 * self.smoothness, order + 1, 4 - math.log(jnp.finfo(x.dtype).eps)
        step, lowest = _STEP_IN_STDS / math.sqrt(shape + 1), -digits / (shape - 1) - 1 - _RANGE_IN_STDS / shape**0.5
        log_v = math.log(shape) + np.arange(lowest, math.log1p(2 * digits), step)
        weights = np.exp(shape * log_v - np.exp(log_v) - math.lgamma(shape)) * step
        gap = -np.expm1(-np.exp(log_v) / first)
        weights, gap = weights.astype(x.dtype), gap.astype(x.dtype)

        lag = x[0] - (x if y is None else y)[0]
        angle = 2 * np.pi * (lag - jnp.round(lag))
        real, imaginary = gap + 2 * (1 - gap) * jnp.sin(angle / 2) ** 2, (1 - gap) * jnp.sin(angle)
        rotated = real * jnp.cos(first * angle) - imaginary * jnp.sin(first * angle)
        total = jnp.sum(weights * rotated / (real**2 + imaginary**2))
        outside = jnp.any(jnp.abs(jnp.stack([x, x if y is None else y]) - 0.5) > 0.5)
        return scaled.infinite_where(outside, Scaled(total, jnp.full_like(total, self._log_weight(first))))

    def quadrature(self, order: int, num_nodes: int | None) -> Quadrature:
        """Composite Gauss-Legendre quadrature. An FFT would converge only like 1 / nodes unless f is periodic."""
        points, weights = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
        panels = max(2, 2 * num_nodes // (3 * _NODES_PER_PANEL)) if num_nodes else 2 * (order + _NODES_PER_PANEL)
        fine, coarse = (
            (((np.arange(count)[:, None] + (points + 1) / 2) / count).ravel(), np.tile(weights / 2, count) / count)
            for count in (panels, panels // 2)
        )
        return Quadrature(
            np.concatenate([fine[0], coarse[0]]),
            np.concatenate([fine[1], 0 * coarse[1]]),
            np.concatenate([0 * fine[1], coarse[1]]),
            np.where(self.indices(order) == 0, 1.0, 0.5),
        )
