"""The expected covariance of a Taylor remainder, when the argument is Gaussian.

On each of a few lines through the mean, the remainder is a Gaussian process conditioned on its first four
terms. The kernel is the Gaussian one, whose variance is bounded. With a Taylor kernel, a spread beyond the
radius of convergence would make the next spread larger still, and a filter would diverge.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation.methods import polynomial_degrees
from taylorjax.differentiation.program import Program
from taylorjax.differentiation.series.expansion import along
from taylorjax.filtering.factors import Belief, gram
from taylorjax.kernels.tails import exponential_tail
from taylorjax.numerics import matmul, safe_sqrt

_LOOKAHEAD = 4
_HIGHEST_EXACT_DIM = 7


@functools.cache
def lines(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Directions of length √d, and weights that average an even function over the sphere.

    The vertices and edge midpoints of a simplex are exact to degree 5. Beyond seven dimensions their
    weights turn negative, and fixed random rotations of the axes take over.
    """
    if dim > _HIGHEST_EXACT_DIM:
        frames = np.linalg.qr(np.random.RandomState(0).normal(size=(math.ceil(64 / dim), dim, dim)))[0]
        return frames.reshape(-1, dim) * dim**0.5, np.full(len(frames) * dim, 1 / (len(frames) * dim))
    vertices = np.linalg.cholesky(np.eye(dim + 1) - 1 / (dim + 1) + np.diag([0] * dim + [1]))[:, :dim]
    midpoints = [a + b for a, b in itertools.combinations(vertices, 2)]
    weights = np.array([dim**2 * (7 - dim)] * len(vertices) + [4 * (dim - 1) ** 2] * len(midpoints))
    units, weights = np.vstack([vertices, midpoints])[weights > 0], weights[weights > 0]
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    first_parallel = np.argmax(np.abs(units @ units.T) > 0.999, axis=1)
    kept = np.unique(first_parallel)
    return units[kept] * dim**0.5, np.bincount(first_parallel, weights)[kept] / weights.sum()


@functools.cache
def _radii(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss quadrature for |z| / √d, from the Jacobi matrix of the Laguerre polynomials."""
    k = np.arange(count)
    nodes, vectors = np.linalg.eigh(np.diag(2 * k + dim / 2) + np.diag(np.sqrt(k * (k + dim / 2 - 1))[1:], -1))
    return np.sqrt(2 * nodes / dim), vectors[0] ** 2


def _fit_gaussian_kernel(
    terms: jax.Array, first: int, is_complete: np.ndarray, cautious: bool
) -> tuple[jax.Array, ...]:
    """λ, the terms of remainder / exp(−λt²/2), and log σ². The largest term, from degree `first`, is about 1."""
    factorials = np.cumprod([1.0, *range(first + 1, first + _LOOKAHEAD)]).tolist()
    energy = [factorial * term**2 for factorial, term in zip(factorials, terms)]
    # Terms go in pairs, since every other one vanishes at a centre of symmetry.
    tiny = jnp.finfo(terms.dtype).tiny ** 0.4
    lam = jnp.where(is_complete, 0, safe_sqrt((energy[2] + energy[3]) / (energy[0] + energy[1] + tiny)))
    if cautious:
        # Terms that keep their sign, as those of exp do, belong to a function that does not level off.
        aligned = sum((factorials[k] * factorials[k + 2]) ** 0.5 * terms[k] * terms[k + 2] for k in (0, 1))
        cosine = aligned * jax.lax.rsqrt((energy[0] + energy[1]) * (energy[2] + energy[3]) + tiny)
        lam *= jnp.clip((0.9 - cosine) / 0.4, 0, 1)
    undamped = [terms[0], terms[1], terms[2] + lam * terms[0] / 2, terms[3] + lam * terms[1] / 2]
    rate = jnp.where(lam > 0, lam, 1)
    scale = sum(factorials[k] * undamped[k] ** 2 * rate ** (_LOOKAHEAD - 1 - k) for k in range(_LOOKAHEAD))
    log_variance = jnp.log(jnp.where(lam > 0, scale, 1) / _LOOKAHEAD) + math.lgamma(first + 1)
    return lam, jnp.stack(undamped), log_variance - (first + _LOOKAHEAD - 1) * jnp.log(rate)


def _on_lines(terms: jax.Array, is_complete: np.ndarray, first: int, dim: int, cautious: bool) -> tuple[jax.Array, ...]:
    """Of each posterior, by output and line: values whose squares sum to E[mean²], then E[variance], and λ."""
    size = jax.lax.stop_gradient(jnp.max(jnp.abs(terms), axis=0))
    size = jnp.where(size > 0, size, 1)
    lam, undamped, log_variance = _fit_gaussian_kernel(terms / size[None], first, is_complete, cautious)
    radii, weights = (each.astype(terms.dtype)[:, None, None] for each in _radii(dim, (first + _LOOKAHEAD + 1) // 2))
    z = jnp.where(lam > 0, lam, 1)[None] * radii**2
    envelope = jnp.where(lam[None] > 0, jnp.exp(-z / 2), 1) * size[None] * weights**0.5 * radii**first
    # The even and odd parts are uncorrelated.
    parts = [envelope * radii**k * (undamped[k][None] + undamped[k + 2][None] * radii**2) for k in (0, 1)]
    tail = exponential_tail(z, first + _LOOKAHEAD - 1, damping=z).times_exp(log_variance[None]).value()
    return jnp.concatenate(parts), jnp.where(lam > 0, jnp.sum(weights * tail, axis=0), 0) * size * size, lam


class Remainder(NamedTuple):
    covariance: jax.Array  # E[e eᵀ], for the error e of the Taylor polynomial
    next_terms: jax.Array  # by output: their mean square, which has no bound
    lam: jax.Array  # by output: about (std / radius of convergence)²


def expected_remainder(f: Program, x: Belief, order: int, cautious: bool) -> Remainder:
    """A `cautious` remainder has no bound where f seems to go on growing."""
    dim, top = len(x.mean), order + _LOOKAHEAD
    directions, weights = (table.astype(x.mean.dtype) for table in lines(dim))
    steps = matmul(directions, x.factor.T)
    terms = jax.vmap(lambda h: along(f, x.mean, h, top), out_axes=-1)(steps)[order + 1 :]
    # As a singularity nears the mean, the bounded remainder goes to 0 while its terms overflow.
    terms = jnp.where(jnp.isfinite(terms), terms, 0)
    columns, variances, lams = _on_lines(terms, polynomial_degrees(f)[:, None] <= top, order + 1, dim, cautious)
    covariance = gram(jnp.swapaxes(columns * weights[None, None] ** 0.5, 0, 1).reshape(len(lams), -1))
    ceiling = jnp.finfo(terms.dtype).max ** 0.45
    squares = weights[None] * jnp.sum(jnp.clip(terms, -ceiling, ceiling) ** 2, axis=0)
    total = jnp.sum(squares, axis=1)
    lam = jnp.sum(squares / jnp.where(total > 0, total, 1)[:, None] * lams, axis=1)
    return Remainder(covariance + jnp.diag(matmul(variances, weights)), total, lam)
