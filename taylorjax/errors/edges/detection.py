"""Finds the operations in f that have an edge."""

import collections
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax.errors.edges import principal
from taylorjax.errors.edges.principal import Principal
from taylorjax.program.analysis import Analysis, is_square
from taylorjax.program.flow import Loop, Step, walk
from taylorjax.program.jaxprs import is_discrete, is_real
from taylorjax.program.library import DOMAINS, function_name
from taylorjax.program.primitives import COMPARISONS, Domain, static_exponent

Values = Mapping[int, jax.Array]


class Edge(NamedTuple):
    """An operation of f that has edges, with functions of f's values that describe them."""

    step: Step
    margins: Callable[[Values], jax.Array]  # computes the margins, each of which changes sign at its edge
    degree: float = math.inf  # the polynomial degree of the margins in x
    # For a principal branch: takes a mask of margins, and computes the step's results beyond those margins. None for
    # the end of a domain, where each element has one margin and no value beyond it.
    other_branch: Callable[[jax.Array, Values], list[jax.Array]] | None = None


class FoundEdges(NamedTuple):
    edges: list[Edge]
    in_loops: list[Edge]  # edges inside a `while` loop, which cannot store a margin for each iteration
    conventions: list[Edge]  # arbitrary choices that can change anywhere, such as the sign of an eigenvector


def _name(step: Step) -> str:
    return step.function or (step.eqn and function_name(step.eqn)) or step.name


def _arguments(step: Step) -> tuple[int, ...]:
    return step.arguments or step.operands


def _is_guard(test: Step | None, producers: dict[int, Step]) -> bool:
    """Whether a comparison singles out the values at or near some number, by `==`, `!=` or an absolute value."""
    if test is None or test.name not in COMPARISONS:
        return False
    return test.name in ("eq", "ne") or any(x in producers and producers[x].name == "abs" for x in test.operands)


def _guarded_divisions(steps: Sequence[Step], producers: dict[int, Step]) -> set[Step]:
    """The divisions that a `where` guards at their pole, as in sin(x) / x. f is defined there, so has no edge."""
    guards = [
        step for step in steps if step.name == "select_n" and _is_guard(producers.get(step.operands[0]), producers)
    ]
    selected, guarded = {step.results[0] for step in guards}, {x for step in guards for x in step.operands}
    divisions = (step for step in steps if step.name == "div")
    return {step for step in divisions if step.operands[1] in selected or step.results[0] in guarded}


def _end_of_domain(analysis: Analysis, step: Step, domain: Domain, producers: dict[int, Step]) -> Edge | None:
    """The edge at which the step's operand leaves `domain`, or None if it cannot or no margin can be formed."""
    if -domain.operand > len(_arguments(step)):  # an optional argument is missing
        return None
    value, shape = _arguments(step)[domain.operand], analysis.types[step.results[0]].shape
    own = analysis.types[value].shape
    # Under `vmap` the operands of a composite function need not line up with its result.
    is_aligned = len(own) in (0, len(shape)) and all(size in (1, whole) for size, whole in zip(own, shape))
    if not (is_real(analysis.types[value]) and analysis.degrees[value] and is_aligned):
        return None
    if domain.high == math.inf and domain.low <= 0:
        # A square touches 0 without changing sign, so use its base as the margin: that does change sign there.
        while (
            not domain.low and (producer := producers.get(value)) and (is_square(producer) or producer.name == "sqrt")
        ):
            value = producer.operands[0]
        if not analysis.may_be_negative[value]:
            return None

    def margins(values: Values) -> jax.Array:
        margin = domain.margin(values[value])
        if step.name == "pow" and static_exponent(step.eqn) is None:
            exponent = jax.lax.stop_gradient(values[step.operands[1]])
            margin = jnp.where((exponent >= 0) & (exponent % 1 == 0), 1, margin)
        return jnp.broadcast_to(margin, shape)

    return Edge(step, margins, analysis.degrees[value] * (1 + domain.is_bounded))


