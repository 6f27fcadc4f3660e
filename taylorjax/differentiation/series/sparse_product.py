"""The inner loop of series arithmetic: out[o] = Σ left[i] · right[j] over a static list of (o, i, j).

It is a JAX primitive for two reasons. Under `vmap` it keeps the batch axis last, so that every gather
moves contiguous rows, which is several times faster. And its transposes are the same operation, so
reverse mode needs no scatter of every term.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from taylorjax.polynomials import multiindex
from taylorjax.program import unfused

# The most terms in one written-out sum, since longer sums compile slowly. Measured on the derivatives benchmark.
_MAX_UNROLLED_TERMS = 8
# `jnp.sum` compiles faster than a written-out sum, and for one point runs faster too, until XLA hands it to a library.
# It is used for at most the first number of elements, in fewer than the second number of columns (elements per row).
_MAX_REDUCTION_SIZE, _MIN_UNROLLED_COLUMNS = 4000, 4
# Padding every output row to the same number of terms may multiply the work by at most these factors. Beyond them, the
# terms are summed in stages.
_MAX_PADDING_RATIO, _MAX_LOOPED_PADDING_RATIO = 2.0, 3.0
# With more columns than this, run time matters more than compile time, and `Plan.is_looped` is ignored.
_MAX_LOOPED_COLUMNS = 500


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The static index arrays (o, i, j) of the terms. `sizes` counts the rows of the output and of each operand."""

    out: np.ndarray
    left: np.ndarray
    right: np.ndarray
    sizes: tuple[int, int, int]
    may_fuse: bool = False  # whether XLA may fuse the product with the operations around it
    is_looped: bool = False  # whether to sum the terms of a row in a loop, which compiles faster than writing them out

    def __repr__(self) -> str:
        return f"Plan({len(self.out)} terms)"

    @functools.cached_property
    def for_left(self) -> "Plan":
        """The transposed plan that gives the cotangent of the left operand."""
        rows, left, right = self.sizes
        return Plan(self.left, self.out, self.right, (left, rows, right), is_looped=self.is_looped)

    @functools.cached_property
    def for_right(self) -> "Plan":
        """The transposed plan that gives the cotangent of the right operand."""
        rows, left, right = self.sizes
        return Plan(self.right, self.left, self.out, (right, left, rows), is_looped=self.is_looped)

    @functools.cached_property
    def of_products(self) -> "Plan":
        """The plan for the same sums, when the left operand already holds one product per term."""
        return summation_plan(self.out, self.sizes[0], self.is_looped)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """The number of terms in each output row."""
        return np.bincount(self.out, minlength=self.sizes[0])


def summation_plan(out: np.ndarray, rows: int, is_looped: bool = False) -> Plan:
    """The plan that adds row i of the left operand to row `out[i]` of the result. The right operand is one row."""
    return Plan(out, np.arange(len(out)), np.zeros_like(out), (rows, len(out), 1), is_looped=is_looped)


@functools.lru_cache(maxsize=1024)
def product_plan(dim: int, out: range, left: range, right: range) -> Plan:
    """The plan for a product of series in `dim` variables. Each range lists the degrees that its array holds."""

    def starts(degrees: range) -> dict[int, int]:
        sizes = (multiindex.degree_count(dim, k) for k in degrees)
        return dict(zip([*degrees, -1], itertools.accumulate(sizes, initial=0)))

    at_out, at_left, at_right = map(starts, (out, left, right))
    terms = []
    for i, j in itertools.product(left, right):
        if i + j in out:
            table = multiindex.product_table(dim, i, j)
            rows, columns = np.indices(table.shape, np.int32)
            terms.append((table.ravel() + at_out[i + j], rows.ravel() + at_left[i], columns.ravel() + at_right[j]))
    targets, first, second = map(np.concatenate, zip(*terms))
    return Plan(targets, first, second, (at_out[-1], at_left[-1], at_right[-1]))


