"""Gaussians in square-root form. A covariance is only ever formed as L Lᵀ, so it stays positive semidefinite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from taylorjax import loops
from taylorjax.layout import PyTree
from taylorjax.numerics import diagonal, placed, product, safe_sqrt
from taylorjax.program import compiled
from taylorjax.propagation.units import Covariance, unit_for

# A pivot counts as 0 if it is within this many times eps of the norm of its row. The second, wider limit is for the
# rows to which `extra` is added, because conditioning on those rows divides by their pivots.
_PIVOT_ULPS, _DIVISOR_ULPS = 4, 64
# The fraction of the dtype's digits that a Cholesky pivot may lose to cancellation before Gram-Schmidt is used.
_MOST_LOST_DIGIT_FRACTION = 0.3
# Up to this many rows, the loops in this file are as fast as a call to LAPACK. Measured on the filter benchmark.
_MOST_SMALL_ROWS = 4


def solve(factor: jax.Array, right: jax.Array) -> jax.Array:
    """Solve `factor @ x = right` for a lower triangular `factor`, taking any zero on its diagonal as 1."""
    size = len(factor)
    if size > _MOST_SMALL_ROWS:
        return solve_triangular(jnp.where(np.eye(size, dtype=bool) & (factor == 0), 1, factor), right, lower=True)
    reciprocals = 1 / jnp.where(diagonal(factor) == 0, 1, diagonal(factor))
    rows: list[jax.Array] = []
    for i in range(size):
        rows.append(reciprocals[i] * (right[i] - sum(factor[i, j] * row for j, row in enumerate(rows))))
    return jnp.stack(rows)


@jax.custom_jvp
def triangularise(columns: jax.Array, extra: jax.Array | None = None, square: jax.Array | None = None) -> jax.Array:
    """The lower triangular L with L Lᵀ = `gram(columns)`, plus the covariance `extra` in the top left corner.

    If a row of `columns` depends linearly on those above, the matching column of L is 0, which `jnp.linalg.qr` does not
    guarantee. A caller that can compute `gram(columns)` more cheaply may pass it as `square`.
    """
    size = len(columns)
    if 1 < size <= _MOST_SMALL_ROWS:
        return _gram_schmidt(columns, extra)
    square = product(columns, columns.T) if square is None else square
    if extra is not None:
        square += jnp.pad(extra, (0, size - len(extra)))
    if size == 1:
        return jnp.sqrt(square)
    factor = jax.lax.linalg.cholesky(square, symmetrize_input=False)
    is_accurate = jnp.all(
        diagonal(factor) ** 2 > jnp.finfo(square.dtype).eps ** _MOST_LOST_DIGIT_FRACTION * diagonal(square)
    )
    is_needed = loops.max_over_batch(~is_accurate)
    return loops.cond(is_needed, lambda: jnp.where(is_accurate, factor, _gram_schmidt(columns, extra)), lambda: factor)


def _gram_schmidt(columns: jax.Array, extra: jax.Array | None) -> jax.Array:
    """`triangularise` by modified Gram-Schmidt, which loses half as many digits as Cholesky's method does.

    It orthogonalises the rows of [columns, I] in the inner product diag(I, extra), so `extra` needs no square root.
    """
    (size, width), dtype = columns.shape, columns.dtype
    added, eps = 0 if extra is None else len(extra), jnp.finfo(dtype).eps
    # The blocks [columns, I, extra, L] share one array, so that a step needs few XLA kernels. Row operations keep the
    # third block equal to the second times `extra`.
    inner, whole = width + added, width + 2 * added + size
    start = placed(columns, 0, whole)
    negligible = (
        jnp.sum(columns**2, axis=1)
        * (np.where(np.arange(size) < added, _DIVISOR_ULPS, _PIVOT_ULPS) * eps).astype(dtype) ** 2
    )
    if extra is not None:
        start += jnp.pad(jnp.column_stack([np.eye(added, dtype=dtype), extra]), ((0, size - added), (width, size)))
        negligible += 2 * _PIVOT_ULPS * eps * placed(diagonal(extra), 0, size)

    def project_out(rows: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        (row, in_factor), pivot = now, rows[now[0]]
        products = product(rows, placed(pivot[:width], 0, whole) + placed(pivot[inner:-size], width, whole))
        scale = jnp.where(
            (products[row] <= negligible[row]) & jnp.isfinite(products[row]), 0, jax.lax.rsqrt(products[row])
        )
        return rows - jnp.outer(products * scale, placed(pivot[:-size], 0, whole) * scale - in_factor), None

    rows = loops.scan(project_out, start, (np.arange(size, dtype=np.uint32), np.eye(size, whole, whole - size, dtype)))[
        0
    ]
    return jnp.where(np.tri(size, dtype=bool), rows[:, -size:], 0)


@triangularise.defjvp
def _triangularise_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    """Differentiate L Lᵀ directly. A square root of `extra` would have no derivative where `extra` is singular."""
    (columns, *_), (columns_dot, extra_dot, _), factor = primals, tangents, triangularise(*primals)
    size, is_null = len(factor), diagonal(factor) == 0
    inverse = solve(factor, jnp.eye(size, dtype=factor.dtype))
    half = product(product(inverse, columns_dot), product(inverse, columns).T)
    whitened = half + half.T
    if extra_dot is not None:
        whitened += product(product(inverse[:, : len(extra_dot)], extra_dot), inverse[:, : len(extra_dot)].T)
    lower_mask = jnp.where(is_null[:, None], 1, (np.tri(size) - np.eye(size) / 2).astype(factor.dtype))
    return factor, product(factor + jnp.diag(is_null), jnp.where(is_null[None], 0, lower_mask) * whitened)


class Gaussian(NamedTuple):
    """The distribution of mean + factor · z, for a standard normal z. Leading axes are a batch.

    `columns` holds the mean and then the factor. With one array instead of two, XLA has about half as many kernels to
    compile.
    """

    columns: jax.Array

    @staticmethod
    def of(mean: jax.Array | np.ndarray, factor: jax.Array | np.ndarray) -> "Gaussian":
        return Gaussian(jnp.concatenate([mean[..., None], factor], axis=-1))

    @staticmethod
    @compiled()
    def with_covariance(mean: jax.Array, covariance: Covariance) -> "Gaussian":
        # No pivoting: it would make the factor, and so the sigma points, discontinuous in the covariance.
        unit = unit_for(jax.lax.stop_gradient(covariance.largest_stds), mean.dtype)
        return Gaussian.of(mean, unit[:, None] * triangularise(covariance.matrix[:, :0], covariance.in_units(unit)))

    @property
    def mean(self) -> jax.Array:
        return self.columns[..., 0]

    @property
    def factor(self) -> jax.Array:
        return self.columns[..., 1:]

    @property
    def spreads(self) -> jax.Array:
        """The approximate std of each coordinate, found without squares, which could overflow or underflow."""
        return jnp.max(jnp.abs(self.factor), axis=-1)

    def row(self, index: int | slice | jax.Array) -> "Gaussian":
        """Select from a batch of Gaussians."""
        return Gaussian(self.columns[index])

    def times(self, factors: jax.Array) -> "Gaussian":
        """Multiply each coordinate by its entry of `factors`, as in a change of units."""
        return Gaussian(self.columns * jnp.expand_dims(factors, (*range(self.columns.ndim - 1 - factors.ndim), -1)))

    def shifted(self, shift: jax.Array) -> "Gaussian":
        return Gaussian(self.columns + placed(shift[..., None], 0, self.columns.shape[-1]))

    def at(self, z: "Gaussian") -> "Gaussian":
        """The distribution of mean + factor · z, if z has the given distribution instead of the standard normal."""
        return Gaussian(
            product(self.columns, jnp.concatenate([np.eye(1, z.columns.shape[1], dtype=z.columns.dtype), z.columns]))
        )

    def triangular(self, extra: jax.Array | None = None) -> "Gaussian":
        """The same Gaussian with a square, lower triangular factor, and with the covariance `extra` added."""
        return Gaussian.of(self.mean, triangularise(self.factor, extra))


class Joint(NamedTuple):
    """A joint Gaussian over (y, x). Its factor is lower triangular, so its last block is the factor of x given y."""

    y_mean: jax.Array
    x_mean: jax.Array
    factor: jax.Array

    @property
    def y(self) -> Gaussian:
        size = len(self.y_mean)
        return Gaussian.of(self.y_mean, self.factor[:size, :size])

    @property
    def _cross_factor(self) -> jax.Array:
        """The lower left block of the factor, which is the Kalman gain times the factor of y."""
        return self.factor[len(self.y_mean) :, : len(self.y_mean)]

    def x_given(self, deviation: jax.Array) -> Gaussian:
        """The distribution of x, given that y is its mean plus `deviation`."""
        size = len(self.y_mean)
        return Gaussian.of(
            self.x_mean + product(self._cross_factor, solve(self.y.factor, deviation)), self.factor[size:, size:]
        )

    def x_given_gaussian(self, y: Gaussian) -> Gaussian:
        """One RTS smoother step: the distribution of x, once that of y is revised to `y`. Its factor is not square."""
        through_gain = Gaussian(
            product(self._cross_factor, solve(self.y.factor, y.shifted(-self.y_mean).columns))
        ).shifted(self.x_mean)
        return Gaussian(
            jnp.concatenate([through_gain.columns, self.factor[len(self.y_mean) :, len(self.y_mean) :]], axis=1)
        )

    def squared_distance(self, deviation: jax.Array) -> jax.Array:
        """The squared Mahalanobis distance of y = mean + `deviation`; +inf outside the support of a singular y."""
        stds, whitened = diagonal(self.y.factor), solve(self.y.factor, deviation)
        rounding = jnp.finfo(stds.dtype).eps ** 0.5 * (jnp.abs(self.y_mean) + jnp.sum(jnp.abs(self.y.factor), axis=1))
        return jnp.sum(jnp.where(stds == 0, jnp.where(jnp.abs(whitened) <= rounding, 0, jnp.inf), whitened**2))

    def log_density(self, deviation: jax.Array) -> jax.Array:
        """The log density of y at its mean plus `deviation`. For a singular y it is the density on the support."""
        widths = float(np.sqrt(2 * np.pi)) * diagonal(self.y.factor)
        return -self.squared_distance(deviation) / 2 - jnp.sum(jnp.log(jnp.where(widths == 0, 1, widths)))


def collapse(weights: jax.Array, components: Gaussian, origin: jax.Array) -> Gaussian:
    """The Gaussian with the mean and covariance of a Gaussian sum whose weights sum to 1. Its factor is not square.

    `origin` is the mean of any one component. Averaging the offsets from it adds no rounding error to a coordinate that
    is known exactly, because they are all 0 there.
    """
    mean = origin + product(weights, components.mean - origin[None])
    columns = safe_sqrt(weights)[:, None, None] * components.shifted(-mean[None]).columns
    return Gaussian.of(mean, jnp.swapaxes(columns, 0, 1).reshape(len(mean), -1))
