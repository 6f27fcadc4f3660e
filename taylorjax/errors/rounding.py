"""The rounding error of f(a), with what cancels or accumulates on the way.

Each operation's result is given a small error, and tangents carry those to the output. A few sets of errors with fixed
random signs go side by side. Random signs would underrate a loop that adds nearly the same number again and again, so
one more set holds the true errors of the sums in loops.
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

_RANDOM_SETS, _PATTERN_BITS = 4, 10
_PATTERNS = 2**_PATTERN_BITS
# Knuth's multiplicative hash, and a stride that takes each pass of a loop to other patterns.
_HASH, _PASS_STRIDE = np.uint32(2654435761), np.uint32(40503)
# The std of the backward error of a solver, in units of eps. Tuned on the training half of the calibration benchmark
# in float32.
_BACKWARD_ULPS = 0.25
# A literal whose last so many bits are 0 is taken to be exact.
_SPARE_BITS = 6


class _WithErrors(NamedTuple):
    value: Any
    errors: jax.Array | None = None  # with a leading axis of sets; None if exact


@functools.cache
def _patterns() -> np.ndarray:
    """Random unit columns, each at right angles to the two before, so that neighbouring errors never cancel."""
    rows = np.random.RandomState(0).normal(size=(_PATTERNS, _RANDOM_SETS))
    for i, row in enumerate(rows):
        earlier = rows[max(i - 2, 0) : i]
        row -= earlier @ row @ earlier
        row /= np.linalg.norm(row)
    return rows.T


def _is_rounded(literal: np.ndarray | None) -> bool:
    if literal is None or literal.dtype.kind != "f" or not np.all(np.isfinite(literal)):
        return False
    return bool(np.any(np.frexp(literal.astype(float))[0] * 2.0 ** (np.finfo(literal.dtype).nmant - _SPARE_BITS) % 1))


@jax.jit
def _with_errors(errors: jax.Array | None, shares: jax.Array, size: jax.Array) -> jax.Array:
    return shares * size[None] if errors is None else errors + shares * size[None]


@jax.jit
def _finite(errors: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(errors), errors, 0)


def _row(step: Step) -> Row:
    """A step inside a function that is known to be smooth still rounds as its own primitive does."""
    return step.row if step.eqn is None else row_of(step.eqn)


def _sum_error(x: jax.Array, y: jax.Array, total: jax.Array) -> jax.Array:
    """Knuth's two-sum."""
    virtual = total - x
    return (total - virtual - x) + (virtual - y)


def _quotient_errors(x: _WithErrors, y: _WithErrors, quotient: jax.Array) -> jax.Array:
    """JAX's own rule squares the divisor, which is out of range for many a number in SI units."""

    def of(z: _WithErrors) -> jax.Array:
        errors = jnp.zeros_like(z.value)[None] if z.errors is None else _finite(z.errors)
        return errors.reshape(len(errors), *(np.shape(z.value) or (1,) * quotient.ndim))

    return _finite((of(x) - quotient[None] * of(y)) / jnp.broadcast_to(y.value, quotient.shape)[None])


