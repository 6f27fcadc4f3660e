"""The convergence tests, designed not to depend on the units of x or f, or on a constant added to f."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.differentiation import along
from taylorjax.errors import saturation_depths
from taylorjax.numerics import largest
from taylorjax.optim.curvature import MIN_CURVATURE_OVER_ERROR, LocalExpansion, QuadraticModel
from taylorjax.optim.paths import PathSummary
from taylorjax.optim.step_length import rounding_bound
from taylorjax.program import Program

# All these constants were tuned on the training problems of the optimisation benchmark, in float32 too.
# A point is not a minimum if the higher terms predict a decrease of over this many squared Newton decrements.
_HIGHER_TERMS_MARGIN = 100
# A step below this times 1 + |x| is short. On exp(−x), f underflows before Newton's step gets that short.
_STEP_TOLERANCE = 3e-4
# A step is flat if rounding error hides the curvature along it. Noise causes a few such steps near a minimum, but an
# excess of this many over the other steps indicates a valley that keeps falling.
_MAX_FLAT_STEPS = 8
# The count of that excess is capped here, so that only recent steps matter.
_FLAT_STEPS_CAP = 12
# A slope in the Hessian's null space is noise if following it would lower f by at most this multiple of f's noise.
_NULL_SPACE_MARGIN = 5


class ConvergenceTest(NamedTuple):
    """The stopping tests at one iterate, which estimate how much further f can decrease."""

    local: LocalExpansion
    model: QuadraticModel
    paths: PathSummary
    flat_steps: jax.Array  # the recent steps of unknown curvature, less the other recent steps

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.local.point.dtype).eps)

    @property
    def _model_rise(self) -> jax.Array:
        """How much the quadratic model rises over the range in which it is accurate."""
        # The range is capped, as it is misleadingly long for a nearly quadratic f. If it is infinite, use f's rounding.
        model_range = self.paths.quadratic_range
        return jnp.where(
            jnp.isinf(model_range),
            rounding_bound(self.local.value),
            jnp.minimum(model_range, largest(self.model.scale)) ** 2,
        )

    @property
    def _variation(self) -> jax.Array:
        """The size of the part of f that depends on x."""
        return self._model_rise + jnp.sum((self.model.scale * self.local.point) ** 2)

    @property
    def _magnitude(self) -> jax.Array:
        """|f|, capped at the part that depends on x, so that a large additive constant does not loosen the tests."""
        return jnp.minimum(jnp.abs(self.local.value), self._variation)

    @property
    def _decrement_sq(self) -> jax.Array:
        """The squared Newton decrement gᵀH⁻¹g, which is twice the decrease predicted for Newton's step."""
        return -jnp.sum(self.paths.newton * self.model.gradient)

    @property
    def is_negligible(self) -> jax.Array:
        """Whether the best step predicts so small a decrease that backtracking from it is pointless.

        The threshold is lower if f has a large constant: gradients can confirm a decrease that the values hide.
        """
        min_decrease = (
            self._eps * self._magnitude * jnp.where(self._magnitude < jnp.abs(self.local.value), self._eps**0.5, 1)
        )
        return self.paths.best.decrease <= min_decrease

    @property
    def is_underflowing(self) -> jax.Array:
        """Whether the decrease in f is about to underflow, after which f would be flat and seem to be at a minimum."""
        decrease = self.paths.best.decrease
        return (decrease > 0) & (decrease <= jnp.finfo(decrease.dtype).tiny / self._eps)

    def _is_near_minimum(self, is_within_noise: jax.Array) -> jax.Array:
        """Whether Newton's step leads to a minimum, rather than along an asymptote of f.

        On an asymptote the step stays long, and f is far from quadratic along it.
        """
        is_short = jnp.all(
            jnp.abs(self.paths.newton) <= _STEP_TOLERANCE * self.model.scale * (1 + jnp.abs(self.local.point))
        )
        is_near = is_short | (self.paths.is_quadratic & is_within_noise)
        return jnp.where(self._is_curvature_unknown, self.flat_steps < _MAX_FLAT_STEPS, is_near)

    @property
    def next_flat_steps(self) -> jax.Array:
        return jnp.clip(
            jnp.where(self._is_curvature_unknown, self.flat_steps + 1, self.flat_steps - 1), 0, _FLAT_STEPS_CAP
        )

    @property
    def _is_curvature_unknown(self) -> jax.Array:
        """Whether the curvature along Newton's step is too small to tell from rounding error."""
        return self._decrement_sq < MIN_CURVATURE_OVER_ERROR * self.paths.damping * jnp.sum(self.paths.newton**2)

    @property
    def _null_space_decrease(self) -> jax.Array:
        """The decrease from following the slope in the Hessian's null space for a distance of the size of x."""
        return self.model.null_slope * largest(self.model.scale * self.local.point)

    def is_minimum(
        self,
        gtol: jax.Array | None,
        total_decrease: jax.Array,
        noise: jax.Array,
        is_accepted: jax.Array,
        is_stalled: jax.Array,
    ) -> jax.Array:
        """Whether the iterate is a local minimum: f is stationary, and no curvature or higher term leads further down.

        Args:
            gtol: The user's tolerance on the gradient's norm, or None for the default tests.
            total_decrease: How much f has decreased since the start.
            noise: A bound on the rounding error in f, or 0 if the trial step did not need it measured.
            is_accepted: Whether the trial step from this iterate was accepted.
            is_stalled: Whether that step was rejected and a shorter one cannot help.
        """
        decrement_sq, gradient = self._decrement_sq, self.model.gradient * self.model.scale
        is_stationary = (
            jnp.sum(jnp.where(gradient == 0, 0, gradient / (self._eps**0.5 if gtol is None else gtol)) ** 2) <= 1
        )
        if gtol is None:
            # The gradient's size depends on the units of x and f, so test the possible decrease too.
            is_stationary &= decrement_sq <= self._eps * (total_decrease + jnp.where(is_accepted, 0, self._model_rise))
            possible_decrease = decrement_sq + self._null_space_decrease / _NULL_SPACE_MARGIN
            is_stationary |= is_stalled & (possible_decrease <= jnp.minimum(noise, rounding_bound(self._variation)))
            is_stationary &= self._is_near_minimum(is_stalled | (decrement_sq <= self._eps * self._magnitude))
        # The higher terms can reveal a descent direction that the Hessian misses, as for x³ at 0.
        is_newton_enough = self.paths.best.decrease <= _HIGHER_TERMS_MARGIN * decrement_sq + rounding_bound(
            self._magnitude
        )
        return is_stationary & ~self.model.is_indefinite & (is_stalled | is_newton_enough)


