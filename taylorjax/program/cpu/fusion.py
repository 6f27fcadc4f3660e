"""Where XLA's CPU backend must not join operations into one kernel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

# Earlier releases drop an optimisation barrier before they fuse.
BARRIERS_HOLD = jax.__version_info__ >= (0, 12)


def unfused(function: Callable[..., jax.Array], *operands: jax.Array | None) -> jax.Array:
    """`function`, with its operands and its result stored in memory."""
    if BARRIERS_HOLD:
        return jax.lax.optimization_barrier(function(*map(jax.lax.optimization_barrier, operands)))
    function = jax.jit(function, inline=True)
    result = jax.eval_shape(function, *operands)
    # The other branch returns an operand if it can, since zeros would be one more kernel to compile.
    alike = [i for i, x in enumerate(operands) if x is not None and (x.shape, x.dtype) == (result.shape, result.dtype)]
    is_manual = bool(jax.sharding.get_abstract_mesh().manual_axes)

    def never(*operands: jax.Array) -> jax.Array:
        return operands[alike[0]] if alike and not is_manual else jnp.zeros_like(result)

    # XLA never fuses across a branch, and cannot see that this one is always taken.
    return jax.lax.cond(jax.lax.optimization_barrier(True), function, never, *operands)


def materialised(x: jax.Array) -> jax.Array:
    """x, written to memory, and not computed again by each kernel that reads it."""
    return unfused(lambda x: x, x)


def in_separate_kernels(scalar: jax.Array) -> jax.Array:
    """The identity. A loop that holds it is not compiled as one kernel, since that cannot hold the sort.

    One kernel takes a third longer to compile and uses one thread, which gains nothing on large arrays.
    """

    def never(x: jax.Array) -> jax.Array:
        return jax.lax.sort(jnp.stack([x, ~x]))[0]

    return jax.lax.cond(jax.lax.optimization_barrier(True), lambda x: x, never, scalar)
