"""The cells of a box while it is being divided, and the k-d tree that locates points in them, in NumPy."""

import numpy as np

from taylorjax.surrogate import pieces
from taylorjax.surrogate.probing import CellResults

_NODE = np.dtype([("axis", int), ("cut", float), ("link", int)])


def _with_capacity(array: np.ndarray, size: int) -> np.ndarray:
    return array if size <= len(array) else np.concatenate([array, np.zeros(size, array.dtype)])


class Tiling:
    """The cells, as a structured array of their corners, tree node, depth and latest `CellResults`.

    `tiling[field]` is a writable view of one field for all the cells.
    """

    def __init__(self, box: np.ndarray, first: CellResults) -> None:
        fields = [(name, array.dtype, array.shape[1:]) for name, array in first._asdict().items()]
        self._cells = np.zeros(1, [("corners", box.dtype, box.shape), ("node", int), ("depth", int), *fields])
        self._cells["corners"], self._nodes, self.size = box, np.array([(0, 0, -1)], _NODE), 1
        self.record(np.array([0]), first)

    def __getitem__(self, field: str) -> np.ndarray:
        return self._cells[field][: self.size]

    @property
    def nodes(self) -> np.ndarray:
        """The tree as rows of (axis, cut, link), the form in which `Surrogate` stores it."""
        return np.column_stack([self._nodes[name][: 2 * self.size - 1] for name in ("axis", "cut", "link")])

    def record(self, cells: np.ndarray, results: CellResults) -> None:
        for name, array in results._asdict().items():
            self[name][cells] = array

    def halve(self, cells: np.ndarray) -> np.ndarray:
        """Halve each cell along its chosen axis, and return the indices of all the halves.

        The lower half keeps the cell's index. Both halves inherit its results, including `worst_point`.
        """
        added, axis = self.size + np.arange(len(cells)), self["axis"][cells]
        links, self.size = 2 * added - 1, self.size + len(cells)
        self._cells, self._nodes = _with_capacity(self._cells, self.size), _with_capacity(self._nodes, 2 * self.size)
        cuts = pieces.middle(self["corners"][cells, 0, axis], self["corners"][cells, 1, axis])
        for name, values in (("axis", axis), ("cut", cuts), ("link", links)):
            self._nodes[name][self["node"][cells]] = values
        self["depth"][cells] += 1
        self._cells[added] = self._cells[cells]
        for side, halves in enumerate((cells, added)):
            self["corners"][halves, 1 - side, axis], self["node"][halves] = cuts, links + side
            self._nodes["link"][links + side] = -1 - halves
        return np.concatenate([cells, added])

    def locate(self, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Return the cell of each point, descending from a node that is known to contain the point."""
        nodes, descending = nodes.copy(), np.arange(len(points))
        while len(descending := descending[self._nodes["link"][nodes[descending]] > 0]):
            at = self._nodes[nodes[descending]]
            nodes[descending] = at["link"] + (points[descending, at["axis"]] >= at["cut"])
        return -1 - self._nodes["link"][nodes]
