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
    """A mixture. The *pooled* Gaussian has its moments, and stands for it while `patience` is 0."""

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
        by_mode = cuts.weights * weights[:, None], parts, plans.strength[:, None] * cuts.centres
        weights, parts, offsets = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), by_mode)
        return Components(weights, parts, offsets, plans.line, jnp.any(plans.strength > 0))

    def merged(
        self,
        weights: jax.Array,
        parts: Gaussian,
        is_nonlinear: jax.Array,
        periods: jax.Array | None,
        is_split: jax.Array,
    ) -> "Merger":
        """The modes that follow these, from a mixture whose weights need not sum to 1.

        Unless some mode `is_split`, the components are copies of the modes, and each goes back to its own. The modes
        stay apart while one Gaussian would lose information, and for a while after the model `is_nonlinear` across it.
        """
        # Stored, so that the prediction and the update have the same kernels here, which XLA compiles once.
        pooled, weights, each, removed, gain = _reduced(
            stored(weights), Gaussian(stored(parts.columns)), periods, is_split, len(self.weights)
        )
        patience = jnp.where(is_nonlinear | (gain > _LEAST_GAIN), _PATIENCE, jnp.maximum(self.patience - 1, 0))
        return Merger(pooled, Modes(patience, weights, each), removed)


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


@functools.partial(jax.jit, static_argnames="count")
def _reduced(
    weights: jax.Array, parts: Gaussian, periods: jax.Array | None, is_split: jax.Array, count: int
) -> tuple[Gaussian, jax.Array, Gaussian, jax.Array, jax.Array]:
    """Mixture reduction: the pooled Gaussian, `count` weights and modes, the turns' variance, and `_gain`."""
    # With a sort in it, XLA does not make one kernel of the filter's whole loop, which takes twice as long to compile.
    heaviest = jnp.argsort(jax.lax.stop_gradient(weights), stable=False)[-1]
    weights *= smoothstep(weights / (_LEAST_WEIGHT * weights[heaviest]) - 1)
    weights, origin, removed = weights / jnp.sum(weights), parts.mean[heaviest], jnp.zeros_like(parts.mean[0])
    if periods is not None:
        turns = whole_turns(parts.mean - origin[None], periods[None])
        parts, removed = parts.shifted(-turns), product(weights, turns**2)
    if parts.columns.shape == (count, len(origin), 1 + len(origin)):
        totals, each, pooled = weights, parts, collapse(weights, parts, origin).triangular()
    else:
        own = np.arange(len(weights)) // (len(weights) // count) == np.arange(count)[:, None]
        memberships = jnp.where(is_split, _memberships(weights, parts, heaviest, count), own)
        # The first row is for the pooled Gaussian. A mode that got no component becomes a copy of that.
        shares = jnp.pad(memberships + _LEAST_WEIGHT**2, ((1, 0), (0, 0)), constant_values=1) * weights[None]
        totals = jnp.sum(shares, axis=1)
        both = jax.vmap(lambda row: collapse(row, parts, origin).triangular())(shares / totals[:, None])
        totals, pooled, each = totals[1:], both.row(0), both.row(slice(1, None))
    return pooled, totals, each, removed, _gain(totals, each, pooled)


def _gain(weights: jax.Array, each: Gaussian, pooled: Gaussian) -> jax.Array:
    """A lower bound on the divergence of `pooled` from the mixture, which is tight once the modes are far apart."""
    stds, whole = diagonal(each.factor), diagonal(pooled.factor)[None]
    logs = log_abs(jnp.column_stack([weights, jnp.where(whole > 0, whole / stds, 1)]))
    return jnp.sum(jnp.where(weights[:, None] > 0, weights[:, None] * logs, 0))


def _memberships(weights: jax.Array, parts: Gaussian, heaviest: jax.Array, count: int) -> jax.Array:
    """Soft clustering, as (modes, components). Each next centre is the component that would lose most by a merge."""
    means, unit = parts.mean, jnp.sum(weights[:, None, None] * parts.factor**2, axis=(0, 2))
    distances = jnp.sum(ratio((means[:, None] - means[None]) ** 2, unit[None, None]), axis=2)
    centres, nearest = [heaviest], distances[heaviest]
    for _ in range(count - 1):
        centres.append(jnp.argmax(weights * nearest))
        nearest = stored(jnp.minimum(nearest, distances[centres[-1]]))
    # This power is about exp(−x), and cheaper to compile.
    affinities = jnp.maximum(1 - _SHARPNESS * (distances[jnp.stack(centres)] - nearest[None]) / 16, 0) ** 16
    return affinities / jnp.sum(affinities, axis=0, keepdims=True)
