"""A function of a Gaussian, as a linear function plus noise: from its expansion, checked and mended by its values."""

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
from taylorjax.propagation.points import Rule, sparse_rule
from taylorjax.propagation.units import scaled
from taylorjax.propagation.values import outside_domain, values_at

# A value within so many roundings of the polynomial agrees with it.
ROUNDING_ULPS = 8
# The exact moments of a polynomial give way to those of the values as its mean square error rises to this share of
# the variance of f.
_TRUSTED_ERROR = 0.1


@dataclasses.dataclass(frozen=True)
class Method:
    """The static choices of a linearisation."""

    order: int
    remainder: bool
    num_points: int

    @classmethod
    def checked(cls, dim: int, order: int, remainder: bool, num_points: int) -> "Method":
        if not isinstance(remainder, bool):
            raise TypeError(f"`remainder` must be True or False, got {remainder!r}.")
        return cls(multiindex.check_order(dim, order), remainder, static_count("num_points", num_points, 1))


class Model(NamedTuple):
    """f(x) plus Gaussian noise, whose covariance may be a function of x too."""

    f: Program
    noise: jax.Array | Program
    is_used: jax.Array  # by output: False for one whose observation is missing
    subtract: Callable[[jax.Array, jax.Array], jax.Array] = jnp.subtract  # one value from another
    # Takes a change in x and the change in f(x), and returns the latter without the jumps of an angle that f wraps.
    unwrap: Callable[[jax.Array, jax.Array], jax.Array] | None = None

    def is_exact(self, method: Method, order: int) -> bool:
        """Whether the Taylor polynomial of this order is the whole model, or the method treats it so."""
        is_steady = not isinstance(self.noise, Program)
        return not method.remainder or (is_steady and bool(polynomial_degrees(self.f).max() <= order))

    def noise_at(self, points: jax.Array) -> jax.Array:
        """The covariance of the noise at each of the points, or a single one if it is constant."""
        if not isinstance(self.noise, Program):
            return self.noise[None]
        is_needed = jnp.outer(self.is_used, self.is_used)
        matrices = values_at(self.noise, points, is_needed.ravel()).reshape(-1, *is_needed.shape)
        matrices = jnp.where(is_needed[None] | jnp.isfinite(matrices), matrices, 0)
        return matrices if self.f.units is None else scaled(matrices, 1 / self.f.units[1])

    def table(self, x: Gaussian, order: int) -> jax.Array:
        """The (terms, outputs) Taylor coefficients of z ↦ f(x.mean + x.factor · z)."""

        def flat(f: Program, factor: jax.Array, point: jax.Array) -> jax.Array:
            return in_basis(f, point, factor, order).ravel()

        is_needed = jnp.tile(self.is_used, math.comb(len(x.mean) + order, order))
        return values_at(Partial(flat, self.f, x.factor), x.mean[None], is_needed).reshape(-1, len(self.is_used))

    def value_and_jacobian(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_needed = jnp.tile(self.is_used, 1 + len(point))
        table = values_at(Partial(_first_order, self.f), point[None], is_needed).reshape(1 + len(point), -1)
        return table[0], table[1:].T


class Linearisation(NamedTuple):
    """f(x.mean + x.factor · z) is taken as mean + slope · z + residuals · e, for a standard normal e, plus the noise.

    An output that is not used, and has no value, has a `mean` of NaN.
    """

    mean: jax.Array
    slope: jax.Array
    residuals: jax.Array
    noise: jax.Array

    @classmethod
    def of(cls, centre: jax.Array, columns: jax.Array, dim: int, noise: jax.Array) -> "Linearisation":
        """From the `columns` of a regression of the changes from `centre`."""
        return cls(centre + columns[:, 0], columns[:, 1 : 1 + dim], columns[:, 1 + dim :], noise)

    @property
    def without_noise(self) -> Gaussian:
        return Gaussian(jnp.column_stack([self.mean, self.slope, self.residuals]))

    @property
    def scatter(self) -> jax.Array:
        """The variances of the errors about the line."""
        return jnp.sum(self.residuals**2, axis=1)

    @property
    def variances(self) -> jax.Array:
        return jnp.sum(self.without_noise.factor**2, axis=1) + diagonal(self.noise)

    def moved(self, x: Gaussian, other: Gaussian) -> "Linearisation":
        """The same line, made for x, in the z of another Gaussian. The factor of x must be triangular."""
        line = product(self.slope, solve(x.factor, other.shifted(-x.mean).columns))
        return self._replace(mean=self.mean + line[:, 0], slope=line[:, 1:])

    def joint(self, x: Gaussian) -> Joint:
        """Of f(x) plus the noise, and x."""
        rows = [self.without_noise.factor, placed(x.factor, 0, self.without_noise.factor.shape[1])]
        return Joint(self.mean, x.mean, triangularise(jnp.concatenate(rows), self.noise))


class Check(NamedTuple):
    """What the values at the sigma points say of a Taylor polynomial."""

    errors: jax.Array  # columns whose Gram matrix is the mean outer product of the polynomial's error
    mean_squares: jax.Array  # the diagonal of that
    irregularities: jax.Array  # the mean squares of those of the `Sample`
    is_outside: jax.Array  # whether the mean is outside the domain


class Sample(NamedTuple):
    """A model at the points of a `Rule`, of which the first is the mean, and perhaps at more."""

    centre: jax.Array  # the value at the mean
    changes: jax.Array  # (points, outputs), from the centre; 0 where there is no value
    has_value: jax.Array  # (points, outputs)
    is_outside: jax.Array  # whether the mean is outside the domain
    noise: jax.Array  # averaged over the rule
    regression: jax.Array  # of the changes, as `Rule.regression` gives it
    # Likewise of what else than f's error calls for a narrower Gaussian. The first row is for being outside the domain,
    # and any others are for the relative changes of the noise's variances.
    irregularities: jax.Array

    def line(self, dim: int) -> Linearisation:
        """Statistical linear regression: by the values alone."""
        return Linearisation.of(self.centre, self.regression, dim, self.noise)


def _divides(eqn: core.JaxprEqn) -> bool:
    poles = (eqn.invars[domain.operand] for domain in row_of(eqn).domains if domain.is_pole)
    return eqn.primitive.name == "atan2" or any(isinstance(var, core.Var) for var in poles)


def _first_order(f: Program, point: jax.Array) -> jax.Array:
    """The flat Taylor coefficients to order 1. Values will check them, so at a tie either side will do."""
    # `jacfwd` fails on a reverse rule, and under a mesh that f was not traced with.
    # It also squares a divisor, which in float32 is out of range for many a number in SI units.
    jaxpr = f.code.jaxpr.jaxpr
    may_overflow = point.dtype == np.float32 and any(map(_divides, equations(jaxpr)))
    if contains(jaxpr, "custom_vjp_call") or sharding.is_automatic() or may_overflow:
        return in_basis(f, point, jnp.eye(len(point), dtype=point.dtype), 1).ravel()
    jacobian, value = jax.jacfwd(lambda x: (y := f(x), y), has_aux=True)(point)
    return jnp.append(value, jacobian.T)


def _moment_columns(table: jax.Array, dim: int, order: int) -> jax.Array:
    """The Gaussian moments of a polynomial, laid out as a regression is."""
    mean, slope, scatter = polynomial_moments(table, dim, order)
    return jnp.column_stack([mean, slope, *([triangularise(slope[:, :0], scatter)] if order > 1 else [])])


def expanded(model: Model, x: Gaussian, order: int) -> Linearisation:
    """By the Taylor polynomial alone."""
    table = model.table(x, order)
    is_kept = jnp.isfinite(table) | model.is_used[None]
    columns = _moment_columns(jnp.where(is_kept, table, 0), len(x.mean), order)
    centre = jnp.where(is_kept[0], 0, jnp.nan).astype(table.dtype)
    return Linearisation.of(centre, columns, len(x.mean), model.noise_at(x.mean[None])[0])


def sampled(model: Model, x: Gaussian, rule: Rule, more: np.ndarray | None = None) -> Sample:
    """At the points of the rule, and then at `more` offsets in z."""
    dtype, count = x.mean.dtype, len(rule.weights)
    # A start at the origin is often on a cone's tip, where a gradient would be NaN. Elsewhere this shift does not show.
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
    found = rule.regression(jnp.concatenate([_continued(changes, has_value, rule), irregularities], axis=1))
    size = values.shape[1]
    return Sample(values[0], changes, has_value, is_outside[0, 0], noise[0], found[:size], found[size:])


def _continued(changes: jax.Array, has_value: jax.Array, rule: Rule) -> jax.Array:
    """At the points of the rule. One outside the domain goes on in a straight line from its mirror image."""
    count = len(rule.weights)
    return jnp.where(
        has_value[:count],
        changes[:count],
        -jnp.concatenate([changes[:1], changes[count // 2 + 1 : count], changes[1 : count // 2 + 1]]),
    )


def linearise(
    model: Model, x: Gaussian, order: int, rule: Rule | None = None, jacobian: jax.Array | None = None
) -> tuple[Linearisation, Check]:
    """The Taylor polynomial's moments, corrected by those of its error at the points of the rule.

    Up to order 1 that is the regression on the values, unless they agree with the tangent to within rounding.
    """
    dim, dtype, rule = len(x.mean), x.mean.dtype, rule or sparse_rule(len(x.mean))
    sample = sampled(model, x, rule)
    jacobian = clipped(model.value_and_jacobian(x.mean)[1] if jacobian is None else jacobian)
    centre = jnp.where(sample.has_value[0] | model.is_used, sample.centre, jnp.nan)
    if order <= 1:
        tangent = jnp.pad(order * product(jacobian, x.factor), ((0, 0), (1, sample.regression.shape[1] - 1 - dim)))
        errors = sample.regression - tangent
    else:
        table = clipped(model.table(x, order)).at[0].set(0)
        polynomial = product(monomials(jnp.asarray(rule.offsets.T, dtype), order).T, table)
        errors = rule.regression(clipped(_continued(sample.changes, sample.has_value, rule) - polynomial))
    # Rounding is in proportion to the value, to its spread, and to the terms of the tangent.
    terms = jnp.pad(
        jnp.column_stack([sample.centre, jacobian * x.mean[None]]), ((0, 0), (0, errors.shape[1] - 1 - dim))
    )
    rounding = ROUNDING_ULPS * jnp.finfo(dtype).eps * (jnp.abs(terms) + jnp.abs(sample.regression))
    mean_squares, floor = jnp.sum(jnp.stack([errors, rounding]) ** 2, axis=2)
    agrees = mean_squares <= floor
    errors, mean_squares = jnp.where(agrees[:, None], 0, errors), jnp.where(agrees | ~model.is_used, 0, mean_squares)
    check = Check(errors, mean_squares, jnp.sum(sample.irregularities**2, axis=1), sample.is_outside)
    if order <= 1:
        return Linearisation.of(
            centre, jnp.where(agrees[:, None], tangent, sample.regression), dim, sample.noise
        ), check

    trust = 1 - smoothstep(jnp.max(ratio(mean_squares, jnp.sum(sample.regression**2, axis=1))) / _TRUSTED_ERROR)
    exact, plain = _moment_columns(jnp.where(trust > 0, table, 0), dim, order), sample.regression
    line = trust * (exact[:, : 1 + dim] + errors[:, : 1 + dim]) + (1 - trust) * plain[:, : 1 + dim]
    residuals = [
        safe_sqrt(weight) * each[:, 1 + dim :] for weight, each in ((trust, exact), (trust, errors), (1 - trust, plain))
    ]
    return Linearisation.of(centre, jnp.column_stack([line, *residuals]), dim, sample.noise), check


def linearise_part(model: Model, x: Gaussian, order: int) -> tuple[Linearisation, jax.Array]:
    """For one component of a split Gaussian, and whether its mean is outside the domain.

    f is then known to bend, so a first-order expansion would add nothing to the values.
    """
    if order > 1:
        line, check = linearise(model, x, order)
        return line, check.is_outside
    sample = sampled(model, x, sparse_rule(len(x.mean)))
    return sample.line(len(x.mean)), sample.is_outside
