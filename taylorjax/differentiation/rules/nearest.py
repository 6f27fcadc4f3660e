"""Keeps the few margins that would reach 0 soonest, so that a loop need not store those of every pass.

A *margin* is a series that changes sign at an edge of f's domain. Which is nearest depends on its coefficients, so
the choice is a primitive that only the series interpreter gives a meaning. On plain values it does nothing.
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

# So many margins are kept, by their nearness along so many fixed directions.
NUM_KEPT, _NUM_DIRECTIONS = 32, 16

primitive = core.Primitive("nearest_margins")
primitive.def_impl(lambda kept, _: kept)
primitive.def_abstract_eval(lambda kept, _: kept)
mlir.register_lowering(primitive, lambda _, kept, __: [kept])
ad.defjvp(primitive, None, None)
batching.fancy_primitive_batchers[primitive] = lambda _, operands, axes: (operands[0], axes[0])


def normalised(table: jax.Array) -> jax.Array:
    """Each column over its value at the point. One that is not finite then becomes the constant 1."""
    table = jax.lax.stop_gradient(table)
    terms = table[1:] / table[:1]
    return jnp.concatenate([jnp.ones_like(table[:1]), jnp.where(jnp.all(jnp.isfinite(terms), 0)[None], terms, 0)])


def columns(table: jax.Array, dim: int) -> jax.Array:
    """The `normalised` columns that their first two degrees bring to 0 soonest, in one direction or another."""
    slopes, bends = table[1 : dim + 1], table[dim + 1 : multiindex.count(dim, 2)]
    rates = jnp.abs(slopes)
    if len(bends):
        rates += jnp.sqrt(jnp.abs(bends[np.diagonal(multiindex.times_variable(dim, 1))]))
    # In these units no coordinate counts for more than another.
    units = jnp.max(rates, axis=1, keepdims=True)
    half = np.random.RandomState(0).normal(size=(dim, _NUM_DIRECTIONS // 2)).astype(table.dtype)
    directions = np.hstack([half, -half]) / jnp.where(units > 0, units, 1)
    nearness = -matmul(directions.T, slopes)
    if len(bends):
        nearness += jnp.sqrt(jnp.maximum(-matmul(monomials(directions, 2)[dim + 1 :].T, bends), 0))
    shares = ratio(nearness, jnp.max(nearness, axis=1, keepdims=True))
    return jax.lax.top_k(jnp.max(shares, axis=0).astype(np.float32), NUM_KEPT)[1]


def rule(op: Operation, kept: Series, margins: Series) -> list[Series]:
    if not margins.blocks or not margins.value.size:
        return [kept]
    table = jnp.concatenate([op.algebra.table(kept), normalised(op.algebra.table(margins))], axis=1)
    return [op.algebra.from_rows(kept.value, table[1:, columns(table, op.algebra.dim)])]


def is_kept(body: core.Jaxpr, index: int) -> bool:
    """Whether this result of a loop's body is the margins that it keeps, and no part of f's own state."""
    return any(eqn.primitive is primitive and eqn.outvars[0] is body.outvars[index] for eqn in body.eqns)
