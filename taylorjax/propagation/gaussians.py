"""Gaussians in square-root form. A covariance is only ever formed as L Lᵀ, so it stays positive semidefinite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from taylorjax import loops
from taylorjax.layout import PyTree
from taylorjax.numerics import product, psd_factor, safe_sqrt
from taylorjax.program import compiled
from taylorjax.propagation.units import Covariance, unit_for

# Pivots within so many roundings are 0. Those that will be divided by must clear them by a wide margin.
_PIVOT_ULPS, _DIVISOR_ULPS = 4, 64
# Cholesky's method may lose this share of the digits.
_SOUND_POWER = 0.3


def solve(factor: jax.Array, right: jax.Array) -> jax.Array:
    """With a lower triangular factor, taking its zero pivots as 1."""
    if len(factor) == 1:
        return right / jnp.where(factor[0, 0] == 0, 1, factor[0, 0])
    return solve_triangular(factor + jnp.diag(jnp.diagonal(factor) == 0), right, lower=True)


@jax.custom_jvp
def triangularise(columns: jax.Array, extra: jax.Array | None = None) -> jax.Array:
    """The lower triangular L with L Lᵀ = `gram(columns)`, plus the covariance `extra` in the top left corner.

    A row that depends on those above gets a zero column, which `jnp.linalg.qr` would not give it.
    """
    size, square = len(columns), product(columns, columns.T)
    if extra is not None:
        square += jnp.pad(extra, (0, size - len(extra)))
    if size == 1:
        return jnp.sqrt(square)
    factor = jax.lax.linalg.cholesky(square, symmetrize_input=False)
    is_sound = jnp.all(jnp.diagonal(factor) ** 2 > jnp.finfo(square.dtype).eps ** _SOUND_POWER * jnp.diagonal(square))
    return loops.if_needed(~is_sound, lambda: _gram_schmidt(columns, extra), factor)


def _gram_schmidt(columns: jax.Array, extra: jax.Array | None) -> jax.Array:
    """Slower than Cholesky's method, but it loses half as many digits."""
    size, ulps = len(columns), np.full(len(columns), _PIVOT_ULPS)
    if extra is not None:
        columns = jnp.concatenate([columns, jnp.pad(psd_factor(extra), ((0, size - len(extra)), (0, 0)))], axis=1)
        ulps[: len(extra)] = _DIVISOR_ULPS
    negligible = (ulps * jnp.finfo(columns.dtype).eps).astype(columns.dtype) ** 2 * jnp.sum(columns**2, axis=1)

    def project_out(rest: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        square = jnp.sum(rest[row] ** 2)
        is_spent = (square <= negligible[row]) & jnp.isfinite(square)
        unit = jnp.where(is_spent, 0, rest[row] * jax.lax.rsqrt(square))
        column = jnp.sum(rest * unit[None], axis=1)
        return rest - jnp.outer(column, unit), column

    return jnp.tril(loops.scan(project_out, columns, jnp.arange(size))[1].T)


@triangularise.defjvp
def _triangularise_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    """Through L Lᵀ and not through a root of `extra`, which has no derivative where `extra` is singular."""
    (columns, _), (columns_dot, extra_dot), factor = primals, tangents, triangularise(*primals)
    size, is_null = len(factor), jnp.diagonal(factor) == 0
    inverse = solve(factor, jnp.eye(size, dtype=factor.dtype))
    half = product(product(inverse, columns_dot), product(inverse, columns).T)
    white = half + half.T
    if extra_dot is not None:
        white += product(product(inverse[:, : len(extra_dot)], extra_dot), inverse[:, : len(extra_dot)].T)
    share = jnp.where(is_null[:, None], 1, (np.tri(size) - np.eye(size) / 2).astype(factor.dtype))
    return factor, product(factor + jnp.diag(is_null), jnp.where(is_null[None], 0, share) * white)


class Belief(NamedTuple):
    """The distribution of mean + factor · z, for a standard normal z."""

    mean: jax.Array
    factor: jax.Array

    @staticmethod
    @compiled()
    def of(mean: jax.Array, covariance: Covariance) -> "Belief":
        # Triangular, since a pivoted factor would jump with the covariance, and the points of a rule with it.
        unit = unit_for(jax.lax.stop_gradient(covariance.largest_stds), mean.dtype)
        return Belief(mean, unit[:, None] * triangularise(covariance.matrix[:, :0], covariance.in_units(unit)))

    @property
    def spreads(self) -> jax.Array:
        """About the stds, with no square that could be out of range."""
        return jnp.max(jnp.abs(self.factor), axis=1)

    def times(self, factors: jax.Array) -> "Belief":
        return Belief(self.mean * factors, self.factor * factors[:, None])

    def triangular(self) -> "Belief":
        return Belief(self.mean, triangularise(self.factor))


class Joint(NamedTuple):
    """A Gaussian over (y, x). Its factor is lower triangular, so it also holds that of x given y."""

    y_mean: jax.Array
    x_mean: jax.Array
    factor: jax.Array

    @property
    def y(self) -> Belief:
        size = len(self.y_mean)
        return Belief(self.y_mean, self.factor[:size, :size])

    @property
    def _gain(self) -> jax.Array:
        return self.factor[len(self.y_mean) :, : len(self.y_mean)]

    def x_given(self, deviation: jax.Array) -> Belief:
        """x, given that y is its mean plus `deviation`."""
        size = len(self.y_mean)
        return Belief(self.x_mean + product(self._gain, solve(self.y.factor, deviation)), self.factor[size:, size:])

    def x_given_belief(self, y: Belief) -> Belief:
        """x, if y turns out to have this distribution: one step of the RTS smoother. The factor is not square."""
        x = self.x_given(y.mean - self.y_mean)
        spread = product(self._gain, solve(self.y.factor, y.factor))
        return Belief(x.mean, jnp.concatenate([x.factor, spread], axis=1))

    def log_density(self, deviation: jax.Array) -> jax.Array:
        """Of y at its mean plus `deviation`. A component that those before it fix counts only if it disagrees."""
        stds, white = jnp.diagonal(self.y.factor), solve(self.y.factor, deviation)
        terms = -(white**2 + float(np.log(2 * np.pi))) / 2 - jnp.log(jnp.where(stds == 0, 1, stds))
        rounding = jnp.finfo(stds.dtype).eps ** 0.5 * (jnp.abs(self.y_mean) + jnp.sum(jnp.abs(self.y.factor), axis=1))
        return jnp.sum(jnp.where(stds == 0, jnp.where(jnp.abs(white) <= rounding, 0, -jnp.inf), terms))


def collapse(weights: jax.Array, parts: Belief) -> tuple[jax.Array, jax.Array]:
    """The mean of a mixture, and columns whose Gram matrix is its covariance. The weights sum to 1."""
    # Offsets from one part stay exactly 0 in a coordinate that is known exactly.
    origin = parts.mean[jnp.argmax(weights)]
    offsets = parts.mean - origin[None]
    shift = jnp.sum(weights[:, None] * offsets, axis=0)
    columns = jnp.concatenate([(offsets - shift[None])[:, :, None], parts.factor], axis=2)
    return origin + shift, jnp.swapaxes(safe_sqrt(weights)[:, None, None] * columns, 0, 1).reshape(len(shift), -1)
