"""The public `derivatives`, and its dispatch to series arithmetic, nested `jacfwd` or `jet`."""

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
# From this order on, running a `vmap` in cache-sized chunks is faster on the derivatives benchmark. Lower orders have
# no products of series.
_MIN_CHUNKED_ORDER = 2


def derivatives(f: Function, a: PyTree, order: int, method: str = "auto") -> Derivatives:
    """All partial derivatives of `f` at `a`, up to total degree `order`.

    Args:
        f: A JAX function of one argument. It may return any pytree of real arrays.
        a: The expansion point: a scalar, an array or a pytree of them. A list of numbers is a vector.
        order: The highest total degree of the derivatives, as a static integer.
        method: How to differentiate. `"compact"` and `"unrolled"` run f on truncated power series: the first compiles
            faster, and the second runs faster. `"series"` chooses between them by the size of f. `"auto"` does too,
            and may use reverse mode for many inputs and few outputs. `"jacfwd"` and `"jet"` use JAX's own
            transformations, for comparison.

    Returns:
        A `Derivatives` object `data`, in which `data[alpha]` is D^α f(a). `data.status` is 0 unless something went
        wrong, such as a kink of f at `a` or a loss of digits.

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
    """Call `run`, which differentiates f and may compute more, with checks for kinks and rounding error.

    The full checks (`Checks.AUDIT`) are slow to compile. So outside a trace a cheap screening pass runs first, and they
    are compiled only if it finds a tie or a risk of cancellation.
    """
    request = Request(method, Checks.AUDIT, current_context())
    # A smooth f needs no audit anyway, and reading the screening status would block until the result is ready.
    if request.context is not Context.EAGER or method in _JAX_METHODS or is_smooth(f.code.jaxpr.jaxpr):
        return run(request)
    data, rest = run(request._replace(checks=Checks.SCREEN))
    status = int(jax.device_get(flat_derivatives(data).flags))
    if status & audit.IS_TIED:
        return run(request)
    return _differentiate(f, point, order, request) if status & audit.IS_SUSPECT else data, rest


def differentiate(f: Program, point: jax.Array, order: int, method: str = "auto") -> Derivatives:
    """`derivatives` for a function that is already traced, at a flat point."""
    return screened(lambda request: (_differentiate(f, point, order, request), None), f, point, order, method)[0]


@compiled("order", "request")
def _differentiate(f: Program, point: jax.Array, order: int, request: Request) -> Derivatives:
    expand = functools.partial(expansion.by_series, order=order, request=request)
    if request.method in _JAX_METHODS:
        table, status = _by_jax(f, point, order, request)
    elif request.context is Context.EAGER:
        # Outside a trace, compiling takes far longer than running, so the rewrites of `tuned` would not help.
        table, status = expand(f, point)
    else:
        table, status = tuned(expand, f, point, may_chunk=order >= _MIN_CHUNKED_ORDER)
    return from_table(point, table, order, f.inputs, f.outputs, status)


def differentiate_recording(
    f: Program,
    analysis: Analysis,
    point: jax.Array,
    order: int,
    request: Request,
    recorded: Callable[[jax.Array], list[jax.Array]] | None,
    wanted_order: int,
) -> tuple[Derivatives, list[jax.Array], int]:
    """Differentiate f, and also expand the intermediate values that the error bar needs.

    `recorded` is f with those intermediates as extra results, or None if there are none. `analysis` describes f itself.

    Returns:
        The derivatives of f, a table for each intermediate, and the order of those tables, at most `wanted_order`.
    """
    if recorded is None:
        return _differentiate(f, point, order, request), [], wanted_order
    strategy, (traced, point) = choose(analysis, order, request), expansion.traced_at(recorded, point)
    if strategy.is_reverse:
        # The intermediates are expanded in forward mode, where a higher order would cost more than f's own derivatives.
        wanted_order = max(1, min(wanted_order, 2, order - 1))
    elif request.method not in _JAX_METHODS and wanted_order == order:
        (table, *extra_tables), status = expansion.all_tables(traced, point, order, strategy)
        return from_table(point, table, order, f.inputs, f.outputs, status), extra_tables, order
    extra_tables = expansion.all_tables(traced, point, wanted_order, strategy._replace(checks=Checks.ONE_SIDE))[0][1:]
    return _differentiate(f, point, order, request), extra_tables, wanted_order


def _by_jax(program: Program, point: jax.Array, order: int, request: Request) -> tuple[jax.Array, jax.Array]:
    """The table and status of f by nested `jacfwd` or by `jet`.

    JAX's derivative rules are wrong at ties, and on functions that it implements by an approximation. If f may have
    either, the table is checked against series arithmetic.
    """
    jaxpr, method, status = program.code.jaxpr.jaxpr, request.method, jnp.int32(0)
    with _suggest_series_on_error(method):
        if method == "jacfwd":
            table = nested.coefficients(program, point, order)
        elif any(eqn.primitive.name in CUSTOM_CALLS and not is_built_in(eqn) for eqn in equations(jaxpr)):
            raise TypeError("f has a custom derivative rule, which `jet` would ignore")
        else:
            table, status = directional.coefficients(program, point, order)
    if is_smooth(jaxpr):
        return table, status
    reference, series_status = expansion.by_series(
        *jax.lax.stop_gradient((program, point)), order, request._replace(method="series")
    )
    is_wrong = flags.has_lost_digits(reference, jax.lax.stop_gradient(table) - reference, len(point), order)
    return table, status | series_status | flag(is_wrong, Status.INACCURATE)


def in_basis(f: Callable[[jax.Array], jax.Array], point: jax.Array, basis: jax.Array, order: int) -> jax.Array:
    """The (N, outputs) Taylor coefficients of z ↦ f(point + basis · z)."""
    origin = jnp.zeros_like(point, shape=basis.shape[1])
    return expansion.taylor_coefficients(lambda z: f(point + matmul(basis, z)), origin, order)


@contextlib.contextmanager
def _suggest_series_on_error(method: str) -> Iterator[None]:
    """Re-raise any error of JAX's own methods as a `ValueError` that recommends method="series"."""
    try:
        yield
    except Exception as error:  # `jet` in particular raises many types of exception.
        raise ValueError(
            f'`method`="{method}" cannot expand this `f` ({type(error).__name__}: {error}). Use method="series".'
        ) from error
