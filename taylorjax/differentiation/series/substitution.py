"""One polynomial of others, cut after their order. Each is a table of coefficients, with a column for each output."""

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.differentiation.series.algebra import Series, add
from taylorjax.differentiation.series.layouts import algebra_for
from taylorjax.numerics import matmul
from taylorjax.polynomials import multiindex


def _contract(inner: jax.Array, children: jax.Array) -> jax.Array:
    return jnp.einsum("i,aio->ao", inner, children, precision="highest")


def substitute(outer: jax.Array, inner: jax.Array, dim: int, order: int) -> jax.Array:
    """outer(inner − its constant), for an `inner` in `dim` variables.

    In Horner's scheme a sum that will yet be multiplied k times is needed only to `order` − k.
    """
    middle = inner.shape[1]
    if middle == 1 and order:
        algebra = algebra_for(dim, order)
        spread = jnp.broadcast_to(inner, (len(inner), outer.shape[1]))
        return algebra.table(algebra.compose(outer, algebra.from_rows(spread[0], spread[1:])))
    totals = outer[None, multiindex.degree_slice(middle, order)]
    for degree in reversed(range(order)):
        algebra = algebra_for(dim, order - degree)
        is_child = multiindex.level(middle, degree).last[:, None] <= np.arange(middle)[None]
        table = jnp.where(is_child[None, :, :, None], totals[:, multiindex.times_variable(middle, degree)], 0)
        variation, children = algebra.from_rows(inner[0], inner[1:]), algebra.from_rows(table[0], table[1:])
        first = variation.map(lambda row, values=table[0]: _contract(row, values))  # type: ignore[misc]
        product = add(first, Series(0, algebra.cross(variation, children, _contract)))
        totals = algebra.table(product.at(outer[multiindex.degree_slice(middle, degree)]))
    return totals[:, 0]


def revert(table: jax.Array, inverse_slopes: jax.Array, order: int) -> jax.Array:
    """g with table(g(k)) − table(0) = k. Each pass of g ← (k − the higher terms at g) / slopes gains one degree."""
    dim = table.shape[1]
    higher = matmul(table.at[: dim + 1].set(0), inverse_slopes)
    linear = jnp.zeros_like(table).at[1 : dim + 1].set(inverse_slopes)
    return loops.scan(lambda g, _: (linear - substitute(higher, g, dim, order), None), linear, length=order - 1)[0]
