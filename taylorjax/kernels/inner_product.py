"""The named Taylor kernels: σ² Σ c_p zᵖ / p!², with z = Σ λᵢ xᵢ yᵢ."""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import i0e

from taylorjax import multiindex
from taylorjax.checks import static_count
from taylorjax.kernels import scaled, tails
from taylorjax.kernels.base import DerivativeKernel, Kernel
from taylorjax.kernels.scaled import Scaled
from taylorjax.multiindex import log_factorial


def inner_product(lam: jax.Array, h: jax.Array, g: jax.Array | None) -> jax.Array:
    """z, kept finite so that overflow gives an infinite variance and not NaN."""
    largest = jnp.finfo(h.dtype).max
    return jnp.clip(jnp.sum(lam * h * (h if g is None else g)), -largest, largest)


def multinomial_log_weights(log_series: np.ndarray, dim: int, order: int) -> np.ndarray:
    """Share the weight of zᵖ out among the monomials of degree p."""
    degrees = multiindex.degrees(dim, order)
    return log_series[degrees] + log_factorial(degrees) - multiindex.log_factorials(dim, order)


class SeriesKernel(DerivativeKernel):
    """A Taylor kernel that is a power series in z."""

    @abc.abstractmethod
    def _log_series(self, p: np.ndarray) -> np.ndarray:
        """log(c_p / p!²)."""

    @abc.abstractmethod
    def _series_tail(self, order: int, z: jax.Array, signed: bool) -> Scaled:
        """The terms of degree above `order`. Unless `signed`, z is not negative."""

    def _log_weights(self, dim: int, order: int) -> np.ndarray:
        return multinomial_log_weights(self._log_series(np.arange(order + 1)), dim, order)

    def _unit_tail(self, order: int, h: jax.Array, g: jax.Array | None) -> Scaled:
        return self._series_tail(order, inner_product(self.lam, h, g), g is not None)


class Exponential(SeriesKernel):
    """σ² exp(z), with c_p = p!. Suits entire functions."""

    def _log_series(self, p: np.ndarray) -> np.ndarray:
        return -log_factorial(p)

    def _series_tail(self, order: int, z: jax.Array, signed: bool) -> Scaled:
        return tails.exponential_tail(z, order)


class Bessel(SeriesKernel):
    """σ² I₀(2√z), with c_p = 1. Suits functions whose derivatives grow geometrically, such as exp and sin."""

    def _log_series(self, p: np.ndarray) -> np.ndarray:
        return -2 * log_factorial(p)

    def _series_tail(self, order: int, z: jax.Array, signed: bool) -> Scaled:
        def whole(z: jax.Array) -> Scaled:
            x = 2 * jnp.sqrt(jnp.abs(z))
            growing = Scaled(i0e(x), x)
            return scaled.select(z > 0, growing, Scaled(tails.bessel_j0(x), jnp.zeros_like(x))) if signed else growing

        return tails.tail(z, order, lambda p: 1 / (p + 1) ** 2, whole)


class Szego(SeriesKernel):
    """σ² / (1 − z) for |z| < 1, with c_p = p!². Suits functions with a pole or a branch point."""

    def _log_series(self, p: np.ndarray) -> np.ndarray:
        return np.zeros(p.shape)

    def _series_tail(self, order: int, z: jax.Array, signed: bool) -> Scaled:
        return _inside_unit_disc(z, _geometric_tail(order, z))


class Bergman(SeriesKernel):
    """σ² / (1 − z)² for |z| < 1, with c_p = (p + 1) p!²."""

    def _log_series(self, p: np.ndarray) -> np.ndarray:
        return np.log(p + 1)

    def _series_tail(self, order: int, z: jax.Array, signed: bool) -> Scaled:
        geometric = _geometric_tail(order, z)
        gap = 1 - jnp.where(jnp.abs(z) >= 1, 0, z)
        return _inside_unit_disc(z, Scaled(geometric.mantissa * (order + 1 + 1 / gap), geometric.log))


def _geometric_tail(order: int, z: jax.Array) -> Scaled:
    z = jnp.where(jnp.abs(z) >= 1, 0, z)
    first = scaled.power(z, order + 1)
    return Scaled(first.mantissa / (1 - z), first.log)


def _inside_unit_disc(z: jax.Array, tail: Scaled) -> Scaled:
    return scaled.infinite_where(jnp.abs(z) >= 1, tail)


class Polynomial(SeriesKernel):
    """σ² (1 + z)^`degree`. The degree must be at least the order of the data."""

    degree: int

    def __init__(self, degree: int, sigma: Any = None, lam: Any = None) -> None:
        Kernel.__init__(self, degree=static_count("degree", degree), sigma=sigma, lam=lam)

    def _log_series(self, p: np.ndarray) -> np.ndarray:
        if p.max() > self.degree:
            raise ValueError(
                f"The polynomial `kernel` has `degree` {self.degree}, too low for derivatives of `order` {p.max()}."
            )
        return np.array([math.log(math.comb(self.degree, int(k))) for k in p])

    def _series_tail(self, order: int, z: jax.Array, signed: bool) -> Scaled:
        if order >= self.degree:
            return Scaled(0 * z, jnp.zeros_like(z))
        return tails.tail(z, order, lambda p: (self.degree - p) / (p + 1), lambda z: scaled.power(1 + z, self.degree))
