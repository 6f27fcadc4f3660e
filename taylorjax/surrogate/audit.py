"""A second look at the cells that have passed, for what is too small for their own probes.

Its points are spread over the whole box, along trails out of f's exponential tails, and around every cell. Small cells
gather at a feature, so their large neighbours are probed closely where it may reach into them.
"""

import numpy as np

from taylorjax.surrogate.probing import Prober, points_at
from taylorjax.surrogate.tails import trails
from taylorjax.surrogate.tiling import Tiling

# A feature on a thousandth of the box escapes them all with probability e⁻¹⁶.
_OVER_THE_BOX = 2**14
# So many lie in each cell scaled up by this factor.
_AROUND_A_CELL, _REACH = 8, 2.0
# Each point needs a copy of its cell's coefficients.
_POINTS_AT_ONCE = 2048


class Audit:
    def __init__(self, prober: Prober, tiling: Tiling) -> None:
        self.prober, self.tiling, self.random = prober, tiling, np.random.RandomState(1)
        self.points = self._draw(prober.box[None], _OVER_THE_BOX, 1.0)
        self.points = np.concatenate([self.points, trails(prober.f, prober.box, self.points)])
        self.values = prober.values(self.points)
        # The node at which each point was last checked, and the number of nodes that have had points drawn.
        self.checked_at, self.surrounded = np.full(len(self.points), -1), 0

    def _draw(self, corners: np.ndarray, count: int, reach: float) -> np.ndarray:
        u = self.random.uniform(-reach, reach, (len(corners), count, corners.shape[2]))
        return np.clip(points_at(corners, u), *self.prober.box).reshape(-1, corners.shape[2])

    def _surround(self, is_settled: np.ndarray) -> None:
        fresh = is_settled & (self.tiling["node"] >= self.surrounded)
        self.surrounded = 2 * self.tiling.size - 1
        if fresh.any():
            points = self._draw(self.tiling["corners"][fresh], _AROUND_A_CELL, _REACH)
            self.points = np.concatenate([self.points, points])
            self.values = np.concatenate([self.values, self.prober.values(points)])
            self.checked_at = np.concatenate([self.checked_at, np.full(len(points), -1)])

    def _ratios(self, rows: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Of each error to the largest that its cell allows for."""
        tiling, prober = self.tiling, self.prober
        errors = prober.errors(
            tiling["corners"][cells], tiling["table"][cells], self.points[rows, None], self.values[rows, None]
        )[:, 0]
        limits = np.maximum(tiling["worst"][cells], prober.tolerance).astype(float)
        return np.divide(errors, limits, out=np.zeros_like(limits), where=errors > limits).max(axis=1)

    def objections(self, is_settled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The settled cells that err more than was known, and the worst point in each."""
        self._surround(is_settled)
        cells = self.tiling.locate(self.points, np.maximum(self.checked_at, 0))
        rows = np.flatnonzero(is_settled[cells] & (self.tiling["node"][cells] != self.checked_at))
        self.checked_at[rows] = self.tiling["node"][cells[rows]]
        ratios = np.zeros(len(cells))
        for start in range(0, len(rows), _POINTS_AT_ONCE):
            some = rows[start : start + _POINTS_AT_ONCE]
            ratios[some] = self._ratios(some, cells[some])
        failed = np.flatnonzero(ratios)
        failed = failed[np.argsort(-ratios[failed])]
        refuted, first = np.unique(cells[failed], return_index=True)
        return refuted, self.points[failed[first]]
