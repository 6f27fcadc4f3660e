"""Which layout holds a series."""

from taylorjax.differentiation.series.algebra import Algebra
from taylorjax.differentiation.series.compact import Compact
from taylorjax.differentiation.series.packed import Packed
from taylorjax.differentiation.series.unrolled import Unrolled

# In one variable, loops over the degree run as fast as unrolled code above this order, on the derivatives benchmark.
_HIGHEST_UNROLLED_ORDER = 6


def algebra_for(dim: int, order: int, is_compact: bool = False) -> Algebra:
    if dim == 1 and order > _HIGHEST_UNROLLED_ORDER:
        return Packed(dim, order, is_compact)
    return (Compact if is_compact and order > 1 else Unrolled)(dim, order, is_compact)