class _RoundingRun(Walker):
    """The state counts the passes of loops."""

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
        self.state += _PASS_STRIDE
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
        elif rounding is Rounding.RESULT_UNLESS_ROUND:
            sizes = [jnp.where((plain[0] == 0) | ((plain[0] == 1) & (sizes[0] == 1)), 0, sizes[0])]
        elif rounding is Rounding.RESULT_OR_ONE:
            sizes = [jnp.maximum(jnp.abs(sizes[0]), 1)]
        return [self.rounded(step, y, size, ulps) for y, size in zip(results, sizes)]

    def _rounded_sum(self, step: Step, x: jax.Array, y: jax.Array, total: _WithErrors) -> _WithErrors:
        size = jnp.where((x == 0) | (y == 0), 0, total.value)
        for key, term in zip(step.operands, (x, y)):
            size = jnp.maximum(jnp.abs(size), np.abs(term)) if key in self.rounded_literals else size
        if step not in self.in_loops:
            return self.rounded(step, total, size, ARITHMETIC_ULPS)
        is_last = np.expand_dims(np.arange(len(self.patterns)) == _RANDOM_SETS, tuple(range(1, total.value.ndim + 1)))
        errors = _with_errors(total.errors, is_last, _sum_error(x, y, total.value))
        # The series may round this sum otherwise, so its true error here does not say everything.
        return self.rounded(step, _WithErrors(total.value, errors), size, ARITHMETIC_ULPS / 2)

    def _propagated(self, step: Step, operands: list[_WithErrors]) -> list[_WithErrors]:
        plain, errors = [x.value for x in operands], [x.errors for x in operands if x.errors is not None]
        results, moved = step.bind(*plain), {}
        wanted = [i for i, y in enumerate(results) if not is_discrete(y)]
        # Errors that are not finite, as of a mask of −∞ or through a norm of 0, must not take the others with them.
        # Sums and products need no care, since their values are then not finite either.
        cleaned = (lambda x: x) if _row(step).kind in (Kind.MOVE, Kind.LINEAR, Kind.BILINEAR) else _finite
        if errors and step.name == "div":
            moved = {0: _quotient_errors(operands[0], operands[1], results[0])}
        elif errors and wanted and _row(step).kind not in (Kind.CONSTANT, Kind.STEP):
            with contextlib.suppress(NoDerivativeError):
                rule = pushforward(step.eqn, plain, [x.errors is not None for x in operands], wanted, self.rules)
                moved = dict(zip(rule.moving, map(cleaned, rule(plain, results, list(map(cleaned, errors))))))
        return [_WithErrors(y, moved.get(i)) for i, y in enumerate(results)]

    def rounded(self, step: Step | None, x: _WithErrors, size: jax.Array, ulps: float) -> _WithErrors:
        if is_discrete(x.value):
            return x
        table = (ulps * float(jnp.finfo(x.value.dtype).eps) * self.patterns).astype(x.value.dtype)
        first, self.used = self.used, (self.used + x.value.size) % 2**31
        if step not in self.in_loops and x.value.size <= _PATTERNS:
            shares = table[:, (first + np.arange(x.value.size)) % _PATTERNS]
        else:
            mixed = (jnp.arange(x.value.size, dtype=np.uint32) + np.uint32(first) + self.state) * _HASH
            shares = jnp.asarray(table)[:, (mixed ^ mixed >> np.uint32(16)) * _HASH >> np.uint32(32 - _PATTERN_BITS)]
        return _WithErrors(x.value, _with_errors(x.errors, shares.reshape(len(table), *x.value.shape), size))


def _errors(flow: Flow, point: jax.Array, is_point_rounded: bool = False) -> jax.Array:
    """By set and output."""
    run = _RoundingRun(flow)
    start = {key: _WithErrors(value) for key, value in jax.lax.stop_gradient(flow.values_at(point)).items()}
    for key in flow.inputs if is_point_rounded else ():
        start[key] = run.rounded(None, start[key], start[key].value, ARITHMETIC_ULPS)
    value, errors = run.run(flow.steps, start)[flow.outputs[0]]
    return jnp.zeros_like(value)[None] if errors is None else _finite(errors)


def rounding_std(flow: Flow, point: jax.Array) -> jax.Array:
    """By output."""
    return safe_norm(_errors(flow, point))


def rounding_at(f: Callable[[jax.Array], jax.Array], point: jax.Array, is_point_rounded: bool = False) -> jax.Array:
    """About `rounding_std`, in half the code; or 0 if f's program cannot be read."""
    traced = jax.make_jaxpr(f)(point)
    if not is_replicable(traced.jaxpr):
        return jnp.zeros(traced.out_avals[0].shape, point.dtype)
    return jnp.max(jnp.abs(_errors(flatten(traced), point, is_point_rounded)), axis=0)
