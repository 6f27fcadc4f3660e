"""Counted loops that stop in all but name: once converged, they keep their state with `where(done, old, new)`."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend import core

from taylorjax.differentiation.rules.iteration import digits_shared
from taylorjax.differentiation.series.algebra import Algebra, Series
from taylorjax.program.jaxprs import aval_of, cached_by_jaxpr, reached

# A step that is turned down has converged if it would change the value by no more than this share.
_CONVERGED = 1e-5


def _is_select(eqn: core.JaxprEqn) -> bool:
    is_where = eqn.primitive.name == "jit" and eqn.params["name"] == "_where"
    return (is_where or eqn.primitive.name == "select_n") and len(eqn.invars) == 3


@cached_by_jaxpr
def with_declined_steps(
    body: core.ClosedJaxpr, first: int, varying: tuple[bool, ...]
) -> tuple[core.ClosedJaxpr | None, list[int]]:
    """The carries that a test of the state can freeze, and a body that also returns what they would have become.

    The carry starts at input `first`, and `varying` says which of it has a series.
    """
    jaxpr, frozen, declined = body.jaxpr, [], []
    carry = jaxpr.invars[first : first + len(varying)]
    sources = [var for var, varies in zip(carry, varying) if varies]
    producers = {eqn.outvars[0]: eqn for eqn in jaxpr.eqns if _is_select(eqn)}
    for i, (old, new) in enumerate(zip(carry, jaxpr.outvars)):
        eqn = producers.get(new) if isinstance(new, core.Var) and varying[i] else None
        others = [var for var in eqn.invars[1:] if var is not old] if eqn else []
        if eqn and len(others) == 1 and aval_of(others[0]).shape == aval_of(new).shape and aval_of(new).size:
            # The test may come from the step before, as a flag in the carry.
            flags = [var for var, depends in zip(carry, reached(jaxpr, sources)) if depends]
            if reached(jaxpr, sources + flags, eqn.invars[:1])[0]:
                frozen.append(i)
                declined += others
    if not frozen:
        return None, []
    longer = jaxpr.replace(outvars=[*jaxpr.outvars, *declined], debug_info=jaxpr.debug_info.with_unknown_names())
    return core.ClosedJaxpr(longer, body.consts), frozen


def has_frozen_early(algebra: Algebra, kept: Sequence[Series], declined: Sequence[Series]) -> jax.Array:
    """Would a step that was turned down have left the values alone, but not their derivatives?"""
    old, new = (
        jnp.concatenate([algebra.table(x).reshape(-1, x.value.size) for x in jax.lax.stop_gradient(each)], axis=1)
        for each in (kept, declined)
    )
    is_still = jnp.abs(new[0] - old[0]) <= _CONVERGED * jnp.abs(old[0])
    return digits_shared(old, jnp.where(is_still[None], new, old)) < 1 / 2
