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
from jax.extend import core

from taylorjax.tracing.jaxprs import COMPARISONS, aval_of, is_real, is_trivial_test

Arrays = list[jax.Array]


class Operation(Protocol):
    @property
    def params(self) -> Mapping[str, Any]: ...

    def bind(self, *values: Any) -> list[Any]: ...


class Kind(NamedTuple):
    outcome: Callable[[Operation, Arrays, Arrays], jax.Array]  # of the operands and the results
    frozen: Callable[[Operation, jax.Array, Arrays], Arrays]  # of the outcome and the operands
    is_piecewise_linear: bool = True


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


_CONSTANT = Kind(lambda op, xs, ys: ys[0], lambda op, outcome, xs: [outcome])
_EXTREME = Kind(lambda op, xs, ys: ys[0] == xs[1], lambda op, is_second, xs: [jnp.where(is_second, xs[1], xs[0])])
_REDUCED = Kind(lambda op, xs, ys: xs[0] == jnp.expand_dims(ys[0], tuple(op.params["axes"])), _frozen_extreme)
_POOLED = Kind(_sources, lambda op, sources, xs: [_pool(xs)[sources]])
# Frozen, these are constant.
STAIRCASES = COMPARISONS | {"floor", "ceil", "round", "sign", "argmax", "argmin"}
KINDS: dict[str, Kind] = {
    **dict.fromkeys([*STAIRCASES, "convert_element_type"], _CONSTANT),
    **dict.fromkeys(["max", "min"], _EXTREME),
    **dict.fromkeys(["reduce_max", "reduce_min"], _REDUCED),
    **dict.fromkeys(
        ["cummax", "cummin", "reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min"], _POOLED
    ),
    "abs": Kind(lambda op, xs, ys: ys[0] == xs[0], lambda op, is_positive, xs: [jnp.where(is_positive, xs[0], -xs[0])]),
    "sort": Kind(
        _permutation, lambda op, order, xs: [jnp.take_along_axis(x, order, op.params["dimension"]) for x in xs]
    ),
    "top_k": Kind(
        lambda op, xs, ys: ys[1], lambda op, top, xs: [jnp.take_along_axis(xs[0], top, op.params.get("axis", -1)), top]
    ),
    "rem": Kind(
        lambda op, xs, ys: jnp.round(jax.lax.stop_gradient((xs[0] - ys[0]) / xs[1])),
        lambda op, turns, xs: [xs[0] - turns * jnp.where(turns == 0, 0, xs[1])],
    ),
    "atan2": Kind(lambda op, xs, ys: jax.lax.stop_gradient(ys[0]), _unwrapped, is_piecewise_linear=False),
    # This is how `signbit` and `copysign` look at a sign.
    "bitcast_convert_type": Kind(
        lambda op, xs, ys: jnp.signbit(xs[0]),
        lambda op, is_negative, xs: op.bind(jnp.where(is_negative, -abs(xs[0]), abs(xs[0]))),
    ),
}


def may_decide(eqn: core.JaxprEqn) -> bool:
    name = eqn.primitive.name
    if (name not in KINDS and name != "clamp") or is_trivial_test(eqn):
        return False
    types = [aval_of(var) for var in eqn.invars]
    if name in ("convert_element_type", "bitcast_convert_type") and jnp.issubdtype(
        aval_of(eqn.outvars[0]).dtype, jnp.inexact
    ):
        return False
    return any(is_real(kind) and kind.size for kind in types)
