"""Statistical linearisation: approximate a function of a Gaussian by an affine function plus Gaussian noise.

The approximation comes from the Taylor expansion, and is checked and corrected by the values at sigma points.
Throughout, z is the standard normal vector for which x = x.mean + x.factor · z.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.tree_util import Partial

from taylorjax import sharding
from taylorjax.checks import static_count
from taylorjax.differentiation import in_basis
from taylorjax.numerics import clipped, diagonal, placed, product, ratio, safe_sqrt, smoothstep, stored
from taylorjax.polynomials import monomials, multiindex, polynomial_moments
from taylorjax.program import Program, polynomial_degrees
from taylorjax.program.jaxprs import contains, equations
from taylorjax.program.primitives import row_of
from taylorjax.propagation.gaussians import Gaussian, Joint, solve, triangularise
from taylorjax.propagation.sigma_points import SigmaRule, sparse_rule
from taylorjax.propagation.units import scaled
from taylorjax.propagation.values import outside_domain, values_at

# A value agrees with the Taylor polynomial if they differ by at most this many times the rounding error.
ROUNDING_ULPS = 8
# The polynomial's exact moments are blended into those of the sigma points as its mean square error rises from 0 to
# this fraction of the variance of f.
_LARGEST_POLYNOMIAL_ERROR = 0.1


@dataclasses.dataclass(frozen=True)
class Method:
    """The user's options for a linearisation, which are static under `jit`."""

    order: int
    remainder: bool
    num_points: int

    @classmethod
    def checked(cls, dim: int, order: int, remainder: bool, num_points: int) -> "Method":
        if not isinstance(remainder, bool):
            raise TypeError(f"`remainder` must be True or False, got {remainder!r}.")
        return cls(multiindex.check_order(dim, order), remainder, static_count("num_points", num_points, 1))


