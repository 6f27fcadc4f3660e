"""`jax.experimental.ode.odeint`, by solving the equation that the series itself obeys.

Its own rule solves an adjoint equation, and so squares in size with each order. Here one solve carries every
coefficient, and the solver's error control covers them all.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import ode

from taylorjax import loops
from taylorjax.differentiation.rules.operation import Operation
from taylorjax.differentiation.rules.scope import Diagnostic, Diagnostics, Scope, Side
from taylorjax.differentiation.series.algebra import Series
from taylorjax.program import custom_rules

# The solve of the series must find the plain solve's values to this many times the tolerance.
_AGREEMENT = 1e4


def _origin(op: Operation) -> Any:
    return custom_rules.origin(op.eqn)


def _solution(
    op: Operation, field: Callable[..., Any], span: jax.Array, longest: Any, start: Series, *held: Series
) -> tuple[Series, jax.Array]:
    """At each time of `span`, for y′ = `field`(y, time, *`held`); and whether a decision of the field ever flips.

    Time is the first axis, even of the blocks.
    """
    _, rtol, atol, *_ = _origin(op).static_arguments
    traced = jax.make_jaxpr(field)(start.value, span[0], *(x.value for x in held))

    def rates(y: Series, t: jax.Array, held: Any, side: Side | None) -> tuple[Series, list[jax.Array]]:
        scope = Scope(side and side._replace(is_followed=jnp.greater(side.is_followed, 0)), rules=op.scope.rules)
        (rate,) = op.interpret(op.algebra, traced, [y, Series(t), *held], scope)
        return op.algebra.full(rate), [outcome.astype(t.dtype) for outcome in scope.outcomes]

    def series_field(state: tuple[Series, jax.Array], t: jax.Array, held: Any, side: Any, first: Any) -> Any:
        rate, outcomes = rates(state[0], t, held, side)
        flips = (jnp.any(now != then) for now, then in zip(outcomes, first))
        return rate, functools.reduce(jnp.logical_or, flips, jnp.array(False)).astype(state[1].dtype)

    # The adjoint solve, for a gradient, takes every argument for a real number.
    side = op.scope.side
    side = side and Side(side.monomials, side.step, jnp.asarray(side.is_followed, side.step.dtype))
    state, first = (start, jnp.zeros_like(span[0])), rates(start, span[0], held, side)[1]
    ys, time_flipped = ode.odeint(series_field, state, span, held, side, first, rtol=rtol, atol=atol, hmax=longest)
    return ys, time_flipped[-1] != 0


def _solve(op: Operation, y0: Series, times: Series, *args: Series) -> tuple[Series, Diagnostics]:
    field, longest = custom_rules.field_of(_origin(op)), _origin(op).static_arguments[-1]
    # A tie that lasts, as at an equilibrium, shows at the start.
    scope, first = op.scope.inner(), [y0, times.map(lambda row: row[0]), *args]
    op.interpret(op.algebra, jax.make_jaxpr(field)(*(x.value for x in first)), first, scope)
    start, args = op.algebra.full(y0), tuple(x.at(x.value) for x in args)

    def stretched(y: jax.Array, s: jax.Array, ends: jax.Array, *args: Any) -> jax.Array:
        """On a unit interval, so that the times are parameters like any other."""
        return (ends[1] - ends[0]).astype(y.dtype) * field(y, ends[0] + s * (ends[1] - ends[0]), *args)

    def advance(y: Series, i: jax.Array) -> tuple[Series, tuple[Series, jax.Array]]:
        ends = times.map(lambda row: jax.lax.dynamic_slice_in_dim(row, i, 2))
        ys, has_flipped = _solution(op, stretched, jnp.arange(2, dtype=times.value.dtype), math.inf, y, ends, *args)
        y = jax.tree.map(lambda leaf: leaf[1], ys)
        return y, (y, has_flipped)

    if times.blocks:
        later, has_flipped = loops.scan(advance, start, jnp.arange(len(times.value) - 1))[1]
        ys = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, later)
    else:
        ys, has_flipped = _solution(op, field, times.value, longest, start, *args)
    # The time of a flip moves with the point, and the series leaves that out.
    scope.note(Diagnostic.INACCURATE, has_flipped)
    return ys.map_blocks(lambda block: block.swapaxes(0, 1)), scope.diagnostics()


def _mapped(solve: Callable[..., Any], axes: tuple[int | None, ...], *operands: Series) -> tuple[Series, jax.Array]:
    def axes_of(x: Series, axis: int | None) -> Any:
        beside = jax.tree.map(lambda _: axis, x.beside)
        return None if axis is None else Series(axis, (axis + 1,) * len(x.blocks), beside)  # type: ignore[arg-type]

    ys, diagnostics = jax.vmap(solve, tuple(map(axes_of, operands, axes[-len(operands) :])))(*operands)
    return ys.map_blocks(lambda block: block.swapaxes(0, 1)), jnp.max(diagnostics, axis=0)


def rule(op: Operation, *operands: Series) -> list[Series]:
    found, (value,) = _origin(op), op.values(operands)
    solve = functools.partial(_solve, op)
    for axes in reversed(found.batch_axes):
        solve = functools.partial(_mapped, solve, axes)
    ys, diagnostics = solve(*operands[-found.arity :])
    op.scope.include(diagnostics)
    _, rtol, atol, *_ = found.static_arguments
    tolerance = _AGREEMENT * (atol + max(rtol, jnp.finfo(value.dtype).eps) * jnp.max(jnp.abs(value)))
    op.scope.note(Diagnostic.INACCURATE, jnp.abs(ys.value - value) > tolerance)
    return [ys.at(value)]
