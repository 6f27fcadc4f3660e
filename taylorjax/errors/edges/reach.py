"""Finds which outputs each edge reaches.

For example, an output that is even in a norm, or symmetric in eigenvalues, is not affected by their edges.
"""

import enum
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.errors import sensitivities
from taylorjax.errors.budget import MAX_STORED, Plan
from taylorjax.errors.edges.detection import Edge
from taylorjax.program.analysis import Analysis
from taylorjax.program.flow import CUSTOM_RULE, Flow, Step, Walker, backward, forward, stacked_shapes, walk
from taylorjax.program.jaxprs import contains, is_discrete
from taylorjax.program.primitives import CALLBACKS

# Each margin gets its own test runs of f if there are at most `_MAX_TESTED_MARGINS` margins, and the runs hold at most
# `_MAX_TESTED_SCALARS` scalars. Otherwise the margins share `_SHARED_RUNS` runs.
_MAX_TESTED_MARGINS, _MAX_TESTED_SCALARS, _SHARED_RUNS = 32, 2**20, 4
# The test runs are displaced from the expansion point by up to this fraction of each coordinate, because at the point
# itself a factor that multiplies a norm may be 0 by accident.
_RELATIVE_DISPLACEMENT = 1e-3
# An output counts as changed if it differs by more than this many times its rounding error.
_CHANGED_ULPS = 16
# Operations that may fail, or never end, on values that f itself would not give them.
_UNSAFE = ("while", "call_hi_primitive", *CALLBACKS)


def of_domains(
    analysis: Analysis, plan: Plan, edges: Sequence[Edge], point: jax.Array, outcomes: sensitivities.Arrays
) -> list[jax.Array]:
    """For each end of a domain, a mask of shape (outputs, margins) that says which outputs it reaches.

    The test is whether a NaN there would reach the output. Unlike a derivative, a NaN survives multiplication by 0.
    """
    flow, outputs, keys = plan.sliced.flow, plan.num_outputs, [edge.step.results[0] for edge in edges]
    # A comparison passes on no tangent, though a NaN would change it. So an edge that feeds one is assumed to reach
    # every output.
    steps = filter(analysis.is_decision, walk(analysis.flow.steps, enters_all=False))
    decisions = (step for step in steps if is_discrete(analysis.types[step.results[-1]]))
    decided_on = backward(
        analysis.flow.steps, [x for step in decisions for x in step.operands], lambda step: step.operands
    )
    shapes = {key: plan.shapes[key] for key in keys if key not in decided_on}
    after = forward(flow.steps, {}, lambda step, result, operands: result in shapes or any(operands))
    may_drop = outcomes or any(step.row.drops_elements and after[step.results[0]] for step in walk(flow.steps))
    found = {}
    if shapes and (outputs > 1 or may_drop) and outputs * plan.size(shapes) <= MAX_STORED:
        constants, point, outcomes = jax.lax.stop_gradient((flow.constants, point, outcomes))
        sliced = plan.sliced._replace(flow=flow._replace(constants=constants))
        found = sensitivities.jacobian(sliced, point, outcomes, shapes, [], seed=math.nan)
    return [
        jnp.isnan(found[key]).reshape(-1, outputs).T if key in found else jnp.ones((outputs, plan.size([key])), bool)
        for key in keys
    ]


def _is_unsafe(step: Step) -> bool:
    inner = core.jaxprs_in_params(step.params) if step.eqn else ()
    return step.name in _UNSAFE or any(contains(each, *_UNSAFE) for each in inner)


class _Trial(enum.IntEnum):
    """What a test run substitutes for a result that has another branch."""

    OTHER = 0  # the result on the other branch
    CONTROL = 1  # an arbitrary change of the same size, to see whether f shows so small a change at all
    NAN = 2  # NaN, to see whether f depends on the result at all


def _replaced(trial: jax.Array, index: int, y: jax.Array, other: jax.Array) -> jax.Array:
    """The value that `trial` substitutes for the step's result `y`, which is `other` on the other branch."""
    if is_discrete(y):
        return jnp.where(trial == _Trial.OTHER, other, y)
    # The factors differ between elements and results, so that the control is not a symmetry of f by accident.
    factors = 1 + jnp.cos(index + jnp.arange(y.size, dtype=jnp.finfo(y.dtype).dtype)).reshape(y.shape) / 2
    control, nan = y + factors * jnp.abs(other - y), jnp.where(other == y, y, jnp.nan)
    return jnp.where(trial == _Trial.OTHER, other, jnp.where(trial == _Trial.CONTROL, control, nan))


class _OtherBranchRun(Walker):
    """Runs f with the results beyond the masked margins substituted. Records the operands of the `watched` steps."""

    def __init__(self, edges: Sequence[Edge], masks: Sequence[jax.Array], trial: jax.Array, watched: set[Step]) -> None:
        super().__init__()
        self.edges, self.trial, self.watched = edges, trial, watched
        for edge, mask in zip(edges, masks):
            self.given.setdefault(edge.step.results[0], []).append(mask)

    def apply(self, step: Step, values: dict[int, jax.Array]) -> Sequence[jax.Array]:
        if not step.results:
            return []
        key, operands = step.results[0], [values[x] for x in step.value_operands]
        results = operands if step.name == CUSTOM_RULE else step.bind(*operands)
        for edge, mask in zip((edge for edge in self.edges if edge.step is step), self.given.get(key, ())):
            others = edge.other_branch(mask, values | dict(zip(step.results, results)))  # type: ignore[misc]
            results = [_replaced(self.trial, i, *pair) for i, pair in enumerate(zip(results, others))]
        if step in self.watched:
            self.recorded[key] = [x for x in operands if not is_discrete(x)]
        return results


