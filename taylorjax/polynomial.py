"""Polynomials whose coefficients are rows in graded order."""

import jax
import jax.numpy as jnp

from taylorjax import multiindex


def evaluate(coefficients: jax.Array, h: jax.Array, order: int, lowest: int = 0) -> jax.Array:
    """Σ c_α h^α over `lowest` ≤ |α| ≤ `order`, given the coefficients of just those degrees.

    Horner's scheme never forms h^α, which can overflow where c_α h^α does not.
    """
    dim = h.shape[0]
    skipped = multiindex.count(dim, lowest - 1)
    if dim == 1:
        return jnp.polyval(jnp.pad(coefficients, (skipped, 0))[::-1], h[0], unroll=128)

    def block(degree: int) -> jax.Array | float:
        rows = multiindex.degree_slice(dim, degree)
        return coefficients[rows.start - skipped : rows.stop - skipped] if degree >= lowest else 0.0

    total = jnp.asarray(block(order))
    for degree in reversed(range(order)):
        is_child = multiindex.level(dim, degree).last[:, None] <= jnp.arange(dim)[None, :]
        children = jnp.where(is_child, total[multiindex.times_variable(dim, degree)], 0)
        total = block(degree) + jnp.matmul(children, h, precision="highest")
    return total[0]


def monomials(h: jax.Array, order: int) -> jax.Array:
    """h^α of every row."""
    variables, powers = multiindex.sparse_indices(h.shape[0], order)
    ladder = jnp.cumprod(jnp.broadcast_to(h, (order, h.shape[0])), axis=0)
    return jnp.prod(jnp.concatenate([jnp.ones_like(h)[None], ladder])[powers, variables], axis=1)


def log_monomials(log_h: jax.Array, order: int) -> jax.Array:
    """α · `log_h` of every row, where 0 · (−∞) is 0."""
    variables, powers = multiindex.sparse_indices(log_h.shape[0], order)
    return jnp.sum(powers.astype(log_h.dtype) * jnp.where(powers > 0, log_h[variables], 0), axis=1)
