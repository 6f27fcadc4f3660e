"""The rounding error of f(a), with what cancels or accumulates on the way.

Each operation's result is given a small error, and tangents carry those to the output. A few sets of errors with fixed
random signs go side by side. Random signs would underrate a loop that adds nearly the same number again and again, so
one more set holds the true errors of the sums in loops.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.differentiation import pushforward
from taylorjax.errors.program.decisions import KINDS
from taylorjax.errors.program.facts import MOVES, is_discrete
from taylorjax.errors.program.reading import RULED
from taylorjax.layout import PyTree
from taylorjax.numerics import safe_norm
from taylorjax.tracing.flow import Flow, Loop, Step, Walker, backward, walk
from taylorjax.tracing.jaxprs import of_varying

_RANDOM_SETS, _PATTERNS = 4, 256
# Knuth's multiplicative hash, and a stride that takes each pass of a loop to other patterns.
_HASH, _PASS_STRIDE = np.uint32(2654435761), np.uint32(40503)
# Patterns for up to so many numbers are constants in the code.
_LARGEST_CONSTANT = 1024
# The std of the error in units of eps · |result|: of arithmetic, and of functions, which XLA does not round correctly.
# Tuned on the training half of the calibration benchmark in float32, as is the weight of the true errors.
_ARITHMETIC_ULPS, _FUNCTION_ULPS, _TRUE_WEIGHT = 0.5, 0.8, 1.0
# A literal whose last so many bits are 0 is taken to be exact.
_SPARE_BITS = 6

_EXACT = (MOVES | KINDS.keys() | {"neg", "stop_gradient", "real", "imag", "complex", "conj", "iota", "clamp"}) - {
    "atan2"
}
_SUMS = frozenset(["add", "add_any", "sub"])
_ARITHMETIC = _SUMS | {"mul", "div", "square", "integer_pow", "sqrt", "convert_element_type"}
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


def _is_rounded(literal: np.ndarray | None) -> bool:
    if literal is None or literal.dtype.kind != "f" or not np.all(np.isfinite(literal)):
        return False
    return bool(np.any(np.frexp(literal.astype(float))[0] * 2.0 ** (np.finfo(literal.dtype).nmant - _SPARE_BITS) % 1))


@jax.jit
def _with_errors(errors: jax.Array | None, shares: jax.Array, size: jax.Array) -> jax.Array:
    further = shares * jnp.where(jnp.isfinite(size), size, 0)[None]
    return further if errors is None else errors + further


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
        carried = [value for step in steps if step.loop for c in step.loop.carry for value in c]
        rows = [value for step in steps if step.loop for stack in step.loop.xs + step.loop.ys for value in stack]
        everything = [step for step in steps if not step.loop]
        self.needed = backward(
            everything,
            [flow.output, *tests, *carried, *rows],
            lambda step: step.operands[: 1 if step.name == RULED else None],
        )
        self.rounded_literals = {step.results[0] for step in steps if _is_rounded(step.literal)}
        self.in_loops = {inner for step in steps if step.loop for inner in walk(step.loop.test + step.loop.body)}
        patterns = np.random.RandomState(0).uniform(-1, 1, (_RANDOM_SETS, _PATTERNS))
        patterns /= np.linalg.norm(patterns, axis=0)
        self.patterns = np.pad(patterns, ((0, int(bool(self.in_loops))), (0, 0)))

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
        operands = [values[x] for x in step.operands]
        if step.name == RULED:
            return operands[:1]
        if step.name in _BACKWARD_STABLE:
            operands = [self._rounded(step, key, x, x.value, _FUNCTION_ULPS) for key, x in zip(step.operands, operands)]
        results = self._propagated(step, operands)
        kinds = [self.types[x].dtype for x in (*step.operands, *step.results) if not is_discrete(self.types[x])]
        narrows = step.name == "convert_element_type" and len(kinds) == 2 and kinds[0].itemsize > kinds[1].itemsize
        if (
            step.literal is not None
            or (step.name in _EXACT and not narrows)
            or is_discrete(self.types[step.results[0]])
        ):
            return results
        sizes, ulps = [y.value for y in results], _ARITHMETIC_ULPS if step.name in _ARITHMETIC else _FUNCTION_ULPS
        if step.name in _ACCUMULATING and all(kind.kind != "c" for kind in kinds):
            sizes, ulps = (
                step.bind(*(x.value if is_discrete(x.value) else jnp.abs(x.value) for x in operands)),
                _ARITHMETIC_ULPS,
            )
        elif step.name in _SUMS:
            literals = [np.abs(x.value) for key, x in zip(step.operands, operands) if key in self.rounded_literals]
            sizes = [jnp.maximum(jnp.abs(sizes[0]), literals[0])] if literals else sizes
        if step.name in _SUMS or step.name in _EXACT_AT_0_OR_1:
            # People expand about round numbers.
            x, y = operands[0].value, operands[-1].value
            sizes = [
                jnp.where((x == 0) | ((y == 0) if step.name in _SUMS else (y == 1) & (sizes[0] == 1)), 0, sizes[0])
            ]
        results = [self._rounded(step, *each, ulps) for each in zip(step.results, results, sizes)]
        if step.name in _SUMS and step in self.in_loops:
            (x, _), (y, _), (total, errors) = *operands, results[0]
            assert errors is not None
            true = _TRUE_WEIGHT * _sum_error(x, -y if step.name == "sub" else y, total)
            is_last = np.expand_dims(np.arange(len(self.patterns)) == _RANDOM_SETS, tuple(range(1, total.ndim + 1)))
            return [_Noisy(total, jnp.where(is_last & jnp.isfinite(true)[None], true[None], 0) + errors)]
        return results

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

    def _rounded(self, step: Step, key: int, x: _Noisy, size: jax.Array, ulps: float) -> _Noisy:
        if is_discrete(x.value):
            return x
        shape, info = np.shape(x.value), jnp.finfo(x.value.dtype)
        is_constant = step not in self.in_loops and x.value.size <= _LARGEST_CONSTANT
        numbers = (np if is_constant else jnp).arange(x.value.size, dtype=np.uint32) + np.uint32(key << 12 & 0xFFFFFFFF)
        mixed = (numbers if is_constant else numbers + self.state) * _HASH
        chosen = ((mixed ^ mixed >> np.uint32(15)) * _HASH >> np.uint32(24)).reshape(shape)
        table = (ulps * float(info.eps) * self.patterns).astype(x.value.dtype)
        return _Noisy(x.value, _with_errors(x.errors, (table if is_constant else jnp.asarray(table))[:, chosen], size))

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


def rounding_std(flow: Flow, point: jax.Array) -> jax.Array:
    """By output. It is 0 where the tangents fail, as they do through a norm of 0."""
    start = {key: _Noisy(value) for key, value in jax.lax.stop_gradient({**flow.constants, flow.point: point}).items()}
    value, errors = _Rounder(flow).run(flow.steps, start)[flow.output]
    return jnp.zeros_like(value) if errors is None else safe_norm(jnp.where(jnp.isfinite(errors), errors, 0))
