"""Special functions, by composing their own Taylor coefficients with a series.

Differentiating the usual closed forms again and again cancels badly, so the coefficients come from
sums and integrals whose terms have one sign.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.differentiation.series import elementary
from taylorjax.differentiation.series.algebra import Algebra, Series, add, negate, where
from taylorjax.differentiation.series.packed import Packed
from taylorjax.polynomials.multiindex import log_factorial

# The Bernoulli numbers B₂, B₄, …, B₁₆
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
# Numbers of series terms, quadrature nodes and continued-fraction levels; the order is added to those in the first
# line. Each reaches float64's precision in the tests against mpmath.
_ZETA_TERMS, _BESSEL_NODES, _SINC_NODES, _RECIPROCAL_NODES = 16, 40, 14, 40
_FRACTION_DEPTH, _FRACTION_DEPTH_PER_ORDER, _EXPM1_TERMS = 60, 30, 36
# A Bessel integrand peaks at θ = 0 with width 1/√|x|. It is cut off after this many widths, plus so many per √order.
_BESSEL_CUTOFF, _BESSEL_CUTOFF_PER_ROOT_ORDER = 12, 3
# Beyond this many standard deviations, the derivatives of the quotient φ/Φ cancel too much. Keyed by the dtype's bytes.
_FAR_TAIL_STDS = {2: 1.25, 4: 1.25, 8: 2.5}
# For x between these limits, log x / (1 − x) is computed by quadrature.
_SPENCE_FROM, _SPENCE_TO = 0.5, 8


def _rule(coefficients: Callable[..., jax.Array]) -> elementary.Rule:
    """A series rule from `coefficients(n, x, *constants)`, a function's Taylor coefficients 1, …, n at a scalar x."""

    def rule(algebra: Algebra, value: jax.Array, x: Series, *constants: jax.Array) -> Series:
        points = [jnp.broadcast_to(each, value.shape).ravel() for each in (x.value, *constants)]
        table = jax.vmap(lambda *point: coefficients(algebra.order, *point), out_axes=1)(*points)
        return algebra.compose(jnp.concatenate([value[None], table.reshape(algebra.order, *value.shape)]), x)

    return rule


def power_series(algebra: Algebra, log_sizes: Callable[..., np.ndarray], sign: int, terms: int, q: Series) -> Series:
    """The series of g(q) = Σ signʲ exp(log_sizes(j)) qʲ. Each Taylor coefficient of g is a sum of `terms` terms."""
    i, k = np.indices((terms, algebra.order + 1))
    log_binomials = log_factorial(i + k) - log_factorial(i) - log_factorial(k)
    table = (float(sign) ** (i + k) * np.exp(log_sizes(i + k) + log_binomials)).astype(q.value.dtype)
    table = np.expand_dims(table, tuple(range(2, q.value.ndim + 2)))
    return algebra.compose(jnp.polyval(table[::-1], q.value[None]), q)


def _variable(x: jax.Array, slope: float = 1.0) -> Series:
    return Series(x, (jnp.full_like(x, slope, shape=1),))


def _hurwitz_zeta(s: jax.Array, x: jax.Array, terms: int) -> jax.Array:
    """Hurwitz's ζ(s, x) = Σ (x + j)⁻ˢ for a vector s > 1: `terms` terms, and the Euler-Maclaurin formula after."""
    head = jnp.sum((x + jnp.arange(terms, dtype=x.dtype))[:, None] ** -s[None], axis=0)
    end = x + terms
    correction, factor = end / (s - 1) + 0.5, s / (2 * end)
    for j, bernoulli in enumerate(_BERNOULLI, start=1):
        correction += bernoulli * factor
        factor *= (s + 2 * j - 1) * (s + 2 * j) / ((2 * j + 1) * (2 * j + 2) * end * end)
    return head + correction * end**-s


def _polygamma(order: int, x: jax.Array, m: jax.Array) -> jax.Array:
    """The Taylor coefficients ψ⁽ᵐ⁺ᵏ⁾(x) / k! = ±(m + k)! ζ(m + k + 1, x) / k!, for k = 1, …, `order`."""
    k = jnp.arange(1, order + 1, dtype=x.dtype)
    s, terms = m + k + 1, _ZETA_TERMS + order
    sign = 1 - 2 * (s % 2)
    # For x < 0, the finitely many terms with x + j < 0 are a difference of two zeta functions at positive arguments.
    is_negative = x < 0
    fraction = jnp.where(is_negative, x - jnp.floor(x), x)
    starts = jnp.stack([fraction, *(jnp.where(is_negative, start, 1) for start in (jnp.ceil(x) - x, 1 - x))])
    sums = jax.vmap(lambda start: _hurwitz_zeta(s, start, terms))(starts)
    zeta = sums[0] + sign * (sums[1] - sums[2])
    return sign * zeta * jnp.exp(jax.lax.lgamma(s) - jax.lax.lgamma(k + 1))


def _log_gamma(order: int, x: jax.Array) -> jax.Array:
    higher = _polygamma(order - 1, x, jnp.zeros_like(x))
    return jnp.append(jax.lax.digamma(x), higher) / jnp.arange(1, order + 1, dtype=x.dtype)


