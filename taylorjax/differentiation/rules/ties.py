"""Which way a tie falls just beside the point, and the operations whose value jumps there.

Every decision asks `drift`, so all of them take the same side, and a pass gives the series of f on that side.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from taylorjax.differentiation.rules.operation import Need, Operation, Rule
from taylorjax.differentiation.rules.scope import Diagnostic, Side
from taylorjax.differentiation.series.algebra import Algebra, Series, align, as_column, linear_map, select
from taylorjax.polynomials import multiindex
from taylorjax.program.jaxprs import aval_of
from taylorjax.program.primitives import TABLE, Kind, row_of

# Numbers that differ by no more than this many roundings tie.
_TIED_ULPS = 8


def along_ray(algebra: Algebra, side: Side, x: Series) -> list[jax.Array]:
    """The coefficients of x along the ray, from degree 1 up, in blocks."""
    edges = itertools.pairwise(itertools.accumulate(map(len, x.blocks), initial=0))
    rows = []
    for block, (start, stop) in zip(x.blocks, edges):
        terms = block * jnp.expand_dims(side.monomials[start:stop].astype(block.dtype), tuple(range(1, block.ndim)))
        degrees = multiindex.degrees(algebra.dim, algebra.order)[1:][start:stop]
        is_of_degree = as_column(np.unique(degrees)[:, None] == degrees[None], terms[None]) > 0
        rows.append(terms if algebra.dim == 1 else jnp.sum(jnp.where(is_of_degree, terms[None], 0), axis=1))
    return rows


def predicted_beside(algebra: Algebra, side: Side, x: Series) -> jax.Array:
    """`x.beside` as the series has it."""
    rows = jnp.concatenate([x.value[None], *along_ray(algebra, side, x)])
    steps = side.step.astype(rows.dtype) ** multiindex.degrees(1, len(rows) - 1)
    return jax.lax.stop_gradient(jnp.tensordot(steps, rows, 1, precision="highest"))


def keys(op: Operation, x: Series) -> jax.Array:
    """Rows by which to order values that tie, the weightiest first."""
    assert op.scope.side is not None
    x = jax.lax.stop_gradient(x)
    rows = along_ray(op.algebra, op.scope.side, x) if x.is_faithful else []
    return jnp.concatenate([*rows, jnp.asarray(x.beside_value)[None]])


def _difference(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.where(jnp.abs(x - y) < _TIED_ULPS * jnp.finfo(x.dtype).eps * jnp.abs(x), 0, x - y)


def drift(op: Operation, x: Series, y: Series | None = None) -> jax.Array:
    """The sign that x − y takes beside the point, if it is 0 there. By default y is the value of x.

    A screening pass only looks for ties, so there any drift is +1.
    """
    shape = jnp.broadcast_shapes(np.shape(x.value), () if y is None else np.shape(y.value))
    if op.scope.side is None or not (x.varies or (y is not None and y.varies)):
        return jnp.zeros(shape, jnp.int32)
    x, y = (linear_map(lambda row: jnp.broadcast_to(row, shape), z) for z in (x, Series(x.value) if y is None else y))
    blocks = [z.blocks for z in align([x, y])] if x.is_faithful and y.is_faithful else [(), ()]
    gap = Series(x.value, tuple(map(_difference if x.blocks and y.blocks else jnp.subtract, *blocks)))
    gap = gap.moved_to(_difference(x.beside_value, y.beside_value))
    if op.scope.is_screening:
        moves = [jnp.any(jnp.abs(block) > 0, axis=0) for block in gap.blocks]
        return functools.reduce(jnp.logical_or, moves, jnp.abs(gap.beside_value) > 0).astype(jnp.int32)
    rows = keys(op, gap)
    # The first row that is neither 0 nor NaN has the largest score.
    weights = np.expand_dims(np.arange(len(rows), 0, -1, dtype=np.int32), tuple(range(1, rows.ndim)))
    scores = jnp.where(rows > 0, weights, jnp.where(rows < 0, -weights, 0))
    return jnp.sign(jnp.max(scores, axis=0) + jnp.min(scores, axis=0))


def _followed_drift(op: Operation, is_tied: jax.Array, x: Series, y: Series | None = None) -> jax.Array:
    """For an operation that jumps: 0 unless it ties, and this pass follows its side."""
    sign = jnp.where(is_tied, drift(op, x, y), 0)
    op.scope.note(Diagnostic.CUT if has_cut(op.eqn) else Diagnostic.TIE, sign != 0)
    return jnp.where(op.scope.is_followed, sign, 0)


def _comparison(compare: Any, steers_loops: bool = False) -> Rule:
    def rule(op: Operation, x: Series, y: Series) -> list[Series]:
        (result,) = op.values([x, y])
        if not jnp.issubdtype(jnp.result_type(x.value), jnp.inexact):
            return [Series(result)]
        if steers_loops and op.scope.loop_weight and op.need >= Need.DECISION:
            margin = x.value - y.value
            nearness = jnp.abs(x.beside_value - y.beside_value - margin) / jnp.abs(margin)
            op.scope.note(Diagnostic.NEARNESS, jnp.where(margin == 0, 0, op.scope.loop_weight * nearness))
        sign = _followed_drift(op, (x.value == y.value) & jnp.isfinite(x.value), x, y)
        return [Series(op.scope.decided(jnp.where(sign == 0, result, compare(sign, 0)), x, y))]

    return rule


def staircase(op: Operation, x: Series) -> list[Series]:
    """An operation that is constant but for jumps at whole or half numbers."""
    if jnp.iscomplexobj(x.value):
        return [Series(*op.values([x]))]
    below, above = (op.bind(x.value + shift)[0] for shift in (-0.25, 0.25))
    (result,) = op.values([x])
    is_tied = (2 * x.value == jnp.round(2 * x.value)) & ((below != result) | (above != result))
    sign = _followed_drift(op, is_tied, x)
    return [Series(op.scope.decided(jnp.where(sign == 0, result, jnp.where(sign < 0, below, above)), x))]


def _sign(op: Operation, x: Series) -> list[Series]:
    if jnp.iscomplexobj(x.value):
        return op.lift(lambda z: jnp.where(z == 0, 0, z / jnp.abs(z)), x)
    return staircase(op, x)


def _with_signed_zeros(op: Operation, x: Series, is_on_cut: ArrayLike = True) -> jax.Array:
    sign = _followed_drift(op, (x.value == 0) & is_on_cut, x)
    return jnp.where(sign * jnp.where(jnp.signbit(x.value), -1, 1) < 0, jax.lax.stop_gradient(-x.value), x.value)


def _bitcast(op: Operation, x: Series) -> list[Series]:
    """This is how `signbit` and `copysign` look at a sign."""
    return [Series(*op.bind(_with_signed_zeros(op, x)))]


def _remainder(op: Operation, x: Series, y: Series) -> list[Series]:
    (value,) = op.values([x, y])
    turns = Series(op.scope.decided(jax.lax.stop_gradient(jnp.round((x.value - value) / y.value)), x, y))
    (rest,) = op.lift(lambda x, y, turns: x - turns * jnp.where(turns == 0, 0, y), x, y, turns)
    rest = rest._replace(value=value)
    # A remainder has the sign of x, so one that drifts the other way gets a whole y back.
    sign = _followed_drift(op, (value == 0) & (x.value != 0), rest)
    (wrapped,) = op.lift(lambda rest, y, turns: rest + jnp.sign(turns) * y, rest, y, turns)
    return [select(sign * jnp.sign(x.value) < 0, wrapped, rest)]


def has_cut(eqn: core.JaxprEqn) -> bool:
    row = row_of(eqn)
    return row.kind is Kind.WRAP or (row.has_cut and aval_of(eqn.invars[0]).dtype.kind == "c")


def off_cut(op: Operation, z: Series, *others: Series) -> jax.Array:
    """The first operand of `atan2` or of a complex function, moved to the side of the cut on which it goes on."""
    name = op.eqn.primitive.name
    if name == "atan2":
        is_plain = jnp.iscomplexobj(z.value) or not z.varies
        return z.value if is_plain else _with_signed_zeros(op, z, others[0].value < 0)
    real, imag = (linear_map(part, z) for part in (jnp.real, jnp.imag))
    if domains := TABLE[name].domains:
        along, across, is_on_cut = real, imag, domains[0].margin(real.value) < 0
    else:
        along, across, is_on_cut = imag, real, jnp.abs(imag.value) > 1
    sign = _followed_drift(op, (across.value == 0) & is_on_cut, across)
    # Some of XLA's functions ignore the sign of a zero.
    nudged = across.value + sign * jnp.finfo(along.value.dtype).eps ** 2 * jnp.abs(along.value)
    moved = jax.lax.complex(*((along.value, nudged) if along is real else (nudged, along.value)))
    return jnp.where(sign == 0, z.value, moved)


COMPARISONS: dict[str, Rule] = {
    "lt": _comparison(jnp.less, steers_loops=True),
    "le": _comparison(jnp.less_equal, steers_loops=True),
    "gt": _comparison(jnp.greater, steers_loops=True),
    "ge": _comparison(jnp.greater_equal, steers_loops=True),
    "eq": _comparison(jnp.equal),
    "ne": _comparison(jnp.not_equal),
    "eq_to": _comparison(jnp.equal),
    "lt_to": _comparison(jnp.less),
    "le_to": _comparison(jnp.less_equal),
}
STAIRCASES: dict[str, Rule] = {
    **dict.fromkeys(["floor", "ceil", "round"], staircase),
    "bitcast_convert_type": _bitcast,
}
RULES: dict[str, Rule] = COMPARISONS | STAIRCASES | {"sign": _sign, "rem": _remainder}
