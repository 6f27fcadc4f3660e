"""The inner loop of series arithmetic: out[o] = Σ left[i] · right[j] over a static list of (o, i, j).

It is a primitive for two reasons. Under `vmap` it keeps the batch axis last, so that every gather
moves contiguous rows, which is several times faster. And its transposes are the same operation, so
reverse mode needs no scatter of every term.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from taylorjax.polynomials import multiindex
from taylorjax.program import unfused

# Measured on the derivatives benchmark. So many terms are summed by one unrolled loop: more compile slowly.
_LANES = 8
# A reduction compiles faster, and for one point runs faster too, up to the size at which XLA hands it to a library.
_LARGEST_REDUCTION, _FEWEST_COLUMNS = 4000, 4
# Padding to one length may multiply the terms by this much. Beyond it they are summed in two stages.
_MOST_PADDING, _MOST_ROLLED_PADDING = 2.0, 3.0
# With more columns than this, arithmetic outweighs compilation, and no plan is rolled.
_MOST_ROLLED_COLUMNS = 500


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """The terms (o, i, j), and the number of rows of the output and of each operand."""

    out: np.ndarray
    left: np.ndarray
    right: np.ndarray
    sizes: tuple[int, int, int]
    may_fuse: bool = False  # with the operations around it
    is_rolled: bool = False  # the terms of a row are summed by a loop, which compiles faster

    def __repr__(self) -> str:
        return f"Plan({len(self.out)} terms)"

    @functools.cached_property
    def for_left(self) -> "Plan":
        rows, left, right = self.sizes
        return Plan(self.left, self.out, self.right, (left, rows, right), is_rolled=self.is_rolled)

    @functools.cached_property
    def for_right(self) -> "Plan":
        rows, left, right = self.sizes
        return Plan(self.right, self.left, self.out, (right, left, rows), is_rolled=self.is_rolled)

    @functools.cached_property
    def of_products(self) -> "Plan":
        """The same sums, for a left operand that holds the product of each term already."""
        return summation_plan(self.out, self.sizes[0], self.is_rolled)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.out, minlength=self.sizes[0])


def summation_plan(out: np.ndarray, rows: int, is_rolled: bool = False) -> Plan:
    """Adds row i of the left operand to row `out`[i] of the result. The right operand is a single row."""
    return Plan(out, np.arange(len(out)), np.zeros_like(out), (rows, len(out), 1), is_rolled=is_rolled)


@functools.lru_cache(maxsize=1024)
def product_plan(dim: int, out: range, left: range, right: range) -> Plan:
    """The product of series in `dim` variables. The result and each operand hold these degrees, one after another."""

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
    """The left and right rows of the terms, as (width, runs) with −1 for padding; and what then adds the runs up."""
    counts, by_output = plan.counts, np.argsort(plan.out, kind="stable")
    runs, out = np.maximum(1, -(-counts // width)), plan.out[by_output]
    rank = np.arange(len(out)) - (np.cumsum(counts) - counts)[out]
    table = np.full((2, width, runs.sum()), -1, np.int32)
    table[:, rank % width, (np.cumsum(runs) - runs)[out] + rank // width] = plan.left[by_output], plan.right[by_output]
    owners = np.repeat(np.arange(len(runs)), runs)
    rest = summation_plan(owners, len(runs), plan.is_rolled)
    return table[0], table[1], rest if len(owners) > len(runs) else None


def take_rows(array: jax.Array, rows: np.ndarray) -> jax.Array:
    """`array[rows]`, without the checks that static rows don't need."""
    numbers = jax.lax.GatherDimensionNumbers(tuple(range(rows.ndim, rows.ndim + array.ndim - 1)), (0,), (0,))
    return jax.lax.gather(array, rows[..., None], numbers, (1, *array.shape[1:]), mode="promise_in_bounds")


def _terms(left: jax.Array, right: jax.Array | None, i: np.ndarray, j: np.ndarray) -> jax.Array:
    terms = take_rows(left, np.maximum(i, 0))
    terms = terms if right is None else terms * take_rows(right, np.maximum(j, 0))
    if np.all(i >= 0):
        return terms
    is_term = jax.lax.broadcast_in_dim(i >= 0, terms.shape, range(i.ndim))
    return jax.lax.select(is_term, terms, jax.lax.full_like(terms, 0))


def _compute(
    left: jax.Array, right: jax.Array | None, *, plan: Plan, isolated: Callable[..., jax.Array] = operator.call
) -> jax.Array:
    longest, shapes = max(int(plan.counts.max()), 1), [x.shape[1:] for x in (left, right) if x is not None]
    columns = math.prod(jnp.broadcast_shapes(*shapes))
    is_rolled = plan.is_rolled and isinstance(columns, int) and columns <= _MOST_ROLLED_COLUMNS
    is_even = longest * plan.sizes[0] <= (_MOST_ROLLED_PADDING if is_rolled else _MOST_PADDING) * len(plan.out)
    i, j, rest = _runs(plan, longest if is_even else min(longest, _LANES))
    is_narrow = isinstance(columns, int) and columns < _FEWEST_COLUMNS
    is_reduced = is_narrow and i.size * columns <= _LARGEST_REDUCTION
    if not (is_reduced or is_rolled):
        i, j, rest = _runs(plan, -(-longest // -(-longest // _LANES)))

    def total(left: jax.Array, right: jax.Array | None) -> jax.Array:
        if is_reduced:
            return jnp.sum(_terms(left, right, i, j), axis=0)
        if is_rolled:
            # XLA would hand a plain sum of this size to a library, and write every term to memory first.
            return jax.lax.reduce(_terms(left, right, i, j), np.zeros((), left.dtype), lambda a, b: a - -b, (0,))
        return functools.reduce(jax.lax.add, (_terms(left, right, *lane) for lane in zip(i, j)))

    # Fused, an operand's row would be computed again for every term that reads it.
    runs = total(left, right) if plan.may_fuse and (is_narrow or is_rolled) else isolated(total, left, right)
    return runs if rest is None else _compute(runs, None, plan=rest, isolated=isolated)


@functools.lru_cache(maxsize=4096)
def _result_type(left: Any, right: Any, *, plan: Plan) -> Any:
    """Asked of JAX, so that shardings carry over."""
    first = np.zeros(plan.sizes[0], np.int32)
    return jax.make_jaxpr(lambda x, y: take_rows(x, first) * take_rows(y, first))(left, right).out_avals[0]


def _batch(axis: Any, operands: tuple[jax.Array, ...], axes: tuple[int | None, ...], *, plan: Plan) -> Any:
    if all(where is None for where in axes):
        return primitive.bind(*operands, plan=plan), None
    left, right = (x[..., None] if where is None else jnp.moveaxis(x, where, -1) for x, where in zip(operands, axes))
    return sparse_product(left, right, plan), left.ndim - 1


def _unbroadcast(cotangent: jax.Array, operand: Any) -> jax.Array:
    axes = [axis for axis, size in enumerate(operand.aval.shape) if size != cotangent.shape[axis]]
    return jnp.sum(cotangent, axes, keepdims=True)


def sparse_product(left: jax.Array, right: jax.Array, plan: Plan) -> jax.Array:
    """The operands have equal rank and dtype; their axes after the first broadcast."""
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
