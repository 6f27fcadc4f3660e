"""Tails Σ_{p>n} w_p zᵖ of power series, to full relative accuracy.

Subtracting the partial sum from the closed form would cancel wherever the terms are already shrinking at degree n, so
there the tail is summed directly.
"""

import itertools
import math
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.kernels import scaled
from taylorjax.kernels.scaled import Scaled

# A series that starts at 1 is truncated at the first coefficient below this many eps.
_NEGLIGIBLE_ULPS = 1 / 16
# J₀ is computed by quadrature below the argument `_HANKEL_FROM`, and by Hankel's asymptotic expansion above it. With
# these numbers of terms and nodes, both are accurate to float64 precision at that argument.
_HANKEL_FROM, _HANKEL_TERMS, _BESSEL_NODES = 25, 20, 16


def _series(ratios: Iterable[float], t: jax.Array) -> jax.Array:
    """1 + r₁t + r₁r₂t² + … for the `ratios` r, truncated where the terms become negligible for |t| ≤ 1."""
    terms = [1.0]
    for ratio in ratios:
        if terms[-1] * ratio < jnp.finfo(t.dtype).eps * _NEGLIGIBLE_ULPS:
            break
        terms.append(terms[-1] * ratio)
    # Estrin's scheme has short dependency chains, so the processor pipelines it better than Horner's rule.
    partial: list[float] | list[float | jax.Array] = terms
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
    damped_closed_form: Callable[[jax.Array], Scaled],
    damping: jax.Array | float = 0.0,
) -> Scaled:
    """exp(−`damping`) times the tail beyond `order` of a series with w₀ = 1.

    `ratio(p)` is w_{p+1} / w_p, which must decrease with p. `damped_closed_form(z)` is the whole series times
    exp(−`damping`).

    The tail's terms are summed directly up to the |z| at which they begin to grow. For larger |z| the tail is at least
    as large as the partial sum, so it is safe to subtract that from the closed form.
    """
    log_weights = np.cumsum([0.0] + [math.log(ratio(p)) for p in range(order + 1)]).tolist()
    if ratio(order + 1) == 0:
        return scaled.power(z, order + 1, log_weights[-1]).times_exp(-damping)
    crossover = 1 / ratio(order + 1)
    is_near = jnp.abs(z) <= crossover
    near, far = jnp.where(is_near, z, 0), jnp.where(is_near, crossover, z)

    first = scaled.power(z, order + 1, log_weights[-1]).times_exp(-damping)
    tail_over_first = _series((crossover * ratio(p) for p in itertools.count(order + 1)), near / crossover)
    partial_over_last = _series((1 / (crossover * ratio(p)) for p in reversed(range(order))), crossover / far)
    partial = partial_over_last / (ratio(order) * far) if order >= 0 else 0.0
    return scaled.select(
        is_near,
        Scaled(first.mantissa * tail_over_first, first.log),
        scaled.difference(damped_closed_form(far), Scaled(first.mantissa * partial, first.log)),
    )


def exponential_tail(z: jax.Array, order: int, damping: jax.Array | float = 0.0) -> Scaled:
    return tail(z, order, lambda p: 1 / (p + 1), lambda z: Scaled(jnp.ones_like(z), z - damping), damping)


def bessel_j0(x: jax.Array) -> jax.Array:
    """The Bessel function J₀(x) for x > 0, which JAX lacks."""
    is_small = x < _HANKEL_FROM
    # The midpoint rule on Bessel's integral, whose error is of the size of J₆₄(x).
    nodes = np.sin((np.arange(_BESSEL_NODES) + 0.5) * np.pi / (2 * _BESSEL_NODES)).astype(x.dtype)
    integral = jnp.mean(jnp.cos(jnp.where(is_small, x, 0) * nodes))
    # Hankel's expansion.
    x = jnp.where(is_small, _HANKEL_FROM, x)
    terms = np.cumprod([1.0] + [(2 * k - 1) ** 2 / (8 * k) for k in range(1, _HANKEL_TERMS)]).astype(x.dtype)
    even, odd = jnp.polyval(terms[-2::-2], -1 / x**2), jnp.polyval(terms[::-2], -1 / x**2) / x
    asymptotic = ((even - odd) * jnp.cos(x) + (even + odd) * jnp.sin(x)) / jnp.sqrt(np.pi * x)
    return jnp.where(is_small, integral, asymptotic)
