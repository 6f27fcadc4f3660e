"""Expands f in cells, compares each polynomial with f at test points ("probes"), and chooses the axis to halve."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax.differentiation import taylor_coefficients
from taylorjax.layout import PyTree
from taylorjax.program import Program, compiled
from taylorjax.status import Status
from taylorjax.surrogate import pieces
from taylorjax.surrogate.error_bars import Assessment, assess, errors_of

# Batches are padded to these fixed sizes, so that each function compiles once.
CELLS_PER_BATCH, _POINTS_PER_BATCH = 16, 512
# The probes of a cell: a few within `_NEAR_RADIUS` half-widths of the centre, which measure rounding error, and others
# at its corners, inside it and on its faces.
_NUM_NEAR, _NEAR_RADIUS, _MAX_CORNERS, _NUM_INSIDE, _NUM_ON_FACES = 5, 1 / 32, 64, 40, 24
# The axis to halve is chosen from this many worst probes. Among axes whose predicted errors are within this factor of
# the best, the widest is taken.
_NUM_WORST_PROBES, _AXIS_SCORE_TOLERANCE = 4, 1.05
# Halving a probe's offset along an axis may leave it beyond a jump, so an axis is also scored by the error with that
# offset set to 0. This is the weight of that second error.
_WEIGHT_AT_CENTRE = 0.25
# An error within this many stds of the rounding error would not fall in a smaller cell.
_ROUNDING_STDS = 6
# A cell is not halved once its half-width is this many ulps. Near 0, where floats are denser, the limit is eps² times
# the half-width of the box.
_MIN_HALF_WIDTH_ULPS = 4
# The cap on error / tolerance, which keeps that ratio finite where the error is infinite.
_MAX_ERROR_RATIO = 1e100


class CellResults(NamedTuple):
    """The results of examining some cells, with a row for each cell."""

    table: np.ndarray  # the Taylor coefficients
    bars: np.ndarray  # the weights and the ceiling of the error bar
    max_error: np.ndarray  # the largest error of each output
    error_ratio: np.ndarray  # the largest error / tolerance that halving could lower; 0 if it is not to be halved
    axis: np.ndarray  # the axis along which to halve the cell
    worst_point: np.ndarray  # the probe with the largest `error_ratio`
    status: np.ndarray  # the flags that the cell sets if it is not halved


def _in_batches(function: Callable[..., PyTree], size: int, *arrays: np.ndarray) -> PyTree:
    """Apply `function` to batches of exactly `size` rows of the arrays, padding the last batch."""
    count, results = len(arrays[0]), []
    for start in range(0, count, size):
        rows = np.minimum(np.arange(start, start + size), count - 1)
        results.append(jax.device_get(function(*(array[rows] for array in arrays))))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)


@compiled()
def _values(f: Program, points: jax.Array) -> jax.Array:
    return jax.vmap(f)(points)


@compiled("order")
def _tables(f: Program, corners: jax.Array, order: int) -> jax.Array:
    def expand(cell: jax.Array) -> jax.Array:
        centre, half = pieces.middle(*cell), pieces.half_width(*cell)
        table = taylor_coefficients(lambda u: f(centre + half * u), 0 * half, order)
        # A series can overflow where f is finite. The piece is then made constant, and the probes measure its error.
        return table.at[1:].set(jnp.where(jnp.all(jnp.isfinite(table), axis=0)[None], table[1:], 0))

    return jax.vmap(expand)(corners)


@compiled("order")
def _assess(tables: jax.Array, u: jax.Array, values: jax.Array, tolerance: ArrayLike, order: int) -> Assessment:
    return jax.vmap(functools.partial(assess, tolerance=tolerance, order=order, num_near=_NUM_NEAR))(tables, u, values)


@compiled("order")
def _errors(tables: jax.Array, u: jax.Array, values: jax.Array, order: int) -> jax.Array:
    means = jax.vmap(lambda table, u: pieces.terms_by_product(table, u.T, order).total)(tables, u)
    return errors_of(means, values)


def _probe_pattern(dim: int) -> np.ndarray:
    """The probes of the cell [−1, 1]ᵈ, starting with those near the centre.

    Many are on the boundary, where a polynomial's error is largest. A kink along a plane always cuts off a corner.
    """
    random = np.random.RandomState(0)
    if 2**dim <= _MAX_CORNERS:
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=dim)))
    else:
        corners = np.kron([[1], [-1]], random.choice([-1.0, 1.0], (_MAX_CORNERS // 2, dim)))

    def stratified(count: int) -> np.ndarray:
        strata = np.argsort(random.rand(count, dim), axis=0)
        return 2 * (strata + random.rand(count, dim)) / count - 1

    faces = stratified(_NUM_ON_FACES * (dim > 1))
    faces = np.clip(2 * faces / np.max(np.abs(faces), axis=1, keepdims=True), -1, 1)
    return np.concatenate([_NEAR_RADIUS * stratified(_NUM_NEAR), corners, faces, stratified(_NUM_INSIDE)])


def points_at(corners: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Map the offsets `u` (cells, points, d) into the cells (cells, 2, d). An offset of ±1 lands exactly on a face."""
    lower, upper = corners[:, :1], corners[:, 1:]
    points = pieces.middle(lower, upper) + pieces.half_width(lower, upper) * u.astype(corners.dtype)
    return np.where(u == -1, lower, np.where(u == 1, upper, points))


