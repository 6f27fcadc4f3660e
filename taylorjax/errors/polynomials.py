"""The Taylor polynomials of some of f's intermediate values, and how far each can be trusted."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import product
from taylorjax.polynomials import monomials, multiindex, terms_by_degree

# The next two terms of a series are assumed to be at most this many times as large as the last two.
_MAX_GROWTH = 4.0
# Up to this many polynomials are evaluated by Horner's scheme, which is faster for a single one. More share one table
# of monomials. The limit was not tuned.
_MAX_HORNER_POLYNOMIALS = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Polynomials:
    """The Taylor polynomials of several scalar values about the expansion point."""

    table: jax.Array  # the coefficients, with shape (multi-indices, values)
    is_complete: bool = dataclasses.field(metadata={"static": True})  # whether the series have no further terms

    def at(self, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Evaluate at offset `h`. Returns the values, and a rough signed estimate of the remainder of each series."""
        order, value = multiindex.order_of(len(h), len(self.table)), self.table[0]
        if order == 0:
            return value, jnp.zeros_like(value)
        # A branch that is not taken may have NaN coefficients. Mask them, or a product would make every gradient NaN.
        is_finite = jnp.isfinite(self.table[1:])
        value, table = jnp.where(jnp.all(is_finite, axis=0), value, jnp.nan), jnp.where(is_finite, self.table[1:], 0)
        if len(value) <= _MAX_HORNER_POLYNOMIALS:
            columns = jnp.concatenate([self.table[:1], table])
            terms = list(jax.vmap(lambda column: terms_by_degree(column, h, order), 1, 1)(columns)[1:])
        else:
            degrees = multiindex.degrees(len(h), order)[1:]
            is_summed = np.ones((1, len(table)), bool) if self.is_complete else np.unique(degrees)[:, None] == degrees
            terms = list(product(jnp.where(is_summed, monomials(h, order)[None, 1:], 0), table))
        return value + sum(terms), jnp.zeros_like(value) if self.is_complete else _remainder(terms)


def _remainder(terms: list[jax.Array]) -> jax.Array:
    """Estimate the next two terms of a series from its last four, with the sign of the last term.

    Terms are taken in pairs, since every other one may vanish. For many values this is cheaper than `Extrapolated`.
    """
    if len(terms) < 3:
        return terms[-1]
    late, early = (sum(map(jnp.abs, pair)) for pair in (terms[-2:], terms[-4:-2]))
    growth = late / jnp.where(late > 0, jnp.maximum(early, late / _MAX_GROWTH), 1)
    return jnp.where(jnp.where(terms[-1] == 0, terms[-2], terms[-1]) < 0, -late, late) * growth
