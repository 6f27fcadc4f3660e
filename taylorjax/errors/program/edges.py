"""The edges of f's domain: where the operand of a logarithm, a root or a division reaches 0."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.errors.program.facts import Analysis, is_square
from taylorjax.errors.program.polynomials import Polynomials
from taylorjax.numerics import matmul
from taylorjax.tracing.flow import Step, walk
from taylorjax.tracing.jaxprs import COMPARISONS, is_real

# So that a long simulation stays cheap to query, only the nearest edge in each of this many directions is kept.
MOST_EDGES = 16

_Margin = Callable[[jax.Array], jax.Array]
_TWO_SIDED = ("asin", "acos", "atanh", "erf_inv")
_SHIFTED: dict[str, _Margin] = {
    "log1p": lambda x: 1 + x,
    "acosh": lambda x: x - 1,
    **dict.fromkeys(_TWO_SIDED, lambda x: 1 - x * x),
}


class Edge(NamedTuple):
    step: Step
    value: int  # the one whose margin changes sign there
    degree: float  # of the margin

    def margin(self, values: dict[int, jax.Array], shape: tuple[int, ...]) -> jax.Array:
        margin = _SHIFTED.get(self.step.name, lambda x: x)(values[self.value])
        if self.step.name == "pow":
            exponent = jax.lax.stop_gradient(values[self.step.operands[1]])
            margin = jnp.where((exponent >= 0) & (exponent % 1 == 0), 1, margin)
        return jnp.broadcast_to(margin, shape)


def _operand_with_an_edge(step: Step) -> int | None:
    is_reciprocal = step.name == "integer_pow" and step.params["y"] < 0
    if is_reciprocal or step.name in (*_SHIFTED, "log", "log2", "sqrt", "rsqrt", "pow"):
        return step.operands[0]
    return step.operands[1] if step.name == "div" else None


def _is_guard(test: Step | None, makers: dict[int, Step]) -> bool:
    """Does it single out the values at or near some number, by `==` or by an absolute value?"""
    if test is None or test.name not in COMPARISONS:
        return False
    return test.name in ("eq", "ne") or any(x in makers and makers[x].name == "abs" for x in test.operands)


def find_edges(facts: Analysis) -> dict[int, Edge]:
    """By the result of the operation."""
    steps = list(walk(facts.flow.steps, is_thorough=False))
    makers, edges = {step.results[0]: step for step in steps if step.results}, {}
    # Whoever guards a division has said what f is at its pole, as for sin(x) / x.
    selected = {
        step.results[0] for step in steps if step.name == "select_n" and _is_guard(makers.get(step.operands[0]), makers)
    }
    guarded = {x for step in steps if step.results and step.results[0] in selected for x in step.operands}
    for step in filter(facts.matters, steps):
        value = _operand_with_an_edge(step)
        if value is None or not is_real(facts.types[value]) or not facts.degrees[value]:
            continue
        if step.name == "div" and (value in selected or step.results[0] in guarded):
            continue
        # A square only touches 0, but does so where its root changes sign.
        while step.name not in _SHIFTED and (maker := makers.get(value)) and (is_square(maker) or maker.name == "sqrt"):
            value = maker.operands[0]
        if facts.may_be_negative[value] or step.name in _SHIFTED.keys() - {"log1p"}:
            edges[step.results[0]] = Edge(step, value, facts.degrees[value] * (2 if step.name in _TWO_SIDED else 1))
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
