"""Tails that have no closed form, summed term by term from a table of weights."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.kernels import scaled
from taylorjax.kernels.scaled import Scaled
from taylorjax.polynomials import log_monomials, monomials, multiindex

# Convergence is judged on windows of degrees, so that gaps in the series do not look like it.
_WINDOWS = 8
# The part cut off may be this many roundings of the sum, and this share of it.
_MOST_ULPS, _MOST_SHARE = 1e4, 1e-5


def positive_head(table: np.ndarray, rows: int, order: int) -> np.ndarray:
    if len(table) < rows or np.any(table[:rows] == -np.inf):
        raise ValueError(
            f"`kernel` needs a positive, finite `c` up to `order` {order}: its degree or `max_terms` is too low, "
            "or a coefficient is 0."
        )
    return table[:rows]


def summed_tail(log_weights: np.ndarray, top: int, order: int, u: jax.Array, is_complete: bool) -> Scaled:
    """Σ w_α u^α over `order` < |α| ≤ `top`; +inf if the series goes on and has not converged by then."""
    dim = u.shape[0]
    window = max(2, (top - order) // _WINDOWS)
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
    # Terms that vanish with u take no part in the peak, so they need a cap.
    terms = signs * jnp.exp(jnp.minimum(logs - peak, math.log(jnp.finfo(u.dtype).max) / 2))
    total = Scaled(jnp.sum(terms), peak)
    if is_complete:
        return total

    degrees = multiindex.degrees(dim, top)[rows]
    last, before = (jnp.sum(jnp.where((top - degrees) // window == k, jnp.abs(terms), 0)) for k in (0, 1))
    # If later windows shrink as fast, the part cut off is last² / (before − last).
    tolerance = min(_MOST_SHARE, _MOST_ULPS * float(jnp.finfo(u.dtype).eps)) * jnp.sum(jnp.abs(terms))
    negligible = (last <= tolerance / _MOST_ULPS) | (last * last <= tolerance * (before - last))
    return scaled.infinite_where(~negligible & ~jnp.isnan(last), total)
