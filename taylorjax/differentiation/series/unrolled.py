"""The unrolled layout: a series has one block per degree, and recurrences are written out.

Separate blocks let `vmap` leave a degree unbatched when it does not depend on the expansion point, like the top degree
of a polynomial.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation.series.algebra import ZERO, Algebra, Bilinear, Series, Weight, all_pairs, collect
from taylorjax.differentiation.series.sparse_product import Plan, product_plan, sparse_product
from taylorjax.polynomials import multiindex

# Up to this degree a product is computed degree by degree, and XLA may fuse the last degree with its neighbours.
_HIGHEST_FUSED_DEGREE = 3


@functools.lru_cache(maxsize=1024)
def _degree_plan(dim: int, degree: int, splits: range, may_fuse: bool = False) -> Plan:
    """The plan for one degree of a product. For each j in `splits`, the operands hold degrees j and `degree` − j."""
    others = range(degree - splits.start, degree - splits.stop, -1)
    return dataclasses.replace(product_plan(dim, range(degree, degree + 1), splits, others), may_fuse=may_fuse)


@dataclasses.dataclass(frozen=True)
class _Degree:
    dim: int
    k: int
    is_last: bool

    def of(self, x: Series) -> Any:
        return x.blocks[self.k - 1] if self.k <= len(x.blocks) else ZERO

    def cross(self, x: Series, y: Series, weight: Weight | None = None, op: Bilinear | None = None) -> Any:
        splits = range(max(1, self.k - len(y.blocks)), min(self.k - 1, len(x.blocks)) + 1)
        if not splits:
            return ZERO
        left = [x.blocks[j - 1] if weight is None else x.blocks[j - 1] * weight(j) for j in splits]
        right = [y.blocks[self.k - j - 1] for j in splits]
        if self.dim == 1:
            return sum(map(jnp.multiply if op is None else jax.vmap(op), left, right), ZERO)
        if op is None:
            # No later product gathers from the last degree, so fusing it duplicates no work. For a scalar series it
            # also has few enough terms to fuse well.
            may_fuse = self.is_last and self.k <= _HIGHEST_FUSED_DEGREE and left[0].size == len(left[0])
            plan = _degree_plan(self.dim, self.k, splits, may_fuse)
            return sparse_product(jnp.concatenate(left), jnp.concatenate(right), plan)
        products = jnp.concatenate([all_pairs(op, *pair) for pair in zip(left, right)])
        return collect(products, _degree_plan(self.dim, self.k, splits).of_products)


class Unrolled(Algebra):
    def block_sizes(self) -> list[int]:
        return [multiindex.degree_count(self.dim, k) for k in range(1, self.order + 1)]

    def by_degree(self, x: Series, function: Callable[[jax.Array, Any], jax.Array]) -> Series:
        return Series(x.value, tuple(function(block, k) for k, block in enumerate(x.blocks, start=1)))

    def cross(self, x: Series, y: Series, op: Bilinear | None = None) -> tuple[Any, ...]:
        top = min(self.order, len(x.blocks) + len(y.blocks)) if x.blocks and y.blocks else 0
        if op is not None or self.dim == 1 or top <= _HIGHEST_FUSED_DEGREE:
            return tuple(_Degree(self.dim, k, k == self.order).cross(x, y, op=op) for k in range(1, top + 1))
        # One product for all degrees compiles far faster.
        left, right = x.blocks[: top - 1], y.blocks[: top - 1]
        plan = product_plan(self.dim, range(2, top + 1), range(1, len(left) + 1), range(1, len(right) + 1))
        rows = sparse_product(jnp.concatenate(left), jnp.concatenate(right), plan)
        return ZERO, *jnp.split(rows, np.cumsum(self.block_sizes()[1 : top - 1]))

    def recur(self, values: Sequence[jax.Array], step: Callable[..., Sequence[Any]]) -> list[Series]:
        unknowns = [Series(value) for value in values]
        for k in range(1, self.order + 1):
            parts = step(_Degree(self.dim, k, k == self.order), *unknowns)
            unknowns = [Series(x.value, (*x.blocks, part)) for x, part in zip(unknowns, parts)]
        return unknowns
