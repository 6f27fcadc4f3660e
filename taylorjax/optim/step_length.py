"""How far to go along a path, from the posterior of the objective on it; and whether the step then paid."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.errors import Extrapolated, rounding_at
from taylorjax.numerics import log_abs
from taylorjax.program import Program
from taylorjax.status import Status

# A step is trusted while the std is below this share of the predicted decrease.
_TRUST = 0.5
# Step lengths are looked for among these powers of 2^¼, in units of the natural length.
_POWERS = np.arange(-24, 17)
# The std's share of the decrease falls as the length to the order plus this. Tuned on the optimisation benchmark.
_FURTHER_POWER = 1
# Tuned on the optimisation benchmark's problems: rounding as a power of eps, the share of its prediction that a step
# must gain, and how a rejected one shrinks, to no more than so many times the size of the point.
_ROUNDING_POWER, _SUFFICIENT_SHARE, _BACK_OFF, _FARTHEST = 0.75, 0.05, 0.25, 4
# Two values of f differ by rounding alone if they are within so many of its standard deviations.
_NOISE_STDS = 10
# The flags of f's derivatives that an optimiser passes on. A kink is no fault in a minimum.
DOUBTS = (Status.INACCURATE | Status.NOT_CONVERGED).value


class Proposal(NamedTuple):
    length: jax.Array
    decrease: jax.Array  # as the posterior mean predicts it
    std: jax.Array  # never above the trusted share of the decrease


def _natural_length(terms: jax.Array) -> jax.Array:
    """Where a higher term first rivals the leading one, or a negative curvature; 1 if none ever does."""
    degrees, logs = np.arange(len(terms)), log_abs(terms)
    gaps = (degrees[None] - degrees[:, None]).astype(terms.dtype)
    is_rival = (gaps > 0) & (terms != 0)[None]
    rivalled = jnp.min(jnp.where(is_rival, (logs[:, None] - logs[None]) * (1 / np.maximum(gaps, 1)), jnp.inf), axis=1)
    leads = (degrees <= 1) | ~jnp.any((gaps < 0) & (terms != 0)[None], axis=1)
    longest = jnp.max(jnp.where((terms < 0) & leads, jnp.where(jnp.isfinite(rivalled), rivalled, 0), -jnp.inf))
    return jnp.exp(jnp.where(longest > -jnp.inf, longest, 0))


def _stretched(terms: jax.Array, t: jax.Array) -> jax.Array:
    """The terms at t. One factor at a time, since a power of t can overflow where the term does not."""
    for k in range(len(terms)):
        terms = terms * jnp.where(np.arange(len(terms)) >= k, t, 1)
    return terms


def _polynomial(terms: list[jax.Array], t: jax.Array) -> jax.Array:
    """Σ terms[k] tᵏ."""
    return functools.reduce(lambda total, term: total * t + term, terms[::-1])


def _first_minimum(terms: list[jax.Array], limit: jax.Array) -> jax.Array:
    grid = (2 ** (_POWERS / 4)).astype(limit.dtype)
    ends, starts = jnp.minimum(grid, limit), jnp.minimum(np.append(0, grid[:-1]).astype(grid.dtype), limit)
    is_falling = ends * _polynomial(terms, ends) < starts * _polynomial(terms, starts)
    best = jnp.min(jnp.where(is_falling, grid[-1], np.append(grid[0], grid[:-1])))
    # Newton's method between the neighbouring grid points makes the step exact on a quadratic.
    low, t, high = (jnp.minimum(jnp.clip(best * 2 ** (side / 4), grid[0], grid[-1]), limit) for side in (-1, 0, 1))
    slopes = [k * term for k, term in enumerate(terms, start=1)]
    curvatures = [k * term for k, term in enumerate(slopes)][1:]
    for _ in range(3):
        curvature = _polynomial(curvatures, t)
        t = jnp.clip(t - _polynomial(slopes, t) / jnp.where(curvature > 0, curvature, jnp.inf), low, high)
    return t


def _trusted_share(terms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of a step with these terms, the part that can be trusted; and the std at the end of the whole."""
    # The guess for a series that merely breaks off would be far too wide for a polynomial objective.
    is_complete = (terms[-1] == 0) & (terms[-2] == 0)
    # Without the slope: a steep one would make the terms seem to shrink fast, and hide a barrier ahead.
    std = Extrapolated(terms[1:], len(terms) - 1, is_complete).std()
    allowed = _TRUST * jnp.abs(sum(terms))
    return jnp.where(std > allowed, (allowed / std) ** (1 / (len(terms) + _FURTHER_POWER)), 1), std


def propose(terms: jax.Array, limit: jax.Array, variance: bool) -> Proposal:
    """The first minimum of the mean for t ≤ `limit`, or the last t before that at which it can be trusted.

    `terms` are the Taylor coefficients in t, from degree 1 up.
    """
    # The safeguard takes over where higher derivatives do not exist.
    terms = jnp.where(jnp.isfinite(terms), terms, 0)
    unit = jnp.minimum(_natural_length(terms), limit)
    terms = _stretched(terms, unit)
    t, std = _first_minimum(list(terms), limit / unit), jnp.zeros_like(unit)
    if variance:
        share, std = _trusted_share(_stretched(terms, t))
        t *= share
    decrease = -t * _polynomial(list(terms), t)
    return Proposal(t * unit, decrease, jnp.minimum(std, _TRUST * decrease))


def rounding(magnitude: jax.Array) -> jax.Array:
    """A generous bound on the error of a result that is computed from numbers of this magnitude."""
    return jnp.finfo(magnitude.dtype).eps ** _ROUNDING_POWER * jnp.abs(magnitude)


def noise_of(f: Program, point: jax.Array, value: jax.Array, misplacement: jax.Array) -> jax.Array:
    """A bound on what rounding does to f near `point`. `misplacement` is what rounding the point itself does."""
    # The program does not show what a callback rounds, and the value's size must answer for that.
    return jnp.maximum(_NOISE_STDS * (rounding_at(f, point)[0] + misplacement), rounding(value))


def has_fallen(before: jax.Array, after: jax.Array, predicted: jax.Array) -> jax.Array:
    return jnp.isfinite(after) & (after < before) & (before - after >= _SUFFICIENT_SHARE * predicted)


def backed_off(point_size: jax.Array, offset_size: jax.Array) -> jax.Array:
    """The factor by which to shorten a rejected step. Where f is all but linear, one can be too long by 10¹⁰⁰."""
    return jnp.minimum(_BACK_OFF, _FARTHEST * (point_size + 1) / offset_size)
