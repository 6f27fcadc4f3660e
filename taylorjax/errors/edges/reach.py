"""Which outputs an edge reaches. A result that is even in a norm, or symmetric in eigenvalues, has no edge there."""

import enum
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.errors import sensitivities
from taylorjax.errors.budget import MAX_STORED, Plan
from taylorjax.errors.edges.finding import Edge
from taylorjax.program.analysis import Analysis
from taylorjax.program.flow import CUSTOM_RULE, Flow, Step, Walker, backward, forward, stacked_shapes, walk
from taylorjax.program.jaxprs import contains, is_discrete
from taylorjax.program.primitives import CALLBACKS

# Up to so many margins get runs of f to themselves, if those hold no more than so many numbers. More share a few runs.
_MOST_TESTED, _MOST_NUMBERS, _SHARED_RUNS = 32, 2**20, 4
# The runs are this share of each coordinate away from the point, where a factor of a norm may be 0 by accident.
_DISPLACEMENT = 1e-3
# An output has changed if it moves by more than so many times its rounding error.
_CHANGED_ULPS = 16
# These may fail, or never end, on values that f itself would not give them.
_UNSAFE = ("while", "call_hi_primitive", *CALLBACKS)


def of_domains(
    analysis: Analysis, plan: Plan, edges: Sequence[Edge], point: jax.Array, outcomes: sensitivities.Arrays
) -> list[jax.Array]:
    """For each, (outputs, margins): would a NaN from there reach the output? Unlike a derivative, NaN survives a 0."""
    flow, outputs, keys = plan.cut.flow, plan.outputs, [edge.step.results[0] for edge in edges]
    # A comparison has no tangent to pass on, though a NaN would change it.
    steps = filter(analysis.is_decision, walk(analysis.flow.steps, is_thorough=False))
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
        cut = plan.cut._replace(flow=flow._replace(constants=constants))
        found = sensitivities.jacobian(cut, point, outcomes, shapes, [], seed=math.nan)
    return [
        jnp.isnan(found[key]).reshape(-1, outputs).T if key in found else jnp.ones((outputs, plan.size([key])), bool)
        for key in keys
    ]


def _is_unsafe(step: Step) -> bool:
    inner = core.jaxprs_in_params(step.params) if step.eqn else ()
    return step.name in _UNSAFE or any(contains(each, *_UNSAFE) for each in inner)


class _Trial(enum.IntEnum):
    """What takes the place of a result that has another branch."""

    OTHER = 0
    CONTROL = 1  # a change of the same size that is no symmetry: does f show a change so small at all?
    NAN = 2  # does f depend on the result at all?


def _replaced(trial: jax.Array, index: int, y: jax.Array, other: jax.Array) -> jax.Array:
    if is_discrete(y):
        return jnp.where(trial == _Trial.OTHER, other, y)
    # The factors differ between elements and results, so that the control is no symmetry by accident.
    factors = 1 + jnp.cos(index + jnp.arange(y.size, dtype=jnp.finfo(y.dtype).dtype)).reshape(y.shape) / 2
    control, nan = y + factors * jnp.abs(other - y), jnp.where(other == y, y, jnp.nan)
    return jnp.where(trial == _Trial.OTHER, other, jnp.where(trial == _Trial.CONTROL, control, nan))


class _OtherBranchRun(Walker):
    """It is given the masks of each step's edges, and records the operands of the `watched` steps."""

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
            others = edge.other(mask, values | dict(zip(step.results, results)))  # type: ignore[misc]
            results = [_replaced(self.trial, i, *pair) for i, pair in enumerate(zip(results, others))]
        if step in self.watched:
            self.recorded[key] = [x for x in operands if not is_discrete(x)]
        return results


def _numbered(flow: Flow, edges: Sequence[Edge]) -> list[np.ndarray]:
    """For each edge, an array like its margins in all passes of a `scan`. Together they count from 0."""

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
    """Against the last run, which keeps to the principal branches."""
    return ~(jnp.abs(runs - runs[-1:]) <= tolerance) & ~(jnp.isnan(runs) & jnp.isnan(runs[-1:])) & (runs != runs[-1:])


