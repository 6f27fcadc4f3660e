"""The rounding error of f(a), with what cancels or accumulates on the way.

Each operation's result is given a small error, and tangents carry those to the output. A few sets of errors with fixed
random signs go side by side. Random signs would underrate a loop that adds nearly the same number again and again, so
one more set holds the true errors of the sums in loops.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.differentiation import pushforward
from taylorjax.errors.program.decisions import KINDS
from taylorjax.errors.program.facts import MOVES, is_discrete
from taylorjax.errors.program.reading import RULED, can_be_read, read, value_operands
from taylorjax.layout import PyTree
from taylorjax.numerics import safe_norm
from taylorjax.tracing.flow import Flow, Loop, Step, Walker, backward, walk
from taylorjax.tracing.jaxprs import of_varying

_RANDOM_SETS, _PATTERN_BITS = 4, 10
_PATTERNS = 2**_PATTERN_BITS
# Knuth's multiplicative hash, and a stride that takes each pass of a loop to other patterns.
_HASH, _PASS_STRIDE = np.uint32(2654435761), np.uint32(40503)
# The std of the error in units of eps · |result|: of arithmetic; of functions, which XLA does not round correctly;
# and of the operands of a solver. Tuned on the training half of the calibration benchmark in float32.
_ARITHMETIC_ULPS, _FUNCTION_ULPS, _BACKWARD_ULPS = 0.4, 0.6, 0.25
# Those of the functions that XLA computes more coarsely, as measured in float32. Near their zeros, lgamma and digamma
# err as if they were 1.
_COARSE_ULPS = {"erfc": 2, "digamma": 3, "lgamma": 6, "igamma": 7, "igammac": 7, "regularized_incomplete_beta": 25}
# A literal whose last so many bits are 0 is taken to be exact.
_SPARE_BITS = 6

_EXACT = (MOVES | KINDS.keys() | {"neg", "stop_gradient", "real", "imag", "complex", "conj", "iota", "clamp"}) - {
    "atan2"
}
_SUMS = frozenset(["add", "add_any", "sub"])
_ARITHMETIC = _SUMS | {"mul", "div", "square", "integer_pow", "sqrt", "convert_element_type"}
# People expand about round numbers, where these are exact, as is a sum with 0.
_EXACT_AT_0_OR_1 = frozenset(["cos", "cosh", "exp", "rsqrt", "sqrt"])
# Their error goes with the sizes of the terms, not with that of the sum.
_ACCUMULATING = frozenset(
    ["reduce_sum", "cumsum", "dot_general", "conv_general_dilated", "reduce_window_sum", "scatter-add"]
)
# They solve a nearby problem exactly.
_BACKWARD_STABLE = frozenset(
    "cholesky custom_linear_solve eig eigh fft geqrf lu qr svd triangular_solve tridiagonal_solve".split()
)
_DIFFERENTIABLE = _ARITHMETIC | _ACCUMULATING | _EXACT_AT_0_OR_1 | (MOVES - {"scatter"}) | {"log", "neg", "sin", "tanh"}


class _Noisy(NamedTuple):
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
    further = shares * jnp.where(jnp.isfinite(size), size, 0)[None]
    # A tangent that fails, as through a norm of 0, must not take the others with it.
    return further if errors is None else jnp.where(jnp.isfinite(errors), errors, 0) + further


def _sum_error(x: jax.Array, y: jax.Array, total: jax.Array) -> jax.Array:
    """Knuth's two-sum."""
    virtual = total - x
    return (total - virtual - x) + (virtual - y)


