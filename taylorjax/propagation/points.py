"""Points at which to evaluate a function of a standard normal vector, with their weights."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import matmul, product, rotations, stored

_HIGHEST_EXACT_DIM, _RANDOM_LINES, _FEWEST_RADII = 7, 64, 6
# Up to so many points, a regression is faster written out than as a matrix product. Measured on the filter benchmark.
_MOST_FUSED_POINTS = 7


class Rule(NamedTuple):
    """The centre comes first, then half of the others, and then their mirror images. It is exact to degree 3."""

    offsets: np.ndarray
    weights: np.ndarray

    def regression(self, values: jax.Array) -> jax.Array:
        """The coefficients of (points, outputs) `values` in an orthonormal basis, as (outputs, columns).

        The columns are the mean, the slopes of the best line, and then a factor of the covariance of its errors.
        """
        roots, dtype = np.sqrt(self.weights)[:, None], values.dtype
        linear = roots * np.column_stack([np.ones(len(roots)), self.offsets])
        if len(roots) <= 3 * linear.shape[1]:
            rest = np.linalg.qr(linear, mode="complete").Q[:, linear.shape[1] :]
            basis = (roots * np.column_stack([linear, rest])).astype(dtype)
            return product(stored(values).T, basis) if len(roots) <= _MOST_FUSED_POINTS else matmul(values.T, basis)
        # For a dense rule, the whole basis would be too large.
        line = matmul(values.T, (roots * linear).astype(dtype))
        return jnp.column_stack([line, values.T * roots.T.astype(dtype) - matmul(line, linear.T.astype(dtype))])


def _mirrored(offsets: np.ndarray, weights: np.ndarray) -> Rule:
    """The centre takes the weight that is left."""
    rest = max(1 - weights.sum(), 0)
    return Rule(np.vstack([0 * offsets[:1], offsets, -offsets]), np.concatenate([[rest], weights / 2, weights / 2]))


def _simplex(dim: int) -> np.ndarray:
    return np.linalg.cholesky(np.eye(dim + 1) - 1 / (dim + 1) + np.diag([0] * dim + [1]))[:, :dim]


@functools.cache
def sparse_rule(dim: int) -> Rule:
    """About 2d points. They are turned off the axes, where a product of coordinates would vanish at every one."""
    if dim == 1:
        nodes, weights = np.polynomial.hermite_e.hermegauss(5)
        return _mirrored(nodes[3:, None], 2 * weights[3:] / weights.sum())
    units = _simplex(dim) @ rotations(dim, 1)[0]
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    return _mirrored(units * (dim + 2) ** 0.5, np.full(dim + 1, dim / (dim + 2) / (dim + 1)))


@functools.cache
def lines(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions of length √d, and weights that average an even function over the sphere.

    The vertices and edge midpoints of a simplex are exact to degree 5. Beyond seven dimensions their
    weights turn negative, and fixed random rotations of the axes take over.
    """
    if dim > _HIGHEST_EXACT_DIM:
        frames = rotations(dim, math.ceil(_RANDOM_LINES / dim))
        return frames.reshape(-1, dim) * dim**0.5, np.full(len(frames) * dim, 1 / (len(frames) * dim))
    vertices = _simplex(dim)
    midpoints = [a + b for a, b in itertools.combinations(vertices, 2)]
    weights = np.array([dim**2 * (_HIGHEST_EXACT_DIM - dim)] * len(vertices) + [4 * (dim - 1) ** 2] * len(midpoints))
    units, weights = np.vstack([vertices, midpoints])[weights > 0], weights[weights > 0]
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    first_parallel = np.argmax(np.isclose(np.abs(units @ units.T), 1), axis=1)
    kept = np.unique(first_parallel)
    return units[kept] * dim**0.5, np.bincount(first_parallel, weights)[kept] / weights.sum()


@functools.cache
def _radii(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss quadrature for |z| / √d, from the Jacobi matrix of the Laguerre polynomials."""
    k = np.arange(count)
    nodes, vectors = np.linalg.eigh(np.diag(2 * k + dim / 2) + np.diag(np.sqrt(k * (k + dim / 2 - 1))[1:], -1))
    return np.sqrt(2 * nodes / dim), vectors[0] ** 2


@functools.cache
def dense_rule(dim: int, order: int) -> Rule:
    """On each of the `lines`, it is exact for the square of a polynomial two degrees past `order`."""
    (directions, weights), (radii, radial_weights) = lines(dim), _radii(dim, max(_FEWEST_RADII, order // 2 + 2))
    # At a kink no degree is enough, so copies that are turned fill the gaps.
    copies = 1 if dim == 1 else math.ceil(_RANDOM_LINES / len(directions))
    directions = np.vstack([directions @ turn for turn in rotations(dim, copies)])
    weights = np.tile(weights, copies) / copies
    return _mirrored(np.kron(directions, radii[:, None]), np.kron(weights, radial_weights))
