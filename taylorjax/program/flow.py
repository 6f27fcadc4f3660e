"""A program as flat steps on numbered values, which are easier to analyse and to cut up than nested jaxprs."""

import abc
import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import source_info_util

from taylorjax import loops
from taylorjax.layout import PyTree
from taylorjax.program.jaxprs import bind
from taylorjax.program.primitives import Kind, Rounding, Row, row_of

# The step of a function that is known or declared to be smooth, whatever it looks like inside.
SMOOTH_CALL = "smooth call"
# Its operands are the results of a custom rule, or of a `cond`, and of the same written out. It gives the first.
CUSTOM_RULE = "ruled"


class Carry(NamedTuple):
    start: int
    before: int  # a pass of the body
    after: int
    end: int


class Stack(NamedTuple):
    whole: int
    row: int


class Block(NamedTuple):
    steps: tuple["Step", ...]
    results: list[int]


@dataclasses.dataclass(frozen=True)
class Loop:
    """Its steps may read any value from outside it."""

    body: tuple["Step", ...]
    carry: tuple[Carry, ...]
    # Of a `scan`:
    xs: tuple[Stack, ...] = ()
    ys: tuple[Stack, ...] = ()
    length: int = 0
    reverse: bool = False
    # Of a `while`:
    test: tuple["Step", ...] = ()
    goes_on: int | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    name: str
    operands: tuple[int, ...]
    results: tuple[int, ...]
    eqn: Any = None  # None for a literal, and for a marker that a user of the flow has put in
    literal: np.ndarray | None = None
    loop: Loop | None = None
    detail: Block | None = None  # how the step's values are computed, where that is not how it is differentiated
    function: str | None = None  # the composite JAX function whose results it gives, if `library` knows it
    arguments: tuple[int, ...] = ()  # of that function

    @functools.cached_property
    def row(self) -> Row:
        if self.eqn is None:
            return Row(Kind.CONSTANT if self.name == "literal" else Kind.LINEAR, Rounding.EXACT)
        return Row(Kind.SMOOTH) if self.name == SMOOTH_CALL else row_of(self.eqn)

    @property
    def value_operands(self) -> tuple[int, ...]:
        """The operands that its value comes from: for a custom rule, the result of the body."""
        return self.operands[1:] if self.name == CUSTOM_RULE else self.operands

    @property
    def params(self) -> dict[str, Any]:
        return self.eqn.params

    def bind(self, *values: Any) -> list[Any]:
        if self.literal is not None:
            return [self.literal]
        # JAX's own functions are recognised by the frames that traced them.
        with source_info_util.user_context(self.eqn.source_info.traceback):
            return bind(self.eqn, *values)


class Flow(NamedTuple):
    """A flattened jaxpr."""

    steps: tuple[Step, ...]
    inputs: tuple[int, ...]  # those that make up the expansion point
    outputs: tuple[int, ...]
    constants: dict[int, Any]  # and with None for a value, the other inputs
    types: list[Any]  # of every value

    def values_at(self, *point: Any) -> dict[int, Any]:
        return self.constants | dict(zip(self.inputs, point))


def walk(steps: Iterable[Step], is_thorough: bool = True) -> Iterator[Step]:
    """Each step, and then those inside it. What is inside a `scan` always counts."""
    for step in steps:
        yield step
        if step.loop and (is_thorough or step.name == "scan"):
            yield from walk(step.loop.test + step.loop.body, is_thorough)
        if step.detail and is_thorough:
            yield from walk(step.detail.steps)


def stacked_shapes(
    steps: Iterable[Step], types: Sequence[Any], lengths: tuple[int, ...] = ()
) -> dict[int, tuple[int, ...]]:
    """The shape of each result, after an axis for each `scan` that it is in."""
    shapes = {}
    for step in steps:
        shapes.update({value: (*lengths, *getattr(types[value], "shape", ())) for value in step.results})
        if step.loop and step.name == "scan":
            shapes.update(stacked_shapes(step.loop.body, types, (*lengths, step.loop.length)))
    return shapes


Facts = collections.defaultdict[int, float]


