"""Taylor kernels from a user's own coefficients."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import SupportsFloat

import jax
import numpy as np

from taylorjax.checks import static_count
from taylorjax.kernels.base import DerivativeKernel
from taylorjax.kernels.scaled import Scaled
from taylorjax.kernels.series import SeriesKernel
from taylorjax.kernels.summation import positive_leading_weights, summed_tail
from taylorjax.layout import PyTree
from taylorjax.polynomials import multiindex

# The least `max_terms` that is accepted, and the most degrees that are tabulated whatever `max_terms` is.
_MIN_TERMS, _MAX_DEGREES = 16, 2000


class InnerProductKernel(SeriesKernel):
    """The kernel σ² Σ c_p zᵖ / p!², with z = Σ λᵢ xᵢ yᵢ, for coefficients c_p of your own.

    Args:
        c: The coefficients: a Python function of the integer p, or a finite sequence, which gives a polynomial kernel.
        sigma: The amplitude σ: a scalar, or one for each output of f. Leave it as None to have it estimated.
        lam: The scale λ: a scalar, or one for each input coordinate. Leave it as None to have it estimated.
        log: Whether `c` gives log c_p instead of c_p.
        max_terms: If `c` is a function, the series is truncated after this many terms, or earlier if c_p overflows. The
            variance is +inf wherever the omitted terms could matter.

    Examples:
        >>> import math, taylorjax as tj
        >>> print(f"{tj.InnerProductKernel(math.factorial, sigma=1.0, lam=1.0)(1.0, 1.0):.3f}")
        2.718
    """

    def __init__(
        self,
        c: Callable[[int], SupportsFloat] | Sequence[float],
        sigma: PyTree = None,
        lam: PyTree = None,
        *,
        log: bool = False,
        max_terms: int = 1000,
    ) -> None:
        self.c = c if callable(c) else tuple(np.asarray(c, dtype=object).tolist())
        self.log, self.max_terms = log, static_count("max_terms", max_terms, _MIN_TERMS)
        super().__init__(sigma, lam)

    def _table(self) -> np.ndarray:
        if callable(self.c):
            return _tabulate(self.c, self.log, None, self.max_terms)[0]
        return _tabulate(self.c.__getitem__, self.log, None, len(self.c))[0]

    def log_coefficient(self, p: int) -> float:
        """log(c_p / p!²), or −inf beyond the last term of the series."""
        return self._table()[p] if p < len(self._table()) else -math.inf

    def series_tail(self, order: int, z: jax.Array, may_be_negative: bool) -> Scaled:
        table = self._table()
        return summed_tail(table, len(table) - 1, order, z[None], is_complete=not callable(self.c))


class TaylorKernel(DerivativeKernel):
    """The general Taylor kernel σ² Σ c_α λ^α x^α y^α / α!², for coefficients c_α of your own.

    Args:
        c: The coefficients: a Python function of the multi-index α, a tuple of integers.
        sigma: The amplitude σ: a scalar, or one for each output of f. Leave it as None to have it estimated.
        lam: The scale λ: a scalar, or one for each input coordinate. Leave it as None to have it estimated.
        log: Whether `c` gives log c_α instead of c_α.
        max_terms: The series is truncated at the last whole degree that fits in this many terms, or earlier if c_α
            overflows. The variance is +inf wherever the omitted terms could matter.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.TaylorKernel(lambda alpha: 1, sigma=1.0, lam=1.0, max_terms=50)(1.0, 1.0):.3f}")
        2.280
    """

    def __init__(
        self,
        c: Callable[[tuple[int, ...]], SupportsFloat],
        sigma: PyTree = None,
        lam: PyTree = None,
        *,
        log: bool = False,
        max_terms: int = 20_000,
    ) -> None:
        if not callable(c):
            raise TypeError(f"`c` must be a function of the multi-index, got {c!r}.")
        self.c, self.log, self.max_terms = c, log, static_count("max_terms", max_terms, _MIN_TERMS)
        super().__init__(sigma, lam)

    def log_weights(self, dim: int, order: int) -> np.ndarray:
        table, _ = _tabulate(self.c, self.log, dim, self.max_terms)
        return positive_leading_weights(table, multiindex.count(dim, order), order)

    def unit_tail(self, order: int, h: jax.Array, g: jax.Array | None) -> Scaled:
        table, top_degree = _tabulate(self.c, self.log, h.shape[0], self.max_terms)
        return summed_tail(table, top_degree, order, self.lam * h * (h if g is None else g), is_complete=False)


def _log_coefficient(c: Callable[..., SupportsFloat], is_log: bool, index: int | tuple[int, ...]) -> float:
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
def _tabulate(c: Callable[..., SupportsFloat], is_log: bool, dim: int | None, max_terms: int) -> tuple[np.ndarray, int]:
    """Tabulate log(c_α / α!²) for as many whole degrees as fit in `max_terms`, stopping where `c` overflows.

    If `dim` is None, `c` takes the integer degree instead of a multi-index.

    Returns:
        The table, and the highest degree in it.
    """
    size = dim or 1
    top_degree = max(k for k in range(min(max_terms, _MAX_DEGREES)) if multiindex.count(size, k) <= max_terms)
    logs = []
    for alpha in multiindex.indices(size, top_degree).tolist():
        logs.append(_log_coefficient(c, is_log, tuple(alpha) if dim else alpha[0]))
        if logs[-1] == math.inf:
            top_degree = sum(alpha) - 1
            break
    return np.array(logs[: multiindex.count(size, top_degree)]) - 2 * multiindex.log_factorials(
        size, top_degree
    ), top_degree
