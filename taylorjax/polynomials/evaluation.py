"""Evaluates polynomials in h, whose coefficients are stored in the graded order of `multiindex`."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import matmul
from taylorjax.polynomials import multiindex

# Evaluating a polynomial as a bilinear form is faster above `_MIN_BILINEAR_COEFFICIENTS` coefficients, unless its
# matrix has more than `_MAX_PADDING_RATIO` entries per coefficient. Measured on a CPU.
_MIN_BILINEAR_COEFFICIENTS, _MAX_PADDING_RATIO = 250, 20
# The largest number of points times monomials for which a batch, stored with the points last, fits in the cache.
_MAX_CACHED_ELEMENTS = 300_000
# In one variable, how many steps of Horner's scheme are unrolled.
_UNROLLED_DEGREES = 128
# Up to this many coefficients, Horner's scheme is written out in scalars, which fuse into one XLA kernel.
_MAX_SCALAR_TERMS = 70
_Pair = tuple[jax.Array, jax.Array]


def _horner_step(block: jax.Array, h: jax.Array, degree: int) -> jax.Array:
    """Multiply each coefficient of `degree` + 1 by its monomial's last variable, and sum them by parent monomial."""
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
    """Write a polynomial as uᵀ M v, where u and v are two small sets of monomials whose products give all of them.

    Returns:
        The sets u and v, and for each entry of M the row of its coefficient, or −1 for a zero. None if M is too large.
    """
    by_degree = _Factor(range(dim), order // 2), _Factor(range(dim), order - order // 2)
    by_variable = _Factor(range(dim // 2), order), _Factor(range(dim // 2, dim), order)
    left, right = min(by_degree, by_variable, key=lambda pair: pair[0].size * pair[1].size)
    if left.size * right.size > _MAX_PADDING_RATIO * multiindex.count(dim, order):
        return None
    # Entry (α, i) is the row of α + eᵢ. An extra last row maps monomials beyond the order to −1.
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
    """u(h)ᵀ `matrix` v(h). The result has the leading axes of `matrix`, and then any trailing axis of `h`."""
    left, right = (monomials(h[each.variables.start : each.variables.stop], each.order) for each in factors)
    inner = jnp.tensordot(matrix, right, 1)
    return jnp.sum(jnp.broadcast_to(left, inner.shape) * inner, axis=matrix.ndim - 2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _batchable_bilinear(matrix: jax.Array, h: jax.Array, factors: tuple[_Factor, _Factor]) -> jax.Array:
    """`_bilinear`, but `vmap` puts the points last, so that gathers copy whole rows and not single numbers."""
    plain = functools.partial(_bilinear, factors=factors)
    batched = jax.custom_batching.custom_vmap(plain)

    @batched.def_vmap
    def _(count: int, is_batched: list[bool], matrix: jax.Array, h: jax.Array) -> tuple[jax.Array, bool]:
        if not is_batched[1]:
            return batched(matrix, h), True
        if is_batched[0] or count * max(matrix.shape[-2:]) > _MAX_CACHED_ELEMENTS:
            return jax.vmap(plain, (0 if is_batched[0] else None, 0))(matrix, h), True
        return jnp.moveaxis(plain(matrix, h.T), -1, 0), True

    return batched(matrix, h)


@_batchable_bilinear.defjvp
def _bilinear_jvp(factors: tuple[_Factor, _Factor], primals: _Pair, tangents: _Pair) -> tuple[jax.Array, jax.Array]:
    """Differentiate the plain `_bilinear`, because `custom_vmap` does not support reverse mode."""
    return jax.jvp(functools.partial(_bilinear, factors=factors), primals, tangents)


def _scalar_horner(coefficients: Sequence[jax.Array], h: Sequence[jax.Array], degrees: range) -> jax.Array:
    """Σ c_α h^α over the α whose degree is in `degrees`, by Horner's scheme written out in scalars."""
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
    if len(coefficients) <= _MAX_SCALAR_TERMS:
        return _scalar_horner(jnp.unstack(coefficients), jnp.unstack(h), range(order + 1))
    # At many points the bilinear form is much faster. It needs float64, since its monomials could overflow float32.
    is_large = order > 2 and len(coefficients) > _MIN_BILINEAR_COEFFICIENTS
    if is_large and h.dtype == jnp.float64 and (form := _bilinear_form(dim, order)):
        return _batchable_bilinear(jnp.where(form[2] >= 0, coefficients[form[2]], 0), h, form[:2])
    total = coefficients[multiindex.degree_slice(dim, order)]
    for degree in reversed(range(order)):
        total = coefficients[multiindex.degree_slice(dim, degree)] + _horner_step(total, h, degree)
    return total[0]


def _powers(x: jax.Array, exponents: np.ndarray) -> jax.Array:
    """x to each of the static `exponents`, by squaring. XLA fuses and vectorises that, unlike `cumprod` or `pow`."""
    result = jnp.ones_like(x, shape=exponents.shape)
    for bit in range(int(exponents.max()).bit_length()):
        result, x = result * jnp.where(exponents >> bit & 1 == 1, x, 1), x * x
    return result


def terms_by_degree(coefficients: jax.Array, h: jax.Array, order: int) -> jax.Array:
    """The sums of c_α h^α over each degree 0, …, `order`."""
    dim = h.shape[0]
    if dim == 1:
        # Multiply by hᵖ in two halves, since hᵖ can overflow where c · hᵖ does not.
        halves = [_powers(h[0], (np.arange(order + 1) + i) // 2) for i in range(2)]
        return jnp.where(coefficients == 0, 0, coefficients * halves[0] * halves[1])
    if len(coefficients) <= _MAX_SCALAR_TERMS:
        scalars = jnp.unstack(coefficients), jnp.unstack(h)
        return jnp.stack([_scalar_horner(*scalars, range(k, k + 1)) for k in range(order + 1)])
    totals = coefficients[None, multiindex.degree_slice(dim, order)]
    for degree in reversed(range(order)):
        higher = jax.vmap(functools.partial(_horner_step, h=h, degree=degree))(totals)
        totals = jnp.concatenate([coefficients[None, multiindex.degree_slice(dim, degree)], higher])
    return totals[:, 0]


def monomials(h: jax.Array, order: int) -> jax.Array:
    """h^α for every α up to `order`. Any trailing axes of `h` are kept."""
    power_table = jnp.cumprod(jnp.broadcast_to(h, (order, *h.shape)), axis=0)
    return products_of_powers(jnp.concatenate([jnp.ones_like(h)[None], power_table]))


def products_of_powers(power_table: jax.Array) -> jax.Array:
    """Πᵢ `power_table[αᵢ, i]` for every α, where `power_table[0]` must be 1. Any trailing axes are kept."""
    dim, flat = power_table.shape[1], power_table.reshape(-1, *power_table.shape[2:])
    variables, powers = multiindex.sparse_indices(dim, len(power_table) - 1)
    return functools.reduce(jnp.multiply, (flat[column] for column in (powers * dim + variables).T))


def log_monomials(log_h: jax.Array, order: int) -> jax.Array:
    """log h^α = α · `log_h` for every α up to `order`, taking 0 · (−∞) as 0."""
    variables, powers = multiindex.sparse_indices(log_h.shape[0], order)
    return jnp.sum(powers.astype(log_h.dtype) * jnp.where(powers > 0, log_h[variables], 0), axis=1)
