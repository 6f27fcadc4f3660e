"""A function of a Gaussian, as a linear function plus noise: from its expansion, checked and mended by its values."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax import sharding
from taylorjax.checks import static_count
from taylorjax.differentiation import in_basis
from taylorjax.numerics import clipped, gram, product, ratio, smoothstep
from taylorjax.polynomials import monomials, multiindex, polynomial_moments
from taylorjax.program import Program, polynomial_degrees
from taylorjax.program.jaxprs import contains, equations
from taylorjax.program.primitives import row_of
from taylorjax.propagation.gaussians import Belief, Joint, solve, triangularise
from taylorjax.propagation.points import Rule, sparse_rule
from taylorjax.propagation.units import scaled
from taylorjax.propagation.values import refuge_among, values_at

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
    counts: jax.Array | np.ndarray  # by output: False for one that is to be left out
    subtract: Callable[[jax.Array, jax.Array], jax.Array] = jnp.subtract  # one value from another
    # What to add to f(x), given x, to take out the jumps that mean nothing, as when f wraps an angle.
    unwrap: Callable[[jax.Array, jax.Array], jax.Array] | None = None

    def is_exact(self, method: Method, order: int) -> bool:
        """Is the expansion of this order all that the method has to know?"""
        is_steady = not isinstance(self.noise, Program)
        return not method.remainder or (is_steady and bool(polynomial_degrees(self.f).max() <= order))

    def values(self, points: jax.Array, refuge: jax.Array) -> tuple[jax.Array, jax.Array]:
        values, is_lost = values_at(self.f, points, jnp.asarray(self.counts), refuge)
        return values if self.unwrap is None else values + jax.vmap(self.unwrap)(points, values), is_lost

    def noise_at(self, points: jax.Array) -> jax.Array:
        """If it is the same at all of them, just one."""
        size, noise = len(self.counts), self.noise
        matrices = jax.vmap(noise)(points).reshape(-1, size, size) if isinstance(noise, Program) else noise[None]
        if isinstance(noise, Program) and self.f.units is not None:
            matrices = scaled(matrices, 1 / self.f.units[1])
        return jnp.where((self.counts[:, None] & self.counts[None])[None], matrices, 0)

    def difference(self, y: jax.Array, other: jax.Array) -> jax.Array:
        return jnp.where(self.counts, self.subtract(y, other), 0)


class Linearisation(NamedTuple):
    """f(x.mean + x.factor · z) is taken as mean + slope · z, with errors of covariance `scatter` and then the noise."""

    mean: jax.Array
    slope: jax.Array
    scatter: jax.Array
    noise: jax.Array

    def moved(self, x: Belief, other: Belief) -> "Linearisation":
        """The same line, made for x, in the z of another Gaussian. The factor of x must be triangular."""
        offsets = solve(x.factor, jnp.column_stack([other.mean - x.mean, other.factor]))
        return self._replace(
            mean=self.mean + product(self.slope, offsets[:, 0]), slope=product(self.slope, offsets[:, 1:])
        )

    def joint(self, x: Belief) -> Joint:
        """Of f(x) plus the noise, and x."""
        return Joint(
            self.mean, x.mean, triangularise(jnp.concatenate([self.slope, x.factor]), self.scatter + self.noise)
        )

    @property
    def variances(self) -> jax.Array:
        return jnp.sum(self.slope**2, axis=1) + jnp.diagonal(self.scatter) + jnp.diagonal(self.noise)


class Check(NamedTuple):
    """What the values say of an expansion."""

    misfit: jax.Array  # the mean of the outer product of its error
    # Slopes in z of what else calls for a narrower Gaussian: being outside the domain, and each noise's log variance.
    trends: jax.Array
    unrest: jax.Array  # the largest variance among those
    is_lost: jax.Array  # f has no value at the mean
    refuge: jax.Array


def expanded(model: Model, x: Belief, order: int) -> Linearisation:
    """By the polynomial alone."""
    table = jnp.where(model.counts[None], in_basis(model.f, x.mean, x.factor, order), 0)
    return Linearisation(*polynomial_moments(table, len(x.mean), order), model.noise_at(x.mean[None])[0])


def _divides(eqn: core.JaxprEqn) -> bool:
    poles = (eqn.invars[domain.operand] for domain in row_of(eqn).domains if domain.is_pole)
    return eqn.primitive.name == "atan2" or any(isinstance(var, core.Var) for var in poles)


def jacobian(f: Program, point: jax.Array) -> jax.Array:
    """Values will check it, so at a tie either side will do."""
    # `jacfwd` fails on a reverse rule, and under a mesh that f was not traced with.
    # It also squares a divisor, which in float32 is out of range for many a number in SI units.
    jaxpr = f.code.jaxpr.jaxpr
    may_overflow = point.dtype == np.float32 and any(map(_divides, equations(jaxpr)))
    if contains(jaxpr, "custom_vjp_call") or sharding.is_automatic() or may_overflow:
        return in_basis(f, point, jnp.eye(len(point), dtype=point.dtype), 1)[1:].T
    return jax.jacfwd(f)(point)


class _Sample(NamedTuple):
    point: jax.Array  # at which to expand
    centre: jax.Array
    changes: jax.Array  # (points, outputs)
    noise: jax.Array
    check: Check  # with no misfit yet


def _sample(model: Model, x: Belief, rule: Rule, refuge: jax.Array) -> _Sample:
    offsets, weights = (each.astype(x.mean.dtype) for each in rule)
    # A start at the origin is often on a cone's tip, where a gradient would be NaN. Elsewhere this does not show.
    aside = np.vstack([jnp.finfo(offsets.dtype).eps * offsets[1], offsets[1:]])
    points = x.mean[None] + product(aside, x.factor.T)
    values, is_lost = model.values(points, refuge)
    changes = jax.vmap(model.difference, (0, None))(values, values[0])
    # A point that is lost goes on in a straight line from its mirror image.
    changes = clipped(jnp.where((is_lost | is_lost[0])[:, None], 0, changes))
    half = len(points) // 2
    mirrored = jnp.concatenate([changes[:1], changes[half + 1 :], changes[1 : half + 1]])
    changes = jnp.where(is_lost[:, None], -mirrored, changes)

    refuge = refuge_among(points, is_lost, refuge)
    noises = model.noise_at(jnp.where(is_lost[:, None], refuge[None], points))
    noise, signs = noises[0], is_lost[:, None].astype(weights.dtype)
    if isinstance(model.noise, Program):
        noise = jnp.tensordot(weights, noises, 1, precision="highest")
        variances = jnp.diagonal(noise)
        shares = jnp.diagonal(noises, axis1=1, axis2=2) / jnp.where(variances > 0, variances, 1)[None]
        signs = jnp.concatenate([signs, jnp.where(variances[None] > 0, shares - 1, 0)], axis=1)
    trends, unrest = product(signs.T, weights[:, None] * offsets), jnp.max(product(weights, signs**2))
    return _Sample(
        jnp.where(is_lost[0], refuge, points[0]),
        values[0],
        changes,
        noise,
        Check(jnp.zeros_like(noise), trends, unrest, is_lost[0], refuge),
    )


def _regression(rule: Rule, changes: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean, slope and scatter of the best straight line."""
    offsets, weights = (each.astype(changes.dtype) for each in rule)
    mean, slope = product(weights, changes), product(changes.T, weights[:, None] * offsets)
    return mean, slope, gram((changes - mean[None] - product(offsets, slope.T)).T * np.sqrt(weights)[None])


