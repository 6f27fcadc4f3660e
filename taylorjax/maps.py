"""`compose` and `invert`: the Taylor series of g∘f and of f⁻¹, from those of f and g.

A `table` holds Taylor coefficients, with a row for each multi-index and a column for each output.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from taylorjax.checks import require_single
from taylorjax.differentiation import (
    Derivatives,
    check_size,
    flat_derivatives,
    from_table,
    has_lost_digits,
    revert,
    substitute,
    truncated,
)
from taylorjax.errors import rounding_at
from taylorjax.numerics import log_abs, matmul
from taylorjax.polynomials import multiindex
from taylorjax.program import compiled
from taylorjax.status import Status, flag

# In `compose`, g's expansion point matches f(a) if they agree in this fraction of the dtype's digits. Equality would be
# too strict, since f(a) rounds differently in different code.
_MATCHING_DIGIT_FRACTION = 0.75
# g's expansion point may also differ from f(a) by the effect of this many ulps of error in a: sin(π) is not quite 0.
_POINT_ULPS = 4
# The test for a singular Jacobian assumes a relative error of this many eps in each entry, and in a.
_JACOBIAN_ULPS = 4
# A coefficient with less than this fraction of its digits correct may really be 0, since the data may be off by more
# than one rounding error.
_NONZERO_DIGIT_FRACTION = 0.25


def _require_data(name: str, data: object) -> None:
    if not isinstance(data, Derivatives):
        raise TypeError(f"`{name}` must be `tj.Derivatives`, such as `post.data`; got a {type(data).__name__}.")
    require_single(name, flat_derivatives(data).flags)


def compose(outer: Derivatives, inner: Derivatives) -> Derivatives:
    """The derivatives of the composition g∘f, from those of g and of f.

    Args:
        outer: The derivatives of g at f(a).
        inner: The derivatives of f at a.

    Returns:
        The `Derivatives` of g∘f at a, to the lower of the two orders. They carry the flags of both arguments, and
        `INACCURATE` if rounding error has cost over half the digits.

    Raises:
        ValueError: If f's output is not shaped like g's input, or if `outer` is not expanded at f(a). Under `jax.jit`,
            a wrong point sets the flag `MISMATCHED` instead.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> print(tj.compose(tj.derivatives(jnp.exp, 0.0, 2), tj.derivatives(jnp.sin, 0.0, 2)).coefficients)
        [1.  1.  0.5]
    """
    _require_data("outer", outer)
    _require_data("inner", inner)
    takes, gives = flat_derivatives(outer).inputs, flat_derivatives(inner).outputs
    if not takes.accepts(gives):
        raise ValueError(f"`outer` takes a point with {takes}, but `inner` gives one with {gives}.")
    check_size(flat_derivatives(inner).inputs.size, min(outer.order, inner.order))
    result, is_mismatched = _compose(outer, inner)
    if not isinstance(is_mismatched, jax.core.Tracer) and is_mismatched:
        value = jax.tree.map(np.asarray, jax.lax.stop_gradient((inner.tensor(0), outer.a)))
        raise ValueError(
            f"`outer` must be expanded at the value of `inner`, {value[0]}, but is at {value[1]}. "
            "Use `tj.derivatives(g, inner.tensor(0), order)`."
        )
    return result


def _is_mismatched(point: jax.Array, inner: Derivatives, eps: float) -> jax.Array:
    """Whether `point` differs from the value of `inner` by more than rounding error explains."""
    table, _, _, a, _ = flat_derivatives(inner)
    allowed = eps**_MATCHING_DIGIT_FRACTION * jnp.abs(point)
    if inner.order:
        point_error = _POINT_ULPS * eps * matmul(jnp.where(a == 0, 1, jnp.abs(a)), jnp.abs(table[1 : len(a) + 1]))
        allowed += jnp.minimum(point_error, eps**0.5 * jnp.maximum(jnp.abs(point), 1))
    return jnp.any(jnp.abs(table[0] - point) > allowed)


def _recentred(table: jax.Array, offset: jax.Array, order: int) -> jax.Array:
    """Shift a series' expansion point by `offset`, to first order.

    The offset is no larger than rounding error. The shift matters for gradients, where a tangent may change f(a) but
    not g's expansion point, or the reverse.
    """
    if order == 0:
        return table
    dim = len(offset)
    weights = (multiindex.indices(dim, order - 1) + 1).astype(table.dtype) * offset[None]
    raised = table[multiindex.raised_rows(dim, order - 1)]
    change = jnp.einsum("ai,aio->ao", weights, jnp.where(jnp.isfinite(raised), raised, 0), precision="highest")
    return table.at[: len(change)].add(change)


def _has_digits(table: jax.Array, errors: jax.Array, fraction: float) -> jax.Array:
    """Whether each coefficient, given its error, has more than this `fraction` of the dtype's digits correct."""
    return jnp.abs(table) * float(jnp.finfo(table.dtype).eps) ** fraction > errors


