"""Norms. At 0 a norm has no series, and near 0 its terms are huge, though its even functions are smooth.

So a square root remembers what it is the root of, and an even function of it is expanded from that instead.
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

# Up to this argument an even function is summed as a power series of so many terms, which cancel to 1 / cosh 4.
_NEAR, _TERMS = 4.0, 20


class Root(NamedTuple):
    """A value that is `factor` · √`radicand`. Those are traced only if they turn out to be needed."""

    radicand: Lazy
    factor: Lazy


def _is_rearrangement(eqn: core.JaxprEqn) -> bool:
    return row_of(eqn).kind is Kind.MOVE and sum(map(is_inexact, eqn.invars)) == 1 == len(eqn.outvars)


def keeps_roots(eqn: core.JaxprEqn) -> bool:
    """Whether its result may be a root because an operand is."""
    return _is_rearrangement(eqn) or eqn.primitive.name in ("neg", "mul", "div")


def hypot(op: Operation, x: Series, y: Series) -> list[Series]:
    value = jnp.hypot(x.value, y.value)
    if not (x.blocks or y.blocks):
        return [Series(value)]
    x, y = (linear_map(lambda row: jnp.broadcast_to(row, value.shape), z) for z in (x, y))
    algebra, is_zero = op.algebra, value == 0
    # In axes turned to the point, only `along` is large: nothing overflows, and `across` keeps its digits.
    size = jax.lax.stop_gradient(jnp.where(is_zero, 1, value))
    cosine, sine = (jax.lax.stop_gradient(z.value / size) for z in (x, y))
    along, across = add(x.scaled(cosine), y.scaled(sine)), subtract(y.scaled(cosine), x.scaled(sine))
    along = along.at(jnp.where(is_zero, 1, along.value))
    op.scope.note(Diagnostic.RATE, jnp.maximum(algebra.rate(along), algebra.rate(across.at(size))))
    ratio = algebra.divide(across, along)
    square = add(algebra.multiply(ratio, ratio), Series(1.0))
    regular = algebra.multiply(along, elementary.power(algebra, jnp.sqrt(square.value), square, 0.5))
    # At 0 it is |x| if y stays 0. If neither does it has no series, and |x| only serves a pass that follows no side.
    x_sign, y_sign = (jnp.where(is_zero, ties.drift(op, z), 0) for z in (x, y))
    op.scope.note(Diagnostic.TIE, (x_sign != 0) | (y_sign != 0))
    edge = where(x_sign == 0, where(y_sign < 0, negate(y), y), where(x_sign < 0, negate(x), x))
    is_cone = (x_sign != 0) & (y_sign != 0) & op.scope.is_followed
    edge = algebra.full(edge).map_blocks(lambda block: jnp.where(as_row(is_cone), jnp.nan, block))
    return [where(is_zero, edge, regular).at(value)]


def is_cone(algebra: Algebra, radicand: Series) -> jax.Array:
    """Where does the radicand only touch 0, so that its root is a norm and not the edge of a domain?"""
    return (radicand.value == 0) & jnp.all(algebra.slopes(radicand) == 0, axis=0)


def start(op: Operation, name: str, value: jax.Array, operands: Sequence[Lazy]) -> Root | None:
    """The root that an operation takes, if it does."""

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


def follow(op: Operation, name: str, roots: Sequence[Root | None], operands: Sequence[Lazy]) -> Root | None:
    """The result of an operation on roots, if it is a root again."""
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
    """The static power that `eqn` raises its first operand to. `known` is the value of any second."""
    if name == "pow" and not isinstance(known, jax.Array | None) and np.size(known) == 1 and np.isrealobj(known):
        return float(np.ravel(known)[0])
    return {"square": 2, "integer_pow": eqn.params.get("y")}.get(name)


def _square(op: Operation, root: Root) -> Series:
    return op.lift(lambda q, factor: q * factor * factor, root.radicand(), root.factor())[0]


# The log of |a_j|, for a function that is Σ a_j x²ʲ; the sign of a_1 / a_0; and a factor of its argument.
EVEN: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int, float]] = {
    "cos": (lambda j: -log_factorial(2 * j), -1, 1.0),
    "cosh": (lambda j: -log_factorial(2 * j), 1, 1.0),
    "sinc": (lambda j: -log_factorial(2 * j + 1), -1, math.pi),
    "i0": (lambda j: -2 * log_factorial(j), 1, 0.5),
}


def even_function(op: Operation, name: str, roots: Sequence[Root | None], second: Any, plain: Lazy) -> Series | None:
    """The series of an operation on roots, if that can be had without theirs. `second` is its second operand."""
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
        vanishes = as_row(is_cone(op.algebra, first.radicand()))
        return op.algebra.by_degree(plain(), lambda block, k: jnp.where(vanishes & (k < power), 0, block))
    if name in EVEN:
        log_sizes, sign, scale = EVEN[name]
        square = _square(op, first).scaled(scale**2)
        is_near = jnp.abs(square.value) <= _NEAR**2
        near = special.power_series(op.algebra, log_sizes, sign, _TERMS, square.at(jnp.where(is_near, square.value, 0)))
        return where(is_near, near, plain())
    return None
