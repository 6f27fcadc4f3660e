"""Series rules for operations that choose among their operands, such as `max`, `abs` and `sort`.

At a tie they choose as they would a small step from the expansion point, along the ray of the current pass.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax import loops
from taylorjax.differentiation.rules import roots, ties
from taylorjax.differentiation.rules.operation import Need, Operation, Rule
from taylorjax.differentiation.rules.scope import Diagnostic
from taylorjax.differentiation.series import special
from taylorjax.differentiation.series.algebra import Series, linear_map, select
from taylorjax.program.jaxprs import is_inexact


def _record_tie(op: Operation, is_tied: jax.Array) -> None:
    """Record a tie if it matters: if the result needs a series, or reveals which of the equal values was chosen."""
    if op.need >= Need.DECISION or len(op.needs) > 1 or not is_inexact(op.eqn.outvars[0]):
        op.scope.record(Diagnostic.TIE, is_tied)


def _is_less(op: Operation, x: Series, y: Series) -> jax.Array:
    """Whether x < y. A tie is recorded, and broken along the ray."""
    sign = jnp.where(x.value == y.value, ties.sign_along_ray(op, x, y), 0)
    _record_tie(op, sign != 0)
    return op.scope.record_decision((x.value < y.value) | (sign < 0), x, y)


def _extreme(is_max: bool) -> Rule:
    def rule(op: Operation, *operands: Series) -> list[Series]:
        (value,) = op.values(operands)
        x, y = (linear_map(lambda row: jnp.broadcast_to(row, value.shape), z) for z in operands)
        return [select(_is_less(op, x, y), *((y, x) if is_max else (x, y)))._replace(value=value)]

    return rule


def _is_negative(op: Operation, x: Series) -> jax.Array:
    return _is_less(op, x, Series(jnp.zeros_like(x.value)))


def _negated_where(condition: jax.Array, x: Series) -> Series:
    return select(condition, linear_map(jnp.negative, x), x)


def _abs(op: Operation, x: Series) -> list[Series]:
    (value,) = op.values([x])
    if jnp.iscomplexobj(x.value):
        y = roots.hypot(op, linear_map(jnp.real, x), linear_map(jnp.imag, x))[0].at(value)
        return [y if x.nearby is None else y.with_nearby(op.bind(x.nearby_value)[0], x.is_faithful)]
    return [_negated_where(_is_negative(op, x), x)._replace(value=value)]


def _scaled_bessel(rule_for_positive: Callable[..., Series], is_odd: bool) -> Rule:
    """The rule of `i0e` or `i1e`, given its rule for positive arguments.

    Both have a kink at 0 that a factor exp(|x|) cancels, so they must break the tie there in the same way as `abs`.
    """

    def rule(op: Operation, x: Series) -> list[Series]:
        is_negative, (value,) = _is_negative(op, x), op.values([x])
        y = rule_for_positive(op.algebra, value, _negated_where(is_negative, x)) if x.blocks else Series(value)
        y = (_negated_where(is_negative, y) if is_odd else y).at(value)
        return [y if x.nearby is None else y.with_nearby(op.bind(x.nearby_value)[0], x.is_faithful)]

    return rule


def _extreme_elements(op: Operation, x: Series, sign: int) -> tuple[jax.Array, jax.Array]:
    """Find the largest elements of `sign` · x over the reduced axes, breaking ties along the ray.

    Returns:
        A mask of those elements, and whether breaking ties excluded any that are largest at the expansion point.
    """
    axes = tuple(op.eqn.params["axes"])

    def narrow(is_extreme: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        key = jnp.where(is_extreme, key, -jnp.inf)
        return is_extreme & ~(key < jnp.max(key, axes, keepdims=True)), None

    at_point = narrow(jnp.ones(x.value.shape, bool), sign * jax.lax.stop_gradient(x.value))[0]
    is_extreme = loops.scan(narrow, at_point, sign * ties.tie_break_keys(op, x))[0]
    is_tied = jnp.any(at_point & ~is_extreme & jnp.isfinite(x.value), axes)
    _record_tie(op, is_tied)
    return op.scope.record_decision(is_extreme, x), is_tied


def _reduce_extreme(sign: int) -> Rule:
    def rule(op: Operation, x: Series) -> list[Series]:
        if x.value.size == 0:
            return [Series(*op.values([x]))]
        is_extreme, _ = _extreme_elements(op, x, sign)
        mean = linear_map(lambda row: jnp.mean(row, tuple(op.eqn.params["axes"]), where=is_extreme), x)
        return [mean._replace(value=op.values([x])[0])]

    return rule


def _arg_extreme(sign: int) -> Rule:
    def rule(op: Operation, x: Series) -> list[Series]:
        is_extreme, is_tied = _extreme_elements(op, x, sign)
        (index_along_ray,) = op.bind(sign * is_extreme.astype(x.value.dtype))
        return [Series(jnp.where(is_tied & op.scope.is_followed, index_along_ray, *op.values([x])))]

    return rule


def _permutation(op: Operation, operands: list[Series], axis: int, is_followed: ArrayLike) -> jax.Array:
    """The permutation that sorts lexicographically by the `operands` along `axis`.

    If `is_followed`, equal values are ordered as they are along the ray. Otherwise they keep their order.
    """
    columns, is_value = [], []
    for x in operands:
        further = list(ties.tie_break_keys(op, x)) if x.varies else []
        columns += [jax.lax.stop_gradient(x.value), *further]
        is_value += [True] + [False] * len(further)
    used = [key if kept else jnp.where(is_followed, key, 0) for key, kept in zip(columns, is_value)]
    positions = jax.lax.broadcasted_iota(jnp.int32, np.shape(columns[0]), axis)
    permutation = jax.lax.sort([*used, positions], axis, num_keys=len(used))[-1]

    is_equal, is_tied = jnp.array(True), jnp.array(False)
    for key, kept in zip(columns, is_value):
        key = jnp.moveaxis(jnp.take_along_axis(key, permutation, axis), axis, 0)
        if not kept:
            is_tied |= jnp.any(is_equal & (key[1:] != key[:-1]) & ~jnp.isnan(key[1:] + key[:-1]))
        is_equal &= key[1:] == key[:-1]
    _record_tie(op, is_tied)
    return op.scope.record_decision(permutation, *operands)


def _sort(op: Operation, *operands: Series) -> list[Series]:
    axis, keys = op.eqn.params["dimension"], list(operands[: op.eqn.params["num_keys"]])
    permutation = _permutation(op, keys, axis, len(operands) == 1 or op.scope.is_followed)
    return [linear_map(lambda row: jnp.take_along_axis(row, permutation, axis), x) for x in operands]


def _by_rank(op: Operation, *operands: Series) -> list[Series]:
    """The rule of an operation whose every output is one of its input elements, such as max pooling.

    The operation is run on the ranks of the elements, which never tie, to find which element each output comes from.
    """
    is_ranked = list(map(is_inexact, op.eqn.invars))
    ranked = list(itertools.compress(operands, is_ranked))
    (elements,) = op.lift(lambda *arrays: jnp.concatenate([jnp.ravel(array) for array in arrays]), *ranked)
    permutation = _permutation(op, [elements], 0, is_followed=True)
    ranks = jnp.argsort(permutation).astype(elements.value.dtype)
    parts = iter(jnp.split(ranks, np.cumsum([np.size(x.value) for x in ranked])[:-1]))
    rank_operands = [
        next(parts).reshape(np.shape(x.value)) if kept else x.value for x, kept in zip(operands, is_ranked)
    ]
    (rank,), (value,) = op.bind(*rank_operands), op.values(operands)
    source = permutation[jnp.clip(rank, 0, len(ranks) - 1).astype(jnp.int32)]
    # A pooling window that holds only padding gives an infinite rank.
    return [
        select(jnp.isfinite(rank), linear_map(lambda row: row[source], elements), Series(value))._replace(value=value)
    ]


def _top_k(op: Operation, x: Series) -> list[Series]:
    """Expand `top_k` by a stable sort, which also takes the first among equal values."""
    count, axis = op.eqn.params["k"], op.eqn.params.get("axis", -1) % x.value.ndim
    order = _permutation(op, [linear_map(jnp.negative, x)], axis, op.scope.is_followed)
    chosen = jax.lax.slice_in_dim(order, 0, count, axis=axis)
    value, index = op.values([x])
    top = linear_map(lambda row: jnp.take_along_axis(row, chosen, axis), x)._replace(value=value)
    return [top, Series(jnp.where(jnp.any(jnp.isnan(x.value), axis, keepdims=True), index, chosen))]


def _cumulative(combine: Callable[[jax.Array, jax.Array], jax.Array]) -> Rule:
    def rule(op: Operation, x: Series) -> list[Series]:
        params = op.eqn.params
        return op.lift(lambda row: jax.lax.associative_scan(combine, row, params["reverse"], params["axis"]), x)

    return rule


RULES: dict[str, Rule] = {
    "max": _extreme(is_max=True),
    "min": _extreme(is_max=False),
    "abs": _abs,
    "bessel_i0e": _scaled_bessel(special.scaled_bessel_i0, is_odd=False),
    "bessel_i1e": _scaled_bessel(special.scaled_bessel_i1, is_odd=True),
    "reduce_max": _reduce_extreme(1),
    "reduce_min": _reduce_extreme(-1),
    "argmax": _arg_extreme(1),
    "argmin": _arg_extreme(-1),
    "sort": _sort,
    "top_k": _top_k,
    **dict.fromkeys(["reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min"], _by_rank),
    "cummax": _cumulative(jnp.maximum),
    "cummin": _cumulative(jnp.minimum),
}
CUMULATIVE: dict[str, Rule] = {"cumprod": _cumulative(jnp.multiply), "cumlogsumexp": _cumulative(jnp.logaddexp)}
