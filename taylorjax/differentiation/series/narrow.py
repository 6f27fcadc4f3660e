"""Converts a series that depends on only a few variables, as x[0] * x[-1] does, to a series in all the variables."""

import functools

import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation.series.algebra import Series, as_column, collect
from taylorjax.differentiation.series.layouts import algebra_for
from taylorjax.differentiation.series.sparse_product import Plan, summation_plan
from taylorjax.polynomials import multiindex

Variables = tuple[int, ...]


@functools.lru_cache(maxsize=1024)
def _rows_within(positions: Variables, dim: int, degree: int) -> np.ndarray:
    """For each monomial of `degree` in the variables at `positions`, its index among those in all `dim` variables."""
    if degree == 0:
        return np.zeros(1, np.int32)
    here, wider = multiindex.level(len(positions), degree), multiindex.level(dim, degree - 1)
    parents = _rows_within(positions, dim, degree - 1)[here.parent]
    return wider.first_child[parents] + np.array(positions)[here.last] - wider.last[parents]


@functools.lru_cache(maxsize=1024)
def _plan(positions: Variables, dim: int, degree: int) -> Plan:
    return summation_plan(_rows_within(positions, dim, degree), multiindex.degree_count(dim, degree))


def widened(x: Series, positions: Variables, dim: int, order: int) -> Series:
    """`x` as a series in `dim` variables. `positions` are the ascending indices of its own variables among those."""
    is_packed, blocks = len(algebra_for(len(positions), order).block_sizes()) < order, []
    for degree, block in enumerate(jnp.split(x.blocks[0], len(x.blocks[0])) if is_packed else x.blocks, start=1):
        plan = _plan(positions, dim, degree)
        blocks.append(
            jnp.where(as_column(plan.counts, block) > 0, block, 0) if len(block) == 1 else collect(block, plan)
        )
    return x._replace(blocks=tuple(blocks))
