"""The moments of f(x): those of the Taylor polynomial, which are exact, and a sampled correction."""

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
from taylorjax.uncertainty.control import Control, Polynomial, evaluated, expansion, is_outside, is_polynomial, width
from taylorjax.uncertainty.inputs import LARGEST_ERROR, Inputs, Point, has_moment, prepared
from taylorjax.uncertainty.sampling import Index, in_chunks, normals

# The sample is so many independent batches, whose spread gives the error bars.
BATCHES = 16
# These were tuned on the training half of the propagation benchmark.
# The points are spread wider than the Gaussian and weighted back, to see its tails. The weights reach e to this power.
_WIDENING = 0.7
# The polynomial is given up as the variance of its error rises to this fraction of f's.
_USELESS = 0.3
# The error bars are this many times those of the batches.
_MARGIN = 1.25
# Unless f is sure to be the polynomial, the error bars add this fraction of the std for what lies beyond the points.
_UNSEEN = 2e-4
# Moments are those within the domain of f. With more than this probability outside it, a flag is set.
_MOST_LOST = 1e-4
# Squaring a polynomial takes the square of this many products. With more coefficients, only its linear part is used.
_MOST_SQUARED = 500
# The rounding of f is its median at so many points, since one may be near a cancellation that the rest are far from.
_ROUNDING_POINTS = 5


class Estimate(NamedTuple):
    """What `propagate` computes at once. The moments are by output."""

    inputs: Inputs
    control: Control
    centre: jax.Array  # the mean, in the units of the control
    mean: jax.Array
    std: jax.Array
    mean_error: jax.Array
    std_error: jax.Array


class Details(NamedTuple):
    cov: jax.Array
    cross_cov: jax.Array
    skewness: jax.Array
    kurtosis: jax.Array


