"""Numbers kept as mantissa · exp(log), so that no intermediate leaves the floating-point range."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax.numerics import safe_sqrt

# A share of the exponents that leaves room for rounding, and a factor that leaves room for the other one.
_USABLE_RANGE, _LEAST_LOG_FACTOR = 0.99, -12.0


class Scaled(NamedTuple):
    mantissa: jax.Array
    log: jax.Array

    def times_exp(self, log: jax.Array | float) -> "Scaled":
        return Scaled(self.mantissa, self.log + log)

    def value(self) -> jax.Array:
        return _times_exp(self.mantissa, self.log)

    def sqrt(self) -> jax.Array:
        return _times_exp(safe_sqrt(self.mantissa), self.log / 2)


def _times_exp(mantissa: jax.Array, log: jax.Array) -> jax.Array:
    # exp(log) alone may overflow where the product does not. Capped, 0 and ∞ survive it too.
    cap = _USABLE_RANGE * jnp.log(jnp.finfo(log.dtype).max)
    half = jnp.exp(jnp.minimum(log / 2, cap))
    return jnp.where(jnp.isinf(mantissa), mantissa, jnp.where(jnp.isinf(mantissa), 0, mantissa) * half * half)


def select(condition: jax.Array, chosen: Scaled, otherwise: Scaled) -> Scaled:
    return Scaled(*(jnp.where(condition, x, y) for x, y in zip(chosen, otherwise)))


def infinite_where(condition: jax.Array, number: Scaled) -> Scaled:
    return Scaled(jnp.where(condition, jnp.inf, number.mantissa), number.log)


def split_sign(z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(unit, size) with z = unit · size. At z = 0 the unit carries the derivative, and the size is 1."""
    return jnp.where(z == 0, z, jnp.sign(z)), jnp.abs(jnp.where(z == 0, 1, z))


def power(z: jax.Array, exponent: int, log_weight: float = 0.0) -> Scaled:
    """exp(`log_weight`) · z^`exponent`."""
    unit, size = split_sign(z)
    # The weight goes inside the logarithm, so that two large logarithms do not cancel.
    inside = max(_LEAST_LOG_FACTOR, min(0.0, log_weight / max(exponent, 1)))
    return Scaled(unit**exponent, exponent * jnp.log(size * math.exp(inside)) + (log_weight - inside * exponent))


def difference(x: Scaled, y: Scaled) -> Scaled:
    is_x_larger = x.log >= y.log
    larger, smaller = select(is_x_larger, x, y), select(is_x_larger, y, x)
    mantissa = larger.mantissa - smaller.mantissa * jnp.exp(smaller.log - larger.log)
    return Scaled(jnp.where(is_x_larger, mantissa, -mantissa), larger.log)
