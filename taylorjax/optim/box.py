"""Bound constraints on the variables: the active set, and Newton's step within the bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.numerics import matmul, ratio
from taylorjax.optim.curvature import LocalExpansion, QuadraticModel, quadratic_at, restricted, scale_at

# The projected search tries these fractions of a step, each clipped to the box, so that many bounds can become active
# at once.
_TRIAL_FRACTIONS = 4.0 ** -np.arange(4)
# A step that stops short of a bound by at most this many ulps of its own length ends exactly on the bound.
_SNAP_ULPS = 8
# The margin between a bound and the inner box is at least this, or eps² if that is smaller.
_MIN_MARGIN = 1e-17
# A slope at a bound counts as 0 if it is at most this multiple of curvature × margin. For √x the multiple is 3.
_WEAKLY_ACTIVE_SLOPE_RATIO = 1.5
# The number of power iterations in the search for a feasible direction of negative curvature.
_CONE_ITERATIONS = 50


def _margin(bound: jax.Array) -> jax.Array:
    """The distance from `bound` to the inner box: about one ulp of the bound, and never 0."""
    info = jnp.finfo(bound.dtype)
    # For a bound at 0, stay far enough away that the curvature of log x, −1/x², does not overflow.
    least = min(float(info.eps) ** 2, _MIN_MARGIN)
    return jax.lax.stop_gradient(jnp.maximum(info.eps * jnp.where(jnp.isfinite(bound), jnp.abs(bound), 0), least))


class Box(NamedTuple):
    """The feasible set lower ≤ x ≤ upper. Bounds may be infinite."""

    lower: jax.Array
    upper: jax.Array

    @property
    def is_valid(self) -> jax.Array:
        return jnp.all((self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf))

    @property
    def inner(self) -> "Box":
        """The box shrunk by a rounding error, in which f is expanded.

        Exactly on a bound f may have a kink or an infinite slope, as √x has at 0.
        """
        low, high = (jnp.minimum(_margin(bound), jax.lax.stop_gradient(self.upper - self.lower) / 2) for bound in self)
        return Box(self.lower + low, jnp.maximum(self.upper - high, self.lower + low))

    def clip(self, point: jax.Array) -> jax.Array:
        return jnp.where(point < self.lower, self.lower, jnp.where(point > self.upper, self.upper, point))

    def is_active(self, point: jax.Array) -> jax.Array:
        """Which variables are on a bound: the active set."""
        return (point <= self.lower) | (point >= self.upper)

    def blocks(self, point: jax.Array, direction: jax.Array) -> jax.Array:
        """Which variables are on a bound that `direction` would cross."""
        return ((point <= self.lower) & (direction < 0)) | ((point >= self.upper) & (direction > 0))

    def free_variables(self, local: LocalExpansion) -> jax.Array:
        """Which variables are neither held on a bound by the gradient nor fixed by equal bounds."""
        return ~self.blocks(local.point, -local.gradient) & (self.lower < self.upper)

    def bound_ahead(self, direction: jax.Array) -> jax.Array:
        return jnp.where(direction < 0, self.lower, self.upper)

    def breakpoints(self, point: jax.Array, direction: jax.Array) -> jax.Array:
        """For each variable, the step length along `direction` at which it meets a bound."""
        return jnp.where(direction == 0, jnp.inf, (self.bound_ahead(direction) - point) / direction)

    def moved(self, point: jax.Array, offset: jax.Array) -> jax.Array:
        """`point + offset` projected onto the box. A variable within rounding error of a bound lands on it."""
        arrives = self.breakpoints(point, offset) <= 1 + _SNAP_ULPS * jnp.finfo(point.dtype).eps
        return jnp.where(arrives, self.bound_ahead(offset), self.clip(point + offset))


def newton_within(
    box: Box, local: LocalExpansion, model: QuadraticModel, damping: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """An approximate minimiser of the damped quadratic model in the box, by an active-set method.

    Each iteration takes Newton's direction in the free variables, searches along its projection onto the box, and fixes
    the variables that meet a bound.

    Returns:
        The step in the scaled variables, and which variables are still free at its end.
    """
    offsets = Box(*((bound - local.point) * model.scale for bound in box))

    def slope(step: jax.Array) -> jax.Array:
        return model.gradient + matmul(model.matrix, step) + damping * step

    def advance(carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        step, is_free, _ = carry
        direction = -model.solver(damping, is_free)(slope(step))
        first_breakpoint = jnp.minimum(jnp.min(offsets.breakpoints(step, direction)), 1)
        fractions = jnp.append(
            first_breakpoint, jnp.maximum(_TRIAL_FRACTIONS.astype(first_breakpoint.dtype), first_breakpoint)
        )
        trials = jax.vmap(lambda fraction: offsets.moved(step, fraction * direction))(fractions)
        best = trials[jnp.argmin(jax.vmap(lambda trial: jnp.sum(trial * (slope(trial) + model.gradient)))(trials))]
        is_stopped = offsets.blocks(best, direction)
        return best, is_free & ~is_stopped, jnp.any(is_stopped & is_free)

    start = jnp.zeros_like(local.point), box.free_variables(local), jnp.array(True)
    return loops.while_loop(lambda carry: carry[2], advance, start)[:2]


def _inwards(box: Box, point: jax.Array) -> jax.Array:
    """The sign of the feasible direction: 1 on a lower bound, −1 on an upper bound, and 0 on neither or both."""
    return (point <= box.lower).astype(point.dtype) - (point >= box.upper)


def _is_weakly_active(box: Box, local: LocalExpansion) -> jax.Array:
    """Which variables are on a bound at which f's slope is 0. Negative curvature may still make f fall along them."""
    shift = _inwards(box, local.point) * _margin(local.point)
    slope = jnp.abs(local.gradient - matmul(local.hessian, shift))
    return (shift != 0) & (slope <= _WEAKLY_ACTIVE_SLOPE_RATIO * matmul(jnp.abs(local.hessian), jnp.abs(shift)))


