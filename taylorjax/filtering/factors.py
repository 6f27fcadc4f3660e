"""Gaussians in square-root form. A covariance is only ever formed as L Lᵀ, so it stays positive semidefinite."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from taylorjax.numerics import psd_factor

matmul = functools.partial(jnp.matmul, precision="highest")


def gram(columns: jax.Array) -> jax.Array:
    product = matmul(columns, columns.T)
    return (product + product.T) / 2


@functools.partial(jax.jit, static_argnames="divisors")
def triangularise(columns: jax.Array, divisors: int = 0) -> jax.Array:
    """The lower triangular L with L Lᵀ = `gram(columns)`. A row that depends on those above gets a zero column.

    Modified Gram-Schmidt, because the gradient of `jnp.linalg.qr` is NaN at a singular matrix. The first
    `divisors` pivots will be divided by, so they must clear the rounding error by a wide margin.
    """
    size = len(columns)
    ulps = np.where(np.arange(size) < divisors, 64, 4)
    negligible = (ulps * jnp.finfo(columns.dtype).eps).astype(columns.dtype) ** 2 * jnp.sum(columns**2, axis=1)

    def project_out(rest: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        square = jnp.sum(rest[row] ** 2)
        is_spent = (square <= negligible[row]) & jnp.isfinite(square)
        unit = jnp.where(is_spent, 0, rest[row] * jax.lax.rsqrt(jnp.where(is_spent, 1, square)))
        column = jnp.sum(rest * unit[None], axis=1)
        return rest - jnp.outer(column, unit), column

    return jnp.tril(jax.lax.scan(project_out, columns, jnp.arange(size))[1].T)


class Belief(NamedTuple):
    """The distribution of mean + factor · z, for a standard normal z."""

    mean: jax.Array
    factor: jax.Array

    @classmethod
    def of(cls, mean: jax.Array, covariance: jax.Array) -> "Belief":
        # Pivots change abruptly with the covariance, and the directions of the remainder's rays must not.
        return cls(mean, triangularise(psd_factor(covariance)))


class Joint(NamedTuple):
    """A Gaussian over (y, x). Its factor is lower triangular, so it also holds that of x given y."""

    y_mean: jax.Array
    x_mean: jax.Array
    factor: jax.Array

    @classmethod
    def of(cls, y_mean: jax.Array, x_mean: jax.Array, shared: jax.Array, y_noise: jax.Array) -> "Joint":
        """From the columns that y and x share, and the covariance of what is added to y alone."""
        own = jnp.pad(psd_factor(y_noise), ((0, len(x_mean)), (0, 0)))
        return cls(y_mean, x_mean, triangularise(jnp.concatenate([shared, own], axis=1), len(y_mean)))

    @property
    def y(self) -> Belief:
        size = len(self.y_mean)
        return Belief(self.y_mean, self.factor[:size, :size])

    @property
    def cross_covariance(self) -> jax.Array:
        """Cov[x, y]."""
        return matmul(self._gain, self.y.factor.T)

    @property
    def _gain(self) -> jax.Array:
        return self.factor[len(self.y_mean) :, : len(self.y_mean)]

    def _whiten(self, deviations: jax.Array) -> jax.Array:
        root = self.y.factor
        return solve_triangular(root + jnp.diag(jnp.diagonal(root) == 0), deviations, lower=True)

    def x_given(self, deviation: jax.Array) -> Belief:
        """x, given that y is its mean plus `deviation`."""
        size = len(self.y_mean)
        return Belief(self.x_mean + matmul(self._gain, self._whiten(deviation)), self.factor[size:, size:])

    def x_given_belief(self, y: Belief) -> Belief:
        """x, if y turns out to have this distribution: one step of the RTS smoother."""
        x = self.x_given(y.mean - self.y_mean)
        spread = matmul(self._gain, self._whiten(y.factor))
        return Belief(x.mean, triangularise(jnp.concatenate([x.factor, spread], axis=1)))

    def log_density(self, deviation: jax.Array) -> jax.Array:
        """Of y at its mean plus `deviation`. A component that those before it fix counts only if it disagrees."""
        stds, white = jnp.diagonal(self.y.factor), self._whiten(deviation)
        terms = -(white**2 + float(np.log(2 * np.pi))) / 2 - jnp.log(jnp.where(stds == 0, 1, stds))
        rounding = jnp.finfo(stds.dtype).eps ** 0.5 * (jnp.abs(self.y_mean) + jnp.sum(jnp.abs(self.y.factor), axis=1))
        return jnp.sum(jnp.where(stds == 0, jnp.where(jnp.abs(white) <= rounding, 0, -jnp.inf), terms))
