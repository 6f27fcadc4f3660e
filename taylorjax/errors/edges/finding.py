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
    step: Step
    margins: Callable[[Values], jax.Array]  # each changes sign at the edge
    degree: float = math.inf  # of the margins
    # The step's results beyond the masked margins. With None, each element has one margin and no value beyond it.
    other: Callable[[jax.Array, Values], list[jax.Array]] | None = None


class Found(NamedTuple):
    edges: list[Edge]
    in_loops: list[Edge]  # inside a `while` loop, which cannot store a margin for each pass
    conventions: list[Edge]  # choices that can change anywhere


def _name(step: Step) -> str:
    return step.function or (step.eqn and function_name(step.eqn)) or step.name


def _arguments(step: Step) -> tuple[int, ...]:
    return step.arguments or step.operands


def _is_guard(test: Step | None, makers: dict[int, Step]) -> bool:
    """Does it single out the values at or near some number, by `==` or by an absolute value?"""
    if test is None or test.name not in COMPARISONS:
        return False
    return test.name in ("eq", "ne") or any(x in makers and makers[x].name == "abs" for x in test.operands)


def _guarded_divisions(steps: Sequence[Step], makers: dict[int, Step]) -> set[Step]:
    """Whoever guards a division has said what f is at its pole, as for sin(x) / x."""
    guards = [step for step in steps if step.name == "select_n" and _is_guard(makers.get(step.operands[0]), makers)]
    selected, guarded = {step.results[0] for step in guards}, {x for step in guards for x in step.operands}
    divisions = (step for step in steps if step.name == "div")
    return {step for step in divisions if step.operands[1] in selected or step.results[0] in guarded}


def _end_of_domain(analysis: Analysis, step: Step, domain: Domain, makers: dict[int, Step]) -> Edge | None:
    if -domain.operand > len(_arguments(step)):  # an optional argument is missing
        return None
    value, shape = _arguments(step)[domain.operand], analysis.types[step.results[0]].shape
    own = analysis.types[value].shape
    # Under `vmap` the operands of a composite function need not line up with its result.
    is_aligned = len(own) in (0, len(shape)) and all(size in (1, whole) for size, whole in zip(own, shape))
    if not (is_real(analysis.types[value]) and analysis.degrees[value] and is_aligned):
        return None
    if domain.high == math.inf and domain.low <= 0:
        # A square only touches 0, but does so where its root changes sign.
        while not domain.low and (maker := makers.get(value)) and (is_square(maker) or maker.name == "sqrt"):
            value = maker.operands[0]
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
    name, first = _name(step), _arguments(step)[0]
    if name in principal.FACTORISATIONS or is_discrete(analysis.types[first]):
        return principal.FACTORISATIONS.get(name)
    if not is_real(analysis.types[first]):
        return principal.COMPLEX.get(name)
    # An operand that is linear in the point cannot touch the end of a domain without crossing it.
    may_touch = analysis.degrees[first] > 1 and any(not domain.is_pole for domain in step.row.domains)
    return (principal.TOUCHING if may_touch else principal.PLANAR).get(name)


def _is_only_used_evenly(analysis: Analysis, step: Step, users: Sequence[Step]) -> bool:
    """Whether it is a length whose sign is lost at once, as in norm(x)². That is known even inside a loop."""
    is_length = _name(step) in ("sqrt", "hypot", "abs") and is_real(analysis.types[step.results[0]])
    return is_length and all(is_square(user) or user.name in ("cos", "cosh") for user in users)


def _of_principal(step: Step, branch: Principal) -> Edge:
    def read(values: Values) -> list[list[jax.Array]]:
        return [[jnp.asarray(values[x]) for x in each] for each in (_arguments(step), step.results)]

    return Edge(
        step, lambda values: branch.margins(*read(values)), other=lambda mask, values: branch.other(mask, *read(values))
    )


def _with_loops(steps: Sequence[Step], loops: tuple[Loop, ...] = ()) -> Iterator[tuple[Step, tuple[Loop, ...]]]:
    """Each step, and the `while` loops that it is in."""
    for step in steps:
        if step.loop:
            yield from _with_loops(step.loop.body, (*loops, step.loop) if step.name == "while" else loops)
        else:
            yield step, loops


def find_edges(analysis: Analysis) -> Found:
    steps, found = list(walk(analysis.flow.steps)), Found([], [], [])
    makers = {step.results[0]: step for step in steps if step.results}
    guarded = _guarded_divisions(steps, makers)
    users = collections.defaultdict(list)
    for step in steps:
        for x in step.operands + step.arguments:
            users[x].append(step)
    slots = (slot for step in steps if step.loop for slot in step.loop.carry + step.loop.ys)
    passed_on = {*analysis.flow.outputs, *(x for slot in slots for x in slot)}
    converging = {id(loop) for loop in analysis.loops if analysis.stops_on_its_state(loop)}
    for step, loops in _with_loops(analysis.flow.steps):
        if not (analysis.matters(step) and any(analysis.degrees[x] for x in _arguments(step))) or step in guarded:
            continue
        # As a solver converges its divisors and norms vanish together with what they scale, and mark no edge.
        is_solving = any(id(loop) in converging for loop in loops)
        name, edges = _name(step), found.in_loops if loops else found.edges
        for domain in step.row.domains or DOMAINS.get(name, ()):
            if not (is_solving and domain.is_pole) and (edge := _end_of_domain(analysis, step, domain, makers)):
                edges.append(edge)
        is_even = step.results[0] not in passed_on and _is_only_used_evenly(analysis, step, users[step.results[0]])
        if not (is_solving or is_even) and (branch := _principal(analysis, step)):
            edges.append(_of_principal(step, branch))
        arbitrary = {"eigh": step.results[:1], "svd": step.results[1:], "eig": step.results}.get(name, ())
        if not (is_solving or analysis.live.isdisjoint(arbitrary)):
            found.conventions.append(_of_principal(step, principal.ARBITRARY[name]))
    return found
