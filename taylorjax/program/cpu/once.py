"""Keeps XLA from computing a sine again for every number that it multiplies."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from taylorjax.loops import apart
from taylorjax.program.jaxprs import bind

# XLA takes these to be as cheap as a sum.
_UNDERRATED = frozenset(["cos", "sin"])


def bind_once(eqn: core.JaxprEqn, *values: Any) -> list[jax.Array]:
    if eqn.primitive.name not in _UNDERRATED or jnp.iscomplexobj(values[0]):
        return bind(eqn, *values)
    return [apart(lambda x: bind(eqn, x)[0], *values)]
