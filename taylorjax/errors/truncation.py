"""Estimates the remainder of a series by assuming that it continues as its known terms suggest. This is not a bound.

The estimate reads only the terms at an offset, so it does not change with the units of x or with a constant added to f.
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
# Guards against 0/0 and overflow, for terms that have been scaled to about 1.
_TINY_SQUARE, _TINY_SIGN, _TINY_DETERMINANT, _MAX_TERM = 1e-30, 1e-12, 1e-10, 1e4
# The limit on the log of the growth rate. `_capped` gives the same result for any faster growth, and the square of this
# rate is within float32's range.
_MAX_LOG_RATE = 30
# Up to this many terms are reordered by `where`, since XLA does not vectorise a gather over points. Not tuned.
_MAX_TERMS_WITHOUT_GATHER = 8
# The formulas read at most this many of the last terms.
_NUM_RECENT = 4


class Tuning(NamedTuple):
    """The constants of the extrapolation, chosen on the training half of the calibration benchmark.

    `examples/benchmarks/refit.py` fits them again.
    """

    # The cap on the growth factor per degree. Past the radius of convergence the terms keep growing, but the true error
    # does not grow as fast.
    max_growth: float = 1.4
    # The weight of the last term but one, relative to the last, which may be small by accident.
    previous_weight: float = 0.5
    # Without a look-ahead, the last two terms have equal weight and their size is multiplied by this scale. A two-term
    # recurrence may then raise that size by at most the factor below.
    no_lookahead_scale: float = 0.8
    no_lookahead_max_rise: float = 10.0
    # Terms of one sign that hardly shrink indicate a singularity ahead, and add up to far more than the next term.
    # Their sum is taken to be 1 + gain · `_sign_agreement`ᵖ · qʳ times that term. The fields below are the gain, p, r,
    # and the cap on the growth factor q.
    same_sign_gain: float = 100.0
    same_sign_agreement_power: float = 8
    same_sign_ratio_power: float = 4
    same_sign_max_ratio: float = 1.5
    # A term has no clear sign if its square is below this fraction of the sum of squares of the last three terms.
    sign_softness: float = 1 / 16


@dataclasses.dataclass(frozen=True, eq=False)
class Extrapolated:
    """The error of one output's Taylor polynomial, on the line a + t · h."""

    terms: jax.Array  # the Taylor coefficients in t, from degree 1 up
    order: int  # the order of the polynomial. The terms beyond it are the look-ahead.
    is_complete: ArrayLike  # whether f is known to have no further terms

    def mean(self, t: ArrayLike = 1.0) -> jax.Array:
        """The part of the error that the look-ahead accounts for."""
        return jnp.sum(self._terms_at(t)[self.order :])

    def std(self, t: ArrayLike = 1.0) -> jax.Array:
        """The standard deviation of the remainder beyond the look-ahead."""
        return jnp.where(self.is_complete, 0, _tuned_remainder_std(self._terms_at(t), len(self.terms) > self.order))

    def _terms_at(self, t: ArrayLike) -> jax.Array:
        return self.terms * t ** np.arange(1, len(self.terms) + 1, dtype=self.terms.dtype)


def _logs(terms: jax.Array) -> jax.Array:
    return jnp.where(terms == 0, _LOG_ZERO, jnp.log(jnp.abs(jnp.where(terms == 0, 1, terms))))


