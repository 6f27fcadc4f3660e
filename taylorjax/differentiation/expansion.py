"""From a function between vectors to its (N, outputs) Taylor coefficients."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.differentiation import reverse
from taylorjax.differentiation.passes import survey, verdicts
from taylorjax.differentiation.passes.interpreter import interpret, is_smooth
from taylorjax.differentiation.passes.values import at_point
from taylorjax.differentiation.rules.derivative_rule import antiderivative
from taylorjax.differentiation.rules.scope import Scope
from taylorjax.differentiation.series.algebra import Series
from taylorjax.differentiation.series.packed import algebra_for
from taylorjax.layout import PyTree
from taylorjax.polynomials import multiindex
from taylorjax.sharding import varying_like

MAX_PRODUCT_TERMS = 100_000_000

Function = Callable[[jax.Array], jax.Array]
# XLA folds a constant seed into the code, and is slow to fold one in more variables than this.
_LARGEST_FOLDED_SEED = 32


def check_size(dim: int, order: int) -> None:
    multiindex.check_size(multiindex.count(2 * dim, order), MAX_PRODUCT_TERMS, "terms per product", dim, order)
    multiindex.check_size(multiindex.count(dim, order) * dim, multiindex.MAX_TABLE_ENTRIES, "table entries", dim, order)


def _traced_at(f: Callable[[jax.Array], PyTree], point: jax.Array) -> tuple[core.ClosedJaxpr, jax.Array]:
    """Inside `shard_map`, the point is marked as differing between devices wherever f does."""
    traced = jax.make_jaxpr(f)(point)
    marked = varying_like(point, traced.out_avals)
    return (traced, point) if marked is point else _traced_at(f, marked)


def _smooth_series(
    traced: core.ClosedJaxpr, point: jax.Array, seed: jax.Array, order: int, scope: Scope
) -> list[Series]:
    if order == 0:
        return list(map(Series, core.jaxpr_as_fun(traced)(point)))
    return interpret(algebra_for(len(seed), order), traced, [at_point(Series(point, (seed,)))], scope)


def _expand(
    traced: core.ClosedJaxpr, point: jax.Array, seed: jax.Array, order: int, is_checked: bool
) -> tuple[list[jax.Array], jax.Array]:
    """In the variables z of point + z · `seed`: a table for each result, and the status of the first."""
    if order and not is_smooth(traced.jaxpr):
        # Its flags and counters mix types, which a user's strict promotion is not meant to judge.
        with jax.numpy_dtype_promotion("standard"):
            return survey.expand(traced, point, seed, order, is_checked)
    scope = Scope(None)
    tables = survey.tables_of(algebra_for(len(seed), order), _smooth_series(traced, point, seed, order, scope))
    return tables, verdicts.status_of(scope.findings(), tables[0])


def _expand_fully(
    f: Callable[[jax.Array], PyTree], point: jax.Array, order: int, may_reverse: bool, is_checked: bool
) -> tuple[list[jax.Array], jax.Array]:
    dim, (traced, point) = point.shape[0], _traced_at(f, point)
    jacobian = reverse.jacobian(traced, point, order) if may_reverse else None
    check_size(dim, order if jacobian is None else order - 1)
    seed = (
        jnp.asarray(np.eye(dim, dtype=point.dtype)) if dim <= _LARGEST_FOLDED_SEED else jnp.eye(dim, dtype=point.dtype)
    )
    seed = varying_like(seed, point)
    if jacobian is None:
        return _expand(traced, point, seed, order, is_checked)
    algebra, scope = algebra_for(dim, order), Scope(None)
    table = algebra.table(antiderivative(algebra, f(point), *_smooth_series(jacobian, point, seed, order - 1, scope)))
    return [table], verdicts.status_of(scope.findings(), table)


def goes_in_reverse(f: Function, point: jax.Array, order: int) -> bool:
    return reverse.jacobian(*_traced_at(f, point), order) is not None


def along(f: Function, point: jax.Array, h: jax.Array, order: int) -> jax.Array:
    """The (order + 1, outputs) Taylor coefficients of t ↦ f(point + t h), for t > 0. The cost does not grow with d."""
    traced, point = _traced_at(f, varying_like(point, h))
    return _expand(traced, point, varying_like(h, point)[None], order, is_checked=False)[0][0]


def taylor_coefficients(f: Function, point: jax.Array, order: int) -> jax.Array:
    """At a kink, those of one side."""
    return _expand_fully(f, point, order, may_reverse=True, is_checked=False)[0][0]


def tables_with_status(
    f: Callable[[jax.Array], PyTree], point: jax.Array, order: int, may_reverse: bool = False, is_checked: bool = True
) -> tuple[list[jax.Array], jax.Array]:
    """f may return further vectors after its own. Their tables lack the last rows if those are sure to be 0."""
    return _expand_fully(f, point, order, may_reverse, is_checked)
