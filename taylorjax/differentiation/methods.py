"""The entry point, and the choice between the ways to differentiate."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from taylorjax import multiindex
from taylorjax.differentiation import directional, nested
from taylorjax.differentiation.data import Derivatives, from_table
from taylorjax.differentiation.program import Program, trace
from taylorjax.layout import PyTree, flatten_point

METHODS = ("auto", "jacfwd", "jet")


def derivatives(f: Callable[[Any], Any], a: PyTree, order: int, method: str = "auto") -> Derivatives:
    """All partial derivatives of `f` at `a`, up to total degree `order`."""
    point, inputs = flatten_point("a", a)
    order = multiindex.check_order(inputs.size, order)
    return differentiate(trace("f", f, inputs, point.dtype), point, order, check_method(method))


def check_method(method: str) -> str:
    if method not in METHODS:
        raise ValueError(f"`method` must be one of {METHODS}, got {method!r}.")
    return method


@functools.partial(jax.jit, static_argnames=("order", "method"))
def differentiate(program: Program, point: jax.Array, order: int, method: str = "auto") -> Derivatives:
    status: jax.Array | int = 0
    if method == "jet":
        table, status = directional.coefficients(program, point, order)
    else:
        table = nested.coefficients(program, point, order)
    return from_table(point, table, order, program.inputs, program.outputs, status)
