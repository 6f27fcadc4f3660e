"""Split a Gaussian into a Gaussian sum, when it is too wide for one linearisation.

The mixture components lie along the direction in which f is most nonlinear. Together they have the Gaussian's mean and
covariance, so a linear function loses nothing. They separate gradually as the linearisation error grows, so that the
results are continuous.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from taylorjax.numerics import clipped, diagonal, product, ratio, smoothstep
from taylorjax.propagation.gaussians import Gaussian
from taylorjax.propagation.linearisation import ROUNDING_ULPS, Linearisation, Model, sigma_values
from taylorjax.propagation.sigma_points import sparse_rule

# These were tuned on the filter benchmark's training models.
# The components are fully separated once the mean square error is this many times that at which splitting starts.
_RAMP_END = 3.0
# Splitting also starts at this mean square, over the sigma points, of the indicator of being outside the domain or of
# the relative change in a noise variance.
_IRREGULARITY_ONSET = 0.002
# The largest offset of a component, in stds; and the number of matrix squarings in `_principal_axis`, which is enough
# to separate eigenvalues that differ by 5%.
_LARGEST_OFFSET, _SQUARINGS = 3.5, 6
# The tolerated error grows with the square of the dimension above the first number, by at most the second.
_FEW_DIMENSIONS, _LARGEST_TOLERANCE_FACTOR = 5, 16
# Without tails, n components reach at most this times √(n − 1) stds from the mean.
_SPAN = 0.8
# With tails, the two outermost components have at least this std, relative to that of the whole Gaussian.
_TAIL_WIDTH = 0.7
# The direction of a split comes from the slopes at up to this many pairs of sigma points. The slopes are finite
# differences over this step, in stds.
_MOST_PAIRS, _DIFFERENCE_STEP = 3, 0.05


class StandardSplit(NamedTuple):
    """A Gaussian sum in one dimension that approximates the standard normal, and has its mean and variance."""

    weights: jax.Array | np.ndarray
    centres: jax.Array | np.ndarray
    variances: jax.Array | np.ndarray


def standard_split(count: int, dtype: DTypeLike, has_tails: bool = False) -> StandardSplit:
    """Split the standard normal into `count` evenly spaced components.

    With `has_tails` the sum reaches as far out as the Gaussian does, since an observation may fall there. Without it,
    the components are narrower.
    """
    span = (1 if has_tails else _SPAN) * np.sqrt(count - 1)
    centres = np.linspace(-1, 1, count) * min(span, _LARGEST_OFFSET)
    weights = np.exp(-(centres**2) / 2) / np.sum(np.exp(-(centres**2) / 2))
    # Each std is half the spacing. Narrower components would leave gaps, into which a precise observation could fall.
    variances = np.full(count, np.ptp(centres[:2]) ** 2 / 4 or 1.0)
    variances[[0, -1]] = np.maximum(variances[0], has_tails * _TAIL_WIDTH**2)
    total = weights @ (centres**2 + variances)
    return StandardSplit(*(each.astype(dtype) for each in (weights, centres / total**0.5, variances / total)))


def tolerance_factor(dim: int) -> float:
    """A factor on the tolerated error. In more dimensions one split removes less of the error, and costs more."""
    return float(np.clip((dim / _FEW_DIMENSIONS) ** 2, 1, _LARGEST_TOLERANCE_FACTOR))


def ramp(excess: jax.Array) -> jax.Array:
    """A smooth step from 0, where the error is at most the tolerated one (`excess` ≤ 1), to 1 at `_RAMP_END`."""
    return smoothstep((excess - 1) / (_RAMP_END - 1))


def split_strength(errors: jax.Array, tolerated: jax.Array, irregularities: jax.Array) -> jax.Array:
    """How far to separate the components, from 0 to 1, given the outputs' actual and tolerated mean square errors."""
    excesses = ratio(jnp.minimum(errors, _RAMP_END * tolerated), tolerated)
    return ramp(jnp.max(jnp.append(excesses, irregularities / _IRREGULARITY_ONSET)))


class SplitPlan(NamedTuple):
    """How to split one Gaussian."""

    direction: jax.Array  # a unit vector in z
    strength: jax.Array  # from 0 for no split to 1 for a full one
    line: Linearisation  # of the model about the whole Gaussian


def plan_split(
    model: Model, x: Gaussian, tolerance: Callable[[Linearisation], jax.Array], leniency: jax.Array | float = 1.0
) -> SplitPlan:
    """Choose the direction and the strength of a split.

    The direction is that along which the slopes of f vary most, relative to the `tolerance` for each output's error.
    The slopes are finite differences, so that one batch of values gives both them and the regression. `leniency`
    multiplies the tolerance when the strength is chosen.
    """
    dim, dtype, rule = len(x.mean), x.mean.dtype, sparse_rule(len(x.mean))
    pairs = min(dim + 1, _MOST_PAIRS) if dim > 1 else 0
    # Forward differences at the centre and at some sigma points, and their mirror images.
    stencils = rule.offsets[: 1 + pairs, None] + _DIFFERENCE_STEP * np.eye(1 + dim, dim, -1)
    sample = sigma_values(model, x, rule, np.stack([stencils, -stencils], axis=1).reshape(-1, dim))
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
    strength = split_strength(mean_squares[: len(errors)], leniency * tolerated, mean_squares[len(errors) :])
    if dim == 1:
        return SplitPlan(jnp.ones_like(x.mean), strength, line)
    scales = jax.lax.rsqrt(2 * pairs * jnp.where(tolerated > 0, tolerated, 1))
    slope_changes = jnp.swapaxes(clipped(deviations[1:] * scales[None, None, None]), 2, 3).reshape(-1, dim)
    trends = sample.irregularities[:, 1 : 1 + dim] / _IRREGULARITY_ONSET**0.5
    return SplitPlan(_principal_axis(jnp.concatenate([slope_changes, trends])), strength, line)


def _principal_axis(rows: jax.Array) -> jax.Array:
    """The leading right singular vector of `rows`, by repeated squaring of the Gram matrix.

    Unlike `eigh`, this has a gradient where eigenvalues repeat.
    """
    matrix = product(rows.T, rows)
    for squaring in range(_SQUARINGS):
        matrix = matrix if squaring % 3 else ratio(matrix, jnp.sum(diagonal(matrix)))
        matrix = product(matrix, matrix)
    generic = np.cos(np.arange(len(matrix))).astype(matrix.dtype)
    axis = product(matrix, generic) + jnp.finfo(matrix.dtype).tiny ** 0.3 * generic
    return axis * jax.lax.rsqrt(jnp.sum(axis**2))


def split(x: Gaussian, direction: jax.Array, strength: jax.Array, standard: StandardSplit) -> Gaussian:
    """The mixture components of x, split along `direction` in z. At a `strength` of 0 they are all copies of x."""
    narrowings = 1 - jnp.sqrt(1 - strength**2 * (1 - standard.variances))
    along = Gaussian.of(strength * standard.centres[:, None], -narrowings[:, None, None] * direction[None, None])
    return Gaussian(x.columns[None] + product(x.factor, direction)[None, :, None] * along.columns)
