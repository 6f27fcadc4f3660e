"""Elementwise functions of one linear form, such as the first layer of a network.

They are series in a single variable, so a whole chain of them costs almost nothing until it is
spread out over all the monomials, at one multiplication each.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation.series.algebra import Algebra, Series, as_column
from taylorjax.differentiation.series.sparse_product import Plan, sparse_product
from taylorjax.polynomials import multiindex


class Direction(NamedTuple):
    """A linear form w · h = size · t, where t has coefficients of at most 1, so its powers stay in range."""

    block: jax.Array
    size: jax.Array
    powers: list[jax.Array]


@functools.lru_cache(maxsize=256)
def _power_plan(dim: int, degree: int) -> Plan:
    here = multiindex.level(dim, degree)
    sizes = len(here.last), multiindex.degree_count(dim, degree - 1), dim
    return Plan(np.arange(len(here.last)), here.parent, here.last, sizes, may_fuse=True)


def _direction(algebra: Algebra, block: jax.Array) -> Direction:
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(block), axis=0, keepdims=True))
    size = jnp.where(size > 0, size, 1).astype(block.dtype)
    powers = [block / size]
    for degree in range(2, algebra.order + 1):
        multinomial = as_column(degree / multiindex.level(algebra.dim, degree).last_power, block)
        powers.append(sparse_product(powers[-1], powers[0], _power_plan(algebra.dim, degree)) * multinomial)
    return Direction(block, size, powers)


class Ridge(NamedTuple):
    """A function of t."""

    direction: Direction
    profile: Series

    def spread(self, algebra: Algebra) -> Series:
        rows = algebra.rows(self.profile)
        return Series(self.profile.value, tuple(rows[k : k + 1] * self.direction.powers[k] for k in range(len(rows))))


def common_direction(
    algebra: Algebra, operands: Sequence[Series | Ridge], shape: tuple[int, ...], may_start: bool
) -> tuple[Direction, list[Series]] | None:
    """The operands as series in one t, if they are all functions of the same linear form."""
    ridges = [x for x in operands if isinstance(x, Ridge)]
    others = [x.blocks for x in operands if isinstance(x, Series) and x.blocks]
    is_worth_it = algebra.dim > 1 and algebra.order > 1 and not algebra.is_compact
    if not is_worth_it or not (ridges or may_start) or any(len(x) > 1 for x in others):
        return None
    first, *rest = [x.direction.block for x in ridges] + [blocks[0] for blocks in others]
    if first.shape[1:] != shape or any(block is not first for block in rest):
        return None
    direction = ridges[0].direction if ridges else _direction(algebra, first)
    return direction, [x.profile if isinstance(x, Ridge) else x.map_blocks(lambda _: direction.size) for x in operands]