def _principal(analysis: Analysis, step: Step) -> Principal | None:
    """The description of the step's principal branch, or None if it has none that the series can leave."""
    name, first = _name(step), _arguments(step)[0]
    if name in principal.FACTORISATIONS or is_discrete(analysis.types[first]):
        return principal.FACTORISATIONS.get(name)
    if not is_real(analysis.types[first]):
        return principal.COMPLEX.get(name)
    # An operand that is linear in the point cannot touch the end of a domain without crossing it.
    may_touch = analysis.degrees[first] > 1 and any(not domain.is_pole for domain in step.row.domains)
    return (principal.TOUCHING if may_touch else principal.PLANAR).get(name)


def _is_only_used_evenly(analysis: Analysis, step: Step, consumers: Sequence[Step]) -> bool:
    """Whether the step is a length that is read only by even functions, as in norm(x)².

    The sign of the length then does not matter. This test needs no run of f, so it works even inside a loop.
    """
    is_length = _name(step) in ("sqrt", "hypot", "abs") and is_real(analysis.types[step.results[0]])
    return is_length and all(is_square(consumer) or consumer.name in ("cos", "cosh") for consumer in consumers)


def _principal_edge(step: Step, branch: Principal) -> Edge:
    def read(values: Values) -> list[list[jax.Array]]:
        return [[jnp.asarray(values[x]) for x in each] for each in (_arguments(step), step.results)]

    return Edge(
        step,
        lambda values: branch.margins(*read(values)),
        other_branch=lambda mask, values: branch.other_branch(mask, *read(values)),
    )


def _with_loops(steps: Sequence[Step], loops: tuple[Loop, ...] = ()) -> Iterator[tuple[Step, tuple[Loop, ...]]]:
    """Each step, and the `while` loops that it is in."""
    for step in steps:
        if step.loop:
            yield from _with_loops(step.loop.body, (*loops, step.loop) if step.name == "while" else loops)
        else:
            yield step, loops


def find_edges(analysis: Analysis) -> FoundEdges:
    steps, found = list(walk(analysis.flow.steps)), FoundEdges([], [], [])
    producers = {step.results[0]: step for step in steps if step.results}
    guarded = _guarded_divisions(steps, producers)
    consumers = collections.defaultdict(list)
    for step in steps:
        for x in step.operands + step.arguments:
            consumers[x].append(step)
    slots = (slot for step in steps if step.loop for slot in step.loop.carry + step.loop.ys)
    passed_on = {*analysis.flow.outputs, *(x for slot in slots for x in slot)}
    converging = {id(loop) for loop in analysis.loops if analysis.stops_on_its_state(loop)}
    for step, loops in _with_loops(analysis.flow.steps):
        if (
            not (analysis.affects_output(step) and any(analysis.degrees[x] for x in _arguments(step)))
            or step in guarded
        ):
            continue
        # As a solver converges, its divisors and norms vanish together with what they scale, so they are not edges.
        is_solving = any(id(loop) in converging for loop in loops)
        name, edges = _name(step), found.in_loops if loops else found.edges
        for domain in step.row.domains or DOMAINS.get(name, ()):
            if not (is_solving and domain.is_pole) and (edge := _end_of_domain(analysis, step, domain, producers)):
                edges.append(edge)
        is_even = step.results[0] not in passed_on and _is_only_used_evenly(analysis, step, consumers[step.results[0]])
        if not (is_solving or is_even) and (branch := _principal(analysis, step)):
            edges.append(_principal_edge(step, branch))
        arbitrary = {"eigh": step.results[:1], "svd": step.results[1:], "eig": step.results}.get(name, ())
        if not (is_solving or analysis.live.isdisjoint(arbitrary)):
            found.conventions.append(_principal_edge(step, principal.ARBITRARY[name]))
    return found
