"""Detects a `scan` that freezes its carry before the derivatives have converged.

Such a loop imitates a `while`: once its value has converged, it keeps the old carry with `where(done, old, new)`.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend import core

from taylorjax.differentiation.rules.iteration import digit_agreement
from taylorjax.differentiation.series.algebra import Algebra, Series
from taylorjax.program.jaxprs import aval_of, cached_by_jaxpr, reached

# A value has converged if the rejected step would change it by no more than this fraction.
_RELATIVE_STEP_TOLERANCE = 1e-5


def _is_select(eqn: core.JaxprEqn) -> bool:
    is_where = eqn.primitive.name == "jit" and eqn.params["name"] == "_where"
    return (is_where or eqn.primitive.name == "select_n") and len(eqn.invars) == 3


@cached_by_jaxpr
def with_rejected_steps(
    body: core.ClosedJaxpr, first: int, varying: tuple[bool, ...]
) -> tuple[core.ClosedJaxpr | None, list[int]]:
    """Find the carries that the body can freeze, by a test that depends on the loop's state.

    The carry starts at input `first` of the `body`, and `varying` says which of its entries have a series.

    Returns:
        A body that also returns the values that those carries would have taken if not frozen (None if there are no such
        carries), and their indices in the carry.
    """
    jaxpr, frozen, rejected = body.jaxpr, [], []
    carry = jaxpr.invars[first : first + len(varying)]
    sources = [var for var, varies in zip(carry, varying) if varies]
    producers = {eqn.outvars[0]: eqn for eqn in jaxpr.eqns if _is_select(eqn)}
    for i, (old, new) in enumerate(zip(carry, jaxpr.outvars)):
        eqn = producers.get(new) if isinstance(new, core.Var) and varying[i] else None
        others = [var for var in eqn.invars[1:] if var is not old] if eqn else []
        if eqn and len(others) == 1 and aval_of(others[0]).shape == aval_of(new).shape and aval_of(new).size:
            # The test may have been made in the previous step, and passed on as a flag in the carry.
            flags = [var for var, depends in zip(carry, reached(jaxpr, sources)) if depends]
            if reached(jaxpr, sources + flags, eqn.invars[:1])[0]:
                frozen.append(i)
                rejected += others
    if not frozen:
        return None, []
    extended = jaxpr.replace(outvars=[*jaxpr.outvars, *rejected], debug_info=jaxpr.debug_info.with_unknown_names())
    return core.ClosedJaxpr(extended, body.consts), frozen


def has_frozen_early(algebra: Algebra, kept: Sequence[Series], rejected: Sequence[Series]) -> jax.Array:
    """Whether a `rejected` step would have left the values unchanged, but changed their derivatives."""
    old, new = (
        jnp.concatenate([algebra.table(x).reshape(-1, x.value.size) for x in jax.lax.stop_gradient(each)], axis=1)
        for each in (kept, rejected)
    )
    has_converged = jnp.abs(new[0] - old[0]) <= _RELATIVE_STEP_TOLERANCE * jnp.abs(old[0])
    return digit_agreement(old, jnp.where(has_converged[None], new, old)) < 1 / 2
