"""Polynomials whose coefficients are rows in graded order."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import matmul
from taylorjax.polynomials import multiindex

# Measured on a CPU. A bilinear form pays from so many coefficients on, unless its matrix is so many times larger.
_FEWEST_FOR_BILINEAR, _MOST_PADDING = 250, 20
# With more numbers than this in its rows of points, they fall out of the cache.
_CACHED_NUMBERS = 300_000
_UNROLLED_DEGREES = 128
# Up to this many coefficients, Horner's scheme is written out in scalars, which XLA fuses into one kernel.
_MOST_SCALAR_TERMS = 70
_Pair = tuple[jax.Array, jax.Array]


def _one_degree_down(block: jax.Array, h: jax.Array, degree: int) -> jax.Array:
    """A step of Horner's scheme: fold each monomial's last variable into its coefficient, leaving `degree`."""
    dim = h.shape[0]
    is_child = multiindex.level(dim, degree).last[:, None] <= np.arange(dim)[None, :]
    return matmul(jnp.where(is_child, block[multiindex.times_variable(dim, degree)], 0), h)


class _Factor(NamedTuple):
    """The monomials in some of the variables, up to some degree."""

    variables: range
    order: int

    @property
    def size(self) -> int:
        return multiindex.count(len(self.variables), self.order)


@functools.lru_cache(maxsize=64)
def _bilinear_form(dim: int, order: int) -> tuple[_Factor, _Factor, np.ndarray] | None:
    """Two small sets of monomials whose products give them all, and the row of each product, or −1."""
    by_degree = _Factor(range(dim), order // 2), _Factor(range(dim), order - order // 2)
    by_variable = _Factor(range(dim // 2), order), _Factor(range(dim // 2, dim), order)
    left, right = min(by_degree, by_variable, key=lambda pair: pair[0].size * pair[1].size)
    if left.size * right.size > _MOST_PADDING * multiindex.count(dim, order):
        return None
    # The row of α · xᵢ, with a last row that sends whatever exceeds the order to −1.
    successor = np.concatenate([multiindex.raised_rows(dim, order - 1), np.full((1, dim), -1)])
    rows = np.zeros(1, int)
    for factor in (left, right):
        blocks = [rows[..., None]]
        for k in range(1, factor.order + 1):
            here = multiindex.level(len(factor.variables), k)
            parents = np.minimum(blocks[-1][..., here.parent], len(successor) - 1)
            blocks.append(successor[parents, here.last + factor.variables.start])
        rows = np.concatenate(blocks, axis=-1)
    once, (distinct, first) = np.full(rows.size, -1), np.unique(rows, return_index=True)
    once[first] = distinct
    return left, right, once.reshape(left.size, right.size)


def _bilinear(matrix: jax.Array, h: jax.Array, factors: tuple[_Factor, _Factor]) -> jax.Array:
    """Leading axes of `matrix`, and then a trailing axis of `h`, are those of the result."""
    left, right = (monomials(h[each.variables.start : each.variables.stop], each.order) for each in factors)
    inner = jnp.tensordot(matrix, right, 1)
    return jnp.sum(jnp.broadcast_to(left, inner.shape) * inner, axis=matrix.ndim - 2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _bilinear_for_many(matrix: jax.Array, h: jax.Array, factors: tuple[_Factor, _Factor]) -> jax.Array:
    """`_bilinear`, but `vmap` puts the points last, so that gathers copy whole rows and not single numbers."""
    plain = functools.partial(_bilinear, factors=factors)
    batched = jax.custom_batching.custom_vmap(plain)

    @batched.def_vmap
    def _(count: int, is_batched: list[bool], matrix: jax.Array, h: jax.Array) -> tuple[jax.Array, bool]:
        if not is_batched[1]:
            return batched(matrix, h), True
        if is_batched[0] or count * max(matrix.shape[-2:]) > _CACHED_NUMBERS:
            return jax.vmap(plain, (0 if is_batched[0] else None, 0))(matrix, h), True
        return jnp.moveaxis(plain(matrix, h.T), -1, 0), True

    return batched(matrix, h)


@_bilinear_for_many.defjvp
def _bilinear_jvp(factors: tuple[_Factor, _Factor], primals: _Pair, tangents: _Pair) -> tuple[jax.Array, jax.Array]:
    """`custom_vmap` has no reverse mode."""
    return jax.jvp(functools.partial(_bilinear, factors=factors), primals, tangents)


def _scalar_horner(coefficients: Sequence[jax.Array], h: Sequence[jax.Array], degrees: range) -> jax.Array:
    """Σ c_α h^α over the α of these `degrees`."""
    dim = len(h)
    totals = list(coefficients[multiindex.degree_slice(dim, degrees[-1])])
    for degree in reversed(range(degrees[-1])):
        lower = dict(enumerate(coefficients[multiindex.degree_slice(dim, degree)])) if degree in degrees else {}
        children = multiindex.level(dim, degree + 1)
        for total, parent, last in zip(totals, children.parent, children.last):
            term = jax.lax.mul(total, h[last])
            lower[parent] = jax.lax.add(lower[parent], term) if parent in lower else term
        totals = list(lower.values())
    return totals[0]


def evaluate(coefficients: jax.Array, h: jax.Array, order: int) -> jax.Array:
    """Σ c_α h^α. Horner's scheme never forms h^α, which can overflow where c_α h^α does not."""
    dim = h.shape[0]
    if dim == 1:
        return jnp.polyval(coefficients[::-1], h[0], unroll=_UNROLLED_DEGREES)
    if len(coefficients) <= _MOST_SCALAR_TERMS:
        return _scalar_horner(jnp.unstack(coefficients), jnp.unstack(h), range(order + 1))
    # At many points a matrix product is much faster. It forms monomials, for which float32 has too little range.
    is_large = order > 2 and len(coefficients) > _FEWEST_FOR_BILINEAR
    if is_large and h.dtype == jnp.float64 and (form := _bilinear_form(dim, order)):
        return _bilinear_for_many(jnp.where(form[2] >= 0, coefficients[form[2]], 0), h, form[:2])
    total = coefficients[multiindex.degree_slice(dim, order)]
    for degree in reversed(range(order)):
        total = coefficients[multiindex.degree_slice(dim, degree)] + _one_degree_down(total, h, degree)
    return total[0]


