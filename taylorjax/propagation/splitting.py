"""Several expansion points, for when the remainder says that one is not enough.

The Gaussian is cut into narrow parts along the direction in which f bends most. The parts have its mean and
covariance, so a linear function loses nothing.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax import loops
from taylorjax.differentiation import in_basis
from taylorjax.errors import Bounded, BoundedUnlessGrowing
from taylorjax.numerics import gram, matmul, smoothstep
from taylorjax.propagation.fallbacks import unless_explosive, unless_periodic
from taylorjax.propagation.gaussians import Belief
from taylorjax.propagation.linearisation import Linearisation, Method, linearise
from taylorjax.propagation.remainder import lines
from taylorjax.tracing import Program

T = TypeVar("T")
# The tuned constants here were chosen on the filter benchmark's training models.
# Splitting fades in as the error's variance goes from this share of the tolerated one to so many times that.
_ONSET, _RAMP = 0.003, 10
# An outlier can fall beyond every part, so in an update the whole Gaussian keeps this much weight.
_KEPT_FOR_OUTLIERS = 0.001
# A prediction also tolerates this share of its own variance, and any step at least this share of its error.
_OWN_SHARE, _LEAST_TOLERATED = 0.1, 1e-6
# A surprise is a jump beyond so many changes of slope, standard deviations and roundings.
_JUMP_BENDS, _JUMP_STDS, _JUMP_ULPS = 4, 30, 64
# The farthest part, in standard deviations; and enough squarings to part eigenvalues that differ by 1%.
_FARTHEST, _SQUARINGS = 4.5, 10


class Mixture(NamedTuple):
    """Weighted linearisations, stacked."""

    weights: jax.Array
    parts: Linearisation


@functools.cache
def _cut(count: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The centres, weights and common std of `count` Gaussians that add up to about a standard normal."""
    centres = np.linspace(-1, 1, count) * min(np.sqrt(count - 1), _FARTHEST)
    weights = np.exp(-(centres**2) / 2) / np.sum(np.exp(-(centres**2) / 2))
    # Narrower parts would leave gaps, into which a precise observation could fall.
    width = (centres[1] - centres[0]) / 2
    total = np.sqrt(weights @ centres**2 + width**2)
    return centres / total, weights, float(width / total)


def _within_domain(f: Program, whole: Linearisation, offsets: ArrayLike) -> tuple[jax.Array, jax.Array]:
    """The points mean + factor · offset, and which outputs are lost there. The mean replaces a point that loses any."""
    points = whole.x.mean[None] + matmul(offsets, whole.x.factor.T)
    frozen, frozen_points = jax.lax.stop_gradient((f, points))
    is_lost = ~jnp.isfinite(jax.vmap(frozen)(frozen_points)) & jnp.isfinite(whole.mean)[None]
    # Masking only the results would leave NaN in the gradient.
    return jnp.where(jnp.any(is_lost, axis=1, keepdims=True), whole.x.mean[None], points), is_lost


def _clearance(parts: Linearisation, is_lost: jax.Array, order: int) -> jax.Array:
    """1, falling to 0 as a part nears the edge of f's domain, so that the results do not jump when it crosses."""
    padded = jnp.pad(is_lost, ((1, 1), (0, 0)))
    lam = jnp.max(jnp.where(padded[:-2] | padded[2:], parts.lam, 0), axis=1)
    # A singularity as far off as the next part gives a λ below this.
    clear = parts.x.mean.shape[1] * (order + 1) / 2
    return jnp.where(jnp.any(is_lost, axis=1), 0, smoothstep(clear / jnp.maximum(lam, clear)))


def _most_bent_direction(f: Program, whole: Linearisation, importance: jax.Array) -> jax.Array:
    """The unit vector, in whitened coordinates, along which the slopes of the important outputs vary most."""
    directions, _ = lines(len(whole.x.mean))
    if directions.shape[1] == 1:
        return jnp.ones_like(whole.x.mean)
    points, _ = _within_domain(f, whole, np.vstack([directions, -directions]).astype(whole.mean.dtype))
    slopes = jax.vmap(lambda point: in_basis(f, point, whole.x.factor, 1)[1:])(points)
    changes = slopes - whole.slope.T[None]
    changes = jnp.where(jnp.isfinite(changes), changes, 0)
    energy = jnp.sum(changes**2, axis=(0, 1))
    changes *= (importance * jax.lax.rsqrt(jnp.where(energy > 0, energy, 1)))[None, None]

    def square(_: int, matrix: jax.Array) -> jax.Array:
        return gram(matrix / jnp.where(jnp.trace(matrix) > 0, jnp.trace(matrix), 1))

    # Unlike `eigh`, repeated squaring has a gradient where eigenvalues repeat.
    leading = jax.lax.fori_loop(0, _SQUARINGS, square, gram(jnp.swapaxes(changes, 0, 1).reshape(changes.shape[1], -1)))
    column = leading[jnp.argmax(jnp.diagonal(leading))]
    column = jnp.where(jnp.any(column != 0), column, 1)
    return column / jnp.linalg.norm(column)


