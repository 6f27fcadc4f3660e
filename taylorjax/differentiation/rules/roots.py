"""Series of norms, and of even functions of norms.

A norm has no series at 0, and huge coefficients near 0, although its even functions, such as cos ‖x‖, are smooth. So
each square root keeps its radicand, and an even function of the root is expanded from the radicand instead.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.differentiation.rules import ties
from taylorjax.differentiation.rules.operation import Operation
from taylorjax.differentiation.rules.scope import Diagnostic
from taylorjax.differentiation.series import elementary, special
from taylorjax.differentiation.series.algebra import Algebra, Series, add, as_row, linear_map, negate, subtract, where
from taylorjax.polynomials.multiindex import log_factorial
from taylorjax.program.jaxprs import aval_of, is_inexact
from taylorjax.program.primitives import Kind, row_of

Lazy = Callable[[], Series]

# Up to this argument, an even function is summed as a power series in the radicand, with this many terms. Cancellation
# among the terms then magnifies rounding error by at most about cosh 4.
_MAX_SERIES_ARGUMENT, _NUM_TERMS = 4.0, 20


class Root(NamedTuple):
    """A value that equals `factor` · √`radicand`. Both are thunks, so that they are traced only if needed."""

    radicand: Lazy
    factor: Lazy


def _is_rearrangement(eqn: core.JaxprEqn) -> bool:
    return row_of(eqn).kind is Kind.MOVE and sum(map(is_inexact, eqn.invars)) == 1 == len(eqn.outvars)


def keeps_roots(eqn: core.JaxprEqn) -> bool:
    """Whether `eqn` can pass a `Root` on from an operand to its result."""
    return _is_rearrangement(eqn) or eqn.primitive.name in ("neg", "mul", "div")


def hypot(op: Operation, x: Series, y: Series) -> list[Series]:
    value = jnp.hypot(x.value, y.value)
    if not (x.blocks or y.blocks):
        return [Series(value)]
    x, y = (linear_map(lambda row: jnp.broadcast_to(row, value.shape), z) for z in (x, y))
    algebra, is_zero = op.algebra, value == 0
    # Rotate the axes so that (x, y) lies on the first at the expansion point. Only `along` is then large, so nothing
    # overflows and `across` keeps its digits.
    size = jax.lax.stop_gradient(jnp.where(is_zero, 1, value))
    cosine, sine = (jax.lax.stop_gradient(z.value / size) for z in (x, y))
    along, across = add(x.scaled(cosine), y.scaled(sine)), subtract(y.scaled(cosine), x.scaled(sine))
    along = along.at(jnp.where(is_zero, 1, along.value))
    op.scope.record(Diagnostic.RATE, jnp.maximum(algebra.rate(along), algebra.rate(across.at(size))))
    ratio = algebra.divide(across, along)
    square = add(algebra.multiply(ratio, ratio), Series(1.0))
    regular = algebra.multiply(along, elementary.power(algebra, jnp.sqrt(square.value), square, 0.5))
    # At the origin, hypot is |x| if y stays 0, and |y| if x does. If both vary it has no series: the result is NaN in a
    # pass that follows its ray, and |x| in one that does not.
    x_sign, y_sign = (jnp.where(is_zero, ties.sign_along_ray(op, z), 0) for z in (x, y))
    op.scope.record(Diagnostic.TIE, (x_sign != 0) | (y_sign != 0))
    at_origin = where(x_sign == 0, where(y_sign < 0, negate(y), y), where(x_sign < 0, negate(x), x))
    both_vary = (x_sign != 0) & (y_sign != 0) & op.scope.is_followed
    at_origin = algebra.full(at_origin).map_blocks(lambda block: jnp.where(as_row(both_vary), jnp.nan, block))
    return [where(is_zero, at_origin, regular).at(value)]


def is_zero_norm(algebra: Algebra, radicand: Series) -> jax.Array:
    """Where the radicand touches 0 with zero slope, so that its root is a norm at 0 and not the edge of a domain."""
    return (radicand.value == 0) & jnp.all(algebra.slopes(radicand) == 0, axis=0)


def root_created(op: Operation, name: str, value: jax.Array, operands: Sequence[Lazy]) -> Root | None:
    """The `Root` that a `sqrt`, `hypot` or complex `abs` creates. None for any other operation."""

    def unit() -> Series:
        return Series(jnp.ones_like(value))

    def of(function: Callable[..., jax.Array]) -> Root:
        return Root(functools.cache(lambda: op.lift(function, *(x() for x in operands))[0]), unit)

    if name == "sqrt":
        return Root(functools.cache(operands[0]), unit)
    if name == "hypot":
        return of(lambda x, y: x * x + y * y)
    is_complex = name == "abs" and jnp.issubdtype(aval_of(op.eqn.invars[0]).dtype, jnp.complexfloating)
    return of(lambda z: z.real * z.real + z.imag * z.imag) if is_complex else None


def root_propagated(op: Operation, name: str, roots: Sequence[Root | None], operands: Sequence[Lazy]) -> Root | None:
    """The `Root` that results from rearranging, negating, multiplying or dividing `roots`. None otherwise."""
    first = roots[0]

    def applied(*arguments: Lazy) -> Lazy:
        return functools.cache(lambda: op.lift(op.bind, *(x() for x in arguments))[0])

    if first and name == op.eqn.primitive.name and _is_rearrangement(op.eqn):
        return Root(*(applied(part, *operands[1:]) for part in first))
    if name not in ("neg", "mul", "div") or (name == "div" and not first):
        return None
    if name == "mul" and first and roots[1]:
        return Root(*map(applied, first, roots[1]))
    index = 0 if first else 1
    root = roots[index]
    assert root is not None
    return Root(root.radicand, applied(*(root.factor if i == index else x for i, x in enumerate(operands))))


def exponent(eqn: core.JaxprEqn, name: str, known: Any = None) -> float | None:
    """The constant power to which `eqn` raises its first operand, or None. `known` is the exponent of a `pow`."""
    if name == "pow" and not isinstance(known, jax.Array | None) and np.size(known) == 1 and np.isrealobj(known):
        return float(np.ravel(known)[0])
    return {"square": 2, "integer_pow": eqn.params.get("y")}.get(name)


def _square(op: Operation, root: Root) -> Series:
    return op.lift(lambda q, factor: q * factor * factor, root.radicand(), root.factor())[0]


# Even functions g(x) = Σ a_j (s x)²ʲ. Each entry holds j ↦ log |a_j|, the sign of a_1 / a_0, and the scale s.
EVEN: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int, float]] = {
    "cos": (lambda j: -log_factorial(2 * j), -1, 1.0),
    "cosh": (lambda j: -log_factorial(2 * j), 1, 1.0),
    "sinc": (lambda j: -log_factorial(2 * j + 1), -1, math.pi),
    "i0": (lambda j: -2 * log_factorial(j), 1, 0.5),
}


def even_function(op: Operation, name: str, roots: Sequence[Root | None], second: Any, plain: Lazy) -> Series | None:
    """The series of an even function or power of a root, computed from the radicand. None for other operations.

    `second` is the value of any second operand, and `plain` gives the result's series by the ordinary rule. For a power
    above 1 that is not even, that series is kept, but its degrees below the power are set to 0 where the norm is 0.
    """
    first, power = roots[0], exponent(op.eqn, name, second)
    if first is None:
        return None
    if name in ("mul", "dot_general") and roots[1] and roots[1].radicand is first.radicand:
        if name == "dot_general" and any(aval_of(var).ndim != 1 for var in op.eqn.invars):
            return None
        (product,) = op.lift(lambda q, s: q * s, first.radicand(), first.factor())
        return op.lift(op.bind, product, roots[1].factor())[0]
    if power is not None and power > 0 and power % 2 == 0:
        return op.lift(lambda q: q ** int(power // 2), _square(op, first))[0]
    if power is not None and power > 1:
        vanishes = as_row(is_zero_norm(op.algebra, first.radicand()))
        return op.algebra.by_degree(plain(), lambda block, k: jnp.where(vanishes & (k < power), 0, block))
    if name in EVEN:
        log_sizes, sign, scale = EVEN[name]
        square = _square(op, first).scaled(scale**2)
        is_near = jnp.abs(square.value) <= _MAX_SERIES_ARGUMENT**2
        near = special.power_series(
            op.algebra, log_sizes, sign, _NUM_TERMS, square.at(jnp.where(is_near, square.value, 0))
        )
        return where(is_near, near, plain())
    return None
