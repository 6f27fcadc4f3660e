"""Ridge functions: elementwise functions of one linear form w · h, such as the first layer of a network.

Such a function is a series in a single variable, so a whole chain of them costs almost nothing. Converting the result
to a series in all the variables then takes one multiplication per monomial.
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
    """A linear form w · h = size · t. The coefficients of t are at most 1, so its powers do not overflow."""

    block: jax.Array  # w
    size: jax.Array
    powers: list[jax.Array]  # the coefficients of t, t², …


@functools.lru_cache(maxsize=256)
def _power_plan(dim: int, degree: int) -> Plan:
    """The plan that forms each monomial of `degree` as its parent times its last variable."""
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
    """A ridge function: `profile` is its series in the variable t of `direction`."""

    direction: Direction
    profile: Series

    def multiplied_out(self, algebra: Algebra) -> Series:
        """The same function as a series in all the variables. `algebra` is that of `profile`."""
        rows = algebra.rows(self.profile)
        return Series(self.profile.value, tuple(rows[k : k + 1] * self.direction.powers[k] for k in range(len(rows))))


def common_direction(
    algebra: Algebra, operands: Sequence[Series | Ridge], shape: tuple[int, ...], may_start: bool
) -> tuple[Direction, list[Series]] | None:
    """If all operands are functions of one linear form t, return t and their series in t; otherwise None.

    At least one operand must be a `Ridge` already, unless `may_start` allows a new one to begin from a linear series.
    """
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
