"""Composition and inversion of truncated series, given as tables of coefficients with one column per output."""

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
    """The table of outer(inner − inner(0)), where `inner` is a series in `dim` variables.

    It uses Horner's scheme. A partial sum with k multiplications still to come is needed only to degree `order` − k.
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
    """Series reversion: the table of g with p(g(k)) − p(0) = k, where p is the polynomial in `table`.

    `inverse_slopes` is the inverse of the first-degree rows of `table`. Each iteration of g ← (k − p's higher terms at
    g) · `inverse_slopes` makes one more degree correct.
    """
    dim = table.shape[1]
    higher = matmul(table.at[: dim + 1].set(0), inverse_slopes)
    linear = jnp.zeros_like(table).at[1 : dim + 1].set(inverse_slopes)
    return loops.scan(lambda g, _: (linear - substitute(higher, g, dim, order), None), linear, length=order - 1)[0]
