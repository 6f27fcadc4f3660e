"""What a posterior keeps of f's edges, and whether a query has passed one."""

import dataclasses

import jax
import jax.numpy as jnp

from taylorjax.differentiation import nearest
from taylorjax.errors.polynomials import Polynomials

# Above this many edges per output, only the nearest are kept, so that a long simulation stays cheap to query.
_MAX_PER_OUTPUT = 4
# An edge counts as passed once its margin is within its estimated remainder of 0, if that remainder is below this
# fraction of the margin at the expansion point. From twice this fraction on, the margin must be negative. Chosen on the
# random programs of the tests.
_SMALL_REMAINDER = 0.15
# The kinds of edge. f's own series shows the end of a domain, so there a margin whose polynomial has diverged counts
# only if it is negative by more than its remainder. The end of a principal branch shows only in its margin.
DOMAIN, BRANCH = 1, 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Edges:
    """The margins of the edges that a query checks, and which outputs each edge reaches."""

    margins: Polynomials  # normalised to be 1 at the expansion point
    reaches: jax.Array  # (outputs, edges): `DOMAIN` or `BRANCH` where the output depends on the operation, else 0

    @classmethod
    def nearest(cls, margins: Polynomials, reaches: jax.Array, dim: int, max_stored: int) -> "Edges":
        """Normalise the margins, and keep only the nearest if there are too many.

        A margin only ever gives a yes or a no, so no gradient flows through it.
        """
        table = nearest.normalised(jnp.where(jnp.any(reaches > 0, axis=0)[None], margins.table, 0))
        if table.shape[1] > max(nearest.NUM_KEPT, min(_MAX_PER_OUTPUT * len(reaches), max_stored // len(reaches))):
            kept = nearest.columns(table, dim)
            table, reaches = table[:, kept], reaches[:, kept]
        return cls(Polynomials(table, margins.is_complete), reaches.astype(table.dtype))

    def are_passed(self, h: jax.Array) -> jax.Array:
        """For each output, whether offset `h` is beyond an edge that reaches it."""
        margins, remainders = self.margins.at(jax.lax.stop_gradient(h))
        uncertainties = jnp.abs(remainders)
        is_likely = (margins < 0) | (margins < jnp.minimum(uncertainties, 2 * _SMALL_REMAINDER - uncertainties))
        has_diverged = uncertainties > jnp.maximum(-margins, 1)
        is_passed = is_likely[None] & (self.reaches > 0) & ~(has_diverged[None] & (self.reaches == DOMAIN))
        return jnp.any(is_passed, axis=1)
