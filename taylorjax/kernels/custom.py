"""Taylor kernels from a user's own coefficients. Their tails are summed term by term."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import multiindex, polynomial
from taylorjax.checks import static_count
from taylorjax.kernels import scaled
from taylorjax.kernels.base import DerivativeKernel, Kernel
from taylorjax.kernels.inner_product import SeriesKernel
from taylorjax.kernels.scaled import Scaled


class InnerProductKernel(SeriesKernel):
    """σ² Σ c_p zᵖ / p!², from your own c_p.

    `c` is a Python function of the integer p, or a finite sequence (a polynomial kernel). With
    `log=True` it gives log c_p. A function's series is cut after `max_terms` terms, or where c_p
    overflows; wherever the part cut off could matter, the variance is +inf.
    """

    c: Callable[[int], Any] | tuple[float, ...]
    log: bool
    max_terms: int

    def __init__(
        self,
        c: Callable[[int], Any] | Sequence[float],
        sigma: Any = None,
        lam: Any = None,
        *,
        log: bool = False,
        max_terms: int = 1000,
    ) -> None:
        series = c if callable(c) else tuple(np.asarray(c, dtype=object).tolist())
        max_terms = static_count("max_terms", max_terms, 16)
        Kernel.__init__(self, c=series, sigma=sigma, lam=lam, log=log, max_terms=max_terms)

    def _table(self) -> np.ndarray:
        if callable(self.c):
            return _tabulate(self.c, self.log, None, self.max_terms)[0]
        return _tabulate(self.c.__getitem__, self.log, None, len(self.c))[0]

    def _log_series(self, p: np.ndarray) -> np.ndarray:
        return _positive_head(self._table(), len(p), int(p.max()))

    def _series_tail(self, order: int, z: jax.Array, signed: bool) -> Scaled:
        table = self._table()
        return _summed_tail(table, len(table) - 1, order, z[None], is_complete=not callable(self.c))


class TaylorKernel(DerivativeKernel):
    """σ² Σ c_α λ^α x^α y^α / α!², from your own c_α.

    `c` is a Python function of the tuple α. `log` and `max_terms` act as in `InnerProductKernel`.
    """

    c: Callable[[tuple[int, ...]], Any]
    log: bool
    max_terms: int

    def __init__(
        self,
        c: Callable[[tuple[int, ...]], Any],
        sigma: Any = None,
        lam: Any = None,
        *,
        log: bool = False,
        max_terms: int = 20_000,
    ) -> None:
        if not callable(c):
            raise TypeError(f"`c` must be a function of the multi-index, got {c!r}.")
        Kernel.__init__(self, c=c, sigma=sigma, lam=lam, log=log, max_terms=static_count("max_terms", max_terms, 16))

    def _log_weights(self, dim: int, order: int) -> np.ndarray:
        table, _ = _tabulate(self.c, self.log, dim, self.max_terms)
        return _positive_head(table, multiindex.count(dim, order), order)

    def _unit_tail(self, order: int, h: jax.Array, g: jax.Array | None) -> Scaled:
        table, top = _tabulate(self.c, self.log, h.shape[0], self.max_terms)
        return _summed_tail(table, top, order, self.lam * h * (h if g is None else g), is_complete=False)


def _log_coefficient(c: Callable[[Any], Any], is_log: bool, index: Any) -> float:
    try:
        with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
            value = c(index)
    except OverflowError:
        return math.inf
    value = value if isinstance(value, int) else float(value)  # Python integers may exceed a float.
    if value != value or (value < 0 and not is_log):
        raise ValueError(f"`c` must not be negative or NaN, got {value} at {index}.")
    return value if is_log else math.log(value) if value else -math.inf


@functools.lru_cache(maxsize=64)
def _tabulate(c: Callable[[Any], Any], is_log: bool, dim: int | None, max_terms: int) -> tuple[np.ndarray, int]:
    """log(c_α / α!²) for as many whole degrees as fit, and the highest of them. Without `dim`, `c` takes p."""
    size = dim or 1
    top = max(k for k in range(min(max_terms, 2000)) if multiindex.count(size, k) <= max_terms)
    logs = []
    for alpha in multiindex.indices(size, top).tolist():
        logs.append(_log_coefficient(c, is_log, tuple(alpha) if dim else alpha[0]))
        if logs[-1] == math.inf:
            top = sum(alpha) - 1
            break
    return np.array(logs[: multiindex.count(size, top)]) - 2 * multiindex.log_factorials(size, top), top


def _positive_head(table: np.ndarray, rows: int, order: int) -> np.ndarray:
    if len(table) < rows or np.any(table[:rows] == -np.inf):
        raise ValueError(
            f"`kernel` needs a positive, finite `c` up to `order` {order}: its degree or `max_terms` is too low, "
            "or a coefficient is 0."
        )
    return table[:rows]


def _summed_tail(log_weights: np.ndarray, top: int, order: int, u: jax.Array, is_complete: bool) -> Scaled:
    """Σ w_α u^α over `order` < |α| ≤ `top`; +inf if the series goes on and has not converged by then."""
    dim = u.shape[0]
    window = max(2, (top - order) // 8)
    if not is_complete and top - order < 2 * window:
        raise ValueError(
            f"`kernel` reaches only degree {top}, too few terms beyond `order` {order}. Raise `max_terms`."
        )
    if top <= order:
        return Scaled(0 * u[0], jnp.zeros_like(u[0]))
    rows = slice(multiindex.count(dim, order), None)
    unit, size = scaled.split_sign(u)
    signs = polynomial.monomials(unit, top)[rows]
    logs = log_weights[rows].astype(u.dtype) + polynomial.log_monomials(jnp.log(size), top)[rows]
    peak = jax.lax.stop_gradient(jnp.max(jnp.where(signs != 0, logs, -jnp.inf)))
    peak = jnp.where(peak == -jnp.inf, 0, peak)
    # Terms that vanish with u take no part in the peak, so they need a cap.
    terms = signs * jnp.exp(jnp.minimum(logs - peak, math.log(jnp.finfo(u.dtype).max) / 2))
    total = Scaled(jnp.sum(terms), peak)
    if is_complete:
        return total

    # Windows of several degrees, so that gaps in the series do not look like convergence.
    degrees = multiindex.degrees(dim, top)[rows]
    last, before = (jnp.sum(jnp.where((top - degrees) // window == k, jnp.abs(terms), 0)) for k in (0, 1))
    # If later windows shrink as fast, the part cut off is last² / (before − last).
    tolerance = min(1e-5, 1e4 * float(jnp.finfo(u.dtype).eps)) * jnp.sum(jnp.abs(terms))
    negligible = (last <= tolerance * 1e-4) | (last * last <= tolerance * (before - last))
    return scaled.infinite_where(~negligible & ~jnp.isnan(last), total)
