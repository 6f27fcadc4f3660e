"""Tails that have no closed form, summed term by term from a table of weights."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.kernels import scaled
from taylorjax.kernels.scaled import Scaled
from taylorjax.polynomials import log_monomials, monomials, multiindex

# The tail's degrees are split into about this many windows, and convergence is judged on the sums over the last two.
# Judged on single terms, a zero coefficient would look like convergence.
_NUM_WINDOWS = 8
# The omitted terms may add up to this many eps, and at most this fraction, of the sum of the absolute terms.
_MAX_OMITTED_ULPS, _MAX_OMITTED_FRACTION = 1e4, 1e-5


def positive_leading_weights(table: np.ndarray, rows: int, order: int) -> np.ndarray:
    """The first `rows` log weights in `table`. Raises unless they all exist and none of the weights is 0."""
    if len(table) < rows or np.any(table[:rows] == -np.inf):
        raise ValueError(
            f"`kernel` needs a positive, finite `c` up to `order` {order}: its degree or `max_terms` is too low, "
            "or a coefficient is 0. Change the kernel or lower the order."
        )
    return table[:rows]


def summed_tail(log_weights: np.ndarray, top: int, order: int, u: jax.Array, is_complete: bool) -> Scaled:
    """Σ w_α u^α over `order` < |α| ≤ `top`.

    `is_complete` says that the series ends at degree `top`. Otherwise the result is +inf if the sum has not converged
    by that degree.
    """
    dim = u.shape[0]
    window = max(2, (top - order) // _NUM_WINDOWS)
    if not is_complete and top - order < 2 * window:
        raise ValueError(
            f"`kernel` reaches only degree {top}, too few terms beyond `order` {order}. Raise `max_terms`."
        )
    if top <= order:
        return Scaled(0 * u[0], jnp.zeros_like(u[0]))
    rows = slice(multiindex.count(dim, order), None)
    unit, size = scaled.split_sign(u)
    signs = monomials(unit, top)[rows]
    logs = log_weights[rows].astype(u.dtype) + log_monomials(jnp.log(size), top)[rows]
    peak = jax.lax.stop_gradient(jnp.max(jnp.where(signs != 0, logs, -jnp.inf)))
    peak = jnp.where(peak == -jnp.inf, 0, peak)
    # Terms that vanish because some uᵢ = 0 are left out of `peak`, so they may exceed it and need a cap.
    terms = signs * jnp.exp(jnp.minimum(logs - peak, math.log(jnp.finfo(u.dtype).max) / 2))
    total = Scaled(jnp.sum(terms), peak)
    if is_complete:
        return total

    degrees = multiindex.degrees(dim, top)[rows]
    last, before = (jnp.sum(jnp.where((top - degrees) // window == k, jnp.abs(terms), 0)) for k in (0, 1))
    # If later windows shrink by the same ratio, the omitted terms add up to last² / (before − last).
    tolerance = min(_MAX_OMITTED_FRACTION, _MAX_OMITTED_ULPS * float(jnp.finfo(u.dtype).eps)) * jnp.sum(jnp.abs(terms))
    negligible = (last <= tolerance / _MAX_OMITTED_ULPS) | (last * last <= tolerance * (before - last))
    return scaled.infinite_where(~negligible & ~jnp.isnan(last), total)
