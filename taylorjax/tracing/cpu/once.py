"""Keeps XLA from computing a sine again for every number that it multiplies."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from taylorjax.loops import apart
from taylorjax.tracing.jaxprs import bind

# XLA takes these to be as cheap as a sum. It does not repeat a division.
_UNDERRATED = frozenset(["cos", "sin"])


def bind_once(eqn: core.JaxprEqn, *values: Any) -> list[jax.Array]:
    results = bind(eqn, *values)
    if eqn.primitive.name not in _UNDERRATED or jnp.iscomplexobj(results[0]):
        return results
    return [apart(lambda x: bind(eqn, x)[0], *values)]
