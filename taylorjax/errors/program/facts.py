"""What can be told about the values of a flow without running it."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from taylorjax.errors.program.decisions import KINDS, STAIRCASES, may_decide
from taylorjax.errors.program.reading import RULED, SEALED
from taylorjax.tracing import degree_after
from taylorjax.tracing.flow import Facts, Flow, Loop, Step, backward, forward, walk
from taylorjax.tracing.jaxprs import COMPARISONS, CUSTOM_CALLS, body_of, contains, is_real, is_trivial_test

# These only move numbers about.
MOVES = frozenset(
    """broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice gather name pad pvary
    reshape reshard rev scatter select_n sharding_constraint slice split squeeze stack tile transpose unstack""".split()
)
_NEVER_NEGATIVE = frozenset(["abs", "cosh", "erfc", "exp", "exp2", "logistic", "rsqrt", "sqrt", "square"])
_KEEPS_SIGN = MOVES | set(
    "add add_any cumsum div dot_general integer_pow min mul pow reduce_max reduce_min reduce_sum".split()
)


def is_discrete(kind: Any) -> bool:
    return not (hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.inexact))


def is_square(step: Step) -> bool:
    is_even = step.name == "integer_pow" and step.params["y"] > 0 and step.params["y"] % 2 == 0
    return is_even or step.name == "square" or (step.name == "mul" and len(set(step.operands)) == 1)


def is_blind(step: Step) -> bool:
    """Is its result meant to stay as it is when its operands move?"""
    return step.name in ("stop_gradient", "is_finite") or (step.name in COMPARISONS and is_trivial_test(step.eqn))


class Analysis:
    def __init__(self, flow: Flow, sees_through_stops: bool = False) -> None:
        self.flow, self.types, self.sees_through_stops = flow, flow.types, sees_through_stops
        self.loops = [step.loop for step in walk(flow.steps) if step.loop and step.name == "while"]

    @functools.cached_property
    def degrees(self) -> Facts:
        """As polynomials, with every decision frozen."""

        def rule(step: Step, result: int, degrees: list[float]) -> float:
            if not any(degrees) or is_discrete(self.types[result]) or is_blind(step):
                return 0
            if step.name in KINDS and may_decide(step.eqn) and KINDS[step.name].is_piecewise_linear:
                return 0 if step.name in STAIRCASES else max(degrees)
            if step.name in (RULED, SEALED):
                return max(degrees[1], 1) if step.name == RULED else math.inf
            return degree_after(step.eqn, degrees)

        return forward(self.flow.steps, {self.flow.point: 1}, rule)

    @functools.cached_property
    def may_be_negative(self) -> Facts:
        def rule(step: Step, result: int, signs: list[float]) -> float:
            if step.literal is not None:
                return np.iscomplexobj(step.literal) or bool(np.any(step.literal < 0))
            if not is_real(self.types[result]):
                return 1
            is_own_product = (
                step.name == "dot_general" and len(set(step.operands)) == 1 and self.types[step.operands[0]].ndim == 1
            )
            if step.name in _NEVER_NEGATIVE or is_square(step) or is_own_product:
                return 0
            if step.name in ("max", RULED):
                return min(signs)
            if step.name == "convert_element_type" and is_discrete(self.types[step.operands[0]]):
                return signs[0]
            reals = [sign for x, sign in zip(step.operands, signs) if not is_discrete(self.types[x])]
            return max(reals) if step.name in _KEEPS_SIGN else 1

        return forward(self.flow.steps, dict.fromkeys([self.flow.point, *self.flow.constants], 1), rule)

    @functools.cached_property
    def pacing(self) -> set[Step]:
        """The steps at which the state of a `while` loop sets its course: when to stop, or which step to accept."""
        return {step for loop in self.loops for step in self._pacing(loop)}

    def _pacing(self, loop: Loop) -> list[Step]:
        def is_reading(step: Step) -> bool:
            return any(self.degrees[x] for x in step.operands)

        steps, clock, size = loop.body + loop.test, {loop.goes_on or 0}, None
        while size != (size := len(clock)):
            clock |= {c.after for c in loop.carry if c.before in clock}
            clock = backward(steps, clock, lambda step: () if is_reading(step) else step.operands)
        return [
            step for step in walk(steps) if not step.loop and is_reading(step) and not clock.isdisjoint(step.results)
        ]

    def passes_on(self, step: Step) -> bool:
        is_seen = self.sees_through_stops and step.name == "stop_gradient"
        return is_seen or not (is_blind(step) or step in self.pacing)

    @functools.cached_property
    def moves(self) -> Facts:
        """With the point, smoothly or by jumps."""

        def rule(step: Step, result: int, moves: list[float]) -> float:
            # A pivot, say, changes how a factorisation is written and not what it means.
            is_bookkeeping = is_discrete(self.types[result]) and step.name not in KINDS and step.name != RULED
            if is_bookkeeping and any(not is_discrete(self.types[x]) for x in step.operands):
                return 0
            return any(moves) and self.passes_on(step)

        return forward(self.flow.steps, {self.flow.point: 1}, rule)

    @functools.cached_property
    def live(self) -> set[int]:
        """The values whose changes reach the output."""

        def sources(step: Step) -> tuple[int, ...]:
            if step.name == SEALED and (
                step.eqn.primitive.name not in CUSTOM_CALLS or contains(body_of(step.eqn), "pure_callback")
            ):
                # Its guard only chooses between formulas for one function, or raises an error.
                return tuple(x for x in step.operands if not is_discrete(self.types[x]))
            return step.operands if self.passes_on(step) else ()

        return backward(self.flow.steps, [self.flow.output, *(loop.goes_on or 0 for loop in self.loops)], sources)

    def unseen(self) -> set[int]:
        """The results that matter, and can move though their series do not."""
        steps = (step for step in walk(self.flow.steps, is_thorough=False) if step.name in ("stop_gradient", "while"))
        results = {y for step in steps if any(self.moves[x] for x in step.operands) for y in step.results}
        return {y for y in results & self.live if not is_discrete(self.types[y])}

    def beyond_degree(self, top: int) -> set[int]:
        """The results that go beyond this degree by their own operation, and not just by passing on an operand's."""

        def raises_degree(step: Step) -> bool:
            if step.name == SEALED:
                return True
            is_choice = step.name == RULED or (step.name in KINDS and KINDS[step.name].is_piecewise_linear)
            return not is_choice and degree_after(step.eqn, [min(self.degrees[x], 1) for x in step.operands]) > 1

        steps = (step for step in walk(self.flow.steps, is_thorough=False) if not step.loop)
        return {y for step in steps for y in step.results if self.degrees[y] > top and raises_degree(step)}

    def matters(self, step: Step) -> bool:
        if step.name == "while":
            # What moves may be only the number of passes.
            return not self.live.isdisjoint(step.results) and any(self.moves[x] for x in step.operands)
        return any(value in self.live and self.moves[value] for value in step.results)

    def is_decision(self, step: Step) -> bool:
        if step.name not in KINDS or not may_decide(step.eqn) or not self.matters(step):
            return False
        if step.name == "abs" and not self.may_be_negative[step.operands[0]]:
            return False
        return any(self.moves[x] and is_real(self.types[x]) for x in step.operands)
