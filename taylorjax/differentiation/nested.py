"""Taylor coefficients by nested `jax.jacfwd`. The cost is exponential in the order."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.polynomials import multiindex
from taylorjax.program.jaxprs import contains


def coefficients(f: Callable[[jax.Array], jax.Array], point: jax.Array, order: int) -> jax.Array:
    """The table of f, read from its full derivative tensors of each degree."""
    dim = point.shape[0]
    multiindex.check_size(max(dim, 2) ** order, multiindex.MAX_TABLE_ENTRIES, '"jacfwd" terms', dim, order)

    def tensors(x: jax.Array, degree: int) -> list[jax.Array]:
        if degree == 0:
            return [f(x)]

        def highest(x: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
            lower = tensors(x, degree - 1)
            return lower[-1], lower

        top, lower = jax.jacfwd(highest, has_aux=True)(x)
        return [*lower, top]

    traced = jax.make_jaxpr(lambda x: tensors(x, order))(point)
    if contains(traced.jaxpr, "custom_lin"):
        raise TypeError("forward mode cannot differentiate a `jax.custom_vjp`")

    blocks, entry, factorial = [], np.zeros(1, int), np.ones(1)
    for degree, tensor in enumerate(core.jaxpr_as_fun(traced)(point)):
        if degree:
            here = multiindex.level(dim, degree)
            entry = entry[here.parent] * dim + here.last
            factorial = factorial[here.parent] * here.last_power
        blocks.append(tensor.reshape(len(tensor), -1).T[entry] / factorial[:, None].astype(point.dtype))
    return jnp.concatenate(blocks)
