"""What a posterior keeps of f's edges, and whether a query has passed one."""

import dataclasses

import jax
import jax.numpy as jnp

from taylorjax.differentiation import nearest
from taylorjax.errors.polynomials import Polynomials

# So that a long simulation stays cheap to query, only the nearest edges are kept of more than so many for an output.
_MOST_PER_OUTPUT = 4
# A margin that is uncertain by less than this share of its value at the point counts as passed once it may be 0. The
# polynomial of one that is far more uncertain must be negative. Chosen on the random programs of the tests.
_SMALL_DOUBT = 0.15
# The kinds of edge. f's own series shows the end of a domain, so a margin whose polynomial has diverged must be
# negative by more than it is uncertain. Nothing but the margin shows the end of a branch.
DOMAIN, BRANCH = 1, 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Edges:
    margins: Polynomials  # each is 1 at the expansion point
    reaches: jax.Array  # (outputs, edges): `DOMAIN` or `BRANCH` where the output depends on the operation, else 0

    @classmethod
    def nearest(cls, margins: Polynomials, reaches: jax.Array, dim: int, most_stored: int) -> "Edges":
        """They only ever say yes or no, so they need no derivatives."""
        table = nearest.normalised(jnp.where(jnp.any(reaches > 0, axis=0)[None], margins.table, 0))
        if table.shape[1] > max(nearest.NUM_KEPT, min(_MOST_PER_OUTPUT * len(reaches), most_stored // len(reaches))):
            kept = nearest.columns(table, dim)
            table, reaches = table[:, kept], reaches[:, kept]
        return cls(Polynomials(table, margins.is_complete), reaches.astype(table.dtype))

    def are_passed(self, h: jax.Array) -> jax.Array:
        """By output: is some margin below 0?"""
        margins, rests = self.margins.at(jax.lax.stop_gradient(h))
        doubts = jnp.abs(rests)
        is_likely = (margins < 0) | (margins < jnp.minimum(doubts, 2 * _SMALL_DOUBT - doubts))
        has_diverged = doubts > jnp.maximum(-margins, 1)
        is_passed = is_likely[None] & (self.reaches > 0) & ~(has_diverged[None] & (self.reaches == DOMAIN))
        return jnp.any(is_passed, axis=1)
