"""How far to go along a path, from the posterior of the objective on it; and whether the step then paid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.inference.extrapolation import remainder_std
from taylorjax.numerics import log_abs

# A step is trusted while the std is below this share of the predicted decrease.
_TRUST = 0.5
# Step lengths, in units of the natural length.
_GRID = 2.0 ** (np.arange(-24, 17) / 4)


class Proposal(NamedTuple):
    length: jax.Array
    decrease: jax.Array  # as the posterior mean predicts it
    std: jax.Array


def _natural_length(terms: jax.Array) -> jax.Array:
    """Where a higher term first rivals the leading one, or a negative curvature; 1 if none ever does."""
    degrees, logs = np.arange(len(terms)), log_abs(terms)
    gaps = (degrees[None] - degrees[:, None]).astype(terms.dtype)
    is_rival = (gaps > 0) & (terms != 0)[None]
    rivalled = jnp.min(jnp.where(is_rival, (logs[:, None] - logs[None]) / np.maximum(gaps, 1), jnp.inf), axis=1)
    descends = (terms < 0) & (degrees <= jnp.maximum(jnp.argmax(terms != 0), 1)) & jnp.isfinite(rivalled)
    return jnp.exp(jnp.where(jnp.any(descends), jnp.max(jnp.where(descends, rivalled, -jnp.inf)), 0))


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
    degrees = np.arange(1, len(terms) + 1)
    mean = jnp.append(terms[::-1], 0)
    grid = jnp.minimum(_GRID.astype(terms.dtype), limit / unit)
    decreases = -jnp.polyval(mean, grid)
    is_falling, stds = jnp.diff(decreases, prepend=0) > 0, jnp.zeros_like(grid)
    if variance:
        on_grid = terms[None] * grid[:, None] ** degrees[None]
        stds = jax.vmap(lambda row: remainder_std(row, has_lookahead=False))(on_grid)
        # The remainder's guess for a series that breaks off is far too wide for a polynomial objective.
        stds = jnp.where(jnp.any(terms[-2:] != 0), stds, 0)
    is_trusted = stds <= _TRUST * decreases
    best = jnp.maximum(jnp.argmin(jnp.append(is_falling & is_trusted, False)) - 1, 0)
    above = jnp.minimum(best + 1, len(grid) - 1)
    # Newton's method between the neighbouring grid points makes the step exact on a quadratic.
    t, low, high = grid[best], grid[jnp.maximum(best - 1, 0)], grid[jnp.where(is_trusted[above], above, best)]
    for _ in range(3):
        slope, curvature = (jnp.polyval(jnp.polyder(mean, m), t) for m in (1, 2))
        t = jnp.clip(t - slope / jnp.where(curvature > 0, curvature, jnp.inf), low, high)
    return Proposal(t * unit, -jnp.polyval(mean, t), stds[best])


def pays(before: jax.Array, after: jax.Array, predicted: jax.Array, is_flatter: jax.Array) -> jax.Array:
    """Did the value fall by enough? Where rounding could hide the fall, a smaller slope counts in its place."""
    rounding = jnp.finfo(before.dtype).eps ** 0.75 * jnp.abs(before)
    has_fallen = (after < before) & (before - after >= predicted / 20)
    return jnp.isfinite(after) & (has_fallen | ((predicted <= rounding) & (after <= before + rounding) & is_flatter))


def backed_off(point_size: jax.Array, offset_size: jax.Array) -> jax.Array:
    """The factor by which to shorten a rejected step. Where f is all but linear, one can be too long by 10¹⁰⁰."""
    return jnp.minimum(0.25, 4 * (point_size + 1) / offset_size)
