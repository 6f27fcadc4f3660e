"""The moments of f(x): the exact moments of the Taylor polynomial, plus a sampled correction."""

import contextlib
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation import NoDerivativeError
from taylorjax.errors import rounding_at
from taylorjax.numerics import clipped, gram, matmul, psd_factor, ratio, safe_norm, safe_sqrt, smoothstep
from taylorjax.polynomials import multiindex, third_and_fourth_moments
from taylorjax.program import Program, compiled, decides
from taylorjax.propagation import ROUNDING_ULPS, scaled
from taylorjax.status import Status, flag
from taylorjax.uncertainty.basis import Basis
from taylorjax.uncertainty.control import (
    ControlVariate,
    Polynomial,
    evaluate_both,
    expansion,
    is_outside,
    is_polynomial,
    numbers_per_point,
)
from taylorjax.uncertainty.inputs import MAX_RELATIVE_ERROR, Inputs, Point, has_moment, prepare
from taylorjax.uncertainty.sampling import Index, in_chunks, normals

# The number of independent batches in the sample. Their spread gives the error bars.
BATCHES = 16
# These constants were tuned on the training half of the propagation benchmark.
# Importance sampling, to cover the tails: the normal scores are scaled by 1 + this / dim, and weighted to compensate.
# The largest weight is about e to this power.
_IMPORTANCE_WIDENING = 0.7
# The polynomial's weight falls to 0 as Var[f − polynomial] / Var[f] rises to this.
_MAX_MISFIT = 0.3
# The factor by which the error bars exceed the standard error of the batches.
_ERROR_SAFETY_FACTOR = 1.25
# The error bars add this fraction of the std for events beyond the sample, unless the moments are provably exact.
_UNSAMPLED_TAIL_ERROR = 2e-4
# Moments are conditional on x being in f's domain. `NONFINITE` is set if more than this probability is outside.
_MAX_OUTSIDE_PROBABILITY = 1e-4
# Exact third and fourth moments need the polynomial's square, whose cost is quadratic in its number of coefficients.
# With more coefficients than this, only its linear part is used.
_MAX_SQUARED_COEFFICIENTS = 500
# The rounding error of f is the median over this many points, since one point may lie near an atypical cancellation.
_ROUNDING_POINTS = 5


class Estimate(NamedTuple):
    """What `propagate` computes immediately. The moments have one entry per output."""

    inputs: Inputs
    control: ControlVariate
    centre: jax.Array  # the standardised mean, (mean − control.origin) / control.unit
    mean: jax.Array
    std: jax.Array
    mean_error: jax.Array
    std_error: jax.Array


class FurtherMoments(NamedTuple):
    """The moments that are computed only when one of them is read."""

    cov: jax.Array
    cross_cov: jax.Array
    skewness: jax.Array
    kurtosis: jax.Array


