"""Breaks ties along a ray, and gives the rules of operations that jump, such as comparisons and `floor`.

A tie is a decision that is exactly on its boundary at the expansion point. Every tie is broken along the same ray
(`Scope.side`), so a pass gives the one-sided series of f in that direction.
"""

import functools
import itertools
from collections.abc import Callable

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

# When a tie is broken, numbers whose relative difference is below this many machine epsilons count as equal.
_TIED_ULPS = 8


def along_ray(algebra: Algebra, side: Side, x: Series) -> list[jax.Array]:
    """The Taylor coefficients in t of `x` along the ray a + t · h, from degree 1 up, in blocks."""
    edges = itertools.pairwise(itertools.accumulate(map(len, x.blocks), initial=0))
    rows = []
    for block, (start, stop) in zip(x.blocks, edges):
        terms = block * jnp.expand_dims(side.monomials[start:stop].astype(block.dtype), tuple(range(1, block.ndim)))
        degrees = multiindex.degrees(algebra.dim, algebra.order)[1:][start:stop]
        is_of_degree = as_column(np.unique(degrees)[:, None] == degrees[None], terms[None]) > 0
        rows.append(terms if algebra.dim == 1 else jnp.sum(jnp.where(is_of_degree, terms[None], 0), axis=1))
    return rows


def predicted_nearby(algebra: Algebra, side: Side, x: Series) -> jax.Array:
    """Estimate `x.nearby` by evaluating the series at `side.step` along the ray."""
    rows = jnp.concatenate([x.value[None], *along_ray(algebra, side, x)])
    steps = side.step.astype(rows.dtype) ** multiindex.degrees(1, len(rows) - 1)
    return jax.lax.stop_gradient(jnp.tensordot(steps, rows, 1, precision="highest"))


def tie_break_keys(op: Operation, x: Series) -> jax.Array:
    """Sort keys for values that tie, one in each row, the most significant first.

    They are the coefficients along the ray, if the series is faithful, and then the value a small step along it.
    """
    assert op.scope.side is not None
    x = jax.lax.stop_gradient(x)
    rows = along_ray(op.algebra, op.scope.side, x) if x.is_faithful else []
    return jnp.concatenate([*rows, jnp.asarray(x.nearby_value)[None]])


