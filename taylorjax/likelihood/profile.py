"""Follows one parameter's profile outwards from the minimum to its crossing, where it has risen by a given amount.

The method is predictor-corrector continuation. The predictor is the profile's Taylor series, with a step that its error
bar allows. The corrector minimises f over the other (nuisance) parameters, whose optimal values form the path.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.likelihood import series
from taylorjax.likelihood.corrector import NewtonState, correct
from taylorjax.likelihood.gaussian import Minimum
from taylorjax.optim.internal import Box, path_at
from taylorjax.program import Program

# The tolerances of the path and of an end were tuned on 15 of NIST's nonlinear regressions, also with 2.5 times their
# noise. The other constants were only checked there.
# A point is on the path if Newton's step predicts a decrease below this fraction of the target rise.
_PATH_TOLERANCE = 1e-3
# After the first step the corrector aims for this smaller fraction: in a curved valley Newton's prediction is too low.
_VALLEY_TOLERANCE = 1e-6
# The crossing is taken from the local parabola once the distance left is below the first of these fractions of the
# distance from the minimum, and the rise left is below the second fraction of the target.
_END_TOLERANCE, _RISE_TOLERANCE = 0.02, 0.05
# A step limited by the error bar is still this fraction of the distance covered, to get past a singularity.
_MIN_STEP_FRACTION = 0.02
# A step is at most this multiple of the one before.
_STEP_GROWTH = 8
# A rejected step shrinks by a factor in this range.
_SHRINKAGE = (0.2, 0.8)
# An edge of f's domain, or a jump, is located to this fraction of both its distance and the parameter's value. The
# distance alone is far too coarse if the mode has run off towards infinity.
_EDGE_TOLERANCE = 1e-3
# A profile is flat if going twice as far would close less than this fraction of the gap to the target.
_FLAT_FRACTION = 0.01
# A flat profile is followed until some parameter has moved eps to this power stds: 2e6 in float64, and 600 in float32.
_FAR_POWER = -0.4
_MAX_STEPS = 200
# Two values of f may differ by rounding alone if they are within this many stds of the rounding error.
_NOISE_STDS = 4


class Side(NamedTuple):
    """One side of one parameter's profile."""

    axis: jax.Array  # ± the parameter's unit vector
    max_distance: jax.Array  # how far from the minimum to search


class IntervalEnd(NamedTuple):
    """The result of the search on one side of a profile."""

    distance: jax.Array  # from the minimum; inf if the search found no crossing
    point: jax.Array  # all parameters at the end of the path
    rise: jax.Array  # the profile's height above the minimum at `point`
    is_certain: jax.Array  # if not, the corrector or the search gave up, and the true end may be further out


class _Trial(NamedTuple):
    """A predicted point, before correction."""

    point: jax.Array
    rise: jax.Array  # the rise that the series predicts
    moves_alone: jax.Array  # whether the nuisance parameters were held still, because their path had left f's domain


class _ProfilePoint(NamedTuple):
    """A point of the profile, after correction."""

    newton: NewtonState
    point: jax.Array  # the corrector's last iterate, plus its Newton step if it converged
    distance: jax.Array
    rise: jax.Array
    is_converged: jax.Array  # whether the corrector converged; if not, `rise` is only an upper bound


class _Search(NamedTuple):
    inner: _ProfilePoint  # the farthest point at which the profile is below the target
    trial: _Trial
    is_flat: jax.Array  # whether the profile was flat up to `inner`
    least_rise: jax.Array
    num_steps: jax.Array
    is_done: jax.Array
    end: IntervalEnd


