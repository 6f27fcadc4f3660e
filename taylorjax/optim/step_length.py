"""How far to go along a path, from the posterior of the objective on it; and whether the step then paid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.errors import Extrapolated
from taylorjax.numerics import log_abs

# A step is trusted while the std is below this share of the predicted decrease.
_TRUST = 0.5
# Step lengths, in units of the natural length.
_GRID = 2.0 ** (np.arange(-24, 17) / 4)
# The shares of a step at which its std is computed. Between them it is interpolated.
_SHARES = 2.0 ** -np.array([8, 6, 4.5, 3.25, 2.25, 1.4, 0.65, 0])
# Keeps a logarithm finite, for interpolation.
_LARGEST_LOG = 50
# Tuned on the optimisation benchmark's problems: rounding as a power of eps, the share of its prediction that a step
# must gain, and how a rejected one shrinks, to no more than so many times the size of the point.
_ROUNDING_POWER, _SUFFICIENT_SHARE, _BACK_OFF, _FARTHEST = 0.75, 0.05, 0.25, 4


class Proposal(NamedTuple):
    length: jax.Array
    decrease: jax.Array  # as the posterior mean predicts it
    std: jax.Array  # never above the trusted share of the decrease


def _natural_length(terms: jax.Array) -> jax.Array:
    """Where a higher term first rivals the leading one, or a negative curvature; 1 if none ever does."""
    degrees, logs = np.arange(len(terms)), log_abs(terms)
    gaps = (degrees[None] - degrees[:, None]).astype(terms.dtype)
    is_rival = (gaps > 0) & (terms != 0)[None]
    rivalled = jnp.min(jnp.where(is_rival, (logs[:, None] - logs[None]) / np.maximum(gaps, 1), jnp.inf), axis=1)
    descends = (terms < 0) & (degrees <= jnp.maximum(jnp.argmax(terms != 0), 1)) & jnp.isfinite(rivalled)
    return jnp.exp(jnp.where(jnp.any(descends), jnp.max(jnp.where(descends, rivalled, -jnp.inf)), 0))


def _first_minimum(polynomial: jax.Array, limit: jax.Array) -> jax.Array:
    grid = jnp.minimum(_GRID.astype(polynomial.dtype), limit)
    is_falling = jnp.diff(jnp.polyval(polynomial, grid), prepend=0) < 0
    best = jnp.maximum(jnp.argmin(jnp.append(is_falling, False)) - 1, 0)
    # Newton's method between the neighbouring grid points makes the step exact on a quadratic.
    low, t, high = grid[jnp.clip(best + np.arange(-1, 2), 0, len(grid) - 1)]
    for _ in range(3):
        slope, curvature = (jnp.polyval(jnp.polyder(polynomial, m), t) for m in (1, 2))
        t = jnp.clip(t - slope / jnp.where(curvature > 0, curvature, jnp.inf), low, high)
    return t


def _trusted_part(terms: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`t`, or the shorter length at which trust first ends; and the std there."""
    lengths = t * _SHARES.astype(t.dtype)
    rows = terms[None] * lengths[:, None] ** np.arange(1, len(terms) + 1)[None]
    # The guess for a series that merely breaks off would be far too wide for a polynomial objective.
    is_complete = jnp.all(terms[-2:] == 0)
    # Without the slope: a steep one would make the terms seem to shrink fast, and hide a barrier ahead.
    stds = jax.vmap(lambda row: Extrapolated(row[1:], len(row) - 1, is_complete).std())(rows)
    excess = jnp.clip(jnp.log(stds / jnp.abs(_TRUST * jnp.sum(rows, axis=1))), -_LARGEST_LOG, _LARGEST_LOG)
    above = jnp.argmax(excess > 0)
    below = jnp.maximum(above - 1, 0)
    between = jnp.where(above > 0, excess[below] / (excess[below] - excess[above]), 0)
    cut = [each[below] ** (1 - between) * each[above] ** between for each in (lengths, stds)]
    return jnp.where(excess[above] > 0, cut[0], t), jnp.where(excess[above] > 0, cut[1], stds[-1])


def propose(terms: jax.Array, limit: jax.Array, variance: bool) -> Proposal:
    """The first minimum of the mean for t ≤ `limit`, or the last t before that at which it can be trusted.

    `terms` are the Taylor coefficients in t, from degree 1 up.
    """
    # The safeguard takes over where higher derivatives do not exist.
    terms = jnp.where(jnp.isfinite(terms), terms, 0)
    unit = jnp.minimum(_natural_length(terms), limit)
    # One factor at a time, since a power of the unit can overflow where the term does not.
    for k in range(len(terms)):
        terms = terms.at[k:].multiply(unit)
    mean = jnp.append(terms[::-1], 0)
    t, std = _first_minimum(mean, limit / unit), jnp.zeros_like(unit)
    if variance:
        t, std = _trusted_part(terms, t)
    decrease = -jnp.polyval(mean, t)
    # Interpolation can overshoot the bound, and the step would then rank below one that gains nothing.
    return Proposal(t * unit, decrease, jnp.minimum(std, _TRUST * decrease))


def rounding(magnitude: jax.Array) -> jax.Array:
    """A generous bound on the error of a result that is computed from numbers of this magnitude."""
    return jnp.finfo(magnitude.dtype).eps ** _ROUNDING_POWER * jnp.abs(magnitude)


def pays(
    before: jax.Array, after: jax.Array, predicted: jax.Array, noise: jax.Array, is_confirmed: jax.Array
) -> jax.Array:
    """Did the value fall by enough? Where `noise` could hide the fall, the derivatives may confirm it instead."""
    has_fallen = (after < before) & (before - after >= _SUFFICIENT_SHARE * predicted)
    return jnp.isfinite(after) & (has_fallen | ((after <= before + noise) & is_confirmed))


def backed_off(point_size: jax.Array, offset_size: jax.Array) -> jax.Array:
    """The factor by which to shorten a rejected step. Where f is all but linear, one can be too long by 10¹⁰⁰."""
    return jnp.minimum(_BACK_OFF, _FARTHEST * (point_size + 1) / offset_size)
