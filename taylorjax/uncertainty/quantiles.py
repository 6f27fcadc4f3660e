"""Quantiles and coverage intervals of f(x).

The sorted values of f are the quantiles at some levels. A plain sample takes those levels to be evenly spaced. Here
each is the level of the polynomial's value of the same rank, in a far larger sample of the polynomial alone.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from taylorjax import loops
from taylorjax.numerics import matmul, ratio, safe_norm
from taylorjax.program import Program, compiled
from taylorjax.propagation import ROUNDING_ULPS
from taylorjax.uncertainty.control import Polynomial, evaluated, width
from taylorjax.uncertainty.inputs import Inputs
from taylorjax.uncertainty.moments import Estimate
from taylorjax.uncertainty.sampling import in_chunks, normals, power_of_two_below

# These were set on the training half of the propagation benchmark, and on kinked models of up to 600 inputs.
# Quantiles take so many values of f for each of `num_points`, or half as many beyond so many inputs.
_VALUES_PER_POINT, _MANY_INPUTS = 8, 4096
# The polynomial's sample is so many times as large. It is cut down to the first number of multiplications, but not
# below the size of f's sample. It is left out if it then takes over the second number.
_OVERSAMPLING, _USUAL_WORK, _MOST_WORK = 8, 2**28, 2**30
# The polynomial sets the levels if its misfit is below this. In more than so many inputs a plain sample is less even,
# so a misfit that grows with their square is allowed.
_LARGEST_MISFIT, _FEW_INPUTS = 1e-3, 4
# Rounding is coarse once its tolerance is over this fraction of the std.
_COARSE_ROUNDING = 0.01
# The derivative of a quantile is averaged over a kernel of this width in normal scores.
_SCORE_BANDWIDTH = 0.25
# The shortest interval is sought on this grid of log(lower tail / upper tail), under a kernel of this width.
_LOG_ODDS, _LOG_ODDS_BANDWIDTH = np.linspace(-10, 10, 401), 1.0
# The smoothed optimum is kept unless the plain one is shorter by this fraction, as it may be for a discrete output.
_CLEARLY_SHORTER = 0.01


class Curve(NamedTuple):
    """The quantile function, as (outputs, knots)."""

    levels: jax.Array
    values: jax.Array


def sample_size(dim: int, num_points: int) -> int:
    return _VALUES_PER_POINT * num_points // (2 if dim > _MANY_INPUTS else 1)


def _polynomial_sample(inputs: Inputs, polynomial: Polynomial, count: int) -> jax.Array:
    """Sorted, as (outputs, points).

    The points are reflected so that their first coordinate, which is the most even, lies along the output's slope
    (Imai and Tan, 2006).
    """
    if polynomial.basis is None and len(polynomial.table) == 1 + inputs.dim:  # A line in Gaussians is Gaussian.
        scores = ndtri((jnp.arange(count, dtype=polynomial.table.dtype) + 0.5) / count)
        return jnp.outer(safe_norm(polynomial.table), scores)

    def sample(_: None, column: tuple[jax.Array, jax.Array]) -> tuple[None, jax.Array]:
        one, slope = polynomial._replace(table=column[0][:, None]), ratio(column[1], safe_norm(column[1]))
        normal = slope.at[0].add(jnp.where(slope[0] < 0, -1, 1))

        def values(index: jax.Array) -> jax.Array:
            z = normals(index, count, inputs.dim, seed=3).astype(slope.dtype)
            return one(inputs.at(z - jnp.outer(matmul(z, normal), 2 * normal / jnp.sum(normal**2))).xi)[:, 0]

        return None, jnp.sort(in_chunks(values, count, width(inputs, one)), stable=False)

    return loops.scan(sample, None, (polynomial.table.T, polynomial.components(inputs.dim)[1 : inputs.dim + 1].T))[1]


@compiled("count")
def curve(f: Program, found: Estimate, count: int) -> Curve:
    """Points at which f is NaN are left out."""
    inputs, control, polynomial = found.inputs, found.control, found.control.polynomial
    dtype, size, count = found.std.dtype, width(inputs, polynomial), sample_size(inputs.dim, count)
    values, p = in_chunks(
        lambda index: evaluated(f, polynomial, inputs.at(normals(index, count, inputs.dim, seed=2))), count, size
    )
    # Where f is the polynomial but for coarse rounding, the polynomial has the better values.
    origin, unit, tolerance = (each[None] for each in (control.origin, control.unit, control.tolerance))
    is_rounded = (tolerance > _COARSE_ROUNDING) & (jnp.abs(values - origin - unit * p) < unit * tolerance)
    values = jnp.where(is_rounded, origin + unit * p, values)
    is_lost, limit = jnp.any(jnp.isnan(values), axis=1)[None], float(jnp.finfo(dtype).max) / 4
    values = jnp.sort(jnp.where(is_lost, jnp.inf, jnp.clip(values.T, -limit, limit)), stable=False)
    kept = jnp.sum(~is_lost)
    values = jnp.minimum(values, jnp.where(kept > 0, values[:, kept - 1, None], jnp.nan))
    levels = jnp.broadcast_to(jnp.minimum((jnp.arange(count, dtype=dtype) + 0.5) / kept, 1), values.shape)

    many = min(_OVERSAMPLING * count, max(power_of_two_below(_USUAL_WORK / size / len(values)), count))
    if len(polynomial.table) == 1 or many * size * len(values) > _MOST_WORK:
        return Curve(levels, values)
    is_used = (control.weight > 0) & (control.misfit < _LARGEST_MISFIT * max(inputs.dim / _FEW_INPUTS, 1) ** 2)

    def calibrated() -> jax.Array:
        ranked = jnp.sort(jnp.where(is_lost, jnp.inf, jax.lax.stop_gradient(p).T), stable=False)
        sample = _polynomial_sample(*jax.lax.stop_gradient((inputs, polynomial)), many)
        # Among equal values of the polynomial, as discrete inputs give, the levels stay even.
        margin = ROUNDING_ULPS * jnp.finfo(dtype).eps * (1 + jnp.abs(jnp.nan_to_num(ranked)))
        ends = jax.vmap(jnp.searchsorted)(sample, jnp.stack([ranked - margin, ranked + margin], axis=1))
        return jnp.where(is_used[:, None], jnp.clip(levels, *jnp.unstack(ends.astype(dtype) / many, axis=1)), levels)

    levels = loops.if_needed(jnp.any(is_used), calibrated, levels)
    return Curve(levels, values)


def _kernel(distances: np.ndarray | jax.Array) -> jax.Array:
    """The Gaussian kernel of order 4, which leaves a parabola as it is. Not normalised."""
    return (3 - distances**2) * jnp.exp(-(distances**2) / 2)


@jax.custom_jvp
def _interpolated(levels: jax.Array, values: jax.Array, q: jax.Array) -> jax.Array:
    return jnp.interp(q, levels, values)


@_interpolated.defjvp
def _interpolated_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """A quantile moves as the values near it do on average. One value alone would give a random derivative."""
    (levels, values, q), count = primals, len(primals[0])
    z, at = ndtri(jnp.clip(levels, 0.5 / count, 1 - 0.5 / count)), ndtri(q)
    kernel, steps = _kernel((z[None] - at[:, None]) / _SCORE_BANDWIDTH), jnp.asarray(jnp.gradient(z))
    total = matmul(kernel, steps)
    slope = matmul(kernel, jnp.asarray(jnp.gradient(values))) / jax.scipy.stats.norm.pdf(at)
    tangent = matmul(kernel, steps * tangents[1]) + slope * tangents[2]
    return _interpolated(*primals), tangent / jnp.where(total == 0, 1, total)


@compiled()
def quantiles(curve: Curve, q: jax.Array) -> jax.Array:
    """As (levels, outputs), for a vector of levels. NaN at a level that lies beyond the sample."""
    least = 1 / curve.levels.shape[1]
    is_known = (q >= least) & (q <= 1 - least)
    found = jax.vmap(_interpolated, (0, 0, None), 1)(*curve, jnp.where(is_known, q, 0.5))
    return jnp.where(is_known[:, None], found, jnp.nan)


def _shortest(levels: jax.Array, values: jax.Array, level: jax.Array) -> jax.Array:
    """The width is flat near its minimum, so noise would move that far. The width is therefore smoothed first."""
    at = functools.partial(jnp.interp, xp=levels, fp=jax.lax.stop_gradient(values))
    tails = jax.lax.stop_gradient(1 - level) / (1 + np.exp(-_LOG_ODDS).astype(values.dtype))
    widths = at(tails + jax.lax.stop_gradient(level)) - at(tails)
    # The kernel sees no more than twice the least width, since its side lobes would dig a hole beside a steep rise.
    capped = ratio(jnp.minimum(widths, 2 * jnp.min(widths)), jnp.min(widths))
    grid = jnp.asarray(_LOG_ODDS, values.dtype)
    weights = _kernel((grid[:, None] - grid[None]) / _LOG_ODDS_BANDWIDTH)
    smooth, plain = jnp.argmin(matmul(weights, capped) / jnp.sum(weights, axis=1)), jnp.argmin(widths)
    best = jnp.where(widths[plain] < (1 - _CLEARLY_SHORTER) * widths[smooth], plain, smooth)
    ends, least = jnp.stack([tails[best], tails[best] + level]), 0.25 / len(levels)
    return _interpolated(levels, values, jnp.clip(ends, least, 1 - least))


@compiled("is_shortest")
def interval(curve: Curve, level: jax.Array, is_shortest: bool) -> jax.Array:
    """As (2, outputs)."""
    symmetric = quantiles(curve, jnp.stack([1 - level, 1 + level]) / 2)
    found = jax.vmap(_shortest, (0, 0, None), 1)(*curve, level) if is_shortest else symmetric
    return jnp.where(jnp.isnan(symmetric) | (level <= 0), jnp.nan, found)
