"""Runs a batch a few points at a time, so that their values stay in the cache."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.program.cpu import lanes
from taylorjax.program.cpu.fusion import in_separate_kernels, unfused
from taylorjax.program.cpu.lane_rules import Lanes, spread
from taylorjax.program.jaxprs import contains, equations

# All were measured on the benchmarks of derivatives and of expansions. A chunk's largest array has about so many
# elements, within these numbers of points.
_CHUNK_ELEMENTS, _FEWEST_POINTS, _MOST_POINTS = 2**15, 64, 512
# A program with a larger array than this for one point is left to `vmap`.
_LARGEST_ARRAY = 2**15
# With fewer points than this, or fewer elements in the largest array of them all, `vmap` runs as fast.
_LEAST_BATCH, _FEWEST_ELEMENTS = 32, 2**12
# Up to so many elements in that array, a program without loops runs faster in one piece.
_MOST_UNDIVIDED = 2**19
_VECTOR_WIDTH = 8


def _largest_array(closed: core.ClosedJaxpr) -> int:
    return max([1, *(getattr(var.aval, "size", 1) for eqn in equations(closed.jaxpr) for var in eqn.outvars)])


def suits(single: core.ClosedJaxpr, num_points: int) -> bool:
    # For `jax.export`, the number of points may be symbolic.
    is_large = isinstance(num_points, int) and num_points >= _LEAST_BATCH
    return is_large and _FEWEST_ELEMENTS / num_points <= _largest_array(single) <= _LARGEST_ARRAY


def _at_once(single: core.ClosedJaxpr, operands: Sequence[Any], count: int) -> list[jax.Array]:
    return [spread(y, (*kind.shape, count)) for y, kind in zip(lanes.run(single, operands, count), single.out_avals)]


def in_chunks(
    single: core.ClosedJaxpr, mapped: core.ClosedJaxpr, varies: Sequence[bool], axis: int, *arrays: jax.Array
) -> list[jax.Array]:
    """The results of `mapped`, which is `single` at many points.

    The points are the last axis of each array that `varies`, and the `axis` of each result, which is 0 or −1.
    """
    total, elements = arrays[varies.index(True)].shape[-1], _largest_array(mapped)
    if elements <= _MOST_UNDIVIDED and not contains(single.jaxpr, "scan", "while"):
        operands = [Lanes(x) if is_lanes else x for x, is_lanes in zip(arrays, varies)]
        return [jnp.moveaxis(y, -1, axis) for y in _at_once(single, operands, total)]
    num_chunks = -(-total // int(np.clip(_CHUNK_ELEMENTS * total // elements, _FEWEST_POINTS, _MOST_POINTS)))
    count = min(-(-total // (num_chunks * _VECTOR_WIDTH)) * _VECTOR_WIDTH, total)
    read = functools.partial(jax.lax.dynamic_slice_in_dim, slice_size=count, axis=-1, allow_negative_indices=False)
    write = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=axis, allow_negative_indices=False)

    def advance(i: jax.Array, results: list[jax.Array]) -> list[jax.Array]:
        # The last chunk is moved back to fit, and so repeats some points.
        start = in_separate_kernels(jnp.minimum(i * count, total - count))
        operands = [Lanes(unfused(read, x, start)) if is_lanes else x for x, is_lanes in zip(arrays, varies)]
        parts = (unfused(lambda y: jnp.moveaxis(y, -1, axis), y) for y in _at_once(single, operands, count))
        return [write(whole, part, start) for whole, part in zip(results, parts)]

    return jax.lax.fori_loop(0, -(-total // count), advance, [jnp.empty(x.shape, x.dtype) for x in mapped.out_avals])
