"""Finds the decisions that the error bars cannot follow, for which `Status.UNTRACKED` is set."""

import numpy as np
from jax.extend import core

from taylorjax.program.analysis import Analysis, blocks_dependence
from taylorjax.program.flattening import decides, flatten, hides_decisions
from taylorjax.program.flow import SMOOTH_CALL, Loop, Step, walk
from taylorjax.program.library import vector_field
from taylorjax.program.primitives import Kind

# A loop whose test compares with a literal at least this large is assumed to wait for an event, not for convergence.
_LOOSEST_TOLERANCE = 0.1


def _is_event(analysis: Analysis, loop: Loop, step: Step) -> bool:
    """Whether a comparison that controls the loop detects an event, instead of testing a norm against a tolerance."""
    if step.name not in ("lt", "le", "gt", "ge") or blocks_dependence(step):
        return False
    limits = [var.val for var in step.eqn.invars if isinstance(var, core.Literal)]
    # Only the loop's test counts here: in the body, an adaptive solver compares its scaled error with 1.
    is_loose = step in loop.test and any(np.all(limit >= _LOOSEST_TOLERANCE) for limit in limits)
    return is_loose or any(analysis.degrees[x] and analysis.may_be_negative[x] for x in step.operands)


def _hides_decisions(analysis: Analysis, step: Step) -> bool:
    """Whether the step contains decisions that the slice cannot include."""
    if step.loop and step.name == "while":
        # The number of iterations is not known, so nothing can be stored for each of them.
        inside = walk(step.loop.test + step.loop.body)
        return any(
            analysis.is_decision(x) or (x in analysis.loop_control and _is_event(analysis, step.loop, x))
            for x in inside
        )
    if step.name == SMOOTH_CALL:
        field = vector_field(step.eqn)
        return field is not None and decides(field)
    if step.name == "custom_linear_solve":
        # A decision in the operator is harmless if it reads only constants, as a floor under a diagonal does.
        matvec, count = step.params["jaxprs"].matvec, step.params["const_lengths"].matvec
        depends_on_x = [
            index >= count or bool(analysis.varies[step.operands[index]]) for index in range(len(matvec.in_avals))
        ]
        inner = Analysis(flatten(matvec, depends_on_x))
        return any(map(inner.is_decision, walk(inner.flow.steps))) or has_untracked_decisions(inner)
    return step.eqn is not None and not step.loop and hides_decisions(step.eqn)


def _jumps_behind_stop_gradient(analysis: Analysis) -> bool:
    """Whether f jumps behind `stop_gradient`, as a straight-through estimator does.

    A `max` behind `stop_gradient`, as in `softmax`, is assumed to cancel.
    """
    steps = list(walk(analysis.flow.steps, enters_all=False))
    if not any(step.name == "stop_gradient" for step in steps):
        return False
    without_stops = Analysis(analysis.flow, follows_stop_gradient=True)
    jumps = (step for step in steps if step.row.kind is Kind.STEP or step.name in ("top_k", "sort"))
    return any(without_stops.is_decision(step) and not analysis.is_decision(step) for step in jumps)


def has_untracked_decisions(analysis: Analysis) -> bool:
    steps = filter(analysis.affects_output, walk(analysis.flow.steps))
    return any(_hides_decisions(analysis, step) for step in steps) or _jumps_behind_stop_gradient(analysis)
