"""The named Taylor kernels σ² Σ c_p zᵖ / p!², which have closed forms (paper, Section 2.1)."""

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
    """The exponential kernel σ² exp(z), with z = Σ λᵢ xᵢ yᵢ.

    It is the `InnerProductKernel` with c_p = p!, and suits entire functions.

    Args:
        sigma: The amplitude σ: a scalar, or one for each output of f. Leave it as None to have it estimated.
        lam: The scale λ: a scalar, or one for each input coordinate. Leave it as None to have it estimated.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.Exponential(sigma=1.0, lam=1.0)(1.0, 1.0):.3f}")
        2.718
    """

    def log_coefficient(self, p: int) -> float:
        return -math.lgamma(p + 1)

    def series_tail(self, order: int, z: jax.Array, may_be_negative: bool) -> Scaled:
        return tails.exponential_tail(z, order)


class Bessel(SeriesKernel):
    """The Bessel kernel σ² I₀(2√z), with z = Σ λᵢ xᵢ yᵢ and I₀ the modified Bessel function.

    It is the `InnerProductKernel` with c_p = 1, and suits functions whose derivatives grow geometrically, such as exp
    and sin.

    Args:
        sigma: The amplitude σ: a scalar, or one for each output of f. Leave it as None to have it estimated.
        lam: The scale λ: a scalar, or one for each input coordinate. Leave it as None to have it estimated.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.Bessel(sigma=1.0, lam=1.0)(1.0, 1.0):.3f}")
        2.280
    """

    def log_coefficient(self, p: int) -> float:
        return -2 * math.lgamma(p + 1)

    def series_tail(self, order: int, z: jax.Array, may_be_negative: bool) -> Scaled:
        def closed_form(z: jax.Array) -> Scaled:
            x = 2 * jnp.sqrt(jnp.abs(z))
            growing = Scaled(i0e(x), x)
            return (
                scaled.select(z > 0, growing, Scaled(tails.bessel_j0(x), jnp.zeros_like(x)))
                if may_be_negative
                else growing
            )

        return tails.tail(z, order, lambda p: 1 / (p + 1) ** 2, closed_form)


class Szego(SeriesKernel):
    """The Szegő kernel σ² / (1 − z), with z = Σ λᵢ xᵢ yᵢ.

    It is the `InnerProductKernel` with c_p = p!², and suits functions with a pole or a branch point. The series
    converges for |z| < 1, and the variance is +inf elsewhere.

    Args:
        sigma: The amplitude σ: a scalar, or one for each output of f. Leave it as None to have it estimated.
        lam: The scale λ: a scalar, or one for each input coordinate. Leave it as None to have it estimated.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.Szego(sigma=1.0, lam=1.0)(0.5, 0.5):.3f}")
        1.333
    """

    def log_coefficient(self, p: int) -> float:
        return 0.0

    def series_tail(self, order: int, z: jax.Array, may_be_negative: bool) -> Scaled:
        return _infinite_outside_unit_disc(z, _geometric_tail(order, z))


class Bergman(SeriesKernel):
    """The Bergman kernel σ² / (1 − z)², with z = Σ λᵢ xᵢ yᵢ.

    It is the `InnerProductKernel` with c_p = (p + 1) p!². The series converges for |z| < 1, and the variance is +inf
    elsewhere.

    Args:
        sigma: The amplitude σ: a scalar, or one for each output of f. Leave it as None to have it estimated.
        lam: The scale λ: a scalar, or one for each input coordinate. Leave it as None to have it estimated.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.Bergman(sigma=1.0, lam=1.0)(0.5, 0.5):.3f}")
        1.778
    """

    def log_coefficient(self, p: int) -> float:
        return math.log(p + 1)

    def series_tail(self, order: int, z: jax.Array, may_be_negative: bool) -> Scaled:
        geometric = _geometric_tail(order, z)
        gap = 1 - jnp.where(jnp.abs(z) >= 1, 0, z)
        return _infinite_outside_unit_disc(z, Scaled(geometric.mantissa * (order + 1 + 1 / gap), geometric.log))


def _geometric_tail(order: int, z: jax.Array) -> Scaled:
    """Σ zᵖ over p > `order` for |z| < 1, and a finite placeholder elsewhere."""
    z = jnp.where(jnp.abs(z) >= 1, 0, z)
    first = scaled.power(z, order + 1)
    return Scaled(first.mantissa / (1 - z), first.log)


def _infinite_outside_unit_disc(z: jax.Array, tail: Scaled) -> Scaled:
    return scaled.infinite_where(jnp.abs(z) >= 1, tail)


class Polynomial(SeriesKernel):
    """The polynomial kernel σ² (1 + z)^`degree`, with z = Σ λᵢ xᵢ yᵢ.

    Args:
        degree: A static integer, which must be at least the order of the data.
        sigma: The amplitude σ: a scalar, or one for each output of f. Leave it as None to have it estimated.
        lam: The scale λ: a scalar, or one for each input coordinate. Leave it as None to have it estimated.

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
            raise ValueError(
                f"The polynomial `kernel` has `degree` {self.degree}, too low for `order` {p} and above. "
                "Raise the degree or lower the order."
            )
        return math.log(math.comb(self.degree, p))

    def series_tail(self, order: int, z: jax.Array, may_be_negative: bool) -> Scaled:
        if order >= self.degree:
            return Scaled(0 * z, jnp.zeros_like(z))
        return tails.tail(z, order, lambda p: (self.degree - p) / (p + 1), lambda z: scaled.power(1 + z, self.degree))
