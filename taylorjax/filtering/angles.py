"""State coordinates that are angles, with periods that the user states or that are guessed by testing the models.

Values of an angle that differ by whole turns fit the observations equally well, so the variance over all of them would
never shrink. The filter therefore keeps each angle on one turn, which is exact up to whole turns. A later step may show
that a coordinate is not an angle after all, so the variance that was removed is recorded, and is then restored.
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

# The periods that are tested: a turn in radians, and in degrees.
_PERIODS = np.array([2 * np.pi, 360])
# Each trial point is shifted by a whole turn, which must change nothing, and by one of these fractions of a turn.
_FRACTIONS = np.array([0.17, 0.58, 0.37])
# A whole turn may change an output by at most eps to this power times the change that the fractions cause.
_TOLERANCE_POWER = 1 / 3
# A change of at most this many times the rounding error counts as no change.
_ROUNDING_ULPS = 16
# A Gaussian angle whose std is this fraction of a turn is practically uniform.
_UNIFORM_STD = 1 / 3
# A prior whose std is over this fraction of a turn is narrowed to `_UNIFORM_STD`.
_WIDEST_STD = 1 / 2
# The largest std used to draw the trial points. Far from the mean, a turn would be lost in their rounding error.
_WIDEST_TRIAL = 10.0
# Only a model that applies one of these primitives to the state can confirm that a coordinate is an angle.
_PERIODIC = "sin cos tan rem floor ceil round select_n cond while complex".split()
# The results of testing one period for one coordinate. The largest result of the steps so far holds.
_UNKNOWN, _CONFIRMED, REFUTED = 0, 1, 2


def _may_be_periodic(f: Program) -> bool:
    """Whether f applies a primitive that could make it periodic to a value that depends on the state."""
    jaxpr = f.code.jaxpr.jaxpr
    start = len(jax.tree.leaves(f.constants))
    dependent = set(jaxpr.invars[start : start + len(f.inputs.shapes)])
    for eqn in jaxpr.eqns:
        if any(var in dependent for var in eqn.invars if isinstance(var, core.Var)):
            dependent.update(eqn.outvars)
            if eqn.primitive.name in _PERIODIC or any(
                contains(inner, *_PERIODIC) for inner in core.jaxprs_in_params(eqn.params)
            ):
                return True
    return False


def can_confirm(model: Model, residual: Program | None, method: Method) -> bool:
    """Whether the model could confirm that a coordinate is an angle. Any model can refute that it is one."""
    return not model.is_exact(method, 1) and (residual is not None or _may_be_periodic(model.f))


def _test_periods(model: Model, points: jax.Array, is_dynamics: bool, can_confirm: bool) -> jax.Array:
    """Test one step's model for each period in each coordinate, and return results of shape (periods, coordinates).

    A sensor must be unchanged by a whole turn. The dynamics must pass the turn on to the same coordinate, or wrap it.
    """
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
    is_refuted, is_confirmed = (whole > tolerated) | jnp.isinf(whole), partial > rounding
    if is_dynamics:
        is_refuted |= (turns[0, 0] > 0) & (partial > turns[0, 0] / 4)
        is_confirmed |= jnp.any(wraps[:, 0] != 0, axis=0)
    by_output = jnp.where(is_refuted, REFUTED, jnp.where(is_confirmed & can_confirm, _CONFIRMED, _UNKNOWN))
    return jnp.max(by_output, axis=-1).astype(dtype)


def narrowed(x: Gaussian, periods: jax.Array, prior_spreads: jax.Array) -> tuple[Gaussian, jax.Array]:
    """Narrow each angle whose prior spanned many turns to about one turn. Also return the variances removed.

    An angle that became wide later is left alone: it is then correlated with other coordinates, such as a turn rate.
    """
    variances, limits = jnp.sum(x.factor**2, axis=1), (_UNIFORM_STD * periods) ** 2
    is_wide = (periods > 0) & (jnp.minimum(variances, prior_spreads**2) > (_WIDEST_STD * periods) ** 2)
    factors = jnp.sqrt(jnp.where(is_wide, ratio(limits, variances), 1))
    return Gaussian.of(x.mean, x.factor * factors[:, None]), jnp.where(is_wide, variances - limits, 0)


def unwrapping(model: Model, periods: jax.Array | None) -> Model:
    """Return the dynamics with `unwrap` set, so that wrapping an angle does not count as a jump in the output."""
    if periods is None:
        return model
    return model._replace(unwrap=lambda state_change, change: change - whole_turns(change - state_change, periods))


class AngleGuess(NamedTuple):
    """Which state coordinates the models so far show to be angles. Everything is in the user's units."""

    points: jax.Array  # the trial points, at which the models are tested
    test_results: jax.Array  # (periods, coordinates): `_UNKNOWN`, `_CONFIRMED` or `REFUTED`
    has_sensor: jax.Array  # 1 once an update has tested a sensor. Until then no angle is kept to one turn.

    @classmethod
    def start(cls, x: Gaussian) -> "AngleGuess":
        """Start with generic trial points near x. Special ones can mislead: at a speed of 0 a heading has no effect."""
        x, dtype = jax.lax.stop_gradient(x), x.mean.dtype
        z = np.random.RandomState(0).normal(size=(2, len(_FRACTIONS), len(x.mean))).astype(dtype)
        points = x.mean[None] + z[0] * jnp.minimum(x.spreads, _WIDEST_TRIAL)[None] / 2 + np.abs(z[1]) / 10
        test_results = jnp.full((len(_PERIODS), len(x.mean)), _UNKNOWN, dtype)
        return cls(points, test_results, jnp.zeros((), dtype))

    @property
    def may_have_angles(self) -> jax.Array:
        """Whether any coordinate may still be an angle."""
        return jnp.any(self.test_results != REFUTED)

    def test_model(self, model: Model, is_dynamics: bool, can_confirm: bool) -> jax.Array:
        return _test_periods(model, self.points, is_dynamics, can_confirm)

    @property
    def periods(self) -> jax.Array:
        """For each coordinate, the shortest period that has been confirmed and not refuted, or 0."""
        short, long = (
            period * (row == _CONFIRMED).astype(row.dtype) for period, row in zip(_PERIODS.tolist(), self.test_results)
        )
        return jnp.where(short > 0, short, long)

    def revised(self, test_results: jax.Array, is_sensor: bool) -> "AngleGuess":
        has_sensor = jnp.ones_like(self.has_sensor) if is_sensor else self.has_sensor
        return self._replace(test_results=jnp.maximum(self.test_results, test_results), has_sensor=has_sensor)


def periods_of(known: AngleGuess | jax.Array | None, unit: jax.Array) -> tuple[jax.Array | None, jax.Array | None]:
    """Two arrays of periods in `unit`: those by which the dynamics may wrap, and those of angles kept to one turn."""
    if isinstance(known, AngleGuess):
        return known.periods / unit, known.periods * known.has_sensor / unit
    return (None, None) if known is None else (known / unit, known / unit)


def known_angles(x: Gaussian, stated: jax.Array | None, method: Method) -> AngleGuess | jax.Array | None:
    """The stated periods, or else an initial guess. None with `remainder=False`, since the EKF uses no periods."""
    if not method.remainder:
        return None
    return AngleGuess.start(x) if stated is None else stated


def unless_invalid(x: Gaussian, periods: jax.Array | None) -> Gaussian:
    """Return x, or NaN if any of the `periods` is negative or not finite, which only traced ones can be."""
    if periods is None:
        return x
    return Gaussian(jnp.where(jnp.all(jnp.isfinite(periods) & (periods >= 0)), x.columns, jnp.nan))
