"""Turns the diagnostics and measurements of `audit.py` into status flags.

A *table* holds Taylor coefficients, with a row for each monomial and a column for each output.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation.rules.scope import Diagnostic, Diagnostics
from taylorjax.polynomials import multiindex
from taylorjax.status import Status, flag

# Above this `Diagnostic.FLIP_NEARNESS`, f is evaluated on either side of the expansion point (the *probe*), to test
# whether a loop is a search, such as bisection.
SUSPECT_NEARNESS = 10
# The fraction by which the probe may miss the slope. An adaptive solver's result is no smoother than its tolerance.
_SLOPE_TOLERANCE = 1e-3
# One-sided series may differ by this multiple of the rounding noise, since a repeated pass gives only one sample of it.
_NOISE_FACTOR = 256
# A safety factor on the predicted rounding error, which is rough and only decides whether to measure the error.
_PREDICTION_FACTOR = 10
# A `Diagnostic.RATE` of eps to this power costs half the digits by the third order.
_CRITICAL_RATE_EXPONENT = -1 / 6
# The probe may also miss by these multiples of √eps times the change in f, and of eps times the value of f.
_PROBE_ROOT_ULPS, _PROBE_ULPS = 30, 64


def status_of(diagnostics: Diagnostics, table: jax.Array) -> jax.Array:
    """The status flags that follow from the diagnostics of a single pass."""
    flags = {
        Diagnostic.UNRESOLVED_TIE: Status.NONSMOOTH | Status.INACCURATE,
        Diagnostic.INACCURATE: Status.INACCURATE,
        Diagnostic.NOT_CONVERGED: Status.NOT_CONVERGED,
    }
    is_found = diagnostics > 0
    # A norm of 0 matters only if it has made a derivative NaN or infinite.
    status = flag(
        is_found[Diagnostic.ZERO_NORM] & jnp.isfinite(table[0])[None] & ~jnp.isfinite(table), Status.NONSMOOTH
    )
    for diagnostic, value in flags.items():
        status |= flag(is_found[diagnostic], value)
    return status


def sides_differ(table: jax.Array, gap: jax.Array, noise: jax.Array, dim: int, order: int) -> jax.Array:
    """Whether the `gap` between the series along different rays is more than their rounding `noise` explains."""
    eps, sizes, degrees = jnp.finfo(table.dtype).eps, jnp.abs(table), multiindex.degrees(dim, order)
    # A coefficient that should be 0, such as sin π, has a rounding error on the scale of the coefficients of
    # neighbouring degrees. The value, of degree 0, does not count as a neighbour.
    is_near = (np.abs(np.arange(order + 1)[:, None] - degrees[None]) <= 1) & (degrees > 0)[None]
    neighbours = jnp.max(jnp.where(is_near[:, :, None], sizes[None], 0), axis=1)[degrees]
    # Cap the noise: anything larger is not rounding error, but a decision that the rescaling has flipped.
    noise = jnp.minimum(_NOISE_FACTOR * noise, np.sqrt(eps) * jnp.max(sizes, axis=0, keepdims=True))
    tolerance = float(eps) ** (2 / 3) * sizes + 4 * eps * neighbours + noise
    return jnp.any(jnp.isfinite(tolerance) & ~(gap <= tolerance))


def _largest_derivative(table: jax.Array, dim: int, order: int) -> jax.Array:
    """For each output, the largest |coefficient| · degree!, divided by order! to avoid overflow.

    Errors are measured relative to this size of the derivatives, since any single derivative may be 0.
    """
    weights = np.exp(multiindex.log_factorial(multiindex.degrees(dim, order)) - math.lgamma(order + 1))
    return jnp.max(jnp.abs(table) * weights.astype(table.dtype)[:, None], axis=0)


def may_have_cancelled(table: jax.Array, rate: jax.Array, dim: int, order: int) -> jax.Array:
    """For each output, whether cancellation may have cost half the digits.

    `rate` is the factor by which the coefficients of intermediate values grow with each degree.
    """
    eps, rate = float(jnp.finfo(table.dtype).eps), rate.astype(table.dtype)
    size = jnp.maximum(jnp.abs(table[0]), jnp.max(jnp.abs(table[1 : dim + 1]), axis=0) / jnp.maximum(rate, 1))
    is_predicted = _PREDICTION_FACTOR * eps**0.5 * size * rate**order > _largest_derivative(table, dim, order)
    # Very near a singularity, the value itself may be all rounding error, so a prediction from its size is no guide.
    return is_predicted | (rate > eps**_CRITICAL_RATE_EXPONENT)


def has_lost_digits(table: jax.Array, errors: jax.Array, dim: int, order: int) -> jax.Array:
    """For each output, whether the `errors` in a `table` have cost over half the digits of the largest derivative."""
    limit = np.sqrt(jnp.finfo(table.dtype).eps) * _largest_derivative(table, dim, order)
    return _largest_derivative(errors, dim, order) > limit


def misses_the_slope(values: jax.Array, predicted: jax.Array, frozen: jax.Array) -> jax.Array:
    """Whether values of f near the expansion point contradict the slope of its series.

    `values` and `predicted` hold f and its Taylor polynomial a step to either side. Both sides must miss, in opposite
    directions, since a nearby kink spoils only one. The first value must also differ from `frozen`, which is f there
    with its decisions fixed as at the expansion point. That rules out terms beyond the order, which `frozen` includes.
    """
    errors, change = values - predicted, jnp.abs(values[0] - values[1]) / 2
    eps = float(jnp.finfo(values.dtype).eps)
    limit = max(_SLOPE_TOLERANCE, _PROBE_ROOT_ULPS * eps**0.5) * change + _PROBE_ULPS * eps * jnp.abs(values[0])
    is_odd = jnp.abs(errors[0] + errors[1]) < jnp.abs(errors[0] - errors[1]) / 2
    return jnp.any(is_odd & jnp.all(jnp.abs(errors) > limit[None], axis=0) & (jnp.abs(values[0] - frozen) > limit))
