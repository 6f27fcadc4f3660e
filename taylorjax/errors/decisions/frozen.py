"""The operations that decide. Each has an *outcome*, and a *frozen* form that keeps to a given outcome.

The frozen form is smooth, and is what a Taylor expansion follows. Outcomes are computed beside the series, so at a
tie they fall as the series does.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.program.jaxprs import is_real
from taylorjax.program.primitives import Kind, names_of

Arrays = list[jax.Array]


class Operation(Protocol):
    @property
    def params(self) -> Mapping[str, Any]: ...

    def bind(self, *values: Any) -> list[Any]: ...


class Decision(NamedTuple):
    outcome: Callable[[Operation, Arrays, Arrays], jax.Array]  # of the operands and the results
    frozen: Callable[[Operation, jax.Array, Arrays], Arrays]  # of the outcome and the operands


def _frozen_extreme(op: Operation, is_leading: jax.Array, operands: Arrays) -> Arrays:
    axes = tuple(op.params["axes"])
    total, count = (jnp.sum(jnp.where(is_leading, x, 0), axes) for x in (operands[0], jnp.ones_like(operands[0])))
    return [total / jnp.maximum(count, 1)]


def _permutation(op: Operation, operands: Arrays, _: Arrays) -> jax.Array:
    keys, axis = operands[: op.params["num_keys"]], op.params["dimension"]
    return jax.lax.sort([*keys, jax.lax.broadcasted_iota(np.int32, keys[0].shape, axis)], axis, num_keys=len(keys))[-1]


def _pool(operands: Arrays) -> jax.Array:
    return jnp.concatenate([jnp.ravel(x) for x in operands if is_real(x)])


def _sources(op: Operation, operands: Arrays, _: Arrays) -> jax.Array:
    """Where in the pool each result came from, found by running the operation on ranks."""
    order, reals = jnp.argsort(_pool(operands)), list(filter(is_real, operands))
    ranks = iter(jnp.split(jnp.argsort(order).astype(reals[0].dtype), np.cumsum([x.size for x in reals])[:-1]))
    (rank,) = op.bind(*(next(ranks).reshape(x.shape) if is_real(x) else x for x in operands))
    return order[jnp.clip(rank, 0, len(order) - 1).astype(np.int32)]


def _unwrapped(op: Operation, angle: jax.Array, operands: Arrays) -> Arrays:
    (wrapped,) = op.bind(*operands)
    return [wrapped - 2 * math.pi * jnp.round((wrapped - angle) / (2 * math.pi))]


_CONSTANT = Decision(lambda op, xs, ys: ys[0], lambda op, outcome, xs: [outcome])
_EXTREME = Decision(lambda op, xs, ys: ys[0] == xs[1], lambda op, is_second, xs: [jnp.where(is_second, xs[1], xs[0])])
_REDUCED = Decision(lambda op, xs, ys: xs[0] == jnp.expand_dims(ys[0], tuple(op.params["axes"])), _frozen_extreme)
_POOLED = Decision(_sources, lambda op, sources, xs: [_pool(xs)[sources]])
DECISIONS: dict[str, Decision] = {
    **dict.fromkeys([*names_of(Kind.STEP), "convert_element_type"], _CONSTANT),
    **dict.fromkeys(["max", "min"], _EXTREME),
    **dict.fromkeys(["reduce_max", "reduce_min"], _REDUCED),
    **dict.fromkeys(
        ["cummax", "cummin", "reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min"], _POOLED
    ),
    "abs": Decision(
        lambda op, xs, ys: ys[0] == xs[0], lambda op, is_positive, xs: [jnp.where(is_positive, xs[0], -xs[0])]
    ),
    "sort": Decision(
        _permutation, lambda op, order, xs: [jnp.take_along_axis(x, order, op.params["dimension"]) for x in xs]
    ),
    "top_k": Decision(
        lambda op, xs, ys: ys[1], lambda op, top, xs: [jnp.take_along_axis(xs[0], top, op.params.get("axis", -1)), top]
    ),
    "rem": Decision(
        lambda op, xs, ys: jnp.round(jax.lax.stop_gradient((xs[0] - ys[0]) / xs[1])),
        lambda op, turns, xs: [xs[0] - turns * jnp.where(turns == 0, 0, xs[1])],
    ),
    "atan2": Decision(lambda op, xs, ys: jax.lax.stop_gradient(ys[0]), _unwrapped),
    # This is how `signbit` and `copysign` look at a sign.
    "bitcast_convert_type": Decision(
        lambda op, xs, ys: jnp.signbit(xs[0]),
        lambda op, is_negative, xs: op.bind(jnp.where(is_negative, -abs(xs[0]), abs(xs[0]))),
    ),
}
