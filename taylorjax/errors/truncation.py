"""The remainder of a series that goes on as its first terms suggest. It has no bound.

The terms at an offset do not change with the units of x or a shift of f, so neither does anything here.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

# Stands for log 0. Being finite, it gives no NaN in differences or gradients.
_LOG_ZERO = -1e5
# Guards against 0/0 and overflow among terms of about 1.
_TINY_SQUARE, _TINY_SIGN, _TINY_DETERMINANT, _LARGEST_TERM = 1e-30, 1e-12, 1e-10, 1e4
# Any faster growth levels off at the same cap, and the square of this rate is within float32's range.
_LARGEST_LOG_RATE = 30
# Up to so many terms, selections replace a gather, which XLA does not vectorise over points. Not tuned.
_MOST_SELECTED = 8
# The formulas read at most this many of the last terms.
_RECENT = 4


class Tuning(NamedTuple):
    """Chosen on the training half of the calibration benchmark. `examples/benchmarks/refit.py` fits them again."""

    # Past the radius of convergence the terms go on growing, but the error does not keep up with them.
    largest_step: float = 1.4
    # The last term may be small by accident, so the one before it has this weight beside it.
    previous_weight: float = 0.5
    # Without a look-ahead it has full weight, the two are scaled by this, and a recurrence may raise them this far.
    blind_scale: float = 0.8
    blind_largest_rise: float = 10.0
    # Terms of one sign that hardly shrink point at a singularity, and add up to far more than the next:
    # to 1 + gain · agreementᵖ · qʳ times it, for a ratio q that levels off at the largest.
    pile_gain: float = 100.0
    pile_agreement_power: float = 8
    pile_ratio_power: float = 4
    pile_largest_ratio: float = 1.5
    # A term whose square is below this share of its neighbours' has no clear sign.
    sign_softness: float = 1 / 16


@dataclasses.dataclass(frozen=True, eq=False)
class Extrapolated:
    """The error of one output's Taylor polynomial, on the line a + t · h."""

    terms: jax.Array  # the Taylor coefficients in t, from degree 1 up
    order: int  # of the polynomial. The terms beyond it are the look-ahead.
    is_complete: ArrayLike  # whether f is known to have no further terms

    def mean(self, t: ArrayLike = 1.0) -> jax.Array:
        """The part of the error that the look-ahead accounts for."""
        return jnp.sum(self._terms_at(t)[self.order :])

    def std(self, t: ArrayLike = 1.0) -> jax.Array:
        """The standard deviation of the rest."""
        return jnp.where(self.is_complete, 0, _tuned_rest_std(self._terms_at(t), len(self.terms) > self.order))

    def _terms_at(self, t: ArrayLike) -> jax.Array:
        return self.terms * t ** np.arange(1, len(self.terms) + 1, dtype=self.terms.dtype)


def _logs(terms: jax.Array) -> jax.Array:
    return jnp.where(terms == 0, _LOG_ZERO, jnp.log(jnp.abs(jnp.where(terms == 0, 1, terms))))