def scale_within(box: Box, local: LocalExpansion, previous: jax.Array) -> jax.Array:
    """`scale_at` under bounds. Weakly active variables count as free, with a slope of exactly 0."""
    is_weakly_active = _is_weakly_active(box, local)
    coefficients = local.coefficients.at[1 : len(is_weakly_active) + 1].multiply(
        1 - is_weakly_active.astype(previous.dtype)
    )
    return scale_at(local._replace(coefficients=coefficients), previous, box.free_variables(local) | is_weakly_active)


def quadratic_within(box: Box, local: LocalExpansion, scale: jax.Array) -> QuadraticModel:
    """`quadratic_at` under bounds, where negative curvature counts only along a feasible direction."""
    inwards, is_free = _inwards(box, local.point), box.free_variables(local) | _is_weakly_active(box, local)
    model = quadratic_at(local, scale, is_free)
    model = model._replace(gradient=jnp.where(box.free_variables(local), model.gradient, 0))

    def with_feasible_curvature() -> QuadraticModel:
        """Find the least curvature in the cone of feasible directions, by projected power iteration.

        The iteration starts from each axis, and from both signs of the unconstrained direction of least curvature.
        """
        matrix = restricted(local.hessian / scale[:, None] / scale[None], is_free)
        norm_bound = model.eig_error / jnp.finfo(scale.dtype).eps

        def project(rows: jax.Array) -> jax.Array:
            rows = jnp.where(is_free[None] & (rows * inwards[None] >= 0), rows, 0)
            return ratio(rows, jnp.linalg.norm(rows, axis=1, keepdims=True))

        starts = jnp.concatenate(
            [jnp.diag(inwards + (inwards == 0)), jnp.stack([model.min_direction, -model.min_direction])]
        )
        rows = loops.scan(
            lambda rows, _: (project(rows - matmul(rows, matrix) / norm_bound), None),
            project(starts),
            length=_CONE_ITERATIONS,
        )[0]
        curvatures = jnp.sum(matmul(rows, matrix) * rows, axis=1)
        return model._replace(min_direction=rows[jnp.argmin(curvatures)], min_curvature=jnp.min(curvatures))

    return loops.if_needed(model.is_indefinite & jnp.any(is_free & (inwards != 0)), with_feasible_curvature, model)