def _inverse_factorials(order: int, x: jax.Array) -> np.ndarray:
    return np.exp(-log_factorial(np.arange(1, order + 1))).astype(x.dtype)


def _powers(x: jax.Array, order: int) -> jax.Array:
    return jnp.cumprod(jnp.broadcast_to(x, (order, *x.shape)), axis=0)


def _angles(order: int, size: jax.Array, max_angle: float) -> tuple[jax.Array, jax.Array]:
    """The nodes and weight of the midpoint rule for ∫ dθ / π, over the θ where exp(size · (cos θ − 1)) matters."""
    count = _BESSEL_NODES + order
    widths = _BESSEL_CUTOFF + _BESSEL_CUTOFF_PER_ROOT_ORDER * math.sqrt(order)
    upper = jnp.minimum(max_angle, widths * jax.lax.rsqrt(jax.lax.stop_gradient(size)))
    return (jnp.arange(count, dtype=size.dtype) + 0.5) * upper / count, upper / (count * np.pi)


def _scaled_bessel(index: int) -> Callable[[int, jax.Array], jax.Array]:
    def coefficients(order: int, x: jax.Array) -> jax.Array:
        """For x ≥ 0, differentiate e⁻ˣ I(x) = ∫ exp(x (cos θ − 1)) cos(index · θ) dθ / π under the integral."""
        angles, weight = _angles(order, jnp.abs(x), np.pi)
        drop = -2 * jnp.sin(angles / 2) ** 2
        integrand = weight * jnp.exp(x * drop) * jnp.cos(index * angles)
        return jnp.sum(_powers(drop, order) * integrand[None], axis=1) * _inverse_factorials(order, x)

    return coefficients


def _bessel(index: int) -> Callable[[int, jax.Array], jax.Array]:
    def coefficients(order: int, x: jax.Array) -> jax.Array:
        """Differentiate I(x)'s integral over θ, folded onto [0, π/2] so that parity gives exact zeros at x = 0."""
        angles, weight = _angles(order, jnp.abs(x), np.pi / 2)
        cosine, is_even = jnp.cos(angles), (np.arange(1, order + 1) + index) % 2 == 0
        folded = jnp.where(is_even[:, None], jnp.cosh(x * cosine)[None], jnp.sinh(x * cosine)[None])
        integrand = 2 * weight * _powers(cosine, order + index)[index:] * folded
        return jnp.sum(integrand, axis=1) * _inverse_factorials(order, x)

    return coefficients


