"""Ways to stop XLA's CPU backend from fusing operations into one XLA kernel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

# Whether `optimization_barrier` prevents fusion. Earlier releases of JAX remove it before they fuse.
BARRIERS_STOP_FUSION = jax.__version_info__ >= (0, 12)


def unfused(function: Callable[..., jax.Array], *operands: jax.Array | None) -> jax.Array:
    """Call `function` with its operands and its result stored in memory, so that XLA fuses it with nothing else."""
    if BARRIERS_STOP_FUSION:
        return jax.lax.optimization_barrier(function(*map(jax.lax.optimization_barrier, operands)))
    function = jax.jit(function, inline=True)
    result = jax.eval_shape(function, *operands)
    # The untaken branch returns an operand if it can, since zeros would be one more XLA kernel to compile.
    alike = [i for i, x in enumerate(operands) if x is not None and (x.shape, x.dtype) == (result.shape, result.dtype)]
    is_manual = bool(jax.sharding.get_abstract_mesh().manual_axes)

    def untaken(*operands: jax.Array) -> jax.Array:
        return operands[alike[0]] if alike and not is_manual else jnp.zeros_like(result)

    # XLA never fuses across a branch, and cannot see that this one is always taken.
    return jax.lax.cond(jax.lax.optimization_barrier(True), function, untaken, *operands)


def materialised(x: jax.Array) -> jax.Array:
    """x, written to memory, so that the XLA kernels that read it do not each compute it again."""
    return unfused(lambda x: x, x)


def in_separate_kernels(scalar: jax.Array) -> jax.Array:
    """An identity that stops XLA from compiling the enclosing loop as a single kernel.

    It hides a sort, which no such kernel can contain, in a branch that is never taken. A single kernel takes a third
    longer to compile and uses one thread, so it gains nothing on large arrays.
    """

    def untaken(x: jax.Array) -> jax.Array:
        return jax.lax.sort(jnp.stack([x, ~x]))[0]

    return jax.lax.cond(jax.lax.optimization_barrier(True), lambda x: x, untaken, scalar)
