"""Several expansion points, for when the check says that one is not enough.

The Gaussian is cut into narrow parts along the direction in which f bends most. The parts have its mean and
covariance, so a linear function loses nothing. They move apart gradually as the need grows, so no result jumps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from taylorjax.numerics import clipped, diagonal, product, ratio, smoothstep
from taylorjax.propagation.gaussians import Gaussian
from taylorjax.propagation.linearisation import ROUNDING_ULPS, Linearisation, Model, sampled
from taylorjax.propagation.points import sparse_rule

# These were tuned on the filter benchmark's training models.
# The parts are fully apart once the need is so many times that at which they start.
_RAMP = 3.0
# That need, for the variance of being outside the domain, or of a noise's variance over its mean.
_IRREGULARITY_ONSET = 0.002
# The farthest part, in standard deviations; and enough squarings to part eigenvalues that differ by a twentieth.
_FARTHEST, _SQUARINGS = 3.5, 6
# The error that is tolerated grows from this dimension on, by at most this factor.
_FEW_DIMENSIONS, _LARGEST_ALLOWANCE = 5, 16
# A few parts reach less far, in proportion to the root of their number.
_SPAN = 0.8
# The std of the two outermost parts of a cut with tails.
_TAIL_WIDTH = 0.7
# Slopes at so many pairs of points choose the direction. They are taken over this step, in standard deviations.
_MOST_PAIRS, _DIFFERENCE_STEP = 3, 0.05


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


def strength(errors: jax.Array, tolerated: jax.Array, irregularities: jax.Array) -> jax.Array:
    """From 0 to 1: how far to split, for the mean square errors of the outputs and those that are tolerated."""
    excesses = ratio(jnp.minimum(errors, _RAMP * tolerated), tolerated)
    return ramp(jnp.max(jnp.append(excesses, irregularities / _IRREGULARITY_ONSET)))


class Plan(NamedTuple):
    """How to split one Gaussian."""

    direction: jax.Array  # a unit vector in z
    strength: jax.Array
    line: Linearisation  # of the Gaussian as a whole


def planned(
    model: Model, x: Gaussian, tolerance: Callable[[Linearisation], jax.Array], leniency: jax.Array | float = 1.0
) -> Plan:
    """The direction is that along which the slopes of f vary most, beside the `tolerance` for each output's error.

    The slopes are finite differences, so that one batch of values serves for them and for the regression.
    """
    dim, dtype, rule = len(x.mean), x.mean.dtype, sparse_rule(len(x.mean))
    pairs = min(dim + 1, _MOST_PAIRS) if dim > 1 else 0
    # Forward differences at the centre and at some sigma points, and their mirror images.
    stencils = rule.offsets[: 1 + pairs, None] + _DIFFERENCE_STEP * np.eye(1 + dim, dim, -1)
    sample = sampled(model, x, rule, np.stack([stencils, -stencils], axis=1).reshape(-1, dim))
    line = sample.line(dim)
    changes, has_value = (
        each[len(rule.weights) :].reshape(1 + pairs, 2, 1 + dim, -1) for each in (sample.changes, sample.has_value)
    )
    slopes = (changes[:, :, 1:] - changes[:, :, :1]) * (np.array([1, -1], dtype) / _DIFFERENCE_STEP)[
        None, :, None, None
    ]
    is_known = has_value[:, :, 1:] & has_value[:, :, :1] & model.is_used[None, None, None]
    deviations = jnp.where(is_known, slopes - line.slope.T[None, None], 0)

    tolerated = tolerance(line) + (ROUNDING_ULPS * jnp.finfo(dtype).eps * sample.centre / _DIFFERENCE_STEP) ** 2
    errors = (
        jnp.column_stack([sample.regression[:, 0], (deviations[0, 0] + deviations[0, 1]).T / 2, line.residuals])
        * model.is_used[:, None]
    )
    mean_squares = jnp.sum(jnp.concatenate([errors, sample.irregularities]) ** 2, axis=1)
    how_far = strength(mean_squares[: len(errors)], leniency * tolerated, mean_squares[len(errors) :])
    if dim == 1:
        return Plan(jnp.ones_like(x.mean), how_far, line)
    scales = jax.lax.rsqrt(2 * pairs * jnp.where(tolerated > 0, tolerated, 1))
    bends = jnp.swapaxes(clipped(deviations[1:] * scales[None, None, None]), 2, 3).reshape(-1, dim)
    trends = sample.irregularities[:, 1 : 1 + dim] / _IRREGULARITY_ONSET**0.5
    return Plan(_principal_axis(jnp.concatenate([bends, trends])), how_far, line)


def _principal_axis(rows: jax.Array) -> jax.Array:
    """By repeated squaring of the Gram matrix, which unlike `eigh` has a gradient where eigenvalues repeat."""
    matrix = product(rows.T, rows)
    for squaring in range(_SQUARINGS):
        matrix = matrix if squaring % 3 else ratio(matrix, jnp.sum(diagonal(matrix)))
        matrix = product(matrix, matrix)
    generic = np.cos(np.arange(len(matrix))).astype(matrix.dtype)
    axis = product(matrix, generic) + jnp.finfo(matrix.dtype).tiny ** 0.3 * generic
    return axis * jax.lax.rsqrt(jnp.sum(axis**2))


def split(x: Gaussian, direction: jax.Array, strength: jax.Array, cut: Cut) -> Gaussian:
    narrowings = 1 - jnp.sqrt(1 - strength**2 * (1 - cut.variances))
    along = Gaussian.of(strength * cut.centres[:, None], -narrowings[:, None, None] * direction[None, None])
    return Gaussian(x.columns[None] + product(x.factor, direction)[None, :, None] * along.columns)