def _weighted_points(inputs: Inputs, index: Index, count: int) -> tuple[Point, jax.Array]:
    """Return the points `index` of a sample of `count`, and their unnormalised importance weights.

    The points are antithetic pairs: each odd one is the mirror image of the one before.
    """
    scale, dtype = 1 + _IMPORTANCE_WIDENING / inputs.dim, inputs.std.dtype
    u = normals(index >> 1, count // BATCHES // 2, inputs.dim, seed=0, num_sets=BATCHES).astype(dtype)
    signs = scale * (1 - 2 * (index & 1).astype(dtype))
    return inputs.at(signs[:, None] * u), math.e ** ((1 - scale**2) / 2 * (u**2).sum(axis=1))


def _within_domain(weights: jax.Array, is_undefined: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return weights that sum to 1 over the points in f's domain, and the probability outside the domain."""
    kept, outside = jnp.sum(jnp.where(jnp.stack([~is_undefined, is_undefined]), weights[None], 0), axis=1)
    return jnp.where(is_undefined, 0, weights) / kept, outside / (kept + outside)


def _standard_errors(weights: jax.Array, deviations: jax.Array) -> jax.Array:
    """The standard errors of weighted means, from the spread of their batches.

    The largest single term is added in quadrature, as an allowance for the unsampled tail beyond it.
    """
    terms = clipped(weights * deviations)
    batches = jnp.sum(terms.reshape(*terms.shape[:-1], BATCHES, -1), axis=-1)
    return _ERROR_SAFETY_FACTOR * safe_sqrt(jnp.sum(batches**2, axis=-1) + jnp.max(terms**2, axis=-1))


def _first_expansion(f: Program, inputs: Inputs, orders: tuple[int, ...]) -> tuple[jax.Array, jax.Array, int]:
    """Expand f to the first of `orders` that it supports. Returns the results of `expansion`, and that order."""
    for order in orders[:-1]:
        with contextlib.suppress(NoDerivativeError):
            return *expansion(f, inputs, order), order
    return *expansion(f, inputs, orders[-1]), orders[-1]


@compiled("orders", "count")
def estimate(f: Program, given: Inputs, orders: tuple[int, ...], count: int) -> tuple[Estimate, jax.Array]:
    """Estimate the mean and std of f(x) from `count` values of f. Returns the estimate and the status flags.

    The control variate is the expansion to the first of `orders` to which f can be differentiated.
    """
    inputs, status, table_error = prepare(given)
    table, is_expanded, order = _first_expansion(f, inputs, orders)
    dim, eps = inputs.dim, float(jnp.finfo(table.dtype).eps)
    polynomial = Polynomial(
        jnp.pad(table[1:], ((1, 0), (0, 0))), Basis.of(inputs, order) if inputs.is_standardised and order else None
    )

    def sampled(index: Index) -> tuple[jax.Array, ...]:
        point, weights = _weighted_points(inputs, index, count)
        return weights, *evaluate_both(f, polynomial, point)

    weights, values, p = in_chunks(sampled, count, numbers_per_point(inputs, polynomial))
    is_undefined = is_outside(values)
    weights, outside = _within_domain(weights, is_undefined)
    origin = jnp.where(is_expanded, table[0], values[jnp.argmax(weights)])
    origin = jnp.where(jnp.isfinite(origin), origin, 0)
    changes = jnp.where(is_undefined[:, None], 0, values - origin[None])
    unit = jax.lax.stop_gradient(jnp.maximum(safe_norm(safe_sqrt(weights)[:, None] * changes), eps * jnp.abs(origin)))
    unit = jnp.where(unit > 0, unit, 1)
    changes, p, table = changes / unit[None], clipped(p / unit[None]), clipped(polynomial.table / unit[None])

    # Rounding an input changes f by its slope in ξ times the rounding error, measured in stds of that input.
    sizes = jnp.where(
        inputs.std[None] > 0, ratio(jnp.stack([jnp.abs(inputs.mean), inputs.cast_error]), inputs.std[None]), 0
    )
    input_rounding, cast_error = matmul(sizes, jnp.abs(table[1 : dim + 1])) if order else (0, 0)
    # Casting the means to the dtype matters if they cancel in f, so that the error exceeds the result's own rounding.
    status |= flag(cast_error > MAX_RELATIVE_ERROR + ROUNDING_ULPS * eps * jnp.abs(origin) / unit, Status.INACCURATE)
    rounding = jax.lax.stop_gradient(eps * (jnp.abs(origin) / unit + input_rounding + 1))
    tolerance = ROUNDING_ULPS * rounding
    errors = jnp.where(is_undefined[:, None], 0, clipped(changes - p))
    agrees = jnp.max(jnp.abs(errors) - ROUNDING_ULPS * eps * jnp.abs(p), axis=0) <= tolerance
    changes = jnp.where(agrees[None], p, changes)
    # Similar sums are stacked into one product, since each XLA kernel takes longer to compile than to run.
    first_moments, second_moments = matmul(jnp.stack([jnp.stack([errors.T, changes.T]) ** k for k in (1, 2)]), weights)
    misfit = jnp.where(agrees, 0, ratio(*(second_moments - first_moments**2)))
    weight = jnp.where(outside > _MAX_OUTSIDE_PROBABILITY, 0, 1 - smoothstep(2 * misfit / _MAX_MISFIT - 1))
    control = ControlVariate(
        polynomial._replace(table=table), origin, unit, jax.lax.stop_gradient(misfit), weight, tolerance * agrees
    )

    components, p = control.weighted.components(dim), weight[None] * p
    centre = components[0] + matmul(weights, changes - p)
    y, p = changes - centre[None], p - components[:1]
    # Both corrections have the factor y − p, so they are exactly 0 if f is the polynomial.
    corrections = jnp.stack([(y - p).T, ((y - p) * (y + p)).T])
    means = matmul(corrections, weights)
    std = safe_sqrt(jnp.sum(components[1:] ** 2, axis=0) + means[1])
    mean_error, variance_error = _standard_errors(weights[None, None], corrections - means[..., None])
    # The probability outside f's domain adds an error, as if f took its most extreme sampled value there.
    largest = jnp.max(jnp.abs(y), axis=0)
    mean_error, variance_error = mean_error + outside * largest, variance_error + outside * largest**2
    std_error = ratio(variance_error, safe_sqrt(std**2 + variance_error) + std)
    mean_error, std_error = mean_error + table_error * std, std_error + table_error * std
    status |= flag(jnp.maximum(mean_error, std_error) > MAX_RELATIVE_ERROR * std, Status.NOT_CONVERGED)
    status |= flag(outside > _MAX_OUTSIDE_PROBABILITY, Status.NONFINITE)

    points = _weighted_points(inputs, np.arange(_ROUNDING_POINTS, dtype=np.uint32), count)[0].x
    inner_rounding = jax.lax.stop_gradient(jax.vmap(functools.partial(rounding_at, f))(points))
    inner_rounding = jax.lax.sort(inner_rounding, 0, is_stable=False)[_ROUNDING_POINTS // 2] / unit
    rounding = jnp.where((second_moments[1] == 0) & (origin == 0), 0, rounding)
    # If f suffers cancellation, its series may have lost as many digits as its values.
    has_cancelled = inner_rounding > ROUNDING_ULPS * rounding
    is_exact, rounding = agrees & (weight == 1) & ~has_cancelled, jnp.maximum(rounding, inner_rounding)
    is_unproven = ~is_polynomial(f, inputs, polynomial)
    may_branch = decides(f.code.jaxpr.jaxpr) & is_unproven & jnp.all(inputs.std > 0)
    # If f may branch, agreement with the polynomial proves nothing: the points may all have rounded to the mean.
    is_doubtful = ((may_branch | ~is_exact) & (std > 0)) | (has_cancelled & jnp.any(inputs.std > 0))
    status |= flag(is_doubtful & (rounding > MAX_RELATIVE_ERROR * std), Status.INACCURATE)
    status |= flag(may_branch & (std == 0), Status.UNCALIBRATED)

    tail_error = (_UNSAMPLED_TAIL_ERROR * (is_unproven | bool(inputs.tables))).astype(std.dtype) * std
    mean_error += tail_error + rounding
    std_error += tail_error + jnp.where(is_exact, ROUNDING_ULPS * eps * std, rounding)
    moments = Estimate(inputs, control, centre, origin + unit * centre, unit * std, unit * mean_error, unit * std_error)
    return moments, (status | flag(~jnp.isfinite(moments.mean + moments.std), Status.NONFINITE)).astype(std.dtype)


def _linear_part(inputs: Inputs, slopes: jax.Array) -> tuple[Polynomial, tuple[jax.Array, jax.Array]]:
    """Return the linear terms in the variables with a finite kurtosis, and the third and fourth moment of their sum."""
    skews, excesses = jnp.zeros((2, inputs.dim), slopes.dtype)
    if inputs.is_standardised:
        rule = inputs.quadrature()
        xi = inputs.standardised(rule.offsets.T).T
        is_known = has_moment(rule, xi, 4)[:, None]
        slopes, xi = jnp.where(is_known, slopes, 0), jnp.where(is_known & (rule.weights > 0), xi, 0)
        skews, excesses = jnp.sum(rule.weights * xi**3, axis=1), jnp.sum(rule.weights * xi**4, axis=1) - 3
    third, excess = matmul(skews, slopes**3), matmul(excesses, slopes**4)
    return Polynomial(jnp.pad(slopes, ((1, 0), (0, 0))), None), (third, excess + 3 * jnp.sum(slopes**2, axis=0) ** 2)


@compiled("count")
def further_moments(f: Program, moments: Estimate, count: int) -> FurtherMoments:
    """Compute the covariances, skewness and kurtosis, at the same points as `estimate`.

    f is evaluated again, so that a `Propagation` need not store the sample.
    """
    inputs, control, dim = moments.inputs, moments.control, moments.inputs.dim
    components, weighted, unit = control.weighted.components(dim), control.weighted, control.unit
    # The skewness and kurtosis use a separate control variate, whose third and fourth moments are known exactly.
    if not inputs.is_standardised and dim < len(weighted.table) <= _MAX_SQUARED_COEFFICIENTS:
        higher_control = weighted._replace(table=weighted.table.at[0].add(-components[0]))
        exact = third_and_fourth_moments(higher_control.table, dim, multiindex.order_of(dim, len(weighted.table)))
    else:
        higher_control, exact = _linear_part(inputs, components[1 : dim + 1])

    def sampled(index: Index) -> tuple[jax.Array, ...]:
        point, weights = _weighted_points(inputs, index, count)
        values, p = evaluate_both(f, control.polynomial, point)
        (y, p), is_undefined = control.standardised_pair(values, p), is_outside(values)
        y, p, kept = y - moments.centre[None], p - components[:1], jnp.where(is_undefined, 0, weights)[:, None]
        # `linear` is the part of the inputs that is linear in ξ, whose covariance with the polynomial is known exactly.
        xi = point.xi if weighted.basis is None else weighted.basis.powers(point.xi)[0]
        linear = inputs.correlated(xi) * inputs.std[None]
        cross = matmul((point.deviations - linear).T, kept * y) + matmul(linear.T, kept * (y - p))
        return weights, is_undefined, y, p, higher_control(point.xi), cross[None] / count

    given, is_undefined, y, p, s, cross = in_chunks(sampled, count, numbers_per_point(inputs, weighted))
    weights, std = _within_domain(given, is_undefined)[0], moments.std / unit
    cross = jnp.sum(cross, axis=0) / jnp.mean(jnp.where(is_undefined, 0, given))
    cross += inputs.std[:, None] * inputs.correlated(components[1 : dim + 1].T).T
    covariance = std[None] ** 2
    if len(std) > 1:
        correction = matmul(((y - p) * weights[:, None]).T, y + p)
        factor = psd_factor(gram(components[1:].T) + (correction + correction.T) / 2)
        covariance = gram(factor * ratio(std, safe_norm(factor, axis=1))[:, None])
    skewness, kurtosis = (ratio(part + matmul(weights, y**k - s**k), std**k) for k, part in zip((3, 4), exact))
    return FurtherMoments(
        scaled(covariance, unit),
        inputs.in_argument_order(cross * unit[None]),
        jnp.where(std == 0, 0, skewness),
        jnp.where(std == 0, 3, jnp.maximum(kurtosis, 1 + skewness**2)),
    )