def _powers(x: jax.Array, exponents: np.ndarray) -> jax.Array:
    """By squaring, which XLA fuses and vectorises, as it does neither `cumprod` nor `pow`."""
    result = jnp.ones_like(x, shape=exponents.shape)
    for bit in range(int(exponents.max()).bit_length()):
        result, x = result * jnp.where(exponents >> bit & 1 == 1, x, 1), x * x
    return result


def terms_by_degree(coefficients: jax.Array, h: jax.Array, order: int) -> jax.Array:
    """The sums of c_α h^α over each degree 0, …, `order`."""
    dim = h.shape[0]
    if dim == 1:
        # In two halves, since hᵖ can overflow where the term does not.
        halves = [_powers(h[0], (np.arange(order + 1) + i) // 2) for i in range(2)]
        return jnp.where(coefficients == 0, 0, coefficients * halves[0] * halves[1])
    if len(coefficients) <= _MOST_SCALAR_TERMS:
        scalars = jnp.unstack(coefficients), jnp.unstack(h)
        return jnp.stack([_scalar_horner(*scalars, range(k, k + 1)) for k in range(order + 1)])
    totals = coefficients[None, multiindex.degree_slice(dim, order)]
    for degree in reversed(range(order)):
        higher = jax.vmap(functools.partial(_one_degree_down, h=h, degree=degree))(totals)
        totals = jnp.concatenate([coefficients[None, multiindex.degree_slice(dim, degree)], higher])
    return totals[:, 0]


def monomials(h: jax.Array, order: int) -> jax.Array:
    """h^α of every row. Further axes of `h` stay last."""
    ladder = jnp.cumprod(jnp.broadcast_to(h, (order, *h.shape)), axis=0)
    return products_of_powers(jnp.concatenate([jnp.ones_like(h)[None], ladder]))


def products_of_powers(ladder: jax.Array) -> jax.Array:
    """Πᵢ `ladder`[αᵢ, i] of every row, where `ladder`[0] is 1. Further axes stay last."""
    dim, flat = ladder.shape[1], ladder.reshape(-1, *ladder.shape[2:])
    variables, powers = multiindex.sparse_indices(dim, len(ladder) - 1)
    return functools.reduce(jnp.multiply, (flat[column] for column in (powers * dim + variables).T))


def log_monomials(log_h: jax.Array, order: int) -> jax.Array:
    """α · `log_h` of every row, where 0 · (−∞) is 0."""
    variables, powers = multiindex.sparse_indices(log_h.shape[0], order)
    return jnp.sum(powers.astype(log_h.dtype) * jnp.where(powers > 0, log_h[variables], 0), axis=1)
