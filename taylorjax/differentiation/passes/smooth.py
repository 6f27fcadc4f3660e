"""Applies the rules of operations that take no decision.

It also passes on what a `Value` holds besides its coefficients: its ridge direction, variables, root and `nearby`.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation.passes.values import Value, in_common_variables
from taylorjax.differentiation.rules import library, linear, ordering, roots, ties
from taylorjax.differentiation.rules.operation import Need, Operation, Rule
from taylorjax.differentiation.rules.scope import Diagnostic
from taylorjax.differentiation.series import elementary, special
from taylorjax.differentiation.series.algebra import Series
from taylorjax.differentiation.series.layouts import algebra_for
from taylorjax.differentiation.series.ridge import common_direction
from taylorjax.program.jaxprs import aval_of, is_inexact
from taylorjax.program.library import Known
from taylorjax.program.primitives import Kind, row_of

_ARITHMETIC = frozenset(["add", "add_any", "sub", "neg", "mul", "div"])
# Operations that are exact, or so nearly that they need no jitter: rescaling the variables already changes their
# rounding errors.
_EXACT = _ARITHMETIC | {"square", "integer_pow"}
_ELEMENTWISE = elementary.RULES | special.RULES
_RULES: dict[str, Rule] = linear.RULES | ordering.CUMULATIVE


def _singular_operand(op: Operation, name: str) -> int | None:
    """The index of the operand that makes the operation singular when it is 0, if there is one."""
    domains = row_of(op.eqn).domains if name == op.eqn.primitive.name else ()
    return next((each.operand for each in domains if each.low == 0 and not each.is_bounded), None)


def _elementwise(op: Operation, name: str, rule: elementary.Rule, value: jax.Array, operands: Sequence[Value]) -> Value:
    """Apply an elementwise `rule` in the cheapest form that the operands share. `value` is the result's value."""
    varies = [bool(x.series.blocks) for x in operands]
    is_affine = name in _ARITHMETIC and not (name == "mul" and all(varies)) and not (name == "div" and varies[1])
    operands, algebra, variables = in_common_variables(operands, op.algebra)
    ridge = common_direction(algebra, [x.form for x in operands], value.shape, may_start=not is_affine)
    algebra = algebra_for(1, algebra.order) if ridge else algebra
    series = ridge[1] if ridge else [x.own_series(algebra.order) for x in operands]
    keeps_scalars = name in _ARITHMETIC or name == "pow"
    series = [x if keeps_scalars and not x.blocks else x.broadcast(value.shape) for x in series]

    singular = _singular_operand(op, name)
    if singular is not None and varies[singular] and op.scope.side is not None:
        op.scope.record(Diagnostic.RATE, algebra.rate(series[singular]))
    if name == "sqrt":
        op.scope.record(Diagnostic.ZERO_NORM, roots.is_zero_norm(algebra, series[0]))

    if name not in _EXACT:
        value = op.scope.jittered(value)
    result = rule(algebra, value, *series).at(value)
    result = result.map_blocks(lambda block: block.astype(value.dtype) if block.dtype != value.dtype else block)
    return Value(result, ridge and ridge[0], variables=variables) if result.blocks else Value(result)


def _rearranged_inputs(op: Operation, inputs: np.ndarray) -> list[np.ndarray] | None:
    """Apply a slice, split or reshape to the variable indices `inputs`. None for any other operation."""
    name, params = op.eqn.primitive.name, op.eqn.params
    if name == "slice":
        strides = params["strides"] or [1] * inputs.ndim
        return [np.asarray(inputs[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))])]
    if name == "unstack":
        return list(map(np.asarray, np.moveaxis(inputs, params["axis"], 0)))
    if name == "split":
        return np.split(inputs, np.cumsum(params["sizes"])[:-1], params["axis"])
    is_reshaped = name == "squeeze" or (name == "reshape" and params["dimensions"] is None)
    return [inputs.reshape(aval_of(op.eqn.outvars[0]).shape)] if is_reshaped else None


def _linear(op: Operation, name: str, operands: Sequence[Value]) -> list[Value]:
    """Apply a rule in `_RULES`. A linear or bilinear one runs in only the variables that its operands depend on."""
    if row_of(op.eqn).kind not in (Kind.MOVE, Kind.LINEAR, Kind.BILINEAR):
        return list(map(Value, _RULES[name](op, *(x.plain(op.algebra) for x in operands))))
    narrow, algebra, variables = in_common_variables(operands, op.algebra)
    series = _RULES[name](dataclasses.replace(op, algebra=algebra), *(x.own_series(algebra.order) for x in narrow))
    results = [Value(y, variables=variables if y.blocks else None) for y in series]
    parts = None if operands[0].inputs is None else _rearranged_inputs(op, operands[0].inputs)
    return [y.as_input_slice(part, op.algebra) for y, part in zip(results, parts)] if parts else results


