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
# The edge of f's domain, or a jump, is located to within this fraction of its distance and of the
# parameter. A mode that has run off towards infinity makes the distance alone far too coarse.
_EDGE_TOLERANCE = 1e-3
# A profile is level if going twice as far would close under this fraction of the gap to the target.
_LEVEL = 0.01
# A level profile is followed until some parameter has moved eps to this power stds: 2e6 in float64, and 600 in float32.
_FAR_POWER = -0.4
_MOST_STEPS = 200
# Two values of f differ by rounding alone if they are within so many stds of it.
_NOISE_STDS = 4


class Side(NamedTuple):
    """One side of one parameter's profile."""

    axis: jax.Array  # ± the parameter's unit vector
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
    units: jax.Array  # about the std of each parameter
    target: jax.Array
    noise: jax.Array  # the std of the rounding error in f

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.target.dtype).eps)

    @property
    def _unit(self) -> jax.Array:
        return jnp.sum(jnp.abs(self.side.axis) * self.units)

    @property
    def _origin(self) -> Node:
        return Node.unexamined(self.minimum.site, self.noise)

    def _visit(self, trial: _Trial, num_steps: jax.Array) -> _Known:
        """The profile where the parameter has its value in `trial`. The first trial is the minimum."""
        axis, box, origin = self.side.axis, self.minimum.box.inner, self.minimum.site
        held = Box(*(jnp.where(axis == 0, bound, trial.point) for bound in box))
        tolerance = jnp.where(num_steps <= 1, _PATH_TOLERANCE, _VALLEY_TOLERANCE) * self.target
        node = corrected(self.f, self._origin, trial.point, num_steps, held, tolerance + _NOISE_STDS * self.noise)
        is_settled = node.is_valid & (node.gain <= _PATH_TOLERANCE * self.target + _NOISE_STDS * node.noise)
        point = jnp.where(is_settled, box.clip(node.site.point + node.step), node.site.point)
        rise = node.site.value - origin.value - jnp.where(is_settled, node.gain, 0)
        # Where rounding hides the difference, the series knows the rise better than f's values do.
        rise = jnp.where(jnp.abs(rise - trial.rise) <= _NOISE_STDS * self.noise, trial.rise, rise)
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
        axis, unit, gap = self.side.axis, self._unit, self.target - new.rise
        direction, (slope, curvature) = series.tangent(new.node, axis * unit)
        t = 2 * gap / (slope + jnp.sqrt(slope**2 + 4 * curvature * gap))
        is_close = jnp.abs(t * unit) <= _END_TOLERANCE * new.distance
        is_close &= jnp.abs(gap) <= _RISE_TOLERANCE * self.target
        point = self.minimum.box.inner.clip(new.point + t * direction)
        end = End(new.distance + t * unit, point, self.target, new.is_settled)
        return new.node.is_valid & (slope > 0) & (is_close | (jnp.abs(t * unit) <= ulp)), end

    def _ending(self, search: _Search, new: _Known, is_inside: jax.Array, step: jax.Array) -> tuple[jax.Array, End]:
        """Whether the search is over, and its end if so. `search` has taken in the point `new`."""
        inner, origin = search.inner, self.minimum.site.point
        size = jnp.abs(jnp.sum(self.side.axis * new.point))
        ulp = 2 * self._eps * (size + new.distance)
        is_found, crossing = self._crossing_near(new, ulp)

        # The profile jumps over the target, or f's domain ends, or f can no longer be computed.
        is_short = step <= _EDGE_TOLERANCE * jnp.minimum(new.distance, size) + ulp
        is_at_edge = ~is_inside & is_short & (new.node.is_valid | search.trial.moves_alone)
        is_sure_edge = is_at_edge & inner.is_settled & (new.is_settled | ~jnp.isfinite(new.node.site.value))

        # On a level profile, any edge but a jump is more likely an overflow than an end.
        is_far = jnp.any(jnp.abs(inner.point - origin) >= self._eps**_FAR_POWER * self.units + 2 * jnp.abs(origin))
        is_spent = search.num_steps >= _MOST_STEPS
        is_open = search.is_level & (is_far | is_spent | (is_at_edge & ~new.is_settled))
        is_open |= is_inside & (new.distance >= self.side.reach - ulp)

        distance = jnp.where(is_sure_edge & ~is_open, inner.distance, jnp.inf)
        end = loops.either(is_found, crossing, End(distance, inner.point, inner.rise, is_open | is_sure_edge))
        return is_found | is_open | is_at_edge | is_spent, end

    def _is_level(self, search: _Search, new: _Known) -> jax.Array:
        """Within a std every profile may seem level. A step too short to show it keeps the earlier answer."""
        old = search.inner
        excess = new.rise - old.rise - _LEVEL * (self.target - new.rise) * (1 - old.distance / new.distance)
        is_clear = jnp.abs(excess) > _NOISE_STDS * new.node.noise + _VALLEY_TOLERANCE * self.target
        return jnp.where(is_clear, excess < 0, search.is_level) & (new.distance >= self._unit)

    def _advance(self, search: _Search) -> _Search:
        old, new, is_first = search.inner, self._visit(search.trial, search.num_steps), search.num_steps == 0
        step, is_valid = new.distance - old.distance, new.node.is_valid
        is_inside = is_first | (is_valid & (new.rise < self.target))
        inner, is_level = loops.either(is_inside, (new, self._is_level(search, new)), (old, search.is_level))
        is_done, end = self._ending(search._replace(inner=inner, is_level=is_level), new, is_inside, step)

        secant = jnp.where(is_valid, (self.target - old.rise) / (new.rise - old.rise), 0)
        longest = step * jnp.where(is_inside, _GROWTH, jnp.clip(secant, *_SHRINKAGE))
        longest = jnp.where(is_first, _GROWTH * self._unit * jnp.sqrt(self.target), longest)
        moves_alone = ~is_valid & ~search.trial.moves_alone
        trial = loops.if_needed(~is_done, lambda: self._predict(inner, longest, moves_alone), search.trial)
        least_rise = jnp.minimum(search.least_rise, inner.rise + _NOISE_STDS * inner.node.noise)
        return _Search(inner, trial, is_level, least_rise, search.num_steps + 1, is_done, end)

    def follow(self) -> tuple[End, jax.Array]:
        """The end; and the least rise on the way, which is negative if the profile clearly falls below the minimum."""
        site, zero, no = self.minimum.site, jnp.zeros_like(self.target), jnp.array(False)
        start = _Search(
            _Known(self._origin, site.point, zero, zero, no),
            _Trial(site.point, zero, no),
            is_level=no,
            least_rise=zero,
            num_steps=jnp.int32(0),
            is_done=jnp.isnan(self._unit * self.target),
            end=End(zero + jnp.nan, site.point, zero, ~no),
        )
        last = loops.while_loop(lambda search: ~search.is_done, self._advance, start)
        return last.end, last.least_rise
