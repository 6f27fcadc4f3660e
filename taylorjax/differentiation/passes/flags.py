"""Status flags from the diagnostics of the audit. Tables have a row for each monomial and a column for each output."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation.rules.scope import Diagnostic, Diagnostics
from taylorjax.polynomials import multiindex
from taylorjax.status import Status, flag

# A loop is probed for being a search once a decision in it is this many times nearer to flipping than the probe.
SUSPECT_NEARNESS = 10
# The share by which a probe may miss the slope, since an adaptive solver's result is no smoother than its tolerance.
_SLOPE_TOLERANCE = 1e-3
# Sides may differ by this many times the rounding noise, of which a repeated pass gives one sample.
_NOISE_MARGIN = 256
# The predicted rounding error is a rough guess, and only decides whether to measure it.
_PREDICTION_MARGIN = 10
# At this power of eps, a rate costs half the digits by the third order.
_RUINOUS_RATE_POWER = -1 / 6
# A probe may also miss by so many times √eps of the change, and so many roundings of the value.
_PROBE_ROOT_ULPS, _PROBE_ULPS = 30, 64


def status_of(diagnostics: Diagnostics, table: jax.Array) -> jax.Array:
    flags = {
        Diagnostic.UNRESOLVED_TIE: Status.NONSMOOTH | Status.INACCURATE,
        Diagnostic.INACCURATE: Status.INACCURATE,
        Diagnostic.NOT_CONVERGED: Status.NOT_CONVERGED,
    }
    is_found = diagnostics > 0
    # A norm of 0 matters only if it has spoilt a derivative.
    status = flag(is_found[Diagnostic.CONE] & jnp.isfinite(table[0])[None] & ~jnp.isfinite(table), Status.NONSMOOTH)
    for diagnostic, value in flags.items():
        status |= flag(is_found[diagnostic], value)
    return status


def sides_differ(table: jax.Array, gap: jax.Array, noise: jax.Array, dim: int, order: int) -> jax.Array:
    eps, sizes, degrees = jnp.finfo(table.dtype).eps, jnp.abs(table), multiindex.degrees(dim, order)
    # A coefficient that should be 0, as sin π should, holds the rounding error of its neighbours. The value is none.
    is_near = (np.abs(np.arange(order + 1)[:, None] - degrees[None]) <= 1) & (degrees > 0)[None]
    neighbours = jnp.max(jnp.where(is_near[:, :, None], sizes[None], 0), axis=1)[degrees]
    # Noise so large is no rounding: rescaling has changed a decision.
    noise = jnp.minimum(_NOISE_MARGIN * noise, np.sqrt(eps) * jnp.max(sizes, axis=0, keepdims=True))
    tolerance = float(eps) ** (2 / 3) * sizes + 4 * eps * neighbours + noise
    return jnp.any(jnp.isfinite(tolerance) & ~(gap <= tolerance))


def _largest_derivative(table: jax.Array, dim: int, order: int) -> jax.Array:
    """By output, over n!, which could overflow. Errors are judged beside this, as any one derivative may be 0."""
    weights = np.exp(multiindex.log_factorial(multiindex.degrees(dim, order)) - math.lgamma(order + 1))
    return jnp.max(jnp.abs(table) * weights.astype(table.dtype)[:, None], axis=0)


def may_have_cancelled(table: jax.Array, rate: jax.Array, dim: int, order: int) -> jax.Array:
    """By output: could intermediates whose terms grow at this `rate` have cost half the digits?"""
    eps, rate = float(jnp.finfo(table.dtype).eps), rate.astype(table.dtype)
    size = jnp.maximum(jnp.abs(table[0]), jnp.max(jnp.abs(table[1 : dim + 1]), axis=0) / jnp.maximum(rate, 1))
    is_predicted = _PREDICTION_MARGIN * eps**0.5 * size * rate**order > _largest_derivative(table, dim, order)
    # So near a singularity the value itself may be all rounding, and its size says nothing.
    return is_predicted | (rate > eps**_RUINOUS_RATE_POWER)


def has_lost_digits(table: jax.Array, errors: jax.Array, dim: int, order: int) -> jax.Array:
    """By output: whether the `errors` have cost over half the digits of the largest derivative."""
    limit = np.sqrt(jnp.finfo(table.dtype).eps) * _largest_derivative(table, dim, order)
    return _largest_derivative(errors, dim, order) > limit


def misses_the_slope(values: jax.Array, predicted: jax.Array, frozen: jax.Array) -> jax.Array:
    """Given f and its polynomial on either side of the point, and f with its decisions `frozen` on the first.

    A kink nearby spoils one side only, and terms beyond the order are in the frozen value.
    """
    errors, change = values - predicted, jnp.abs(values[0] - values[1]) / 2
    eps = float(jnp.finfo(values.dtype).eps)
    limit = max(_SLOPE_TOLERANCE, _PROBE_ROOT_ULPS * eps**0.5) * change + _PROBE_ULPS * eps * jnp.abs(values[0])
    is_odd = jnp.abs(errors[0] + errors[1]) < jnp.abs(errors[0] - errors[1]) / 2
    return jnp.any(is_odd & jnp.all(jnp.abs(errors) > limit[None], axis=0) & (jnp.abs(values[0] - frozen) > limit))
