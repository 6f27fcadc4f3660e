"""Static analysis of a `Flow`: dependence on x, reaching the output, polynomial degrees and signs."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from taylorjax.program import primitives
from taylorjax.program.flattening import flatten, hides_decisions
from taylorjax.program.flow import CUSTOM_RULE, SMOOTH_CALL, Facts, Flow, Loop, Step, backward, forward, walk
from taylorjax.program.jaxprs import body_of, cached_by_jaxpr, contains, is_discrete, is_real
from taylorjax.program.primitives import CUSTOM_CALLS, DECIDING, Kind, Sign
from taylorjax.program.tracing import Program


def is_square(step: Step) -> bool:
    is_even = step.name == "integer_pow" and step.params["y"] > 0 and step.params["y"] % 2 == 0
    return is_even or step.name == "square" or (step.name == "mul" and len(set(step.operands)) == 1)


def blocks_dependence(step: Step) -> bool:
    """Whether the step's result is treated as independent of its operands: `stop_gradient`, or a test for NaN or ∞."""
    if step.name in ("stop_gradient", "is_finite"):
        return True
    return step.name in primitives.COMPARISONS and step.row.kind is Kind.CONSTANT


def _degree(step: Step, degrees: Sequence[float]) -> float:
    """An upper bound on the polynomial degree of the step's results, given its operands'; ∞ for a non-polynomial."""
    kind, highest = step.row.kind, max(degrees, default=0)
    if step.name == CUSTOM_RULE:
        return highest and math.inf
    if highest == 0:
        return math.inf if step.eqn and step.eqn.effects else 0
    if kind in (Kind.MOVE, Kind.LINEAR) or (step.name == "div" and degrees[1] == 0):
        return highest
    if kind is Kind.BILINEAR:
        return sum(degrees)
    exponent = primitives.static_exponent(step.eqn)
    return highest * exponent if exponent is not None and exponent > 0 and exponent % 1 == 0 else math.inf


def _leading_to_test(loop: Loop, sources: Callable[[Step], Iterable[int]]) -> set[int]:
    """The values on which the test of a `while` loop depends, in the same iteration or a later one."""
    found, size = {loop.goes_on or 0}, None
    while size != (size := len(found)):
        found |= {c.after for c in loop.carry if c.before in found}
        found = backward(loop.body + loop.test, found, sources)
    return found