def _without_jumps(whole: Linearisation, parts: Linearisation, rises: jax.Array, end_rises: jax.Array) -> jax.Array:
    """The parts' means, with any jump that no slope explains taken out, as when f wraps an angle.

    `rises` and `end_rises` are the changes from the centre that its slope and the part's own slope predict.
    """
    surprise = parts.mean - whole.mean[None] - rises
    rounding = _JUMP_ULPS * jnp.finfo(rises.dtype).eps * jnp.abs(parts.mean)
    spread = jnp.sqrt(whole.next_terms + jnp.diagonal(whole.scatter))[None]
    is_jump = jnp.abs(surprise) > _JUMP_BENDS * jnp.abs(end_rises - rises) + _JUMP_STDS * spread + rounding
    return jnp.where(is_jump, whole.mean[None] + (rises + end_rises) / 2, parts.mean)


def _split(f: Program, whole: Linearisation, method: Method, direction: jax.Array, is_update: bool) -> Mixture:
    positions, weights, width = _cut(method.num_points)
    centres = jnp.asarray(positions, direction.dtype)
    factor = whole.x.factor - (1 - width) * jnp.outer(matmul(whole.x.factor, direction), direction)
    points, is_lost = _within_domain(f, whole, jnp.outer(centres, direction))
    parts = jax.vmap(lambda point: linearise(f, Belief(point, factor), method, tame=True))(points)
    if not is_update:
        rises = jnp.outer(centres, matmul(whole.slope, direction))
        end_rises = centres[:, None] * matmul(parts.slope, direction) / width
        parts = parts._replace(mean=_without_jumps(whole, parts, rises, end_rises))
    is_finite = jax.vmap(lambda part: jnp.all(part.is_finite | ~whole.is_finite))(parts)
    parts = jax.vmap(lambda ok, part: jax.tree.map(functools.partial(jnp.where, ok), part, whole))(is_finite, parts)
    kept = jnp.where(is_finite, _clearance(parts, is_lost, method.order), 0)
    return Mixture(kept * weights.astype(kept.dtype), parts)


def with_mixture(
    use: Callable[[Mixture], T], f: Program, x: Belief, method: Method, noise: jax.Array, is_update: bool
) -> T:
    """`use` the linearisations of f, of which there are several if one would err by much beside the `noise` variances.

    A prediction needs only moments, so only the remainder counts as error. A Kalman update is exact only
    for a linear function, so there the polynomial's own higher terms count too.
    """
    # In an update, too large a remainder only discounts the observation. It cannot feed on itself.
    whole = linearise(f, x, method, BoundedUnlessGrowing if is_update else Bounded)
    alone = Mixture(jnp.ones_like(x.mean, shape=1), jax.tree.map(lambda leaf: leaf[None], whole))
    if method.num_points == 1 or not method.misses_terms(f, min(method.order, 1) if is_update else method.order):
        return use(alone)
    if is_update:
        error, tolerated = jnp.maximum(whole.next_terms, jnp.diagonal(whole.scatter)), noise
    else:
        error, tolerated = whole.next_terms, noise + _OWN_SHARE * jnp.sum(whole.slope**2, axis=1)
    # A sensor that is missing may well be NaN.
    error = jnp.where(jnp.isfinite(error), error, 0)
    tolerated += _LEAST_TOLERATED * error
    ratios = error / jnp.where(tolerated > 0, tolerated, 1)
    # A smooth ramp keeps the likelihood differentiable.
    share = smoothstep((jnp.sum(ratios) / _ONSET - 1) / (_RAMP - 1)) * (1 - is_update * _KEPT_FOR_OUTLIERS)

    def split() -> T:
        direction = _most_bent_direction(f, whole, ratios)
        weights, parts = _split(f, whole, method, direction, is_update)
        used = share
        if method.is_in_filter:
            used *= unless_periodic(f, parts.x.mean, matmul(x.factor, direction), ratios, noise, is_update)
        if method.is_in_filter and not is_update:
            centres, cut_weights, _ = _cut(method.num_points)
            outer_share = float(2 * cut_weights[0] * centres[0] ** 2)
            used *= unless_explosive(whole, parts, weights, outer_share, noise)
        weights = jnp.append(jnp.where(jnp.any(weights > 0), 1 - used, 1), used * weights)
        parts = jax.tree.map(lambda first, rest: jnp.concatenate([first, rest]), alone.parts, parts)
        return use(Mixture(weights / jnp.sum(weights), parts))

    return loops.cond(share > 0, jax.checkpoint(split, prevent_cse=False), lambda: use(alone))
