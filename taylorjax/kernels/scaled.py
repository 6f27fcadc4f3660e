"""Numbers kept as mantissa · exp(log), so that no intermediate leaves the floating-point range."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax.numerics import safe_sqrt

# `_times_exp` caps the log of each factor at this fraction of log(largest float), which leaves room for rounding error.
# `power` multiplies |z| by at least exp(`_MIN_LOG_FACTOR`), so that a small z does not underflow.
_EXPONENT_RANGE_FRACTION, _MIN_LOG_FACTOR = 0.99, -12.0


class Scaled(NamedTuple):
    """The number `mantissa` · exp(`log`)."""

    mantissa: jax.Array
    log: jax.Array

    def times_exp(self, log: jax.Array | float) -> "Scaled":
        return Scaled(self.mantissa, self.log + log)

    def value(self) -> jax.Array:
        return _times_exp(self.mantissa, self.log)

    def sqrt(self) -> jax.Array:
        return _times_exp(safe_sqrt(self.mantissa), self.log / 2)


def _times_exp(mantissa: jax.Array, log: jax.Array) -> jax.Array:
    # Multiply by exp(log / 2) twice, since exp(log) may overflow where the product does not. The cap keeps that factor
    # finite, so that a mantissa of 0 does not give NaN.
    cap = _EXPONENT_RANGE_FRACTION * jnp.log(jnp.finfo(log.dtype).max)
    half = jnp.exp(jnp.minimum(log / 2, cap))
    return jnp.where(jnp.isinf(mantissa), mantissa, jnp.where(jnp.isinf(mantissa), 0, mantissa) * half * half)


def select(condition: jax.Array, chosen: Scaled, otherwise: Scaled) -> Scaled:
    return Scaled(*(jnp.where(condition, x, y) for x, y in zip(chosen, otherwise)))


def infinite_where(condition: jax.Array, number: Scaled) -> Scaled:
    return Scaled(jnp.where(condition, jnp.inf, number.mantissa), number.log)


def split_sign(z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Split z into (sign, size), whose product is z. At z = 0 they are (z, 1), which keeps the derivative."""
    return jnp.where(z == 0, z, jnp.sign(z)), jnp.abs(jnp.where(z == 0, 1, z))


def power(z: jax.Array, exponent: int, log_weight: float = 0.0) -> Scaled:
    """exp(`log_weight`) · z^`exponent`."""
    unit, size = split_sign(z)
    # Fold the weight into z before taking the logarithm, so that two large logarithms do not cancel.
    log_factor = max(_MIN_LOG_FACTOR, min(0.0, log_weight / max(exponent, 1)))
    return Scaled(
        unit**exponent, exponent * jnp.log(size * math.exp(log_factor)) + (log_weight - log_factor * exponent)
    )


def difference(x: Scaled, y: Scaled) -> Scaled:
    is_x_larger = x.log >= y.log
    larger, smaller = select(is_x_larger, x, y), select(is_x_larger, y, x)
    mantissa = larger.mantissa - smaller.mantissa * jnp.exp(smaller.log - larger.log)
    return Scaled(jnp.where(is_x_larger, mantissa, -mantissa), larger.log)
