"""One piece of a surrogate: a Taylor polynomial in u = (x − centre) / half-widths, and its error bar.

The variance is a weighted sum of the squares of four "shapes", which are functions of u, capped at a ceiling. Two
shapes are the polynomial's last two terms, each multiplied by a power of the radius to reach degree order + 1. The
others are the radius to that degree, as in the tail of an isotropic GP kernel, and a constant. The weights are fitted
to values of f in the piece.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import matmul, safe_sqrt
from taylorjax.polynomials import monomials, multiindex

NUM_SHAPES = 4

Array = TypeVar("Array", np.ndarray, jax.Array)


class Terms(NamedTuple):
    """Each output's polynomial, and its terms of degree `order` and `order` − 1. A term of degree 0 is given as 0."""

    total: jax.Array
    last: jax.Array
    before_last: jax.Array


def middle(lower: Array, upper: Array) -> Array:
    return lower / 2 + upper / 2


def half_width(lower: Array, upper: Array) -> Array:
    return upper / 2 - lower / 2


def _from_degrees(part: Callable[[int, int], jax.Array], order: int) -> Terms:
    """Build `Terms` from `part(low, high)`, which sums the terms of degrees `low` to `high` inclusive."""
    rest = part(0, max(order - 2, 0))
    last, before = (part(k, k) if k > 0 else jnp.zeros_like(rest) for k in (order, order - 1))
    return Terms(rest + (before + last), last, before)


def terms_by_product(table: jax.Array, u: jax.Array, order: int) -> Terms:
    """Evaluate by a matrix product, which suits many points in one piece, or many coefficients.

    `u` is (d, *points), and the results are (*points, outputs).
    """
    powers = monomials(u, order)

    def part(low: int, high: int) -> jax.Array:
        rows = slice(multiindex.count(len(u), low - 1), multiindex.count(len(u), high))
        return matmul(powers[rows].T, table[rows])

    return _from_degrees(part, order)


def terms_unrolled(row: Callable[[int], jax.Array], u: jax.Array, order: int) -> Terms:
    """Evaluate at one point by an unrolled Horner scheme, where `row(i)` reads coefficient i.

    Under `vmap`, XLA then reads each coefficient in place, and does not copy a table for each point.
    """
    dim, coordinates, one = len(u), list(u), jax.lax.optimization_barrier(jnp.ones((), u.dtype))

    def part(low: int, high: int) -> jax.Array:
        totals: dict[int, jax.Array] = {}
        for degree in reversed(range(high + 1)):
            above, children = multiindex.level(dim, degree + 1), totals
            rows = range(multiindex.count(dim, degree - 1), multiindex.count(dim, degree)) if degree >= low else ()
            totals = dict(enumerate(map(row, rows)))
            for child, total in children.items():
                parent, term = int(above.parent[child]), total * coordinates[above.last[child]]
                totals[parent] = totals[parent] + term if parent in totals else term
        # Dividing by an opaque 1 makes XLA store the result, which is read twice. It would compute a plain sum twice,
        # from stored copies of the coefficients.
        return totals[0] / one

    return _from_degrees(part, order)


def shapes(terms: Terms, u: jax.Array, order: int) -> list[jax.Array]:
    """The four shapes at one point `u`. Each is a standard deviation, up to a factor and a sign."""
    z = sum(coordinate**2 for coordinate in u) / np.array(len(u), u.dtype)
    radius, one = safe_sqrt(z), jnp.ones_like(terms.total)
    return [radius * terms.last, z * terms.before_last, radius ** (order + 1) * one, one]


def std(bar: Callable[[int], jax.Array], shapes: list[jax.Array]) -> jax.Array:
    """Combine the shapes into the std. `bar(NUM_SHAPES)` is the ceiling, and `bar(i)` is shape i's weight / ceiling."""
    ceiling = bar(NUM_SHAPES)
    is_known = jnp.isfinite(ceiling)
    relative_variance = sum((bar(i) * jnp.where(is_known, shape, 0)) ** 2 for i, shape in enumerate(shapes))
    return jnp.where(is_known, jnp.where(is_known, ceiling, 0) * safe_sqrt(jnp.minimum(relative_variance, 1)), jnp.inf)