def _points(inputs: Inputs, index: Index, count: int) -> tuple[Point, jax.Array]:
    """These of the `count` points, and their importance weights. Each odd point is the mirror image of the last."""
    scale, dtype = 1 + _WIDENING / inputs.dim, inputs.std.dtype
    u = normals(index >> 1, count // BATCHES // 2, inputs.dim, seed=0, num_sets=BATCHES).astype(dtype)
    signs = scale * (1 - 2 * (index & 1).astype(dtype))
    return inputs.at(signs[:, None] * u), math.e ** ((1 - scale**2) / 2 * (u**2).sum(axis=1))


def _within_domain(weights: jax.Array, is_lost: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Weights that sum to 1 over the points in the domain, and the probability outside it."""
    kept, lost = jnp.sum(jnp.where(jnp.stack([~is_lost, is_lost]), weights[None], 0), axis=1)
    return jnp.where(is_lost, 0, weights) / kept, lost / (kept + lost)


def _errors(weights: jax.Array, deviations: jax.Array) -> jax.Array:
    """The stds of weighted means, from their batches. The term that counts most stands for the tail beyond it."""
    terms = clipped(weights * deviations)
    batches = jnp.sum(terms.reshape(*terms.shape[:-1], BATCHES, -1), axis=-1)
    return _MARGIN * safe_sqrt(jnp.sum(batches**2, axis=-1) + jnp.max(terms**2, axis=-1))


def _first_expansion(f: Program, inputs: Inputs, orders: tuple[int, ...]) -> tuple[jax.Array, jax.Array, int]:
    for order in orders[:-1]:
        with contextlib.suppress(NoDerivativeError):
            return *expansion(f, inputs, order), order
    return *expansion(f, inputs, orders[-1]), orders[-1]


@compiled("orders", "count")
def estimate(f: Program, given: Inputs, orders: tuple[int, ...], count: int) -> tuple[Estimate, jax.Array]:
    """From `count` values of f, and its expansion to the first of the `orders` that it has. Also returns the status."""
    inputs, status, table_error = prepared(given)
    table, is_expanded, order = _first_expansion(f, inputs, orders)
    dim, eps = inputs.dim, float(jnp.finfo(table.dtype).eps)
    polynomial = Polynomial(
        jnp.pad(table[1:], ((1, 0), (0, 0))), Basis.of(inputs, order) if inputs.is_standardised and order else None
    )

    def sampled(index: Index) -> tuple[jax.Array, ...]:
        point, weights = _points(inputs, index, count)
        return weights, *evaluated(f, polynomial, point)

    weights, values, p = in_chunks(sampled, count, width(inputs, polynomial))
    is_lost = is_outside(values)
    weights, lost = _within_domain(weights, is_lost)
    origin = jnp.where(is_expanded, table[0], values[jnp.argmax(weights)])
    origin = jnp.where(jnp.isfinite(origin), origin, 0)
    changes = jnp.where(is_lost[:, None], 0, values - origin[None])
    unit = jax.lax.stop_gradient(jnp.maximum(safe_norm(safe_sqrt(weights)[:, None] * changes), eps * jnp.abs(origin)))
    unit = jnp.where(unit > 0, unit, 1)
    changes, p, table = changes / unit[None], clipped(p / unit[None]), clipped(polynomial.table / unit[None])

    # An input is rounded too, and moves f by its slope in ξ times the fraction of a std that this is.
    sizes = jnp.where(
        inputs.std[None] > 0, ratio(jnp.stack([jnp.abs(inputs.mean), inputs.cast_error]), inputs.std[None]), 0
    )
    drift, cast_error = matmul(sizes, jnp.abs(table[1 : dim + 1])) if order else (0, 0)
    # The rounding of the means matters if f cancels them, so that it exceeds the rounding of the result.
    status |= flag(cast_error > LARGEST_ERROR + ROUNDING_ULPS * eps * jnp.abs(origin) / unit, Status.INACCURATE)
    rounding = jax.lax.stop_gradient(eps * (jnp.abs(origin) / unit + drift + 1))
    tolerance = ROUNDING_ULPS * rounding
    errors = jnp.where(is_lost[:, None], 0, clipped(changes - p))
    agrees = jnp.max(jnp.abs(errors) - ROUNDING_ULPS * eps * jnp.abs(p), axis=0) <= tolerance
    changes = jnp.where(agrees[None], p, changes)
    # Sums of one kind are stacked, since each kernel costs more to compile than to run.
    firsts, seconds = matmul(jnp.stack([jnp.stack([errors.T, changes.T]) ** k for k in (1, 2)]), weights)
    misfit = jnp.where(agrees, 0, ratio(*(seconds - firsts**2)))
    weight = jnp.where(lost > _MOST_LOST, 0, 1 - smoothstep(2 * misfit / _USELESS - 1))
    control = Control(
        polynomial._replace(table=table), origin, unit, jax.lax.stop_gradient(misfit), weight, tolerance * agrees
    )

    components, p = control.used.components(dim), weight[None] * p
    centre = components[0] + matmul(weights, changes - p)
    y, p = changes - centre[None], p - components[:1]
    # The corrections are written in the difference of the two, which is exactly 0 for a polynomial.
    corrections = jnp.stack([(y - p).T, ((y - p) * (y + p)).T])
    means = matmul(corrections, weights)
    std = safe_sqrt(jnp.sum(components[1:] ** 2, axis=0) + means[1])
    mean_error, variance_error = _errors(weights[None, None], corrections - means[..., None])
    # What is lost might have been anything that was seen.
    largest = jnp.max(jnp.abs(y), axis=0)
    mean_error, variance_error = mean_error + lost * largest, variance_error + lost * largest**2
    std_error = ratio(variance_error, safe_sqrt(std**2 + variance_error) + std)
    mean_error, std_error = mean_error + table_error * std, std_error + table_error * std
    status |= flag(jnp.maximum(mean_error, std_error) > LARGEST_ERROR * std, Status.NOT_CONVERGED)
    status |= flag(lost > _MOST_LOST, Status.NONFINITE)

    points = _points(inputs, np.arange(_ROUNDING_POINTS, dtype=np.uint32), count)[0].x
    inner_rounding = jax.lax.stop_gradient(jax.vmap(functools.partial(rounding_at, f))(points))
    inner_rounding = jax.lax.sort(inner_rounding, 0, is_stable=False)[_ROUNDING_POINTS // 2] / unit
    rounding = jnp.where((seconds[1] == 0) & (origin == 0), 0, rounding)
    # Where f cancels, its series may have lost as many digits as its values.
    has_cancelled = inner_rounding > ROUNDING_ULPS * rounding
    is_exact, rounding = agrees & (weight == 1) & ~has_cancelled, jnp.maximum(rounding, inner_rounding)
    is_unproven = ~is_polynomial(f, inputs, polynomial)
    may_branch = decides(f.code.jaxpr.jaxpr) & is_unproven & jnp.all(inputs.std > 0)
    # Points that all round to the mean agree with the polynomial whatever branches there are.
    is_doubtful = ((may_branch | ~is_exact) & (std > 0)) | (has_cancelled & jnp.any(inputs.std > 0))
    status |= flag(is_doubtful & (rounding > LARGEST_ERROR * std), Status.INACCURATE)
    status |= flag(may_branch & (std == 0), Status.UNCALIBRATED)

    unseen = (_UNSEEN * (is_unproven | bool(inputs.tables))).astype(std.dtype) * std
    mean_error += unseen + rounding
    std_error += unseen + jnp.where(is_exact, ROUNDING_ULPS * eps * std, rounding)
    found = Estimate(inputs, control, centre, origin + unit * centre, unit * std, unit * mean_error, unit * std_error)
    return found, (status | flag(~jnp.isfinite(found.mean + found.std), Status.NONFINITE)).astype(std.dtype)


def _linear_part(inputs: Inputs, slopes: jax.Array) -> tuple[Polynomial, tuple[jax.Array, jax.Array]]:
    """The polynomial's terms of degree 1 in the variables that have a kurtosis, and their third and fourth moments."""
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
def details(f: Program, found: Estimate, count: int) -> Details:
    """From the same values of f as the estimate, which are computed again so that a result stays small."""
    inputs, control, dim = found.inputs, found.control, found.inputs.dim
    components, used, unit = control.used.components(dim), control.used, control.unit
    # Third and fourth moments have a control variate of their own, for which they are known.
    if not inputs.is_standardised and dim < len(used.table) <= _MOST_SQUARED:
        simple = used._replace(table=used.table.at[0].add(-components[0]))
        exact = third_and_fourth_moments(simple.table, dim, multiindex.order_of(dim, len(used.table)))
    else:
        simple, exact = _linear_part(inputs, components[1 : dim + 1])

    def sampled(index: Index) -> tuple[jax.Array, ...]:
        point, weights = _points(inputs, index, count)
        values, p = evaluated(f, control.polynomial, point)
        (y, p), is_lost = control.pair(values, p), is_outside(values)
        y, p, kept = y - found.centre[None], p - components[:1], jnp.where(is_lost, 0, weights)[:, None]
        # This part of the inputs is linear in ξ, so its covariance with the polynomial is exact.
        xi = point.xi if used.basis is None else used.basis.powers(point.xi)[0]
        linear = inputs.correlated(xi) * inputs.std[None]
        cross = matmul((point.deviations - linear).T, kept * y) + matmul(linear.T, kept * (y - p))
        return weights, is_lost, y, p, simple(point.xi), cross[None] / count

    given, is_lost, y, p, s, cross = in_chunks(sampled, count, width(inputs, used))
    weights, std = _within_domain(given, is_lost)[0], found.std / unit
    cross = jnp.sum(cross, axis=0) / jnp.mean(jnp.where(is_lost, 0, given))
    cross += inputs.std[:, None] * inputs.correlated(components[1 : dim + 1].T).T
    covariance = std[None] ** 2
    if len(std) > 1:
        correction = matmul(((y - p) * weights[:, None]).T, y + p)
        factor = psd_factor(gram(components[1:].T) + (correction + correction.T) / 2)
        covariance = gram(factor * ratio(std, safe_norm(factor, axis=1))[:, None])
    skewness, kurtosis = (ratio(part + matmul(weights, y**k - s**k), std**k) for k, part in zip((3, 4), exact))
    return Details(
        scaled(covariance, unit),
        inputs.in_order(cross * unit[None]),
        jnp.where(std == 0, 0, skewness),
        jnp.where(std == 0, 3, jnp.maximum(kurtosis, 1 + skewness**2)),
    )
