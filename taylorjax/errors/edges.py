"""The edges of f's domain: where the operand of a logarithm, a root or a division reaches 0."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.errors.polynomials import Polynomials
from taylorjax.numerics import matmul
from taylorjax.program.analysis import Analysis, is_square
from taylorjax.program.flow import Step, walk
from taylorjax.program.jaxprs import is_real
from taylorjax.program.primitives import COMPARISONS

# So that a long simulation stays cheap to query, only the nearest edge in each of this many directions is kept.
MOST_EDGES = 16


class Edge(NamedTuple):
    step: Step
    value: int  # the one whose margin changes sign there
    degree: float  # of the margin

    def margin(self, values: dict[int, jax.Array], shape: tuple[int, ...]) -> jax.Array:
        domain, margin = self.step.row.domain, values[self.value]
        margin = domain.margin(margin) if domain and domain.margin else margin
        if self.step.name == "pow":
            exponent = jax.lax.stop_gradient(values[self.step.operands[1]])
            margin = jnp.where((exponent >= 0) & (exponent % 1 == 0), 1, margin)
        return jnp.broadcast_to(margin, shape)


def _is_guard(test: Step | None, makers: dict[int, Step]) -> bool:
    """Does it single out the values at or near some number, by `==` or by an absolute value?"""
    if test is None or test.name not in COMPARISONS:
        return False
    return test.name in ("eq", "ne") or any(x in makers and makers[x].name == "abs" for x in test.operands)


def find_edges(analysis: Analysis) -> dict[int, Edge]:
    """By the result of the operation."""
    steps = list(walk(analysis.flow.steps, is_thorough=False))
    makers, edges = {step.results[0]: step for step in steps if step.results}, {}
    # Whoever guards a division has said what f is at its pole, as for sin(x) / x.
    selected = {
        step.results[0] for step in steps if step.name == "select_n" and _is_guard(makers.get(step.operands[0]), makers)
    }
    guarded = {x for step in steps if step.results and step.results[0] in selected for x in step.operands}
    for step in filter(analysis.matters, steps):
        if (domain := step.row.domain) is None:
            continue
        value = step.operands[domain.operand]
        if not is_real(analysis.types[value]) or not analysis.degrees[value]:
            continue
        if step.name == "div" and (value in selected or step.results[0] in guarded):
            continue
        # A square only touches 0, but does so where its root changes sign.
        while not domain.margin and (maker := makers.get(value)) and (is_square(maker) or maker.name == "sqrt"):
            value = maker.operands[0]
        if analysis.may_be_negative[value] or (domain.margin and step.name != "log1p"):
            edges[step.results[0]] = Edge(step, value, analysis.degrees[value] * domain.degree)
    return edges


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Edges:
    margins: Polynomials  # each is 1 at the expansion point
    reaches: jax.Array  # (outputs, edges): 1 where the output depends on the operation, else 0

    @classmethod
    def nearest(cls, margins: Polynomials, reaches: jax.Array, dim: int) -> "Edges":
        """They only ever say yes or no, so they need no derivatives."""
        table = jax.lax.stop_gradient(margins.table)
        table /= table[:1]
        counts = jnp.all(jnp.isfinite(table), axis=0) & jnp.any(reaches, axis=0)
        table = jnp.where(counts[None], table, 0)
        if table.shape[1] > MOST_EDGES:
            slopes = table[1 : dim + 1]
            # In these units no coordinate counts for more than another.
            units = jnp.maximum(jnp.max(jnp.abs(slopes), axis=1, keepdims=True), jnp.finfo(table.dtype).tiny)
            directions = np.random.RandomState(0).normal(size=(MOST_EDGES // 2, dim)).astype(table.dtype)
            kept = jnp.argmin(matmul(np.vstack([directions, -directions]), slopes / units), axis=1)
            table, reaches = table[:, kept], reaches[:, kept]
        return cls(Polynomials(table, margins.is_complete), reaches.astype(table.dtype))

    def are_passed(self, h: jax.Array) -> jax.Array:
        """By output: is some margin below 0, by more than its polynomial may be off?"""
        margins, rests = self.margins.at(jax.lax.stop_gradient(h))
        return jnp.any((margins + jnp.abs(rests) < 0)[None] & (self.reaches > 0), axis=1)