class Model(NamedTuple):
    """A dynamic or measurement model: f(x) plus Gaussian noise, whose covariance may be a function of x too."""

    f: Program
    noise: jax.Array | Program
    is_used: jax.Array  # by output: False for one whose observation is missing
    # the difference of two outputs, which may wrap angles
    subtract: Callable[[jax.Array, jax.Array], jax.Array] = jnp.subtract
    # `unwrap(change in x, change in f(x))` is the change in f(x) without the jumps that arise where f wraps an angle.
    unwrap: Callable[[jax.Array, jax.Array], jax.Array] | None = None

    def is_exact(self, method: Method, order: int) -> bool:
        """Whether f is a polynomial of at most this order with constant noise, or the method ignores the remainder."""
        has_constant_noise = not isinstance(self.noise, Program)
        return not method.remainder or (has_constant_noise and bool(polynomial_degrees(self.f).max() <= order))

    def noise_at(self, points: jax.Array) -> jax.Array:
        """The covariance of the noise at each of the points, or a single one if it is constant."""
        if not isinstance(self.noise, Program):
            return self.noise[None]
        is_needed = jnp.outer(self.is_used, self.is_used)
        matrices = values_at(self.noise, points, is_needed.ravel()).reshape(-1, *is_needed.shape)
        matrices = jnp.where(is_needed[None] | jnp.isfinite(matrices), matrices, 0)
        return matrices if self.f.units is None else scaled(matrices, 1 / self.f.units[1])

    def taylor_coefficients(self, x: Gaussian, order: int) -> jax.Array:
        """The Taylor coefficients of z ↦ f(x.mean + x.factor · z), with shape (terms, outputs)."""

        def flat(f: Program, factor: jax.Array, point: jax.Array) -> jax.Array:
            return in_basis(f, point, factor, order).ravel()

        is_needed = jnp.tile(self.is_used, math.comb(len(x.mean) + order, order))
        return values_at(Partial(flat, self.f, x.factor), x.mean[None], is_needed).reshape(-1, len(self.is_used))

    def value_and_jacobian(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_needed = jnp.tile(self.is_used, 1 + len(point))
        table = values_at(Partial(_first_order, self.f), point[None], is_needed).reshape(1 + len(point), -1)
        return table[0], table[1:].T


class Linearisation(NamedTuple):
    """The approximation f(x.mean + x.factor · z) ≈ mean + slope · z + residuals · e, for a standard normal e.

    In variable names, a linearisation is a `line`. `noise` is the covariance of the model's own additive noise. The
    `mean` is NaN for an output that is not used and has no finite value.
    """

    mean: jax.Array
    slope: jax.Array
    residuals: jax.Array
    noise: jax.Array

    @classmethod
    def of(cls, centre: jax.Array, columns: jax.Array, dim: int, noise: jax.Array) -> "Linearisation":
        """Build it from the `columns` that `SigmaRule.regression` gives for f − `centre`."""
        return cls(centre + columns[:, 0], columns[:, 1 : 1 + dim], columns[:, 1 + dim :], noise)

    @property
    def without_noise(self) -> Gaussian:
        return Gaussian(jnp.column_stack([self.mean, self.slope, self.residuals]))

    @property
    def residual_variances(self) -> jax.Array:
        """The variance of each output's linearisation error."""
        return jnp.sum(self.residuals**2, axis=1)

    @property
    def variances(self) -> jax.Array:
        """The total variance of each output, including the noise."""
        return jnp.sum(self.without_noise.factor**2, axis=1) + diagonal(self.noise)

    def in_terms_of(self, x: Gaussian, other: Gaussian) -> "Linearisation":
        """Rewrite a linearisation about `x` in terms of the z of `other`. The factor of `x` must be triangular."""
        line = product(self.slope, solve(x.factor, other.shifted(-x.mean).columns))
        return self._replace(mean=self.mean + line[:, 0], slope=line[:, 1:])

    def joint(self, x: Gaussian) -> Joint:
        """The joint Gaussian of y = f(x) + noise and x."""
        rows = [self.without_noise.factor, placed(x.factor, 0, self.without_noise.factor.shape[1])]
        return Joint(self.mean, x.mean, triangularise(jnp.concatenate(rows), self.noise))


class TaylorCheck(NamedTuple):
    """The error of a Taylor polynomial, measured at the sigma points."""

    errors: jax.Array  # a factor of E[e eᵀ], where e is f minus the polynomial
    mean_squares: jax.Array  # the diagonal of E[e eᵀ]
    irregularities: jax.Array  # the mean square of each of `SigmaValues.irregularities`
    is_outside: jax.Array  # whether the mean is outside the domain


class SigmaValues(NamedTuple):
    """A model's values at the points of a `SigmaRule`, of which the first is the mean, and at any further points."""

    centre: jax.Array  # the value at the mean
    changes: jax.Array  # (points, outputs): the values minus `centre`; 0 where `has_value` is False
    has_value: jax.Array  # (points, outputs): whether the value is finite and the point is inside the domain
    is_outside: jax.Array  # whether the mean is outside the domain
    noise: jax.Array  # the noise covariance, averaged over the sigma points
    regression: jax.Array  # `SigmaRule.regression` of the changes
    # The same regression of the other reasons to split a Gaussian, besides the error of f. The first row is for the
    # indicator of being outside the domain. Any others are for the relative changes of the noise variances.
    irregularities: jax.Array

    def line(self, dim: int) -> Linearisation:
        """The statistical linear regression, which uses the values alone and no derivatives."""
        return Linearisation.of(self.centre, self.regression, dim, self.noise)


def _divides(eqn: core.JaxprEqn) -> bool:
    """Whether the equation is `atan2` or has a pole in a variable, so that its derivative may square a divisor."""
    poles = (eqn.invars[domain.operand] for domain in row_of(eqn).domains if domain.is_pole)
    return eqn.primitive.name == "atan2" or any(isinstance(var, core.Var) for var in poles)


def _first_order(f: Program, point: jax.Array) -> jax.Array:
    """The value and the transposed Jacobian of f, as one flat array.

    At a tie the derivative from either side will do, because the sigma points check it.
    """
    # Use Taylor mode where `jacfwd` would fail: on a `custom_vjp`, under a mesh that f was not traced with, or on a
    # division in float32, since `jacfwd` squares the divisor, which is out of range for many quantities in SI units.
    jaxpr = f.code.jaxpr.jaxpr
    may_overflow = point.dtype == np.float32 and any(map(_divides, equations(jaxpr)))
    if contains(jaxpr, "custom_vjp_call") or sharding.is_automatic() or may_overflow:
        return in_basis(f, point, jnp.eye(len(point), dtype=point.dtype), 1).ravel()
    jacobian, value = jax.jacfwd(lambda x: (y := f(x), y), has_aux=True)(point)
    return jnp.append(value, jacobian.T)


def _moment_columns(table: jax.Array, dim: int, order: int) -> jax.Array:
    """The Gaussian moments of a polynomial, in the column layout of `SigmaRule.regression`."""
    mean, slope, residual_cov = polynomial_moments(table, dim, order)
    return jnp.column_stack([mean, slope, *([triangularise(slope[:, :0], residual_cov)] if order > 1 else [])])


def taylor_linearise(model: Model, x: Gaussian, order: int) -> Linearisation:
    """Linearise by the exact Gaussian moments of the Taylor polynomial, with no sigma points."""
    table = model.taylor_coefficients(x, order)
    is_kept = jnp.isfinite(table) | model.is_used[None]
    columns = _moment_columns(jnp.where(is_kept, table, 0), len(x.mean), order)
    centre = jnp.where(is_kept[0], 0, jnp.nan).astype(table.dtype)
    return Linearisation.of(centre, columns, len(x.mean), model.noise_at(x.mean[None])[0])


def sigma_values(model: Model, x: Gaussian, rule: SigmaRule, more: np.ndarray | None = None) -> SigmaValues:
    """Evaluate the model at the sigma points of `rule`, and then at the offsets `more`, which are values of z."""
    dtype, count = x.mean.dtype, len(rule.weights)
    # Shift the centre by eps stds. A mean at the origin is often on the tip of a cone, such as a norm's, where the
    # gradient is NaN. Elsewhere the shift is negligible.
    offsets = np.vstack([jnp.finfo(dtype).eps * rule.offsets[1], rule.offsets[1:], *([] if more is None else [more])])
    points = x.mean[None] + product(offsets.astype(dtype), x.factor.T)
    values = stored(values_at(model.f, points, jnp.asarray(model.is_used)))
    is_outside = outside_domain(values, model.is_used)[:, None]
    has_value = jnp.isfinite(values) & ~is_outside
    values = jnp.where(has_value, values, 0)
    changes = jax.vmap(model.subtract, (0, None))(values, values[0])
    changes = changes if model.unwrap is None else jax.vmap(model.unwrap)(points - points[:1], changes)
    changes = jnp.where(has_value & has_value[:1], clipped(changes), 0)

    noise, irregularities = model.noise_at(points[:count]), is_outside[:count].astype(dtype)
    if isinstance(model.noise, Program):
        at_centre = jnp.where(is_outside[0], np.eye(len(noise[0]), dtype=dtype)[None], noise[:1])[0]
        noises = jnp.where(is_outside[:count, None], at_centre[None], noise)
        noise = jnp.tensordot(rule.weights.astype(dtype), noises, 1, precision="highest")[None]
        variances = jnp.where(model.is_used, diagonal(noise[0]), 0)[None]
        relative = jnp.where(variances > 0, ratio(diagonal(noises), variances) - 1, 0)
        irregularities = jnp.concatenate([irregularities, relative], axis=1)
    regression = rule.regression(
        jnp.concatenate([_extrapolated_changes(changes, has_value, rule), irregularities], axis=1)
    )
    size = values.shape[1]
    return SigmaValues(values[0], changes, has_value, is_outside[0, 0], noise[0], regression[:size], regression[size:])


def _extrapolated_changes(changes: jax.Array, has_value: jax.Array, rule: SigmaRule) -> jax.Array:
    """The changes at the sigma points. A point outside the domain gets minus the change at its mirror image."""
    count = len(rule.weights)
    return jnp.where(
        has_value[:count],
        changes[:count],
        -jnp.concatenate([changes[:1], changes[count // 2 + 1 : count], changes[1 : count // 2 + 1]]),
    )


def linearise(
    model: Model, x: Gaussian, order: int, rule: SigmaRule | None = None, jacobian: jax.Array | None = None
) -> tuple[Linearisation, TaylorCheck]:
    """Linearise by the Taylor polynomial's exact moments, corrected by those of its error at the sigma points.

    Up to order 1 the result is the statistical linear regression, or the tangent if the values agree with it to within
    rounding error. Also returns the polynomial's measured error.
    """
    dim, dtype, rule = len(x.mean), x.mean.dtype, rule or sparse_rule(len(x.mean))
    sample = sigma_values(model, x, rule)
    jacobian = clipped(model.value_and_jacobian(x.mean)[1] if jacobian is None else jacobian)
    centre = jnp.where(sample.has_value[0] | model.is_used, sample.centre, jnp.nan)
    if order <= 1:
        tangent = jnp.pad(order * product(jacobian, x.factor), ((0, 0), (1, sample.regression.shape[1] - 1 - dim)))
        errors = sample.regression - tangent
    else:
        table = clipped(model.taylor_coefficients(x, order)).at[0].set(0)
        polynomial = product(monomials(jnp.asarray(rule.offsets.T, dtype), order).T, table)
        errors = rule.regression(clipped(_extrapolated_changes(sample.changes, sample.has_value, rule) - polynomial))
    # The rounding error is proportional to the value, to its std, and to the terms of the Jacobian times the mean.
    terms = jnp.pad(
        jnp.column_stack([sample.centre, jacobian * x.mean[None]]), ((0, 0), (0, errors.shape[1] - 1 - dim))
    )
    rounding = ROUNDING_ULPS * jnp.finfo(dtype).eps * (jnp.abs(terms) + jnp.abs(sample.regression))
    mean_squares, floor = jnp.sum(jnp.stack([errors, rounding]) ** 2, axis=2)
    agrees = mean_squares <= floor
    errors, mean_squares = jnp.where(agrees[:, None], 0, errors), jnp.where(agrees | ~model.is_used, 0, mean_squares)
    check = TaylorCheck(errors, mean_squares, jnp.sum(sample.irregularities**2, axis=1), sample.is_outside)
    if order <= 1:
        return Linearisation.of(
            centre, jnp.where(agrees[:, None], tangent, sample.regression), dim, sample.noise
        ), check

    taylor_weight = 1 - smoothstep(
        jnp.max(ratio(mean_squares, jnp.sum(sample.regression**2, axis=1))) / _LARGEST_POLYNOMIAL_ERROR
    )
    exact, plain = _moment_columns(jnp.where(taylor_weight > 0, table, 0), dim, order), sample.regression
    line = taylor_weight * (exact[:, : 1 + dim] + errors[:, : 1 + dim]) + (1 - taylor_weight) * plain[:, : 1 + dim]
    residuals = [
        safe_sqrt(weight) * each[:, 1 + dim :]
        for weight, each in ((taylor_weight, exact), (taylor_weight, errors), (1 - taylor_weight, plain))
    ]
    return Linearisation.of(centre, jnp.column_stack([line, *residuals]), dim, sample.noise), check


def linearise_component(model: Model, x: Gaussian, order: int) -> tuple[Linearisation, jax.Array]:
    """Linearise about one mixture component of a split Gaussian, and say whether its mean is outside the domain.

    After a split f is known to be nonlinear, so at order 1 the tangent would add nothing to the sigma points.
    """
    if order > 1:
        line, check = linearise(model, x, order)
        return line, check.is_outside
    sample = sigma_values(model, x, sparse_rule(len(x.mean)))
    return sample.line(len(x.mean)), sample.is_outside
