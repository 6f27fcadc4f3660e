"""The quadratic model of f about a point, in variables in which the Hessian's rows are of one size."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.differentiation import taylor_coefficients
from taylorjax.numerics import matmul
from taylorjax.polynomials import multiindex
from taylorjax.program import unordered_eigh

# All tuned on the optimisation benchmark's problems. A variable's scale is at most eps to this power times its own
# curvature's, at least this share of what its slope suggests, and at least eps to this power times the others'.
_MEMORY_POWER, _SLOPE_SHARE, _FLOOR_POWER = -0.3, 0.1, 0.25
# A pivot below eps to this power may hide an eigenvalue of 0.
_SMALL_PIVOT_POWER = 0.5
# A curvature is unknown unless it is over so many times its blur.
LEAST_CURVATURE = 10


def coefficients_at(f: Callable[[jax.Array], jax.Array], point: jax.Array, order: int) -> jax.Array:
    return taylor_coefficients(f, point, order)[:, 0]


def hessian_of(coefficients: jax.Array, dim: int) -> jax.Array:
    return coefficients[dim + 1 + multiindex.times_variable(dim, 1)] * (1 + np.eye(dim, dtype=coefficients.dtype))


def restricted(matrix: jax.Array, is_free: jax.Array | None) -> jax.Array:
    """With the rows and columns of the identity for the other variables."""
    if is_free is None:
        return matrix
    return jnp.where(is_free[:, None] & is_free[None], matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


class Site(NamedTuple):
    """A point, and the Taylor coefficients of f there."""

    point: jax.Array
    coefficients: jax.Array
    status: jax.Array  # of the coefficients

    @property
    def value(self) -> jax.Array:
        return self.coefficients[..., 0]

    @property
    def gradient(self) -> jax.Array:
        return self.coefficients[..., 1 : self.point.shape[-1] + 1]

    @property
    def hessian(self) -> jax.Array:
        return hessian_of(self.coefficients, len(self.point))

    @property
    def is_finite(self) -> jax.Array:
        needed = self.coefficients[: multiindex.count(len(self.point), 2)]
        return jnp.all(jnp.isfinite(jnp.concatenate([self.point, needed])))


def scale_at(site: Site, previous: jax.Array, is_free: jax.Array | None) -> jax.Array:
    eps, span, hessian = jnp.finfo(site.point.dtype).eps, 1 + jnp.abs(site.point), site.hessian
    # The scale forgets slowly, so that an entry which passes through 0 does not free its variable.
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
    scale = jnp.clip(previous / 2, scale, scale * eps**_MEMORY_POWER)
    # Nor does a variable in which f is all but linear go free.
    scale = jnp.maximum(scale, jnp.sqrt(jnp.abs(site.gradient)) * jax.lax.rsqrt(span) * _SLOPE_SHARE)
    scale = jnp.where(scale > 0, scale, 1)
    # Nor one on which f hardly depends: its row is rounding error, and would swamp the true curvature.
    others = jnp.minimum(jnp.sqrt(jnp.abs(site.value)), jnp.max(scale * span, where=is_free, initial=0))
    scale = jnp.maximum(scale, eps**_FLOOR_POWER * others / span)
    for _ in range(2):
        largest = jnp.max(jnp.abs(restricted(hessian / scale[:, None] / scale[None], is_free)), axis=1)
        scale *= jnp.sqrt(jnp.clip(largest, 1, jnp.finfo(scale.dtype).max))
    return scale


class Quadratic(NamedTuple):
    """In the variables scale · x. Those that a bound holds have no slope, and are cut off from the rest."""

    scale: jax.Array
    gradient: jax.Array
    matrix: jax.Array  # the Hessian, with its negative eigenvalues turned positive
    blur: jax.Array  # the rounding error of those
    softest: jax.Array  # the direction of least curvature if that is not clearly positive, else 0
    least_curvature: jax.Array  # along that
    null_slope: jax.Array  # the gradient's norm in the directions whose curvature is lost in the blur

    @property
    def is_indefinite(self) -> jax.Array:
        return self.least_curvature < -self.blur / float(jnp.finfo(self.blur.dtype).eps) ** 0.5

    def factor(self, damping: jax.Array, is_free: jax.Array | None) -> jax.Array:
        """The lower Cholesky factor of matrix + `damping`, among the free variables."""
        return _cholesky(restricted(self.matrix, is_free), damping)

    def solver(self, damping: jax.Array, is_free: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        """v ↦ (matrix + `damping`)⁻¹ v among the free variables. It is NaN if rounding left that indefinite."""
        factor = self.factor(damping, is_free)
        return lambda v: jax.scipy.linalg.cho_solve((factor, True), v if is_free is None else jnp.where(is_free, v, 0))


def _cholesky(matrix: jax.Array, damping: jax.Array) -> jax.Array:
    return jax.lax.linalg.cholesky(matrix + damping * jnp.eye(len(matrix), dtype=matrix.dtype), symmetrize_input=False)


def quadratic_at(site: Site, scale: jax.Array, is_free: jax.Array | None) -> Quadratic:
    """Eigenvalues cost ten times what a factorisation does, so they are taken only if that raises a doubt."""
    eps, matrix = float(jnp.finfo(scale.dtype).eps), restricted(site.hessian / scale[:, None] / scale[None], is_free)
    blur = eps * jnp.maximum(jnp.max(jnp.sum(jnp.abs(matrix), axis=1)), 1)
    gradient = site.gradient / scale if is_free is None else jnp.where(is_free, site.gradient / scale, 0)
    as_it_is = Quadratic(
        scale, gradient, matrix, blur, jnp.zeros_like(scale), jnp.zeros_like(blur), jnp.zeros_like(blur)
    )

    def examined() -> Quadratic:
        vectors, values = unordered_eigh(matrix)
        softest = vectors[:, jnp.argmin(values)]
        # Its sign decides which way a saddle point is left, which must not depend on the eigensolver.
        uneven = (1 / (np.pi + np.arange(len(softest)))).astype(scale.dtype)
        softest *= jnp.where(jnp.sum(softest * uneven) < 0, -1, 1)
        slopes = jnp.where(jnp.abs(values) < LEAST_CURVATURE * blur, matmul(gradient, vectors), 0)
        return as_it_is._replace(
            matrix=matrix - matmul(vectors * 2 * jnp.minimum(values, 0)[None], vectors.T),
            softest=softest if is_free is None else jnp.where(is_free, softest, 0),
            least_curvature=jnp.min(values),
            null_slope=jnp.sqrt(jnp.sum(slopes**2)),
        )

    is_clear = jnp.all(jnp.diagonal(_cholesky(matrix, blur)) ** 2 > eps ** (_SMALL_PIVOT_POWER - 1) * blur)
    return loops.if_needed(~is_clear, examined, as_it_is)
