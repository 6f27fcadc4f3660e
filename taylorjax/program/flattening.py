"""Converts a jaxpr to a `Flow`, inlining calls and whatever else may hide a decision."""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.program import fingerprint, primitives
from taylorjax.program.flow import CUSTOM_RULE, SMOOTH_CALL, Block, Carry, Flow, Loop, Stack, Step
from taylorjax.program.jaxprs import (
    AnyJaxpr,
    Atom,
    aval_of,
    body_of,
    cached_by_jaxpr,
    called_jaxpr,
    contains,
    equations,
    is_discrete,
    is_inexact,
    is_reference,
    open_jaxpr,
    scan_counts,
)
from taylorjax.program.library import DOMAINS, function_name, is_transparent, known_calls
from taylorjax.program.primitives import CALLBACKS, CALLS, CUSTOM_CALLS, Kind, row_of


def is_replicable(jaxpr: core.Jaxpr) -> bool:
    """Whether the jaxpr's flow shows every data dependency, and can safely be run several times.

    Mutable arrays and collectives carry values outside the steps, I/O must not be repeated, and the limits on storage
    need sizes that are not symbolic.
    """
    is_manual = bool(jax.sharding.get_abstract_mesh().manual_axes)
    for eqn in equations(jaxpr):
        sizes = (size for var in [*eqn.invars, *eqn.outvars] for size in getattr(var.aval, "shape", ()))
        if any(map(is_reference, eqn.invars)) or any(map(jax.export.is_symbolic_dim, sizes)):
            return False
        if eqn.primitive.name == "io_callback" or (is_manual and row_of(eqn).is_collective):
            return False
    return True


def hides_decisions(eqn: core.JaxprEqn) -> bool:
    """Whether the equation is opaque, or may take a decision inside an inner jaxpr."""
    kind = row_of(eqn).kind
    if kind is Kind.OPAQUE:
        return any(map(is_inexact, eqn.invars))
    return kind not in primitives.DECIDING and any(map(decides, primitives.defining_jaxprs(eqn)))


@cached_by_jaxpr
def decides(jaxpr: core.Jaxpr) -> bool:
    """Whether the jaxpr may take a decision, outside the functions that are known to be smooth."""
    calls = known_calls(jaxpr)
    return any(
        primitives.is_decision(eqn) or hides_decisions(eqn)
        for index, eqn in enumerate(jaxpr.eqns)
        if is_transparent(eqn) or (index not in calls and not _is_smooth_built_in(eqn))
    )


def _is_smooth_built_in(eqn: core.JaxprEqn) -> bool:
    """Whether this is a JAX function with a custom rule that only switches between formulas for a smooth function."""
    return function_name(eqn) not in (None, "frexp", "soft_sign_and_scale")


@cached_by_jaxpr
def _has_edges(jaxpr: core.Jaxpr) -> bool:
    """Whether the jaxpr may leave its domain or its principal branch. A pole does not count: the series shows it."""
    return any(
        eqn.primitive.name in primitives.FACTORISATIONS
        or any(not domain.is_pole for domain in row_of(eqn).domains + DOMAINS.get(function_name(eqn), ()))
        for eqn in equations(jaxpr)
    )


def _all_branches(branches: Sequence[core.ClosedJaxpr], index: jax.Array, *operands: jax.Array) -> list[jax.Array]:
    """A `cond` computed by running every branch and selecting the results."""

    def guarded(branch: core.ClosedJaxpr) -> list[jax.Array]:
        """Run a branch, with no gradient if it is not finite: its NaN would spoil that of the branch taken."""
        run, held = core.jaxpr_as_fun(branch), jax.lax.stop_gradient(operands)
        is_finite = jnp.array([jnp.all(jnp.isfinite(y)) for y in run(*held) if not is_discrete(y)], bool).all()
        return run(*(x if is_discrete(x) else jnp.where(is_finite, x, y) for x, y in zip(operands, held)))

    return [jax.lax.select_n(index, *cases) for cases in zip(*map(guarded, branches))]


