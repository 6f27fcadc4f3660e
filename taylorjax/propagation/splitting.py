"""Several expansion points, for when the check says that one is not enough.

The Gaussian is cut into narrow parts along the direction in which f bends most. The parts have its mean and
covariance, so a linear function loses nothing. They move apart gradually as the need grows, so no result jumps.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from taylorjax.numerics import clipped, gram, product, ratio, smoothstep
from taylorjax.propagation.gaussians import Belief
from taylorjax.propagation.linearisation import Check, Linearisation, Model, jacobian
from taylorjax.propagation.points import sparse_rule

# These were tuned on the filter benchmark's training models.
# The parts are fully apart once the need is so many times that at which they start.
_RAMP = 3.0
# That need, for the variance of being outside the domain, or of a noise's variance over its mean.
_UNREST_ONSET = 0.002
# The farthest part, in standard deviations; and enough squarings to part eigenvalues that differ by a tenth.
_FARTHEST, _SQUARINGS = 3.5, 5
# The error that is tolerated grows from this dimension on, by at most this factor.
_FEW_DIMENSIONS, _LARGEST_ALLOWANCE = 5, 16
# A few parts reach less far, in proportion to the root of their number.
_SPAN = 0.8
# The std of the two outermost parts of a cut with tails.
_TAIL_WIDTH = 0.7
# Slopes at so many pairs of points choose the direction.
_MOST_PAIRS = 3


class Cut(NamedTuple):
    """Gaussians that add up to about a standard normal."""

    weights: Any
    centres: Any
    variances: Any


def cut(count: int, dtype: DTypeLike, has_tails: bool = False) -> Cut:
    """With tails it reaches as far as the Gaussian does, which an observation may. Without, its parts are narrower."""
    span = (1 if has_tails else _SPAN) * np.sqrt(count - 1)
    centres = np.linspace(-1, 1, count) * min(span, _FARTHEST)
    weights = np.exp(-(centres**2) / 2) / np.sum(np.exp(-(centres**2) / 2))
    # Narrower parts would leave gaps, into which a precise observation could fall.
    variances = np.full(count, np.ptp(centres[:2]) ** 2 / 4 or 1.0)
    variances[[0, -1]] = np.maximum(variances[0], has_tails * _TAIL_WIDTH**2)
    total = weights @ (centres**2 + variances)
    return Cut(*(each.astype(dtype) for each in (weights, centres / total**0.5, variances / total)))


def allowance(dim: int) -> float:
    """A factor on the error that is tolerated. With more dimensions one cut mends less of it, and costs more."""
    return float(np.clip((dim / _FEW_DIMENSIONS) ** 2, 1, _LARGEST_ALLOWANCE))


def ramp(need: jax.Array) -> jax.Array:
    """0 up to a need of 1."""
    return smoothstep((need - 1) / (_RAMP - 1))


def strength(errors: jax.Array, tolerated: jax.Array, check: Check) -> jax.Array:
    """From 0 to 1: how far to split, for the variances of the error and those that are tolerated."""
    return ramp(
        jnp.maximum(jnp.max(ratio(jnp.minimum(errors, _RAMP * tolerated), tolerated)), check.unrest / _UNREST_ONSET)
    )


def most_bent(model: Model, x: Belief, line: Linearisation, check: Check, tolerated: jax.Array) -> jax.Array:
    """The unit vector, in z, along which the slopes of f vary most beside what is `tolerated`."""
    dim = len(x.mean)
    if dim == 1:
        return jnp.ones_like(x.mean)
    offsets = sparse_rule(dim).offsets[1 : 1 + min(dim + 1, _MOST_PAIRS)].astype(x.mean.dtype)
    points = x.mean[None] + product(np.vstack([offsets, -offsets]), x.factor.T)
    is_lost = model.values(jax.lax.stop_gradient(points), check.refuge)[1]
    slopes = jax.vmap(functools.partial(jacobian, model.f))(jnp.where(is_lost[:, None], check.refuge[None], points))
    changes = clipped(jax.vmap(product, (0, None))(clipped(slopes), x.factor) - line.slope[None])
    changes = jnp.where(is_lost[:, None, None] | ~model.counts[None, :, None], 0, changes)
    changes = clipped(changes * jax.lax.rsqrt(len(points) * jnp.where(tolerated > 0, tolerated, 1))[None, :, None])
    matrix = gram(jnp.concatenate([changes.reshape(-1, dim), check.trends / _UNREST_ONSET**0.5]).T)
    # Unlike `eigh`, repeated squaring has a gradient where eigenvalues repeat.
    for squaring in range(_SQUARINGS):
        matrix = matrix if squaring % 3 else ratio(matrix, jnp.trace(matrix))
        matrix = product(matrix, matrix)
    column = matrix[jnp.argmax(jnp.diagonal(matrix))]
    column = ratio(column, jnp.max(jnp.abs(column)))
    column = jnp.where(jnp.any(column != 0), column, 1)
    return column * jax.lax.rsqrt(jnp.sum(column**2))


def split(x: Belief, direction: jax.Array, strength: jax.Array, cut: Cut) -> Belief:
    step, narrowing = product(x.factor, direction), 1 - jnp.sqrt(1 - strength**2 * (1 - cut.variances))
    means = x.mean[None] + strength * jnp.outer(cut.centres, step)
    return Belief(means, x.factor[None] - narrowing[:, None, None] * jnp.outer(step, direction)[None])
