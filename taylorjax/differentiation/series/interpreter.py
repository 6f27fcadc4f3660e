"""Runs a jaxpr on series, equation by equation."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from taylorjax.differentiation.fingerprint import constant, is_hashable
from taylorjax.differentiation.series import control, derivative_rule, elementary, library, linear, ordering, special
from taylorjax.differentiation.series.algebra import Algebra, Series
from taylorjax.differentiation.series.operation import (
    CALLS,
    Memo,
    Operation,
    Rule,
    aval_of,
    called_jaxpr,
    is_inexact,
    open_jaxpr,
)
from taylorjax.differentiation.series.packed import algebra_for
from taylorjax.differentiation.series.ridge import Ridge, common_direction

_LOCALLY_CONSTANT = frozenset(["stop_gradient", "floor", "ceil", "round", "bitcast_convert_type"])
_ELEMENTWISE = elementary.RULES | special.RULES
_RULES: dict[str, Rule] = linear.RULES | ordering.RULES | control.RULES
_ARITHMETIC = frozenset(["add", "add_any", "sub", "neg", "mul", "div"])

Value = Series | Ridge


@functools.lru_cache(maxsize=256)
def _needed(jaxpr: core.Jaxpr, wanted: tuple[bool, ...]) -> tuple[frozenset[Any], frozenset[Any]]:
    """The variables whose value is used, and those whose whole series is.

    A derivative rule often recomputes the function's value and no more. Expanding that too would recurse.
    """
    used = {var for var in jaxpr.outvars if isinstance(var, core.Var)}
    expanded = {var for var, want in zip(jaxpr.outvars, wanted) if want and isinstance(var, core.Var)}
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or used.intersection(eqn.outvars):
            used.update(var for var in eqn.invars if isinstance(var, core.Var))
        outputs, name = _wanted(eqn, expanded), eqn.primitive.name
        if not any(outputs) or name in _LOCALLY_CONSTANT:
            continue
        inputs = [True] * len(eqn.invars)
        if name in CALLS:
            inner = open_jaxpr(called_jaxpr(eqn))[0]
            inputs = [var in _needed(inner, outputs)[1] for var in inner.invars]
        elif name == "custom_linear_solve":
            inputs = linear.linear_solve_operands(eqn)
        expanded.update(var for var, need in zip(eqn.invars, inputs) if need and isinstance(var, core.Var))
    return frozenset(used), frozenset(expanded)


def _wanted(eqn: core.JaxprEqn, expanded: Any) -> tuple[bool, ...]:
    return tuple(var in expanded and is_inexact(var) for var in eqn.outvars)


def _plain(algebra: Algebra, x: Value) -> Series:
    return x.spread(algebra_for(1, algebra.order)) if isinstance(x, Ridge) else x


def _value(x: Value) -> Any:
    return x.profile.value if isinstance(x, Ridge) else x.value


def _varies(x: Value) -> bool:
    return isinstance(x, Ridge) or bool(x.blocks)


def _elementwise(op: Operation, rule: elementary.Rule, value: jax.Array, operands: Sequence[Value]) -> Value:
    name, algebra = op.eqn.primitive.name, op.algebra
    varies = list(map(_varies, operands))
    is_affine = name in _ARITHMETIC and not (name == "mul" and all(varies)) and not (name == "div" and varies[1])
    ridge = common_direction(algebra, operands, value.shape, may_start=not is_affine)
    series = ridge[1] if ridge else [_plain(algebra, x) for x in operands]
    keeps_scalars = name in _ARITHMETIC or name == "pow"
    series = [x if keeps_scalars and not x.blocks else x.broadcast(value.shape) for x in series]
    result = rule(algebra_for(1, algebra.order) if ridge else algebra, value, *series).at(value)
    result = result.map_blocks(lambda block: block.astype(value.dtype) if block.dtype != value.dtype else block)
    return Ridge(ridge[0], result) if ridge and result.blocks else result


def _apply(op: Operation, operands: Sequence[Value]) -> Sequence[Value]:
    name = op.eqn.primitive.name
    if not any(op.wanted) or name in _LOCALLY_CONSTANT or not any(map(_varies, operands)):
        return [Series(value) for value in op.bind(*map(_value, operands))]
    rule = _ELEMENTWISE.get(name)
    if name == "integer_pow":
        rule = functools.partial(elementary.integer_power, exponent=op.eqn.params["y"])
    if known := library.Known(len(operands), (rule,)) if rule else library.recognise(op.eqn):
        pairs = zip(known.rules, op.bind(*map(_value, operands)))
        return [_elementwise(op, rule, value, operands[-known.arity :]) for rule, value in pairs]
    if name in CALLS:
        return _run(op.algebra, called_jaxpr(op.eqn), operands, op.wanted, op.memo)
    series = [_plain(op.algebra, x) for x in operands]
    if name in _RULES:
        return _RULES[name](op, *series)
    results = derivative_rule.expand(name, op.bind, series, op.wanted, op.algebra, interpret, op.memo)
    return [linear.mend_determinant(op, *series, *results)] if library.is_determinant(op.eqn) else results


def _apply_once(op: Operation, operands: Sequence[Value]) -> Sequence[Value]:
    """Equal operations on the same values give the same objects, so that later ones can be matched too."""
    inputs = tuple((constant(_value(x)), _varies(x)) for x in operands)
    key = op.eqn.primitive, tuple(op.eqn.params.items()), inputs, op.algebra, op.wanted
    if op.eqn.effects or not is_hashable(key):
        return _apply(op, operands)
    if key not in op.memo:
        op.memo[key] = _apply(op, operands)
    return op.memo[key]


def _run(
    algebra: Algebra, closed: Any, operands: Sequence[Value], wanted: tuple[bool, ...] | None, memo: Memo
) -> Sequence[Value]:
    jaxpr, constants = open_jaxpr(closed)
    wanted = tuple(map(is_inexact, jaxpr.outvars)) if wanted is None else wanted
    if algebra.order == 0:
        return [Series(value) for value in jax.core.eval_jaxpr(jaxpr, constants, *map(_value, operands))]
    if any(hasattr(var.aval, "inner_aval") for eqn in jaxpr.eqns for var in eqn.outvars):
        # Derivatives flow through mutable references unseen, so only JAX itself can follow them.
        function = functools.partial(jax.core.eval_jaxpr, jaxpr, constants)
        series = [_plain(algebra, x) for x in operands]
        return derivative_rule.expand("jax.new_ref", function, series, wanted, algebra, interpret, memo)
    used, expanded = _needed(jaxpr, wanted)
    values: dict[Any, Value] = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(Series, constants), *operands]))

    def read(var: Any) -> Value:
        if isinstance(var, core.Literal):
            return Series(np.asarray(var.val, aval_of(var).dtype))
        return values[var] if var in expanded else Series(_value(values[var]))

    for eqn in jaxpr.eqns:
        if eqn.effects or used.intersection(eqn.outvars):
            op = Operation(eqn, algebra, _wanted(eqn, expanded), interpret, memo)
            results = _apply_once(op, [read(var) for var in eqn.invars])
            values.update((var, x if is_inexact(var) else Series(_value(x))) for var, x in zip(eqn.outvars, results))
    return [read(var) for var in jaxpr.outvars]


def interpret(
    algebra: Algebra,
    jaxpr: Any,
    operands: Sequence[Series],
    wanted: tuple[bool, ...] | None = None,
    memo: Memo | None = None,
) -> list[Series]:
    return [_plain(algebra, x) for x in _run(algebra, jaxpr, operands, wanted, {} if memo is None else memo)]
