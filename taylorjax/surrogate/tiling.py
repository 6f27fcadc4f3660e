"""The cells of a box while it is being divided, and the tree that finds them. All of it is on the host."""

import numpy as np

from taylorjax.surrogate import pieces
from taylorjax.surrogate.probing import Findings

_NODE = np.dtype([("axis", int), ("cut", float), ("link", int)])


def _with_room(array: np.ndarray, size: int) -> np.ndarray:
    return array if size <= len(array) else np.concatenate([array, np.zeros(size, array.dtype)])


class Tiling:
    """A cell's record has its corners, its node, its depth, and the latest `Findings` about it."""

    def __init__(self, box: np.ndarray, first: Findings) -> None:
        fields = [(name, array.dtype, array.shape[1:]) for name, array in first._asdict().items()]
        self._cells = np.zeros(1, [("corners", box.dtype, box.shape), ("node", int), ("depth", int), *fields])
        self._cells["corners"], self._nodes, self.size = box, np.array([(0, 0, -1)], _NODE), 1
        self.record(np.array([0]), first)

    def __getitem__(self, field: str) -> np.ndarray:
        return self._cells[field][: self.size]

    @property
    def nodes(self) -> np.ndarray:
        """As `Surrogate` holds them."""
        return np.column_stack([self._nodes[name][: 2 * self.size - 1] for name in ("axis", "cut", "link")])

    def record(self, cells: np.ndarray, findings: Findings) -> None:
        for name, array in findings._asdict().items():
            self[name][cells] = array

    def halve(self, cells: np.ndarray) -> np.ndarray:
        """Each lower half takes the place of its cell. Returns all the halves, which have the witness of the whole."""
        added, axis = self.size + np.arange(len(cells)), self["axis"][cells]
        links, self.size = 2 * added - 1, self.size + len(cells)
        self._cells, self._nodes = _with_room(self._cells, self.size), _with_room(self._nodes, 2 * self.size)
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
        """The cell of each point, going down from a node that is known to hold it."""
        nodes, moving = nodes.copy(), np.arange(len(points))
        while len(moving := moving[self._nodes["link"][nodes[moving]] > 0]):
            at = self._nodes[nodes[moving]]
            nodes[moving] = at["link"] + (points[moving, at["axis"]] >= at["cut"])
        return -1 - self._nodes["link"][nodes]