def of_branches(
    analysis: Analysis, edges: Sequence[Edge], conventions: Sequence[Edge], point: jax.Array, rounding: jax.Array
) -> tuple[list[jax.Array], jax.Array]:
    """Runs f with other branches, to see which outputs change. `rounding` is their rounding error.

    Returns:
        For each edge, (outputs, margins) of whether it reaches them; and whether any depends on a convention.
    """
    flow, every = analysis.flow, [*edges, *conventions]
    steps, sources = list(walk(flow.steps, is_thorough=False)), {edge.step for edge in every}
    after = forward(flow.steps, {}, lambda step, _, operands: step in sources or any(operands))
    later = [step for step in steps if any(after[x] for x in step.operands)]
    numbers, is_in_while_loop = _numbered(flow, edges), not sources <= set(steps)
    if not every or is_in_while_loop or any(_is_unsafe(step) for step in later if step.name != "scan"):
        return [jnp.ones((len(rounding), each.size), bool) for each in numbers], jnp.array(bool(conventions))

    signs = _numbered(flow, conventions)
    count = sum(each.size for each in numbers)
    work = sum(map(math.prod, stacked_shapes(flow.steps, flow.types).values()))
    # Two changes in one run may cancel, so a shared run only asks whether f depends on them.
    is_tested = count <= _MOST_TESTED and (count <= _SHARED_RUNS or len(_Trial) * count * work <= _MOST_NUMBERS)
    groups, trials = (count, list(_Trial)) if is_tested else (min(count, _SHARED_RUNS), [_Trial.NAN])
    # A run for each bit of a sign's number changes every sign, and every product of two.
    bits = [2**bit for bit in range(sum(each.size for each in signs).bit_length())]
    runs = [(group, 0, trial) for trial in trials for group in range(groups)]
    runs += [(-1, bit, _Trial.OTHER) for bit in [*bits, 0]]

    def is_watched(step: Step) -> bool:
        """A decision may hide a branch at the point and show it elsewhere. One on a sign often undoes the branch."""
        is_choice = step.name == "select_n" and analysis.moves[step.operands[0]] and analysis.matters(step)
        return bool(is_choice) or (analysis.is_decision(step) and step.name not in ("abs", "sign"))

    if not any(map(_is_unsafe, steps)):
        uneven = np.random.RandomState(0).uniform(0.5, 1, len(point)).astype(point.dtype)
        point += _DISPLACEMENT * uneven * jnp.where(point == 0, 1, point)
    start, watched = jax.lax.stop_gradient(flow.values_at(point)), set(filter(is_watched, later))

    def run(group: jax.Array, bit: jax.Array, trial: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        masks = [group == each % max(groups, 1) for each in numbers] + [(bit & (each + 1)) > 0 for each in signs]
        walker = _OtherBranchRun(every, masks, trial, watched)
        return walker.run(flow.steps, dict(start))[flow.outputs[0]], jax.tree.leaves(walker.recorded)

    outputs, operands = jax.vmap(run)(*jnp.array(runs, np.int32).T)
    eps, last = float(jnp.finfo(point.dtype).eps), len(trials) * groups
    changes = _has_changed(outputs, _CHANGED_ULPS * (rounding[None] + eps * jnp.abs(outputs[-1:])))
    reaches, *checks = changes[:last].reshape(len(trials), groups, len(rounding))
    if is_tested:
        reaches |= checks[1] & ~checks[0]
    for each in operands:
        each = each.reshape(len(each), -1)
        reaches |= jnp.any(_has_changed(each, eps**0.5 * jnp.abs(each[-1:]))[:groups], axis=1, keepdims=True)
    return [reaches[each.ravel() % max(groups, 1)].T for each in numbers], jnp.any(changes[last:])
