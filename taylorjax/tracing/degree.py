"""Upper bounds on polynomial degree, read off a jaxpr. A function that is no polynomial has degree ∞."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from taylorjax.tracing.jaxprs import (
    AFFINE,
    BILINEAR,
    CALLS,
    AnyJaxpr,
    Atom,
    aval_of,
    cached_by_jaxpr,
    called_jaxpr,
    is_inexact,
    open_jaxpr,
)
from taylorjax.tracing.program import Program


def degree_after(eqn: core.JaxprEqn, degrees: Sequence[float]) -> float:
    """The degree of the results of an operation that is not a call."""
    name, highest = eqn.primitive.name, max(degrees, default=0)
    if highest == 0 and not eqn.effects:
        return 0
    if not all(map(is_inexact, eqn.outvars)):
        return math.inf
    if name in AFFINE or name in ("add", "add_any", "sub", "neg") or (name == "div" and degrees[1] == 0):
        return highest
    if name in BILINEAR or name == "mul":
        return sum(degrees)
    exponent = {"square": 2, "integer_pow": eqn.params.get("y")}.get(name)
    if name == "pow" and isinstance(eqn.invars[1], core.Literal):
        exponent = eqn.invars[1].val
    if exponent is None or np.iscomplexobj(exponent):
        return math.inf
    return highest * float(exponent) if exponent > 0 and exponent % 1 == 0 else math.inf


def _elementwise_degree(eqn: core.JaxprEqn, degrees: list[Any]) -> Any:
    """Element by element where that is easy, so that one nonlinear component does not taint the others."""
    name, params, shape = eqn.primitive.name, eqn.params, getattr(eqn.outvars[0].aval, "shape", ())
    if name in ("concatenate", "stack"):
        parts = [np.broadcast_to(degree, aval_of(var).shape) for degree, var in zip(degrees, eqn.invars)]
        return getattr(np, name)(parts, params["dimension" if name == "concatenate" else "axis"])
    if any(map(np.ndim, degrees)) and is_inexact(eqn.outvars[0]):
        if name in ("add", "sub", "neg", "convert_element_type"):
            return functools.reduce(np.maximum, degrees)
        if name == "mul":
            return sum(degrees)
        if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
            return np.broadcast_to(degrees[0], aval_of(eqn.invars[0]).shape).reshape(shape)
    return degree_after(eqn, [float(np.max(degree, initial=0)) for degree in degrees])


def _output_degrees(closed: AnyJaxpr, inputs: Sequence[Any]) -> list[Any]:
    """Each degree is a number, or an array that broadcasts against its value."""
    jaxpr, _ = open_jaxpr(closed)
    degrees = dict(zip(jaxpr.invars, inputs))

    def read(var: Atom) -> Any:
        return degrees.get(var, 0) if isinstance(var, core.Var) else 0

    for eqn in jaxpr.eqns:
        operands = [read(var) for var in eqn.invars]
        if eqn.primitive.name in CALLS:
            degrees.update(zip(eqn.outvars, _output_degrees(called_jaxpr(eqn), operands)))
        elif eqn.outvars:
            degrees.update(dict.fromkeys(eqn.outvars, _elementwise_degree(eqn, operands)))
    return [read(var) for var in jaxpr.outvars]


_cached_degrees = cached_by_jaxpr(_output_degrees)


def polynomial_degrees(program: Program) -> np.ndarray:
    """An upper bound on the degree of each output; ∞ unless it is provably a polynomial."""
    constants, extra = (len(jax.tree.leaves(tree)) for tree in (program.constants, program.extra))
    degrees = _cached_degrees(program.code.jaxpr, (0,) * constants + (1,) * len(program.inputs.shapes) + (0,) * extra)
    return np.concatenate(
        [np.broadcast_to(each, shape).ravel() for each, shape in zip(degrees, program.outputs.shapes)]
    )
