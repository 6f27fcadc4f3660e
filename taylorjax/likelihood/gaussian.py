"""The Laplace approximation at a minimum: the inverse Hessian, and which parameters it leaves undetermined.

These are the parabolic errors that MINUIT's HESSE gives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.errors import rounding_at
from taylorjax.numerics import diagonal, matmul
from taylorjax.optim.internal import (
    DERIVATIVE_FLAGS,
    Box,
    LocalExpansion,
    Report,
    coefficients_at,
    hessian_of,
    restricted,
)
from taylorjax.program import Program, compiled
from taylorjax.status import Status, flag

# The rounding error of an eigenvalue is at most this many eps times the norm of the equilibrated Hessian. Checked on
# sums over up to 10⁵ observations, with a redundant parameter.
_EIGENVALUE_ULPS = 4
# A parameter is undetermined if one more Newton step changes its variance by more than this factor. The factor is 1 at
# a minimum with a nonsingular Hessian, and 2.25 at the minimum of x⁴.
_MAX_VARIANCE_RATIO = 1.5
# A Newton step longer than this many stds indicates a failed minimisation, not rounding error, and is not taken.
_MAX_NEWTON_STDS = 0.3
# Above any of these limits, rounding error can change a std or the width of a 95% interval by about 1%, which sets
# `INACCURATE`.
_MAX_INVERSE_ERROR = 0.02  # the relative error of the inverse Hessian
MAX_NOISE = 0.04  # the std of the rounding error in f
_MAX_FLOAT_SPACING = 0.08  # the spacing of floats at a parameter's value, in stds of that parameter


class Minimum(NamedTuple):
    """The result of the minimiser. Every leaf is a float, so that `jax.grad` accepts it."""

    point: jax.Array  # differentiable, like `value`
    value: jax.Array
    local: LocalExpansion  # f's last expansion, at `point` or a rounding error inside the bounds
    box: Box
    flags: jax.Array  # the minimiser's `Status` flags, stored as a float

    @classmethod
    def of(cls, report: Report, box: Box | None) -> "Minimum":
        progress, infinity = report.progress, jnp.full_like(report.point, jnp.inf)
        flags = progress.status | (progress.local.status & (DERIVATIVE_FLAGS | Status.NONSMOOTH.value))
        local = progress.local._replace(status=jnp.zeros_like(report.value))
        box = Box(-infinity, infinity) if box is None else box
        return cls(report.point, report.value, local, box, flags.astype(infinity.dtype))

    @property
    def is_fixed(self) -> jax.Array:
        """Which parameters have equal bounds."""
        return self.box.lower == self.box.upper

    def has(self, status: Status) -> jax.Array:
        return self.flags.astype(jnp.int32) & status.value != 0

    def with_derivatives(self, point: jax.Array) -> jax.Array:
        """Give `point`, which equals the minimum to within rounding error, the implicit derivatives of the minimum."""
        return point + (self.point - jax.lax.stop_gradient(self.point))


class Gaussian(NamedTuple):
    """The Laplace approximation, whose `std` is inf for an undetermined parameter and 0 for a fixed one."""

    std: jax.Array
    cov: jax.Array
    hessian: jax.Array  # with the rows of the identity for fixed parameters
    noise: jax.Array  # the std of the rounding error in f
    status: jax.Array


class _Inverse(NamedTuple):
    """The inverse of a symmetric matrix. Eigenvalues that are not clearly positive count as its null space."""

    pseudo: jax.Array  # the inverse on the complement of the null space
    null_variance: jax.Array  # a lower bound on what the null space adds to the inverse's diagonal
    variance: jax.Array  # the inverse's diagonal, with each eigenvalue made positive and at least its rounding error
    error: jax.Array  # the relative rounding error of `pseudo`


def _inverse(hessian: jax.Array) -> _Inverse:
    sizes = jnp.abs(diagonal(hessian))
    unit = jnp.where(sizes > 0, jax.lax.rsqrt(sizes), 1)
    matrix = hessian * unit[:, None] * unit[None]
    vectors, values = jax.lax.linalg.eigh(matrix, symmetrize_input=False)
    rounding = jnp.finfo(values.dtype).eps * jnp.maximum(jnp.max(jnp.abs(values)), 1)
    threshold, vectors = _EIGENVALUE_ULPS * rounding, vectors * unit[:, None]
    inverted = jnp.where(values > threshold, 1 / values, 0)
    weights = jnp.stack([(values <= threshold) / threshold, 1 / jnp.maximum(jnp.abs(values), threshold)])
    pseudo = matmul(vectors * inverted[None], vectors.T)
    null_variance, variance = matmul(weights, (vectors**2).T)
    return _Inverse((pseudo + pseudo.T) / 2, null_variance, variance, rounding * jnp.max(inverted))


@jax.custom_jvp
def _differentiable(hessian: jax.Array, inverse: jax.Array) -> jax.Array:
    """Return `inverse` with the derivatives of `hessian`⁻¹. Those of `eigh` are NaN where eigenvalues repeat."""
    return inverse


@_differentiable.defjvp
def _(primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
    inverse = _differentiable(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)


@compiled()
def gaussian_at(f: Program, minimum: Minimum) -> Gaussian:
    """The covariance at `minimum`, with an infinite variance for each parameter that the Hessian does not determine.

    The Hessian is computed again after one more Newton step, and a variance that the step changes is undetermined. One
    Hessian is not enough: near the valley of minima of (ab − 1)², its least eigenvalue is as large as the remaining
    gradient, which is far above rounding error.
    """
    fixed_f, (local, box) = jax.lax.stop_gradient((f, (minimum.local, minimum.box.inner)))
    varies, is_on_bound = ~minimum.is_fixed, box.is_active(local.point)
    before = _inverse(restricted(local.hessian, varies))
    step = -matmul(before.pseudo, jnp.where(varies, local.gradient, 0))
    is_short = -jnp.sum(step * local.gradient, where=varies) <= _MAX_NEWTON_STDS**2
    point = jnp.where(is_short & ~is_on_bound, box.clip(local.point + step), local.point)

    hessian = restricted(hessian_of(coefficients_at(f, minimum.with_derivatives(point), 2), len(point)), varies)
    after = _inverse(jax.lax.stop_gradient(hessian))
    is_stable = jnp.abs(jnp.log(after.variance / before.variance)) <= jnp.log(_MAX_VARIANCE_RATIO)
    is_determined = is_stable & (after.null_variance < diagonal(after.pseudo))
    cov = _differentiable(hessian, after.pseudo)
    std = jnp.where(varies, jnp.where(is_determined, jnp.sqrt(jnp.where(is_determined, diagonal(cov), 1)), jnp.inf), 0)
    cov = jnp.where(
        varies[:, None] & varies[None], jnp.where(is_determined[:, None] & is_determined[None], cov, jnp.inf), 0
    )

    eps = jnp.finfo(point.dtype).eps
    noise = jnp.maximum(rounding_at(fixed_f, point)[0], eps * jnp.abs(local.value) / 2)
    is_coarse = varies & (eps * jnp.abs(point) > _MAX_FLOAT_SPACING * std)
    status = (
        flag(~is_determined, Status.SINGULAR)
        | flag(is_on_bound & varies, Status.NONGAUSSIAN)
        | flag(is_coarse | (after.error > _MAX_INVERSE_ERROR) | (noise > MAX_NOISE), Status.INACCURATE)
    )
    found = Gaussian(std, cov, hessian, noise, status)
    failed = found._replace(std=std + jnp.nan, cov=cov + jnp.nan, status=jnp.int32(0))
    return loops.either(minimum.has(Status.NONFINITE | Status.INVALID_HYPERPARAMETER), failed, found)
