"""Cuts the decisions out of a flow, with the little arithmetic that joins them.

What follows a decision is kept only as far as a linear model of it would be wrong: to the square of a hinge, say, or to
the sum in which two kinks cancel. Markers show where a value enters that slice, and where one leaves it.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from taylorjax.errors.decisions.portable import REPLAYABLE
from taylorjax.program.analysis import Analysis, is_blind
from taylorjax.program.flow import CUSTOM_RULE, Carry, Flow, Loop, Stack, Step, forward, stacked_shapes, walk
from taylorjax.program.jaxprs import is_discrete, is_real
from taylorjax.program.primitives import TABLE, Kind

ENTER, LEAVE = "enter", "leave"
# The slice reaches this many operations past a decision, which takes in a stable softplus, hypot or logsumexp.
_REACH = 8
# And no operation in it does more than this many times the decision's own work.
_MOST_GROWTH = 4
# Further on, so many nonlinear steps join it, which together read so many numbers.
_MOST_BENDS, _MOST_BENT_VALUES = 6, 64

# The elementwise functions that a slice may hold, other than powers and quotients.
FUNCTIONS = frozenset(
    name
    for name in REPLAYABLE - {"div", "integer_pow", "square"}
    if TABLE[name].is_elementwise and TABLE[name].kind is Kind.SMOOTH
)


class Slice(NamedTuple):
    flow: Flow  # all of f, with the markers
    steps: tuple[Step, ...]  # the slice alone
    decisions: set[int]  # the first result of each
    sources: dict[int, int]  # for each value that enters, the one that it is
    downstream: set[int]  # those of them that depend on a value that has left
    is_whole: bool  # False if a decision feeds an operation that cannot be replayed


class _Reach(NamedTuple):
    distance: int
    budget: int  # of work
    is_pure: bool  # it depends on nothing but decisions and what they read


def _work(step: Step, analysis: Analysis) -> int:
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
    """The steps of the slice, other than loops."""
    read = {x for step in seeds for x in step.operands}
    reach: dict[int, _Reach] = {}
    candidates = []
    for step in filter(analysis.matters, walk(analysis.flow.steps, is_thorough=False)):
        near = [reach[x] for x in set(step.value_operands) if x in reach]
        if step in seeds:
            here = _Reach(0, _MOST_GROWTH * _work(step, analysis), True)
        elif near and _is_replayable(step, analysis):
            distance = min(x.distance for x in near) + (step.row.kind is not Kind.MOVE)
            is_pure = all(
                reach[x].is_pure if x in reach else x in read for x in step.value_operands if analysis.moves[x]
            )
            here = _Reach(distance, max(x.budget for x in near), is_pure)
            # A function of the wider state is part of the simulation, which a query must not repeat.
            if distance > _REACH or _work(step, analysis) > here.budget or (step.name in FUNCTIONS and not is_pure):
                continue
        else:
            continue
        reach.update({value: here for value in step.results if is_real(analysis.types[value])})
        candidates.append((step, step in seeds or len(near) > 1 or not analysis.is_linear(step)))

    members: set[Step] = set()
    wanted: set[int] = set()
    for step, is_needed in reversed(candidates):
        if is_needed or not wanted.isdisjoint(step.results):
            members.add(step)
            wanted.update(step.value_operands)
    return members


def _bends(analysis: Analysis, members: set[Step]) -> set[Step]:
    """The last few small steps outside the slice at which f is not linear in what leaves it, as a final cost is not."""
    steps, shapes = (
        list(walk(analysis.flow.steps, is_thorough=False)),
        stacked_shapes(analysis.flow.steps, analysis.types),
    )
    follows = forward(
        analysis.flow.steps, {}, lambda step, _, after: step in members or (any(after) and not is_blind(step))
    )
    repeated = {inner for step in steps if step.loop for inner in walk(step.loop.body)}
    bends: set[Step] = set()
    room = _MOST_BENT_VALUES
    for step in filter(analysis.matters, reversed(steps)):
        if step in members or not _is_replayable(step, analysis) or analysis.is_linear(step):
            continue
        passes = math.prod(shapes[step.results[0]][: -analysis.types[step.results[0]].ndim or None])
        size = passes * sum(analysis.types[x].size for x in set(step.operands) if analysis.moves[x])
        is_simulation = step.name in FUNCTIONS and step in repeated
        if follows[step.results[0]] and size <= room and len(bends) < _MOST_BENDS and not is_simulation:
            bends.add(step)
            room -= size
    return bends


class _Cutter:
    def __init__(self, analysis: Analysis, members: set[Step], decided: set[int]) -> None:
        self.analysis, self.members, self.types = analysis, members, list(analysis.types)
        steps = list(walk(analysis.flow.steps, is_thorough=False))
        scans = [step.loop for step in steps if step.loop and step.name == "scan"]
        # Only discrete values pass from one step of a scan to the next inside the slice.
        self.decided = decided & analysis.live
        inside = {value for step in members for value in step.results}
        read_inside = {x for step in members for x in step.value_operands}
        read_outside = set(analysis.flow.outputs)
        read_outside.update(
            *(step.operands for step in steps if step not in members and step.name != "scan" and analysis.matters(step))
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

    def _is_idle(self, step: Step) -> bool:
        """Whether it is the `abs` of what is never negative in f. Frozen, that value can be, and must stay so."""
        x = step.operands[0]
        return step.name == "abs" and is_real(self.types[x]) and not self.analysis.may_be_negative[x]

    def name(self, value: int, is_inside: bool) -> int:
        return (self.entered if is_inside else self.left).get(value, value)

    def block(self, steps: Sequence[Step], inputs: Sequence[int]) -> tuple[tuple[Step, ...], tuple[Step, ...]]:
        """All the steps with markers, and those of the slice."""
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
                operands = (self.name(x, is_member) for x in step.operands[len(skipped) :])
                name = "copy" if is_member and self._is_idle(step) else step.name
                whole.append(dataclasses.replace(step, name=name, operands=(*skipped, *operands)))
                kept += whole[-1:] if is_member or not self.literals.isdisjoint(step.results) else []
            whole += self._markers(step.results)
            kept += self._markers(step.results)
        return tuple(whole), tuple(kept)

    def _loop(self, loop: Loop) -> tuple[Loop, Loop]:
        whole, kept = self.block(loop.body, [*(c.before for c in loop.carry), *(x.row for x in loop.xs)])
        is_kept = self.decided.__contains__
        carry = [
            Carry(self.name(c.start, is_kept(c.before)), c.before, self.name(c.after, is_kept(c.before)), c.end)
            for c in loop.carry
        ]
        xs = [Stack(self.name(x.whole, is_kept(x.row)), x.row) for x in loop.xs]
        ys = [Stack(y.whole, self.name(y.row, is_kept(y.whole))) for y in loop.ys]
        full = dataclasses.replace(loop, body=whole, carry=tuple(carry), xs=tuple(xs), ys=tuple(ys))
        return full, dataclasses.replace(
            loop,
            body=kept,
            carry=tuple(c for c in carry if is_kept(c.before)),
            xs=tuple(x for x in xs if is_kept(x.row)),
            ys=tuple(y for y in ys if is_kept(y.whole)),
        )


def cut(analysis: Analysis) -> Slice:
    flow = analysis.flow
    decisions = set(filter(analysis.is_decision, walk(flow.steps, is_thorough=False)))

    def is_decided(step: Step, result: int, operands: list[float]) -> bool:
        return is_discrete(flow.types[result]) and bool(analysis.moves[result]) and (step in decisions or any(operands))

    decided = {value for value, fact in forward(flow.steps, {}, is_decided).items() if fact}
    steps = [step for step in walk(flow.steps, is_thorough=False) if step.name != "scan" and analysis.matters(step)]
    needed = decisions | {step for step in steps if not decided.isdisjoint(step.value_operands)}
    seeds = {step for step in needed if _is_replayable(step, analysis)}
    members = _members(analysis, seeds)
    if members and (bends := _bends(analysis, members)):
        members = _members(analysis, seeds | bends)
    cutter = _Cutter(analysis, members, decided)
    whole, kept = cutter.block(flow.steps, [*flow.inputs, *flow.constants])
    marked = flow._replace(steps=whole, outputs=(cutter.name(flow.outputs[0], False),), types=cutter.types)
    after = forward(whole, {}, lambda step, _, operands: step.name == LEAVE or (any(operands) and not is_blind(step)))
    sources = {new: old for old, new in cutter.entered.items()}
    downstream = {value for value in sources if after[value] and is_real(cutter.types[value])}
    return Slice(marked, kept, {step.results[0] for step in decisions & members}, sources, downstream, seeds == needed)
