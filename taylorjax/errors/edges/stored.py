"""What a posterior keeps of f's edges, and whether a query has passed one."""

import dataclasses

import jax
import jax.numpy as jnp

from taylorjax.differentiation import nearest
from taylorjax.errors.polynomials import Polynomials

# So that a long simulation stays cheap to query, only the nearest edges are kept of more than so many for an output.
_MOST_PER_OUTPUT = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Edges:
    margins: Polynomials  # each is 1 at the expansion point
    reaches: jax.Array  # (outputs, edges): 1 where the output depends on the operation, else 0

    @classmethod
    def nearest(cls, margins: Polynomials, reaches: jax.Array, dim: int, most_stored: int) -> "Edges":
        """They only ever say yes or no, so they need no derivatives."""
        table = nearest.normalised(jnp.where(jnp.any(reaches, axis=0)[None], margins.table, 0))
        if table.shape[1] > max(nearest.NUM_KEPT, min(_MOST_PER_OUTPUT * len(reaches), most_stored // len(reaches))):
            kept = nearest.columns(table, dim)
            table, reaches = table[:, kept], reaches[:, kept]
        return cls(Polynomials(table, margins.is_complete), reaches.astype(table.dtype))

    def are_passed(self, h: jax.Array) -> jax.Array:
        """By output: is some margin below 0, by more than its polynomial may be off?"""
        margins, rests = self.margins.at(jax.lax.stop_gradient(h))
        return jnp.any((margins + jnp.abs(rests) < 0)[None] & (self.reaches > 0), axis=1)
