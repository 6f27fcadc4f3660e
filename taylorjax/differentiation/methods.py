"""The entry point, and the choice between the ways to differentiate."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp

from taylorjax.differentiation import directional, expansion, nested
from taylorjax.differentiation.data import Derivatives, from_table
from taylorjax.differentiation.passes import verdicts
from taylorjax.differentiation.passes.interpreter import is_smooth
from taylorjax.layout import Function, PyTree, flatten_point
from taylorjax.numerics import matmul
from taylorjax.polynomials import multiindex
from taylorjax.status import Status, flag
from taylorjax.tracing import Program, compiled, is_eager, trace, tuned
from taylorjax.tracing.custom_rules import is_built_in
from taylorjax.tracing.jaxprs import CUSTOM_CALLS, equations

METHODS = ("auto", "series", "jacfwd", "jet")
# Measured on the derivatives benchmark: below this, chunks of points only take longer to compile.
_LEAST_CHUNKED_ORDER = 3


def derivatives(f: Function, a: PyTree, order: int, method: str = "auto") -> Derivatives:
    """All partial derivatives of `f` at `a`, up to total degree `order`.

    Args:
        f: A JAX function of one argument. It may return any pytree of real arrays.
        a: The point: a scalar, an array or a pytree of them. A list of numbers is a vector.
        order: A static integer.
        method: "auto", or to compare methods "series", "jacfwd" or "jet".

    Returns:
        `Derivatives`. `data[alpha]` is D^α f(a), and `.status` is 0 unless f has a kink at `a` or digits were lost.

    Example:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> print(tj.derivatives(jnp.sin, 0.0, 5))
        Derivatives to order 5
          a: 0
          terms: 1 h - 0.1667 h^3 + 0.008333 h^5
          status: OK
    """
    point, inputs = flatten_point("a", a)
    order = multiindex.check_order(inputs.size, order)
    return differentiate(trace("f", f, inputs, point), point, order, check_method(method))


def check_method(method: str) -> str:
    if method not in METHODS:
        raise ValueError(f"`method` must be one of {METHODS}, got {method!r}.")
    return method


def differentiate(program: Program, point: jax.Array, order: int, method: str = "auto") -> Derivatives:
    # A call on its own waits for the compiler far longer than for its kernels.
    return _differentiate(program, point, order, method, is_tuned=not is_eager())


@compiled("order", "method", "is_tuned")
def _differentiate(program: Program, point: jax.Array, order: int, method: str, is_tuned: bool) -> Derivatives:
    if method in ("auto", "series"):
        # Series arithmetic is the only method that is right on every function, and is seldom slower.
        expand = functools.partial(expansion.tables_with_status, order=order, may_reverse=method == "auto")
        run = functools.partial(tuned, expand, may_chunk=order >= _LEAST_CHUNKED_ORDER) if is_tuned else expand
        (table,), status = run(program, point)
    else:
        table, status = _by_jax(program, point, order, method)
    return from_table(point, table, order, program.inputs, program.outputs, status)


def differentiate_watching(
    program: Program,
    watched: Callable[[jax.Array], list[jax.Array]],
    point: jax.Array,
    order: int,
    method: str,
    wanted: int,
) -> tuple[Derivatives, list[jax.Array], int]:
    """`watched` is `program` with further results. Adds their tables, and the order of those, at most the `wanted`."""
    if method == "auto" and expansion.goes_in_reverse(program, point, order):
        # Any more would cost more than f's own derivatives.
        wanted = max(1, min(wanted, 2, order - 1))
    elif method in ("auto", "series") and wanted == order:
        (table, *further), status = expansion.tables_with_status(watched, point, order)
        return from_table(point, table, order, program.inputs, program.outputs, status), further, order
    further = expansion.tables_with_status(watched, point, wanted, is_checked=False)[0][1:]
    return differentiate(program, point, order, method), further, wanted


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
    (right,), found = expansion.tables_with_status(*jax.lax.stop_gradient((program, point)), order)
    is_wrong = verdicts.has_lost_digits(right, jax.lax.stop_gradient(table) - right, len(point), order)
    return table, status | found | flag(is_wrong, Status.INACCURATE)


def in_basis(f: Callable[[jax.Array], jax.Array], point: jax.Array, basis: jax.Array, order: int) -> jax.Array:
    """The (N, outputs) Taylor coefficients of z ↦ f(point + basis · z)."""
    origin = jnp.zeros_like(point, shape=basis.shape[1])
    return expansion.taylor_coefficients(lambda z: f(point + matmul(basis, z)), origin, order)


@contextlib.contextmanager
def _pointing_to_series(method: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # `jet` in particular raises all kinds.
        raise ValueError(
            f'`method`="{method}" cannot expand this `f` ({type(error).__name__}: {error}). Use method="series".'
        ) from error