def _offsets(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    lower, upper = corners[:, :1], corners[:, 1:]
    return (points - pieces.middle(lower, upper)) / pieces.half_width(lower, upper)


class Prober:
    """Evaluates f, and examines cells of its box, for a given order and tolerance."""

    def __init__(self, f: Program, box: np.ndarray, tolerance: np.ndarray, order: int) -> None:
        self.f, self.box, self.tolerance, self.order = f, box, tolerance, order
        self.pattern = _probe_pattern(box.shape[1])

    def values(self, points: np.ndarray) -> np.ndarray:
        flat = _in_batches(functools.partial(_values, self.f), _POINTS_PER_BATCH, points.reshape(-1, points.shape[-1]))
        return flat.reshape(*points.shape[:-1], -1)

    def errors(self, corners: np.ndarray, tables: np.ndarray, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The absolute errors of each cell's polynomial at `points` (cells, points, d), where f has the `values`."""
        size = CELLS_PER_BATCH if points.shape[1] > 1 else _POINTS_PER_BATCH
        return _in_batches(
            functools.partial(_errors, order=self.order), size, tables, _offsets(corners, points), values
        )

    def examine(self, corners: np.ndarray, worst_points: np.ndarray) -> CellResults:
        """Expand f in each cell, fit its error bar, and decide whether and along which axis to halve it.

        `worst_points` has a point for each cell at which an error was seen before. It is clipped to the cell and used
        as an extra probe.
        """
        tables = _in_batches(functools.partial(_tables, self.f, order=self.order), CELLS_PER_BATCH, corners)
        points = np.concatenate([points_at(corners, self.pattern[None]), worst_points[:, None]], axis=1)
        points = np.clip(points, corners[:, :1], corners[:, 1:])
        assess_cells = functools.partial(_assess, tolerance=self.tolerance, order=self.order)
        errors, rounding, bars = _in_batches(
            assess_cells, CELLS_PER_BATCH, tables, _offsets(corners, points), self.values(points)
        )
        worst = errors.max(axis=1)
        fails = worst > self.tolerance
        is_reducible = fails & ~(np.isfinite(worst) & (worst <= _ROUNDING_STDS * rounding))
        ratios = self._error_ratios(errors, is_reducible)
        worst_probes = np.take_along_axis(
            points, np.argsort(-ratios, axis=1, kind="stable")[:, :_NUM_WORST_PROBES, None], axis=1
        )
        axis, needs_halving = np.zeros(len(corners), int), is_reducible.any(axis=1)
        if needs_halving.any() and corners.shape[2] > 1:
            axis[needs_halving] = self._best_axis(
                corners[needs_halving], tables[needs_halving], worst_probes[needs_halving], is_reducible[needs_halving]
            )
        needs_halving &= self._can_be_halved(corners)[np.arange(len(axis)), axis]

        is_finite = np.isfinite(bars[:, -1])
        is_at_limit = fails & is_finite & ~(is_reducible & needs_halving[:, None])
        status = Status.NONFINITE.value * ~is_finite.all(axis=1) | Status.INACCURATE.value * is_at_limit.any(axis=1)
        status |= Status.NOT_CONVERGED.value * needs_halving
        return CellResults(tables, bars, worst, ratios.max(axis=1) * needs_halving, axis, worst_probes[:, 0], status)

    def _error_ratios(self, errors: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
        """At each point, the largest ratio of error to tolerance among the outputs that `is_counted` marks."""
        ratios = np.minimum(errors.astype(float), _MAX_ERROR_RATIO * self.tolerance.astype(float)) / self.tolerance
        return np.where(is_counted[:, None], ratios, 0).max(axis=2)

    def _best_axis(
        self, corners: np.ndarray, tables: np.ndarray, worst: np.ndarray, is_counted: np.ndarray
    ) -> np.ndarray:
        """Choose the axis whose halving would most reduce the errors at the `worst` probes.

        The error in a half is predicted by this cell's error with the probe's offset along that axis halved.
        """
        count, _, dim = corners.shape
        factors = 1 - np.eye(dim)[None] * np.array([0.5, 1])[:, None, None]
        u = (_offsets(corners, worst)[:, :, None, None] * factors).reshape(count, -1, dim)
        points = np.clip(points_at(corners, u), corners[:, :1], corners[:, 1:])
        ratios = self._error_ratios(self.errors(corners, tables, points, self.values(points)), is_counted)
        halved, centred = np.moveaxis(ratios.reshape(count, -1, 2, dim).max(axis=1), 1, 0)
        scores = halved + _WEIGHT_AT_CENTRE * centred
        widths = pieces.half_width(corners[:, 0], corners[:, 1]) / pieces.half_width(*self.box)
        return np.argmax(
            np.where(scores <= _AXIS_SCORE_TOLERANCE * scores.min(axis=1, keepdims=True), widths, 0), axis=1
        )

    def _can_be_halved(self, corners: np.ndarray) -> np.ndarray:
        info = np.finfo(corners.dtype)
        least = np.maximum(_MIN_HALF_WIDTH_ULPS * np.abs(corners).max(axis=1), info.eps * pieces.half_width(*self.box))
        return pieces.half_width(corners[:, 0], corners[:, 1]) > np.maximum(info.eps * least, info.tiny / info.eps)
