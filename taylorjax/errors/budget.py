"""Chooses which of f's intermediate values to expand and store, within the limits on a posterior's size."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from taylorjax.errors.decisions.slicing import LEAVE, Slice
from taylorjax.errors.edges.detection import Edge, find_edges
from taylorjax.polynomials import multiindex
from taylorjax.program.analysis import Analysis
from taylorjax.program.flow import stacked_shapes, walk

# The most polynomial coefficients that one posterior stores for intermediate values. The same limit applies separately
# to sensitivities.
MAX_STORED = 2**20
# The most scalars that `Plan.coupled` may choose. Each costs one reverse sweep through f.
MAX_COUPLED = 128


class Plan(NamedTuple):
    """The intermediate values whose series an expansion keeps. A key is the number of a value in f's `Flow`."""

    sliced: Slice  # the part of f that a query replays
    edges: list[Edge]  # edges whose margins are all expanded
    carried: list[Edge]  # edges in loops, of which only the nearest over all iterations are kept
    conventions: list[Edge]  # arbitrary choices, such as the sign of an eigenvector
    shapes: dict[int, tuple[int, ...]]  # the shape of each value, with a leading axis for each enclosing `scan`
    degrees: dict[int, float]  # the polynomial degree of each decision's outcome and of each value entering the slice
    order: int  # the order to which those values are expanded: the highest that fits in `MAX_STORED`

    def size(self, keys: Iterable[int]) -> int:
        """The total number of scalars in these values."""
        return sum(math.prod(self.shapes[key]) for key in keys)

    @property
    def num_outputs(self) -> int:
        return self.sliced.flow.types[self.sliced.flow.outputs[0]].size

    @property
    def leaving(self) -> list[int]:
        """The keys of the values that leave the slice for the rest of f."""
        return [step.results[0] for step in walk(self.sliced.steps) if step.name == LEAVE]

    def coupled(self) -> list[int]:
        """Choose the inputs of the slice that a query updates when an earlier decision flips.

        The smallest arrays come first: they are f's bottlenecks, where one decision can mask every earlier flip.
        """
        room, chosen = min(MAX_COUPLED, MAX_STORED // max(self.size(self.leaving), 1) - self.num_outputs), []
        for key in sorted(self.sliced.downstream, key=lambda key: (self.size([key]), -key)):
            if self.size([key]) <= room:
                room -= self.size([key])
                chosen.append(key)
        return chosen


def make_plan(analysis: Analysis, sliced: Slice, dim: int, order: int) -> Plan | None:
    """Plan what to store, to at most `order`. Returns None if the sensitivities or even order 1 would not fit."""
    degrees = {key: analysis.degrees[source] for key, source in sliced.sources.items()}
    degrees |= dict.fromkeys(sorted(sliced.decisions), 0)
    edges, carried, conventions = find_edges(analysis)
    plan = Plan(
        sliced, edges, carried, conventions, stacked_shapes(sliced.flow.steps, sliced.flow.types), degrees, order
    )
    # An edge in a `scan` has margins for every iteration. If those are too many, keep only the nearest ones.
    stacked = [key for edge in edges if plan.shapes[key := edge.step.results[0]] != analysis.types[key].shape]
    if plan.size(stacked) * multiindex.count(dim, order) > MAX_STORED:
        carried = carried + [edge for edge in edges if edge.step.results[0] in stacked]
        plan = plan._replace(edges=[edge for edge in edges if edge.step.results[0] not in stacked], carried=carried)

    def num_coefficients(order: int) -> int:
        return sum(plan.size([key]) * multiindex.count(dim, int(min(degree, order))) for key, degree in degrees.items())

    if plan.size(plan.leaving) * plan.num_outputs > MAX_STORED:
        return None
    return next(
        (plan._replace(order=lower) for lower in range(order, 0, -1) if num_coefficients(lower) <= MAX_STORED), None
    )
