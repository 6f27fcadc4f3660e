"""Quasi-random points of a standard normal vector, in independent batches whose spread shows the error."""

import functools
from typing import NamedTuple

import numpy as np

BATCHES, _PER_BATCH = 16, 256
# The points are spread wider than the Gaussian and weighted back, to see its tails. The weights reach e to this power.
_WIDENING = 0.7
# Values of f to spend on the shares, in so many walks at the least and the most.
_WALK_VALUES, _FEWEST_WALKS, _MOST_WALKS = 16_384, 16, 1024


class Points(NamedTuple):
    z: np.ndarray  # (points, d), batch after batch
    weights: np.ndarray
    # Walks from one point to another, a coordinate at a time.
    starts: np.ndarray
    ends: np.ndarray
    turns: np.ndarray  # (walks, d): the step at which each coordinate moves


def _normals(count: int, dim: int, seed: int) -> np.ndarray:
    from scipy.special import ndtri  # SciPy's statistics take most of a second to import.
    from scipy.stats import qmc

    return ndtri(qmc.Sobol(dim, seed=seed).random(count) + 2.0**-31)


@functools.lru_cache(maxsize=16)
def points_for(dim: int, dtype: np.dtype) -> Points:
    """Each comes with its mirror image."""
    scale = 1 + _WIDENING / dim
    halves = np.stack([_normals(_PER_BATCH // 2, dim, seed) for seed in range(BATCHES)])
    u = np.concatenate([halves, -halves], axis=1).reshape(-1, dim)
    weights = np.exp((1 - scale**2) * np.sum(u**2, axis=1) / 2)

    count = 2 ** int(np.log2(np.clip(_WALK_VALUES / dim, _FEWEST_WALKS, _MOST_WALKS)))
    starts, ends = np.split(_normals(count // 2, 2 * dim, BATCHES), 2, axis=1)
    turns = np.argsort(np.random.RandomState(0).rand(count // 2, dim), axis=1)
    arrays = (
        scale * u,
        weights / weights.sum(),
        np.vstack([starts, ends]),
        np.vstack([ends, starts]),
        np.vstack([turns] * 2),
    )
    return Points(*(array.astype(dtype) for array in arrays))
