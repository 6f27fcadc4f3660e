"""Versions of `lax.scan`, `while_loop`, `switch` and `cond` that also work inside `shard_map`.

There, a value's type records the mesh axes over which it varies, and JAX refuses a loop carry whose type changes. A
carry that starts as a constant usually does change, so these functions first cast it to its final type.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from taylorjax.layout import PyTree
from taylorjax.sharding import varying_like

T = TypeVar("T")


def _is_manual() -> bool:
    """Whether the caller is inside `shard_map`."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _types(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """The abstract values of the function's results, as a pytree."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), traced.out_avals)


def _cast_to_final_type(advance: Callable[[T], T], start: T) -> T:
    """`start`, cast to vary over every mesh axis that it will vary over after repeated calls of `advance`.

    Each call may pass that property from one leaf to another, so this iterates to a fixed point.
    """
    for _ in jax.tree.leaves(start):
        before, start = start, jax.tree.map(varying_like, start, _types(advance, start))
        if all(x is y for x, y in zip(jax.tree.leaves(before), jax.tree.leaves(start))):
            break
    return start


def scan(
    step: Callable[[T, PyTree], tuple[T, PyTree]], start: T, xs: PyTree = None, **options: Any
) -> tuple[T, PyTree]:
    if not _is_manual():
        return jax.lax.scan(step, start, xs, **options)

    def advance(carry: T) -> T:
        return step(carry, jax.tree.map(lambda x: x.sum(0, x.dtype) if len(x) == 0 else x[0], xs))[0]

    def typed_step(carry: T, x: PyTree) -> tuple[T, PyTree]:
        new, y = step(carry, x)
        return jax.tree.map(varying_like, new, carry), y

    return jax.lax.scan(typed_step, _cast_to_final_type(advance, start), xs, **options)


def while_loop(should_continue: Callable[[T], ArrayLike], advance: Callable[[T], T], start: T) -> T:
    if not _is_manual():
        return jax.lax.while_loop(should_continue, advance, start)

    def typed_advance(carry: T) -> T:
        # If devices may stop after different numbers of steps, the whole carry varies between them.
        test = should_continue(carry)
        return jax.tree.map(lambda new, old: varying_like(new, old, test), advance(carry), carry)

    return jax.lax.while_loop(should_continue, typed_advance, _cast_to_final_type(typed_advance, start))


def switch(index: jax.Array, branches: Sequence[Callable[[], T]]) -> T:
    """`lax.switch` for branches without arguments. With two branches, `index` may be a boolean."""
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
    """`jnp.where` for pytrees."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def cond(condition: jax.Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond` for branches without arguments.

    If the condition varies between devices, both branches run: JAX cannot `vmap` such a `cond` when the values that its
    branches read do not vary.
    """
    if _is_manual() and jax.typeof(condition).manual_axis_type.varying:
        return either(condition, if_true(), if_false())
    return switch(condition, [if_false, if_true])


@jax.custom_batching.custom_vmap
def max_over_batch(count: jax.Array) -> jax.Array:
    """The maximum of `count` over all enclosing `vmap` axes, as an unbatched value.

    Use it as a loop's length or a branch's condition. A batched length would batch everything in the loop, and a
    batched condition would run both branches.
    """
    return jnp.max(count)


@max_over_batch.def_vmap
def _(size: int, is_batched: list[bool], count: jax.Array) -> tuple[jax.Array, bool]:
    return max_over_batch(count), False


def if_needed(is_needed: jax.Array, costly: Callable[[], T], otherwise: T) -> T:
    """`costly()` if `is_needed`, else `otherwise`. Under `vmap`, it is skipped if no batch element needs it."""
    return cond(max_over_batch(is_needed), lambda: cond(is_needed, costly, lambda: otherwise), lambda: otherwise)
