"""States that are angles: stated by the user, or guessed by trying whether a whole turn changes anything.

All the turns of an angle fit the observations equally well, so the moments of all of them together would never narrow.
The filter keeps to one turn, which is exact up to whole turns. A later step may show a guess to be wrong, so the
variance that was removed is kept, and is then given back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.filtering.modes import whole_turns
from taylorjax.numerics import ratio
from taylorjax.program import Program
from taylorjax.program.jaxprs import contains
from taylorjax.propagation import Gaussian, Method, Model

_PERIODS = np.array([2 * np.pi, 360])
# Each trial point is moved by a whole turn, which must change nothing, and by one of these fractions of a turn.
_FRACTIONS = np.array([0.17, 0.58, 0.37])
# A whole turn may change a value by eps to this power times what the fractions do.
_TOLERANCE_POWER = 1 / 3
# A change of so many roundings is no change.
_ROUNDING_ULPS = 16
# A normal angle whose std is this fraction of a turn is as good as uniform.
_UNIFORM_STD = 1 / 3
# A prior whose std is over this fraction of a turn is narrowed to `_UNIFORM_STD`.
_WIDEST_STD = 1 / 2
# Trial points spread no further than this, so that a turn is not lost in their rounding.
_WIDEST_TRIAL = 10.0
# Only a model with one of these can show a state to be an angle.
_PERIODIC = "sin cos tan rem floor ceil round select_n cond while complex".split()
# A verdict on one period of one coordinate is the largest of those of the steps so far.
_UNKNOWN, _SHOWN, REFUTED = 0, 1, 2


def _may_repeat(f: Program) -> bool:
    jaxpr = f.code.jaxpr.jaxpr
    start = len(jax.tree.leaves(f.constants))
    moving = set(jaxpr.invars[start : start + len(f.inputs.shapes)])
    for eqn in jaxpr.eqns:
        if any(var in moving for var in eqn.invars if isinstance(var, core.Var)):
            moving.update(eqn.outvars)
            if eqn.primitive.name in _PERIODIC or any(
                contains(inner, *_PERIODIC) for inner in core.jaxprs_in_params(eqn.params)
            ):
                return True
    return False


def can_show(model: Model, residual: Program | None, method: Method) -> bool:
    """Whether the model could show a state to be an angle. Any model can show one to be none."""
    return not model.is_exact(method, 1) and (residual is not None or _may_repeat(model.f))


def _verdicts(model: Model, points: jax.Array, is_dynamics: bool, can_show: bool) -> jax.Array:
    """What one step's model says, as (periods, coordinates). The dynamics must pass a turn on, or wrap it."""
    dim, dtype, f = points.shape[1], points.dtype, jax.lax.stop_gradient(model.f)
    # The axes are the trials; a whole turn or a fraction; the periods; the coordinates; and the state or the outputs.
    turns = (_PERIODS[:, None, None] * np.eye(dim)[None]).astype(dtype)[None, None]
    shifts = turns * np.column_stack([np.ones(len(points)), _FRACTIONS]).astype(dtype)[..., None, None, None]
    flat = np.pad(shifts.reshape(len(points), -1, dim), ((0, 0), (1, 0), (0, 0)))
    values = jax.vmap(jax.vmap(f))(points[:, None] + flat)
    changes = jax.vmap(jax.vmap(model.subtract, (0, None)))(values[:, 1:], values[:, 0]).reshape(*shifts.shape[:4], -1)
    centres = values[:, 0, None, None, None]
    sizes = jnp.abs(centres) + jnp.abs(changes)
    if is_dynamics:
        wraps = whole_turns(changes - shifts, jnp.asarray(turns))
        changes, sizes = changes - shifts - wraps, sizes + shifts
    changes = jnp.where(jnp.isfinite(centres), jnp.nan_to_num(jnp.abs(changes), nan=jnp.inf, posinf=jnp.inf), 0)
    rounding = _ROUNDING_ULPS * jnp.finfo(dtype).eps * jnp.max(jnp.where(jnp.isfinite(sizes), sizes, 0), axis=(0, 1))
    whole, partial = jnp.max(changes, axis=0)
    tolerated = jnp.finfo(dtype).eps ** _TOLERANCE_POWER * partial + rounding
    is_refuted, is_shown = (whole > tolerated) | jnp.isinf(whole), partial > rounding
    if is_dynamics:
        is_refuted |= (turns[0, 0] > 0) & (partial > turns[0, 0] / 4)
        is_shown |= jnp.any(wraps[:, 0] != 0, axis=0)
    by_output = jnp.where(is_refuted, REFUTED, jnp.where(is_shown & can_show, _SHOWN, _UNKNOWN))
    return jnp.max(by_output, axis=-1).astype(dtype)


