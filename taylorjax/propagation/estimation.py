"""The moments of f of a Gaussian: those of its polynomial, which are exact, and a sampled correction.

The error of a sample is mostly the same for f as for the polynomial, so the difference between them has little.
"""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from taylorjax.differentiation import NoDerivativeError, in_basis
from taylorjax.errors import rounding_at
from taylorjax.numerics import clipped, gram, matmul, psd_factor, ratio, safe_norm, safe_sqrt, smoothstep
from taylorjax.polynomials import hermite_components, monomials, multiindex, third_and_fourth_moments
from taylorjax.program import Program, compiled, decides, polynomial_degrees
from taylorjax.propagation import shares
from taylorjax.propagation.gaussians import Gaussian
from taylorjax.propagation.linearisation import ROUNDING_ULPS
from taylorjax.propagation.sampling import BATCHES, Points
from taylorjax.propagation.units import Covariance, scaled
from taylorjax.propagation.values import outside_domain, values_at
from taylorjax.status import Status, flag

# These were tuned on the training half of the propagation benchmark.
# The polynomial is given up as the variance of its error rises to this share of f's.
_USELESS = 0.3
# The error bars are this many times those of the batches. An error above this share of the std sets a flag.
_MARGIN, _LARGEST_ERROR = 1.25, 0.02
# Unless f is sure to be the polynomial, the error bars add this share of the std for what lies beyond the points.
_UNSEEN = 2e-4
# Moments are those within the domain of f. With more than this probability outside it, a flag is set.
_MOST_LOST = 1e-4
# Squaring a polynomial takes the square of this many products. With more coefficients, the sample has to do.
_MOST_SQUARED = 500
# The rounding of f is its median at so many points, since one may be near a cancellation that the rest are far from.
_ROUNDING_POINTS = 5


class Moments(NamedTuple):
    """By output, on the last axis."""

    mean: jax.Array
    std: jax.Array
    cov: jax.Array
    cross_cov: jax.Array
    skewness: jax.Array
    kurtosis: jax.Array
    mean_error: jax.Array
    std_error: jax.Array
    shares: jax.Array


class _Sample(NamedTuple):
    """Of each output, less some origin and over some unit that bring it to about 1."""

    f: jax.Array  # (points, outputs)
    p: jax.Array  # the polynomial, or as much of it as helps
    table: jax.Array  # of that
    origin: jax.Array
    unit: jax.Array
    rounding: jax.Array  # of the input and the result alone
    inner_rounding: jax.Array  # of f's operations
    weights: jax.Array  # (points,)
    lost: jax.Array  # the probability outside the domain
    is_lost: jax.Array  # (points,)


def _flat_table(f: Program, basis: jax.Array, point: jax.Array, order: int) -> jax.Array:
    return in_basis(f, point, basis, order).ravel()


