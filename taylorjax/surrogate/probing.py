"""Expands f in some cells, compares each polynomial with values of f, and says where to halve it."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation import taylor_coefficients
from taylorjax.layout import PyTree
from taylorjax.program import Program, compiled
from taylorjax.status import Status
from taylorjax.surrogate import error_bars, pieces

# Batches have these sizes whatever the work, so that each function compiles once.
CELLS_PER_BATCH, _POINTS_PER_BATCH = 16, 512
# The probes of a cell. Those that measure rounding lie within this share of its width.
_NEAR, _NEAR_REACH, _MOST_CORNERS, _INSIDE, _ON_FACES = 5, 1 / 32, 64, 40, 24
# So many of the worst probes choose the axis. Axes that would lower their errors about as much count as equal.
_DECIDING, _EQUAL_WITHIN = 4, 1.05
# Halving an offset does not get a probe off a jump, so its error at no offset counts too, with this weight.
_WEIGHT_AT_CENTRE = 0.25
# An error within so many standard deviations of rounding would not fall in a smaller cell.
_ROUNDING_STDS = 6
# A cell is not halved below so many ulps, nor, where floats are denser towards 0, below eps² of the box.
_FEWEST_ULPS = 4
_HUGE_EXCESS = 1e100


class Findings(NamedTuple):
    """A row for each cell."""

    table: np.ndarray
    bars: np.ndarray
    worst: np.ndarray  # the largest error of each output
    excess: np.ndarray  # the largest that halving could lower, over its tolerance; 0 if it is not to be halved
    axis: np.ndarray
    witness: np.ndarray  # where that error is
    status: np.ndarray  # if it is left as it is


def _in_batches(function: Callable[..., PyTree], size: int, *arrays: np.ndarray) -> PyTree:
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
        # A series can overflow where f is finite. The piece is then constant, and the probes judge that.
        return table.at[1:].set(jnp.where(jnp.all(jnp.isfinite(table), axis=0)[None], table[1:], 0))

    return jax.vmap(expand)(corners)


@compiled("order")
def _assess(tables: jax.Array, u: jax.Array, values: jax.Array, tolerance: PyTree, order: int) -> PyTree:
    return jax.vmap(functools.partial(error_bars.assess, tolerance=tolerance, order=order, num_near=_NEAR))(
        tables, u, values
    )


@compiled("order")
def _errors(tables: jax.Array, u: jax.Array, values: jax.Array, order: int) -> jax.Array:
    means = jax.vmap(lambda table, u: pieces.terms_by_product(table, u.T, order).total)(tables, u)
    return error_bars.errors_of(means, values)


def _pattern(dim: int) -> np.ndarray:
    """The probes of the cell [−1, 1]ᵈ. A polynomial errs most on the boundary, and a flat kink cuts off a corner."""
    random = np.random.RandomState(0)
    if 2**dim <= _MOST_CORNERS:
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=dim)))
    else:
        corners = np.kron([[1], [-1]], random.choice([-1.0, 1.0], (_MOST_CORNERS // 2, dim)))

    def stratified(count: int) -> np.ndarray:
        strata = np.argsort(random.rand(count, dim), axis=0)
        return 2 * (strata + random.rand(count, dim)) / count - 1

    faces = stratified(_ON_FACES * (dim > 1))
    faces = np.clip(2 * faces / np.max(np.abs(faces), axis=1, keepdims=True), -1, 1)
    return np.concatenate([_NEAR_REACH * stratified(_NEAR), corners, faces, stratified(_INSIDE)])


def points_at(corners: np.ndarray, u: np.ndarray) -> np.ndarray:
    """For cells (cells, 2, d) and offsets (cells, points, d). An offset of ±1 is exactly on the face."""
    lower, upper = corners[:, :1], corners[:, 1:]
    points = pieces.middle(lower, upper) + pieces.half_width(lower, upper) * u.astype(corners.dtype)
    return np.where(u == -1, lower, np.where(u == 1, upper, points))


def _offsets(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    lower, upper = corners[:, :1], corners[:, 1:]
    return (points - pieces.middle(lower, upper)) / pieces.half_width(lower, upper)


class Prober:
    def __init__(self, f: Program, box: np.ndarray, tolerance: np.ndarray, order: int) -> None:
        self.f, self.box, self.tolerance, self.order = f, box, tolerance, order
        self.pattern = _pattern(box.shape[1])

    def values(self, points: np.ndarray) -> np.ndarray:
        flat = _in_batches(functools.partial(_values, self.f), _POINTS_PER_BATCH, points.reshape(-1, points.shape[-1]))
        return flat.reshape(*points.shape[:-1], -1)

    def errors(self, corners: np.ndarray, tables: np.ndarray, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """For points (cells, points, d)."""
        size = CELLS_PER_BATCH if points.shape[1] > 1 else _POINTS_PER_BATCH
        return _in_batches(
            functools.partial(_errors, order=self.order), size, tables, _offsets(corners, points), values
        )

    def examine(self, corners: np.ndarray, witnesses: np.ndarray) -> Findings:
        """A witness is a point at which an error was seen. The nearest point of its cell is a further probe."""
        tables = _in_batches(functools.partial(_tables, self.f, order=self.order), CELLS_PER_BATCH, corners)
        points = np.concatenate([points_at(corners, self.pattern[None]), witnesses[:, None]], axis=1)
        points = np.clip(points, corners[:, :1], corners[:, 1:])
        assess = functools.partial(_assess, tolerance=self.tolerance, order=self.order)
        errors, rounding, bars = _in_batches(
            assess, CELLS_PER_BATCH, tables, _offsets(corners, points), self.values(points)
        )
        worst = errors.max(axis=1)
        fails = worst > self.tolerance
        may_fall = fails & ~(np.isfinite(worst) & (worst <= _ROUNDING_STDS * rounding))
        excess = self._excess(errors, may_fall)
        deciding = np.take_along_axis(points, np.argsort(-excess, axis=1, kind="stable")[:, :_DECIDING, None], axis=1)
        axis, is_open = np.zeros(len(corners), int), may_fall.any(axis=1)
        if is_open.any() and corners.shape[2] > 1:
            axis[is_open] = self._best_axis(corners[is_open], tables[is_open], deciding[is_open], may_fall[is_open])
        is_open &= self._can_be_halved(corners)[np.arange(len(axis)), axis]

        is_finite = np.isfinite(bars[:, -1])
        is_at_limit = fails & is_finite & ~(may_fall & is_open[:, None])
        status = Status.NONFINITE.value * ~is_finite.all(axis=1) | Status.INACCURATE.value * is_at_limit.any(axis=1)
        status |= Status.NOT_CONVERGED.value * is_open
        return Findings(tables, bars, worst, excess.max(axis=1) * is_open, axis, deciding[:, 0], status)

    def _excess(self, errors: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """At each point: the largest ratio of error to tolerance among the outputs that count."""
        ratios = np.minimum(errors.astype(float), _HUGE_EXCESS * self.tolerance.astype(float)) / self.tolerance
        return np.where(counts[:, None], ratios, 0).max(axis=2)

    def _best_axis(self, corners: np.ndarray, tables: np.ndarray, worst: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """A half of the cell would err about as this one does with that coordinate's offset halved."""
        count, _, dim = corners.shape
        factors = 1 - np.eye(dim)[None] * np.array([0.5, 1])[:, None, None]
        u = (_offsets(corners, worst)[:, :, None, None] * factors).reshape(count, -1, dim)
        points = np.clip(points_at(corners, u), corners[:, :1], corners[:, 1:])
        excess = self._excess(self.errors(corners, tables, points, self.values(points)), counts)
        halved, centred = np.moveaxis(excess.reshape(count, -1, 2, dim).max(axis=1), 1, 0)
        scores = halved + _WEIGHT_AT_CENTRE * centred
        widths = pieces.half_width(corners[:, 0], corners[:, 1]) / pieces.half_width(*self.box)
        return np.argmax(np.where(scores <= _EQUAL_WITHIN * scores.min(axis=1, keepdims=True), widths, 0), axis=1)

    def _can_be_halved(self, corners: np.ndarray) -> np.ndarray:
        info = np.finfo(corners.dtype)
        least = np.maximum(_FEWEST_ULPS * np.abs(corners).max(axis=1), info.eps * pieces.half_width(*self.box))
        return pieces.half_width(corners[:, 0], corners[:, 1]) > np.maximum(info.eps * least, info.tiny / info.eps)
