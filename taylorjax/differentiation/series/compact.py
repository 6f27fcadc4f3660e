"""The compact layout: a series is a single block, so that the size of the code does not grow with the order.

A product is one XLA kernel, and a recurrence is a loop over the degree. Each iteration costs as much as the highest
degree does, so this layout does more arithmetic than the unrolled one.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.differentiation.series.algebra import (
    ZERO,
    Algebra,
    Bilinear,
    Series,
    Weight,
    as_column,
    collect,
    zero_rows,
)
from taylorjax.differentiation.series.sparse_product import Plan, product_plan, sparse_product, take_rows
from taylorjax.polynomials import multiindex


@functools.lru_cache(maxsize=256)
def _plan(dim: int, order: int, left: int, right: int, lowest: int, may_fuse: bool = False) -> Plan:
    """The plan for a product of operands of degrees up to `left` and `right`. All rows start at degree `lowest`."""
    degrees = (range(lowest, top + 1) for top in (min(order, left + right), left, right))
    return dataclasses.replace(product_plan(dim, *degrees), may_fuse=may_fuse, is_looped=True)


def _product(left: jax.Array, right: jax.Array, plan: Plan, op: Bilinear | None) -> jax.Array:
    if op is None:
        return sparse_product(left, right, plan)
    return collect(jax.vmap(op)(take_rows(left, plan.left), take_rows(right, plan.right)), plan.of_products)


@dataclasses.dataclass(frozen=True)
class _Degree:
    """The `Degree` of the compact layout.

    A loop needs static shapes, so every result is a window with as many rows as the highest degree has. The window
    begins at `start`, the first row of degree `k`.
    """

    algebra: "Compact"
    k: jax.Array
    start: jax.Array

    def _window(self, rows: jax.Array) -> jax.Array:
        size = multiindex.degree_count(self.algebra.dim, self.algebra.order)
        return jax.lax.dynamic_slice_in_dim(rows, self.start, size, allow_negative_indices=False)

    def of(self, x: Series) -> Any:
        return self._window(self.algebra.full(x).blocks[0]) if x.blocks else ZERO

    def cross(self, x: Series, y: Series, weight: Weight | None = None, op: Bilinear | None = None) -> Any:
        if not x.blocks:
            return ZERO
        algebra = self.algebra
        x = x if weight is None else algebra.by_degree(x, lambda block, j: block * weight(j))
        plan = _plan(algebra.dim, algebra.order, algebra.degree(x), algebra.order, 1, may_fuse=op is None)
        # XLA fuses the slice with the product, and so computes only the rows in the window.
        return self._window(_product(x.blocks[0], y.blocks[0], plan, op))


class Compact(Algebra):
    def block_sizes(self) -> list[int]:
        return [multiindex.count(self.dim, self.order) - 1]

    def _degrees(self, block: jax.Array) -> np.ndarray:
        return as_column(multiindex.degrees(self.dim, self.order)[1 : len(block) + 1], block)

    def by_degree(self, x: Series, function: Callable[[jax.Array, Any], jax.Array]) -> Series:
        return x.map_blocks(lambda block: function(block, self._degrees(block)))

    def cross(self, x: Series, y: Series, op: Bilinear | None = None) -> tuple[Any, ...]:
        if not (x.blocks and y.blocks):
            return ()
        plan = _plan(self.dim, self.order, self.degree(x), self.degree(y), 1)
        return (_product(x.blocks[0], y.blocks[0], plan, op),)

    def multiply(self, x: Series, y: Series, op: Bilinear | None = None) -> Series:
        if not (x.blocks and y.blocks):
            return super().multiply(x, y, op)
        # With the constant terms among the rows, products of equal shape are identical XLA kernels, compiled only once.
        left, right = (jnp.concatenate([z.value[None], *z.blocks]) for z in (x, y))
        rows = _product(left, right, _plan(self.dim, self.order, self.degree(x), self.degree(y), 0), op)
        return Series((op or jnp.multiply)(x.value, y.value), (rows[1:],))

    def recur(self, values: Sequence[jax.Array], step: Callable[..., Sequence[Any]]) -> list[Series]:
        def advance(blocks: list[jax.Array], degree: tuple[jax.Array, jax.Array]) -> tuple[list[jax.Array], None]:
            at = _Degree(self, *degree)
            parts = step(at, *(Series(value, (block,)) for value, block in zip(values, blocks)))
            # The window's rows beyond degree k are wrong, but later iterations overwrite them before they are used.
            update = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
            return [update(old, new, at.start) for old, new in zip(blocks, parts)], None

        degrees = np.arange(1, self.order + 1, dtype=jnp.finfo(values[0].dtype).dtype)
        starts = np.array([multiindex.count(self.dim, k) - 1 for k in range(self.order)], np.int32)
        blocks = loops.scan(advance, [zero_rows(value, *self.block_sizes()) for value in values], (degrees, starts))[0]
        return [Series(value, (block,)) for value, block in zip(values, blocks)]
