"""Tests the cells that passed their own probes at further points, to catch features that fall between the probes.

The points lie all over the box, along paths out of the tails of f's exponentials, and around every cell. Small cells
gather at a feature, so the points around them test their large neighbours just where the feature may extend into those.
"""

import numpy as np

from taylorjax.surrogate.probing import Prober, points_at
from taylorjax.surrogate.tails import paths_out_of_tails
from taylorjax.surrogate.tiling import Tiling

# The number of uniform points in the box. All of them miss a feature on a thousandth of it with probability e⁻¹⁶.
_POINTS_IN_BOX = 2**14
# This many points are drawn around each cell, in a copy of the cell enlarged by this factor.
_POINTS_AROUND_CELL, _CELL_ENLARGEMENT = 8, 2.0
# Limits memory, since each point needs a copy of its cell's coefficients.
_POINTS_AT_ONCE = 2048


class Validator:
    """The validation points and the values of f at them, kept while the box is divided."""

    def __init__(self, prober: Prober, tiling: Tiling) -> None:
        self.prober, self.tiling, self.random = prober, tiling, np.random.RandomState(1)
        self.points = self._draw(prober.box[None], _POINTS_IN_BOX, 1.0)
        self.points = np.concatenate([self.points, paths_out_of_tails(prober.f, prober.box, self.points)])
        self.values = prober.values(self.points)
        # The tree node at which each point was last checked, and the tree's size at the last `_add_points_around`.
        self.checked_at, self.num_nodes_seen = np.full(len(self.points), -1), 0

    def _draw(self, corners: np.ndarray, count: int, enlargement: float) -> np.ndarray:
        u = self.random.uniform(-enlargement, enlargement, (len(corners), count, corners.shape[2]))
        return np.clip(points_at(corners, u), *self.prober.box).reshape(-1, corners.shape[2])

    def _add_points_around(self, is_accepted: np.ndarray) -> None:
        """Add points around each accepted cell that was created since the last call."""
        fresh = is_accepted & (self.tiling["node"] >= self.num_nodes_seen)
        self.num_nodes_seen = 2 * self.tiling.size - 1
        if fresh.any():
            points = self._draw(self.tiling["corners"][fresh], _POINTS_AROUND_CELL, _CELL_ENLARGEMENT)
            self.points = np.concatenate([self.points, points])
            self.values = np.concatenate([self.values, self.prober.values(points)])
            self.checked_at = np.concatenate([self.checked_at, np.full(len(points), -1)])

    def _error_ratios(self, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The error at the points `rows` over max(tolerance, the cell's known error), or 0 where that is at most 1."""
        tiling, prober = self.tiling, self.prober
        errors = prober.errors(
            tiling["corners"][cells], tiling["table"][cells], self.points[rows, None], self.values[rows, None]
        )[:, 0]
        limits = np.maximum(tiling["max_error"][cells], prober.tolerance).astype(float)
        return np.divide(errors, limits, out=np.zeros_like(limits), where=errors > limits).max(axis=1)

    def find_failures(self, is_accepted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the accepted cells that exceed both the tolerance and their known error, and the worst point in each.

        `is_accepted` marks the cells that are not waiting to be halved.
        """
        self._add_points_around(is_accepted)
        cells = self.tiling.locate(self.points, np.maximum(self.checked_at, 0))
        rows = np.flatnonzero(is_accepted[cells] & (self.tiling["node"][cells] != self.checked_at))
        self.checked_at[rows] = self.tiling["node"][cells[rows]]
        ratios = np.zeros(len(cells))
        for start in range(0, len(rows), _POINTS_AT_ONCE):
            some = rows[start : start + _POINTS_AT_ONCE]
            ratios[some] = self._error_ratios(some, cells[some])
        failed = np.flatnonzero(ratios)
        failed = failed[np.argsort(-ratios[failed])]
        failed_cells, first = np.unique(cells[failed], return_index=True)
        return failed_cells, self.points[failed[first]]