class _Flattener:
    """Builds a flow: numbers each value, and appends the steps that compute the values."""

    def __init__(self, keeps_branches: bool) -> None:
        self.keeps_branches = keeps_branches
        self.types: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.steps: list[Step] = []
        self.dependent: set[int] = set()  # the values that may depend on x
        # Common subexpressions get one number, so that analyses see that `x[0] * x[0]` is a square.
        self.known: dict[Hashable, tuple[int, ...]] = {}

    def new_values(self, variables: Sequence[Atom], depends: bool) -> tuple[int, ...]:
        numbers = tuple(range(len(self.types), len(self.types) + len(variables)))
        self.types += map(aval_of, variables)
        self.dependent.update(numbers if depends else ())
        return numbers

    def inline(self, closed: AnyJaxpr, operands: Sequence[int]) -> list[int]:
        """Append the steps of a jaxpr applied to these operands, and return its results."""
        jaxpr, constants = open_jaxpr(closed)
        held = self.new_values(jaxpr.constvars, False)
        self.constants.update(zip(held, constants))
        numbers, calls = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*held, *operands])), known_calls(jaxpr)

        def read(var: Atom) -> int:
            if not isinstance(var, core.Literal):
                return numbers[var]
            literal = np.asarray(var.val, aval_of(var).dtype)
            if (key := (var.aval, literal.tobytes())) not in self.known:
                self.known[key] = self.new_values([var], False)
                self.steps.append(Step("literal", (), self.known[key], literal=literal))
            return self.known[key][0]

        for index, eqn in enumerate(jaxpr.eqns):
            inputs, call = tuple(map(read, eqn.invars)), calls.get(index)
            if call is None:
                results = self.equation(eqn, inputs)
            else:
                function, arguments = call.known and call.known.name, tuple(map(read, call.arguments))
                results = self.append_step(eqn, inputs, SMOOTH_CALL, function=function, arguments=arguments)
            numbers.update(zip(eqn.outvars, results))
        return list(map(read, jaxpr.outvars))

    def append_step(
        self, eqn: core.JaxprEqn, operands: tuple[int, ...], name: str = "", **fields: Any
    ) -> tuple[int, ...]:
        """Append `eqn` as one step, unless an equal step exists, and return its results."""
        is_plain = not (name or eqn.effects or list(core.jaxprs_in_params(eqn.params)))
        key = (fingerprint.operation(eqn), operands) if is_plain else object()
        if key not in self.known:
            self.known[key] = self.new_values(eqn.outvars, not self.dependent.isdisjoint(operands))
            self.steps.append(Step(name or eqn.primitive.name, operands, self.known[key], eqn, **fields))
        return self.known[key]

    def traced(
        self, function: Callable[..., jax.Array | Sequence[jax.Array]], operands: Sequence[int]
    ) -> core.ClosedJaxpr:
        return jax.make_jaxpr(function)(*(self.types[x] for x in operands))

    def equation(self, eqn: core.JaxprEqn, operands: tuple[int, ...]) -> Sequence[int]:
        """Append `eqn` as one step, inlined, or both, and return its results."""
        name, params, inner = eqn.primitive.name, eqn.params, list(core.jaxprs_in_params(eqn.params))
        if name in CALLS or is_transparent(eqn):
            return self.inline(called_jaxpr(eqn), operands)
        if name == "scan" or (name == "while" and not params["cond_jaxpr"].out_avals[0].shape):
            return self.loop(eqn, operands)
        if self.dependent.isdisjoint(operands):
            return self.append_step(eqn, operands)
        if function := primitives.decomposition(eqn):
            return self.inline(self.traced(function, operands), operands)
        # A loop or a callback may fail, or never end, on a branch that f does not take.
        is_safe = not any(contains(each, "while", *CALLBACKS) for each in inner)
        stays_whole = self.keeps_branches or params.get("branches_platforms") or any(map(is_reference, eqn.invars))
        if name == "cond" and is_safe and not stays_whole:
            branches = self.traced(functools.partial(_all_branches, params["branches"]), operands)
            if operands[0] in self.dependent or any(map(decides, inner)):
                return self.inline(branches, operands)
            if any(map(_has_edges, inner)):
                return self.paired(eqn, self.append_step(eqn, operands), self.inline(branches, operands))
            return self.append_step(eqn, operands, detail=self.block(branches, operands))
        if name not in CUSTOM_CALLS:
            return self.append_step(eqn, operands)
        # A custom rule around a loop differentiates the loop's limit, so the loop's decisions are not the function's.
        if not is_safe or contains(body_of(eqn), "scan") or _is_smooth_built_in(eqn):
            return self.append_step(eqn, operands, SMOOTH_CALL)
        # A custom rule around `eig` or `svd` exists for repeated eigenvalues, at which the body has no series.
        shows_edges = not self.keeps_branches and not contains(body_of(eqn), "eig", "eigh", "svd")
        if not decides(body_of(eqn)) and not (shows_edges and _has_edges(body_of(eqn))):
            return self.append_step(eqn, operands, SMOOTH_CALL, detail=self.block(called_jaxpr(eqn), operands))
        return self.paired(eqn, self.append_step(eqn, operands, SMOOTH_CALL), self.inline(called_jaxpr(eqn), operands))

    def paired(self, eqn: core.JaxprEqn, whole: Sequence[int], inlined: Sequence[int]) -> tuple[int, ...]:
        """Join two forms of `eqn`: derivatives come from the `whole` step, and the analyses see the `inlined` steps."""
        results = self.new_values(eqn.outvars, True)
        self.steps += [Step(CUSTOM_RULE, pair, (y,)) for y, pair in zip(results, zip(whole, inlined))]
        return results

    def block(self, closed: AnyJaxpr, operands: Sequence[int]) -> Block:
        """Flatten a jaxpr into a separate list of steps, which may read the values defined so far."""
        outer, known, self.steps, self.known = self.steps, self.known, [], dict(self.known)
        results = self.inline(closed, operands)
        inner, self.steps, self.known = self.steps, outer, known
        return Block(tuple(inner), results)

    def loop(self, eqn: core.JaxprEqn, operands: tuple[int, ...]) -> tuple[int, ...]:
        """Append a `scan` or `while` as one step that holds its flattened body, and return its results."""
        params, depends = eqn.params, not self.dependent.isdisjoint(operands)
        if eqn.primitive.name == "scan":
            body, first, (last, carried) = params["jaxpr"], 0, scan_counts(eqn)
        else:
            body, first, carried = params["body_jaxpr"], params["cond_nconsts"], len(eqn.outvars)
            last = first + params["body_nconsts"]
        inputs, results = (
            self.new_values(body.jaxpr.invars[last - first :], depends),
            self.new_values(eqn.outvars, depends),
        )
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


def flatten(traced: core.ClosedJaxpr, is_point: Sequence[bool] = (True,), keeps_branches: bool = False) -> Flow:
    """The flow of a jaxpr. `is_point` says which of its arguments make up x.

    With `keeps_branches`, a `cond` stays one step. Otherwise it is inlined, which doubles the length of the flow at
    each level of nesting.
    """
    flattener = _Flattener(keeps_branches)
    inputs = [
        flattener.new_values([var], depends)[0] for var, depends in zip(traced.jaxpr.invars, is_point, strict=True)
    ]
    steps, outputs = flattener.block(traced, inputs)
    point = tuple(itertools.compress(inputs, is_point))
    others = dict.fromkeys(x for x in inputs if x not in point)
    return Flow(steps, point, tuple(outputs), flattener.constants | others, flattener.types)
