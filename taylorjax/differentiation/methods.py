"""The entry point, and the choice between the ways to differentiate."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp

from taylorjax.differentiation import directional, expansion, nested
from taylorjax.differentiation.data import Derivatives, flat_derivatives, from_table
from taylorjax.differentiation.passes import audit, flags
from taylorjax.differentiation.passes.interpreter import is_smooth
from taylorjax.differentiation.strategy import Checks, Request, choose
from taylorjax.layout import Function, PyTree, flatten_point
from taylorjax.numerics import matmul
from taylorjax.polynomials import multiindex
from taylorjax.program import Context, Program, compiled, current_context, trace, tuned
from taylorjax.program.analysis import Analysis
from taylorjax.program.custom_rules import is_built_in
from taylorjax.program.jaxprs import equations
from taylorjax.program.primitives import CUSTOM_CALLS
from taylorjax.status import Status, flag

T = TypeVar("T")

_JAX_METHODS = ("jacfwd", "jet")
METHODS = ("auto", "series", "compact", "unrolled", *_JAX_METHODS)
# Chunks of points gain from this order on, on the derivatives benchmark. Below it there are no products of series.
_LEAST_CHUNKED_ORDER = 2


def derivatives(f: Function, a: PyTree, order: int, method: str = "auto") -> Derivatives:
    """All partial derivatives of `f` at `a`, up to total degree `order`.

    Args:
        f: A JAX function of one argument. It may return any pytree of real arrays.
        a: The point: a scalar, an array or a pytree of them. A list of numbers is a vector.
        order: A static integer.
        method: "compact" compiles soonest, and "unrolled" runs fastest. "series" chooses between them by the size of
            f, as does "auto", which may also use reverse mode. "jacfwd" and "jet" are JAX's own, for comparison.

    Returns:
        `Derivatives`. `data[alpha]` is D^α f(a), and `.status` is 0 unless f has a kink at `a` or digits were lost.

    Examples:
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


def screened(
    run: Callable[[Request], tuple[Derivatives, T]], f: Program, point: jax.Array, order: int, method: str
) -> tuple[Derivatives, T]:
    """The result of `run`, which differentiates f and may do more, with all checks.

    Outside a trace, the audit is compiled only for a point that needs it.
    """
    request = Request(method, Checks.AUDIT, current_context())
    # A smooth f has no audit to save, and screening would wait for its result.
    if request.context is not Context.ALONE or method in _JAX_METHODS or is_smooth(f.code.jaxpr.jaxpr):
        return run(request)
    data, rest = run(request._replace(checks=Checks.SCREEN))
    status = int(jax.device_get(flat_derivatives(data).flags))
    if status & audit.IS_TIED:
        return run(request)
    return _differentiate(f, point, order, request) if status & audit.IS_SUSPECT else data, rest


def differentiate(f: Program, point: jax.Array, order: int, method: str = "auto") -> Derivatives:
    return screened(lambda request: (_differentiate(f, point, order, request), None), f, point, order, method)[0]


@compiled("order", "request")
def _differentiate(f: Program, point: jax.Array, order: int, request: Request) -> Derivatives:
    expand = functools.partial(expansion.by_series, order=order, request=request)
    if request.method in _JAX_METHODS:
        table, status = _by_jax(f, point, order, request)
    elif request.context is Context.ALONE:
        # It waits for the compiler far longer than for its kernels.
        table, status = expand(f, point)
    else:
        table, status = tuned(expand, f, point, may_chunk=order >= _LEAST_CHUNKED_ORDER)
    return from_table(point, table, order, f.inputs, f.outputs, status)


def differentiate_recording(
    f: Program,
    analysis: Analysis,
    point: jax.Array,
    order: int,
    request: Request,
    recorded: Callable[[jax.Array], list[jax.Array]] | None,
    wanted: int,
) -> tuple[Derivatives, list[jax.Array], int]:
    """The derivatives of f, the tables of the further results that `recorded` has, and the order of those tables.

    `recorded` is f with further results, and `analysis` is that of f. That order is at most the `wanted` one.
    """
    if recorded is None:
        return _differentiate(f, point, order, request), [], wanted
    strategy, (traced, point) = choose(analysis, order, request), expansion.traced_at(recorded, point)
    if strategy.is_reverse:
        # Any more would cost more than f's own derivatives.
        wanted = max(1, min(wanted, 2, order - 1))
    elif request.method not in _JAX_METHODS and wanted == order:
        (table, *further), status = expansion.all_tables(traced, point, order, strategy)
        return from_table(point, table, order, f.inputs, f.outputs, status), further, order
    further = expansion.all_tables(traced, point, wanted, strategy._replace(checks=Checks.ONE_SIDE))[0][1:]
    return _differentiate(f, point, order, request), further, wanted


def _by_jax(program: Program, point: jax.Array, order: int, request: Request) -> tuple[jax.Array, jax.Array]:
    """JAX's own rules are wrong at ties and on approximants, so where f has any, series arithmetic checks them."""
    jaxpr, method, status = program.code.jaxpr.jaxpr, request.method, jnp.int32(0)
    with _pointing_to_series(method):
        if method == "jacfwd":
            table = nested.coefficients(program, point, order)
        elif any(eqn.primitive.name in CUSTOM_CALLS and not is_built_in(eqn) for eqn in equations(jaxpr)):
            raise TypeError("`jet` would ignore its custom derivative rule")
        else:
            table, status = directional.coefficients(program, point, order)
    if is_smooth(jaxpr):
        return table, status
    right, found = expansion.by_series(
        *jax.lax.stop_gradient((program, point)), order, request._replace(method="series")
    )
    is_wrong = flags.has_lost_digits(right, jax.lax.stop_gradient(table) - right, len(point), order)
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