def _reversed_terms(terms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Reverse the terms, starting from the last that is not 0.

    Returns:
        The reversed terms, padded with zeros to a length of at least `_NUM_RECENT`; and the number of trailing zeros
        that were dropped.
    """
    count = len(terms)
    last = jnp.max(jnp.where(terms != 0, np.arange(count, dtype=np.int32), 0))
    indices = last - np.arange(max(count, _NUM_RECENT), dtype=np.int32)
    if count <= _MAX_TERMS_WITHOUT_GATHER:
        is_picked = indices[None] == np.arange(count, dtype=np.int32)[:, None]
        return jnp.sum(jnp.where(is_picked, terms[:, None], 0), axis=0), count - 1 - last
    picked = terms.at[jnp.maximum(indices, 0)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.where(indices >= 0, picked, 0), count - 1 - last


def _log_rate(backwards: jax.Array) -> jax.Array:
    """`log_rate`, for terms that `_reversed_terms` has already reordered."""
    logs, distance = _logs(backwards), np.arange(len(backwards))[None] - np.arange(2)[:, None]
    slopes = (logs[:2, None] - logs[None]) / np.maximum(distance, 1).astype(logs.dtype)
    rates = jnp.min(jnp.where((distance > 0) & (backwards != 0)[None], slopes, -_LOG_ZERO), axis=1)
    # A term with no nonzero term before it has no rate. That counts as a huge rate only for the last term.
    return jnp.max(jnp.where(rates == -_LOG_ZERO, np.array([-_LOG_ZERO, _LOG_ZERO], logs.dtype), rates))


def log_rate(terms: jax.Array) -> jax.Array:
    """The log of the factor q by which the terms grow per degree. It is huge if only one term is not 0.

    The rate at a term is the least slope of log |term| from any earlier term, so earlier terms that are small by
    accident do not count. The last term may be small by accident too, so the result is the larger of the rates at the
    last two.
    """
    return _log_rate(_reversed_terms(terms)[0])


def _capped(log_q: jax.Array, caps: jax.Array) -> jax.Array:
    """The growth factor q = exp(`log_q`), levelled off smoothly at each of the `caps`."""
    q = jnp.exp(jnp.minimum(log_q, _MAX_LOG_RATE))
    return q * caps * jax.lax.rsqrt(q * q + caps * caps)


def _sign_agreement(recent: list[jax.Array], softness: float) -> jax.Array:
    """How well the signs of three terms agree: 1 if they are equal, 0 if they alternate, and smooth in between."""
    terms, sum_of_squares = jnp.stack(recent), recent[0] ** 2 + recent[1] ** 2 + recent[2] ** 2
    a, b, c = terms * jax.lax.rsqrt(terms**2 + softness * sum_of_squares + _TINY_SIGN)
    return ((a + b) ** 2 + (b + c) ** 2) / (2 * (a**2 + 2 * b**2 + c**2) + _TINY_SIGN)


def _next_by_recurrence(recent: jax.Array) -> jax.Array:
    """Predict the next term from the last four, given last first, by a linear two-term recurrence.

    Terms obey such a recurrence near a pair of complex poles. They then oscillate slowly, and would seem to be dying
    out just before they change sign.
    """
    a, b, c, d = jnp.clip(recent, -_MAX_TERM, _MAX_TERM)
    determinant = b * d - c * c
    return (a * (a * d - b * c) + b * (b * b - a * c)) * determinant / (determinant**2 + _TINY_DETERMINANT)


def _envelope(recent: list[jax.Array], growth: jax.Array, has_lookahead: bool, tuning: Tuning) -> jax.Array:
    """The size that the last term would have if it were not small by accident. `growth` is the factor per degree."""
    if has_lookahead:
        return jnp.sqrt(recent[0] ** 2 + (recent[1] * growth * tuning.previous_weight) ** 2 + _TINY_SQUARE)
    envelope = tuning.no_lookahead_scale * jnp.sqrt(recent[0] ** 2 + (recent[1] * growth) ** 2 + _TINY_SQUARE)
    levelled = jnp.stack([recent[back] * growth**back for back in range(4)]) / envelope
    return envelope * jnp.clip(jnp.abs(_next_by_recurrence(levelled)), 1, tuning.no_lookahead_max_rise)


def _same_sign_factor(recent: list[jax.Array], q: jax.Array, tuning: Tuning) -> jax.Array:
    """The estimated ratio of the sum of all further terms to the next term alone."""
    agreement = _sign_agreement([recent[back] * q**back for back in range(3)], tuning.sign_softness)
    return 1 + tuning.same_sign_gain * agreement**tuning.same_sign_agreement_power * q**tuning.same_sign_ratio_power


def remainder_std(terms: jax.Array, has_lookahead: bool, tuning: Tuning) -> jax.Array:
    """The standard deviation of the remainder: the sum of all the terms that follow the given ones."""
    if len(terms) == 0:
        return jnp.full_like(terms, jnp.inf, shape=())
    backwards, num_zeros = _reversed_terms(terms)
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(backwards[0]), jnp.abs(backwards[1])))
    recent = list(backwards[:_NUM_RECENT] / jnp.where(size > 0, size, 1))
    growth, q = _capped(_log_rate(backwards), jnp.array([tuning.max_growth, tuning.same_sign_max_ratio], terms.dtype))
    # Each trailing zero term is one more degree over which the terms shrink.
    gap = jnp.prod(jnp.where(np.arange(len(terms), dtype=np.int32) < num_zeros, jnp.minimum(growth, 1), 1))
    next_term = size * _envelope(recent, growth, has_lookahead, tuning) * growth * gap
    return jnp.where(jnp.isinf(size), jnp.inf, next_term * _same_sign_factor(recent, q, tuning))


_tuned_remainder_std = jax.jit(functools.partial(remainder_std, tuning=Tuning()), static_argnums=1)
