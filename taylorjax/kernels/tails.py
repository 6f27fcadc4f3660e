"""Tails Σ_{p>n} w_p zᵖ of power series, to full relative accuracy.

The whole series minus its partial sum would cancel wherever the terms already shrink at degree n.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.kernels import scaled
from taylorjax.kernels.scaled import Scaled

_NEGLIGIBLE_ULPS = 1 / 16
# Both ways to J₀ are exact in float64 at the argument where they meet.
_HANKEL_FROM, _HANKEL_TERMS, _BESSEL_NODES = 25, 20, 16


def _series(ratios: Iterable[float], t: jax.Array) -> jax.Array:
    """1 + r₁t + r₁r₂t² + …, cut where the terms stop mattering for |t| ≤ 1."""
    terms = [1.0]
    for ratio in ratios:
        if terms[-1] * ratio < jnp.finfo(t.dtype).eps * _NEGLIGIBLE_ULPS:
            break
        terms.append(terms[-1] * ratio)
    # Estrin's scheme: its short chains keep the processor busier than Horner's single long one.
    partial: list[Any] = terms
    while len(partial) > 1:
        partial, t = (
            [low + high * t for low, high in zip(partial[::2], partial[1::2])] + partial[len(partial) & ~1 :],
            t * t,
        )
    return jnp.asarray(partial[0], t.dtype)


def tail(
    z: jax.Array,
    order: int,
    ratio: Callable[[int], float],
    damped_whole: Callable[[jax.Array], Scaled],
    damping: jax.Array | float = 0.0,
) -> Scaled:
    """exp(−`damping`) times the tail of a series with w₀ = 1 and a decreasing `ratio`(p) = w_{p+1} / w_p.

    Up to the |z| at which the tail's terms begin to grow, they are summed. Beyond it the tail is at
    least as large as the partial sum, so subtraction is safe.
    """
    log_weights = np.cumsum([0.0] + [math.log(ratio(p)) for p in range(order + 1)]).tolist()
    if ratio(order + 1) == 0:
        return scaled.power(z, order + 1, log_weights[-1]).times_exp(-damping)
    turn = 1 / ratio(order + 1)
    is_near = jnp.abs(z) <= turn
    near, far = jnp.where(is_near, z, 0), jnp.where(is_near, turn, z)

    first = scaled.power(z, order + 1, log_weights[-1]).times_exp(-damping)
    ahead = _series((turn * ratio(p) for p in itertools.count(order + 1)), near / turn)
    behind = _series((1 / (turn * ratio(p)) for p in reversed(range(order))), turn / far)
    partial = behind / (ratio(order) * far) if order >= 0 else 0.0
    return scaled.select(
        is_near,
        Scaled(first.mantissa * ahead, first.log),
        scaled.difference(damped_whole(far), Scaled(first.mantissa * partial, first.log)),
    )


def exponential_tail(z: jax.Array, order: int, damping: jax.Array | float = 0.0) -> Scaled:
    return tail(z, order, lambda p: 1 / (p + 1), lambda z: Scaled(jnp.ones_like(z), z - damping), damping)


def bessel_j0(x: jax.Array) -> jax.Array:
    """J₀ for x > 0, which JAX lacks."""
    is_small = x < _HANKEL_FROM
    # The midpoint rule on Bessel's integral errs by J₆₄(x).
    nodes = np.sin((np.arange(_BESSEL_NODES) + 0.5) * np.pi / (2 * _BESSEL_NODES)).astype(x.dtype)
    integral = jnp.mean(jnp.cos(jnp.where(is_small, x, 0) * nodes))
    # Hankel's expansion.
    x = jnp.where(is_small, _HANKEL_FROM, x)
    terms = np.cumprod([1.0] + [(2 * k - 1) ** 2 / (8 * k) for k in range(1, _HANKEL_TERMS)]).astype(x.dtype)
    even, odd = jnp.polyval(terms[-2::-2], -1 / x**2), jnp.polyval(terms[::-2], -1 / x**2) / x
    asymptotic = ((even - odd) * jnp.cos(x) + (even + odd) * jnp.sin(x)) / jnp.sqrt(np.pi * x)
    return jnp.where(is_small, integral, asymptotic)
