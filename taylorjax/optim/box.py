"""Bounds on the variables, and Newton's step within them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.numerics import matmul
from taylorjax.optim.curvature import Quadratic, Site

# The shares of a step that are tried, each clipped to the box, so that many variables can reach a bound at once.
_SHARES = 4.0 ** -np.arange(4)
# A step that ends within so many ulps of its length from a bound ends on it.
_LANDING_ULPS = 8


class Box(NamedTuple):
    lower: jax.Array
    upper: jax.Array

    @property
    def is_valid(self) -> jax.Array:
        return jnp.all((self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf))

    @property
    def inner(self) -> "Box":
        """Smaller by a rounding error. f is expanded in this, for on a bound it may have a kink or no slope, as √x."""
        eps, half_width = jnp.finfo(self.lower.dtype).eps, (self.upper - self.lower) / 2
        sizes = (jnp.where(jnp.isfinite(bound), jnp.abs(bound), 0) for bound in self)
        low, high = (jax.lax.stop_gradient(jnp.minimum(eps * jnp.maximum(size, eps), half_width)) for size in sizes)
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
