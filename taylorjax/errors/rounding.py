"""Estimates the rounding error of f(a), including the effects of cancellation and accumulation.

Each operation's result is given an error of about one rounding, and forward-mode tangents carry those errors to the
output. A few sets of errors with fixed random signs are propagated side by side. Random signs would underestimate a
loop that adds nearly the same number again and again, so one more set holds the true errors of the sums in loops.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation import NoDerivativeError, pushforward
from taylorjax.layout import PyTree
from taylorjax.numerics import safe_norm
from taylorjax.program.flattening import flatten, is_replicable
from taylorjax.program.flow import CUSTOM_RULE, Flow, Loop, Step, Walker, backward, walk
from taylorjax.program.jaxprs import is_discrete
from taylorjax.program.primitives import ARITHMETIC_ULPS, Kind, Rounding, Row, row_of

# The number of sets of random errors, and log₂ of the number of columns in `_patterns`.
_RANDOM_SETS, _PATTERN_BITS = 4, 10
_NUM_PATTERNS = 2**_PATTERN_BITS
# Knuth's multiplicative hash, and a stride that gives each iteration of a loop different patterns.
_HASH, _ITERATION_STRIDE = np.uint32(2654435761), np.uint32(40503)
# The std of the backward error of a solver, in units of eps. Tuned on the training half of the calibration benchmark
# in float32.
_BACKWARD_ULPS = 0.25
# A literal is assumed to be exact if this many of the last bits of its mantissa are 0.
_EXACT_TRAILING_BITS = 6


class _WithErrors(NamedTuple):
    """A value of f, with simulated rounding errors as its tangents."""

    value: jax.Array
    errors: jax.Array | None = None  # with a leading axis for the sets of errors; None if the value is exact


@functools.cache
def _patterns() -> np.ndarray:
    """A table of shape (sets, patterns). Each column spreads one rounding error over the sets.

    The columns are random unit vectors. Each is orthogonal to the two before it, so that the errors of neighbouring
    operations never cancel.
    """
    rows = np.random.RandomState(0).normal(size=(_NUM_PATTERNS, _RANDOM_SETS))
    for i, row in enumerate(rows):
        earlier = rows[max(i - 2, 0) : i]
        row -= earlier @ row @ earlier
        row /= np.linalg.norm(row)
    return rows.T


def _is_rounded(literal: np.ndarray | None) -> bool:
    """Whether a literal seems to have been rounded, as 0.1 is and 0.5 is not."""
    if literal is None or literal.dtype.kind != "f" or not np.all(np.isfinite(literal)):
        return False
    return bool(
        np.any(np.frexp(literal.astype(float))[0] * 2.0 ** (np.finfo(literal.dtype).nmant - _EXACT_TRAILING_BITS) % 1)
    )


@jax.jit
def _add_errors(errors: jax.Array | None, relative_errors: jax.Array, size: jax.Array) -> jax.Array:
    return relative_errors * size[None] if errors is None else errors + relative_errors * size[None]


@jax.jit
def _finite(errors: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(errors), errors, 0)


def _row(step: Step) -> Row:
    """The properties of the step's own primitive. Unlike `step.row`, they say how a `SMOOTH_CALL` rounds."""
    return step.row if step.eqn is None else row_of(step.eqn)


def _sum_error(x: jax.Array, y: jax.Array, total: jax.Array) -> jax.Array:
    """The exact rounding error of `total` = `x` + `y`, by Knuth's two-sum."""
    virtual = total - x
    return (total - virtual - x) + (virtual - y)


def _quotient_errors(x: _WithErrors, y: _WithErrors, quotient: jax.Array) -> jax.Array:
    """Propagate errors through x / y. JAX's own rule squares y, which is out of range for many values in SI units."""

    def of(z: _WithErrors) -> jax.Array:
        errors = jnp.zeros_like(z.value)[None] if z.errors is None else _finite(z.errors)
        return errors.reshape(len(errors), *(np.shape(z.value) or (1,) * quotient.ndim))

    return _finite((of(x) - quotient[None] * of(y)) / jnp.broadcast_to(y.value, quotient.shape)[None])


