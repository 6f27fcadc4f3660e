"""Computes the table of Taylor coefficients of a function between flat vectors, by running it on power series."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.differentiation import reverse
from taylorjax.differentiation.passes import audit, flags
from taylorjax.differentiation.passes.interpreter import interpret, is_smooth
from taylorjax.differentiation.passes.values import at_point
from taylorjax.differentiation.rules.derivative_rule import antiderivative
from taylorjax.differentiation.rules.scope import Scope
from taylorjax.differentiation.series.algebra import Algebra, Series
from taylorjax.differentiation.series.layouts import MAX_UNPACKED_COMPACT_ORDER, algebra_for
from taylorjax.differentiation.strategy import Checks, Request, Strategy, choose
from taylorjax.layout import PyTree
from taylorjax.polynomials import multiindex
from taylorjax.program import Context
from taylorjax.program.analysis import Analysis
from taylorjax.program.flattening import flatten
from taylorjax.sharding import varying_like

# The limit on the number of multiplications in one product of two scalar series.
MAX_PRODUCT_TERMS = 100_000_000

Function = Callable[[jax.Array], jax.Array]
# The *seed* is the matrix of first-degree coefficients of the input series. Up to this many variables it is a
# compile-time constant; above, XLA's constant folding of it is slow.
_MAX_CONSTANT_SEED_DIM = 32


def check_size(dim: int, order: int) -> None:
    """Raise a `ValueError` if the index tables for a series of this size would be too large."""
    multiindex.check_size(multiindex.count(2 * dim, order), MAX_PRODUCT_TERMS, "terms per product", dim, order)
    multiindex.check_size(multiindex.count(dim, order) * dim, multiindex.MAX_TABLE_ENTRIES, "table entries", dim, order)


def traced_at(f: Callable[[jax.Array], PyTree], point: jax.Array) -> tuple[core.ClosedJaxpr, jax.Array]:
    """The jaxpr of f, and `point`. Inside `shard_map`, both are made to vary over every mesh axis that f does."""
    traced = jax.make_jaxpr(f)(point)
    marked = varying_like(point, traced.out_avals)
    return (traced, point) if marked is point else traced_at(f, marked)


def _smooth_series(
    algebra: Algebra, traced: core.ClosedJaxpr, point: jax.Array, seed: jax.Array, scope: Scope
) -> list[Series]:
    """The series of each result in a single pass, for a function that takes no decisions or for order 0."""
    if algebra.order == 0:
        return list(map(Series, core.jaxpr_as_fun(traced)(point)))
    return interpret(algebra, traced, [at_point(Series(point, (seed,)))], scope)


def _expand(
    traced: core.ClosedJaxpr, point: jax.Array, seed: jax.Array, order: int, strategy: Strategy
) -> tuple[list[jax.Array], jax.Array]:
    """Expand z ↦ f(point + z · `seed`) about 0. Returns a table for each result, and the status of the first."""
    algebra = algebra_for(len(seed), order, strategy.is_compact)
    if order and not is_smooth(traced.jaxpr):
        # The audit's flags and counters mix dtypes, which must not fail if the user has set strict dtype promotion.
        with jax.numpy_dtype_promotion("standard"):
            if strategy.checks is Checks.SCREEN:
                return audit.screen(algebra, traced, point, seed, strategy.may_jump)
            return audit.expand(algebra, traced, point, seed, is_checked=strategy.checks is Checks.AUDIT)
    scope = Scope(None)
    tables = audit.tables_of(algebra, _smooth_series(algebra, traced, point, seed, scope))
    return tables, flags.status_of(scope.diagnostics(), tables[0])


def _identity_seed(point: jax.Array) -> jax.Array:
    eye = np.eye if len(point) <= _MAX_CONSTANT_SEED_DIM else jnp.eye
    return varying_like(jnp.asarray(eye(len(point), dtype=point.dtype)), point)


def all_tables(
    traced: core.ClosedJaxpr, point: jax.Array, order: int, strategy: Strategy
) -> tuple[list[jax.Array], jax.Array]:
    """A table for each result of `traced`, and the status of the first.

    The tables after the first omit their trailing rows where those are known to be 0.
    """
    check_size(len(point), order)
    return _expand(traced, point, _identity_seed(point), order, strategy)


def table_with_status(
    traced: core.ClosedJaxpr, analysis: Analysis, point: jax.Array, order: int, strategy: Strategy
) -> tuple[jax.Array, jax.Array]:
    """The table and status of a function with one result, in forward or reverse mode. `analysis` describes `traced`."""
    if not strategy.is_reverse:
        (table,), status = all_tables(traced, point, order, strategy)
        return table, status
    check_size(len(point), order - 1)
    algebra, lower = (algebra_for(len(point), each, strategy.is_compact) for each in (order, order - 1))
    scope, (value,) = Scope(None), core.jaxpr_as_fun(traced)(point)
    (gradient,) = _smooth_series(lower, reverse.jacobian(analysis, point), point, _identity_seed(point), scope)
    table = algebra.table(antiderivative(algebra, value, gradient))
    return table, flags.status_of(scope.diagnostics(), table)


def by_series(f: Function, point: jax.Array, order: int, request: Request) -> tuple[jax.Array, jax.Array]:
    """Trace and analyse f, choose a strategy, and return f's table and status."""
    traced, point = traced_at(f, point)
    analysis = Analysis(flatten(traced, keeps_branches=True))
    return table_with_status(traced, analysis, point, order, choose(analysis, order, request))


