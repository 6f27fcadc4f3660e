"""Quantiles and coverage intervals of f(x), with the Taylor polynomial as a control variate.

The sorted values of f are its quantiles at some probability levels. Plain Monte Carlo takes those levels to be evenly
spaced. Here the k-th value of f gets the level of the polynomial's k-th value at the same points, which is read from a
far larger sample of the polynomial alone.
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
from taylorjax.uncertainty.control import Polynomial, evaluate_both, numbers_per_point
from taylorjax.uncertainty.inputs import Inputs
from taylorjax.uncertainty.moments import Estimate
from taylorjax.uncertainty.sampling import in_chunks, normals, power_of_two_below

# These constants were set on the training half of the propagation benchmark, and on kinked models of up to 600 inputs.
# Quantiles use this many times `num_points` values of f, or half as many with over `_MANY_INPUTS` inputs.
_VALUES_PER_POINT, _MANY_INPUTS = 8, 4096
# The polynomial's sample is `_OVERSAMPLING` times as large as f's. It is reduced to fit `_TARGET_MULTIPLICATIONS`, but
# not below the size of f's sample, and is skipped if it then needs over `_MAX_MULTIPLICATIONS`.
_OVERSAMPLING, _TARGET_MULTIPLICATIONS, _MAX_MULTIPLICATIONS = 8, 2**28, 2**30
# The polynomial sets the levels if Var[f − polynomial] / Var[f] is below `_MAX_MISFIT`. With over `_FEW_INPUTS` inputs
# the limit grows with the square of their number, since the plain sample is then less uniform.
_MAX_MISFIT, _FEW_INPUTS = 1e-3, 4
# Rounding error counts as coarse if `ControlVariate.tolerance` exceeds this fraction of the std.
_COARSE_ROUNDING = 0.01
# The bandwidth, in normal scores, of the smoothing kernel that averages the derivative of a quantile.
_SCORE_BANDWIDTH = 0.25
# The grid of log(lower tail / upper tail) on which the shortest interval is sought, and the smoothing bandwidth on it.
_LOG_ODDS, _LOG_ODDS_BANDWIDTH = np.linspace(-10, 10, 401), 1.0
# The unsmoothed optimum is used only if it is shorter by this fraction, as it may be for a discrete output.
_CLEARLY_SHORTER = 0.01


class QuantileCurve(NamedTuple):
    """The piecewise linear quantile function of each output. Both arrays are (outputs, knots)."""

    levels: jax.Array
    values: jax.Array


def sample_size(dim: int, num_points: int) -> int:
    return _VALUES_PER_POINT * num_points // (2 if dim > _MANY_INPUTS else 1)


def _polynomial_sample(inputs: Inputs, polynomial: Polynomial, count: int) -> jax.Array:
    """Return `count` sorted values of the polynomial, as (outputs, points).

    A Householder reflection aligns the points' first coordinate, which is the most uniform, with the output's gradient
    (Imai and Tan, 2006).
    """
    if polynomial.basis is None and len(polynomial.table) == 1 + inputs.dim:  # Linear in Gaussians, so Gaussian.
        scores = ndtri((jnp.arange(count, dtype=polynomial.table.dtype) + 0.5) / count)
        return jnp.outer(safe_norm(polynomial.table), scores)

    def sample(_: None, column: tuple[jax.Array, jax.Array]) -> tuple[None, jax.Array]:
        one, slope = polynomial._replace(table=column[0][:, None]), ratio(column[1], safe_norm(column[1]))
        normal = slope.at[0].add(jnp.where(slope[0] < 0, -1, 1))

        def values(index: jax.Array) -> jax.Array:
            z = normals(index, count, inputs.dim, seed=3).astype(slope.dtype)
            return one(inputs.at(z - jnp.outer(matmul(z, normal), 2 * normal / jnp.sum(normal**2))).xi)[:, 0]

        return None, jnp.sort(in_chunks(values, count, numbers_per_point(inputs, one)), stable=False)

    return loops.scan(sample, None, (polynomial.table.T, polynomial.components(inputs.dim)[1 : inputs.dim + 1].T))[1]


@compiled("count")
def curve(f: Program, moments: Estimate, count: int) -> QuantileCurve:
    """Estimate the quantile functions, leaving out the points at which f is NaN. `count` is `num_points`."""
    inputs, control, polynomial = moments.inputs, moments.control, moments.control.polynomial
    dtype, size, count = moments.std.dtype, numbers_per_point(inputs, polynomial), sample_size(inputs.dim, count)
    values, p = in_chunks(
        lambda index: evaluate_both(f, polynomial, inputs.at(normals(index, count, inputs.dim, seed=2))), count, size
    )
    # Where f differs from the polynomial only by coarse rounding error, the polynomial's values are more accurate.
    origin, unit, tolerance = (each[None] for each in (control.origin, control.unit, control.tolerance))
    is_rounded = (tolerance > _COARSE_ROUNDING) & (jnp.abs(values - origin - unit * p) < unit * tolerance)
    values = jnp.where(is_rounded, origin + unit * p, values)
    is_nan, limit = jnp.any(jnp.isnan(values), axis=1)[None], float(jnp.finfo(dtype).max) / 4
    values = jnp.sort(jnp.where(is_nan, jnp.inf, jnp.clip(values.T, -limit, limit)), stable=False)
    kept = jnp.sum(~is_nan)
    values = jnp.minimum(values, jnp.where(kept > 0, values[:, kept - 1, None], jnp.nan))
    levels = jnp.broadcast_to(jnp.minimum((jnp.arange(count, dtype=dtype) + 0.5) / kept, 1), values.shape)

    polynomial_count = min(
        _OVERSAMPLING * count, max(power_of_two_below(_TARGET_MULTIPLICATIONS / size / len(values)), count)
    )
    if len(polynomial.table) == 1 or polynomial_count * size * len(values) > _MAX_MULTIPLICATIONS:
        return QuantileCurve(levels, values)
    is_used = (control.weight > 0) & (control.misfit < _MAX_MISFIT * max(inputs.dim / _FEW_INPUTS, 1) ** 2)

    def calibrated() -> jax.Array:
        ranked = jnp.sort(jnp.where(is_nan, jnp.inf, jax.lax.stop_gradient(p).T), stable=False)
        sample = _polynomial_sample(*jax.lax.stop_gradient((inputs, polynomial)), polynomial_count)
        # Among equal values of the polynomial, which discrete inputs produce, the levels stay evenly spaced.
        margin = ROUNDING_ULPS * jnp.finfo(dtype).eps * (1 + jnp.abs(jnp.nan_to_num(ranked)))
        ends = jax.vmap(jnp.searchsorted)(sample, jnp.stack([ranked - margin, ranked + margin], axis=1))
        return jnp.where(
            is_used[:, None], jnp.clip(levels, *jnp.unstack(ends.astype(dtype) / polynomial_count, axis=1)), levels
        )

    levels = loops.if_needed(jnp.any(is_used), calibrated, levels)
    return QuantileCurve(levels, values)


def _smoothing_kernel(distances: np.ndarray | jax.Array) -> jax.Array:
    """The fourth-order Gaussian smoothing kernel, which leaves a parabola unchanged. It is not normalised."""
    return (3 - distances**2) * jnp.exp(-(distances**2) / 2)


@jax.custom_jvp
def _interpolated(levels: jax.Array, values: jax.Array, q: jax.Array) -> jax.Array:
    return jnp.interp(q, levels, values)


@_interpolated.defjvp
def _interpolated_jvp(primals: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
    """Average the tangents of the values near each quantile, since the tangent of a single value is noisy."""
    (levels, values, q), count = primals, len(primals[0])
    z, at = ndtri(jnp.clip(levels, 0.5 / count, 1 - 0.5 / count)), ndtri(q)
    kernel, steps = _smoothing_kernel((z[None] - at[:, None]) / _SCORE_BANDWIDTH), jnp.asarray(jnp.gradient(z))
    total = matmul(kernel, steps)
    slope = matmul(kernel, jnp.asarray(jnp.gradient(values))) / jax.scipy.stats.norm.pdf(at)
    tangent = matmul(kernel, steps * tangents[1]) + slope * tangents[2]
    return _interpolated(*primals), tangent / jnp.where(total == 0, 1, total)


@compiled()
def quantiles(curve: QuantileCurve, q: jax.Array) -> jax.Array:
    """Return the quantiles at the vector of levels `q`, as (levels, outputs). A level beyond the sample gives NaN."""
    least = 1 / curve.levels.shape[1]
    is_known = (q >= least) & (q <= 1 - least)
    found = jax.vmap(_interpolated, (0, 0, None), 1)(*curve, jnp.where(is_known, q, 0.5))
    return jnp.where(is_known[:, None], found, jnp.nan)


def _shortest(levels: jax.Array, values: jax.Array, level: jax.Array) -> jax.Array:
    """Return the ends of one output's shortest interval that has probability `level`.

    The width is smoothed before it is minimised: it is flat near its minimum, so noise would shift the minimiser far.
    """
    at = functools.partial(jnp.interp, xp=levels, fp=jax.lax.stop_gradient(values))
    tails = jax.lax.stop_gradient(1 - level) / (1 + np.exp(-_LOG_ODDS).astype(values.dtype))
    widths = at(tails + jax.lax.stop_gradient(level)) - at(tails)
    # Cap the widths at twice the smallest. Otherwise the smoothing kernel's negative lobes would create a false minimum
    # beside a steep rise.
    capped = ratio(jnp.minimum(widths, 2 * jnp.min(widths)), jnp.min(widths))
    grid = jnp.asarray(_LOG_ODDS, values.dtype)
    weights = _smoothing_kernel((grid[:, None] - grid[None]) / _LOG_ODDS_BANDWIDTH)
    smooth, plain = jnp.argmin(matmul(weights, capped) / jnp.sum(weights, axis=1)), jnp.argmin(widths)
    best = jnp.where(widths[plain] < (1 - _CLEARLY_SHORTER) * widths[smooth], plain, smooth)
    ends, least = jnp.stack([tails[best], tails[best] + level]), 0.25 / len(levels)
    return _interpolated(levels, values, jnp.clip(ends, least, 1 - least))


@compiled("is_shortest")
def interval(curve: QuantileCurve, level: jax.Array, is_shortest: bool) -> jax.Array:
    """Return the ends of each output's coverage interval, as (2, outputs)."""
    symmetric = quantiles(curve, jnp.stack([1 - level, 1 + level]) / 2)
    found = jax.vmap(_shortest, (0, 0, None), 1)(*curve, level) if is_shortest else symmetric
    return jnp.where(jnp.isnan(symmetric) | (level <= 0), jnp.nan, found)
