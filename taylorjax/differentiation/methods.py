"""The entry point, and the choice between the ways to differentiate."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import multiindex
from taylorjax.differentiation import directional, nested
from taylorjax.differentiation.compilation import compiled
from taylorjax.differentiation.custom_rules import is_built_in
from taylorjax.differentiation.data import Derivatives, from_table
from taylorjax.differentiation.jaxprs import CUSTOM_CALLS, equations
from taylorjax.differentiation.program import Program, trace
from taylorjax.differentiation.series import expansion, verdicts
from taylorjax.differentiation.series.degree import output_degrees
from taylorjax.differentiation.series.interpreter import is_smooth
from taylorjax.layout import PyTree, flatten_point
from taylorjax.numerics import matmul
from taylorjax.status import Status, flag

METHODS = ("auto", "series", "jacfwd", "jet")


def derivatives(f: Callable[[Any], Any], a: PyTree, order: int, method: str = "auto") -> Derivatives:
    """All partial derivatives of `f` at `a`, up to total degree `order`."""
    point, inputs = flatten_point("a", a)
    order = multiindex.check_order(inputs.size, order)
    return differentiate(trace("f", f, inputs, point), point, order, check_method(method))


def check_method(method: str) -> str:
    if method not in METHODS:
        raise ValueError(f"`method` must be one of {METHODS}, got {method!r}.")
    return method


@compiled("order", "method")
def differentiate(program: Program, point: jax.Array, order: int, method: str = "auto") -> Derivatives:
    if method in ("auto", "series"):
        # Series arithmetic is the only method that is right on every function, and is seldom slower.
        table, status = expansion.coefficients_with_status(program, point, order, may_reverse=method == "auto")
    else:
        table, status = _by_jax(program, point, order, method)
    return from_table(point, table, order, program.inputs, program.outputs, status)


def _by_jax(program: Program, point: jax.Array, order: int, method: str) -> tuple[jax.Array, jax.Array]:
    """JAX's own rules are wrong at ties and on approximants, so where f has any, series arithmetic checks them."""
    jaxpr, status = program.code.jaxpr.jaxpr, jnp.int32(0)
    with _pointing_to_series(method):
        if method == "jacfwd":
            table = nested.coefficients(program, point, order)
        elif any(eqn.primitive.name in CUSTOM_CALLS and not is_built_in(eqn) for eqn in equations(jaxpr)):
            raise TypeError("`jet` would ignore its custom derivative rule")
        else:
            table, status = directional.coefficients(program, point, order)
    if is_smooth(jaxpr):
        return table, status
    right, found = expansion.coefficients_with_status(*jax.lax.stop_gradient((program, point)), order, False)
    is_wrong = verdicts.has_lost_digits(right, jax.lax.stop_gradient(table) - right, len(point), order)
    return table, status | found | flag(is_wrong, Status.INACCURATE)


def in_basis(f: Callable[[jax.Array], jax.Array], point: jax.Array, basis: jax.Array, order: int) -> jax.Array:
    """The (N, outputs) Taylor coefficients of z ↦ f(point + basis · z)."""
    origin = jnp.zeros_like(point, shape=basis.shape[1])
    return expansion.coefficients(lambda z: f(point + matmul(basis, z)), origin, order)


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
