"""Elementary functions of a series, each by the recurrence that its differential equation gives.

A recurrence costs about one product. Horner composition costs one per degree, and loses digits at
high order. Each rule is given `value`, the result of the original operation, as the constant term of its series.
The recurrences are those of Taylor arithmetic (Griewank and Walther, 2008, chapter 13).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax.differentiation.series.algebra import Algebra, Degree, Series, add, as_row, negate, subtract, where
from taylorjax.numerics import sech_squared

Rule = Callable[..., Series]


def _integral(at: Degree, dx: Series, slope_value: jax.Array, slope: Any) -> Any:
    """The degree-k coefficients of y, where y′ = slope · x′ and `dx` is `algebra.euler(x)`."""
    return (at.of(dx) * as_row(slope_value) + at.cross(dx, slope)) / at.k


def exp(algebra: Algebra, value: jax.Array, x: Series) -> Series:
    dx = algebra.euler(x)
    return algebra.recur([value], lambda at, y: [_integral(at, dx, value, y)])[0]


def log(algebra: Algebra, value: jax.Array, x: Series) -> Series:
    u = x.over(x.value)
    return algebra.recur([value], lambda at, y: [at.of(u) - at.cross(u, y, lambda j: (at.k - j) / at.k)])[0]


def _harmonic(algebra: Algebra, value: jax.Array, slope: jax.Array, x: Series, sign: int) -> Series:
    """y(x) with y″ = `sign` · y and the given value and slope: sin or cos for −1, and sinh or cosh for +1."""
    dx = algebra.euler(x)
    return algebra.recur(
        [value, slope], lambda at, y, s: [_integral(at, dx, slope, s), sign * _integral(at, dx, value, y)]
    )[0]


def _riccati(
    algebra: Algebra, value: jax.Array, x: Series, slope: jax.Array, linear: jax.Array, sign: int
) -> list[Series]:
    """The series of y and y′, for the Riccati equation y′ = slope + linear · (y − y₀) + sign · (y − y₀)²."""
    dx = algebra.euler(x)

    def step(at: Degree, y: Any, s: Any) -> list[jax.Array]:
        part = _integral(at, dx, slope, s)
        return [part, as_row(linear) * part + sign * at.cross(y, y)]

    return algebra.recur([value, slope], step)


def tanh_slope(algebra: Algebra, value: jax.Array, x: Series) -> Series:
    """The series of sech² x, the derivative of tanh."""
    tanh = jnp.tanh(x.value)
    return _riccati(algebra, tanh, x, value, -2 * tanh, -1)[1]


def logistic(algebra: Algebra, value: jax.Array, x: Series) -> Series:
    return _riccati(algebra, value, x, sech_squared(x.value / 2) / 4, -jnp.tanh(x.value / 2), -1)[0]


def power(algebra: Algebra, value: jax.Array, x: Series, exponent: ArrayLike) -> Series:
    """xᵖ for a constant p, away from x = 0."""
    u, p = x.over(x.value), as_row(exponent)
    return algebra.recur(
        [value], lambda at, y: [at.of(u) * (p * as_row(value)) + at.cross(u, y, lambda j: (p * j - (at.k - j)) / at.k)]
    )[0]


def _inverse_sqrt(algebra: Algebra, x: Series) -> Series:
    return power(algebra, jax.lax.rsqrt(x.value), x, -0.5)


def integer_power(algebra: Algebra, value: jax.Array, x: Series, exponent: int) -> Series:
    """xⁿ by repeated squaring, which is valid at x = 0 and stores no more degrees than a polynomial has."""
    if exponent < 0:
        return power(algebra, value, x, exponent)
    if exponent <= 1:
        return x if exponent else Series(value)
    half = integer_power(algebra, x.value ** (exponent // 2), x, exponent // 2)
    square = algebra.multiply(half, half)
    return (algebra.multiply(square, x) if exponent % 2 else square).at(value)


def _general_power(algebra: Algebra, value: jax.Array, x: Series, exponent: Series) -> Series:
    """The rule for `pow`, whose exponent may be a series, a static constant or a traced constant."""
    if exponent.blocks:
        base = x if x.blocks else Series(jnp.where(x.value == 0, 1, x.value))
        logarithm = log(algebra, jnp.log(base.value), base) if x.blocks else Series(jnp.log(base.value))
        return exp(algebra, value, algebra.multiply(exponent, logarithm))
    p = exponent.value
    known = None if isinstance(p, jax.Array) or np.iscomplexobj(p) else np.unique(p)
    if known is not None and len(known) == 1 and float(known[0]).is_integer():
        return integer_power(algebra, value, x, int(known[0]))

    # At x = 0, the coefficients of degree below p vanish and the others do not exist.
    p, at_zero = jnp.asarray(p, value.dtype), x.value == 0
    y = power(algebra, value, x.at(jnp.where(at_zero, 1, x.value)), p)
    y = algebra.by_degree(y, lambda block, k: jnp.where(as_row(at_zero) & (k >= as_row(jnp.real(p))), jnp.nan, block))
    if known is not None and np.all(np.real(known) % 1 != 0):
        return y
    # At run time p may be a small whole number. Then xᵖ has a series at 0 too, which repeated squaring gives.
    whole = jnp.round(jnp.real(p)).astype(jnp.int32)
    product, square = Series(jnp.ones_like(value)), x
    for bit in range(algebra.order.bit_length()):
        product = where(whole >> bit & 1 == 1, algebra.multiply(product, square), product)
        square = algebra.multiply(square, square)
    is_whole = (p == whole) & (whole >= 0) & (whole <= algebra.order)
    # The result of squaring has no derivative with respect to p, so add a term of value 0 that supplies xᵖ log x.
    fixed = jax.lax.stop_gradient(x.at(jnp.where(at_zero, 1, x.value)))
    slope = algebra.multiply(
        jax.lax.stop_gradient(product),
        log(algebra, jnp.log(fixed.value if jnp.iscomplexobj(value) else jnp.abs(fixed.value)), fixed),
    )
    zero = jax.tree.map(jnp.nan_to_num, slope).scaled(p - jax.lax.stop_gradient(p))
    return where(is_whole, add(product, zero), y)


def _one_minus_square(algebra: Algebra, x: Series) -> Series:
    return negate(algebra.multiply(x, x)).at((1 - x.value) * (1 + x.value))


def _common_scale(*operands: Series) -> jax.Array:
    """The largest magnitude among the operands. Dividing by it keeps their squares from overflowing."""
    return jax.lax.stop_gradient(functools.reduce(jnp.maximum, [jnp.abs(x.value) for x in operands]))


def atan2(algebra: Algebra, value: jax.Array, y: Series, x: Series) -> Series:
    scale = _common_scale(x, y)
    x, y = x.over(scale), y.over(scale)
    numerator = subtract(algebra.multiply(x, algebra.euler(y)), algebra.multiply(y, algebra.euler(x)))
    return algebra.undo_euler(value, algebra.divide(numerator, add(algebra.multiply(x, x), algebra.multiply(y, y))))


def _asinh(algebra: Algebra, value: jax.Array, x: Series) -> Series:
    scale = _common_scale(x, Series(jnp.ones_like(value)))
    x = x.over(scale)
    return algebra.integrate(value, x, _inverse_sqrt(algebra, add(algebra.multiply(x, x), Series(1 / scale / scale))))


def _acosh(algebra: Algebra, value: jax.Array, x: Series) -> Series:
    below, above = (_inverse_sqrt(algebra, x.at(x.value + shift)) for shift in (-1, 1))
    return algebra.integrate(value, x, algebra.multiply(below, above))


def _asin(algebra: Algebra, value: jax.Array, x: Series) -> Series:
    return algebra.integrate(value, x, _inverse_sqrt(algebra, _one_minus_square(algebra, x)))


def _erf(algebra: Algebra, value: jax.Array, x: Series) -> Series:
    exponent = negate(algebra.multiply(x, x))
    return algebra.integrate(value, x, exp(algebra, 2 / math.sqrt(math.pi) * jnp.exp(exponent.value), exponent))


def inverse_gaussian_integral(algebra: Algebra, value: jax.Array, x: Series, slope: jax.Array, rate: float) -> Series:
    """The solution of y′ = slope · exp(rate · (y² − y₀²)), as for the inverses of erf and ndtr."""
    dx = algebra.euler(x)

    def step(at: Degree, y: Any, exponent: Any, s: Any) -> list[jax.Array]:
        part = _integral(at, dx, slope, s)
        growth = rate * (2 * as_row(value) * part + at.cross(y, y))
        return [part, growth, growth * as_row(slope) + at.cross(exponent, s, lambda j: j / at.k)]

    return algebra.recur([value, value, slope], step)[0]


def log_add_exp(algebra: Algebra, value: jax.Array, x: Series, y: Series) -> Series:
    """log(eˣ + eʸ), as the larger operand plus softplus(−|x − y|), whose small slope suffers no cancellation."""
    is_larger = x.value >= y.value
    larger = where(is_larger, x, y)
    gap = subtract(where(is_larger, y, x), larger)
    gap = gap.at(jnp.where(x.value == y.value, jnp.nan_to_num(gap.value), gap.value))
    return add(larger, algebra.integrate(value, gap, logistic(algebra, jax.nn.sigmoid(gap.value), gap))).at(value)


RULES: dict[str, Rule] = {
    "add": lambda algebra, value, x, y: add(x, y),
    "add_any": lambda algebra, value, x, y: add(x, y),
    "sub": lambda algebra, value, x, y: subtract(x, y),
    "neg": lambda algebra, value, x: negate(x),
    "mul": lambda algebra, value, x, y: algebra.multiply(x, y),
    "div": lambda algebra, value, x, y: algebra.divide(x, y),
    "square": lambda algebra, value, x: algebra.multiply(x, x),
    "one_minus_square": lambda algebra, value, x: _one_minus_square(algebra, x),
    "pow": _general_power,
    "sqrt": functools.partial(power, exponent=0.5),
    "rsqrt": functools.partial(power, exponent=-0.5),
    "cbrt": functools.partial(power, exponent=1 / 3),
    "exp": exp,
    "exp2": lambda algebra, value, x: exp(algebra, value, x.scaled(math.log(2))),
    "expm1": lambda algebra, value, x: exp(algebra, jnp.exp(x.value), x),
    "log": log,
    "log2": lambda algebra, value, x: log(algebra, value, x).over(math.log(2)),
    "log1p": lambda algebra, value, x: log(algebra, value, x.at(1 + x.value)),
    "sin": lambda algebra, value, x: _harmonic(algebra, value, jnp.cos(x.value), x, -1),
    "cos": lambda algebra, value, x: _harmonic(algebra, value, -jnp.sin(x.value), x, -1),
    "sinh": lambda algebra, value, x: _harmonic(algebra, value, jnp.cosh(x.value), x, 1),
    "cosh": lambda algebra, value, x: _harmonic(algebra, value, jnp.sinh(x.value), x, 1),
    "tan": lambda algebra, value, x: _riccati(algebra, value, x, 1 + value * value, 2 * value, 1)[0],
    "tanh": lambda algebra, value, x: _riccati(algebra, value, x, sech_squared(x.value), -2 * value, -1)[0],
    "logistic": logistic,
    "asin": _asin,
    "acos": lambda algebra, value, x: negate(_asin(algebra, value, x)),
    "atan": lambda algebra, value, x: atan2(algebra, value, x, Series(jnp.ones_like(value))),
    "atan2": atan2,
    "asinh": _asinh,
    "acosh": _acosh,
    "atanh": lambda algebra, value, x: algebra.undo_euler(
        value, algebra.divide(algebra.euler(x), _one_minus_square(algebra, x))
    ),
    "erf": _erf,
    "erfc": lambda algebra, value, x: negate(_erf(algebra, value, x)),
    "erf_inv": lambda algebra, value, x: inverse_gaussian_integral(
        algebra, value, x, math.sqrt(math.pi) / 2 * jnp.exp(value * value), 1.0
    ),
}
