"""The entry point, and the choice between the ways to differentiate."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import multiindex
from taylorjax.differentiation import directional, nested
from taylorjax.differentiation.data import Derivatives, from_table
from taylorjax.differentiation.program import Program, trace
from taylorjax.differentiation.series import expansion
from taylorjax.differentiation.series.degree import output_degrees
from taylorjax.layout import PyTree, flatten_point
from taylorjax.numerics import matmul

METHODS = ("auto", "series", "jacfwd", "jet")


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
    if method in ("auto", "series"):
        # Series arithmetic is the only method that is right on every function, and is seldom slower.
        table = expansion.coefficients(program, point, order, may_reverse=method == "auto")
    else:
        with _pointing_to_series(method):
            if method == "jet":
                table, status = directional.coefficients(program, point, order)
            else:
                table = nested.coefficients(program, point, order)
    return from_table(point, table, order, program.inputs, program.outputs, status)


def in_basis(f: Callable[[jax.Array], jax.Array], point: jax.Array, basis: jax.Array, order: int) -> jax.Array:
    """The (N, outputs) Taylor coefficients of z ↦ f(point + basis · z)."""
    origin = jnp.zeros_like(point, shape=basis.shape[1])
    return expansion.coefficients(lambda z: f(point + matmul(basis, z)), origin, order, may_reverse=True)


def polynomial_degrees(program: Program) -> np.ndarray:
    """An upper bound on the degree of each output; ∞ unless it is provably a polynomial."""
    constants, extra = (len(jax.tree.leaves(tree)) for tree in (program.constants, program.extra))
    degrees = output_degrees(program.code.jaxpr, [0] * constants + [1] * len(program.inputs.shapes) + [0] * extra)
    return np.concatenate(
        [np.broadcast_to(each, shape).ravel() for each, shape in zip(degrees, program.outputs.shapes)]
    )


@contextlib.contextmanager
def _pointing_to_series(method: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # `jet` in particular raises all kinds.
        raise ValueError(
            f'`method`="{method}" cannot expand this `f` ({type(error).__name__}: {error}). Use method="series".'
        ) from error