def _difference(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.where(jnp.abs(x - y) < _TIED_ULPS * jnp.finfo(x.dtype).eps * jnp.abs(x), 0, x - y)


def sign_along_ray(op: Operation, x: Series, y: Series | None = None) -> jax.Array:
    """The sign of x − y just along the ray, given that it is 0 at the expansion point.

    By default y is the constant value of x. A screening pass only detects ties, so there any non-zero sign is +1.
    """
    shape = jnp.broadcast_shapes(np.shape(x.value), () if y is None else np.shape(y.value))
    if op.scope.side is None or not (x.varies or (y is not None and y.varies)):
        return jnp.zeros(shape, jnp.int32)
    x, y = (linear_map(lambda row: jnp.broadcast_to(row, shape), z) for z in (x, Series(x.value) if y is None else y))
    blocks = [z.blocks for z in align([x, y])] if x.is_faithful and y.is_faithful else [(), ()]
    gap = Series(x.value, tuple(map(_difference if x.blocks and y.blocks else jnp.subtract, *blocks)))
    gap = gap.with_nearby(_difference(x.nearby_value, y.nearby_value))
    if op.scope.is_screening:
        is_nonzero = [jnp.any(jnp.abs(block) > 0, axis=0) for block in gap.blocks]
        return functools.reduce(jnp.logical_or, is_nonzero, jnp.abs(gap.nearby_value) > 0).astype(jnp.int32)
    rows = tie_break_keys(op, gap)
    # Take the sign of the first row that is neither 0 nor NaN: its score has the largest magnitude.
    weights = np.expand_dims(np.arange(len(rows), 0, -1, dtype=np.int32), tuple(range(1, rows.ndim)))
    scores = jnp.where(rows > 0, weights, jnp.where(rows < 0, -weights, 0))
    return jnp.sign(jnp.max(scores, axis=0) + jnp.min(scores, axis=0))


def _break_tie(op: Operation, is_tied: jax.Array, x: Series, y: Series | None = None) -> jax.Array:
    """Record a tie of an operation that jumps, and return the sign with which to break it.

    The sign is 0 unless the operation `is_tied` and this pass follows its ray.
    """
    sign = jnp.where(is_tied, sign_along_ray(op, x, y), 0)
    op.scope.record(Diagnostic.BRANCH_CUT if has_cut(op.eqn) else Diagnostic.TIE, sign != 0)
    return jnp.where(op.scope.is_followed, sign, 0)


def _comparison(compare: Callable[[ArrayLike, ArrayLike], jax.Array], may_steer_search: bool = False) -> Rule:
    """The rule of a comparison. If `may_steer_search`, it also records how near it is to flipping inside a loop."""

    def rule(op: Operation, x: Series, y: Series) -> list[Series]:
        (result,) = op.values([x, y])
        if not jnp.issubdtype(jnp.result_type(x.value), jnp.inexact):
            return [Series(result)]
        if may_steer_search and op.scope.loop_weight and op.need >= Need.DECISION:
            margin = x.value - y.value
            nearness = jnp.abs(x.nearby_value - y.nearby_value - margin) / jnp.abs(margin)
            op.scope.record(Diagnostic.FLIP_NEARNESS, jnp.where(margin == 0, 0, op.scope.loop_weight * nearness))
        sign = _break_tie(op, (x.value == y.value) & jnp.isfinite(x.value), x, y)
        return [Series(op.scope.record_decision(jnp.where(sign == 0, result, compare(sign, 0)), x, y))]

    return rule


def staircase(op: Operation, x: Series) -> list[Series]:
    """The rule of a piecewise constant operation whose jumps are at integers or half-integers."""
    if jnp.iscomplexobj(x.value):
        return [Series(*op.values([x]))]
    below, above = (op.bind(x.value + shift)[0] for shift in (-0.25, 0.25))
    (result,) = op.values([x])
    is_tied = (2 * x.value == jnp.round(2 * x.value)) & ((below != result) | (above != result))
    sign = _break_tie(op, is_tied, x)
    return [Series(op.scope.record_decision(jnp.where(sign == 0, result, jnp.where(sign < 0, below, above)), x))]


def _sign(op: Operation, x: Series) -> list[Series]:
    if jnp.iscomplexobj(x.value):
        return op.lift(lambda z: jnp.where(z == 0, 0, z / jnp.abs(z)), x)
    return staircase(op, x)


def _with_signed_zeros(op: Operation, x: Series, is_on_cut: ArrayLike = True) -> jax.Array:
    """The value of `x`, with each zero given the sign that `x` takes along the ray."""
    sign = _break_tie(op, (x.value == 0) & is_on_cut, x)
    return jnp.where(sign * jnp.where(jnp.signbit(x.value), -1, 1) < 0, jax.lax.stop_gradient(-x.value), x.value)


def _bitcast(op: Operation, x: Series) -> list[Series]:
    """`signbit` and `copysign` read a sign through a bitcast, which makes it a decision that ties at 0."""
    return [Series(*op.bind(_with_signed_zeros(op, x)))]


def _remainder(op: Operation, x: Series, y: Series) -> list[Series]:
    (value,) = op.values([x, y])
    quotient = Series(op.scope.record_decision(jax.lax.stop_gradient(jnp.round((x.value - value) / y.value)), x, y))
    (rest,) = op.lift(lambda x, y, quotient: x - quotient * jnp.where(quotient == 0, 0, y), x, y, quotient)
    rest = rest._replace(value=value)
    # A remainder has the sign of x. If it is 0 and takes the other sign along the ray, it wraps round by a whole y.
    sign = _break_tie(op, (value == 0) & (x.value != 0), rest)
    (wrapped,) = op.lift(lambda rest, y, quotient: rest + jnp.sign(quotient) * y, rest, y, quotient)
    return [select(sign * jnp.sign(x.value) < 0, wrapped, rest)]


def has_cut(eqn: core.JaxprEqn) -> bool:
    """Whether `eqn` has a branch cut, as `atan2` and the complex `log` do."""
    row = row_of(eqn)
    return row.kind is Kind.WRAP or (row.has_cut and aval_of(eqn.invars[0]).dtype.kind == "c")


def off_cut(op: Operation, z: Series, *others: Series) -> jax.Array:
    """The value of the first operand of `atan2` or of a complex function, nudged off the branch cut.

    If the pass follows its ray, an operand on the cut is put on the side into which the ray leads.
    """
    name = op.eqn.primitive.name
    if name == "atan2":
        is_plain = jnp.iscomplexobj(z.value) or not z.varies
        return z.value if is_plain else _with_signed_zeros(op, z, others[0].value < 0)
    real, imag = (linear_map(part, z) for part in (jnp.real, jnp.imag))
    if domains := TABLE[name].domains:
        along, across, is_on_cut = real, imag, domains[0].margin(real.value) < 0
    else:
        along, across, is_on_cut = imag, real, jnp.abs(imag.value) > 1
    sign = _break_tie(op, (across.value == 0) & is_on_cut, across)
    # Some of XLA's functions ignore the sign of a zero, so use a tiny non-zero offset.
    nudged = across.value + sign * jnp.finfo(along.value.dtype).eps ** 2 * jnp.abs(along.value)
    moved = jax.lax.complex(*((along.value, nudged) if along is real else (nudged, along.value)))
    return jnp.where(sign == 0, z.value, moved)


COMPARISONS: dict[str, Rule] = {
    "lt": _comparison(jnp.less, may_steer_search=True),
    "le": _comparison(jnp.less_equal, may_steer_search=True),
    "gt": _comparison(jnp.greater, may_steer_search=True),
    "ge": _comparison(jnp.greater_equal, may_steer_search=True),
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
