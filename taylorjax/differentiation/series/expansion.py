"""From a function between vectors to its (N, outputs) Taylor coefficients."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax import multiindex
from taylorjax.differentiation.series import reverse
from taylorjax.differentiation.series.algebra import Series
from taylorjax.differentiation.series.derivative_rule import antiderivative
from taylorjax.differentiation.series.interpreter import interpret
from taylorjax.differentiation.series.packed import algebra_for

MAX_PRODUCT_TERMS = 100_000_000


def check_size(dim: int, order: int) -> None:
    multiindex.check_size(multiindex.count(2 * dim, order), MAX_PRODUCT_TERMS, "terms per product", dim, order)
    multiindex.check_size(multiindex.count(dim, order) * dim, multiindex.MAX_TABLE_ENTRIES, "table entries", dim, order)


def _series(traced: core.ClosedJaxpr, point: jax.Array, seed: jax.Array, order: int) -> Series:
    """In the variables z of point + z · `seed`."""
    if order == 0:
        return Series(*core.jaxpr_as_fun(traced)(point))
    (result,) = interpret(algebra_for(len(seed), order), traced, [Series(point, (seed,))])
    return result


def _table(result: Series, dim: int, order: int) -> jax.Array:
    return jnp.concatenate([jnp.asarray(result.value)[None], *algebra_for(dim, order).full(result).blocks])


def along(f: Callable[[jax.Array], jax.Array], point: jax.Array, h: jax.Array, order: int) -> jax.Array:
    """The (order + 1, outputs) Taylor coefficients of t ↦ f(point + t h). The cost does not grow with d."""
    return _table(_series(jax.make_jaxpr(f)(point), point, h[None], order), 1, order)


def coefficients(f: Callable[[jax.Array], jax.Array], point: jax.Array, order: int, may_reverse: bool) -> jax.Array:
    dim, traced = point.shape[0], jax.make_jaxpr(f)(point)
    jacobian = reverse.jacobian(traced, point, order) if may_reverse else None
    check_size(dim, order if jacobian is None else order - 1)
    # XLA folds a small constant seed into the code, and is slow to fold a large one.
    seed = jnp.asarray(np.eye(dim, dtype=point.dtype)) if dim <= 32 else jnp.eye(dim, dtype=point.dtype)
    if jacobian is None:
        return _table(_series(traced, point, seed, order), dim, order)
    gradient = _series(jacobian, point, seed, order - 1)
    return _table(antiderivative(algebra_for(dim, order), f(point), gradient), dim, order)