class Profile(NamedTuple):
    """The search for the point at which one side of a profile has risen by `target`."""

    f: Program
    minimum: Minimum
    side: Side
    units: jax.Array  # the length scale of each parameter: about its std
    target: jax.Array
    noise: jax.Array  # the std of the rounding error in f

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.target.dtype).eps)

    @property
    def _unit(self) -> jax.Array:
        return jnp.sum(jnp.abs(self.side.axis) * self.units)

    @property
    def _origin(self) -> NewtonState:
        return NewtonState.placeholder(self.minimum.local, self.noise)

    def _correct(self, trial: _Trial, num_steps: jax.Array) -> _ProfilePoint:
        """Minimise f over the nuisance parameters, starting from `trial`. The first trial is the minimum itself."""
        axis, box, origin = self.side.axis, self.minimum.box.inner, self.minimum.local
        held_box = Box(*(jnp.where(axis == 0, bound, trial.point) for bound in box))
        tolerance = jnp.where(num_steps <= 1, _PATH_TOLERANCE, _VALLEY_TOLERANCE) * self.target
        newton = correct(self.f, self._origin, trial.point, num_steps, held_box, tolerance + _NOISE_STDS * self.noise)
        is_converged = newton.is_valid & (newton.decrease <= _PATH_TOLERANCE * self.target + _NOISE_STDS * newton.noise)
        point = jnp.where(is_converged, box.clip(newton.local.point + newton.step), newton.local.point)
        rise = newton.local.value - origin.value - jnp.where(is_converged, newton.decrease, 0)
        # If the two agree to within f's rounding error, the series' rise is more accurate than a difference of values.
        rise = jnp.where(jnp.abs(rise - trial.rise) <= _NOISE_STDS * self.noise, trial.rise, rise)
        return _ProfilePoint(newton, point, jnp.sum(axis * (trial.point - origin.point)), rise, is_converged)

    def _predict(self, inner: _ProfilePoint, longest: jax.Array, moves_alone: jax.Array) -> _Trial:
        """The next trial point, from the series at `inner`. The profiled parameter moves by at most `longest`."""
        longest = jnp.minimum(longest, self.side.max_distance - inner.distance)
        move = self.side.axis * longest
        predictor = series.expand(self.f, inner.newton, move)
        t = series.trusted_step(predictor, self.target - inner.rise, _MIN_STEP_FRACTION * inner.distance / longest)
        point = inner.point + jnp.where(moves_alone, t * move, path_at(predictor.path, t))
        return _Trial(self.minimum.box.inner.clip(point), inner.rise + predictor.rise(t), moves_alone)

    def _crossing_near(self, new: _ProfilePoint, ulp: jax.Array) -> tuple[jax.Array, IntervalEnd]:
        """Whether the crossing is close enough to `new` to take from the local parabola, and that crossing."""
        axis, unit, gap = self.side.axis, self._unit, self.target - new.rise
        direction, (slope, curvature) = series.tangent(new.newton, axis * unit)
        t = 2 * gap / (slope + jnp.sqrt(slope**2 + 4 * curvature * gap))
        is_close = jnp.abs(t * unit) <= _END_TOLERANCE * new.distance
        is_close &= jnp.abs(gap) <= _RISE_TOLERANCE * self.target
        point = self.minimum.box.inner.clip(new.point + t * direction)
        end = IntervalEnd(new.distance + t * unit, point, self.target, new.is_converged)
        return new.newton.is_valid & (slope > 0) & (is_close | (jnp.abs(t * unit) <= ulp)), end

    def _termination(
        self, search: _Search, new: _ProfilePoint, is_inside: jax.Array, step: jax.Array
    ) -> tuple[jax.Array, IntervalEnd]:
        """Whether the search is over, and the interval's end if so. `search` is already updated with the point `new`.

        `is_inside` says whether `new` is valid and below the target, and `step` is the length of the step to it.
        """
        inner, origin = search.inner, self.minimum.local.point
        size = jnp.abs(jnp.sum(self.side.axis * new.point))
        ulp = 2 * self._eps * (size + new.distance)
        is_found, crossing = self._crossing_near(new, ulp)

        # An edge: the profile jumps over the target, or f's domain ends, or f can no longer be computed.
        is_short = step <= _EDGE_TOLERANCE * jnp.minimum(new.distance, size) + ulp
        is_at_edge = ~is_inside & is_short & (new.newton.is_valid | search.trial.moves_alone)
        is_sure_edge = is_at_edge & inner.is_converged & (new.is_converged | ~jnp.isfinite(new.newton.local.value))

        # An open end has no crossing. On a flat profile, any edge but a jump is more likely overflow than a true end.
        is_far = jnp.any(jnp.abs(inner.point - origin) >= self._eps**_FAR_POWER * self.units + 2 * jnp.abs(origin))
        is_out_of_steps = search.num_steps >= _MAX_STEPS
        is_open = search.is_flat & (is_far | is_out_of_steps | (is_at_edge & ~new.is_converged))
        is_open |= is_inside & (new.distance >= self.side.max_distance - ulp)

        distance = jnp.where(is_sure_edge & ~is_open, inner.distance, jnp.inf)
        end = loops.either(is_found, crossing, IntervalEnd(distance, inner.point, inner.rise, is_open | is_sure_edge))
        return is_found | is_open | is_at_edge | is_out_of_steps, end

    def _is_flat(self, search: _Search, new: _ProfilePoint) -> jax.Array:
        """Whether the profile is flat between the last inner point and `new`.

        Within one std of the minimum any profile may seem flat, so none counts as flat there. If the step is too short
        to decide, the earlier answer is kept.
        """
        old = search.inner
        excess = new.rise - old.rise - _FLAT_FRACTION * (self.target - new.rise) * (1 - old.distance / new.distance)
        is_clear = jnp.abs(excess) > _NOISE_STDS * new.newton.noise + _VALLEY_TOLERANCE * self.target
        return jnp.where(is_clear, excess < 0, search.is_flat) & (new.distance >= self._unit)

    def _advance(self, search: _Search) -> _Search:
        """Correct the trial point, test for the end, and predict the next trial, backtracking after an overshoot."""
        old, new, is_first = search.inner, self._correct(search.trial, search.num_steps), search.num_steps == 0
        step, is_valid = new.distance - old.distance, new.newton.is_valid
        is_inside = is_first | (is_valid & (new.rise < self.target))
        inner, is_flat = loops.either(is_inside, (new, self._is_flat(search, new)), (old, search.is_flat))
        is_done, end = self._termination(search._replace(inner=inner, is_flat=is_flat), new, is_inside, step)

        secant = jnp.where(is_valid, (self.target - old.rise) / (new.rise - old.rise), 0)
        longest = step * jnp.where(is_inside, _STEP_GROWTH, jnp.clip(secant, *_SHRINKAGE))
        longest = jnp.where(is_first, _STEP_GROWTH * self._unit * jnp.sqrt(self.target), longest)
        moves_alone = ~is_valid & ~search.trial.moves_alone
        trial = loops.if_needed(~is_done, lambda: self._predict(inner, longest, moves_alone), search.trial)
        least_rise = jnp.minimum(search.least_rise, inner.rise + _NOISE_STDS * inner.newton.noise)
        return _Search(inner, trial, is_flat, least_rise, search.num_steps + 1, is_done, end)

    def follow(self) -> tuple[IntervalEnd, jax.Array]:
        """Run the search.

        Returns:
            The interval's end, and the least rise on the way, which is negative if f clearly fell below the minimum.
        """
        local, zero, no = self.minimum.local, jnp.zeros_like(self.target), jnp.array(False)
        start = _Search(
            _ProfilePoint(self._origin, local.point, zero, zero, no),
            _Trial(local.point, zero, no),
            is_flat=no,
            least_rise=zero,
            num_steps=jnp.int32(0),
            is_done=jnp.isnan(self._unit * self.target),
            end=IntervalEnd(zero + jnp.nan, local.point, zero, ~no),
        )
        last = loops.while_loop(lambda search: ~search.is_done, self._advance, start)
        return last.end, last.least_rise