def _unit_quadrature(count: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return ((nodes + 1) / 2).astype(dtype), (weights / 2).astype(dtype)


def _sinc(order: int, x: jax.Array) -> jax.Array:
    """The Taylor coefficients of sinc: near 0 from ∫₀¹ cos(πxt) dt, and elsewhere by dividing series.

    The recurrence for the quotient sin(πx) / πx is stable at degree k only if |πx| > k.
    """
    angle = np.pi * x
    is_near = jnp.abs(angle) <= order + 1
    t, weights = _unit_quadrature(_SINC_NODES + order, x.dtype)
    k = np.arange(1, order + 1)[:, None]
    factors = (
        np.where((k + 1) % 4 < 2, 1, -1) * np.exp(k * np.log(np.pi * t.astype(float)) - log_factorial(k)) * weights
    )
    waves = jnp.where(k % 2 == 0, jnp.cos(angle * t)[None], jnp.sin(angle * t)[None])
    far, algebra = _variable(jnp.where(is_near, 1, angle), np.pi), Packed(1, order)
    quotient = algebra.divide(elementary.RULES["sin"](algebra, jnp.sin(far.value), far), far)
    return jnp.where(is_near, jnp.sum(factors.astype(x.dtype) * waves, axis=1), quotient.blocks[0])


def _inverse_mills_ratio(algebra: Algebra, x: Series) -> Series:
    """φ(x) / Φ(−x) in the far tail, by Laplace's continued fraction."""
    x = algebra.full(x.at(jnp.maximum(x.value, _FAR_TAIL_STDS[x.value.dtype.itemsize] / 2)))

    def deepen(rest: Series, depth: jax.Array) -> tuple[Series, None]:
        return add(x, algebra.divide(Series(jnp.full_like(x.value, depth)), rest)), None

    depth = _FRACTION_DEPTH + round(_FRACTION_DEPTH_PER_ORDER * algebra.order / _FAR_TAIL_STDS[x.value.dtype.itemsize])
    return loops.scan(deepen, x, jnp.arange(depth, 0, -1, dtype=x.value.dtype))[0]


def log_ndtr(algebra: Algebra, value: jax.Array, x: Series) -> Series:
    """The series of log Φ(x). In the far left tail it integrates the slope φ/Φ, given by a continued fraction."""
    is_far = x.value < -_FAR_TAIL_STDS[value.dtype.itemsize]
    near = x.at(jnp.where(is_far, 0, x.value))
    exponent = algebra.multiply(near, near).scaled(-0.5)
    density = elementary.exp(algebra, jnp.exp(exponent.value) / math.sqrt(2 * math.pi), exponent)
    direct = elementary.log(algebra, value, algebra.integrate(jax.scipy.special.ndtr(near.value), near, density))
    return where(is_far, algebra.integrate(value, x, _inverse_mills_ratio(algebra, negate(x))), direct)


def erfcx(algebra: Algebra, value: jax.Array, x: Series) -> Series:
    """The series of exp(x²) erfc(x). For large x that product cancels, so it comes from the Mills ratio instead."""
    is_far = math.sqrt(2) * x.value > _FAR_TAIL_STDS[value.dtype.itemsize]
    near = x.at(jnp.where(is_far, 0, x.value))
    square, erfc = algebra.multiply(near, near), jax.lax.erfc(near.value)
    growth = elementary.exp(algebra, jnp.exp(square.value), square)
    direct = algebra.multiply(growth, elementary.RULES["erfc"](algebra, erfc, near).at(erfc))
    constant = Series(jnp.full_like(value, math.sqrt(2 / math.pi)))
    return where(is_far, algebra.divide(constant, _inverse_mills_ratio(algebra, x.scaled(math.sqrt(2)))), direct)


def fresnel(wave: str, algebra: Algebra, value: jax.Array, x: Series) -> Series:
    """The Fresnel integral of `wave`(πx²/2), where `wave` is "sin" or "cos"."""
    phase = algebra.multiply(x, x).scaled(math.pi / 2)
    start = getattr(jnp, wave)(phase.value)
    return algebra.integrate(value, x, elementary.RULES[wave](algebra, start, phase).at(start))


def ndtri(algebra: Algebra, value: jax.Array, x: Series) -> Series:
    slope = math.sqrt(2 * math.pi) * jnp.exp(value * value / 2)
    return elementary.inverse_gaussian_integral(algebra, value, x, slope, 0.5)


def mean_reciprocal(algebra: Algebra, u: Series, power: int) -> Series:
    """∫₀¹ dt / (1 + u tᵖ) for −½ ≤ u ≤ 7. It is log(1 + u) / u for p = 1, and atan(√u) / √u for p = 2."""
    t, weights = _unit_quadrature(_RECIPROCAL_NODES + algebra.order, u.value.dtype)
    t, weights = (np.expand_dims(each, tuple(range(u.value.ndim))) for each in (t**power, weights))
    reciprocal = 1 / (1 + u.value[..., None] * t)
    integrands = jnp.concatenate([jnp.ones_like(reciprocal)[None], _powers(-t * reciprocal, algebra.order)])
    return algebra.compose(jnp.sum(integrands * (weights * reciprocal)[None], axis=-1), u)


def spence(algebra: Algebra, value: jax.Array, x: Series) -> Series:
    """The series of Spence's function, from its slope log x / (1 − x). Near 1 that cancels, so quadrature is used."""
    is_near = (x.value >= _SPENCE_FROM) & (x.value <= _SPENCE_TO)
    near, far = x.at(jnp.where(is_near, x.value - 1, 0)), x.at(jnp.where(is_near, _SPENCE_TO, x.value))
    quotient = algebra.divide(elementary.log(algebra, jnp.log(far.value), far), far.at(far.value - 1))
    return algebra.integrate(value, x, negate(where(is_near, mean_reciprocal(algebra, near, 1), quotient)))


def box_cox(shift: int, algebra: Algebra, value: jax.Array, x: Series, lam: Series) -> Series:
    """The Box-Cox transform (eᵘ − 1) / λ, where u = λ log(x + `shift`).

    For small u it is summed as a power series in u, which is valid at λ = 0 too.
    """
    logarithm = Series(jnp.log1p(x.value) if shift else jnp.log(x.value))
    if x.blocks:
        logarithm = elementary.log(algebra, logarithm.value, x.at(x.value + shift))
    u = algebra.multiply(lam, logarithm)
    is_near = jnp.abs(u.value) <= 4
    near = u.at(jnp.where(is_near, u.value, 0))
    ratio = power_series(algebra, lambda j: -log_factorial(j + 1), 1, _EXPM1_TERMS, near)
    rise = elementary.exp(algebra, jnp.exp(u.value), u).at(jnp.expm1(u.value))
    far = algebra.divide(rise, lam.at(jnp.where(is_near, 1, lam.value)))
    return where(is_near, algebra.multiply(logarithm, ratio), far)


sinc = _rule(_sinc)
scaled_bessel_i0, scaled_bessel_i1 = _rule(_scaled_bessel(0)), _rule(_scaled_bessel(1))
bessel_i0, bessel_i1 = _rule(_bessel(0)), _rule(_bessel(1))

RULES: dict[str, elementary.Rule] = {
    "lgamma": _rule(_log_gamma),
    "digamma": lambda algebra, value, x: _rule(_polygamma)(algebra, value, x, jnp.zeros_like(value)),
    "polygamma": lambda algebra, value, m, x: _rule(_polygamma)(algebra, value, x, m.value),
}
