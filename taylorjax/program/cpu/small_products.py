"""Products of small real matrices as plain sums, which unlike a call to a library can be part of a larger kernel."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from taylorjax.program.jaxprs import aval_of

# In elements, or products. It is well below the size at which XLA hands a sum to a library, which no kernel can call.
LARGEST_ARRAY = 1024


def _dot_general(*operands: jax.Array, dimension_numbers: Any, **_: Any) -> jax.Array:
    shared = [(*summed, *batched) for summed, batched in zip(*dimension_numbers)]
    left, right = (jnp.moveaxis(x, axes, range(len(axes))) for x, axes in zip(operands, shared))
    count = len(shared[0])
    products = left.reshape(left.shape + (1,) * (right.ndim - count)) * jnp.expand_dims(right, range(count, left.ndim))
    return jnp.sum(products, range(len(dimension_numbers[0][0])))


def can_be_written_out(eqn: core.JaxprEqn) -> bool:
    kinds = list(map(aval_of, [*eqn.invars, *eqn.outvars]))
    if eqn.primitive.name != "dot_general" or {kind.dtype.name for kind in kinds} not in ({"float32"}, {"float64"}):
        return False
    summed = eqn.params["dimension_numbers"][0][0]
    return 0 < kinds[-1].size * math.prod(kinds[0].shape[axis] for axis in summed) <= LARGEST_ARRAY


def written_out(eqn: core.JaxprEqn) -> core.ClosedJaxpr:
    return jax.make_jaxpr(lambda *operands: _dot_general(*operands, **eqn.params))(*map(aval_of, eqn.invars))
