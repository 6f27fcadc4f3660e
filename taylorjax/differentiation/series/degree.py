"""Upper bounds on polynomial degree, read off a jaxpr. A function that is no polynomial has degree ∞."""

import math
from collections.abc import Sequence
from typing import Any

from jax.extend import core

from taylorjax.differentiation.series import linear
from taylorjax.differentiation.series.operation import CALLS, called_jaxpr, is_inexact, open_jaxpr


def degree_after(eqn: core.JaxprEqn, degrees: Sequence[float]) -> float:
    """The degree of the results of an operation that is not a call."""
    name, highest = eqn.primitive.name, max(degrees, default=0)
    if highest == 0 and not eqn.effects:
        return 0
    if not all(map(is_inexact, eqn.outvars)):
        return math.inf
    if name in linear.AFFINE or name in ("add", "add_any", "sub", "neg") or (name == "div" and degrees[1] == 0):
        return highest
    if name in linear.BILINEAR or name == "mul":
        return sum(degrees)
    exponent = {"square": 2, "integer_pow": eqn.params.get("y")}.get(name)
    if name == "pow" and isinstance(eqn.invars[1], core.Literal):
        exponent = eqn.invars[1].val
    return highest * float(exponent) if exponent is not None and exponent > 0 and exponent % 1 == 0 else math.inf


def output_degrees(closed: Any, inputs: Sequence[float]) -> list[float]:
    jaxpr, _ = open_jaxpr(closed)
    degrees = dict(zip(jaxpr.invars, inputs))

    def read(var: Any) -> float:
        return degrees.get(var, 0) if isinstance(var, core.Var) else 0

    for eqn in jaxpr.eqns:
        operands = [read(var) for var in eqn.invars]
        if eqn.primitive.name in CALLS:
            degrees.update(zip(eqn.outvars, output_degrees(called_jaxpr(eqn), operands)))
        else:
            degrees.update(dict.fromkeys(eqn.outvars, degree_after(eqn, operands)))
    return [read(var) for var in jaxpr.outvars]
