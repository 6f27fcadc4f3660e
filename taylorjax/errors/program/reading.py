"""From f to a flow, in which whatever may hide a decision is written out."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.differentiation import is_transparent, known_calls
from taylorjax.errors.program.decisions import may_decide
from taylorjax.tracing import custom_rules, fingerprint
from taylorjax.tracing.flow import Block, Carry, Flow, Loop, Stack, Step
from taylorjax.tracing.jaxprs import (
    CALLS,
    CUSTOM_CALLS,
    AnyJaxpr,
    Atom,
    aval_of,
    body_of,
    called_jaxpr,
    contains,
    equations,
    hidden_decisions,
    is_reference,
    open_jaxpr,
    scan_counts,
)

# The step of a function that the series engine knows to be smooth, whatever it looks like inside.
SEALED = "sealed"
# Its operands are the results of a custom rule and of the body that the rule stands for. It gives the first.
RULED = "ruled"
# These may fail or never end on a branch that f does not take.
_UNSAFE = ("while", "pure_callback", "io_callback", "debug_callback", "debug_print")
_COLLECTIVES = (
    "all_gather all_gather_invariant all_to_all pmax pmin ppermute psum psum_invariant reduce_scatter".split()
)


def value_operands(step: Step) -> tuple[int, ...]:
    """The value of a custom rule is that of its body."""
    return step.operands[1:] if step.name == RULED else step.operands


def can_be_read(jaxpr: core.Jaxpr) -> bool:
    """Mutable arrays carry values past the steps, as do other devices, and I/O must not be repeated.

    Limits on what is stored need sizes, so those must not be symbolic.
    """
    has_references = any(is_reference(var) for eqn in equations(jaxpr) for var in eqn.invars)
    communicates = bool(jax.sharding.get_abstract_mesh().manual_axes) and contains(jaxpr, *_COLLECTIVES)
    shapes = (getattr(var.aval, "shape", ()) for eqn in equations(jaxpr) for var in [*eqn.invars, *eqn.outvars])
    is_symbolic = any(jax.export.is_symbolic_dim(size) for shape in shapes for size in shape)
    return not (has_references or communicates or is_symbolic or contains(jaxpr, "io_callback"))


def decides(jaxpr: core.Jaxpr) -> bool:
    """May it take a decision that is not inside a function known to be smooth?"""
    calls = known_calls(jaxpr)
    return any(
        may_decide(eqn) or any(map(decides, core.jaxprs_in_params(eqn.params)))
        for index, eqn in enumerate(jaxpr.eqns)
        if is_transparent(eqn) or (index not in calls and not custom_rules.is_built_in(eqn))
    )


def _is_float(x: jax.Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _all_branches(branches: Sequence[core.ClosedJaxpr], index: jax.Array, *operands: jax.Array) -> list[jax.Array]:
    def guarded(branch: core.ClosedJaxpr) -> list[jax.Array]:
        """A branch that is NaN here must not spoil the gradient of the one that is taken."""
        run, held = core.jaxpr_as_fun(branch), jax.lax.stop_gradient(operands)
        is_finite = jnp.array([jnp.all(jnp.isfinite(y)) for y in run(*held) if _is_float(y)], bool).all()
        return run(*(jnp.where(is_finite, x, y) if _is_float(x) else x for x, y in zip(operands, held)))

    return [jax.lax.select_n(index, *cases) for cases in zip(*map(guarded, branches))]


def _written_out(eqn: core.JaxprEqn) -> Callable[..., Any] | None:
    """An operation in terms of simpler ones, if that shows its decisions."""
    if eqn.primitive.name == "clamp":
        return lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high)
    return hidden_decisions(eqn)


class _Reader:
    def __init__(self) -> None:
        self.types: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.steps: list[Step] = []
        self.moving: set[int] = set()  # may depend on the point
        # What is computed twice gets one number, so that analyses see `x[0]` and `x[0]` as one value.
        self.known: dict[Hashable, tuple[int, ...]] = {}

    def new(self, variables: Sequence[Atom], moves: bool) -> tuple[int, ...]:
        numbers = tuple(range(len(self.types), len(self.types) + len(variables)))
        self.types += map(aval_of, variables)
        self.moving.update(numbers if moves else ())
        return numbers

    def inline(self, closed: AnyJaxpr, operands: Sequence[int]) -> list[int]:
        jaxpr, constants = open_jaxpr(closed)
        held = self.new(jaxpr.constvars, False)
        self.constants.update(zip(held, constants))
        numbers, calls = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*held, *operands])), known_calls(jaxpr)

        def read(var: Atom) -> int:
            if not isinstance(var, core.Literal):
                return numbers[var]
            literal = np.asarray(var.val, aval_of(var).dtype)
            if (key := (var.aval, literal.tobytes())) not in self.known:
                self.known[key] = self.new([var], False)
                self.steps.append(Step("literal", (), self.known[key], literal=literal))
            return self.known[key][0]

        for index, eqn in enumerate(jaxpr.eqns):
            inputs = tuple(map(read, eqn.invars))
            numbers.update(
                zip(eqn.outvars, self.whole(eqn, inputs, SEALED) if index in calls else self.equation(eqn, inputs))
            )
        return list(map(read, jaxpr.outvars))

    def whole(
        self, eqn: core.JaxprEqn, operands: tuple[int, ...], name: str = "", detail: Block | None = None
    ) -> tuple[int, ...]:
        is_plain = not (name or eqn.effects or list(core.jaxprs_in_params(eqn.params)))
        key = (fingerprint.operation(eqn), operands) if is_plain else object()
        if key not in self.known:
            self.known[key] = self.new(eqn.outvars, not self.moving.isdisjoint(operands))
            self.steps.append(Step(name or eqn.primitive.name, operands, self.known[key], eqn, detail=detail))
        return self.known[key]

    def traced(self, function: Callable[..., Any], operands: Sequence[int]) -> core.ClosedJaxpr:
        return jax.make_jaxpr(function)(*(self.types[x] for x in operands))

    def equation(self, eqn: core.JaxprEqn, operands: tuple[int, ...]) -> Sequence[int]:
        name, params, inner = eqn.primitive.name, eqn.params, list(core.jaxprs_in_params(eqn.params))
        if name in CALLS or is_transparent(eqn):
            return self.inline(called_jaxpr(eqn), operands)
        if name == "scan" or (name == "while" and not params["cond_jaxpr"].out_avals[0].shape):
            return self.loop(eqn, operands)
        if self.moving.isdisjoint(operands):
            return self.whole(eqn, operands)
        if function := _written_out(eqn):
            return self.inline(self.traced(function, operands), operands)
        is_safe = not any(contains(each, *_UNSAFE) for each in inner)
        if name == "cond" and is_safe and not params.get("branches_platforms"):
            branches = self.traced(functools.partial(_all_branches, params["branches"]), operands)
            if operands[0] in self.moving or any(map(decides, inner)):
                return self.inline(branches, operands)
            return self.whole(eqn, operands, detail=self.block(branches, operands))
        if name not in CUSTOM_CALLS:
            return self.whole(eqn, operands)
        # A rule for a loop is that of its limit, so the loop's decisions are not those of the function.
        if not is_safe or contains(body_of(eqn), "scan") or custom_rules.is_built_in(eqn):
            return self.whole(eqn, operands, SEALED)
        if not decides(body_of(eqn)):
            return self.whole(eqn, operands, SEALED, self.block(called_jaxpr(eqn), operands))
        pairs = zip(self.whole(eqn, operands, SEALED), self.inline(called_jaxpr(eqn), operands))
        ruled = self.new(eqn.outvars, True)
        self.steps += [Step(RULED, pair, (y,)) for y, pair in zip(ruled, pairs)]
        return ruled

    def block(self, closed: AnyJaxpr, operands: Sequence[int]) -> Block:
        outer, known, self.steps, self.known = self.steps, self.known, [], dict(self.known)
        results = self.inline(closed, operands)
        inner, self.steps, self.known = self.steps, outer, known
        return Block(tuple(inner), results)

    def loop(self, eqn: core.JaxprEqn, operands: tuple[int, ...]) -> tuple[int, ...]:
        params, moves = eqn.params, not self.moving.isdisjoint(operands)
        if eqn.primitive.name == "scan":
            body, first, (last, carried) = params["jaxpr"], 0, scan_counts(eqn)
        else:
            body, first, carried = params["body_jaxpr"], params["cond_nconsts"], len(eqn.outvars)
            last = first + params["body_nconsts"]
        inputs, results = self.new(body.jaxpr.invars[last - first :], moves), self.new(eqn.outvars, moves)
        steps, outputs = self.block(body, operands[first:last] + inputs)
        carry = tuple(map(Carry, operands[last : last + carried], inputs, outputs, results))
        if eqn.primitive.name == "scan":
            xs = tuple(map(Stack, operands[last + carried :], inputs[carried:]))
            loop = Loop(
                steps, carry, xs, tuple(map(Stack, results, outputs))[carried:], params["length"], params["reverse"]
            )
        else:
            test, (goes_on,) = self.block(params["cond_jaxpr"], operands[:first] + inputs)
            loop = Loop(steps, carry, test=test, goes_on=goes_on)
        self.steps.append(Step(eqn.primitive.name, operands, results, eqn, loop=loop))
        return results


def read(traced: core.ClosedJaxpr) -> Flow:
    reader = _Reader()
    point = reader.new(traced.jaxpr.invars, True)
    steps, (output,) = reader.block(traced, point)
    return Flow(steps, point[0], output, reader.constants, reader.types)