@functools.lru_cache(maxsize=1024)
def _runs(plan: Plan, width: int) -> tuple[np.ndarray, np.ndarray, Plan | None]:
    """Split the terms of each output row into runs of at most `width`, so that they fit in a rectangular array.

    Returns:
        The left and the right row of each term, both of shape (width, runs) with −1 for padding; and the plan that adds
        up the runs of each output row, or None if every row has just one.
    """
    counts, by_output = plan.counts, np.argsort(plan.out, kind="stable")
    runs, out = np.maximum(1, -(-counts // width)), plan.out[by_output]
    rank = np.arange(len(out)) - (np.cumsum(counts) - counts)[out]
    table = np.full((2, width, runs.sum()), -1, np.int32)
    table[:, rank % width, (np.cumsum(runs) - runs)[out] + rank // width] = plan.left[by_output], plan.right[by_output]
    owners = np.repeat(np.arange(len(runs)), runs)
    next_stage = summation_plan(owners, len(runs), plan.is_looped)
    return table[0], table[1], next_stage if len(owners) > len(runs) else None


def take_rows(array: jax.Array, rows: np.ndarray) -> jax.Array:
    """`array[rows]`, without the bounds checks that static indices do not need."""
    numbers = jax.lax.GatherDimensionNumbers(tuple(range(rows.ndim, rows.ndim + array.ndim - 1)), (0,), (0,))
    return jax.lax.gather(array, rows[..., None], numbers, (1, *array.shape[1:]), mode="promise_in_bounds")


def _terms(left: jax.Array, right: jax.Array | None, i: np.ndarray, j: np.ndarray) -> jax.Array:
    """The products `left[i] * right[j]`, or just `left[i]` if `right` is None, with 0 where i is padding."""
    terms = take_rows(left, np.maximum(i, 0))
    terms = terms if right is None else terms * take_rows(right, np.maximum(j, 0))
    if np.all(i >= 0):
        return terms
    is_term = jax.lax.broadcast_in_dim(i >= 0, terms.shape, range(i.ndim))
    return jax.lax.select(is_term, terms, jax.lax.full_like(terms, 0))


def _compute(
    left: jax.Array, right: jax.Array | None, *, plan: Plan, isolated: Callable[..., jax.Array] = operator.call
) -> jax.Array:
    """The implementation of the primitive. `isolated` calls a function, on a CPU without fusing it with others."""
    longest, shapes = max(int(plan.counts.max()), 1), [x.shape[1:] for x in (left, right) if x is not None]
    columns = math.prod(jnp.broadcast_shapes(*shapes))
    is_looped = plan.is_looped and isinstance(columns, int) and columns <= _MAX_LOOPED_COLUMNS
    is_balanced = longest * plan.sizes[0] <= (_MAX_LOOPED_PADDING_RATIO if is_looped else _MAX_PADDING_RATIO) * len(
        plan.out
    )
    i, j, next_stage = _runs(plan, longest if is_balanced else min(longest, _MAX_UNROLLED_TERMS))
    has_few_columns = isinstance(columns, int) and columns < _MIN_UNROLLED_COLUMNS
    is_reduced = has_few_columns and i.size * columns <= _MAX_REDUCTION_SIZE
    if not (is_reduced or is_looped):
        i, j, next_stage = _runs(plan, -(-longest // -(-longest // _MAX_UNROLLED_TERMS)))

    def total(left: jax.Array, right: jax.Array | None) -> jax.Array:
        if is_reduced:
            return jnp.sum(_terms(left, right, i, j), axis=0)
        if is_looped:
            # XLA would hand a plain sum of this size to a library, and write every term to memory first. It does not
            # recognise `a - -b` as a sum.
            return jax.lax.reduce(_terms(left, right, i, j), np.zeros((), left.dtype), lambda a, b: a - -b, (0,))
        return functools.reduce(jax.lax.add, (_terms(left, right, *rows) for rows in zip(i, j)))

    # If XLA fused the operands into the product, it would recompute a row for every term that reads it.
    runs = total(left, right) if plan.may_fuse and (has_few_columns or is_looped) else isolated(total, left, right)
    return runs if next_stage is None else _compute(runs, None, plan=next_stage, isolated=isolated)


@functools.lru_cache(maxsize=4096)
def _result_type(left: jax.core.ShapedArray, right: jax.core.ShapedArray, *, plan: Plan) -> jax.core.AbstractValue:
    """The abstract value of the result. It is found by tracing a gather and a product, so that shardings carry over."""
    first = np.zeros(plan.sizes[0], np.int32)
    return jax.make_jaxpr(lambda x, y: take_rows(x, first) * take_rows(y, first))(left, right).out_avals[0]


def _batch(
    axis: object, operands: tuple[jax.Array, ...], axes: tuple[int | None, ...], *, plan: Plan
) -> tuple[jax.Array, int | None]:
    if all(where is None for where in axes):
        return primitive.bind(*operands, plan=plan), None
    left, right = (x[..., None] if where is None else jnp.moveaxis(x, where, -1) for x, where in zip(operands, axes))
    return sparse_product(left, right, plan), left.ndim - 1


def _unbroadcast(cotangent: jax.Array, operand: ad.UndefinedPrimal) -> jax.Array:
    axes = [axis for axis, size in enumerate(operand.aval.shape) if size != cotangent.shape[axis]]
    return jnp.sum(cotangent, axes, keepdims=True)


def sparse_product(left: jax.Array, right: jax.Array, plan: Plan) -> jax.Array:
    """out[o] = Σ left[i] · right[j] over `plan`. The operands have equal rank and dtype; later axes broadcast."""
    return primitive.bind(left, right, plan=plan)


primitive = core.Primitive("sparse_product")
primitive.def_impl(jax.jit(_compute, static_argnames="plan"))
primitive.def_abstract_eval(_result_type)
mlir.register_lowering(primitive, mlir.lower_fun(_compute, multiple_results=False))
mlir.register_lowering(primitive, mlir.lower_fun(functools.partial(_compute, isolated=unfused), False), "cpu")
batching.fancy_primitive_batchers[primitive] = _batch
ad.defbilinear(
    primitive,
    lambda out, left, right, *, plan: _unbroadcast(sparse_product(out, right, plan.for_left), left),
    lambda out, left, right, *, plan: _unbroadcast(sparse_product(left, out, plan.for_right), right),
)