def _numbered(flow: Flow, edges: Sequence[Edge]) -> list[np.ndarray]:
    """Number all the margins from 0. Returns an array for each edge, with an axis for each enclosing `scan`."""

    def plain(x: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(flow.types[x].shape, flow.types[x].dtype)

    stacked, arrays, count = stacked_shapes(flow.steps, flow.types), [], 0
    for edge in edges:
        key, read = edge.step.results[0], (*edge.step.operands, *edge.step.arguments, *edge.step.results)
        own = jax.eval_shape(edge.margins, {x: plain(x) for x in read}).shape
        shape = stacked[key][: len(stacked[key]) - flow.types[key].ndim] + own
        arrays.append(np.arange(count, count := count + math.prod(shape), dtype=np.int32).reshape(shape))
    return arrays


def _has_changed(runs: jax.Array, tolerance: jax.Array) -> jax.Array:
    """Whether each run differs from the last run, which keeps to the principal branches."""
    return ~(jnp.abs(runs - runs[-1:]) <= tolerance) & ~(jnp.isnan(runs) & jnp.isnan(runs[-1:])) & (runs != runs[-1:])


def of_branches(
    analysis: Analysis, edges: Sequence[Edge], conventions: Sequence[Edge], point: jax.Array, rounding: jax.Array
) -> tuple[list[jax.Array], jax.Array]:
    """Run f on other branches to see which outputs change. `rounding` is the rounding error of each output.

    Returns:
        For each edge, a mask of shape (outputs, margins) that says which outputs it reaches; and whether any output
        depends on one of the arbitrary `conventions`.
    """
    flow, all_edges = analysis.flow, [*edges, *conventions]
    steps, sources = list(walk(flow.steps, enters_all=False)), {edge.step for edge in all_edges}
    after = forward(flow.steps, {}, lambda step, _, operands: step in sources or any(operands))
    later = [step for step in steps if any(after[x] for x in step.operands)]
    numbers, is_in_while_loop = _numbered(flow, edges), not sources <= set(steps)
    if not all_edges or is_in_while_loop or any(_is_unsafe(step) for step in later if step.name != "scan"):
        return [jnp.ones((len(rounding), each.size), bool) for each in numbers], jnp.array(bool(conventions))

    signs = _numbered(flow, conventions)
    count = sum(each.size for each in numbers)
    work = sum(map(math.prod, stacked_shapes(flow.steps, flow.types).values()))
    # Two changes in one run may cancel, so a run that tests several margins uses only the NaN trial.
    is_tested = count <= _MAX_TESTED_MARGINS and (
        count <= _SHARED_RUNS or len(_Trial) * count * work <= _MAX_TESTED_SCALARS
    )
    groups, trials = (count, list(_Trial)) if is_tested else (min(count, _SHARED_RUNS), [_Trial.NAN])
    # Number the signs from 1, and for each bit flip the signs that have it set. Then every sign, and every product of
    # two signs, changes in some run.
    bits = [2**bit for bit in range(sum(each.size for each in signs).bit_length())]
    runs = [(group, 0, trial) for trial in trials for group in range(groups)]
    runs += [(-1, bit, _Trial.OTHER) for bit in [*bits, 0]]

    def is_watched(step: Step) -> bool:
        """Whether a change in the step's operands counts as reaching every output.

        A decision may hide the other branch here and show it elsewhere. `abs` and `sign` are exempt, because they often
        undo the change of branch.
        """
        is_choice = step.name == "select_n" and analysis.varies[step.operands[0]] and analysis.affects_output(step)
        return bool(is_choice) or (analysis.is_decision(step) and step.name not in ("abs", "sign"))

    if not any(map(_is_unsafe, steps)):
        uneven = np.random.RandomState(0).uniform(0.5, 1, len(point)).astype(point.dtype)
        point += _RELATIVE_DISPLACEMENT * uneven * jnp.where(point == 0, 1, point)
    start, watched = jax.lax.stop_gradient(flow.values_at(point)), set(filter(is_watched, later))

    def run(group: jax.Array, bit: jax.Array, trial: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        masks = [group == each % max(groups, 1) for each in numbers] + [(bit & (each + 1)) > 0 for each in signs]
        walker = _OtherBranchRun(all_edges, masks, trial, watched)
        return walker.run(flow.steps, dict(start))[flow.outputs[0]], jax.tree.leaves(walker.recorded)

    outputs, operands = jax.vmap(run)(*jnp.array(runs, np.int32).T)
    eps, last = float(jnp.finfo(point.dtype).eps), len(trials) * groups
    changes = _has_changed(outputs, _CHANGED_ULPS * (rounding[None] + eps * jnp.abs(outputs[-1:])))
    reaches, *checks = changes[:last].reshape(len(trials), groups, len(rounding))
    if is_tested:
        # If f depends on the result but does not show the control, the test is inconclusive: keep the edge.
        reaches |= checks[1] & ~checks[0]
    for each in operands:
        each = each.reshape(len(each), -1)
        reaches |= jnp.any(_has_changed(each, eps**0.5 * jnp.abs(each[-1:]))[:groups], axis=1, keepdims=True)
    return [reaches[each.ravel() % max(groups, 1)].T for each in numbers], jnp.any(changes[last:])
