"""The state's distribution as a Gaussian sum (Alspach and Sorenson, 1972), with its splitting and reduction.

The few Gaussians that are carried from step to step are called *modes*. A *half-step* is one prediction or one update.
Within it, the modes are split into narrower *components*, which are then merged into modes again. The *pooled* Gaussian
has the mean and covariance of the whole sum.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.numerics import diagonal, log_abs, product, ratio, smoothstep, stored
from taylorjax.propagation import Gaussian, Linearisation, Model, collapse, plan_split, split, standard_split

# These were tuned on the filter benchmark's training models.
# A component is dropped below this fraction of the heaviest one's weight.
_LEAST_WEIGHT = 1e-5
# The modes are kept while pooling them would lose more than this Kullback-Leibler divergence, in nats, and for this
# many half-steps afterwards.
_LEAST_DIVERGENCE = 0.01
_HALF_STEPS_KEPT = 4
# The rate at which a component's membership of a cluster decays with its squared distance beyond the nearest centre.
_SHARPNESS = 3.0
_MOST_MODES = 4

# Maps a linearisation to the mean square error that is tolerated in each of its outputs.
Tolerance = Callable[[Linearisation], jax.Array]


def num_modes(num_points: int) -> int:
    return min(round(math.sqrt(num_points)), _MOST_MODES)


def whole_turns(x: jax.Array, periods: jax.Array) -> jax.Array:
    """The multiple of the period that is nearest to x, or 0 where the period is 0."""
    return jnp.where(periods > 0, periods * jnp.round(ratio(jax.lax.stop_gradient(x), periods)), 0)


class Modes(NamedTuple):
    """The modes of the Gaussian sum. While `half_steps_left` is 0 they are ignored, and the pooled Gaussian is used."""

    half_steps_left: jax.Array  # until the modes are replaced by the pooled Gaussian
    weights: jax.Array
    each: Gaussian

    @classmethod
    def single(cls, x: Gaussian, count: int) -> "Modes":
        """The Gaussian x, stored as `count` equal and inactive modes."""
        each = Gaussian(jnp.broadcast_to(x.columns, (count, *x.columns.shape)))
        return cls(jnp.zeros((), x.columns.dtype), jnp.full(count, 1 / count, x.columns.dtype), each)

    @property
    def has_several(self) -> jax.Array:
        return (self.half_steps_left > 0) & (self.weights.shape[-1] > 1)

    def mixture(self, pooled: Gaussian) -> tuple[jax.Array, Gaussian]:
        """The weights and Gaussians of the modes, or equal copies of `pooled` if the modes are inactive."""
        return loops.either(self.has_several, self[1:], Modes.single(pooled, len(self.weights))[1:])

    def split(
        self, pooled: Gaussian, model: Model, tolerance: Tolerance, num_points: int, has_tails: bool
    ) -> "Components":
        """Split each mode into an equal number of components, with at least `num_points` in all.

        If the modes are inactive, the pooled Gaussian is split once into all the components, and each of its copies
        takes a slice of them.
        """
        count, (weights, each) = len(self.weights), self.mixture(pooled)
        # The error of a mode with a small weight matters less, so more is tolerated.
        leniency = jnp.where(self.has_several, 1 / jnp.maximum(weights, _LEAST_WEIGHT), 1)
        plans = jax.vmap(lambda mode, factor: plan_split(model, mode, tolerance, factor))(each, leniency)
        per_mode = -(-num_points // count)
        coarse, fine = (standard_split(size, weights.dtype, has_tails) for size in (per_mode, per_mode * count))
        fine = jax.tree.map(lambda x: x.reshape(count, -1), fine._replace(weights=count * fine.weights))
        splits = loops.either(self.has_several, jax.tree.map(lambda x: x[None], coarse), fine)
        components = jax.vmap(split)(each, plans.direction, plans.strength, splits)
        by_mode = splits.weights * weights[:, None], components, plans.strength[:, None] * splits.centres
        weights, components, offsets = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), by_mode)
        return Components(weights, components, offsets, plans.line, jnp.any(plans.strength > 0))

    def merged(
        self,
        weights: jax.Array,
        components: Gaussian,
        is_nonlinear: jax.Array,
        periods: jax.Array | None,
        is_split: jax.Array,
    ) -> "ReducedMixture":
        """Merge weighted components into the next modes. The weights need not sum to 1.

        If `is_split` is False, the components are copies of the modes, and each returns to its own. The modes stay
        active while pooling them would lose information or the model `is_nonlinear` over the pooled Gaussian, and for a
        few half-steps afterwards.
        """
        # `stored` stops fusion with the caller, so the prediction and the update have the same XLA kernels here, and
        # these are compiled once.
        pooled, weights, each, removed, divergence = _reduce_mixture(
            stored(weights), Gaussian(stored(components.columns)), periods, is_split, len(self.weights)
        )
        half_steps_left = jnp.where(
            is_nonlinear | (divergence > _LEAST_DIVERGENCE), _HALF_STEPS_KEPT, jnp.maximum(self.half_steps_left - 1, 0)
        )
        return ReducedMixture(pooled, Modes(half_steps_left, weights, each), removed)


class Components(NamedTuple):
    """The narrow Gaussians into which the modes were split."""

    weights: jax.Array
    gaussians: Gaussian
    offsets: jax.Array  # of each component from the mean of its mode, in the mode's stds
    lines: Linearisation  # the model's linearisation about each whole mode
    is_split: jax.Array  # whether any mode needed splitting


class ReducedMixture(NamedTuple):
    pooled: Gaussian
    modes: Modes
    turn_variance: jax.Array  # the variance that was removed by shifting each angle onto one turn


@functools.partial(jax.jit, static_argnames="count")
def _reduce_mixture(
    weights: jax.Array, components: Gaussian, periods: jax.Array | None, is_split: jax.Array, count: int
) -> tuple[Gaussian, jax.Array, Gaussian, jax.Array, jax.Array]:
    """Reduce a Gaussian sum to `count` modes, by soft clustering and moment matching.

    Returns:
        The pooled Gaussian, the modes' weights, their Gaussians, the variance removed by shifting angles onto one turn,
        and the `_divergence_bound` of the modes.
    """
    # `argsort` is used instead of `argmax` on purpose. A sort stops XLA from making one kernel of the filter's whole
    # loop, which would take twice as long to compile.
    heaviest = jnp.argsort(jax.lax.stop_gradient(weights), stable=False)[-1]
    weights *= smoothstep(weights / (_LEAST_WEIGHT * weights[heaviest]) - 1)
    weights, origin, removed = weights / jnp.sum(weights), components.mean[heaviest], jnp.zeros_like(components.mean[0])
    if periods is not None:
        turns = whole_turns(components.mean - origin[None], periods[None])
        components, removed = components.shifted(-turns), product(weights, turns**2)
    if components.columns.shape == (count, len(origin), 1 + len(origin)):
        totals, each, pooled = weights, components, collapse(weights, components, origin).triangular()
    else:
        own = np.arange(len(weights)) // (len(weights) // count) == np.arange(count)[:, None]
        memberships = jnp.where(is_split, _memberships(weights, components, heaviest, count), own)
        # The first row is for the pooled Gaussian. A mode that got no component becomes a copy of that.
        cluster_weights = jnp.pad(memberships + _LEAST_WEIGHT**2, ((1, 0), (0, 0)), constant_values=1) * weights[None]
        totals = jnp.sum(cluster_weights, axis=1)
        both = jax.vmap(lambda row: collapse(row, components, origin).triangular())(cluster_weights / totals[:, None])
        totals, pooled, each = totals[1:], both.row(0), both.row(slice(1, None))
    return pooled, totals, each, removed, _divergence_bound(totals, each, pooled)


def _divergence_bound(weights: jax.Array, each: Gaussian, pooled: Gaussian) -> jax.Array:
    """A lower bound on KL(mixture ‖ `pooled`), in nats, which is tight once the modes are far apart."""
    stds, whole = diagonal(each.factor), diagonal(pooled.factor)[None]
    logs = log_abs(jnp.column_stack([weights, jnp.where(whole > 0, whole / stds, 1)]))
    return jnp.sum(jnp.where(weights[:, None] > 0, weights[:, None] * logs, 0))


def _memberships(weights: jax.Array, components: Gaussian, heaviest: jax.Array, count: int) -> jax.Array:
    """Soft cluster memberships, with shape (modes, components).

    The first centre is the heaviest component. Each further one is the component that would lose most by a merge: that
    with the largest weight times squared distance from the centres so far.
    """
    means, unit = components.mean, jnp.sum(weights[:, None, None] * components.factor**2, axis=(0, 2))
    distances = jnp.sum(ratio((means[:, None] - means[None]) ** 2, unit[None, None]), axis=2)
    centres, nearest = [heaviest], distances[heaviest]
    for _ in range(count - 1):
        centres.append(jnp.argmax(weights * nearest))
        nearest = stored(jnp.minimum(nearest, distances[centres[-1]]))
    # (1 − x/16)¹⁶ approximates exp(−x), and is cheaper to compile.
    affinities = jnp.maximum(1 - _SHARPNESS * (distances[jnp.stack(centres)] - nearest[None]) / 16, 0) ** 16
    return affinities / jnp.sum(affinities, axis=0, keepdims=True)