def _has_inaccurate_degree(table: jax.Array, errors: jax.Array, dim: int, order: int) -> jax.Array:
    """Whether, in some degree, most of the coefficients that are clearly not 0 have lost over half their digits."""
    is_accurate = _has_digits(table, errors, 1 / 2)
    is_inaccurate = ~is_accurate & _has_digits(table, errors, _NONZERO_DIGIT_FRACTION)
    votes = is_inaccurate.astype(np.int32) - is_accurate.astype(np.int32)
    return jnp.any(jax.ops.segment_sum(votes, multiindex.degrees(dim, order), order + 1) > 0)


def _has_cancelled(table: jax.Array, errors: jax.Array, dim: int, order: int) -> jax.Array:
    """Whether the rounding errors are large relative to the largest derivative.

    This detects cancellation where the true coefficients of a degree are all 0. To be independent of units, each
    variable is scaled by the length over which its terms of degree 2 or 3 grow as large as its linear term.
    """
    if order < 3:
        return jnp.array(False)
    powers = [[multiindex.position(tuple(k * row)) for row in np.eye(dim, dtype=int)] for k in (1, 2, 3)]
    first, second, third = (
        jnp.maximum(errors, jnp.finfo(table.dtype).eps * abs(table))[np.array(rows)] for rows in powers
    )
    logs = jnp.minimum(jnp.log(first / (2 * second)), jnp.log(first / (6 * third)) / 2)
    is_known = jnp.isfinite(logs)
    log_lengths = jnp.sum(jnp.where(is_known, logs, 0), axis=1) / jnp.maximum(jnp.sum(is_known, axis=1), 1)
    indices = multiindex.indices(dim, order).astype(table.dtype)
    is_compared = (matmul(indices, (~jnp.any(is_known, axis=1)).astype(table.dtype)) == 0) & (indices.sum(axis=1) > 0)
    log_weights = matmul(indices, log_lengths)[:, None]
    table, errors = (jnp.where(is_compared[:, None], jnp.exp(log_abs(x) + log_weights), 0) for x in (table, errors))
    # An output that is constant has no derivative to be compared with.
    is_constant = ~jnp.any(_has_digits(table, errors, _NONZERO_DIGIT_FRACTION), axis=0)
    return jnp.any(has_lost_digits(table, errors, dim, order) & ~is_constant)


