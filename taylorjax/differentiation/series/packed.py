"""The packed layout, for one variable: one block, and loops for recurrences, so code does not grow with the order."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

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
    all_pairs,
    as_column,
    collect,
    zero_rows,
)
from taylorjax.differentiation.series.sparse_product import Plan, sparse_product


@functools.lru_cache(maxsize=256)
def _plan(left: int, right: int, order: int, is_paired: bool) -> Plan:
    """The plan to multiply blocks of `left` and `right` rows; with `is_paired`, to sum their `all_pairs`."""
    i, j = np.nonzero(np.add.outer(np.arange(left), np.arange(right)) + 2 <= order)
    rows = min(order, left + right)
    if is_paired:
        return Plan(i + j + 1, i * right + j, 0 * j, (rows, left * right, 1))
    return Plan(i + j + 1, i, j, (rows, left, right))


class _Unknown(NamedTuple):
    """A series that a recurrence is solving for. Leading zeros let `descending` take a slice of fixed length."""

    rows: jax.Array  # `order` rows of zeros, and then the coefficients of degrees 1, 2, …

    @property
    def ascending(self) -> jax.Array:
        return self.rows[len(self.rows) // 2 :]

    def descending(self, row: jax.Array, count: int) -> jax.Array:
        """The `count` coefficients below degree `row` + 1, from the highest down, with zeros for degrees below 1."""
        start = row + (len(self.rows) // 2 - count)
        return jax.lax.rev(jax.lax.dynamic_slice_in_dim(self.rows, start, count, allow_negative_indices=False), (0,))


def _degree_column(block: jax.Array) -> np.ndarray:
    return as_column(np.arange(1, len(block) + 1), block)


@dataclasses.dataclass(frozen=True)
class _Degree:
    row: jax.Array  # k − 1, as an integer index
    k: jax.Array

    def of(self, x: Series) -> Any:
        if not x.blocks:
            return ZERO
        return jnp.where(self.row < len(x.blocks[0]), jax.lax.dynamic_slice_in_dim(x.blocks[0], self.row, 1), 0)

    def cross(self, x: Series | _Unknown, y: _Unknown, weight: Weight | None = None, op: Bilinear | None = None) -> Any:
        if isinstance(x, Series) and not x.blocks:
            return ZERO
        left = x.blocks[0] if isinstance(x, Series) else x.ascending
        degrees = _degree_column(left)
        # Masked, so that an overflow at a high degree does not spoil the lower ones.
        left = jnp.where(degrees < self.k, left if weight is None else left * weight(degrees), 0)
        terms = (jnp.multiply if op is None else jax.vmap(op))(left, y.descending(self.row, len(left)))
        return jnp.sum(terms, 0, keepdims=True)


class Packed(Algebra):
    def block_sizes(self) -> list[int]:
        return [self.order]

    def by_degree(self, x: Series, function: Callable[[jax.Array, Any], jax.Array]) -> Series:
        return x.map_blocks(lambda block: function(block, _degree_column(block)))

    def cross(self, x: Series, y: Series, op: Bilinear | None = None) -> tuple[Any, ...]:
        if not (x.blocks and y.blocks):
            return ()
        (left,), (right,) = x.blocks, y.blocks
        plan = _plan(len(left), len(right), self.order, op is not None)
        return (sparse_product(left, right, plan) if op is None else collect(all_pairs(op, left, right), plan),)

    def recur(self, values: Sequence[jax.Array], step: Callable[..., Sequence[Any]]) -> list[Series]:
        def advance(unknowns: list[_Unknown], row: jax.Array) -> tuple[list[_Unknown], None]:
            parts = step(_Degree(row, (row + 1).astype(jnp.finfo(values[0].dtype).dtype)), *unknowns)
            update = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
            return [_Unknown(update(old.rows, part, row + self.order)) for old, part in zip(unknowns, parts)], None

        empty = [_Unknown(zero_rows(value, 2 * self.order)) for value in values]
        found = loops.scan(advance, empty, jnp.arange(self.order))[0]
        return [Series(value, (each.ascending,)) for value, each in zip(values, found)]
