"""Follows one parameter's profile outwards from the minimum until it has risen by a given amount.

It is predictor-corrector continuation. The predictor is the profile's series, with a step that its posterior allows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.likelihood import series
from taylorjax.likelihood.corrector import Node, corrected
from taylorjax.likelihood.gaussian import Minimum
from taylorjax.optim.internal import Box, position
from taylorjax.program import Program

# The tolerances of the path and of an end were tuned on 15 of NIST's nonlinear regressions, also with 2.5 times their
# noise. The other constants were only checked there.
# A point is on the path if Newton's step would gain under this fraction of the target rise. Beyond the first step the
# path may be a curved valley, in which that gain is too low, so the corrector aims for the second fraction.
_PATH_TOLERANCE, _VALLEY_TOLERANCE = 1e-3, 1e-6
# An end is taken from the local quadratic once it is within these fractions of its distance and of the target.
_END_TOLERANCE, _RISE_TOLERANCE = 0.02, 0.05
# A step is at least this fraction of the distance gone, so that it passes a singularity of the series, and at most
# so many times the step before. A rejected step shrinks by a factor in this range.
_LEAST_STEP, _GROWTH, _SHRINKAGE = 0.02, 8, (0.2, 0.8)
# The edge of f's domain, or a jump, is located to within this fraction of its distance.
_EDGE_TOLERANCE = 1e-3
# A profile is level if going twice as far would close under this fraction of the gap to the target.
_LEVEL = 0.01
# A level profile is followed for eps to this power stds: 2e6 in float64, and 600 in float32.
_FAR_POWER = -0.4
_MOST_STEPS = 100
# Two values of f differ by rounding alone if they are within so many stds of it.
NOISE_STDS = 4


class Side(NamedTuple):
    """One side of one parameter's profile."""

    axis: jax.Array  # ± the parameter's unit vector
    unit: jax.Array  # about its std
    reach: jax.Array  # the farthest distance to go


class End(NamedTuple):
    distance: jax.Array  # from the minimum; inf if the profile has not risen by the target within reach
    point: jax.Array  # where the path ends
    rise: jax.Array  # of the profile there
    is_certain: jax.Array  # if not, the corrector or the search gave up, and the true end may be further out


class _Trial(NamedTuple):
    point: jax.Array
    rise: jax.Array  # as the series predicts it
    moves_alone: jax.Array  # whether the other parameters stayed, since their path had left f's domain


class _Known(NamedTuple):
    """A point of the profile."""

    node: Node
    point: jax.Array  # after the node's Newton step
    distance: jax.Array
    rise: jax.Array
    is_settled: jax.Array  # if not, `rise` is only an upper bound


class _Search(NamedTuple):
    inner: _Known  # the farthest point at which the profile is below the target
    trial: _Trial
    is_level: jax.Array  # whether the profile was level up to `inner`
    least_rise: jax.Array
    num_steps: jax.Array
    is_done: jax.Array
    end: End


