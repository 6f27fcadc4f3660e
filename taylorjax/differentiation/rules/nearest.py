"""Selects the margins that would reach 0 soonest, so that a loop need not store those of every iteration.

A *margin* is an intermediate value that changes sign at an edge of f's domain. Which are nearest to 0 depends on their
Taylor coefficients, so the selection is a primitive, (kept, new margins) ↦ kept, that only the series interpreter
evaluates. On plain arrays it returns `kept` unchanged.

In the tables here, each column holds the Taylor coefficients of one margin.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from taylorjax.differentiation.rules.operation import Operation
from taylorjax.differentiation.series.algebra import Series
from taylorjax.numerics import matmul, ratio
from taylorjax.polynomials import monomials, multiindex

# The number of margins kept, and the number of fixed directions along which their distance to 0 is estimated.
NUM_KEPT, _NUM_DIRECTIONS = 32, 16

primitive = core.Primitive("nearest_margins")
primitive.def_impl(lambda kept, _: kept)
primitive.def_abstract_eval(lambda kept, _: kept)
mlir.register_lowering(primitive, lambda _, kept, __: [kept])
ad.defjvp(primitive, None, None)
batching.fancy_primitive_batchers[primitive] = lambda _, operands, axes: (operands[0], axes[0])


def normalised(table: jax.Array) -> jax.Array:
    """Divide each column by its value at the expansion point. A column that is then not finite becomes 1, 0, 0, …."""
    table = jax.lax.stop_gradient(table)
    terms = table[1:] / table[:1]
    return jnp.concatenate([jnp.ones_like(table[:1]), jnp.where(jnp.all(jnp.isfinite(terms), 0)[None], terms, 0)])


def columns(table: jax.Array, dim: int) -> jax.Array:
    """The indices of the `NUM_KEPT` columns of a `normalised` table that reach 0 soonest along some direction.

    The distance is estimated from the terms of degrees 1 and 2.
    """
    slopes, curvatures = table[1 : dim + 1], table[dim + 1 : multiindex.count(dim, 2)]
    rates = jnp.abs(slopes)
    if len(curvatures):
        rates += jnp.sqrt(jnp.abs(curvatures[np.diagonal(multiindex.times_variable(dim, 1))]))
    # Scale each coordinate by its largest rate, so that the choice does not depend on the units of x.
    units = jnp.max(rates, axis=1, keepdims=True)
    half = np.random.RandomState(0).normal(size=(dim, _NUM_DIRECTIONS // 2)).astype(table.dtype)
    directions = np.hstack([half, -half]) / jnp.where(units > 0, units, 1)
    nearness = -matmul(directions.T, slopes)
    if len(curvatures):
        nearness += jnp.sqrt(jnp.maximum(-matmul(monomials(directions, 2)[dim + 1 :].T, curvatures), 0))
    fractions = ratio(nearness, jnp.max(nearness, axis=1, keepdims=True))
    return jax.lax.top_k(jnp.max(fractions, axis=0).astype(np.float32), NUM_KEPT)[1]


def rule(op: Operation, kept: Series, margins: Series) -> list[Series]:
    """The series of the nearest margins, among those `kept` so far and the new `margins`."""
    if not margins.blocks or not margins.value.size:
        return [kept]
    table = jnp.concatenate([op.algebra.table(kept), normalised(op.algebra.table(margins))], axis=1)
    return [op.algebra.from_rows(kept.value, table[1:, columns(table, op.algebra.dim)])]


def holds_margins(body: core.Jaxpr, index: int) -> bool:
    """Whether result `index` of a loop's `body` holds the kept margins, and so is not part of f's own state."""
    return any(eqn.primitive is primitive and eqn.outvars[0] is body.outvars[index] for eqn in body.eqns)
