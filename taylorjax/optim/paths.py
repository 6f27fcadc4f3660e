"""Paths worth following from a point, according to the Taylor polynomial there."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import polynomials
from taylorjax.differentiation import along, taylor_coefficients
from taylorjax.numerics import log_abs, matmul
from taylorjax.polynomials import multiindex

# All tuned on the optimisation benchmark's problems. A variable's scale is at most eps to this power times its own
# curvature's, at least this share of what its slope suggests, and at least eps to this power times the others'.
_MEMORY_POWER, _SLOPE_SHARE, _FLOOR_POWER = -0.3, 0.1, 0.25
# So many damped paths, with dampings from eps to this power up to 1.
_DAMPED_PATHS, _LEAST_DAMPING_POWER = 10, 0.6


class Curvature(NamedTuple):
    """The Hessian in the variables scale · x, in which its rows are of one size."""

    scale: jax.Array
    values: jax.Array
    vectors: jax.Array

    @property
    def size(self) -> jax.Array:
        return jnp.maximum(jnp.max(jnp.abs(self.values)), 1)

    @property
    def is_indefinite(self) -> jax.Array:
        return self.values[0] < -(jnp.finfo(self.values.dtype).eps ** 0.5) * self.size

    def solve(self, gradient: jax.Array, damping: jax.Array | float = 0.0) -> jax.Array:
        """(|H| + damping)⁻¹ `gradient`, where a little damping is always added."""
        values = jnp.abs(self.values) + (damping + jnp.finfo(gradient.dtype).eps) * self.size
        along_axes = matmul(gradient / self.scale, self.vectors)
        return matmul(self.vectors, along_axes / values) / self.scale


def coefficients_at(f: Callable[[jax.Array], jax.Array], point: jax.Array, order: int) -> jax.Array:
    return taylor_coefficients(f, point, order)[:, 0]


def hessian_of(coefficients: jax.Array, dim: int) -> jax.Array:
    return coefficients[dim + 1 + multiindex.times_variable(dim, 1)] * (1 + np.eye(dim, dtype=coefficients.dtype))


def curvature(coefficients: jax.Array, point: jax.Array, previous_scale: jax.Array) -> Curvature:
    dim, eps, span = len(point), jnp.finfo(point.dtype).eps, 1 + jnp.abs(point)
    hessian = hessian_of(coefficients, dim)
    # The scale forgets slowly, so that an entry which passes through 0 does not free its variable.
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
    scale = jnp.clip(previous_scale / 2, scale, scale * eps**_MEMORY_POWER)
    # Nor does a variable in which f is all but linear go free.
    scale = jnp.maximum(scale, jnp.sqrt(jnp.abs(coefficients[1 : dim + 1])) * jax.lax.rsqrt(span) * _SLOPE_SHARE)
    scale = jnp.where(scale > 0, scale, 1)
    # Nor one on which f hardly depends: its row is rounding error, and would swamp the true curvature.
    others = jnp.minimum(jnp.sqrt(jnp.abs(coefficients[0])), jnp.max(scale * span))
    scale = jnp.maximum(scale, eps**_FLOOR_POWER * others / span)
    for _ in range(2):
        largest = jnp.max(jnp.abs(hessian / scale[:, None] / scale[None]), axis=1)
        scale *= jnp.sqrt(jnp.clip(largest, 1, jnp.finfo(scale.dtype).max))
    return Curvature(scale, *jnp.linalg.eigh(hessian / scale[:, None] / scale[None]))


def position(path: jax.Array, t: jax.Array) -> jax.Array:
    """The offset Σ tᵏ⁺¹ path[k]."""
    offset = jnp.zeros_like(path[0])
    for row in path[::-1]:
        offset = (offset + row) * t
    return offset


def terms_on(f: Callable[[jax.Array], jax.Array], path: jax.Array, order: int) -> jax.Array:
    """The Taylor coefficients of t ↦ f(position(path, t))."""
    origin = jnp.zeros_like(path, shape=1)
    return along(lambda t: f(position(path, t[0])), origin, origin + 1, order)


def quadratic_range(terms: jax.Array, speed: jax.Array) -> jax.Array:
    """The scaled length at which one of a path's `terms`, from degree 1 up, rivals a unit curvature; inf if none."""
    degrees = np.arange(3, len(terms) + 1, dtype=terms.dtype)
    logs = (degrees * jnp.log(speed) - log_abs(terms[2:])) / (degrees - 2)
    return jnp.exp(jnp.min(jnp.where(jnp.isfinite(logs), logs, jnp.inf)))


def candidates(coefficients: jax.Array, hessian: Curvature, order: int) -> jax.Array:
    """Paths of shape (order − 1, d), for `position`: Newton's, ever more damped ones, and two of least curvature.

    Along Newton's, the polynomial's gradient shrinks as 1 − t. Beyond order 2 that bends it round a valley.
    """
    dim, dtype = len(hessian.scale), coefficients.dtype
    gradient = coefficients[1 : dim + 1]
    model_gradient = jax.grad(lambda h: polynomials.evaluate(coefficients, h, order))

    def bend(direction: jax.Array, damping: jax.Array) -> jax.Array:
        path = direction[None]
        for degree in range(2, order):
            rise = terms_on(model_gradient, path, degree)
            path = jnp.concatenate([path, -hessian.solve(rise[degree], damping)[None]])
        return path

    least = float(jnp.finfo(dtype).eps) ** _LEAST_DAMPING_POWER
    dampings = jnp.asarray(np.append(0, np.geomspace(least, 1, _DAMPED_PATHS)), dtype)
    directions = jax.vmap(lambda damping: -hessian.solve(gradient, damping))(dampings)
    softest = hessian.vectors[:, 0] / hessian.scale
    bent = jax.vmap(bend)(directions, dampings)
    return jnp.concatenate([bent, jnp.pad(jnp.stack([softest, -softest])[:, None], ((0, 0), (0, order - 2), (0, 0)))])
