"""The expected covariance of a Taylor remainder, when the argument is Gaussian.

It is averaged over a few lines through the mean, and over the distance along each.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax.differentiation import along
from taylorjax.errors import Bounded
from taylorjax.numerics import gram, matmul
from taylorjax.propagation.gaussians import Belief
from taylorjax.tracing import Program, polynomial_degrees

_HIGHEST_EXACT_DIM, _RANDOM_LINES = 7, 64
# Terms are clipped at this power of the largest number, so that their squares can be summed.
_CEILING_POWER = 0.45


@functools.cache
def lines(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions of length √d, and weights that average an even function over the sphere.

    The vertices and edge midpoints of a simplex are exact to degree 5. Beyond seven dimensions their
    weights turn negative, and fixed random rotations of the axes take over.
    """
    if dim > _HIGHEST_EXACT_DIM:
        frames = np.linalg.qr(np.random.RandomState(0).normal(size=(math.ceil(_RANDOM_LINES / dim), dim, dim)))[0]
        return frames.reshape(-1, dim) * dim**0.5, np.full(len(frames) * dim, 1 / (len(frames) * dim))
    vertices = np.linalg.cholesky(np.eye(dim + 1) - 1 / (dim + 1) + np.diag([0] * dim + [1]))[:, :dim]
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


class Remainder(NamedTuple):
    covariance: jax.Array  # E[e eᵀ], for the error e of the Taylor polynomial
    next_terms: jax.Array  # by output: their mean square, which has no bound
    lam: jax.Array  # by output: about (std / radius of convergence)²


def expected_remainder(f: Program, x: Belief, order: int, model: type[Bounded]) -> Remainder:
    dim, top, dtype = len(x.mean), order + model.LOOKAHEAD, x.mean.dtype
    directions, weights = (table.astype(dtype) for table in lines(dim))
    radii, radial_weights = (table.astype(dtype) for table in _radii(dim, (top + 2) // 2))
    terms = jax.vmap(lambda h: along(f, x.mean, h, top), out_axes=-1)(matmul(directions, x.factor.T))[1:]
    # As a singularity nears the mean, the bounded remainder goes to 0 while its terms overflow.
    terms = jnp.where(jnp.isfinite(terms), terms, 0)

    def on_line(terms: jax.Array, is_complete: ArrayLike) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Values whose squares sum to E[mean²], then E[variance], and λ."""
        error = model(terms, order, is_complete)
        means = [error.mean(side * radii) * (radial_weights / 2) ** 0.5 for side in (1, -1)]
        return jnp.concatenate(means), jnp.sum(radial_weights * error.std(radii) ** 2), error.lam

    on_lines = jax.vmap(jax.vmap(on_line, (1, None)), (1, 0))
    means, variances, lams = on_lines(terms, polynomial_degrees(f) <= top)
    covariance = gram((means * weights[None, :, None] ** 0.5).reshape(len(lams), -1))
    ceiling = jnp.finfo(dtype).max ** _CEILING_POWER
    squares = weights[None] * jnp.sum(jnp.clip(terms[order:], -ceiling, ceiling) ** 2, axis=0)
    total = jnp.sum(squares, axis=1)
    lam = jnp.sum(squares / jnp.where(total > 0, total, 1)[:, None] * lams, axis=1)
    return Remainder(covariance + jnp.diag(matmul(variances, weights)), total, lam)
