"""Picks the storage layout of a series: `Unrolled`, `Compact` or `Packed`."""

from taylorjax.differentiation.series.algebra import Algebra
from taylorjax.differentiation.series.compact import Compact
from taylorjax.differentiation.series.packed import Packed
from taylorjax.differentiation.series.unrolled import Unrolled

# Both orders apply to series in one variable. Above the first, loops over the degree compile faster than unrolled code.
# Up to the second, unrolled code runs twice as fast and still compiles in about a second. Measured on the derivatives
# benchmark.
MAX_UNPACKED_COMPACT_ORDER, _HIGHEST_UNROLLED_ORDER = 6, 12


def algebra_for(dim: int, order: int, is_compact: bool = False) -> Algebra:
    if dim == 1 and order > (MAX_UNPACKED_COMPACT_ORDER if is_compact else _HIGHEST_UNROLLED_ORDER):
        return Packed(dim, order, is_compact)
    return (Compact if is_compact and order > 1 else Unrolled)(dim, order, is_compact)
