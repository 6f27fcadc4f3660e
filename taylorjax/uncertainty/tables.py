"""Distributions of single inputs, as tables of their quantiles against the normal score z = Φ⁻¹(probability).

A table can be traced and differentiated, whatever library the distribution came from. It is plain data, so changing the
distribution's parameters causes no recompilation.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

# Tables cover the normal scores within ± this, which leaves a tail probability of 3e-14.
MAX_SCORE = 7.5
# Quantiles must be finite within ± this normal score. Beyond it, libraries often overflow or fail.
_MAX_CHECKED_SCORE = 4.0
# The probability of the "far tail", as a multiple of the smallest tail probability in the table. A moment that depends
# on the far tail counts as infinite.
_FAR_TAIL_FACTOR = 32.0


def scores(num_cells: int) -> np.ndarray:
    return np.linspace(-MAX_SCORE, MAX_SCORE, num_cells + 1)


def is_valid(xp: ModuleType, quantiles: np.ndarray | jax.Array) -> np.ndarray | jax.Array:
    """For each row, whether the central quantiles are finite and end no lower than they start.

    `xp` is `numpy` or `jax.numpy`.
    """
    central = np.flatnonzero(np.abs(scores(quantiles.shape[1] - 1)) <= _MAX_CHECKED_SCORE)
    x = quantiles[:, central[0] : central[-1] + 1]
    return xp.all(xp.isfinite(x), axis=1) & (x[:, -1] >= x[:, 0])


def far_score(least_probability: np.ndarray | float) -> np.ndarray:
    """The normal score at which the far tail starts, given the smallest tail probability in the table."""
    return -scipy.special.ndtri(_FAR_TAIL_FACTOR * least_probability)


class Quadrature(NamedTuple):
    """A quadrature rule for expectations over each input. Every array is (inputs, nodes)."""

    offsets: jax.Array
    weights: jax.Array
    coarse_weights: jax.Array  # the weights of a rule on every other node, for an estimate of the error
    is_far: jax.Array  # whether a node is in the far tail


class Continuous(NamedTuple):
    """Quantiles on an even grid of normal scores, as offsets from an origin. Each input has a row."""

    origin: jax.Array
    offsets: jax.Array
    far_score: jax.Array
    is_stepped: jax.Array  # 1 for a discrete `icdf`, whose quantiles must not be interpolated; otherwise 0

    def at(self, z: jax.Array) -> jax.Array:
        """The offsets at (points, inputs) normal scores."""
        count, cells = len(self.offsets), self.offsets.shape[1] - 1
        position = (jnp.clip(z, -MAX_SCORE, MAX_SCORE) + MAX_SCORE) * (cells / 2 / MAX_SCORE)
        cell = jnp.clip(position.astype(np.int32), 0, cells - 1)
        entry, fraction = cell + (cells + 1) * np.arange(count, dtype=np.int32)[None], position - cell
        low, high = (self.offsets.ravel().at[entry + k].get(mode="promise_in_bounds") for k in (0, 1))
        return jnp.where(self.is_stepped[None] > 0, jnp.where(fraction < 0.5, low, high), low + fraction * (high - low))

    def quadrature(self) -> Quadrature:
        """The trapezoidal rule in z, which for a smooth distribution is exact to rounding."""
        z, dtype = scores(self.offsets.shape[1] - 1), self.offsets.dtype
        densities = np.exp(-(z**2) / 2) * np.stack([np.ones(len(z)), np.arange(len(z)) % 2])
        fine, coarse = (jnp.broadcast_to((row / row.sum()).astype(dtype), self.offsets.shape) for row in densities)
        return Quadrature(self.offsets, fine, coarse, np.abs(z).astype(dtype)[None] > self.far_score[:, None])


class Discrete(NamedTuple):
    """A discrete quantile function: a step function of the normal score. Each input has a row, each atom two knots."""

    origin: jax.Array
    offsets: jax.Array
    far_score: jax.Array
    scores: jax.Array
    probabilities: jax.Array  # the probability of the segment that starts at each knot
    is_lattice: jax.Array  # 1 if atoms are whole numbers apart, so rounding an interpolated value gives an atom

    def at(self, z: jax.Array) -> jax.Array:
        """The offsets at (points, inputs) normal scores."""
        x = jax.vmap(jnp.interp, (1, 0, 0), 1)(jax.lax.stop_gradient(z), self.scores, self.offsets)
        return jnp.where(self.is_lattice[None] > 0, jnp.round(x), x)

    def quadrature(self) -> Quadrature:
        """The midpoint rule on each segment, which is exact for an atom."""
        offsets, scores = (jnp.concatenate([x[:, 1:], x[:, -1:]], axis=1) for x in (self.offsets, self.scores))
        is_far = jnp.maximum(self.scores, -scores) > self.far_score[:, None]
        return Quadrature((self.offsets + offsets) / 2, self.probabilities, self.probabilities, is_far)


Table = Continuous | Discrete
