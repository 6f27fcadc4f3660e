"""The quadratic model of f about an iterate, with diagonal scaling and a modified Hessian.

See Nocedal and Wright (2006), section 4.5 for scaling and section 3.4 for Hessian modification.
"""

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

# All these constants were tuned on the optimisation benchmark's problems.
# A scale carried over from earlier iterates is at most eps to this power times √|Hᵢᵢ|.
_MEMORY_POWER = -0.3
# A variable's scale is at least this fraction of √(|gᵢ| / (1 + |xᵢ|)), the scale that its slope suggests.
_SLOPE_FRACTION = 0.1
# Each scale · (1 + |x|) is at least eps to this power times the lesser of √|f| and the largest such product.
_FLOOR_POWER = 0.25
# A Cholesky pivot below eps to this power, relative to the Hessian's norm, may hide an eigenvalue of 0.
_SMALL_PIVOT_POWER = 0.5
# A curvature counts as unknown unless it exceeds this multiple of its rounding error.
MIN_CURVATURE_OVER_ERROR = 10


def coefficients_at(f: Callable[[jax.Array], jax.Array], point: jax.Array, order: int) -> jax.Array:
    """The Taylor coefficients of a scalar f at `point`, as a vector ordered by degree."""
    return taylor_coefficients(f, point, order)[:, 0]


def hessian_of(coefficients: jax.Array, dim: int) -> jax.Array:
    return coefficients[dim + 1 + multiindex.times_variable(dim, 1)] * (1 + np.eye(dim, dtype=coefficients.dtype))


