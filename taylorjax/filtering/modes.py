"""The distribution of the state: one Gaussian, or a mixture of a few, called modes."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.numerics import diagonal, log_abs, product, ratio, smoothstep, stored
from taylorjax.propagation import Gaussian, Linearisation, Model, collapse, cut, planned, split

# These were tuned on the filter benchmark's training models.
# A component is dropped below this fraction of the heaviest one's weight.
_LEAST_WEIGHT = 1e-5
# Modes are kept apart while that gains so many nats over one Gaussian, and for so many half-steps after.
_LEAST_GAIN = 0.01
_PATIENCE = 4
# How sharply a component goes to the nearest centre, and not to the others too.
_SHARPNESS = 3.0
_MOST_MODES = 4

# The mean square error that each output of a linearisation may have.
Tolerance = Callable[[Linearisation], jax.Array]


def num_modes(num_points: int) -> int:
    return min(round(math.sqrt(num_points)), _MOST_MODES)


def whole_turns(x: jax.Array, periods: jax.Array) -> jax.Array:
    """The multiple of the period that is nearest to x. A period of 0 is none."""
    return jnp.where(periods > 0, periods * jnp.round(ratio(jax.lax.stop_gradient(x), periods)), 0)


class Modes(NamedTuple):
    """A mixture. Its moments are kept beside it, as the *pooled* Gaussian, which stands for it while `patience` is 0."""

    patience: jax.Array  # the half-steps for which the modes are still kept apart
    weights: jax.Array
    each: Gaussian

    @classmethod
    def single(cls, x: Gaussian, count: int) -> "Modes":
        each = Gaussian(jnp.broadcast_to(x.columns, (count, *x.columns.shape)))
        return cls(jnp.zeros((), x.columns.dtype), jnp.full(count, 1 / count, x.columns.dtype), each)

    @property
    def has_several(self) -> jax.Array:
        return (self.patience > 0) & (self.weights.shape[-1] > 1)

    def mixture(self, pooled: Gaussian) -> tuple[jax.Array, Gaussian]:
        """Weights and Gaussians. One Gaussian comes as copies of itself."""
        return loops.either(self.has_several, self[1:], Modes.single(pooled, len(self.weights))[1:])

    def split(
        self, pooled: Gaussian, model: Model, tolerance: Tolerance, num_points: int, has_tails: bool
    ) -> "Components":
        """The modes share the points equally. The copies of a single Gaussian each take a part of one fine cut."""
        count, (weights, each) = len(self.weights), self.mixture(pooled)
        # The error of a light mode matters less.
        leniency = jnp.where(self.has_several, 1 / jnp.maximum(weights, _LEAST_WEIGHT), 1)
        plans = jax.vmap(lambda mode, factor: planned(model, mode, tolerance, factor))(each, leniency)
        per_mode = -(-num_points // count)
        coarse, fine = (cut(size, weights.dtype, has_tails) for size in (per_mode, per_mode * count))
        fine = jax.tree.map(lambda x: x.reshape(count, -1), fine._replace(weights=count * fine.weights))
        cuts = loops.either(self.has_several, jax.tree.map(lambda x: x[None], coarse), fine)
        parts = jax.vmap(split)(each, plans.direction, plans.strength, cuts)
        found = cuts.weights * weights[:, None], parts, plans.strength[:, None] * cuts.centres
        return Components(
            *jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found), plans.line, jnp.any(plans.strength > 0)
        )

    def merged(
        self,
        weights: jax.Array,
        parts: Gaussian,
        noises: jax.Array | None,
        is_nonlinear: jax.Array | bool,
        periods: jax.Array | None,
        is_split: jax.Array | bool = True,
    ) -> "Merger":
        """The modes that follow these, from a mixture to whose components the covariances `noises` are added.

        The weights need not sum to 1, nor the factors be square, and one noise may stand for all. The modes stay apart
        while one Gaussian would lose information, and for a while after the model `is_nonlinear` across it.
        Unless some mode `is_split`, the components are copies of the modes, and each goes back to its own.
        """
        count, heaviest = len(self.weights), jnp.argmax(weights)
        weights *= smoothstep(weights / (_LEAST_WEIGHT * weights[heaviest]) - 1)
        weights, origin, removed = weights / jnp.sum(weights), parts.mean[heaviest], jnp.zeros_like(parts.mean[0])
        if periods is not None:
            turns = whole_turns(parts.mean - origin[None], periods[None])
            parts, removed = parts.shifted(-turns), product(weights, turns**2)

        def merge(shares: jax.Array) -> Gaussian:
            noise = noises if noises is None or noises.ndim == 2 else jnp.sum(shares[:, None, None] * noises, axis=0)
            return collapse(shares, parts, origin).triangular(noise)

        if noises is None and parts.columns.shape == self.each.columns.shape:
            totals, each, pooled = weights, parts, merge(weights)
        else:
            unit = jnp.sum(weights[:, None, None] * parts.factor**2, axis=(0, 2))
            if noises is not None:
                variances = diagonal(noises)
                unit += variances if noises.ndim == 2 else product(weights, variances)
            own = np.minimum(np.arange(len(weights)) // (len(weights) // count), count - 1) == np.arange(count)[:, None]
            shares = jnp.where(is_split, _memberships(weights, stored(parts.mean), unit, count), own) * weights[None]
            # The first row is for the pooled Gaussian. A mode that got no component becomes a copy of that.
            shares = jnp.concatenate([weights[None], shares + _LEAST_WEIGHT**2 * weights[None]])
            totals = jnp.sum(shares, axis=1)
            both = jax.vmap(merge)(shares / totals[:, None])
            totals, pooled, each = totals[1:], both.row(0), both.row(slice(1, None))
        is_kept_apart = is_nonlinear | (_gain(totals, each, pooled) > _LEAST_GAIN)
        patience = jnp.where(is_kept_apart, _PATIENCE, jnp.maximum(self.patience - 1, 0))
        return Merger(pooled, Modes(patience, totals, each), removed)


class Components(NamedTuple):
    """The narrow Gaussians into which the modes were split."""

    weights: jax.Array
    gaussians: Gaussian
    offsets: jax.Array  # from the mean of the mode, in its stds
    lines: Linearisation  # of the model, for each mode as a whole
    is_split: jax.Array  # whether any mode had to be


class Merger(NamedTuple):
    pooled: Gaussian
    modes: Modes
    turn_variance: jax.Array  # what was removed by putting each angle on one turn


def _gain(weights: jax.Array, each: Gaussian, pooled: Gaussian) -> jax.Array:
    """A lower bound on the divergence of `pooled` from the mixture, which is tight once the modes are far apart."""
    stds, whole = diagonal(each.factor), diagonal(pooled.factor)[None]
    logs = log_abs(jnp.column_stack([weights, jnp.where(whole > 0, whole / stds, 1)]))
    return jnp.sum(jnp.where(weights[:, None] > 0, weights[:, None] * logs, 0))


def _memberships(weights: jax.Array, means: jax.Array, unit: jax.Array, count: int) -> jax.Array:
    """Soft clustering, as (modes, components). Each next centre is the component that would lose most by a merge."""
    distances = jnp.sum(ratio((means[:, None] - means[None]) ** 2, unit[None, None]), axis=2)
    rows: list[jax.Array] = []
    for _ in range(count):
        nearest = functools.reduce(jnp.minimum, rows) if rows else 1
        rows.append(distances[jnp.argmax(weights * nearest)])
    nearest = jax.lax.stop_gradient(functools.reduce(jnp.minimum, rows))
    affinities = jnp.exp(_SHARPNESS * (nearest[None] - jnp.stack(rows)))
    return affinities / jnp.sum(affinities, axis=0, keepdims=True)
