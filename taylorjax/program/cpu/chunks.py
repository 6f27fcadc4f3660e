"""Runs a batch of points in chunks, so that the intermediate values of each chunk stay in the cache."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.program.cpu import lanes
from taylorjax.program.cpu.fusion import in_separate_kernels, unfused
from taylorjax.program.cpu.lane_rules import Lanes, Operand, broadcast_to_lanes
from taylorjax.program.jaxprs import contains, equations

# These thresholds were all measured on the benchmarks of derivatives and of expansions.
# The target number of elements in a chunk's largest array, and the limits on the number of points in a chunk.
_CHUNK_ELEMENTS, _MIN_CHUNK_POINTS, _MAX_CHUNK_POINTS = 2**15, 64, 512
# A program that has an array of more elements than this for a single point is left to `vmap`.
_MAX_POINT_ELEMENTS = 2**15
# With fewer points than the first, or fewer elements than the second in the largest batched array, `vmap` is as fast.
_MIN_BATCH_POINTS, _MIN_BATCH_ELEMENTS = 32, 2**12
# Up to this many elements in the largest batched array, a program without loops runs faster as a single chunk.
_MAX_UNCHUNKED_ELEMENTS = 2**19
# The number of points in a chunk is rounded up to a multiple of this, to fill SIMD registers.
_VECTOR_WIDTH = 8


def _largest_array(closed: core.ClosedJaxpr) -> int:
    return max([1, *(getattr(var.aval, "size", 1) for eqn in equations(closed.jaxpr) for var in eqn.outvars)])


def is_worthwhile(single: core.ClosedJaxpr, num_points: int) -> bool:
    """Whether chunks beat `vmap` for the one-point program `single` at this many points."""
    # For `jax.export`, the number of points may be symbolic.
    is_large = isinstance(num_points, int) and num_points >= _MIN_BATCH_POINTS
    return is_large and _MIN_BATCH_ELEMENTS / num_points <= _largest_array(single) <= _MAX_POINT_ELEMENTS


def _run_chunk(single: core.ClosedJaxpr, operands: Sequence[Operand], count: int) -> list[jax.Array]:
    return [
        broadcast_to_lanes(y, (*kind.shape, count))
        for y, kind in zip(lanes.run(single, operands, count), single.out_avals)
    ]


def in_chunks(
    single: core.ClosedJaxpr, mapped: core.ClosedJaxpr, varies: Sequence[bool], axis: int, *arrays: jax.Array
) -> list[jax.Array]:
    """Compute the results of `mapped`, the `vmap` of the one-point program `single`, one chunk at a time.

    The points lie along the last axis of each array that `varies`, and along `axis` (0 or −1) of each result.
    """
    total, elements = arrays[varies.index(True)].shape[-1], _largest_array(mapped)
    if elements <= _MAX_UNCHUNKED_ELEMENTS and not contains(single.jaxpr, "scan", "while"):
        operands = [Lanes(x) if is_lanes else x for x, is_lanes in zip(arrays, varies)]
        return [jnp.moveaxis(y, -1, axis) for y in _run_chunk(single, operands, total)]
    num_chunks = -(-total // int(np.clip(_CHUNK_ELEMENTS * total // elements, _MIN_CHUNK_POINTS, _MAX_CHUNK_POINTS)))
    count = min(-(-total // (num_chunks * _VECTOR_WIDTH)) * _VECTOR_WIDTH, total)
    read = functools.partial(jax.lax.dynamic_slice_in_dim, slice_size=count, axis=-1, allow_negative_indices=False)
    write = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=axis, allow_negative_indices=False)

    def advance(i: jax.Array, results: list[jax.Array]) -> list[jax.Array]:
        # The last chunk is moved back to fit, and so repeats some points.
        start = in_separate_kernels(jnp.minimum(i * count, total - count))
        operands = [Lanes(unfused(read, x, start)) if is_lanes else x for x, is_lanes in zip(arrays, varies)]
        parts = (unfused(lambda y: jnp.moveaxis(y, -1, axis), y) for y in _run_chunk(single, operands, count))
        return [write(whole, part, start) for whole, part in zip(results, parts)]

    return jax.lax.fori_loop(0, -(-total // count), advance, [jnp.empty(x.shape, x.dtype) for x in mapped.out_avals])