class Analysis:
    """Facts about the values of a flow, each computed when it is first read.

    With `follows_stop_gradient`, dependence on x is followed through `stop_gradient`.
    """

    def __init__(self, flow: Flow, follows_stop_gradient: bool = False) -> None:
        self.flow, self.types, self.follows_stop_gradient = flow, flow.types, follows_stop_gradient
        self.loops = [step.loop for step in walk(flow.steps) if step.loop and step.name == "while"]

    @functools.cached_property
    def depends(self) -> Facts:
        """Whether each value is computed from x in any way. Unlike `varies`, this passes through every step."""
        return forward(self.flow.steps, dict.fromkeys(self.flow.inputs, 1), lambda _, __, operands: any(operands))

    @functools.cached_property
    def degrees(self) -> Facts:
        """An upper bound on each value's degree as a polynomial in x, if no decision flips."""

        def rule(step: Step, result: int, degrees: list[float]) -> float:
            if (
                not any(degrees)
                or is_discrete(self.types[result])
                or blocks_dependence(step)
                or step.row.kind is Kind.STEP
            ):
                return 0
            if step.name == CUSTOM_RULE:
                return max(degrees[1], 1)
            return max(degrees) if step.row.kind is Kind.CHOICE else _degree(step, degrees)

        return forward(self.flow.steps, dict.fromkeys(self.flow.inputs, 1), rule)

    def output_degrees(self) -> np.ndarray:
        """An upper bound on the degree of each output element, valid on every branch.

        Degrees are tracked per element where that is easy, so that one nonlinear component does not raise the others.
        """
        degrees: dict[int, float | np.ndarray] = dict.fromkeys(self.flow.inputs, 1)

        def per_element(value: int) -> np.ndarray:
            return np.broadcast_to(degrees.get(value, 0), self.types[value].shape)

        for step in self.flow.steps:
            known = [degrees.get(x, 0) for x in step.operands]
            degree: Any = _degree(step, [float(np.max(each, initial=0)) for each in known])
            if step.name in ("concatenate", "stack"):
                axis = step.params["dimension" if step.name == "concatenate" else "axis"]
                degree = getattr(np, step.name)(list(map(per_element, step.operands)), axis)
            elif any(map(np.ndim, known)) and step.row.kind in (Kind.MOVE, Kind.LINEAR, Kind.BILINEAR):
                if step.row.is_elementwise or step.name in ("convert_element_type", "fusion_barrier"):
                    degree = functools.reduce(np.add if step.name == "mul" else np.maximum, known)
                elif step.name == "squeeze" or (step.name == "reshape" and step.params["dimensions"] is None):
                    degree = per_element(step.operands[0]).reshape(self.types[step.results[0]].shape)
            degrees.update(dict.fromkeys(step.results, degree))
        return np.concatenate([per_element(y).ravel() for y in self.flow.outputs])

    @functools.cached_property
    def may_be_negative(self) -> Facts:
        """Whether each value could be negative. It is false only where the value is provably nonnegative."""

        def rule(step: Step, result: int, signs: list[float]) -> float:
            if step.literal is not None:
                return np.iscomplexobj(step.literal) or bool(np.any(step.literal < 0))
            if not is_real(self.types[result]):
                return 1
            if step.row.sign is Sign.NONNEGATIVE or is_square(step) or self._is_squared_norm(step):
                return 0
            if step.name in ("max", CUSTOM_RULE):
                return min(signs)
            if step.row.sign is Sign.UNKNOWN or (step.params.get("fill_value") or 0) < 0:
                return 1
            if step.row.kind is Kind.MOVE and step.name != "convert_element_type":
                # The integer operands of a rearrangement are indices, whose sign does not reach the result.
                return max(sign for x, sign in zip(step.operands, signs) if not is_discrete(self.types[x]))
            return signs[0] if step.name == "pow" else max(signs)

        return forward(self.flow.steps, dict.fromkeys([*self.flow.inputs, *self.flow.constants], 1), rule)

    def _is_squared_norm(self, step: Step) -> bool:
        is_own_product = step.name == "dot_general" and len(set(step.operands)) == 1
        return is_own_product and self.types[step.operands[0]].ndim == 1 and not self.types[step.results[0]].ndim

    @functools.cached_property
    def loop_control(self) -> set[Step]:
        """The steps through which a `while` loop's state steers it: when to stop, or which trial step to accept."""
        return {step for loop in self.loops for step in self._loop_control(loop)}

    def _reads_state(self, step: Step) -> bool:
        """Whether some operand of the step varies continuously with x."""
        return any(self.degrees[x] for x in step.operands)

    def _loop_control(self, loop: Loop) -> list[Step]:
        """The last steps that read continuously varying state on the way to the loop's test."""
        control_values = _leading_to_test(loop, lambda step: () if self._reads_state(step) else step.operands)
        steps = (step for step in walk(loop.body + loop.test) if not step.loop)
        return [step for step in steps if self._reads_state(step) and not control_values.isdisjoint(step.results)]

    def stops_on_its_state(self, loop: Loop) -> bool:
        """Whether a test of its state ends this `while` loop, as in a root finder, and not a count or a time."""
        flags = _leading_to_test(loop, lambda step: (x for x in step.operands if is_discrete(self.types[x])))
        return any(not flags.isdisjoint(step.results) for step in self._loop_control(loop))

    def _propagates_change(self, step: Step) -> bool:
        """Whether a change in the step's operands counts as a change in its results."""
        is_followed = self.follows_stop_gradient and step.name == "stop_gradient"
        return is_followed or not (blocks_dependence(step) or step in self.loop_control)

    @functools.cached_property
    def varies(self) -> Facts:
        """Whether each value depends on x, smoothly or by jumps. `blocks_dependence` and `loop_control` stop it."""

        def rule(step: Step, result: int, varies: list[float]) -> float:
            # An integer by-product such as a pivot changes how a factorisation is stored, not what it represents.
            is_by_product = is_discrete(self.types[result]) and step.row.kind in (Kind.SMOOTH, Kind.CONTROL)
            if is_by_product and any(not is_discrete(self.types[x]) for x in step.operands):
                return step.name != SMOOTH_CALL and any(varies) and hides_decisions(step.eqn)
            return any(varies) and self._propagates_change(step)

        return forward(self.flow.steps, dict.fromkeys(self.flow.inputs, 1), rule)

    @functools.cached_property
    def live(self) -> set[int]:
        """The values whose changes reach the output, or the test of a `while` loop."""

        def sources(step: Step) -> tuple[int, ...]:
            if step.name == SMOOTH_CALL and (
                step.eqn.primitive.name not in CUSTOM_CALLS or contains(body_of(step.eqn), "pure_callback")
            ):
                # A discrete operand of this call only chooses between formulas for one function, or raises an error.
                return tuple(x for x in step.operands if not is_discrete(self.types[x]))
            return step.operands if self._propagates_change(step) else ()

        return backward(self.flow.steps, [*self.flow.outputs, *(loop.goes_on or 0 for loop in self.loops)], sources)

    def hidden_from_series(self) -> set[int]:
        """The results of `stop_gradient` and `while` that reach the output and may vary more than their series show."""
        steps = (step for step in walk(self.flow.steps, enters_all=False) if step.name in ("stop_gradient", "while"))
        results = {y for step in steps if any(self.varies[x] for x in step.operands) for y in step.results}
        return {y for y in results & self.live if not is_discrete(self.types[y])}

    def beyond_degree(self, top: int) -> set[int]:
        """The values of degree above `top` that come from a nonlinear step, which does more than pass a degree on."""

        def raises_degree(step: Step) -> bool:
            is_choice = step.name == CUSTOM_RULE or step.row.kind in (Kind.CHOICE, Kind.STEP)
            return not is_choice and _degree(step, [min(self.degrees[x], 1) for x in step.operands]) > 1

        steps = (step for step in walk(self.flow.steps, enters_all=False) if not step.loop)
        return {y for step in steps for y in step.results if self.degrees[y] > top and raises_degree(step)}

    def is_linear(self, step: Step) -> bool:
        """Whether the step is linear in those of its operands that depend on x."""
        if step.row.kind is Kind.BILINEAR or step.name == "div":
            left, right = (self.varies[x] for x in step.operands)
            return not right or (not left and step.name != "div")
        return step.row.kind in (Kind.MOVE, Kind.LINEAR)

    def affects_output(self, step: Step) -> bool:
        """Whether the step's results both depend on x and reach the output."""
        if step.name == "while":
            # The results may depend on x only through the number of iterations, so look at the operands.
            return not self.live.isdisjoint(step.results) and any(self.varies[x] for x in step.operands)
        return any(value in self.live and self.varies[value] for value in step.results)

    def is_decision(self, step: Step) -> bool:
        """Whether the step is a decision on real values that can flip as x changes, and that reaches the output."""
        if step.row.kind not in DECIDING or not primitives.is_decision(step.eqn) or not self.affects_output(step):
            return False
        if step.name == "abs" and not self.may_be_negative[step.operands[0]]:
            return False
        return any(self.varies[x] and is_real(self.types[x]) for x in step.operands)


@cached_by_jaxpr
def _output_degrees(traced: core.ClosedJaxpr, is_point: tuple[bool, ...]) -> np.ndarray:
    return Analysis(flatten(traced, is_point, keeps_branches=True)).output_degrees()


def polynomial_degrees(f: Program) -> np.ndarray:
    """An upper bound on the degree of each output of f; ∞ unless that output is provably a polynomial in x."""
    constants, extra = (len(jax.tree.leaves(tree)) for tree in (f.constants, f.extra))
    return _output_degrees(f.code.jaxpr, (False,) * constants + (True,) * len(f.inputs.shapes) + (False,) * extra)
