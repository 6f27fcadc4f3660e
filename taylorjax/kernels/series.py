"""Taylor kernels that are a power series in z = Σ λᵢ xᵢ yᵢ."""

import abc

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.kernels.base import DerivativeKernel
from taylorjax.kernels.scaled import Scaled
from taylorjax.kernels.summation import positive_leading_weights, summed_tail
from taylorjax.polynomials import multiindex


def inner_product(lam: jax.Array, h: jax.Array, g: jax.Array | None) -> jax.Array:
    """z = Σ λᵢ hᵢ gᵢ, with g = h if it is None. z is clipped so that overflow gives an infinite variance, not NaN."""
    largest = jnp.finfo(h.dtype).max
    return jnp.clip(jnp.sum(lam * h * (h if g is None else g)), -largest, largest)


class SeriesKernel(DerivativeKernel):
    """The base class of the kernels σ² Σ w_p zᵖ, with z = Σ λᵢ xᵢ yᵢ.

    To define a kernel, subclass this and implement `log_coefficient`. Any attributes of your own are static, and must
    be set before calling `super().__init__`.

    Args:
        sigma: The amplitude σ: a scalar, or one for each output of f. Leave it as None to have it estimated.
        lam: The scale λ: a scalar, or one for each input coordinate. Leave it as None to have it estimated.

    Attributes:
        max_terms: The number of terms after which the series is truncated; a subclass may override it. The variance is
            +inf wherever the omitted terms could matter.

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
        """The logarithm of the weight w_p of zᵖ in the kernel's series.

        Args:
            p: The degree, a Python integer from 0 up.

        Returns:
            log w_p as a Python number, or −inf if the series has no term of degree p. The weights up to the order of
            the data must be positive.
        """

    def log_series(self, top: int) -> np.ndarray:
        """log w_p up to degree `top`."""
        logs = np.array([self.log_coefficient(p) for p in range(top + 1)], float)
        if not np.all(logs < np.inf):
            raise ValueError(
                f"`log_coefficient` must not be NaN or +inf, as it is at p = {np.argmin(logs < np.inf)}. "
                "Return a finite number, or -inf for a term that is absent."
            )
        return logs

    def series_tail(self, order: int, z: jax.Array, may_be_negative: bool) -> Scaled:
        """Σ w_p zᵖ over p > `order`. Unless `may_be_negative`, the caller guarantees that z ≥ 0."""
        return summed_tail(self.log_series(self.max_terms - 1), self.max_terms - 1, order, z[None], is_complete=False)

    def log_weights(self, dim: int, order: int) -> np.ndarray:
        """Distribute the weight of zᵖ over the monomials of degree p, by the multinomial theorem."""
        log_series, degrees = (
            positive_leading_weights(self.log_series(order), order + 1, order),
            multiindex.degrees(dim, order),
        )
        return log_series[degrees] + multiindex.log_factorial(degrees) - multiindex.log_factorials(dim, order)

    def unit_tail(self, order: int, h: jax.Array, g: jax.Array | None) -> Scaled:
        return self.series_tail(order, inner_product(self.lam, h, g), g is not None)