def _past_singularity(op: Operation, operand: Series, y: Value) -> Value:
    """Replace a non-finite value at a singularity by the value a small step along the ray.

    A pass that follows its ray bypasses any guard against 0/0. The series is then not finite in any case, but a NaN
    value could also change when a loop stops.
    """
    is_singular = op.scope.is_followed & (operand.value == 0) & ~jnp.isfinite(y.value)
    return y.at(jnp.where(is_singular, jax.lax.stop_gradient(y.series.nearby_value), y.value))


def _with_nearby(
    op: Operation, operands: Sequence[Value], results: list[Value], sources: Sequence[Value]
) -> list[Value]:
    """Attach `Series.nearby` to the `results`, by applying the operation to the nearby values of the `operands`.

    The results' series were computed from the `sources`, and are faithful (see `Nearby`) only if those all are.
    """
    if all(x.series.nearby is None for x in operands) or not any(map(is_inexact, op.eqn.outvars)):
        return results
    is_faithful = all(x.series.is_faithful for x in sources)
    return [
        y._replace(series=y.series.with_nearby(nearby, is_faithful and bool(y.series.blocks)))
        for y, nearby in zip(results, op.bind(*(x.series.nearby_value for x in operands)))
    ]


def with_roots(op: Operation, name: str, operands: Sequence[Value], results: list[Value]) -> list[Value]:
    """Track square roots through an operation, and expand an even function of a root from its radicand."""
    y, known = results[0], [x.root for x in operands]
    if not y.series.blocks:
        return results
    lazy = [functools.partial(x.without_nearby, op.algebra) for x in operands]
    if not any(known):
        return [y._replace(root=roots.root_created(op, name, y.value, lazy)), *results[1:]]
    even = roots.even_function(op, name, known, operands[-1].value, functools.partial(y.without_nearby, op.algebra))
    if even is not None:
        return [Value(y.series._replace(blocks=even.blocks))]
    return [
        y._replace(root=roots.root_created(op, name, y.value, lazy) or roots.root_propagated(op, name, known, lazy)),
        *results[1:],
    ]


def _needs_series(op: Operation, operands: Sequence[Value]) -> bool:
    return op.need >= Need.DECISION and any(x.series.blocks for x in operands)


def _values_only(op: Operation, operands: Sequence[Value]) -> list[Value]:
    return [Value(Series(value)) for value in op.bind(*(x.value for x in operands))]


def values(op: Operation, operands: Sequence[Value]) -> list[Value]:
    """The results' values at the expansion point and the nearby point, with no higher coefficients."""
    return _with_nearby(op, operands, _values_only(op, operands), operands)


def apply(op: Operation, operands: Sequence[Value]) -> list[Value]:
    """Expand a primitive in `demand.SMOOTH`, or `stop_gradient`."""
    name = op.eqn.primitive.name
    if ties.has_cut(op.eqn):
        operands = [operands[0].at(ties.off_cut(op, *(x.plain(op.algebra) for x in operands))), *operands[1:]]
    if name == "stop_gradient" or not _needs_series(op, operands):
        results = _values_only(op, operands)
    elif name in _RULES:
        results = _linear(op, name, operands)
    else:
        rule = _ELEMENTWISE.get(name) or functools.partial(elementary.integer_power, exponent=op.eqn.params["y"])
        results = [_elementwise(op, name, rule, _values_only(op, operands)[0].value, operands)]
    results = with_roots(op, name, operands, _with_nearby(op, operands, results, operands))
    singular = _singular_operand(op, name)
    if singular is not None and operands[singular].series.nearby is not None:
        return [_past_singularity(op, operands[singular].series, *results)]
    return results


def apply_known(op: Operation, known: Known, operands: Sequence[Value], arguments: list[Value]) -> list[Value]:
    """Expand the equation that gives the results of a `known` composite function, from that function's `arguments`."""
    results = _values_only(op, operands)
    if not _needs_series(op, arguments):
        return _with_nearby(op, operands, results, arguments)
    if rules := library.ELEMENTWISE.get(known.name):
        results = [_elementwise(op, known.name, rule, y.value, arguments) for rule, y in zip(rules, results)]
    else:
        if replacement := library.REPLACEMENTS.get(known.name):
            series = op.lift(replacement, *arguments)
        else:
            series = library.RULES[known.name](op, *(x.plain(op.algebra) for x in arguments))
        results = [Value(x.at(y.value)) for x, y in zip(series, results)]
    return with_roots(op, known.name, arguments, _with_nearby(op, operands, results, arguments))