class _Rounder(Walker):
    """The state counts the passes of loops."""

    def __init__(self, flow: Flow) -> None:
        super().__init__(np.uint32(0))
        steps, self.types = list(walk(flow.steps)), flow.types
        tests = [step.loop.goes_on for step in steps if step.loop and step.loop.goes_on is not None]
        passed = [
            x for step in steps if step.loop for slot in step.loop.carry + step.loop.xs + step.loop.ys for x in slot
        ]
        details = [x for step in steps if step.detail for x in step.detail.results]
        plain = [step for step in steps if not step.loop]
        self.needed = backward(plain, [flow.output, *tests, *passed, *details], value_operands)
        self.rounded_literals = {step.results[0] for step in steps if _is_rounded(step.literal)}
        self.in_loops = {inner for step in steps if step.loop for inner in walk(step.loop.test + step.loop.body)}
        self.patterns, self.used = np.pad(_patterns(), ((0, int(bool(self.in_loops))), (0, 0))), 0

    def carried(self, x: _Noisy) -> _Noisy:
        if is_discrete(x.value) or x.errors is not None:
            return x
        return _Noisy(x.value, jax.lax.broadcast(jnp.zeros_like(x.value), (len(self.patterns),)))

    def swapped(self, x: _Noisy) -> _Noisy:
        return x if x.errors is None else _Noisy(x.value, x.errors.swapaxes(0, 1))

    def run_body(self, loop: Loop, values: dict[int, PyTree], carry: Sequence[PyTree]) -> PyTree:
        self.state += _PASS_STRIDE
        return super().run_body(loop, values, carry)

    def apply(self, step: Step, values: dict[int, PyTree]) -> Sequence[PyTree]:
        if self.needed.isdisjoint(step.results):
            return [None] * len(step.results)
        if step.loop:
            return self._while(step.loop, values)
        if step.detail:
            self.run(step.detail.steps, values)
            return [values[x] for x in step.detail.results]
        operands = [values[x] for x in value_operands(step)]
        if step.name == RULED:
            return operands
        if step.name in _BACKWARD_STABLE:
            operands = [self._rounded(step, x, x.value, _BACKWARD_ULPS) for x in operands]
        results = self._propagated(step, operands)
        if self._is_exact(step):
            return results
        plain = [x.value for x in operands]
        if step.name in _SUMS:
            return [self._rounded_sum(step, plain[0], -plain[1] if step.name == "sub" else plain[1], *results)]
        sizes = [y.value for y in results]
        if step.name in _ACCUMULATING and not jnp.iscomplexobj(sizes[0]):
            sizes = step.bind(*(x if is_discrete(x) else jnp.abs(x) for x in plain))
        if step.name in _EXACT_AT_0_OR_1:
            sizes = [jnp.where((plain[0] == 0) | ((plain[0] == 1) & (sizes[0] == 1)), 0, sizes[0])]
        if step.name in ("lgamma", "digamma"):
            sizes = [jnp.maximum(jnp.abs(sizes[0]), 1)]
        is_arithmetic = step.name in _ARITHMETIC | _ACCUMULATING
        ulps = _ARITHMETIC_ULPS if is_arithmetic else _COARSE_ULPS.get(step.name, _FUNCTION_ULPS)
        return [self._rounded(step, y, size, ulps) for y, size in zip(results, sizes)]

    def _is_exact(self, step: Step) -> bool:
        if step.literal is not None or is_discrete(self.types[step.results[0]]):
            return True
        if step.name == "convert_element_type" and not is_discrete(before := self.types[step.operands[0]]):
            return before.dtype.itemsize <= self.types[step.results[0]].dtype.itemsize
        return step.name in _EXACT

    def _rounded_sum(self, step: Step, x: jax.Array, y: jax.Array, total: _Noisy) -> _Noisy:
        size = jnp.where((x == 0) | (y == 0), 0, total.value)
        for key, term in zip(step.operands, (x, y)):
            size = jnp.maximum(jnp.abs(size), np.abs(term)) if key in self.rounded_literals else size
        if step not in self.in_loops:
            return self._rounded(step, total, size, _ARITHMETIC_ULPS)
        is_last = np.expand_dims(np.arange(len(self.patterns)) == _RANDOM_SETS, tuple(range(1, total.value.ndim + 1)))
        errors = _with_errors(total.errors, is_last, _sum_error(x, y, total.value))
        # The series may round this sum otherwise, so its true error here does not say everything.
        return self._rounded(step, _Noisy(total.value, errors), size, _ARITHMETIC_ULPS / 2)

    def _propagated(self, step: Step, operands: list[_Noisy]) -> list[_Noisy]:
        plain, errors = [x.value for x in operands], [x.errors for x in operands]
        wanted = [not is_discrete(self.types[y]) for y in step.results]
        if step.name == "stop_gradient" or not any(wanted) or all(each is None for each in errors):
            return list(map(_Noisy, step.bind(*plain)))
        if step.name in _DIFFERENTIABLE and all(wanted):
            # As below, in half the time to trace.
            varying = [each is not None for each in errors]
            function, primals = of_varying(step.bind, plain, varying), list(itertools.compress(plain, varying))
            push = jax.vmap(lambda *tangents: jax.jvp(function, primals, list(tangents)), out_axes=(None, 0))
            return list(map(_Noisy, *push(*itertools.compress(errors, varying))))
        moved = iter(pushforward(step.eqn, plain, errors, wanted) or ())
        return [_Noisy(y, next(moved, None) if is_wanted else None) for y, is_wanted in zip(step.bind(*plain), wanted)]

    def _rounded(self, step: Step, x: _Noisy, size: jax.Array, ulps: float) -> _Noisy:
        if is_discrete(x.value):
            return x
        table = (ulps * float(jnp.finfo(x.value.dtype).eps) * self.patterns).astype(x.value.dtype)
        first, self.used = self.used, (self.used + x.value.size) % 2**31
        if step not in self.in_loops and x.value.size <= _PATTERNS:
            shares = table[:, (first + np.arange(x.value.size)) % _PATTERNS]
        else:
            mixed = (jnp.arange(x.value.size, dtype=np.uint32) + np.uint32(first) + self.state) * _HASH
            shares = jnp.asarray(table)[:, (mixed ^ mixed >> np.uint32(16)) * _HASH >> np.uint32(32 - _PATTERN_BITS)]
        return _Noisy(x.value, _with_errors(x.errors, shares.reshape(len(table), *x.value.shape), size))

    def _while(self, loop: Loop, values: dict[int, PyTree]) -> list[PyTree]:
        def goes_on(carry: PyTree) -> jax.Array:
            self.state = carry[1]
            inputs = {c.before: _Noisy(x.value) for c, x in zip(loop.carry, carry[0])}
            return self.run(loop.test, values | inputs)[loop.goes_on or 0].value

        def advance(carry: PyTree) -> PyTree:
            self.state = carry[1]
            return self.run_body(loop, values, carry[0])[0], self.state

        end, self.state = loops.while_loop(
            goes_on, advance, ([self.carried(values[c.start]) for c in loop.carry], self.state)
        )
        return end


def _errors(flow: Flow, point: jax.Array) -> jax.Array:
    """By set and output."""
    start = {key: _Noisy(value) for key, value in jax.lax.stop_gradient({**flow.constants, flow.point: point}).items()}
    value, errors = _Rounder(flow).run(flow.steps, start)[flow.output]
    return jnp.zeros_like(value)[None] if errors is None else jnp.where(jnp.isfinite(errors), errors, 0)


def rounding_std(flow: Flow, point: jax.Array) -> jax.Array:
    """By output."""
    return safe_norm(_errors(flow, point))


def rounding_at(f: Callable[[jax.Array], jax.Array], point: jax.Array) -> jax.Array:
    """About `rounding_std`, in half the code; or 0 if f's program cannot be read."""
    traced = jax.make_jaxpr(f)(point)
    if not can_be_read(traced.jaxpr):
        return jnp.zeros(traced.out_avals[0].shape, point.dtype)
    with jax.numpy_dtype_promotion("standard"):
        return jnp.max(jnp.abs(_errors(read(traced), point)), axis=0)
