"""One piece: a Taylor polynomial in u = (x − centre) / half the widths, and its error bar.

The variance is a weighted sum of shapes in u, up to a ceiling. They are the last two terms carried one degree past the
order, the leading term of an isotropic kernel's tail, and a constant. Values of f in the piece set the weights.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import matmul, safe_sqrt
from taylorjax.polynomials import monomials, multiindex

NUM_SHAPES = 4


class Terms(NamedTuple):
    """Of each output. The constant is never one of the last two."""

    total: jax.Array
    last: jax.Array
    before_last: jax.Array


def middle(lower: Any, upper: Any) -> Any:
    return lower / 2 + upper / 2


def half_width(lower: Any, upper: Any) -> Any:
    return upper / 2 - lower / 2


def _from_degrees(part: Callable[[int, int], jax.Array], order: int) -> Terms:
    """`part`(low, high) sums the terms of those degrees."""
    rest = part(0, max(order - 2, 0))
    last, before = (part(k, k) if k > 0 else jnp.zeros_like(rest) for k in (order, order - 1))
    return Terms(rest + (before + last), last, before)


def terms_by_product(table: jax.Array, u: jax.Array, order: int) -> Terms:
    """For many points in one piece, or many coefficients. `u` is (d, *points), and results are (*points, outputs)."""
    powers = monomials(u, order)

    def part(low: int, high: int) -> jax.Array:
        rows = slice(multiindex.count(len(u), low - 1), multiindex.count(len(u), high))
        return matmul(powers[rows].T, table[rows])

    return _from_degrees(part, order)


def terms_unrolled(row: Callable[[int], jax.Array], u: jax.Array, order: int) -> Terms:
    """Horner's scheme, a coefficient at a time. Under `vmap`, XLA reads each where it lies, and copies no table."""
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
        # XLA stores a quotient that is read twice. A mere sum it would form twice, from stored copies of its rows.
        return totals[0] / one

    return _from_degrees(part, order)


def shapes(terms: Terms, u: jax.Array, order: int) -> list[jax.Array]:
    """Each is a standard deviation up to a factor and a sign. `u` is one point."""
    z = sum(coordinate**2 for coordinate in u) / np.array(len(u), u.dtype)
    radius, one = safe_sqrt(z), jnp.ones_like(terms.total)
    return [radius * terms.last, z * terms.before_last, radius ** (order + 1) * one, one]


def std(bar: Callable[[int], jax.Array], shapes: list[jax.Array]) -> jax.Array:
    """`bar`(i) is the weight of a shape, in units of the ceiling, which comes last."""
    ceiling = bar(NUM_SHAPES)
    is_known = jnp.isfinite(ceiling)
    share = sum((bar(i) * jnp.where(is_known, shape, 0)) ** 2 for i, shape in enumerate(shapes))
    return jnp.where(is_known, jnp.where(is_known, ceiling, 0) * safe_sqrt(jnp.minimum(share, 1)), jnp.inf)
