"""The inner loop of series arithmetic: out[o] = Σ left[i] · right[j] over a static list of (o, i, j).

It is a primitive for two reasons. Under `vmap` it keeps the batch axis last, so that every gather
moves contiguous rows, which is several times faster. And its transposes are the same operation, so
reverse mode needs no scatter of every term.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

# Terms summed by one fused loop. More run faster, and compile more slowly.
_LANES = 8


class Plan:
    """The terms (o, i, j), and the number of rows of the output and of each operand."""

    def __init__(
        self, out: np.ndarray, left: np.ndarray, right: np.ndarray, sizes: tuple[int, int, int], may_fuse: bool = False
    ) -> None:
        self.may_fuse = may_fuse
        self.out, self.left, self.right, self.sizes = out, left, right, sizes

    def __repr__(self) -> str:
        return f"Plan({len(self.out)} terms)"

    @functools.cached_property
    def for_left(self) -> "Plan":
        return Plan(self.left, self.out, self.right, (self.sizes[1], self.sizes[0], self.sizes[2]))

    @functools.cached_property
    def for_right(self) -> "Plan":
        return Plan(self.right, self.left, self.out, (self.sizes[2], self.sizes[1], self.sizes[0]))

    @functools.cached_property
    def lanes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms cut into short runs: (left, right) rows per lane, −1 for padding, and each run's output."""
        counts = np.bincount(self.out, minlength=self.sizes[0])
        width = int(min(counts.max(), _LANES))
        runs = np.maximum(1, -(-counts // width))
        by_output = np.argsort(self.out, kind="stable")
        out = self.out[by_output]
        rank = np.arange(len(out)) - (np.cumsum(counts) - counts)[out]
        table = np.full((2, width, runs.sum()), -1, np.int32)
        table[:, rank % width, (np.cumsum(runs) - runs)[out] + rank // width] = (
            self.left[by_output],
            self.right[by_output],
        )
        return table[0], table[1], np.repeat(np.arange(len(runs), dtype=np.int32), runs)


def take_rows(array: jax.Array, rows: np.ndarray) -> jax.Array:
    """`array[rows]`, without the checks that static rows don't need."""
    numbers = jax.lax.GatherDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    return jax.lax.gather(array, rows[:, None], numbers, (1, *array.shape[1:]), mode="promise_in_bounds")


def _compute(left: jax.Array, right: jax.Array, *, plan: Plan) -> jax.Array:
    *lanes, owners = plan.lanes
    total = None
    for i, j in zip(*lanes):
        term = take_rows(left, np.maximum(i, 0)) * take_rows(right, np.maximum(j, 0))
        if np.any(i < 0):
            term = jnp.where(np.expand_dims(i >= 0, tuple(range(1, term.ndim))), term, 0)
        total = term if total is None else total + term
    assert total is not None
    if len(owners) == plan.sizes[0]:
        return total
    return jax.ops.segment_sum(total, owners, plan.sizes[0], indices_are_sorted=True, mode="promise_in_bounds")


def _compute_alone(left: jax.Array, right: jax.Array, *, plan: Plan) -> jax.Array:
    """In a branch that is always taken, which XLA's CPU backend does not fuse across, as it does a barrier.

    Fused, an operand's row would be computed again for every term that reads it.
    """
    compute = functools.partial(_compute, plan=plan)
    if plan.may_fuse:
        return compute(left, right)
    result = jax.eval_shape(compute, left, right)
    return jax.lax.cond(jax.lax.optimization_barrier(True), compute, lambda *_: jnp.zeros_like(result), left, right)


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
mlir.register_lowering(primitive, mlir.lower_fun(_compute_alone, multiple_results=False), platform="cpu")
batching.fancy_primitive_batchers[primitive] = _batch
ad.defbilinear(
    primitive,
    lambda out, left, right, *, plan: _unbroadcast(sparse_product(out, right, plan.for_left), left),
    lambda out, left, right, *, plan: _unbroadcast(sparse_product(left, out, plan.for_right), right),
)