def _aligned(terms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The terms from the last that is not 0 backwards, padded with zeros; and how many zeros came after that one."""
    count = len(terms)
    last = jnp.max(jnp.where(terms != 0, np.arange(count, dtype=np.int32), 0))
    places = last - np.arange(max(count, _RECENT), dtype=np.int32)
    if count <= _MOST_SELECTED:
        is_picked = places[None] == np.arange(count, dtype=np.int32)[:, None]
        return jnp.sum(jnp.where(is_picked, terms[:, None], 0), axis=0), count - 1 - last
    picked = terms.at[jnp.maximum(places, 0)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.where(places >= 0, picked, 0), count - 1 - last


def _log_rate(aligned: jax.Array) -> jax.Array:
    logs, distance = _logs(aligned), np.arange(len(aligned))[None] - np.arange(2)[:, None]
    slopes = (logs[:2, None] - logs[None]) / np.maximum(distance, 1).astype(logs.dtype)
    rates = jnp.min(jnp.where((distance > 0) & (aligned != 0)[None], slopes, -_LOG_ZERO), axis=1)
    # A term with none before it has no rate, which counts as huge only if it is the last.
    return jnp.max(jnp.where(rates == -_LOG_ZERO, np.array([-_LOG_ZERO, _LOG_ZERO], logs.dtype), rates))


def log_rate(terms: jax.Array) -> jax.Array:
    """The log of the factor q by which the terms grow per degree. It is huge if only one is not 0.

    The rate at a term is the least slope to it from any earlier one, so earlier terms that are small
    by accident do not count. The last may be small by accident too, so the one before has a say.
    """
    return _log_rate(_aligned(terms)[0])


def _capped(log_q: jax.Array, caps: jax.Array) -> jax.Array:
    """q, levelling off smoothly at each of the `caps`."""
    q = jnp.exp(jnp.minimum(log_q, _LARGEST_LOG_RATE))
    return q * caps * jax.lax.rsqrt(q * q + caps * caps)


def _agreement(recent: list[jax.Array], softness: float) -> jax.Array:
    """1 if three terms have one sign, 0 if they alternate, and smooth in between."""
    terms, energy = jnp.stack(recent), recent[0] ** 2 + recent[1] ** 2 + recent[2] ** 2
    a, b, c = terms * jax.lax.rsqrt(terms**2 + softness * energy + _TINY_SIGN)
    return ((a + b) ** 2 + (b + c) ** 2) / (2 * (a**2 + 2 * b**2 + c**2) + _TINY_SIGN)


def _next_by_recurrence(recent: jax.Array) -> jax.Array:
    """The next term, if each is a fixed combination of the two before, as near a pair of complex poles.

    Such terms oscillate slowly, and would seem to be dying out just before they change sign.
    """
    a, b, c, d = jnp.clip(recent, -_LARGEST_TERM, _LARGEST_TERM)
    determinant = b * d - c * c
    return (a * (a * d - b * c) + b * (b * b - a * c)) * determinant / (determinant**2 + _TINY_DETERMINANT)


def _envelope(recent: list[jax.Array], step: jax.Array, has_lookahead: bool, tuning: Tuning) -> jax.Array:
    """The size that the last term would have, were it not small by accident."""
    if has_lookahead:
        return jnp.sqrt(recent[0] ** 2 + (recent[1] * step * tuning.previous_weight) ** 2 + _TINY_SQUARE)
    envelope = tuning.blind_scale * jnp.sqrt(recent[0] ** 2 + (recent[1] * step) ** 2 + _TINY_SQUARE)
    levelled = jnp.stack([recent[back] * step**back for back in range(4)]) / envelope
    return envelope * jnp.clip(jnp.abs(_next_by_recurrence(levelled)), 1, tuning.blind_largest_rise)


def _pile_up(recent: list[jax.Array], q: jax.Array, tuning: Tuning) -> jax.Array:
    """How many times the next term all further ones add up to."""
    agreement = _agreement([recent[back] * q**back for back in range(3)], tuning.sign_softness)
    return 1 + tuning.pile_gain * agreement**tuning.pile_agreement_power * q**tuning.pile_ratio_power


def rest_std(terms: jax.Array, has_lookahead: bool, tuning: Tuning) -> jax.Array:
    """The standard deviation of the sum of all the terms after these."""
    if len(terms) == 0:
        return jnp.full_like(terms, jnp.inf, shape=())
    aligned, zeros = _aligned(terms)
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(aligned[0]), jnp.abs(aligned[1])))
    recent = list(aligned[:_RECENT] / jnp.where(size > 0, size, 1))
    step, q = _capped(_log_rate(aligned), jnp.array([tuning.largest_step, tuning.pile_largest_ratio], terms.dtype))
    # Each trailing term that is 0 is one more step down.
    gap = jnp.prod(jnp.where(np.arange(len(terms), dtype=np.int32) < zeros, jnp.minimum(step, 1), 1))
    next_term = size * _envelope(recent, step, has_lookahead, tuning) * step * gap
    return jnp.where(jnp.isinf(size), jnp.inf, next_term * _pile_up(recent, q, tuning))


_tuned_rest_std = jax.jit(functools.partial(rest_std, tuning=Tuning()), static_argnums=1)