class Profile(NamedTuple):
    """The search for the point at which one side of a profile has risen by `target`."""

    f: Program
    minimum: Minimum
    side: Side
    target: jax.Array
    noise: jax.Array  # the std of the rounding error in f

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.target.dtype).eps)

    def _visit(self, trial: _Trial, num_steps: jax.Array) -> _Known:
        """The profile where the parameter has its value in `trial`. The first trial is the minimum."""
        axis, box, origin = self.side.axis, self.minimum.box.inner, self.minimum.site
        held = Box(*(jnp.where(axis == 0, bound, trial.point) for bound in box))
        noise = NOISE_STDS * self.noise
        tolerance = jnp.where(num_steps <= 1, _PATH_TOLERANCE, _VALLEY_TOLERANCE) * self.target + noise
        start = origin._replace(point=trial.point)
        node = corrected(self.f, start, num_steps == 0, held, self.minimum.scale, tolerance)
        is_settled = node.gain <= _PATH_TOLERANCE * self.target + noise
        point = jnp.where(is_settled, box.clip(node.site.point + node.step), node.site.point)
        rise = node.site.value - origin.value - jnp.where(is_settled, node.gain, 0)
        # Where rounding hides the difference, the series knows the rise better than f's values do.
        rise = jnp.where(jnp.abs(rise - trial.rise) <= noise, trial.rise, rise)
        return _Known(node, point, jnp.sum(axis * (trial.point - origin.point)), rise, is_settled)

    def _predict(self, inner: _Known, longest: jax.Array, moves_alone: jax.Array) -> _Trial:
        longest = jnp.minimum(longest, self.side.reach - inner.distance)
        move = self.side.axis * longest
        expansion = series.expand(self.f, inner.node, move)
        t = series.trusted_step(expansion, self.target - inner.rise, _LEAST_STEP * inner.distance / longest)
        point = inner.point + jnp.where(moves_alone, t * move, position(expansion.path, t))
        return _Trial(self.minimum.box.inner.clip(point), inner.rise + expansion.rise(t), moves_alone)

    def _crossing_near(self, new: _Known, ulp: jax.Array) -> tuple[jax.Array, End]:
        """Whether the profile reaches the target close to `new`, and where its quadratic model does."""
        (axis, unit, _), gap = self.side, self.target - new.rise
        direction, (slope, curvature) = series.tangent(new.node, axis * unit)
        t = 2 * gap / (slope + jnp.sqrt(slope**2 + 4 * curvature * gap))
        is_close = jnp.abs(t * unit) <= _END_TOLERANCE * new.distance
        is_close &= jnp.abs(gap) <= _RISE_TOLERANCE * self.target
        point = self.minimum.box.inner.clip(new.point + t * direction)
        end = End(new.distance + t * unit, point, self.target, new.is_settled)
        return (slope > 0) & (is_close | (jnp.abs(t * unit) <= ulp)), end

    def _ending(self, search: _Search, new: _Known, is_inside: jax.Array, step: jax.Array) -> tuple[jax.Array, End]:
        """Whether the search is over, and its end if so. `search` has taken in the point `new`."""
        inner, site = search.inner, new.node.site
        ulp = 2 * self._eps * (jnp.abs(jnp.sum(self.side.axis * new.point)) + new.distance)
        is_found, crossing = self._crossing_near(new, ulp)

        # The profile jumps over the target, or f's domain ends. A finite value with no finite derivatives overflowed.
        is_short = step <= _EDGE_TOLERANCE * new.distance + ulp
        is_at_edge = ~is_inside & is_short & (site.is_finite | search.trial.moves_alone)
        is_jump = site.is_finite & new.is_settled
        is_sure_edge = is_at_edge & inner.is_settled & (is_jump | ~jnp.isfinite(site.value))

        # On a level profile, any edge but a jump is more likely an overflow than an end.
        is_far = jnp.where(is_inside, new.distance >= self._eps**_FAR_POWER * self.side.unit, is_at_edge & ~is_jump)
        is_open = (search.is_level & is_far) | (is_inside & (new.distance >= self.side.reach - ulp))

        distance = jnp.where(is_at_edge & ~is_open, inner.distance, jnp.inf)
        end = loops.either(is_found, crossing, End(distance, inner.point, inner.rise, is_open | is_sure_edge))
        return is_found | is_open | is_at_edge | (search.num_steps >= _MOST_STEPS), end

    def _advance(self, search: _Search) -> _Search:
        old, new, is_first = search.inner, self._visit(search.trial, search.num_steps), search.num_steps == 0
        step, gap, is_finite = new.distance - old.distance, self.target - new.rise, new.node.site.is_finite
        is_inside = is_first | (is_finite & (gap > 0))
        is_level = ~is_first & ((new.rise - old.rise) * new.distance <= _LEVEL * gap * step)
        inner, is_level = loops.either(is_inside, (new, is_level), (old, search.is_level))
        is_done, end = self._ending(search._replace(inner=inner, is_level=is_level), new, is_inside, step)

        secant = jnp.where(is_finite, (self.target - old.rise) / (new.rise - old.rise), 0)
        longest = step * jnp.where(is_inside, _GROWTH, jnp.clip(secant, *_SHRINKAGE))
        longest = jnp.where(is_first, _GROWTH * self.side.unit * jnp.sqrt(self.target), longest)
        moves_alone = ~is_finite & ~search.trial.moves_alone
        trial = loops.if_needed(~is_done, lambda: self._predict(inner, longest, moves_alone), search.trial)
        least_rise = jnp.minimum(search.least_rise, inner.rise)
        return _Search(inner, trial, is_level, least_rise, search.num_steps + 1, is_done, end)

    def follow(self) -> tuple[End, jax.Array]:
        """The end, and the least rise on the way, which is negative if the profile falls below the minimum."""
        site, zero, no = self.minimum.site, jnp.zeros_like(self.target), jnp.array(False)
        start = _Search(
            _Known(Node.unexamined(site), site.point, zero, zero, no),
            _Trial(site.point, zero, no),
            is_level=no,
            least_rise=zero,
            num_steps=jnp.int32(0),
            is_done=jnp.isnan(self.side.unit * self.target),
            end=End(zero + jnp.nan, site.point, zero, ~no),
        )
        last = loops.while_loop(lambda search: ~search.is_done, self._advance, start)
        return last.end, last.least_rise
