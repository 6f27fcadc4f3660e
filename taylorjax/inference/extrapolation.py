"""How large is the rest of a series, given its first terms?

The terms are those at one offset h, summed by degree, from degree 1 up. They do not change with the
units of x or a shift of f, so neither does anything here. The constants were chosen on the training
half of the calibration benchmark.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

# Stands for log 0. Being finite, it gives no NaN in differences or gradients.
_LOG_ZERO = -1e5


def _logs(terms: jax.Array) -> jax.Array:
    return jnp.where(terms == 0, _LOG_ZERO, jnp.log(jnp.abs(jnp.where(terms == 0, 1, terms))))


def _last_four(terms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The position of the last term that is not 0, and that term with the three before it."""
    last = jnp.max(jnp.where(terms != 0, np.arange(len(terms)), 0))
    return last, jnp.concatenate([jnp.zeros_like(terms, shape=3), terms])[last + np.arange(3, -1, -1)]


def log_rate(terms: jax.Array) -> jax.Array:
    """The log of the factor q by which the terms grow per degree. It is huge if only one is not 0.

    The rate at a term is the least slope to it from any earlier one, so earlier terms that are small
    by accident do not count. The last may be small by accident too, so the one before has a say.
    """
    last, recent = _last_four(terms)
    back, logs = np.arange(2)[:, None], _logs(terms)[None]
    distance = (last - back - np.arange(len(terms))[None]).astype(terms.dtype)
    slopes = (_logs(recent)[:2, None] - logs) / jnp.maximum(distance, 1)
    # A term with none before it has no rate, which counts as huge only if it is the last.
    no_rate = jnp.where(back == 0, -_LOG_ZERO, _LOG_ZERO).astype(terms.dtype)
    rates = jnp.min(jnp.where((distance > 0) & (terms != 0)[None], slopes, -_LOG_ZERO), axis=1, keepdims=True)
    return jnp.max(jnp.where(rates == -_LOG_ZERO, no_rate, rates))


def _log_capped(log_q: jax.Array, cap: float) -> jax.Array:
    """log q, levelling off smoothly at `cap`."""
    return -jnp.logaddexp(-2 * log_q, -2 * float(np.log(cap))) / 2


def _agreement(recent: jax.Array) -> jax.Array:
    """1 if three terms have one sign, 0 if they alternate, and smooth in between."""
    signs = recent * jax.lax.rsqrt(recent**2 + (recent[0] ** 2 + recent[1] ** 2 + recent[2] ** 2) / 16 + 1e-12)
    return ((signs[0] + signs[1]) ** 2 + (signs[1] + signs[2]) ** 2) / (
        2 * (signs[0] ** 2 + 2 * signs[1] ** 2 + signs[2] ** 2) + 1e-12
    )


def _next_by_recurrence(recent: jax.Array) -> jax.Array:
    """The next term, if each is a fixed combination of the two before, as near a pair of complex poles.

    Such terms oscillate slowly, and would seem to be dying out just before they change sign.
    """
    a, b, c, d = jnp.clip(recent, -1e4, 1e4)
    determinant = b * d - c * c
    return (a * (a * d - b * c) + b * (b * b - a * c)) * determinant / (determinant**2 + 1e-10)


@functools.partial(jax.jit, static_argnames="has_lookahead")
def remainder_std(terms: jax.Array, has_lookahead: bool) -> jax.Array:
    """The standard deviation of the sum of all further terms."""
    if len(terms) == 0:
        return jnp.full_like(terms, jnp.inf, shape=())
    last, recent = _last_four(terms)
    log_q = log_rate(terms)
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(recent[:2])))
    recent /= jnp.where(size > 0, size, 1)
    # Past the radius of convergence the terms go on growing, but the error does not keep up with them.
    log_step, q = _log_capped(log_q, 1.4), jnp.exp(_log_capped(log_q, 1.5))
    step = jnp.exp(log_step)
    if has_lookahead:
        envelope = jnp.sqrt(recent[0] ** 2 + (recent[1] * step / 2) ** 2 + 1e-30)
    else:
        envelope = 0.8 * jnp.sqrt(recent[0] ** 2 + (recent[1] * step) ** 2 + 1e-30)
        levelled = jnp.stack([recent[back] * step**back for back in range(4)]) / envelope
        envelope *= jnp.clip(jnp.abs(_next_by_recurrence(levelled)), 1, 10)
    gap = jnp.exp((len(terms) - 1 - last).astype(terms.dtype) * jnp.minimum(log_step, 0))
    # Terms of one sign that hardly shrink point at a singularity, and add up to far more than the next.
    pile_up = 1 + 100 * _agreement(jnp.stack([recent[back] * q**back for back in range(3)])) ** 8 * q**4
    return jnp.where(jnp.isinf(size), jnp.inf, size * envelope * step * gap * pile_up)
