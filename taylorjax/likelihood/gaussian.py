"""The Gaussian at a minimum: the inverse Hessian, and the parameters that it leaves undetermined."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.errors import rounding_at
from taylorjax.numerics import diagonal, matmul
from taylorjax.optim.internal import DOUBTS, Box, Report, Site, coefficients_at, hessian_of, restricted
from taylorjax.program import Program, compiled
from taylorjax.status import Status, flag

# The rounding error of an eigenvalue is at most this many eps times the norm of the equilibrated Hessian. Checked on
# sums over up to 10⁵ observations, with a redundant parameter.
_EIGENVALUE_ULPS = 4
# At a regular minimum, a last Newton step changes no variance. At the minimum of x⁴ it changes it 2.25-fold.
_MOST_VARIANCE_CHANGE = 1.5
# A Newton step of over this many stds shows a failed minimisation, not a rounding error, and is not taken.
_LONGEST_NEWTON_STEP = 0.3
# Rounding sets INACCURATE where it can change a std, or the width of a 95% interval, by about 1%. It does so from this
# relative error of the inverse Hessian, this error of f, and this spacing of floats, in stds.
_MOST_INVERSE_ERROR, MOST_NOISE, _MOST_SPACING = 0.02, 0.04, 0.08


class Minimum(NamedTuple):
    """What the minimiser found. Every leaf is a float, so that `grad` accepts it."""

    point: jax.Array  # differentiable, like `value`
    value: jax.Array
    site: Site  # f's last expansion. It is at `point`, or a rounding error inside the bounds.
    box: Box
    flags: jax.Array

    @classmethod
    def of(cls, report: Report, box: Box | None) -> "Minimum":
        progress, infinity = report.progress, jnp.full_like(report.point, jnp.inf)
        flags = progress.status | (progress.site.status & (DOUBTS | Status.NONSMOOTH.value))
        site = progress.site._replace(status=jnp.zeros_like(report.value))
        box = Box(-infinity, infinity) if box is None else box
        return cls(report.point, report.value, site, box, flags.astype(infinity.dtype))

    @property
    def is_fixed(self) -> jax.Array:
        """Which parameters have equal bounds."""
        return self.box.lower == self.box.upper

    def has(self, status: Status) -> jax.Array:
        return self.flags.astype(jnp.int32) & status.value != 0

    def moving(self, point: jax.Array) -> jax.Array:
        """`point`, which is the minimum to within rounding, with the derivatives of the minimum."""
        return point + (self.point - jax.lax.stop_gradient(self.point))


class Gaussian(NamedTuple):
    std: jax.Array
    cov: jax.Array
    hessian: jax.Array  # with the rows of the identity for fixed parameters
    noise: jax.Array  # the std of the rounding error in f
    status: jax.Array


class _Inverse(NamedTuple):
    """Of a symmetric matrix. Its null space is that of the eigenvalues which are not clearly positive."""

    pseudo: jax.Array  # the inverse on the rest
    null_variance: jax.Array  # the least that the null space adds to the diagonal
    variance: jax.Array  # the diagonal of the inverse, had every eigenvalue been positive
    error: jax.Array  # the relative rounding error of `pseudo`


def _inverse(hessian: jax.Array) -> _Inverse:
    sizes = jnp.abs(diagonal(hessian))
    unit = jnp.where(sizes > 0, jax.lax.rsqrt(sizes), 1)
    matrix = hessian * unit[:, None] * unit[None]
    vectors, values = jax.lax.linalg.eigh(matrix, symmetrize_input=False)
    rounding = jnp.finfo(values.dtype).eps * jnp.maximum(jnp.max(jnp.abs(values)), 1)
    least, vectors = _EIGENVALUE_ULPS * rounding, vectors * unit[:, None]
    inverted = jnp.where(values > least, 1 / values, 0)
    weights = jnp.stack([(values <= least) / least, 1 / jnp.maximum(jnp.abs(values), least)])
    pseudo = matmul(vectors * inverted[None], vectors.T)
    null_variance, variance = matmul(weights, (vectors**2).T)
    return _Inverse((pseudo + pseudo.T) / 2, null_variance, variance, rounding * jnp.max(inverted))


@jax.custom_jvp
def _differentiable(hessian: jax.Array, inverse: jax.Array) -> jax.Array:
    """`inverse`, with the derivatives of an inverse. Those of `eigh` are NaN where eigenvalues repeat."""
    return inverse


@_differentiable.defjvp
def _(primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
    inverse = _differentiable(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)


@compiled()
def gaussian_at(f: Program, minimum: Minimum) -> Gaussian:
    """The Hessian is taken again after one more Newton step. A variance that the step changes is not determined.

    The Hessian at the minimiser's last point is not enough: on the valley of minima of (ab − 1)², its least eigenvalue
    is as large as the gradient that was left, which is far above rounding.
    """
    fixed_f, (site, box) = jax.lax.stop_gradient((f, (minimum.site, minimum.box.inner)))
    varies, is_on_bound = ~minimum.is_fixed, box.touches(site.point)
    before = _inverse(restricted(site.hessian, varies))
    step = -matmul(before.pseudo, jnp.where(varies, site.gradient, 0))
    is_short = -jnp.sum(step * site.gradient, where=varies) <= _LONGEST_NEWTON_STEP**2
    point = jnp.where(is_short & ~is_on_bound, box.clip(site.point + step), site.point)

    hessian = restricted(hessian_of(coefficients_at(f, minimum.moving(point), 2), len(point)), varies)
    after = _inverse(jax.lax.stop_gradient(hessian))
    is_stable = jnp.abs(jnp.log(after.variance / before.variance)) <= jnp.log(_MOST_VARIANCE_CHANGE)
    is_known = is_stable & (after.null_variance < diagonal(after.pseudo))
    cov = _differentiable(hessian, after.pseudo)
    std = jnp.where(varies, jnp.where(is_known, jnp.sqrt(jnp.where(is_known, diagonal(cov), 1)), jnp.inf), 0)
    cov = jnp.where(varies[:, None] & varies[None], jnp.where(is_known[:, None] & is_known[None], cov, jnp.inf), 0)

    eps = jnp.finfo(point.dtype).eps
    noise = jnp.maximum(rounding_at(fixed_f, point)[0], eps * jnp.abs(site.value) / 2)
    is_coarse = varies & (eps * jnp.abs(point) > _MOST_SPACING * std)
    status = (
        flag(~is_known, Status.SINGULAR)
        | flag(is_on_bound & varies, Status.NONGAUSSIAN)
        | flag(is_coarse | (after.error > _MOST_INVERSE_ERROR) | (noise > MOST_NOISE), Status.INACCURATE)
    )
    found = Gaussian(std, cov, hessian, noise, status)
    failed = found._replace(std=std + jnp.nan, cov=cov + jnp.nan, status=jnp.int32(0))
    return loops.either(minimum.has(Status.NONFINITE | Status.INVALID_HYPERPARAMETER), failed, found)
