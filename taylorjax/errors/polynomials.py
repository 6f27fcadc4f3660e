"""The Taylor polynomials of some of f's intermediate values, and how far each can be trusted."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import product
from taylorjax.polynomials import monomials, multiindex, terms_by_degree

# The next two terms are taken to be at most this many times the last two.
_LARGEST_GROWTH = 4.0
# More polynomials than this share one table of monomials. Horner's scheme is faster for one; the limit was not tuned.
_MOST_BY_HORNER = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Polynomials:
    table: jax.Array  # (rows, values)
    is_complete: bool = dataclasses.field(metadata={"static": True})

    def at(self, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The values, and a rough guess at the rest of each series, with the sign of its last term."""
        order, value = multiindex.order_of(len(h), len(self.table)), self.table[0]
        if order == 0:
            return value, jnp.zeros_like(value)
        # A branch that is not taken may be NaN, which would reach every gradient through a product.
        is_finite = jnp.isfinite(self.table[1:])
        value, table = jnp.where(jnp.all(is_finite, axis=0), value, jnp.nan), jnp.where(is_finite, self.table[1:], 0)
        if len(value) <= _MOST_BY_HORNER:
            columns = jnp.concatenate([self.table[:1], table])
            terms = list(jax.vmap(lambda column: terms_by_degree(column, h, order), 1, 1)(columns)[1:])
        else:
            degrees = multiindex.degrees(len(h), order)[1:]
            is_summed = np.ones((1, len(table)), bool) if self.is_complete else np.unique(degrees)[:, None] == degrees
            terms = list(product(jnp.where(is_summed, monomials(h, order)[None, 1:], 0), table))
        return value + sum(terms), jnp.zeros_like(value) if self.is_complete else _rest(terms)


def _rest(terms: list[jax.Array]) -> jax.Array:
    """Terms go in pairs, since every other one may vanish. This is cheaper than `Extrapolated`, for many values."""
    if len(terms) < 3:
        return terms[-1]
    late, early = (sum(map(jnp.abs, pair)) for pair in (terms[-2:], terms[-4:-2]))
    growth = late / jnp.where(late > 0, jnp.maximum(early, late / _LARGEST_GROWTH), 1)
    return jnp.where(jnp.where(terms[-1] == 0, terms[-2], terms[-1]) < 0, -late, late) * growth
