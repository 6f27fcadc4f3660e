"""Chooses a step length from f's Taylor series along a path, and tests a step for sufficient decrease.

The minimiser and the line search share these functions.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.errors import Extrapolated, rounding_at
from taylorjax.numerics import log_abs
from taylorjax.program import Program
from taylorjax.status import Status

# A step is trusted while the series' error bar (one std) is below this fraction of the predicted decrease.
_TRUSTED_STD_FRACTION = 0.5
# The grid of candidate step lengths is 2^¼ to these powers, in units of `_natural_length`.
_GRID_POWERS = np.arange(-24, 17)
# The ratio of std to decrease is modelled as the step length to the power order + this. Tuned on the optimisation
# benchmark.
_EXTRA_POWER = 1

# The next four were tuned on the optimisation benchmark's problems.
# The relative rounding error of a computed value is taken to be at most eps to this power.
_ROUNDING_POWER = 0.75
# The least ratio of actual to predicted reduction at which a step is accepted: η in Nocedal and Wright (2006).
_SUFFICIENT_DECREASE = 0.05
# After a rejection, the next step is at most this fraction of the rejected one.
_BACKTRACKING = 0.25
# After a rejection, the next step is also at most this multiple of 1 + |x|.
_MAX_RELATIVE_STEP = 4

# Two values of f may differ by rounding alone if they are within this many stds of the rounding error.
_NOISE_STDS = 10
# The flags of f's derivatives that an optimiser passes on. `NONSMOOTH` is not one: a minimum may well be at a kink.
DERIVATIVE_FLAGS = (Status.INACCURATE | Status.NOT_CONVERGED).value


class StepLength(NamedTuple):
    length: jax.Array
    decrease: jax.Array  # the reduction in f that the Taylor polynomial predicts
    std: jax.Array  # the error bar of that prediction, capped at `_TRUSTED_STD_FRACTION` of it


def _natural_length(terms: jax.Array) -> jax.Array:
    """The length scale of a series: the t at which a higher term first grows as large as a descending term.

    A descending term is a negative slope, curvature or first nonzero term, and the longest of their lengths is taken.
    The length is 1 for a term with no higher one, or if no term descends.
    """
    degrees, logs = np.arange(len(terms)), log_abs(terms)
    gaps = (degrees[None] - degrees[:, None]).astype(terms.dtype)
    is_higher = (gaps > 0) & (terms != 0)[None]
    log_crossovers = jnp.min(
        jnp.where(is_higher, (logs[:, None] - logs[None]) * (1 / np.maximum(gaps, 1)), jnp.inf), axis=1
    )
    leads = (degrees <= 1) | ~jnp.any((gaps < 0) & (terms != 0)[None], axis=1)
    longest = jnp.max(
        jnp.where((terms < 0) & leads, jnp.where(jnp.isfinite(log_crossovers), log_crossovers, 0), -jnp.inf)
    )
    return jnp.exp(jnp.where(longest > -jnp.inf, longest, 0))


def _rescaled(terms: jax.Array, t: jax.Array) -> jax.Array:
    """The terms cₖ tᵏ from degree 1 up. One factor at a time, since tᵏ can overflow where the term does not."""
    for k in range(len(terms)):
        terms = terms * jnp.where(np.arange(len(terms)) >= k, t, 1)
    return terms


def _polynomial(terms: list[jax.Array], t: jax.Array) -> jax.Array:
    """Σ terms[k] tᵏ."""
    return functools.reduce(lambda total, term: total * t + term, terms[::-1])


def _first_minimum(terms: list[jax.Array], limit: jax.Array) -> jax.Array:
    """The first local minimiser up to `limit` of the polynomial with `terms` from degree 1 up, bracketed on a grid."""
    grid = (2 ** (_GRID_POWERS / 4)).astype(limit.dtype)
    ends, starts = jnp.minimum(grid, limit), jnp.minimum(np.append(0, grid[:-1]).astype(grid.dtype), limit)
    is_falling = ends * _polynomial(terms, ends) < starts * _polynomial(terms, starts)
    best = jnp.min(jnp.where(is_falling, grid[-1], np.append(grid[0], grid[:-1])))
    # Refine by Newton's method within the bracket, which makes the step exact on a quadratic.
    low, t, high = (jnp.minimum(jnp.clip(best * 2 ** (side / 4), grid[0], grid[-1]), limit) for side in (-1, 0, 1))
    slopes = [k * term for k, term in enumerate(terms, start=1)]
    curvatures = [k * term for k, term in enumerate(slopes)][1:]
    for _ in range(3):
        curvature = _polynomial(curvatures, t)
        t = jnp.clip(t - _polynomial(slopes, t) / jnp.where(curvature > 0, curvature, jnp.inf), low, high)
    return t


def _trusted_fraction(terms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The fraction of a step that the error bar allows, and the error bar at the full step, where `terms` are taken."""
    # Take two trailing zeros to mean a polynomial objective, for which an extrapolated error would be far too wide.
    is_complete = (terms[-1] == 0) & (terms[-2] == 0)
    # Leave out the slope: a steep one would make the terms seem to decay fast, and hide a barrier ahead.
    std = Extrapolated(terms[1:], len(terms) - 1, is_complete).std()
    allowed = _TRUSTED_STD_FRACTION * jnp.abs(sum(terms))
    return jnp.where(std > allowed, (allowed / std) ** (1 / (len(terms) + _EXTRA_POWER)), 1), std


