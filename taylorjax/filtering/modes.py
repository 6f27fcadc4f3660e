"""The filter's belief: one Gaussian, or a few that are kept apart."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax.filtering.angles import whole_turns
from taylorjax.numerics import log_abs, product, ratio, smoothstep
from taylorjax.propagation import Belief, collapse, cut, split, triangularise

# These were tuned on the filter benchmark's training models.
# A part with less weight is dropped.
_LEAST_WEIGHT = 1e-5
# Modes are kept apart while that gains so many nats over one Gaussian, and for so many half-steps after.
_LEAST_GAIN = 0.01
_PATIENCE = 4
# How sharply a part goes to the nearest centre, and not to the others too.
_SHARPNESS = 3.0
_MOST_MODES = 4


class Modes(NamedTuple):
    pooled: Belief
    # The half-steps for which the modes are still kept apart. At 0 there is one Gaussian, and the rest means nothing.
    patience: jax.Array
    weights: jax.Array
    each: Belief

    @classmethod
    def single(cls, x: Belief, count: int) -> "Modes":
        each = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *leaf.shape)), x)
        return cls(x, jnp.int32(0), jnp.full(count, 1 / count, x.mean.dtype), each)

    @property
    def has_several(self) -> jax.Array:
        return (self.patience > 0) & (self.weights.shape[-1] > 1)

    def spelt_out(self) -> tuple[jax.Array, Belief]:
        """Weights and Gaussians. One Gaussian comes as copies of itself."""
        copies = Modes.single(self.pooled, len(self.weights))
        return jax.tree.map(lambda x, y: jnp.where(self.has_several, x, y), self[2:], copies[2:])

    @property
    def leniency(self) -> jax.Array:
        """By mode: how many times the error that a single Gaussian may have. It matters less with less weight."""
        odds = (1 - self.weights) / jnp.maximum(self.weights, _LEAST_WEIGHT)
        return 1 + jnp.where(self.has_several, odds, 0)

    def followed_by(self, weights: jax.Array, each: Belief, is_bent: jax.Array, periods: jax.Array) -> "Modes":
        """They stay apart while one Gaussian would lose information, and for a while after it was too wide for f."""
        weights, each = _tidied(weights, each, periods)
        mean, columns = collapse(weights, each)
        pooled = Belief(mean, triangularise(columns))
        stds, whole = jnp.diagonal(each.factor, axis1=1, axis2=2), jnp.diagonal(pooled.factor)[None]
        narrowing = -jnp.sum(jnp.where(whole > 0, log_abs(ratio(stds, whole)), 0), axis=1)
        # A lower bound on the divergence of the one Gaussian from the modes, which is tight once they are far apart.
        gain = jnp.sum(jnp.where(weights > 0, weights * (narrowing + log_abs(weights)), 0))
        patience = jnp.where(is_bent | (gain > _LEAST_GAIN), _PATIENCE, jnp.maximum(self.patience - 1, 0))
        return Modes(pooled, patience.astype(jnp.int32), weights, each)


def _tidied(weights: jax.Array, parts: Belief, periods: jax.Array) -> tuple[jax.Array, Belief]:
    """With weights that sum to 1 and are not negligible, and each angle on the turn of the heaviest part."""
    weights *= smoothstep(weights / (_LEAST_WEIGHT * jnp.sum(weights)) - 1)
    offsets = parts.mean - parts.mean[jnp.argmax(weights)][None]
    return weights / jnp.sum(weights), parts._replace(mean=parts.mean - whole_turns(offsets, periods[None]))


def num_modes(num_points: int) -> int:
    return min(round(math.sqrt(num_points)), _MOST_MODES)


def parts_of(
    modes: Modes, directions: jax.Array, strengths: jax.Array, num_points: int, has_tails: bool
) -> tuple[jax.Array, Belief]:
    """The modes share the points. The copies of a single Gaussian each take some of the parts of one fine cut."""
    count = len(modes.weights)
    per_mode = -(-num_points // count)
    coarse, fine = (cut(size, modes.weights.dtype, has_tails) for size in (per_mode, per_mode * count))
    cuts = jax.tree.map(
        lambda one, whole: jnp.where(modes.has_several, one[None], whole.reshape(count, -1)), coarse, fine
    )
    weights = cuts.weights * jnp.where(modes.has_several, modes.weights, 1)[:, None]
    parts = jax.vmap(split)(modes.spelt_out()[1], directions, strengths, cuts)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), (weights, parts))


def _memberships(weights: jax.Array, means: jax.Array, variances: jax.Array, count: int) -> jax.Array:
    """(modes, parts). Each centre is the part that would lose most by being merged with those chosen so far."""
    unit = product(weights, variances)
    distances = jnp.sum(ratio((means[:, None] - means[None]) ** 2, unit[None, None]), axis=2)
    held, chosen = jax.lax.stop_gradient(weights), []
    losses, costs = held, held[:, None] * jax.lax.stop_gradient(distances)
    for _ in range(count):
        chosen.append(jnp.argmax(losses))
        losses = costs[:, chosen[-1]] if len(chosen) == 1 else jnp.minimum(losses, costs[:, chosen[-1]])
    return jax.nn.softmax(-_SHARPNESS * distances[jnp.stack(chosen)], axis=0)


def gathered(
    weights: jax.Array, parts: Belief, extras: jax.Array | None, periods: jax.Array, count: int
) -> tuple[jax.Array, Belief]:
    """`count` modes from the parts, whose factors need not be square and whose covariances have the `extras` added."""
    weights, parts = _tidied(weights, parts, periods)
    variances = jnp.sum(parts.factor**2, axis=2) + (0 if extras is None else jnp.diagonal(extras, axis1=1, axis2=2))
    shares = weights[None] * _memberships(weights, parts.mean, variances, count)
    totals = jnp.sum(shares, axis=1)
    is_empty = totals[:, None] < _LEAST_WEIGHT**2

    def merged(weights: jax.Array) -> Belief:
        mean, columns = collapse(weights, parts)
        extra = None if extras is None else jnp.sum(weights[:, None, None] * extras, axis=0)
        return Belief(mean, triangularise(columns, extra))

    return totals, jax.vmap(merged)(
        jnp.where(is_empty, weights[None], shares / jnp.where(is_empty, 1, totals[:, None]))
    )
