"""The operations that take decisions, each with its *outcome* and its *frozen* form.

The outcome records what was decided, such as which operand of `max` was larger. The frozen form keeps to a given
outcome. It is smooth, and is what a Taylor expansion follows. Outcomes are computed in the same run as the series, so a
tie is broken the same way in both.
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
    """A primitive with its parameters, which can be applied to operands."""

    @property
    def params(self) -> Mapping[str, Any]: ...

    def bind(self, *values: jax.Array) -> Arrays: ...


class Decision(NamedTuple):
    outcome: Callable[[Operation, Arrays, Arrays], jax.Array]  # (operation, operands, results) -> outcome
    frozen: Callable[[Operation, jax.Array, Arrays], Arrays]  # (operation, outcome, operands) -> results


def _frozen_extreme(op: Operation, is_extreme: jax.Array, operands: Arrays) -> Arrays:
    """A frozen `reduce_max` or `reduce_min`: the mean of the elements that were extreme."""
    axes = tuple(op.params["axes"])
    total, count = (jnp.sum(jnp.where(is_extreme, x, 0), axes) for x in (operands[0], jnp.ones_like(operands[0])))
    return [total / jnp.maximum(count, 1)]


def _permutation(op: Operation, operands: Arrays, _: Arrays) -> jax.Array:
    keys, axis = operands[: op.params["num_keys"]], op.params["dimension"]
    return jax.lax.sort([*keys, jax.lax.broadcasted_iota(np.int32, keys[0].shape, axis)], axis, num_keys=len(keys))[-1]


def _flat_real_operands(operands: Arrays) -> jax.Array:
    return jnp.concatenate([jnp.ravel(x) for x in operands if is_real(x)])


def _source_indices(op: Operation, operands: Arrays, _: Arrays) -> jax.Array:
    """For each element of the result, its index in `_flat_real_operands`, found by running the operation on ranks."""
    order, reals = jnp.argsort(_flat_real_operands(operands)), list(filter(is_real, operands))
    ranks = iter(jnp.split(jnp.argsort(order).astype(reals[0].dtype), np.cumsum([x.size for x in reals])[:-1]))
    (rank,) = op.bind(*(next(ranks).reshape(x.shape) if is_real(x) else x for x in operands))
    return order[jnp.clip(rank, 0, len(order) - 1).astype(np.int32)]


def _unwrapped(op: Operation, angle: jax.Array, operands: Arrays) -> Arrays:
    """A frozen `atan2`: the result is shifted by whole turns to be nearest `angle`, so it has no branch cut."""
    (wrapped,) = op.bind(*operands)
    return [wrapped - 2 * math.pi * jnp.round((wrapped - angle) / (2 * math.pi))]


_CONSTANT = Decision(lambda op, xs, ys: ys[0], lambda op, outcome, xs: [outcome])
_EXTREME = Decision(lambda op, xs, ys: ys[0] == xs[1], lambda op, is_second, xs: [jnp.where(is_second, xs[1], xs[0])])
_REDUCED = Decision(lambda op, xs, ys: xs[0] == jnp.expand_dims(ys[0], tuple(op.params["axes"])), _frozen_extreme)
_SELECTED_ELEMENTS = Decision(_source_indices, lambda op, sources, xs: [_flat_real_operands(xs)[sources]])
DECISIONS: dict[str, Decision] = {
    **dict.fromkeys([*names_of(Kind.STEP), "convert_element_type"], _CONSTANT),
    **dict.fromkeys(["max", "min"], _EXTREME),
    **dict.fromkeys(["reduce_max", "reduce_min"], _REDUCED),
    **dict.fromkeys(
        ["cummax", "cummin", "reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min"], _SELECTED_ELEMENTS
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
