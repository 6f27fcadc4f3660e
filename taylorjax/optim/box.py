"""Bounds on the variables, and Newton's step within them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.numerics import matmul, ratio
from taylorjax.optim.curvature import Quadratic, Site, quadratic_at, restricted, scale_at

# The shares of a step that are tried, each clipped to the box, so that many variables can reach a bound at once.
_SHARES = 4.0 ** -np.arange(4)
# A step that ends within so many ulps of its length from a bound ends on it.
_LANDING_ULPS = 8
_LEAST_MARGIN = 1e-17
# A slope is none if it is at most this many times what the margin alone would give it. That of √x is 3 times.
_MARGIN_SLOPES = 1.5
_CONE_ITERATIONS = 50


def _margin(bound: jax.Array) -> jax.Array:
    info = jnp.finfo(bound.dtype)
    # The least at which the curvature of a logarithm is well within range.
    least = min(float(info.eps) ** 2, _LEAST_MARGIN)
    return jax.lax.stop_gradient(jnp.maximum(info.eps * jnp.where(jnp.isfinite(bound), jnp.abs(bound), 0), least))


class Box(NamedTuple):
    lower: jax.Array
    upper: jax.Array

    @property
    def is_valid(self) -> jax.Array:
        return jnp.all((self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf))

    @property
    def inner(self) -> "Box":
        """Smaller by a rounding error. f is expanded in this, for on a bound it may have a kink or no slope, as √x."""
        low, high = (jnp.minimum(_margin(bound), jax.lax.stop_gradient(self.upper - self.lower) / 2) for bound in self)
        return Box(self.lower + low, jnp.maximum(self.upper - high, self.lower + low))

    def clip(self, point: jax.Array) -> jax.Array:
        return jnp.where(point < self.lower, self.lower, jnp.where(point > self.upper, self.upper, point))

    def touches(self, point: jax.Array) -> jax.Array:
        return (point <= self.lower) | (point >= self.upper)

    def blocks(self, point: jax.Array, direction: jax.Array) -> jax.Array:
        return ((point <= self.lower) & (direction < 0)) | ((point >= self.upper) & (direction > 0))

    def frees(self, site: Site) -> jax.Array:
        """Which variables are not pressed against a bound?"""
        return ~self.blocks(site.point, -site.gradient) & (self.lower < self.upper)

    def ahead(self, direction: jax.Array) -> jax.Array:
        return jnp.where(direction < 0, self.lower, self.upper)

    def reaches(self, point: jax.Array, direction: jax.Array) -> jax.Array:
        """How many times `direction` each variable can go."""
        return jnp.where(direction == 0, jnp.inf, (self.ahead(direction) - point) / direction)

    def moved(self, point: jax.Array, offset: jax.Array) -> jax.Array:
        arrives = self.reaches(point, offset) <= 1 + _LANDING_ULPS * jnp.finfo(point.dtype).eps
        return jnp.where(arrives, self.ahead(offset), self.clip(point + offset))


def newton_within(box: Box, site: Site, model: Quadratic, damping: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A scaled step that lowers the damped model and stays in the box, and the variables that are free at its end.

    It makes for the minimum among the free variables, fixes those that meet a bound on the way, and goes on.
    """
    offsets = Box(*((bound - site.point) * model.scale for bound in box))

    def slope(step: jax.Array) -> jax.Array:
        return model.gradient + matmul(model.matrix, step) + damping * step

    def advance(carry: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        step, is_free, _ = carry
        direction = -model.solver(damping, is_free)(slope(step))
        reach = jnp.minimum(jnp.min(offsets.reaches(step, direction)), 1)
        shares = jnp.append(reach, jnp.maximum(_SHARES.astype(reach.dtype), reach))
        trials = jax.vmap(lambda share: offsets.moved(step, share * direction))(shares)
        best = trials[jnp.argmin(jax.vmap(lambda trial: jnp.sum(trial * (slope(trial) + model.gradient)))(trials))]
        is_stopped = offsets.blocks(best, direction)
        return best, is_free & ~is_stopped, jnp.any(is_stopped & is_free)

    start = jnp.zeros_like(site.point), box.frees(site), jnp.array(True)
    return loops.while_loop(lambda carry: carry[2], advance, start)[:2]


def _inwards(box: Box, point: jax.Array) -> jax.Array:
    return (point <= box.lower).astype(point.dtype) - (point >= box.upper)


def _rests(box: Box, site: Site) -> jax.Array:
    """Which variables are on a bound with no slope to hold them there? They may still lead down by the curvature."""
    shift = _inwards(box, site.point) * _margin(site.point)
    slope = jnp.abs(site.gradient - matmul(site.hessian, shift))
    return (shift != 0) & (slope <= _MARGIN_SLOPES * matmul(jnp.abs(site.hessian), jnp.abs(shift)))


def scale_within(box: Box, site: Site, previous: jax.Array) -> jax.Array:
    rests = _rests(box, site)
    level = site.coefficients.at[1 : len(rests) + 1].multiply(1 - rests.astype(previous.dtype))
    return scale_at(site._replace(coefficients=level), previous, box.frees(site) | rests)


def quadratic_within(box: Box, site: Site, scale: jax.Array) -> Quadratic:
    inwards, is_free = _inwards(box, site.point), box.frees(site) | _rests(box, site)
    model = quadratic_at(site, scale, is_free)
    model = model._replace(gradient=jnp.where(box.frees(site), model.gradient, 0))

    def within_cone() -> Quadratic:
        """A power iteration among the directions that stay inside, from each axis and from the softest direction."""
        matrix = restricted(site.hessian / scale[:, None] / scale[None], is_free)
        size = model.blur / jnp.finfo(scale.dtype).eps

        def inside(rows: jax.Array) -> jax.Array:
            rows = jnp.where(is_free[None] & (rows * inwards[None] >= 0), rows, 0)
            return ratio(rows, jnp.linalg.norm(rows, axis=1, keepdims=True))

        starts = jnp.concatenate([jnp.diag(inwards + (inwards == 0)), jnp.stack([model.softest, -model.softest])])
        rows = loops.scan(
            lambda rows, _: (inside(rows - matmul(rows, matrix) / size), None), inside(starts), length=_CONE_ITERATIONS
        )[0]
        curvatures = jnp.sum(matmul(rows, matrix) * rows, axis=1)
        return model._replace(softest=rows[jnp.argmin(curvatures)], least_curvature=jnp.min(curvatures))

    return loops.if_needed(model.is_indefinite & jnp.any(is_free & (inwards != 0)), within_cone, model)
