"""Finds the decisions that the error bars cannot follow, so that a flag can say so."""

import numpy as np
from jax.extend import core

from taylorjax.differentiation import vector_field
from taylorjax.errors.program.decisions import STAIRCASES
from taylorjax.errors.program.facts import Analysis, is_blind
from taylorjax.errors.program.reading import SEALED, decides
from taylorjax.tracing.flow import Loop, Step, walk

# A loop that stops once a norm passes a number this large is waiting for an event, not for convergence.
_LOOSEST_TOLERANCE = 0.1


def _is_event(facts: Analysis, loop: Loop, step: Step) -> bool:
    """Of a step that paces the loop: is it anything but a test of some norm against a tolerance?"""
    if step.name not in ("lt", "le", "gt", "ge") or is_blind(step):
        return False
    limits = [var.val for var in step.eqn.invars if isinstance(var, core.Literal)]
    # In the body, a solver holds an error that it has scaled to 1.
    is_loose = step in loop.test and any(np.all(limit >= _LOOSEST_TOLERANCE) for limit in limits)
    return is_loose or any(facts.degrees[x] and facts.may_be_negative[x] for x in step.operands)


def _hides_decisions(facts: Analysis, step: Step) -> bool:
    if step.loop and step.name == "while":
        # Its length is not known, so nothing can be stored for each pass.
        inside = walk(step.loop.test + step.loop.body)
        return any(facts.is_decision(x) or (x in facts.pacing and _is_event(facts, step.loop, x)) for x in inside)
    if step.name == SEALED:
        field = vector_field(step.eqn)
        return field is not None and decides(field)
    is_closed = step.name in ("while", "cond", "shard_map") and not step.params.get("branches_platforms")
    return is_closed and any(map(decides, core.jaxprs_in_params(step.params)))


def _jumps_behind_a_stop(facts: Analysis) -> bool:
    """As a straight-through estimator does. A `max` there, as in `softmax`, is taken to cancel."""
    steps = list(walk(facts.flow.steps, is_thorough=False))
    if not any(step.name == "stop_gradient" for step in steps):
        return False
    seeing = Analysis(facts.flow, sees_through_stops=True)
    jumps = (
        step for step in steps if step.name in STAIRCASES or step.name in ("convert_element_type", "top_k", "sort")
    )
    return any(seeing.is_decision(step) and not facts.is_decision(step) for step in jumps)


def has_unfollowed_decisions(facts: Analysis) -> bool:
    steps = filter(facts.matters, walk(facts.flow.steps))
    return any(_hides_decisions(facts, step) for step in steps) or _jumps_behind_a_stop(facts)
