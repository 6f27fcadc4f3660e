"""What to record of f, within the limits on a posterior's size."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from taylorjax.errors.decisions.slicing import LEAVE, Slice
from taylorjax.errors.edges.finding import Edge, find_edges
from taylorjax.polynomials import multiindex
from taylorjax.program.analysis import Analysis
from taylorjax.program.flow import stacked_shapes, walk

# Numbers in one posterior: of polynomials, and as many again of sensitivities.
MAX_STORED = 2**20
# Decisions that see the changes of earlier ones cost a reverse sweep for each value that they read.
MAX_COUPLED = 128


class Plan(NamedTuple):
    """The intermediate values whose series an expansion keeps."""

    cut: Slice
    edges: list[Edge]
    carried: list[Edge]  # those in loops that keep only the nearest of all their passes
    conventions: list[Edge]
    shapes: dict[int, tuple[int, ...]]  # with the axes of scans
    degrees: dict[int, float]  # of the outcomes and the values that enter the slice
    order: int  # of their polynomials: the highest that fits

    def size(self, keys: Iterable[int]) -> int:
        return sum(math.prod(self.shapes[key]) for key in keys)

    @property
    def outputs(self) -> int:
        return self.cut.flow.types[self.cut.flow.outputs[0]].size

    @property
    def leaving(self) -> list[int]:
        return [step.results[0] for step in walk(self.cut.steps) if step.name == LEAVE]

    def coupled(self) -> list[int]:
        """The inputs of later decisions that follow the changes of earlier ones.

        The smallest come first, since at a bottleneck of f one decision can hide all those before it.
        """
        room, chosen = min(MAX_COUPLED, MAX_STORED // max(self.size(self.leaving), 1) - self.outputs), []
        for key in sorted(self.cut.downstream, key=lambda key: (self.size([key]), -key)):
            if self.size([key]) <= room:
                room -= self.size([key])
                chosen.append(key)
        return chosen


def make_plan(analysis: Analysis, cut: Slice, dim: int, order: int) -> Plan | None:
    """None if even the slopes would not fit."""
    degrees = {key: analysis.degrees[source] for key, source in cut.sources.items()}
    degrees |= dict.fromkeys(sorted(cut.decisions), 0)
    edges, carried, conventions = find_edges(analysis)
    plan = Plan(cut, edges, carried, conventions, stacked_shapes(cut.flow.steps, cut.flow.types), degrees, order)
    # A scan would have to keep the margins of every step, where f itself keeps one step.
    stacked = [key for edge in edges if plan.shapes[key := edge.step.results[0]] != analysis.types[key].shape]
    if plan.size(stacked) * multiindex.count(dim, order) > MAX_STORED:
        carried = carried + [edge for edge in edges if edge.step.results[0] in stacked]
        plan = plan._replace(edges=[edge for edge in edges if edge.step.results[0] not in stacked], carried=carried)

    def stored(order: int) -> int:
        return sum(plan.size([key]) * multiindex.count(dim, int(min(degree, order))) for key, degree in degrees.items())

    if plan.size(plan.leaving) * plan.outputs > MAX_STORED:
        return None
    return next((plan._replace(order=lower) for lower in range(order, 0, -1) if stored(lower) <= MAX_STORED), None)
