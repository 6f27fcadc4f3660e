"""Loops and branches that work inside `shard_map`.

There a type says whether a value differs between devices, and JAX refuses a carry whose type changes. A carry that
starts as a constant does just that, so these give it its final type first.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from taylorjax.layout import PyTree
from taylorjax.sharding import varying_like

T = TypeVar("T")


def _is_manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _types(function: Callable[..., PyTree], *arguments: Any) -> Any:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), traced.out_avals)


def _final_type(advance: Callable[[T], T], start: T) -> T:
    """A type can pass from one leaf to the next, a step at a time."""
    for _ in jax.tree.leaves(start):
        before, start = start, jax.tree.map(varying_like, start, _types(advance, start))
        if all(x is y for x, y in zip(jax.tree.leaves(before), jax.tree.leaves(start))):
            break
    return start


def scan(step: Callable[[T, Any], tuple[T, Any]], start: T, xs: Any = None, **options: Any) -> tuple[T, Any]:
    if not _is_manual():
        return jax.lax.scan(step, start, xs, **options)

    def advance(carry: T) -> T:
        return step(carry, jax.tree.map(lambda x: x.sum(0, x.dtype) if len(x) == 0 else x[0], xs))[0]

    def typed_step(carry: T, x: Any) -> tuple[T, Any]:
        new, y = step(carry, x)
        return jax.tree.map(varying_like, new, carry), y

    return jax.lax.scan(typed_step, _final_type(advance, start), xs, **options)


def while_loop(goes_on: Callable[[T], Any], advance: Callable[[T], T], start: T) -> T:
    if not _is_manual():
        return jax.lax.while_loop(goes_on, advance, start)

    def typed_advance(carry: T) -> T:
        # Where devices stop at different times, everything that the loop carries differs between them.
        test = goes_on(carry)
        return jax.tree.map(lambda new, old: varying_like(new, old, test), advance(carry), carry)

    return jax.lax.while_loop(goes_on, typed_advance, _final_type(typed_advance, start))


def switch(index: Any, branches: Sequence[Callable[[], T]]) -> T:
    """`index` may be a boolean, for two branches."""
    index = index.astype("int32")
    if not _is_manual():
        return jax.lax.switch(index, branches)
    results = [_types(branch) for branch in branches]

    def typed(branch: Callable[[], T]) -> T:
        result = jax.tree.map(lambda x: varying_like(x, index), branch())
        for other in results:
            result = jax.tree.map(varying_like, result, other)
        return result

    return jax.lax.switch(index, [jax.tree_util.Partial(typed, branch) for branch in branches])


def either(condition: jax.Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def cond(condition: jax.Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Both branches may be run: JAX cannot `vmap` a choice that differs between devices if what it reads does not."""
    if _is_manual() and jax.typeof(condition).manual_axis_type.varying:
        return either(condition, if_true(), if_false())
    return switch(condition, [if_false, if_true])


@jax.custom_batching.custom_vmap
def most_in_any_lane(count: jax.Array) -> jax.Array:
    """Under `vmap`, a loop whose length differed would batch all that is in it, and a branch would run both sides."""
    return jnp.max(count)


@most_in_any_lane.def_vmap
def _(size: int, is_batched: list[bool], count: jax.Array) -> tuple[jax.Array, bool]:
    return most_in_any_lane(count), False


def if_needed(is_needed: jax.Array, costly: Callable[[], T], otherwise: T) -> T:
    """Under `vmap`, `cond` always runs both sides. This runs `costly` only if some lane needs it."""
    return cond(most_in_any_lane(is_needed), lambda: cond(is_needed, costly, lambda: otherwise), lambda: otherwise)
