"""The named Taylor kernels: σ² Σ c_p zᵖ / p!², with tails in closed form."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import i0e

from taylorjax.checks import static_count
from taylorjax.kernels import scaled, tails
from taylorjax.kernels.scaled import Scaled
from taylorjax.kernels.series import SeriesKernel
from taylorjax.layout import PyTree


class Exponential(SeriesKernel):
    """σ² exp(z), with z = Σ λᵢ xᵢ yᵢ and c_p = p!. Suits entire functions.

    Args:
        sigma: The amplitude: a scalar, or one for each output of f. None has it estimated.
        lam: λ: a scalar, or one for each coordinate. None has it estimated.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.Exponential(sigma=1.0, lam=1.0)(1.0, 1.0):.3f}")
        2.718
    """

    def log_coefficient(self, p: int) -> float:
        return -math.lgamma(p + 1)

    def series_tail(self, order: int, z: jax.Array, signed: bool) -> Scaled:
        return tails.exponential_tail(z, order)


class Bessel(SeriesKernel):
    """σ² I₀(2√z), with c_p = 1. Suits functions whose derivatives grow geometrically, such as exp and sin.

    Args:
        sigma: The amplitude: a scalar, or one for each output of f. None has it estimated.
        lam: λ: a scalar, or one for each coordinate. None has it estimated.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.Bessel(sigma=1.0, lam=1.0)(1.0, 1.0):.3f}")
        2.280
    """

    def log_coefficient(self, p: int) -> float:
        return -2 * math.lgamma(p + 1)

    def series_tail(self, order: int, z: jax.Array, signed: bool) -> Scaled:
        def whole(z: jax.Array) -> Scaled:
            x = 2 * jnp.sqrt(jnp.abs(z))
            growing = Scaled(i0e(x), x)
            return scaled.select(z > 0, growing, Scaled(tails.bessel_j0(x), jnp.zeros_like(x))) if signed else growing

        return tails.tail(z, order, lambda p: 1 / (p + 1) ** 2, whole)


class Szego(SeriesKernel):
    """σ² / (1 − z) for |z| < 1, with c_p = p!². Suits functions with a pole or a branch point.

    Args:
        sigma: The amplitude: a scalar, or one for each output of f. None has it estimated.
        lam: λ: a scalar, or one for each coordinate. None has it estimated.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.Szego(sigma=1.0, lam=1.0)(0.5, 0.5):.3f}")
        1.333
    """

    def log_coefficient(self, p: int) -> float:
        return 0.0

    def series_tail(self, order: int, z: jax.Array, signed: bool) -> Scaled:
        return _inside_unit_disc(z, _geometric_tail(order, z))


class Bergman(SeriesKernel):
    """σ² / (1 − z)² for |z| < 1, with c_p = (p + 1) p!².

    Args:
        sigma: The amplitude: a scalar, or one for each output of f. None has it estimated.
        lam: λ: a scalar, or one for each coordinate. None has it estimated.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.Bergman(sigma=1.0, lam=1.0)(0.5, 0.5):.3f}")
        1.778
    """

    def log_coefficient(self, p: int) -> float:
        return math.log(p + 1)

    def series_tail(self, order: int, z: jax.Array, signed: bool) -> Scaled:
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
    """σ² (1 + z)^`degree`. The degree must be at least the order of the data.

    Args:
        degree: A static integer.
        sigma: The amplitude: a scalar, or one for each output of f. None has it estimated.
        lam: λ: a scalar, or one for each coordinate. None has it estimated.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.Polynomial(3, sigma=1.0, lam=1.0)(1.0, 1.0):.3f}")
        8.000
    """

    def __init__(self, degree: int, sigma: PyTree = None, lam: PyTree = None) -> None:
        self.degree = static_count("degree", degree)
        super().__init__(sigma, lam)

    def log_coefficient(self, p: int) -> float:
        if p > self.degree:
            raise ValueError(f"The polynomial `kernel` has `degree` {self.degree}, too low for `order` {p} and above.")
        return math.log(math.comb(self.degree, p))

    def series_tail(self, order: int, z: jax.Array, signed: bool) -> Scaled:
        if order >= self.degree:
            return Scaled(0 * z, jnp.zeros_like(z))
        return tails.tail(z, order, lambda p: (self.degree - p) / (p + 1), lambda z: scaled.power(1 + z, self.degree))