def narrowed(x: Gaussian, periods: jax.Array, prior_spreads: jax.Array) -> tuple[Gaussian, jax.Array]:
    """Narrows each angle whose prior spanned many turns to about one. Also returns the variances that were removed.

    An angle that became wide later is left alone: it is then correlated with other states, such as a turn rate.
    """
    variances, limits = jnp.sum(x.factor**2, axis=1), (_UNIFORM_STD * periods) ** 2
    is_wide = (periods > 0) & (jnp.minimum(variances, prior_spreads**2) > (_WIDEST_STD * periods) ** 2)
    factors = jnp.sqrt(jnp.where(is_wide, ratio(limits, variances), 1))
    return Gaussian.of(x.mean, x.factor * factors[:, None]), jnp.where(is_wide, variances - limits, 0)


def unwrapping(model: Model, periods: jax.Array | None) -> Model:
    """Dynamics whose changes leave out the jump of an angle that they wrap."""
    if periods is None:
        return model
    return model._replace(unwrap=lambda moved, change: change - whole_turns(change - moved, periods))


class Guess(NamedTuple):
    """What the models so far say of the angles, in the user's units."""

    points: jax.Array  # at which the models are tried
    verdicts: jax.Array
    has_sensor: jax.Array  # 1 once an update has tried a sensor. Until then, no turns are joined.

    @classmethod
    def start(cls, x: Gaussian) -> "Guess":
        """The trial points are in no special position: at a speed of 0, a heading does nothing."""
        x, dtype = jax.lax.stop_gradient(x), x.mean.dtype
        z = np.random.RandomState(0).normal(size=(2, len(_FRACTIONS), len(x.mean))).astype(dtype)
        points = x.mean[None] + z[0] * jnp.minimum(x.spreads, _WIDEST_TRIAL)[None] / 2 + np.abs(z[1]) / 10
        verdicts = jnp.full((len(_PERIODS), len(x.mean)), _UNKNOWN, dtype)
        return cls(points, verdicts, jnp.zeros((), dtype))

    @property
    def is_open(self) -> jax.Array:
        """Whether any state may still be an angle."""
        return jnp.any(self.verdicts != REFUTED)

    def verdicts_of(self, model: Model, is_dynamics: bool, can_show: bool) -> jax.Array:
        return _verdicts(model, self.points, is_dynamics, can_show)

    @property
    def periods(self) -> jax.Array:
        """For each coordinate, the shortest period that has been shown and not refuted, or 0."""
        short, long = (
            period * (row == _SHOWN).astype(row.dtype) for period, row in zip(_PERIODS.tolist(), self.verdicts)
        )
        return jnp.where(short > 0, short, long)

    def revised(self, verdicts: jax.Array, is_sensor: bool) -> "Guess":
        has_sensor = jnp.ones_like(self.has_sensor) if is_sensor else self.has_sensor
        return self._replace(verdicts=jnp.maximum(self.verdicts, verdicts), has_sensor=has_sensor)


def periods_of(known: Guess | jax.Array | None, unit: jax.Array) -> tuple[jax.Array | None, jax.Array | None]:
    """In this unit: the periods by which the dynamics may wrap the states, and those whose turns are joined."""
    if isinstance(known, Guess):
        return known.periods / unit, known.periods * known.has_sensor / unit
    return (None, None) if known is None else (known / unit, known / unit)


def known_angles(x: Gaussian, stated: jax.Array | None, method: Method) -> Guess | jax.Array | None:
    """What is known of the angles at the start. The extended filter has no use for them."""
    if not method.remainder:
        return None
    return Guess.start(x) if stated is None else stated


def unless_invalid(x: Gaussian, periods: jax.Array | None) -> Gaussian:
    """x, or NaN if traced `periods` are negative or not finite."""
    if periods is None:
        return x
    return Gaussian(jnp.where(jnp.all(jnp.isfinite(periods) & (periods >= 0)), x.columns, jnp.nan))
