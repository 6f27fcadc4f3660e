"""Taylor kernels that are a power series in z = Σ λᵢ xᵢ yᵢ."""

import abc

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.kernels.base import DerivativeKernel
from taylorjax.kernels.scaled import Scaled
from taylorjax.kernels.summation import positive_head, summed_tail
from taylorjax.polynomials import multiindex


def inner_product(lam: jax.Array, h: jax.Array, g: jax.Array | None) -> jax.Array:
    """z, kept finite so that overflow gives an infinite variance and not NaN."""
    largest = jnp.finfo(h.dtype).max
    return jnp.clip(jnp.sum(lam * h * (h if g is None else g)), -largest, largest)


class SeriesKernel(DerivativeKernel):
    """The base of a kernel σ² Σ w_p zᵖ, with z = Σ λᵢ xᵢ yᵢ. A subclass needs only `log_coefficient`.

    The series is cut after the class's `max_terms` terms. Wherever the rest could matter, the variance is +inf.

    Args:
        sigma: The amplitude: a scalar, or one for each output of f. None has it estimated.
        lam: λ: a scalar, or one for each coordinate. None has it estimated.

    Examples:
        >>> import math, taylorjax as tj
        >>> class Cosh(tj.SeriesKernel):  # σ² cosh √z
        ...     def log_coefficient(self, p):
        ...         return -math.lgamma(2 * p + 1)
        >>> print(f"{Cosh(sigma=1.0, lam=1.0)(2.0, 2.0):.3f}")
        3.762
    """

    max_terms: int = 1000

    @abc.abstractmethod
    def log_coefficient(self, p: int) -> float:
        """log w_p as a Python number, or −inf where the series has no term of degree p."""

    def log_series(self, top: int) -> np.ndarray:
        """log w_p up to degree `top`."""
        logs = np.array([self.log_coefficient(p) for p in range(top + 1)], float)
        if not np.all(logs < np.inf):
            raise ValueError(f"`log_coefficient` must not be NaN or +inf, as it is at {np.argmin(logs < np.inf)}.")
        return logs

    def series_tail(self, order: int, z: jax.Array, signed: bool) -> Scaled:
        """The terms of degree above `order`. Unless `signed`, z is not negative."""
        return summed_tail(self.log_series(self.max_terms - 1), self.max_terms - 1, order, z[None], is_complete=False)

    def log_weights(self, dim: int, order: int) -> np.ndarray:
        """The weight of zᵖ, shared out among the monomials of degree p."""
        log_series, degrees = positive_head(self.log_series(order), order + 1, order), multiindex.degrees(dim, order)
        return log_series[degrees] + multiindex.log_factorial(degrees) - multiindex.log_factorials(dim, order)

    def unit_tail(self, order: int, h: jax.Array, g: jax.Array | None) -> Scaled:
        return self.series_tail(order, inner_product(self.lam, h, g), g is not None)
