"""The Taylor polynomials of some of f's intermediate values, and how far each can be trusted."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import product
from taylorjax.polynomials import monomials, multiindex, terms_by_degree

# The next two terms are taken to be at most this many times the last two.
_LARGEST_GROWTH = 4.0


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
        value, degrees = jnp.where(jnp.all(is_finite, axis=0), value, jnp.nan), multiindex.degrees(len(h), order)[1:]
        if self.table.shape[1] <= 4:
            table = jnp.concatenate([self.table[:1], jnp.where(is_finite, self.table[1:], 0)])
            terms = list(jax.vmap(lambda column: terms_by_degree(column, h, order), 1, 1)(table)[1:])
            return value + sum(terms), jnp.zeros_like(value) if self.is_complete else _rest(terms)
        is_summed = np.ones((1, len(degrees)), bool) if self.is_complete else np.unique(degrees)[:, None] == degrees
        powers = jnp.where(is_summed, monomials(h, order)[None, 1:], 0)
        terms = list(product(powers, jnp.where(is_finite, self.table[1:], 0)))
        return value + sum(terms), jnp.zeros_like(value) if self.is_complete else _rest(terms)


def _rest(terms: list[jax.Array]) -> jax.Array:
    """Terms go in pairs, since every other one may vanish. This is cheaper than `Extrapolated`, for many values."""
    if len(terms) < 3:
        return terms[-1]
    late, early = (sum(map(jnp.abs, pair)) for pair in (terms[-2:], terms[-4:-2]))
    growth = late / jnp.where(late > 0, jnp.maximum(early, late / _LARGEST_GROWTH), 1)
    return jnp.where(jnp.where(terms[-1] == 0, terms[-2], terms[-1]) < 0, -late, late) * growth
