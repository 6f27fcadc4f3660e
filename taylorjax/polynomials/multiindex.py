"""Static tables of multi-indices, in graded order: 1, x, y, x², xy, y², …

The *row* of a monomial is its index in that order. Its position *within a degree* counts from that degree's first row.

A monomial of degree k is a *parent* of degree k − 1 times its *last* (highest-numbered) variable. Every table is built
from that recursion, so none needs a search.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from taylorjax.checks import static_count

MAX_ORDER = 500
MAX_COEFFICIENTS = 5_000_000
MAX_TABLE_ENTRIES = 2**28


def count(dim: int, order: int) -> int:
    """N: the number of monomials of degree ≤ `order`."""
    return math.comb(order + dim, dim) if order >= 0 else 0


def order_of(dim: int, rows: int) -> int:
    """The lowest order that has at least `rows` monomials: the inverse of `count`."""
    return next(order for order in itertools.count() if count(dim, order) >= rows)


def degree_count(dim: int, degree: int) -> int:
    """The number of monomials of exactly this degree."""
    return math.comb(degree + dim - 1, degree)


def degree_slice(dim: int, degree: int) -> slice:
    """The rows of one degree."""
    return slice(count(dim, degree - 1), count(dim, degree))


def check_order(dim: int, order: object) -> int:
    """`order` as an int. Raises an error unless it is static and the expansion is within the size limits."""
    order = static_count("order", order)
    if order > MAX_ORDER:
        raise ValueError(f"`order` must be at most {MAX_ORDER}, got {order}.")
    check_size(count(dim, order), MAX_COEFFICIENTS, "coefficients", dim, order)
    return order


def check_size(size: int, limit: int, what: str, dim: int, order: int) -> None:
    if size > limit:
        shown = f"{size:,}" if size < 10**24 else f"about 10^{math.log10(size):.0f}"
        raise ValueError(
            f"`order`={order} in {dim} dimensions needs {shown} {what}; the limit is {limit:,}. "
            "Lower the order, or expand in fewer variables, such as t -> f(a + t * direction)."
        )


class Level(NamedTuple):
    """The monomials of one degree. Each field has one entry per monomial."""

    parent: np.ndarray  # the position of its parent in the degree below
    last: np.ndarray  # its last variable
    last_power: np.ndarray  # the exponent of that variable
    first_child: np.ndarray  # the position, in the degree above, of the first monomial whose parent it is


@functools.cache
def level(dim: int, degree: int) -> Level:
    if degree == 0:
        return Level(*np.zeros((4, 1), np.int32))
    below = level(dim, degree - 1)
    parent = np.repeat(np.arange(below.last.size, dtype=np.int32), dim - below.last)
    sibling = np.arange(parent.size, dtype=np.int32) - below.first_child[parent]
    last = below.last[parent] + sibling
    last_power = np.where(sibling == 0, below.last_power[parent] + 1, 1).astype(np.int32)
    return Level(parent, last, last_power, (np.cumsum(dim - last) - (dim - last)).astype(np.int32))


def _levels(dim: int, order: int) -> list[Level]:
    return [level(dim, degree) for degree in range(order + 1)]


@functools.cache
def times_variable(dim: int, degree: int) -> np.ndarray:
    """Entry (α, i), for α of this degree, is the position of α + eᵢ within degree + 1."""
    here = level(dim, degree)
    last = here.last[:, None]
    variable = np.arange(dim, dtype=np.int32)
    appended = here.first_child[:, None] + variable - last
    if degree == 0 or dim == 1:
        return appended
    swapped = times_variable(dim, degree - 1)[here.parent]
    return np.where(variable >= last, appended, here.first_child[swapped] + last - here.last[swapped])


@functools.lru_cache(maxsize=1024)
def product_table(dim: int, left: int, right: int) -> np.ndarray:
    """Entry (α, β), for α of degree `left` and β of degree `right`, is the position of α + β within its degree."""
    if right == 0:
        return np.arange(degree_count(dim, left), dtype=np.int32)[:, None]
    factor = level(dim, right)
    return times_variable(dim, left + right - 1)[product_table(dim, left, right - 1)[:, factor.parent], factor.last]


def raised_rows(dim: int, order: int) -> np.ndarray:
    """Entry (α, i), for every α up to `order`, is the row of α + eᵢ."""
    return np.concatenate([times_variable(dim, k) + count(dim, k) for k in range(order + 1)])


def degrees(dim: int, order: int) -> np.ndarray:
    """|α| of every row."""
    return np.repeat(np.arange(order + 1), [degree_count(dim, k) for k in range(order + 1)])


@functools.lru_cache(maxsize=64)
def sparse_indices(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Each α as the variables that occur in it and their powers, both (N, min(dim, order)), padded with power 0."""
    width = max(1, min(dim, order))
    variables, powers = [np.zeros((1, width), np.int32)], [np.zeros((1, width), np.int32)]
    slot = np.array([-1])
    for here in _levels(dim, order)[1:]:
        slot = slot[here.parent] + (here.last_power == 1)
        for blocks, entry in ((variables, here.last), (powers, here.last_power)):
            blocks.append(blocks[-1][here.parent])
            blocks[-1][np.arange(slot.size), slot] = entry
    return np.concatenate(variables), np.concatenate(powers)


@functools.lru_cache(maxsize=64)
def indices(dim: int, order: int) -> np.ndarray:
    """Every multi-index α up to `order`, as an array of shape (N, dim)."""
    check_size(count(dim, order) * dim, MAX_TABLE_ENTRIES, "index entries", dim, order)
    variables, powers = sparse_indices(dim, order)
    dense = np.zeros((len(powers), dim), np.int32)
    for variable, power in zip(variables.T, powers.T):
        dense[np.arange(len(dense)), variable] += power
    dense.flags.writeable = False
    return dense


def pure_rows(dim: int, order: int) -> np.ndarray:
    """Entry (i, p) is the row of the pure power xᵢᵖ."""
    within = [np.flatnonzero(here.last_power == k) for k, here in enumerate(_levels(dim, order))]
    return np.stack([np.broadcast_to(rows + count(dim, k - 1), dim) for k, rows in enumerate(within)], axis=1)


def position(alpha: tuple[int, ...]) -> int:
    """The row of α among the monomials of all degrees."""
    row = degree = 0
    for variable, power in enumerate(alpha):
        for _ in range(power):
            here = level(len(alpha), degree)
            row = int(here.first_child[row]) + variable - int(here.last[row])
            degree += 1
    return count(len(alpha), degree - 1) + row


def log_factorial(n: int | np.ndarray) -> np.ndarray:
    return np.array([math.lgamma(k + 1) for k in range(int(np.max(n, initial=0)) + 1)])[n]


def log_factorials(dim: int, order: int) -> np.ndarray:
    """log α! of every row."""
    return log_factorial(sparse_indices(dim, order)[1]).sum(axis=1)


def factorial_factors(powers: np.ndarray, dtype: DTypeLike, lower: np.ndarray | int = 0) -> list[np.ndarray]:
    """Split α! / `lower`!, for each row α of `powers`, into factors that fit `dtype` though their product may not."""
    ceiling = float(np.finfo(dtype).max) / 1024
    factors = [np.ones(len(powers))]
    for column, start in zip(powers.T, np.broadcast_to(lower, powers.shape).T):
        for k in range(2, int(column.max(initial=0)) + 1):
            if factors[-1].max() > ceiling:
                factors.append(np.ones(len(powers)))
            factors[-1] *= np.where((column >= k) & (start < k), k, 1)
    return [factor.astype(dtype) for factor in factors]