def linearise(
    model: Model, x: Belief, order: int, refuge: jax.Array, rule: Rule | None = None
) -> tuple[Linearisation, Check]:
    """The polynomial's moments, corrected by those of its error at the points of the rule."""
    dim, dtype, rule = len(x.mean), x.mean.dtype, rule or sparse_rule(len(x.mean))
    point, centre, changes, noise, check = _sample(model, x, rule, refuge)
    slopes = clipped(jnp.where(model.counts[:, None], jacobian(model.f, point), 0))
    if order > 1:
        table = clipped(jnp.where(model.counts[None], in_basis(model.f, point, x.factor, order), 0)).at[0].set(0)
    else:
        table = jnp.pad(order * product(slopes, x.factor).T, ((1, 0), (0, 0)))
    offsets, weights = (each.astype(dtype) for each in rule)
    errors = clipped(
        changes
        - product(monomials(jnp.asarray(offsets.T), order).T if order > 1 else np.c_[0 * weights, offsets], table)
    )
    sizes = jnp.abs(centre) + jnp.max(jnp.abs(changes), axis=0) + product(jnp.abs(slopes), jnp.abs(x.mean))
    agrees = jnp.max(jnp.abs(errors), axis=0) <= ROUNDING_ULPS * jnp.finfo(dtype).eps * sizes
    errors = jnp.where(agrees[None], 0, errors)
    check = check._replace(misfit=gram(errors.T * np.sqrt(weights)[None]))

    mean, slope, scatter = _regression(rule, jnp.where(agrees[None], 0, changes) if order <= 1 else changes)
    if order <= 1:
        return Linearisation(centre + mean, jnp.where(agrees[:, None], table[1:].T, slope), scatter, noise), check
    variances = product(weights, changes**2)
    trust = 1 - smoothstep(jnp.max(ratio(jnp.diagonal(check.misfit), variances)) / _TRUSTED_ERROR)
    exact = polynomial_moments(jnp.where(trust > 0, table, 0), dim, order)
    mean, slope, scatter = (
        trust * (polynomial + error) + (1 - trust) * plain
        for polynomial, error, plain in zip(exact, _regression(rule, errors), (mean, slope, scatter))
    )
    return Linearisation(centre + mean, slope, scatter, noise), check


def linearise_part(model: Model, x: Belief, order: int, refuge: jax.Array) -> tuple[Linearisation, jax.Array]:
    """And whether it is lost. Where f is known to bend, its slopes at one point add nothing to its values."""
    if order > 1:
        line, check = linearise(model, x, order, refuge)
        return line, check.is_lost
    _, centre, changes, noise, check = _sample(model, x, rule := sparse_rule(len(x.mean)), refuge)
    mean, slope, scatter = _regression(rule, changes)
    return Linearisation(centre + mean, slope, scatter, noise), check.is_lost