def is_on_plateau(f: Program, local: LocalExpansion, is_free: jax.Array) -> jax.Array:
    """Whether a variable has lost its effect on f without being at a minimum, as when a fitted peak leaves the data.

    The scaling treats such a variable's row of the Hessian as rounding error, so `ConvergenceTest` misses it. A row of
    exact zeros means that f does not use the variable here, unless an exponential of it has underflowed.
    """
    info, span = jnp.finfo(local.point.dtype), 1 + jnp.abs(local.point)
    slope, curvature = jnp.abs(local.gradient), jnp.diagonal(local.hessian) * span
    has_no_effect = is_free & ((slope + jnp.abs(curvature)) * span <= rounding_bound(local.value))
    is_plateau = jnp.any(has_no_effect & (slope > _STEP_TOLERANCE * curvature))
    if (depths := saturation_depths(f, local.point)) is None:
        return is_plateau
    # Far into an exponential's tail Newton's step is short too, so use a stricter threshold on its length.
    is_suspect = has_no_effect & (slope >= float(info.eps) ** 0.5 * curvature)

    def has_underflowed() -> jax.Array:
        weights = np.random.RandomState(0).uniform(1, 2, len(span)).astype(span.dtype)
        depth, change = along(depths, local.point, jnp.where(is_suspect, weights * span, 0), 1)
        return jnp.any((depth > -math.log(info.tiny) / 2) & (change != 0))

    return loops.if_needed(jnp.any(is_suspect) & ~is_plateau, has_underflowed, is_plateau)
