"""Polynomials whose coefficients are rows in graded order."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import multiindex


def _one_degree_down(block: jax.Array, h: jax.Array, degree: int) -> jax.Array:
    """A step of Horner's scheme: fold each monomial's last variable into its coefficient, leaving `degree`."""
    dim = h.shape[0]
    is_child = multiindex.level(dim, degree).last[:, None] <= np.arange(dim)[None, :]
    return jnp.matmul(jnp.where(is_child, block[multiindex.times_variable(dim, degree)], 0), h, precision="highest")


def evaluate(coefficients: jax.Array, h: jax.Array, order: int) -> jax.Array:
    """Σ c_α h^α. Horner's scheme never forms h^α, which can overflow where c_α h^α does not."""
    dim = h.shape[0]
    if dim == 1:
        return jnp.polyval(coefficients[::-1], h[0], unroll=128)
    total = coefficients[multiindex.degree_slice(dim, order)]
    for degree in reversed(range(order)):
        total = coefficients[multiindex.degree_slice(dim, degree)] + _one_degree_down(total, h, degree)
    return total[0]


def terms_by_degree(coefficients: jax.Array, h: jax.Array, order: int) -> jax.Array:
    """The sums of c_α h^α over each degree 0, …, `order`."""
    dim = h.shape[0]
    if dim == 1:
        # In two halves, since hᵖ can overflow where the term does not.
        root = jnp.cumprod(jnp.broadcast_to(h, order // 2 + 1))
        halves = jnp.append(1, root)[np.stack([np.arange(order + 1) // 2, (np.arange(order + 1) + 1) // 2])]
        return jnp.where(coefficients == 0, 0, coefficients * halves[0] * halves[1])
    totals = coefficients[None, multiindex.degree_slice(dim, order)]
    for degree in reversed(range(order)):
        higher = jax.vmap(functools.partial(_one_degree_down, h=h, degree=degree))(totals)
        totals = jnp.concatenate([coefficients[None, multiindex.degree_slice(dim, degree)], higher])
    return totals[:, 0]


def monomials(h: jax.Array, order: int) -> jax.Array:
    """h^α of every row."""
    variables, powers = multiindex.sparse_indices(h.shape[0], order)
    ladder = jnp.cumprod(jnp.broadcast_to(h, (order, h.shape[0])), axis=0)
    return jnp.prod(jnp.concatenate([jnp.ones_like(h)[None], ladder])[powers, variables], axis=1)


def log_monomials(log_h: jax.Array, order: int) -> jax.Array:
    """α · `log_h` of every row, where 0 · (−∞) is 0."""
    variables, powers = multiindex.sparse_indices(log_h.shape[0], order)
    return jnp.sum(powers.astype(log_h.dtype) * jnp.where(powers > 0, log_h[variables], 0), axis=1)
