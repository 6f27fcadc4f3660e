"""`Flow`, a program as flat steps on numbered values, which is easier to analyse and slice than nested jaxprs."""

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

# The name of a step that calls a function known or declared to be smooth, whatever decisions its body takes.
SMOOTH_CALL = "smooth call"
# The name of a step that joins two forms of one value, and returns the first. That is the result of a custom rule or
# a `cond` kept as one step, which gives the derivatives. The second is the same result inlined, for the analyses.
CUSTOM_RULE = "ruled"


class Carry(NamedTuple):
    """The numbers of the four values that one loop variable takes."""

    start: int  # before the loop
    before: int  # at the start of an iteration
    after: int  # at the end of an iteration
    end: int  # after the loop


class Stack(NamedTuple):
    """An input or output of a `scan`: the numbers of the stacked array, and of its row in one iteration."""

    whole: int
    row: int


class Block(NamedTuple):
    steps: tuple["Step", ...]
    results: list[int]  # the values that the inlined jaxpr returns


@dataclasses.dataclass(frozen=True)
class Loop:
    """A `scan` or a `while` loop. Its steps may read any value defined outside it."""

    body: tuple["Step", ...]
    carry: tuple[Carry, ...]
    # Only for a `scan`:
    xs: tuple[Stack, ...] = ()
    ys: tuple[Stack, ...] = ()
    length: int = 0
    reverse: bool = False
    # Only for a `while` loop:
    test: tuple["Step", ...] = ()
    goes_on: int | None = None  # the result of the test: true to continue


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """One operation of a flow. Its operands and results are the numbers of values."""

    name: str
    operands: tuple[int, ...]
    results: tuple[int, ...]
    eqn: Any = None  # a jaxpr equation or a stand-in for one; None for a literal, `CUSTOM_RULE` or another marker
    literal: np.ndarray | None = None
    loop: Loop | None = None
    detail: Block | None = None  # the inlined body of a custom rule or `cond` that is differentiated as one step
    function: str | None = None  # the name of the function in `library.py` whose results this step gives, if any
    arguments: tuple[int, ...] = ()  # the arguments of that function

    @functools.cached_property
    def row(self) -> Row:
        """The properties of the step's primitive."""
        if self.eqn is None:
            return Row(Kind.CONSTANT if self.name == "literal" else Kind.LINEAR, Rounding.EXACT)
        return Row(Kind.SMOOTH) if self.name == SMOOTH_CALL else row_of(self.eqn)

    @property
    def value_operands(self) -> tuple[int, ...]:
        """The operands from which the result is computed. For a custom rule, that is the result of the inlined body."""
        return self.operands[1:] if self.name == CUSTOM_RULE else self.operands

    @property
    def params(self) -> dict[str, Any]:
        return self.eqn.params

    def bind(self, *values: Any) -> list[Any]:
        """Run the step's operation on plain arrays."""
        if self.literal is not None:
            return [self.literal]
        # Keep the original traceback, since `library.py` recognises JAX's own functions by it.
        with source_info_util.user_context(self.eqn.source_info.traceback):
            return bind(self.eqn, *values)


class Flow(NamedTuple):
    """A flattened jaxpr."""

    steps: tuple[Step, ...]
    inputs: tuple[int, ...]  # the inputs that make up x
    outputs: tuple[int, ...]
    constants: dict[int, Any]  # also lists the inputs that are not part of x, with the value None
    types: list[Any]  # the abstract value (shape and dtype) of each numbered value

    def values_at(self, *point: PyTree) -> dict[int, PyTree]:
        return self.constants | dict(zip(self.inputs, point))


def walk(steps: Iterable[Step], enters_all: bool = True) -> Iterator[Step]:
    """Yield each step, followed by the steps inside it.

    The body of a `scan` is always entered. `while` loops and `Step.detail` are entered only if `enters_all`.
    """
    for step in steps:
        yield step
        if step.loop and (enters_all or step.name == "scan"):
            yield from walk(step.loop.test + step.loop.body, enters_all)
        if step.detail and enters_all:
            yield from walk(step.detail.steps)


def stacked_shapes(
    steps: Iterable[Step], types: Sequence[Any], lengths: tuple[int, ...] = ()
) -> dict[int, tuple[int, ...]]:
    """The shape of each result, with a leading axis for each enclosing `scan`."""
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
    """Forward data-flow analysis: a number for each value, iterated to a fixed point in loops.

    `rule(step, result, operands' numbers)` must be monotone. A value that is not `known` or computed gets 0.
    """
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
                # A number that still grows after one iteration for each loop variable grows without bound.
                facts.update({c.before: facts[c.after] if passes <= len(loop.carry) else math.inf for c in grown})
            facts.update({c.end: facts[c.before] for c in loop.carry} | {y.whole: facts[y.row] for y in loop.ys})

    visit(steps)
    return facts


def backward(steps: Sequence[Step], targets: Iterable[int], sources: Callable[[Step], Iterable[int]]) -> set[int]:
    """Backward data-flow analysis: the values on which `targets` depend, if each step reads its `sources(step)`."""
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
    """An interpreter of steps, in which each value may be any pytree. A `scan` step runs as a real `scan`.

    Attributes:
        state: A pytree that is threaded through the steps, and through loops.
        given: Extra inputs of steps, keyed by the step's first result.
        recorded: Extra outputs of steps, keyed likewise. Entries of both have a leading axis for each enclosing `scan`,
        except while that `scan` runs.
    """

    def __init__(self, state: PyTree = None, given: Mapping[int, PyTree] | None = None) -> None:
        self.state, self.given = state, dict(given or {})
        self.recorded: dict[Any, PyTree] = {}

    @abc.abstractmethod
    def apply(self, step: Step, values: dict[int, PyTree]) -> Sequence[PyTree]:
        """The results of one step other than a `scan`, given the values so far."""

    def carried(self, value: PyTree) -> PyTree:
        """`value` in a form whose pytree structure and types stay the same in every iteration of a loop."""
        return value

    def swapped(self, stacked: PyTree) -> PyTree:
        """`stacked` with the axis that a `scan` runs along moved to the front of every leaf. It is its own inverse."""
        return stacked

    def run(self, steps: Sequence[Step], values: dict[int, PyTree]) -> dict[int, PyTree]:
        for step in steps:
            results = self._scan(step.loop, values) if step.loop and step.name == "scan" else self.apply(step, values)
            values.update(zip(step.results, results))
        return values

    def run_body(
        self, loop: Loop, values: dict[int, PyTree], carry: Sequence[PyTree]
    ) -> tuple[list[PyTree], dict[int, PyTree]]:
        """Run one iteration, and return the next carry and all the values."""
        values = self.run(loop.body, values | {c.before: x for c, x in zip(loop.carry, carry)})
        return [self.carried(values[c.after]) for c in loop.carry], values

    def run_while(self, loop: Loop, values: dict[int, PyTree]) -> list[PyTree]:
        """Run a `while` loop step by step, and return its final carry. Nothing can be `recorded` inside it."""

        def should_continue(carry: PyTree) -> jax.Array:
            self.state = carry[1]
            inputs = {c.before: x for c, x in zip(loop.carry, carry[0])}
            return jax.tree.leaves(self.run(loop.test, values | inputs)[loop.goes_on or 0])[0]

        def advance(carry: PyTree) -> PyTree:
            self.state = carry[1]
            return self.run_body(loop, values, carry[0])[0], self.state

        start = [self.carried(values[c.start]) for c in loop.carry], self.state
        end, self.state = loops.while_loop(should_continue, advance, start)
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