def taylor_coefficients(f: Function, point: jax.Array, order: int, method: str = "auto") -> jax.Array:
    """The table of f, without accuracy checks, for algorithms that expand f many times. At a kink it is one-sided."""
    return by_series(f, point, order, Request(method, Checks.ONE_SIDE, Context.MAPPED))[0]


def checked_coefficients(f: Function, point: jax.Array, order: int) -> tuple[jax.Array, jax.Array]:
    """Like `taylor_coefficients`, but checks for kinks and rounding error, and also returns the status."""
    return by_series(f, point, order, Request("auto", Checks.AUDIT, Context.MAPPED))


def checked_along(
    f: Function, point: jax.Array, h: jax.Array, order: int, checks: Checks = Checks.AUDIT
) -> tuple[jax.Array, jax.Array]:
    """Like `along`, but runs the given checks, and also returns the status."""
    traced, point = traced_at(f, varying_like(point, h))
    strategy = Strategy(checks, is_compact=order > MAX_UNPACKED_COMPACT_ORDER)
    (table,), status = _expand(traced, point, varying_like(h, point)[None], order, strategy)
    return table, status


def along(f: Function, point: jax.Array, h: jax.Array, order: int) -> jax.Array:
    """The (order + 1, outputs) Taylor coefficients of t ↦ f(point + t h), for t > 0. The cost does not grow with d."""
    return checked_along(f, point, h, order, Checks.ONE_SIDE)[0]


def gradient_along(f: Function, point: jax.Array, offset: Function, order: int) -> jax.Array:
    """The (order + 1, d) Taylor coefficients of t ↦ ∇f(point + offset(t)), for an f with one output."""
    traced, point = traced_at(f, point)
    analysis, zeros = Analysis(flatten(traced, keeps_branches=True)), jnp.zeros_like(point, shape=2)
    if reverse.is_accurate(analysis):
        gradient = core.jaxpr_as_fun(reverse.jacobian(analysis, point))
        return along(lambda t: gradient(point + offset(t[0]))[0][:, 0], zeros[:1], zeros[:1] + 1, order)
    # Reverse mode is not accurate for this f. Instead, ∂ᵢf is the part of f(point + offset(t) + s eᵢ) linear in s.
    rows = np.flatnonzero(multiindex.indices(2, order + 1)[:, 1] == 1)

    def partial(axis: jax.Array) -> jax.Array:
        return taylor_coefficients(lambda z: f(point + offset(z[0]) + z[1] * axis), zeros, order + 1)[rows, 0]

    return jax.vmap(partial, out_axes=1)(jnp.eye(len(point), dtype=point.dtype))
