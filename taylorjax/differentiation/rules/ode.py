"""The series of `jax.experimental.ode.odeint`, by solving the ODE that the Taylor coefficients obey.

The derivative rule of `odeint` solves an adjoint equation, whose size would square with each order. Here one solve
carries every coefficient, and the solver's error control covers them all.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import ode

from taylorjax import loops
from taylorjax.differentiation.rules.operation import Operation
from taylorjax.differentiation.rules.scope import Diagnostic, Diagnostics, Scope, Side
from taylorjax.differentiation.series.algebra import Series
from taylorjax.program import custom_rules

# The values from the solve on series must match those of the plain solve to this multiple of the solver's tolerance.
_TOLERANCE_FACTOR = 1e4


def _origin(op: Operation) -> Any:
    """The `custom_rules.Origin` of the call. Its static arguments are the vector field and the solver's options."""
    return custom_rules.origin(op.eqn)


def _solution(
    op: Operation, field: Callable[..., jax.Array], span: jax.Array, max_step: float, start: Series, *parameters: Series
) -> tuple[Series, jax.Array]:
    """Solve y′ = `field(y, time, *parameters)` on series, from `start`, with steps no longer than `max_step`.

    Returns:
        The series of y at each time in `span`, with time as the first axis even of the blocks, and whether any decision
        in the vector field flips on the way.
    """
    _, rtol, atol, *_ = _origin(op).static_arguments
    traced = jax.make_jaxpr(field)(start.value, span[0], *(x.value for x in parameters))

    def rates(
        y: Series, t: jax.Array, parameters: Sequence[Series], side: Side | None
    ) -> tuple[Series, list[jax.Array]]:
        scope = Scope(side and side._replace(is_followed=jnp.greater(side.is_followed, 0)), rules=op.scope.rules)
        (rate,) = op.interpret(op.algebra, traced, [y, Series(t), *parameters], scope)
        return op.algebra.full(rate), [outcome.astype(t.dtype) for outcome in scope.outcomes]

    def series_field(
        state: tuple[Series, jax.Array],
        t: jax.Array,
        parameters: Sequence[Series],
        side: Side | None,
        first: list[jax.Array],
    ) -> tuple[Series, jax.Array]:
        """The state is y, and the time spent with any decision falling differently from its `first` outcome."""
        rate, outcomes = rates(state[0], t, parameters, side)
        flips = (jnp.any(now != then) for now, then in zip(outcomes, first))
        return rate, functools.reduce(jnp.logical_or, flips, jnp.array(False)).astype(state[1].dtype)

    # Under `grad`, the adjoint solve treats every argument as real, so the boolean is passed as a float.
    side = op.scope.side
    side = side and Side(side.monomials, side.step, jnp.asarray(side.is_followed, side.step.dtype))
    state, first = (start, jnp.zeros_like(span[0])), rates(start, span[0], parameters, side)[1]
    ys, time_flipped = ode.odeint(
        series_field, state, span, parameters, side, first, rtol=rtol, atol=atol, hmax=max_step
    )
    return ys, time_flipped[-1] != 0


def _solve(op: Operation, y0: Series, times: Series, *args: Series) -> tuple[Series, Diagnostics]:
    """Expand one unbatched `odeint`. If the `times` depend on x, each interval between them is solved on its own."""
    field, max_step = custom_rules.field_of(_origin(op)), _origin(op).static_arguments[-1]
    # Collect the field's diagnostics at the start, where a lasting tie, as at an equilibrium, already shows.
    scope, first = op.scope.inner(), [y0, times.map(lambda row: row[0]), *args]
    op.interpret(op.algebra, jax.make_jaxpr(field)(*(x.value for x in first)), first, scope)
    start, args = op.algebra.full(y0), tuple(x.at(x.value) for x in args)

    def rescaled_field(y: jax.Array, s: jax.Array, ends: jax.Array, *args: jax.Array) -> jax.Array:
        """The field with time rescaled to [0, 1] between the two `ends`, so that those are ordinary parameters."""
        return (ends[1] - ends[0]).astype(y.dtype) * field(y, ends[0] + s * (ends[1] - ends[0]), *args)

    def advance(y: Series, i: jax.Array) -> tuple[Series, tuple[Series, jax.Array]]:
        ends = times.map(lambda row: jax.lax.dynamic_slice_in_dim(row, i, 2))
        ys, has_flipped = _solution(
            op, rescaled_field, jnp.arange(2, dtype=times.value.dtype), math.inf, y, ends, *args
        )
        y = jax.tree.map(lambda leaf: leaf[1], ys)
        return y, (y, has_flipped)

    if times.blocks:
        later, has_flipped = loops.scan(advance, start, jnp.arange(len(times.value) - 1))[1]
        ys = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), start, later)
    else:
        ys, has_flipped = _solution(op, field, times.value, max_step, start, *args)
    # The time at which a decision flips depends on x, and the series leaves that dependence out.
    scope.record(Diagnostic.INACCURATE, has_flipped)
    return ys.map_blocks(lambda block: block.swapaxes(0, 1)), scope.diagnostics()


def _mapped(
    solve: Callable[..., tuple[Series, Diagnostics]], axes: tuple[int | None, ...], *operands: Series
) -> tuple[Series, jax.Array]:
    """Apply `solve` under one `vmap` that f put around `odeint`. `axes` are the batch axes of the values."""

    def axes_of(x: Series, axis: int | None) -> Any:
        nearby = jax.tree.map(lambda _: axis, x.nearby)
        return None if axis is None else Series(axis, (axis + 1,) * len(x.blocks), nearby)  # type: ignore[arg-type]

    ys, diagnostics = jax.vmap(solve, tuple(map(axes_of, operands, axes[-len(operands) :])))(*operands)
    return ys.map_blocks(lambda block: block.swapaxes(0, 1)), jnp.max(diagnostics, axis=0)


def rule(op: Operation, *operands: Series) -> list[Series]:
    found, (value,) = _origin(op), op.values(operands)
    solve = functools.partial(_solve, op)
    for axes in reversed(found.batch_axes):
        solve = functools.partial(_mapped, solve, axes)
    ys, diagnostics = solve(*operands[-found.arity :])
    op.scope.merge(diagnostics)
    _, rtol, atol, *_ = found.static_arguments
    tolerance = _TOLERANCE_FACTOR * (atol + max(rtol, jnp.finfo(value.dtype).eps) * jnp.max(jnp.abs(value)))
    op.scope.record(Diagnostic.INACCURATE, jnp.abs(ys.value - value) > tolerance)
    return [ys.at(value)]
