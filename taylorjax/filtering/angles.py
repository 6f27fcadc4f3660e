"""States that are angles, found by trying whether a whole turn changes anything.

All the turns of one fit the observations equally well, so the moments of all of them together would never narrow.
The filter keeps to the nearest. This is exact, up to whole turns.
"""

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import matmul
from taylorjax.propagation import Belief, Model

_PERIODS = np.array([2 * np.pi, 360])
# The shares of a turn that are tried. The last must change nothing, and one of the others something.
_TURNS = np.array([0.17, 0.58, 1])
# A whole turn may change a value by this power of eps times what the others do, and by so many roundings.
_TOLERANCE_POWER, _ROUNDING_ULPS = 1 / 3, 16
# A normal angle with a std of this share of a turn is as good as uniform.
_WIDEST = 1 / 3
TRIALS = 4


def whole_turns(x: jax.Array, periods: jax.Array) -> jax.Array:
    """The multiple of the period that is nearest to x. A period of 0 is none."""
    return jnp.where(periods > 0, periods * jnp.round(jax.lax.stop_gradient(x) / jnp.where(periods > 0, periods, 1)), 0)


def trial_points(x: Belief) -> jax.Array:
    """In no special position: at a speed of 0, a heading does nothing."""
    z = np.random.RandomState(0).normal(size=(2, TRIALS, len(x.mean))).astype(x.mean.dtype)
    return x.mean[None] + matmul(z[0], x.factor.T) / 2 + np.abs(z[1]) / 10


def effects(model: Model, point: jax.Array, is_dynamics: bool) -> tuple[jax.Array, jax.Array]:
    """The changes in the outputs, as (periods, coordinates, turns, outputs), and whether each turn is passed on.

    Those of the dynamics are less the turn itself, which they must pass on.
    """
    dim, dtype = len(point), point.dtype
    periods = (_PERIODS[:, None, None, None] * np.eye(dim)[None, :, None]).astype(dtype)
    shifts = periods * _TURNS[None, None, :, None].astype(dtype)
    centre, values = model.f(point), jax.vmap(model.f)(point[None] + shifts.reshape(-1, dim))
    changes = jax.vmap(model.difference, (0, None))(values, centre).reshape(*shifts.shape[:3], -1)
    sizes = jnp.abs(centre)[None, None, None] + jnp.abs(values).reshape(changes.shape)
    if is_dynamics:
        moved = changes - shifts
        changes, sizes = moved - whole_turns(moved, periods), sizes + jnp.abs(shifts)
        # Wrapping is itself a sign of an angle.
        changes = changes.at[:, :, 0].add(jnp.where(jnp.abs(moved - changes)[:, :, -1] > 0, periods[:, :, 0] / 100, 0))
    changes = jnp.where(jnp.isfinite(centre)[None, None, None], jnp.nan_to_num(jnp.abs(changes), nan=jnp.inf), 0)
    changes = jnp.where(changes <= _ROUNDING_ULPS * jnp.finfo(dtype).eps * sizes, 0, changes)
    is_passed_on = (
        jnp.all(changes <= periods / 4 + jnp.where(periods > 0, 0, jnp.inf), axis=(2, 3)) if is_dynamics else True
    )
    return changes, jnp.broadcast_to(is_passed_on, changes.shape[:2])


def periods_from(*found: tuple[jax.Array, jax.Array]) -> jax.Array:
    """For each coordinate, or 0. Each of the `effects` has a leading axis of trials."""
    changes = jnp.concatenate([jnp.max(each[0], axis=0) for each in found], axis=-1)
    partial, whole = jnp.max(changes[:, :, :-1], axis=2), changes[:, :, -1]
    repeats = jnp.all(
        (whole <= jnp.finfo(whole.dtype).eps ** _TOLERANCE_POWER * partial) & jnp.isfinite(whole), axis=-1
    )
    is_period = repeats & jnp.any(partial > 0, axis=-1) & jnp.all(jnp.concatenate([each[1] for each in found]), axis=0)
    return jnp.select(list(is_period), list(_PERIODS.astype(whole.dtype)), 0)


def narrowed(x: Belief, periods: jax.Array) -> Belief:
    """With no angle's std beyond that of one that is not known at all."""
    variances, limits = jnp.sum(x.factor**2, axis=1), (_WIDEST * periods) ** 2
    is_wide = (periods > 0) & (variances > limits)
    return x._replace(
        factor=x.factor * jnp.sqrt(jnp.where(is_wide, limits, 1) / jnp.where(is_wide, variances, 1))[:, None]
    )


def unwrapped(model: Model, mean: jax.Array, periods: jax.Array) -> Model:
    """For dynamics that wrap their angles: keeps them all on the turn to which the `mean` goes."""
    step = jnp.nan_to_num(jax.lax.stop_gradient(model.f(mean) - mean))
    return model._replace(unwrap=lambda x, value: -whole_turns(value - x - step, periods))