def choose_step_length(terms: jax.Array, limit: jax.Array, variance: bool) -> StepLength:
    """The first minimiser t ≤ `limit` of a Taylor polynomial. With `variance`, its error bar may shorten the step.

    `terms` are the Taylor coefficients in t, from degree 1 up.
    """
    # Drop higher derivatives that do not exist. Backtracking then guards against a step that is too long.
    terms = jnp.where(jnp.isfinite(terms), terms, 0)
    unit = jnp.minimum(_natural_length(terms), limit)
    terms = _rescaled(terms, unit)
    t, std = _first_minimum(list(terms), limit / unit), jnp.zeros_like(unit)
    if variance:
        fraction, std = _trusted_fraction(_rescaled(terms, t))
        t *= fraction
    decrease = -t * _polynomial(list(terms), t)
    return StepLength(t * unit, decrease, jnp.minimum(std, _TRUSTED_STD_FRACTION * decrease))


def rounding_bound(magnitude: jax.Array) -> jax.Array:
    """A generous bound on the rounding error of a result that is computed from numbers of this magnitude."""
    return jnp.finfo(magnitude.dtype).eps ** _ROUNDING_POWER * jnp.abs(magnitude)


def noise_bound(f: Program, point: jax.Array, value: jax.Array, point_error: jax.Array) -> jax.Array:
    """A bound on the rounding error in f near `point`. `point_error` is the change in f from rounding the point."""
    # `rounding_at` cannot see inside a callback, so the bound from the size of the value serves as a floor.
    return jnp.maximum(_NOISE_STDS * (rounding_at(f, point)[0] + point_error), rounding_bound(value))


def is_sufficient_decrease(before: jax.Array, after: jax.Array, predicted: jax.Array) -> jax.Array:
    """Whether f fell from `before` to `after` by a large enough fraction of the `predicted` reduction."""
    return jnp.isfinite(after) & (after < before) & (before - after >= _SUFFICIENT_DECREASE * predicted)


def backtracking_factor(point_size: jax.Array, offset_size: jax.Array) -> jax.Array:
    """The factor by which to shorten a rejected step.

    A constant factor is not enough: where f is almost linear, a step can be 10¹⁰⁰ times too long.
    """
    return jnp.minimum(_BACKTRACKING, _MAX_RELATIVE_STEP * (point_size + 1) / offset_size)