def restricted(matrix: jax.Array, is_free: jax.Array | None) -> jax.Array:
    """`matrix` with the rows and columns of the identity for variables that are not free. None means all are free."""
    if is_free is None:
        return matrix
    return jnp.where(is_free[:, None] & is_free[None], matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


class LocalExpansion(NamedTuple):
    """A point, and the Taylor coefficients of f there."""

    point: jax.Array
    coefficients: jax.Array
    status: jax.Array  # the `Status` flags raised while computing the coefficients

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
        """Whether the point, value, gradient and Hessian are finite. Higher coefficients need not be."""
        needed = self.coefficients[: multiindex.count(len(self.point), 2)]
        return jnp.all(jnp.isfinite(jnp.concatenate([self.point, needed])))


def scale_at(local: LocalExpansion, previous: jax.Array, is_free: jax.Array | None) -> jax.Array:
    """The diagonal scaling that equilibrates the rows of the Hessian. `previous` is the last iterate's scaling.

    It is about √|Hᵢᵢ|, with floors, because the trust region barely limits a variable whose scale is too small.
    """
    eps, span, hessian = jnp.finfo(local.point.dtype).eps, 1 + jnp.abs(local.point), local.hessian
    # The scale shrinks gradually, in case a diagonal entry is only passing through 0.
    scale = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
    scale = jnp.clip(previous / 2, scale, scale * eps**_MEMORY_POWER)
    # Where f is almost linear in a variable, take the scale from the slope.
    scale = jnp.maximum(scale, jnp.sqrt(jnp.abs(local.gradient)) * jax.lax.rsqrt(span) * _SLOPE_FRACTION)
    scale = jnp.where(scale > 0, scale, 1)
    # If f hardly depends on a variable, its row is rounding error, which scaled up would swamp the true curvature.
    others = jnp.minimum(jnp.sqrt(jnp.abs(local.value)), jnp.max(scale * span, where=is_free, initial=0))
    scale = jnp.maximum(scale, eps**_FLOOR_POWER * others / span)
    for _ in range(2):
        largest = jnp.max(jnp.abs(restricted(hessian / scale[:, None] / scale[None], is_free)), axis=1)
        scale *= jnp.sqrt(jnp.clip(largest, 1, jnp.finfo(scale.dtype).max))
    return scale


class QuadraticModel(NamedTuple):
    """The quadratic model of f in the scaled variables `scale * x`.

    A variable that a bound holds has a gradient of 0, and the identity's row and column in the Hessian.
    """

    scale: jax.Array
    gradient: jax.Array
    matrix: jax.Array  # the modified Hessian, in which negative eigenvalues have their sign flipped
    eig_error: jax.Array  # the rounding error of the Hessian's eigenvalues
    min_direction: jax.Array  # the unit direction of least curvature; 0 if the Hessian is clearly positive definite
    min_curvature: jax.Array  # the unmodified curvature along that direction
    null_slope: jax.Array  # the gradient's norm in the directions whose curvature is within rounding error of 0

    @property
    def is_indefinite(self) -> jax.Array:
        return self.min_curvature < -self.eig_error / float(jnp.finfo(self.eig_error.dtype).eps) ** 0.5

    def factor(self, damping: jax.Array, is_free: jax.Array | None) -> jax.Array:
        """The lower Cholesky factor of `matrix` + `damping` · I, restricted to the free variables."""
        return _cholesky(restricted(self.matrix, is_free), damping)

    def solver(self, damping: jax.Array, is_free: jax.Array | None) -> Callable[[jax.Array], jax.Array]:
        """v ↦ (`matrix` + `damping` · I)⁻¹ v in the free variables; NaN if rounding left that matrix indefinite."""
        factor = self.factor(damping, is_free)
        return lambda v: jax.scipy.linalg.cho_solve((factor, True), v if is_free is None else jnp.where(is_free, v, 0))


def _cholesky(matrix: jax.Array, damping: jax.Array) -> jax.Array:
    return jax.lax.linalg.cholesky(matrix + damping * jnp.eye(len(matrix), dtype=matrix.dtype), symmetrize_input=False)


def quadratic_at(local: LocalExpansion, scale: jax.Array, is_free: jax.Array | None) -> QuadraticModel:
    """The quadratic model at `local`, in the free variables.

    An eigendecomposition costs ten Cholesky factorisations, so it is computed only if the factorisation shows the
    Hessian to be indefinite or nearly singular.
    """
    eps, matrix = (float(jnp.finfo(scale.dtype).eps), restricted(local.hessian / scale[:, None] / scale[None], is_free))
    eig_error = eps * jnp.maximum(jnp.max(jnp.sum(jnp.abs(matrix), axis=1)), 1)
    gradient = local.gradient / scale if is_free is None else jnp.where(is_free, local.gradient / scale, 0)
    unmodified = QuadraticModel(
        scale, gradient, matrix, eig_error, jnp.zeros_like(scale), jnp.zeros_like(eig_error), jnp.zeros_like(eig_error)
    )

    def modified() -> QuadraticModel:
        vectors, values = unordered_eigh(matrix)
        min_direction = vectors[:, jnp.argmin(values)]
        # The sign decides on which side a saddle point is left. Fix it against a generic vector, so that it does not
        # depend on the eigensolver.
        reference = (1 / (np.pi + np.arange(len(min_direction)))).astype(scale.dtype)
        min_direction *= jnp.where(jnp.sum(min_direction * reference) < 0, -1, 1)
        slopes = jnp.where(jnp.abs(values) < MIN_CURVATURE_OVER_ERROR * eig_error, matmul(gradient, vectors), 0)
        return unmodified._replace(
            matrix=matrix - matmul(vectors * 2 * jnp.minimum(values, 0)[None], vectors.T),
            min_direction=min_direction if is_free is None else jnp.where(is_free, min_direction, 0),
            min_curvature=jnp.min(values),
            null_slope=jnp.sqrt(jnp.sum(slopes**2)),
        )

    is_clearly_definite = jnp.all(
        jnp.diagonal(_cholesky(matrix, eig_error)) ** 2 > eps ** (_SMALL_PIVOT_POWER - 1) * eig_error
    )
    return loops.if_needed(~is_clearly_definite, modified, unmodified)
