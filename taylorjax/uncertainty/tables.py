"""Distributions of single inputs, as tables of their quantiles against the normal score z = Φ⁻¹(probability).

A table can be traced and differentiated, whatever library the distribution came from. New parameters compile nothing.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

# Tables span the normal scores up to this, or a tail probability of 3e-14.
REACH = 7.5
# Quantiles must be finite up to this normal score. Beyond it, libraries often overflow or give up.
_CHECKED_REACH = 4.0
# The far tail has so many times the least probability in the table. A moment that depends on it is not known.
_FAR_TAIL = 32.0


def scores(num_cells: int) -> np.ndarray:
    return np.linspace(-REACH, REACH, num_cells + 1)


def is_valid(xp: ModuleType, quantiles: Any) -> Any:
    """For each row: whether the quantiles are finite, and do not fall. `xp` is `numpy` or `jax.numpy`."""
    central = np.flatnonzero(np.abs(scores(quantiles.shape[1] - 1)) <= _CHECKED_REACH)
    x = quantiles[:, central[0] : central[-1] + 1]
    return xp.all(xp.isfinite(x), axis=1) & (x[:, -1] >= x[:, 0])


def far_score(least_probability: Any) -> Any:
    """The normal score at which the far tail starts."""
    return -scipy.special.ndtri(_FAR_TAIL * least_probability)


class Quadrature(NamedTuple):
    """A rule for the expectations over each input, as (inputs, nodes)."""

    offsets: jax.Array
    weights: jax.Array
    coarse_weights: jax.Array  # of a rule with half the nodes, which shows the error
    is_far: jax.Array  # whether a node is in the far tail


class Continuous(NamedTuple):
    """Quantiles on an even grid of normal scores, as offsets from an origin. Each input has a row."""

    origin: jax.Array
    offsets: jax.Array
    far_score: jax.Array
    is_stepped: jax.Array  # 1 for an `icdf` that is discrete, and has no values between its steps; else 0

    def at(self, z: jax.Array) -> jax.Array:
        """The offsets at (points, inputs) normal scores."""
        count, cells = len(self.offsets), self.offsets.shape[1] - 1
        position = (jnp.clip(z, -REACH, REACH) + REACH) * (cells / 2 / REACH)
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
    """The knots of a step function of the normal score. Each input has a row, and each atom two knots."""

    origin: jax.Array
    offsets: jax.Array
    far_score: jax.Array
    scores: jax.Array
    probabilities: jax.Array  # of the segment that starts at each knot
    is_lattice: jax.Array  # 1 if the atoms are whole numbers apart, so that one with no knots can be interpolated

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
