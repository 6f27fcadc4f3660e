"""Randomised quasi-Monte Carlo points, made a chunk at a time so that memory does not grow with their number.

They are Sobol' points under hash-based Owen scrambling (Burley, 2020). Variables beyond `_MAX_SOBOL_DIMENSIONS` reuse
the same Sobol' dimensions with the points shuffled, which is Latin supercube sampling (Owen, 1998).
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from taylorjax import loops

_MAX_SOBOL_DIMENSIONS = 256
# A point is the XOR of one table row for each digit of its index. A digit has this many bits.
_DIGIT_BITS = 8
# The most points in a chunk, and the most numbers in its largest array. Measured on a CPU.
_MAX_CHUNK_POINTS, _MAX_CHUNK_SIZE = 8192, 2**21
# Vegdahl's multipliers for the Laine-Karras hash, and Knuth's for a multiplicative one.
_SCRAMBLERS, _SHUFFLER = np.array([0x3D20ADEA, 0x05526C56, 0x53A22864], np.uint32), np.uint32(2654435761)

T = TypeVar("T")
# An array of point indices. It is a NumPy array if the sample is a single chunk, which leaves less to compile.
Index = Any


def power_of_two_below(count: float) -> int:
    return 1 << (max(int(count), 1).bit_length() - 1)


def _reversed_bits(x: T) -> T:
    for width in (16, 8, 4, 2, 1):
        mask = np.uint32(0xFFFFFFFF // (2**width + 1))
        x = ((x >> width) & mask) | ((x & mask) << width)  # type: ignore[operator]
    return x


@functools.lru_cache(maxsize=16)
def _digit_tables(columns: int, bits: int) -> list[np.ndarray]:
    """For each digit of a `bits`-bit index, a table of what each of its values XORs into the bit-reversed point."""
    engine, tables = scipy.stats.qmc.Sobol(columns, scramble=False, bits=32), []
    engine.random(1)
    for bit in range(bits):
        if bit % _DIGIT_BITS == 0:
            tables.append(np.zeros((1, columns), np.uint32))
        if skipped := 2**bit - engine.num_generated:
            engine.fast_forward(skipped)
        direction = _reversed_bits((engine.random(1) * 2**32).astype(np.uint32))
        tables[-1] = np.vstack([tables[-1], tables[-1] ^ direction])
    return tables


def _rows(table: np.ndarray, index: Index) -> Index:
    if isinstance(index, np.ndarray):
        return table[index]
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def normals(index: Index, count: int, dim: int, seed: int, num_sets: int = 1) -> Index:
    """Return rows `index` of a float32 sample of N(0, I) in `dim` variables.

    The sample is `num_sets` independently scrambled sets of `count` points each. `count` is a power of 2.
    """
    random, bits, mask = np.random.RandomState(seed), count.bit_length() - 1, np.uint32(count - 1)
    seeds = _rows(random.randint(2**32, size=(num_sets, dim), dtype=np.uint32), index >> bits)
    within, blocks = (index & mask)[:, None], -(-dim // _MAX_SOBOL_DIMENSIONS)
    for keys in random.randint(2**32, size=(3 * (blocks > 1), 2, 1, blocks), dtype=np.uint32):
        within = ((within + keys[0]) * (keys[1] * _SHUFFLER | 1)) & mask
        within ^= within >> (bits + 1) // 2
    tables = _digit_tables(-(-dim // blocks), bits)
    digits = (_rows(table, (within >> _DIGIT_BITS * k) & (len(table) - 1)) for k, table in enumerate(tables))
    x = functools.reduce(operator.xor, digits).reshape(len(index), -1)[:, :dim]
    # Owen scrambling: each bit is flipped by a hash of the lower bits, which are the point's leading digits.
    x ^= x * _SCRAMBLERS[0]
    x = (x + seeds) * ((seeds >> 16) | 1)
    x ^= x * _SCRAMBLERS[1]
    x ^= x * _SCRAMBLERS[2]
    odd = ((_reversed_bits(x) >> 8) | 1).astype(np.int32).astype(np.float32)
    return (scipy.special.erfinv if isinstance(odd, np.ndarray) else jax.lax.erf_inv)(odd * 2.0**-23 - 1) * 2**0.5


def in_chunks(function: Callable[[Index], T], count: int, width: int) -> T:
    """Apply `function` to the indices below `count`, a chunk at a time, and concatenate its results.

    `count` is a power of 2, and `width` is roughly how many numbers the function holds in memory for each index.
    """
    size = min(count, _MAX_CHUNK_POINTS, power_of_two_below(_MAX_CHUNK_SIZE / width))
    if size == count:
        return function(np.arange(count, dtype=np.uint32))
    # Without `checkpoint`, `grad` would keep the points of every chunk.
    step = jax.checkpoint(function, prevent_cse=False) if count * width > _MAX_CHUNK_SIZE else function
    index = jnp.arange(count, dtype=np.uint32).reshape(-1, size)
    results = loops.scan(lambda _, chunk: (None, step(chunk)), None, index)[1]
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), results)