class _RoundingRun(Walker):
    """Runs f on `_WithErrors` values. Its state advances with each loop iteration, to vary the error patterns."""

    def __init__(self, flow: Flow) -> None:
        super().__init__(np.uint32(0))
        steps, self.types = list(walk(flow.steps)), flow.types
        self.rules: dict[Hashable, Any] = {}
        tests = [step.loop.goes_on for step in steps if step.loop and step.loop.goes_on is not None]
        passed = [
            x for step in steps if step.loop for slot in step.loop.carry + step.loop.xs + step.loop.ys for x in slot
        ]
        details = [x for step in steps if step.detail for x in step.detail.results]
        plain = [step for step in steps if not step.loop]
        self.needed = backward(plain, [*flow.outputs, *tests, *passed, *details], lambda step: step.value_operands)
        self.rounded_literals = {step.results[0] for step in steps if _is_rounded(step.literal)}
        self.in_loops = {inner for step in steps if step.loop for inner in walk(step.loop.test + step.loop.body)}
        self.patterns, self.used = np.pad(_patterns(), ((0, int(bool(self.in_loops))), (0, 0))), 0

    def carried(self, x: _WithErrors) -> _WithErrors:
        if is_discrete(x.value) or x.errors is not None:
            return x
        return _WithErrors(x.value, jax.lax.broadcast(jnp.zeros_like(x.value), (len(self.patterns),)))

    def swapped(self, x: _WithErrors) -> _WithErrors:
        return x if x.errors is None else _WithErrors(x.value, x.errors.swapaxes(0, 1))

    def run_body(self, loop: Loop, values: dict[int, PyTree], carry: Sequence[PyTree]) -> PyTree:
        self.state += _ITERATION_STRIDE
        return super().run_body(loop, values, carry)

    def apply(self, step: Step, values: dict[int, PyTree]) -> Sequence[PyTree]:
        if self.needed.isdisjoint(step.results):
            return [None] * len(step.results)
        if step.loop:
            return self.run_while(step.loop, values)
        if step.detail:
            self.run(step.detail.steps, values)
            return [values[x] for x in step.detail.results]
        operands = [values[x] for x in step.value_operands]
        if step.name == CUSTOM_RULE:
            return operands
        rounding, ulps = _row(step).rounding, _row(step).ulps
        if rounding is Rounding.OPERANDS:
            operands = [self.rounded(step, x, x.value, _BACKWARD_ULPS) for x in operands]
        plain, results = [x.value for x in operands], self._propagated(step, operands)
        if rounding is Rounding.EXACT or is_discrete(self.types[step.results[0]]):
            return results
        if rounding is Rounding.SUM:
            addend = -plain[1] if step.eqn.primitive.name == "sub" else plain[1]
            return [self._rounded_sum(step, plain[0], addend, *results)]
        sizes = [y.value for y in results]
        if rounding is Rounding.TERMS:
            # The integer operand of a product is a factor, and that of a sum an index.
            is_product = _row(step).kind is Kind.BILINEAR
            sizes = step.bind(*(jnp.abs(x).astype(x.dtype) if is_product or not is_discrete(x) else x for x in plain))
        elif rounding is Rounding.RESULT_UNLESS_0_OR_1:
            sizes = [jnp.where((plain[0] == 0) | ((plain[0] == 1) & (sizes[0] == 1)), 0, sizes[0])]
        elif rounding is Rounding.RESULT_OR_ONE:
            sizes = [jnp.maximum(jnp.abs(sizes[0]), 1)]
        return [self.rounded(step, y, size, ulps) for y, size in zip(results, sizes)]

    def _rounded_sum(self, step: Step, x: jax.Array, y: jax.Array, total: _WithErrors) -> _WithErrors:
        """Add the rounding error of `total` = x + y. In a loop, the last set of errors gets the true one."""
        size = jnp.where((x == 0) | (y == 0), 0, total.value)
        for key, term in zip(step.operands, (x, y)):
            size = jnp.maximum(jnp.abs(size), np.abs(term)) if key in self.rounded_literals else size
        if step not in self.in_loops:
            return self.rounded(step, total, size, ARITHMETIC_ULPS)
        is_last = np.expand_dims(np.arange(len(self.patterns)) == _RANDOM_SETS, tuple(range(1, total.value.ndim + 1)))
        errors = _add_errors(total.errors, is_last, _sum_error(x, y, total.value))
        # Taylor arithmetic may round this sum differently, so add a random error as well as the true one.
        return self.rounded(step, _WithErrors(total.value, errors), size, ARITHMETIC_ULPS / 2)

    def _propagated(self, step: Step, operands: list[_WithErrors]) -> list[_WithErrors]:
        """The step's results, with the errors that they inherit from its operands but none of their own."""
        plain, errors = [x.value for x in operands], [x.errors for x in operands if x.errors is not None]
        results, propagated = step.bind(*plain), {}
        wanted = [i for i, y in enumerate(results) if not is_discrete(y)]
        # A non-finite error, as from a mask of −∞ or the derivative of a norm at 0, is set to 0 so that it does not
        # spread. Sums and products need no such care, since their values are then not finite either.
        cleaned = (lambda x: x) if _row(step).kind in (Kind.MOVE, Kind.LINEAR, Kind.BILINEAR) else _finite
        if errors and step.name == "div":
            propagated = {0: _quotient_errors(operands[0], operands[1], results[0])}
        elif errors and wanted and _row(step).kind not in (Kind.CONSTANT, Kind.STEP):
            with contextlib.suppress(NoDerivativeError):
                rule = pushforward(step.eqn, plain, [x.errors is not None for x in operands], wanted, self.rules)
                propagated = dict(
                    zip(rule.with_tangent, map(cleaned, rule(plain, results, list(map(cleaned, errors)))))
                )
        return [_WithErrors(y, propagated.get(i)) for i, y in enumerate(results)]

    def rounded(self, step: Step | None, x: _WithErrors, size: jax.Array, ulps: float) -> _WithErrors:
        """Add to `x` a new random error, whose std is `ulps` · eps · |`size`|."""
        if is_discrete(x.value):
            return x
        table = (ulps * float(jnp.finfo(x.value.dtype).eps) * self.patterns).astype(x.value.dtype)
        first, self.used = self.used, (self.used + x.value.size) % 2**31
        if step not in self.in_loops and x.value.size <= _NUM_PATTERNS:
            relative_errors = table[:, (first + np.arange(x.value.size)) % _NUM_PATTERNS]
        else:
            mixed = (jnp.arange(x.value.size, dtype=np.uint32) + np.uint32(first) + self.state) * _HASH
            relative_errors = jnp.asarray(table)[
                :, (mixed ^ mixed >> np.uint32(16)) * _HASH >> np.uint32(32 - _PATTERN_BITS)
            ]
        return _WithErrors(x.value, _add_errors(x.errors, relative_errors.reshape(len(table), *x.value.shape), size))