def _values_or_zeros(f: Any, points: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """And which points are outside the domain. f has `size` outputs."""
    values = values_at(f, points, is_needed := jnp.ones(size, bool))
    is_outside = outside_domain(values, is_needed)
    return jnp.where(is_outside[:, None], 0, values), is_outside


def _sample(f: Program, x: Gaussian, z: jax.Array, weights: Any, order: int) -> _Sample:
    """Only the first points have weights."""
    dim, eps, count = len(x.mean), jnp.finfo(z.dtype).eps, len(weights)
    points = x.mean[None] + matmul(z, x.factor.T)
    values, is_lost = _values_or_zeros(f, points, f.outputs.size)
    lost = jnp.sum(jnp.where(is_lost[:count], weights, 0))
    weights = jnp.where(is_lost[:count], 0, weights) / (1 - lost)
    table, inside = jnp.zeros_like(values, shape=(multiindex.count(dim, order), values.shape[1])), jnp.argmax(weights)
    origin = values[inside]
    if order:
        expansion = jax.tree_util.Partial(functools.partial(_flat_table, order=order), f, x.factor)
        (flat,), (is_useless,) = _values_or_zeros(expansion, x.mean[None], table.size)
        origin = jnp.where(is_useless, origin, flat[: len(origin)])
        table = flat.reshape(table.shape).at[0].set(0)
    changes = jnp.where(is_lost[:, None], 0, values - origin[None])

    unit = safe_norm(safe_sqrt(weights)[:, None] * changes[:count])
    unit = jax.lax.stop_gradient(jnp.maximum(unit, eps * jnp.abs(origin)))
    unit = jnp.where(unit > 0, unit, 1)
    changes, table = changes / unit[None], clipped(table / unit[None])
    p = clipped(matmul(monomials(z.T, order).T, table))
    # An input is rounded too, and moves f by its slope in z times the share of a std that this is.
    drift = (
        matmul(
            ratio(jnp.abs(x.mean), safe_norm(x.factor, axis=1)) * jnp.any(x.factor != 0, axis=1),
            jnp.abs(table[1 : dim + 1]),
        )
        if order
        else 0
    )
    rounding = jax.lax.stop_gradient(eps * (jnp.abs(origin) / unit + drift + 1))
    errors = jnp.where(is_lost[:, None], 0, changes - p)
    agrees = jnp.all(jnp.abs(errors) <= ROUNDING_ULPS * (rounding[None] + eps * jnp.abs(p)), axis=0)
    changes = jnp.where(agrees[None], p, changes)

    misfit = ratio(*(_variance(weights, each[:count]) for each in (clipped(changes - p), changes)))
    share = jnp.where(lost > _MOST_LOST, 0, 1 - smoothstep(2 * misfit / _USELESS - 1))
    inner = jax.vmap(functools.partial(rounding_at, f))(points[jnp.argsort(is_lost[:count])[:_ROUNDING_POINTS]])
    roundings = rounding, jnp.median(inner, axis=0) / unit
    return _Sample(changes, share[None] * p, share[None] * table, origin, unit, *roundings, weights, lost, is_lost)


def _variance(weights: jax.Array, values: jax.Array) -> jax.Array:
    return matmul(weights, (values - matmul(weights, values)[None]) ** 2)


def _error(weights: jax.Array, values: jax.Array) -> jax.Array:
    """The std of a weighted mean, from its batches. The term that counts most stands for the tail beyond it."""
    terms = weights[:, None] * (values - matmul(weights, values)[None])
    batches = jnp.sum(terms.reshape(BATCHES, -1, terms.shape[1]), axis=1)
    return _MARGIN * safe_norm(jnp.vstack([batches, jnp.max(jnp.abs(terms), axis=0)]))


def _shares(sample: _Sample, components: jax.Array, points: Points, order: int) -> jax.Array:
    count, dim = points.z.shape
    is_whole = ~jnp.any(sample.is_lost[count:].reshape(-1, dim + 1), axis=1)
    f, p = (each[count:].reshape(len(is_whole), dim + 1, -1) for each in (sample.f, sample.p))
    return shares.combined(shares.of_polynomial(components, dim, max(order, 1)), f, p, is_whole, points)


@compiled("orders")
def estimate(
    f: Program, mean: jax.Array, cov: Covariance, points: Points, orders: tuple[int, ...]
) -> tuple[Moments, jax.Array]:
    """At the first of the `orders` to which f can be differentiated."""
    for order in orders[:-1]:
        with contextlib.suppress(NoDerivativeError):
            return _estimate(f, mean, cov, points, order)
    return _estimate(f, mean, cov, points, orders[-1])


def _estimate(f: Program, mean: jax.Array, cov: Covariance, points: Points, order: int) -> tuple[Moments, jax.Array]:
    x, (count, dim) = Gaussian.of(mean, cov.unit[:, None] * shares.fair_factor(cov.matrix)), points.z.shape
    sample = _sample(f, x, jnp.concatenate([points.z, shares.walks(points).reshape(-1, dim)]), points.weights, order)
    weights, components = sample.weights, hermite_components(sample.table, dim, order)
    shift = components[0] + matmul(weights, sample.f[:count] - sample.p[:count])
    y, p = sample.f[:count] - shift[None], sample.p[:count] - components[:1]

    # Written in their difference, which is exactly 0 for a polynomial.
    correction = matmul(((y - p) * weights[:, None]).T, y + p)
    covariance = gram(components[1:].T) + (correction + correction.T) / 2
    std = safe_sqrt(jnp.diagonal(covariance))
    if len(std) > 1:
        factor = psd_factor(covariance)
        covariance = gram(factor * ratio(std, safe_norm(factor, axis=1))[:, None])
    cross = matmul(x.factor, components[1 : dim + 1] + matmul(points.z.T, weights[:, None] * (y - p)))
    higher = [matmul(weights, y**k) for k in (3, 4)]
    if order and multiindex.count(dim, order) <= _MOST_SQUARED:
        exact = third_and_fourth_moments(sample.table.at[0].add(-components[0]), dim, order)
        higher = [moment + matmul(weights, y**k - p**k) for k, moment in zip((3, 4), exact)]
    skewness, kurtosis = (ratio(moment, std**k) for k, moment in zip((3, 4), higher))
    kurtosis = jnp.where(std > 0, jnp.maximum(kurtosis, 1 + skewness**2), 3)

    # What is lost might have been anything that was seen.
    mean_error = _error(weights, y - p) + sample.lost * jnp.max(jnp.abs(y), axis=0)
    variance_error = _error(weights, y**2 - p**2) + sample.lost * jnp.max(y**2, axis=0)
    std_error = ratio(variance_error, safe_sqrt(std**2 + variance_error) + std)
    is_rough = jnp.maximum(mean_error, std_error) > _LARGEST_ERROR * std
    status = flag(is_rough, Status.NOT_CONVERGED) | flag(sample.lost > _MOST_LOST, Status.NONFINITE)
    rounding = jnp.where(jnp.all(sample.f == 0, axis=0) & (sample.origin == 0), 0, sample.rounding)
    # Where f cancels, its series may have lost as many digits as its values.
    has_cancelled = sample.inner_rounding > ROUNDING_ULPS * rounding
    is_polynomial = jnp.all(sample.f == sample.p, axis=0) & ~has_cancelled
    rounding = jnp.maximum(rounding, sample.inner_rounding)
    may_branch = decides(f.code.jaxpr.jaxpr) & (polynomial_degrees(f) > order) & jnp.all(x.spreads > 0)
    # Points that all round to the mean agree with the polynomial whatever branches there are.
    is_doubtful = ((may_branch | ~is_polynomial) & (std > 0)) | (has_cancelled & jnp.any(x.spreads > 0))
    status |= flag(is_doubtful & (rounding > _LARGEST_ERROR * std), Status.INACCURATE)
    status |= flag(may_branch & (std == 0), Status.UNCALIBRATED)

    unit, unseen = sample.unit, (_UNSEEN * (polynomial_degrees(f) > order)).astype(std.dtype) * std
    moments = Moments(
        sample.origin + unit * shift,
        unit * std,
        scaled(covariance, unit),
        cross * unit[None],
        jnp.where(std > 0, skewness, 0),
        kurtosis,
        unit * (mean_error + unseen + rounding),
        unit
        * (std_error + unseen + jnp.where(is_polynomial, ROUNDING_ULPS * jnp.finfo(std.dtype).eps * std, rounding)),
        _shares(sample, components, points, order),
    )
    status |= flag(~jnp.isfinite(moments.mean + moments.std), Status.NONFINITE)
    return moments, status | flag(jnp.isnan(cov.matrix), Status.INVALID_HYPERPARAMETER)