def _with_accuracy_flag(
    function: Callable[..., jax.Array], dim: int, order: int, *tables: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return `function(*tables)`, and `INACCURATE` if rounding error has cost the result over half its digits."""
    table, (flat, restore) = function(*tables), ravel_pytree(tables)
    errors = rounding_at(lambda flat: function(*restore(flat)).ravel(), flat, is_point_rounded=True)
    arguments = jax.lax.stop_gradient(table).at[0].set(0), errors.reshape(table.shape).at[0].set(0), dim, order
    return table, flag(_has_inaccurate_degree(*arguments) | _has_cancelled(*arguments), Status.INACCURATE)


@compiled()
def _compose(outer: Derivatives, inner: Derivatives) -> tuple[Derivatives, jax.Array]:
    order = min(outer.order, inner.order)
    g, f = flat_derivatives(truncated(outer, min(outer.order, order + 1))), flat_derivatives(truncated(inner, order))
    dtype, eps = f.table.dtype, max(float(jnp.finfo(each.table.dtype).eps) for each in (g, f))
    is_mismatched = _is_mismatched(g.point.astype(dtype), inner, eps)
    recentred = _recentred(g.table.astype(dtype), f.table[0] - g.point.astype(dtype), min(outer.order, order + 1))
    composed = functools.partial(substitute, dim=len(f.point), order=order)
    table, status = _with_accuracy_flag(
        composed, len(f.point), order, recentred[: multiindex.count(len(g.point), order)], f.table
    )
    status |= truncated(outer, order).status | f.flags.astype(jnp.int32) | flag(is_mismatched, Status.MISMATCHED)
    table = jnp.where(is_mismatched, jnp.nan, table)
    return from_table(f.point, table, order, f.inputs, g.outputs, status), is_mismatched


def invert(data: Derivatives) -> Derivatives:
    """The derivatives of the inverse function f⁻¹, from those of f, by series reversion.

    Args:
        data: The derivatives of f at a, to order 1 or more. f must return as many numbers as it takes.

    Returns:
        The `Derivatives` of f⁻¹ at f(a), to the same order. They carry the flag `SINGULAR` if the Jacobian of f is
        singular, or `INACCURATE` if rounding error has cost over half the digits.

    Raises:
        ValueError: If `data` has order 0, or if f's input and output differ in size.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> print(tj.invert(tj.derivatives(jnp.exp, 0.0, 3)))
        Derivatives to order 3
          a: 1
          terms: 1 h - 0.5 h^2 + 0.3333 h^3
          status: OK
    """
    _require_data("data", data)
    flat = flat_derivatives(data)
    if flat.inputs.size != flat.outputs.size:
        raise ValueError(f"`data` must be of a square map, but f takes {flat.inputs} and gives {flat.outputs}.")
    if data.order == 0:
        raise ValueError("`data` must be of order 1 or more: an inverse needs the Jacobian.")
    check_size(flat.inputs.size, data.order)
    return _invert(data)


def _equilibrated_inverse(slopes: jax.Array) -> jax.Array:
    """Invert a matrix after scaling its rows and columns to size 1, so that units do not affect the pivoting."""
    rows = jax.lax.stop_gradient(jnp.max(jnp.abs(slopes), axis=1, keepdims=True))
    columns = jax.lax.stop_gradient(jnp.max(jnp.abs(slopes / rows), axis=0, keepdims=True))
    return jnp.linalg.inv(slopes / rows / columns) / columns.T / rows.T


def _is_singular(data: Derivatives, inverse: jax.Array) -> jax.Array:
    """Whether rounding error could change the Jacobian's determinant by its own size. The test is free of units."""
    table, _, _, a, _ = flat_derivatives(data)
    dim, eps = len(a), jnp.finfo(a.dtype).eps
    condition = jnp.sum(jnp.abs(table[1 : dim + 1] * inverse.T))
    point_error = 0.0 * condition
    if data.order > 1:
        # The rounding of `a` changes the Jacobian too: the slope of cos at the float nearest π is not quite 0.
        second_order = jnp.abs(table[multiindex.raised_rows(dim, 1)[1:]])
        point_error = jnp.sum(jnp.sum(second_order * jnp.abs(a)[None, :, None], axis=1) * jnp.abs(inverse.T))
    return ~(_JACOBIAN_ULPS * eps * (condition + point_error) < 1) & jnp.all(jnp.isfinite(table))


@compiled()
def _invert(data: Derivatives) -> Derivatives:
    table, _, outputs, a, inputs = flat_derivatives(data)
    slopes = slice(1, len(a) + 1)
    terms, status = _with_accuracy_flag(
        lambda x: revert(x, _equilibrated_inverse(x[slopes]), data.order), len(a), data.order, table
    )
    is_singular = _is_singular(data, _equilibrated_inverse(table[slopes]))
    status = data.status | jnp.where(is_singular, Status.SINGULAR.value, status)
    return from_table(
        table[0], jnp.where(is_singular, jnp.nan, terms).at[0].set(a), data.order, outputs, inputs, status
    )