def forward(
    steps: Sequence[Step], known: Mapping[int, float], rule: Callable[[Step, int, list[float]], float]
) -> Facts:
    """A number for each value, by a monotone `rule`(step, result, those of its operands). The default is 0."""
    facts: Facts = collections.defaultdict(float, known)

    def visit(steps: Sequence[Step]) -> None:
        for step in steps:
            if not (loop := step.loop):
                facts.update({value: rule(step, value, [facts[x] for x in step.operands]) for value in step.results})
                continue
            facts.update({x.row: facts[x.whole] for x in loop.xs})
            facts.update({c.before: max(facts[c.before], facts[c.start]) for c in loop.carry})
            for passes in itertools.count():
                visit(loop.test + loop.body)
                if not (grown := [c for c in loop.carry if facts[c.after] > facts[c.before]]):
                    break
                # What still grows once it has had time to go round the whole carry will grow for ever.
                facts.update({c.before: facts[c.after] if passes <= len(loop.carry) else math.inf for c in grown})
            facts.update({c.end: facts[c.before] for c in loop.carry} | {y.whole: facts[y.row] for y in loop.ys})

    visit(steps)
    return facts


def backward(steps: Sequence[Step], targets: Iterable[int], sources: Callable[[Step], Iterable[int]]) -> set[int]:
    """The values that lead to the `targets`, if a step's results come from its `sources`."""
    found = set(targets)

    def visit(steps: Sequence[Step]) -> None:
        for step in reversed(steps):
            if not (loop := step.loop):
                found.update(() if found.isdisjoint(step.results) else sources(step))
                continue
            found.update([y.row for y in loop.ys if y.whole in found], [c.before for c in loop.carry if c.end in found])
            size = None
            while size != (size := len(found)):
                found.update([value for c in loop.carry if c.before in found for value in (c.after, c.start)])
                visit(loop.body + loop.test)
            found.update([x.whole for x in loop.xs if x.row in found])

    visit(steps)
    return found


class Walker(abc.ABC):
    """Runs steps on any kind of pytree. A `scan` stays one.

    `state` passes from step to step. `given` and `recorded` are keyed by a step's first result, and have a leading
    axis for each `scan` that it is in, except while that runs.
    """

    def __init__(self, state: PyTree = None, given: Mapping[int, PyTree] | None = None) -> None:
        self.state, self.given = state, dict(given or {})
        self.recorded: dict[Any, PyTree] = {}

    @abc.abstractmethod
    def apply(self, step: Step, values: dict[int, PyTree]) -> Sequence[PyTree]: ...

    def carried(self, value: PyTree) -> PyTree:
        """In a form that does not change from one pass of a loop to the next."""
        return value

    def swapped(self, stacked: PyTree) -> PyTree:
        """With the axis that a `scan` runs along put first in every leaf, or put back."""
        return stacked

    def run(self, steps: Sequence[Step], values: dict[int, PyTree]) -> dict[int, PyTree]:
        for step in steps:
            results = self._scan(step.loop, values) if step.loop and step.name == "scan" else self.apply(step, values)
            values.update(zip(step.results, results))
        return values

    def run_body(
        self, loop: Loop, values: dict[int, PyTree], carry: Sequence[PyTree]
    ) -> tuple[list[PyTree], dict[int, PyTree]]:
        """The next carry, and all values."""
        values = self.run(loop.body, values | {c.before: x for c, x in zip(loop.carry, carry)})
        return [self.carried(values[c.after]) for c in loop.carry], values

    def run_while(self, loop: Loop, values: dict[int, PyTree]) -> list[PyTree]:
        """For an `apply` that looks inside a `while` loop. Nothing can be `recorded` there."""

        def goes_on(carry: PyTree) -> Any:
            self.state = carry[1]
            inputs = {c.before: x for c, x in zip(loop.carry, carry[0])}
            return jax.tree.leaves(self.run(loop.test, values | inputs)[loop.goes_on or 0])[0]

        def advance(carry: PyTree) -> PyTree:
            self.state = carry[1]
            return self.run_body(loop, values, carry[0])[0], self.state

        start = [self.carried(values[c.start]) for c in loop.carry], self.state
        end, self.state = loops.while_loop(goes_on, advance, start)
        return end

    def _scan(self, loop: Loop, values: dict[int, PyTree]) -> list[PyTree]:
        given, recorded = self.given, self.recorded

        def advance(carry: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
            (carry, self.state), (xs, self.given), self.recorded = carry, rows, {}
            carry, inner = self.run_body(loop, values | {x.row: row for x, row in zip(loop.xs, xs)}, carry)
            return (carry, self.state), ([inner[y.row] for y in loop.ys], self.recorded)

        start = [self.carried(values[c.start]) for c in loop.carry], self.state
        keys = {value for step in walk(loop.body) for value in step.results} & given.keys()
        rows = [self.swapped(values[x.whole]) for x in loop.xs], {key: given[key] for key in keys}
        (end, state), (ys, found) = loops.scan(advance, start, rows, length=loop.length, reverse=loop.reverse)
        self.state, self.given, self.recorded = state, given, recorded | found
        return [*end, *map(self.swapped, ys)]
