"""The corrector of the continuation: Newton's method from a predicted point back onto a profile's path.

The general minimiser could do this, but would take longer to compile than all the rest of the intervals. A predicted
point is so close to the path that it seldom needs a step at all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.errors import rounding_at
from taylorjax.likelihood.gaussian import MAX_NOISE
from taylorjax.numerics import diagonal, product
from taylorjax.optim.internal import Box, LocalExpansion, coefficients_at, quadratic_at
from taylorjax.program import Program

# A step that does not lower f is shortened by this factor. Not tuned.
_BACKTRACKING = 0.25
# Backtracking stops once the predicted decrease is below this fraction of the tolerance. Not tuned.
_MIN_DECREASE_FRACTION = 1e-3
_MAX_ITERATIONS = 60
# The Hessian is damped by this multiple of its rounding error, so that a redundant parameter does not make it singular.
_DAMPING = 4
# Measuring f's rounding error costs about one Hessian. So it is not measured again at the first predicted point, and
# later only where some parameter differs from its value at the minimum by this fraction.
_REMEASURE_NOISE_FRACTION = 0.5
# The curvature in a parameter underflows once the parameter exceeds the largest float to this power.
_MAX_PARAMETER_POWER = 0.4
# A parameter above that limit, or a rounding error above `MAX_NOISE`, makes a point invalid only if it is also over
# this multiple of its size at the minimum.
_MAX_GROWTH = 4


class NewtonState(NamedTuple):
    """One iterate of the corrector: f's quadratic model at a point near the path, and Newton's step from it."""

    local: LocalExpansion
    root: jax.Array  # R, where RᵀR is the inverse Hessian in the free parameters
    step: jax.Array  # Newton's step in the free parameters
    decrease: jax.Array  # the decrease in f that the model predicts for that step
    descent: jax.Array  # a direction of negative curvature; 0 if there is none
    noise: jax.Array  # the std of the rounding error in f
    is_valid: jax.Array  # whether f and its derivatives are finite, and not lost to rounding or underflow

    @classmethod
    def placeholder(cls, local: LocalExpansion, noise: jax.Array) -> "NewtonState":
        """A state that holds only `local` and `noise`, with no Newton step computed."""
        zeros, decrease = jnp.zeros_like(local.point), jnp.full_like(local.value, jnp.inf)
        return cls(local, jnp.zeros_like(local.hessian), zeros, decrease, zeros, noise, jnp.array(False))

    def newton_step_for(self, gradient: jax.Array) -> jax.Array:
        """−H⁻¹ `gradient` in the free parameters. Forming RᵀR first would lose all digits if H is singular."""
        return -product(product(self.root, gradient), self.root)


def _newton_state_at(local: LocalExpansion, noise: jax.Array, box: Box, origin: NewtonState) -> NewtonState:
    """Newton's step from `local` in the free parameters. `origin`, at the fit's minimum, sets what counts as valid."""
    is_free, curvature = box.free_variables(local), jnp.abs(diagonal(local.hessian))
    scale = jnp.where(curvature > 0, jnp.sqrt(curvature), 1 / (1 + jnp.abs(local.point)))
    model = quadratic_at(local, scale, is_free)
    factor = model.factor(_DAMPING * model.eig_error, None)
    root = jax.scipy.linalg.solve_triangular(factor, jnp.diag(is_free / scale), lower=True)
    whitened, descent = (product(root, local.gradient), jnp.where(model.is_indefinite, model.min_direction / scale, 0))
    largest = jnp.maximum(jnp.finfo(scale.dtype).max ** _MAX_PARAMETER_POWER, _MAX_GROWTH * jnp.abs(origin.local.point))
    is_precise = (noise <= jnp.maximum(MAX_NOISE, _MAX_GROWTH * origin.noise)) & jnp.all(
        jnp.abs(local.point) <= largest
    )
    step, decrease = -product(whitened, root), jnp.sum(whitened**2) / 2
    return NewtonState(local, root, step, decrease, descent, noise, local.is_finite & is_precise)


def correct(
    f: Program, origin: NewtonState, start: jax.Array, num_steps: jax.Array, box: Box, tolerance: jax.Array
) -> NewtonState:
    """Minimise f in `box` from `start`, until Newton's step predicts a decrease below `tolerance` or no step helps.

    `origin` is the state at the fit's minimum, and `num_steps` counts the predictor steps since then. If it is 0,
    `start` is that minimum, whose expansion is reused.
    """

    def advance(carry: tuple[NewtonState, jax.Array, jax.Array]) -> tuple[NewtonState, jax.Array, jax.Array]:
        best, step_length, iterations = carry
        # A symmetry can keep the gradient at 0 where the valley has become a ridge. Leave it by negative curvature.
        step = best.step + jnp.where(best.decrease <= tolerance, best.descent, 0)
        point, num_moves = box.clip(best.local.point + step_length * step), num_steps + iterations
        coefficients = loops.if_needed(num_moves > 0, lambda: coefficients_at(f, point, 2), origin.local.coefficients)
        is_far = (num_moves > 1) & jnp.any(
            jnp.abs(point - origin.local.point) > _REMEASURE_NOISE_FRACTION * jnp.abs(origin.local.point)
        )
        noise = loops.if_needed(is_far, lambda: jnp.fmax(rounding_at(f, point)[0], origin.noise), origin.noise)
        newton = _newton_state_at(LocalExpansion(point, coefficients, origin.local.status), noise, box, origin)
        is_better = (iterations == 0) | (newton.is_valid & (newton.local.value < best.local.value))
        return (
            loops.either(is_better, newton, best),
            jnp.where(is_better, 1, _BACKTRACKING * step_length),
            iterations + 1,
        )

    def should_continue(carry: tuple[NewtonState, jax.Array, jax.Array]) -> jax.Array:
        best, step_length, iterations = carry
        predicted = jnp.where(best.decrease > tolerance, best.decrease, jnp.where(jnp.any(best.descent != 0), 1, 0))
        return (iterations == 0) | (
            best.is_valid
            & (step_length * predicted > _MIN_DECREASE_FRACTION * tolerance)
            & (iterations < _MAX_ITERATIONS)
        )

    first = origin._replace(local=origin.local._replace(point=start))
    return loops.while_loop(should_continue, advance, (first, jnp.ones_like(tolerance), jnp.int32(0)))[0]
