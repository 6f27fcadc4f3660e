"""Sigma points: quadrature rules for a function of a standard normal vector."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import matmul, product, rotations, stored

# The highest dimension in which the degree-5 rule on the sphere has no negative weight, and the least numbers of
# directions and of radii in a dense rule.
_HIGHEST_EXACT_DIM, _FEWEST_DIRECTIONS, _FEWEST_RADII = 7, 64, 6
# Up to this many points, a regression is faster as elementwise arithmetic than as a matrix product. Measured on the
# filter benchmark.
_MOST_FUSED_POINTS = 7


class SigmaRule(NamedTuple):
    """Sigma points, as `offsets` from the mean in stds, and their weights. The rule is exact to degree 3.

    The centre comes first, then half of the other points, and then their mirror images.
    """

    offsets: np.ndarray
    weights: np.ndarray

    def regression(self, values: jax.Array) -> jax.Array:
        """Statistical linear regression of `values`, of shape (points, outputs), on the sigma points.

        Returns:
            The coefficients in an orthonormal basis, as (outputs, columns). The columns are the mean, the slopes, and
            then a factor of the covariance of the residuals.
        """
        roots, dtype = np.sqrt(self.weights)[:, None], values.dtype
        linear = roots * np.column_stack([np.ones(len(roots)), self.offsets])
        if len(roots) <= 3 * linear.shape[1]:
            rest = np.linalg.qr(linear, mode="complete").Q[:, linear.shape[1] :]
            basis = (roots * np.column_stack([linear, rest])).astype(dtype)
            return product(stored(values).T, basis) if len(roots) <= _MOST_FUSED_POINTS else matmul(values.T, basis)
        # A complete basis would be too large for a dense rule, so the weighted residuals themselves are the factor.
        line = matmul(values.T, (roots * linear).astype(dtype))
        return jnp.column_stack([line, values.T * roots.T.astype(dtype) - matmul(line, linear.T.astype(dtype))])


def _mirrored(offsets: np.ndarray, weights: np.ndarray) -> SigmaRule:
    """The rule with points at ±`offsets`. Each pair shares its weight, and the centre gets the weight that is left."""
    rest = max(1 - weights.sum(), 0)
    return SigmaRule(
        np.vstack([0 * offsets[:1], offsets, -offsets]), np.concatenate([[rest], weights / 2, weights / 2])
    )


def _simplex(dim: int) -> np.ndarray:
    """The d + 1 vertices of a regular simplex that is centred on the origin, as rows."""
    return np.linalg.cholesky(np.eye(dim + 1) - 1 / (dim + 1) + np.diag([0] * dim + [1]))[:, :dim]


@functools.cache
def sparse_rule(dim: int) -> SigmaRule:
    """The rule with 2d + 3 sigma points: the centre, the vertices of a simplex and their mirror images.

    The simplex is rotated off the axes, since a product of coordinates is 0 at every point on an axis. In one dimension
    the rule is Gauss-Hermite.
    """
    if dim == 1:
        nodes, weights = np.polynomial.hermite_e.hermegauss(5)
        return _mirrored(nodes[3:, None], 2 * weights[3:] / weights.sum())
    units = _simplex(dim) @ rotations(dim, 1)[0]
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    return _mirrored(units * (dim + 2) ** 0.5, np.full(dim + 1, dim / (dim + 2) / (dim + 1)))


@functools.cache
def sphere_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions of length √d, and weights that average an even function over the sphere.

    The vertices and edge midpoints of a simplex are exact to degree 5. Beyond seven dimensions some of their weights
    are negative, so fixed random rotations of the axes are used instead.
    """
    if dim > _HIGHEST_EXACT_DIM:
        frames = rotations(dim, math.ceil(_FEWEST_DIRECTIONS / dim))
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
    """Gauss quadrature for |z| / √d, from the Jacobi matrix of the Laguerre polynomials (Golub and Welsch, 1969)."""
    k = np.arange(count)
    nodes, vectors = np.linalg.eigh(np.diag(2 * k + dim / 2) + np.diag(np.sqrt(k * (k + dim / 2 - 1))[1:], -1))
    return np.sqrt(2 * nodes / dim), vectors[0] ** 2


@functools.cache
def dense_rule(dim: int, order: int) -> SigmaRule:
    """A spherical-radial rule, exact along each direction for the square of a polynomial of degree `order` + 2."""
    (directions, weights), (radii, radial_weights) = sphere_rule(dim), _radii(dim, max(_FEWEST_RADII, order // 2 + 2))
    # No degree of exactness is enough at a kink, so rotated copies of the directions fill the gaps between them.
    copies = 1 if dim == 1 else math.ceil(_FEWEST_DIRECTIONS / len(directions))
    directions = np.vstack([directions @ rotation for rotation in rotations(dim, copies)])
    weights = np.tile(weights, copies) / copies
    return _mirrored(np.kron(directions, radii[:, None]), np.kron(weights, radial_weights))
