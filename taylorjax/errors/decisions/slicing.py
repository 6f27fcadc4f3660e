"""Extracts the *slice* of f that a query replays: its decisions, and the little arithmetic that joins them.

Operations after a decision are included only as far as a linear model of them would be wrong: up to the square of a
hinge, say, or to the sum in which two kinks cancel. Marker steps show where a value enters the slice, and where one
leaves it.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from taylorjax.errors.decisions.portable import REPLAYABLE
from taylorjax.program.analysis import Analysis, blocks_dependence
from taylorjax.program.flow import CUSTOM_RULE, Carry, Flow, Loop, Stack, Step, forward, stacked_shapes, walk
from taylorjax.program.jaxprs import is_discrete, is_real
from taylorjax.program.primitives import TABLE, Kind

ENTER, LEAVE = "enter", "leave"
# The slice extends at most this many operations past a decision, which covers a stable softplus, hypot or logsumexp.
_MAX_DISTANCE = 8
# No operation in the slice does more than this many times the work of the decision that it follows.
_MAX_WORK_RATIO = 4
# The most steps that `_final_nonlinear_steps` adds to the slice, and the most scalars that they read in all.
_MAX_NONLINEAR_STEPS, _MAX_NONLINEAR_INPUTS = 6, 64

# The elementwise functions that a slice may hold, other than powers and quotients.
FUNCTIONS = frozenset(
    name
    for name in REPLAYABLE - {"div", "integer_pow", "square"}
    if TABLE[name].is_elementwise and TABLE[name].kind is Kind.SMOOTH
)


class Slice(NamedTuple):
    """The part of f that a query replays. Each integer is the number of a value in `flow`."""

    flow: Flow  # all of f, with the markers
    steps: tuple[Step, ...]  # the slice alone
    decisions: set[int]  # the first result of each decision
    sources: dict[int, int]  # maps the result of each `ENTER` marker to the value of f that it copies
    downstream: set[int]  # the entering values that depend on a value that has left the slice
    is_fully_replayable: bool  # False if a decision feeds an operation that cannot be replayed


class _Proximity(NamedTuple):
    """How a value is related to the decisions that it follows."""

    distance: int  # the number of operations since the nearest decision, other than data movement
    max_work: int  # the most work that an operation on this value may do within the slice
    is_pure: bool  # whether it depends on x only through decisions and their operands


def _work(step: Step, analysis: Analysis) -> int:
    """A rough cost of the step: its number of multiplications for a matrix product, or else its largest array."""
    sizes = [analysis.types[x].size for x in (*step.results, *step.value_operands)]
    if step.name != "dot_general":
        return max(sizes)
    return sizes[0] * math.prod(
        analysis.types[step.operands[0]].shape[i] for i in step.params["dimension_numbers"][0][0]
    )


def _is_replayable(step: Step, analysis: Analysis) -> bool:
    kinds = (getattr(analysis.types[x].dtype, "kind", "key") for x in (*step.value_operands, *step.results))
    return (step.name in REPLAYABLE or step.name == CUSTOM_RULE) and all(kind in "biufV" for kind in kinds)


def _members(analysis: Analysis, seeds: set[Step]) -> set[Step]:
    """The steps of the slice, other than loops.

    These are the `seeds`, the nearby steps after them that are nonlinear or join two paths, and the steps in between.
    """
    read = {x for step in seeds for x in step.operands}
    proximity: dict[int, _Proximity] = {}
    candidates = []
    for step in filter(analysis.affects_output, walk(analysis.flow.steps, enters_all=False)):
        near = [proximity[x] for x in set(step.value_operands) if x in proximity]
        if step in seeds:
            here = _Proximity(0, _MAX_WORK_RATIO * _work(step, analysis), True)
        elif near and _is_replayable(step, analysis):
            distance = min(x.distance for x in near) + (step.row.kind is not Kind.MOVE)
            is_pure = all(
                proximity[x].is_pure if x in proximity else x in read for x in step.value_operands if analysis.varies[x]
            )
            here = _Proximity(distance, max(x.max_work for x in near), is_pure)
            # An elementwise function that also reads f's other state belongs to f's main computation, which a query
            # must not repeat.
            if (
                distance > _MAX_DISTANCE
                or _work(step, analysis) > here.max_work
                or (step.name in FUNCTIONS and not is_pure)
            ):
                continue
        else:
            continue
        proximity.update({value: here for value in step.results if is_real(analysis.types[value])})
        candidates.append((step, step in seeds or len(near) > 1 or not analysis.is_linear(step)))

    members: set[Step] = set()
    wanted: set[int] = set()
    for step, is_needed in reversed(candidates):
        if is_needed or not wanted.isdisjoint(step.results):
            members.add(step)
            wanted.update(step.value_operands)
    return members


def _final_nonlinear_steps(analysis: Analysis, members: set[Step]) -> set[Step]:
    """The last few small steps outside the slice that are nonlinear in its results, such as a final cost."""
    steps, shapes = (
        list(walk(analysis.flow.steps, enters_all=False)),
        stacked_shapes(analysis.flow.steps, analysis.types),
    )
    follows = forward(
        analysis.flow.steps, {}, lambda step, _, after: step in members or (any(after) and not blocks_dependence(step))
    )
    repeated = {inner for step in steps if step.loop for inner in walk(step.loop.body)}
    nonlinear: set[Step] = set()
    room = _MAX_NONLINEAR_INPUTS
    for step in filter(analysis.affects_output, reversed(steps)):
        if step in members or not _is_replayable(step, analysis) or analysis.is_linear(step):
            continue
        iterations = math.prod(shapes[step.results[0]][: -analysis.types[step.results[0]].ndim or None])
        size = iterations * sum(analysis.types[x].size for x in set(step.operands) if analysis.varies[x])
        is_function_in_loop = step.name in FUNCTIONS and step in repeated
        if (
            follows[step.results[0]]
            and size <= room
            and len(nonlinear) < _MAX_NONLINEAR_STEPS
            and not is_function_in_loop
        ):
            nonlinear.add(step)
            room -= size
    return nonlinear


class _Slicer:
    """Inserts the `ENTER` and `LEAVE` markers into a flow, and collects the steps of the slice.

    `decided` holds the discrete values that depend on a decision.
    """

    def __init__(self, analysis: Analysis, members: set[Step], decided: set[int]) -> None:
        self.analysis, self.members, self.types = analysis, members, list(analysis.types)
        steps = list(walk(analysis.flow.steps, enters_all=False))
        scans = [step.loop for step in steps if step.loop and step.name == "scan"]
        # Inside the slice, only discrete values pass from one iteration of a `scan` to the next.
        self.decided = decided & analysis.live
        inside = {value for step in members for value in step.results}
        read_inside = {x for step in members for x in step.value_operands}
        read_outside = set(analysis.flow.outputs)
        read_outside.update(
            *(
                step.operands
                for step in steps
                if step not in members and step.name != "scan" and analysis.affects_output(step)
            )
        )
        for loop in scans:
            links = [*loop.xs, *((y.row, y.whole) for y in loop.ys)]
            links += [(source, c.before) for c in loop.carry for source in (c.start, c.after)]
            inside.update(c.end for c in loop.carry if c.before in self.decided)
            for source, target in links:
                if target in self.decided:
                    inside.add(target)
                    read_inside.add(source)
                elif target in analysis.live:
                    read_outside.add(source)
        self.literals = {step.results[0] for step in steps if step.literal is not None} & read_inside
        self.entered = {x: self._copy(x) for x in sorted(read_inside - inside - self.literals)}
        self.left = {x: self._copy(x) for x in sorted(read_outside & inside) if is_real(self.types[x])}

    def _copy(self, value: int) -> int:
        self.types.append(self.types[value])
        return len(self.types) - 1

    def _markers(self, values: Sequence[int]) -> list[Step]:
        tables = (ENTER, self.entered), (LEAVE, self.left)
        return [Step(name, (x,), (table[x],)) for x in values for name, table in tables if x in table]

    def _is_redundant_abs(self, step: Step) -> bool:
        """Whether the step is the `abs` of a value that is never negative in f.

        With the decisions frozen that value can be negative, and must keep its sign, so the `abs` becomes a copy.
        """
        x = step.operands[0]
        return step.name == "abs" and is_real(self.types[x]) and not self.analysis.may_be_negative[x]

    def renumbered(self, value: int, is_inside: bool) -> int:
        """The number by which a step inside or outside the slice reads `value`: that of its marker, if it has one."""
        return (self.entered if is_inside else self.left).get(value, value)

    def block(self, steps: Sequence[Step], inputs: Sequence[int]) -> tuple[tuple[Step, ...], tuple[Step, ...]]:
        """Process a block of steps. Returns all of them with markers inserted, and those of the slice alone."""
        whole = self._markers(inputs)
        kept = list(whole)
        for step in steps:
            if step.loop and step.name == "scan":
                full, part = self._loop(step.loop)
                whole.append(dataclasses.replace(step, loop=full))
                results = (*(c.end for c in part.carry), *(y.whole for y in part.ys))
                kept += [Step("scan", (), results, loop=part)] if part.body or results else []
            else:
                is_member = step in self.members
                skipped = step.operands[: len(step.operands) - len(step.value_operands)] if is_member else ()
                operands = (self.renumbered(x, is_member) for x in step.operands[len(skipped) :])
                name = "copy" if is_member and self._is_redundant_abs(step) else step.name
                whole.append(dataclasses.replace(step, name=name, operands=(*skipped, *operands)))
                kept += whole[-1:] if is_member or not self.literals.isdisjoint(step.results) else []
            whole += self._markers(step.results)
            kept += self._markers(step.results)
        return tuple(whole), tuple(kept)

    def _loop(self, loop: Loop) -> tuple[Loop, Loop]:
        """Process a `scan`. Returns the whole loop with markers inserted, and the loop of the slice alone."""
        whole, kept = self.block(loop.body, [*(c.before for c in loop.carry), *(x.row for x in loop.xs)])
        is_kept = self.decided.__contains__
        carry = [
            Carry(
                self.renumbered(c.start, is_kept(c.before)),
                c.before,
                self.renumbered(c.after, is_kept(c.before)),
                c.end,
            )
            for c in loop.carry
        ]
        xs = [Stack(self.renumbered(x.whole, is_kept(x.row)), x.row) for x in loop.xs]
        ys = [Stack(y.whole, self.renumbered(y.row, is_kept(y.whole))) for y in loop.ys]
        full = dataclasses.replace(loop, body=whole, carry=tuple(carry), xs=tuple(xs), ys=tuple(ys))
        return full, dataclasses.replace(
            loop,
            body=kept,
            carry=tuple(c for c in carry if is_kept(c.before)),
            xs=tuple(x for x in xs if is_kept(x.row)),
            ys=tuple(y for y in ys if is_kept(y.whole)),
        )


def slice_decisions(analysis: Analysis) -> Slice:
    """Find f's decisions and the slice around them."""
    flow = analysis.flow
    decisions = set(filter(analysis.is_decision, walk(flow.steps, enters_all=False)))

    def is_decided(step: Step, result: int, operands: list[float]) -> bool:
        return (
            is_discrete(flow.types[result]) and bool(analysis.varies[result]) and (step in decisions or any(operands))
        )

    decided = {value for value, fact in forward(flow.steps, {}, is_decided).items() if fact}
    steps = [
        step for step in walk(flow.steps, enters_all=False) if step.name != "scan" and analysis.affects_output(step)
    ]
    needed = decisions | {step for step in steps if not decided.isdisjoint(step.value_operands)}
    seeds = {step for step in needed if _is_replayable(step, analysis)}
    members = _members(analysis, seeds)
    if members and (nonlinear := _final_nonlinear_steps(analysis, members)):
        members = _members(analysis, seeds | nonlinear)
    slicer = _Slicer(analysis, members, decided)
    whole, kept = slicer.block(flow.steps, [*flow.inputs, *flow.constants])
    marked = flow._replace(steps=whole, outputs=(slicer.renumbered(flow.outputs[0], False),), types=slicer.types)
    after = forward(
        whole, {}, lambda step, _, operands: step.name == LEAVE or (any(operands) and not blocks_dependence(step))
    )
    sources = {new: old for old, new in slicer.entered.items()}
    downstream = {value for value in sources if after[value] and is_real(slicer.types[value])}
    return Slice(marked, kept, {step.results[0] for step in decisions & members}, sources, downstream, seeds == needed)