def _errors(flow: Flow, point: jax.Array, is_point_rounded: bool = False) -> jax.Array:
    """The simulated rounding errors of f at `point`, with shape (sets, outputs)."""
    run = _RoundingRun(flow)
    start = {key: _WithErrors(value) for key, value in jax.lax.stop_gradient(flow.values_at(point)).items()}
    for key in flow.inputs if is_point_rounded else ():
        start[key] = run.rounded(None, start[key], start[key].value, ARITHMETIC_ULPS)
    value, errors = run.run(flow.steps, start)[flow.outputs[0]]
    return jnp.zeros_like(value)[None] if errors is None else _finite(errors)


def rounding_std(flow: Flow, point: jax.Array) -> jax.Array:
    """The std of the rounding error of each output of f at `point`."""
    return safe_norm(_errors(flow, point))


def rounding_at(f: Callable[[jax.Array], jax.Array], point: jax.Array, is_point_rounded: bool = False) -> jax.Array:
    """Estimate the rounding error of each output of f at `point`; 0 if f's program cannot be analysed.

    This takes the largest simulated error, which approximates `rounding_std` with half as much code to compile. With
    `is_point_rounded`, the point has a rounding error of its own.
    """
    traced = jax.make_jaxpr(f)(point)
    if not is_replicable(traced.jaxpr):
        return jnp.zeros(traced.out_avals[0].shape, point.dtype)
    return jnp.max(jnp.abs(_errors(flatten(traced), point, is_point_rounded)), axis=0)
