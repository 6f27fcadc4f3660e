"""Which outputs an edge reaches. A result that is even in a norm, or symmetric in eigenvalues, has no edge there."""

import math
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.errors import sensitivities
from taylorjax.errors.budget import MAX_STORED, Plan
from taylorjax.errors.edges.finding import Edge
from taylorjax.program.analysis import Analysis
from taylorjax.program.flow import CUSTOM_RULE, Step, Walker, backward, forward, stacked_shapes, walk
from taylorjax.program.jaxprs import contains, is_discrete
from taylorjax.program.primitives import CALLBACKS

# f is run so many times at most with other branches, and with other conventions. More margins share those runs.
_MOST_BRANCH_RUNS, _MOST_CONVENTION_RUNS = 8, 3
# The runs are this share of each coordinate away from the point, where a factor of a norm may be 0 by accident.
_DISPLACEMENT = 1e-3
# An output has changed if it moves by more than so many times its rounding error.
_CHANGED_ULPS = 256
# These may fail, or never end, on values that f itself would not give them.
_UNSAFE = ("while", "call_hi_primitive", *CALLBACKS)


def of_domains(
    analysis: Analysis, plan: Plan, edges: Sequence[Edge], point: jax.Array, outcomes: sensitivities.Arrays
) -> list[jax.Array]:
    """For each, (outputs, margins): would a NaN from there reach the output? Unlike a derivative, NaN survives a 0."""
    flow, outputs, keys = plan.cut.flow, plan.outputs, [edge.step.results[0] for edge in edges]
    # A frozen decision passes on no tangent, though a NaN would change it.
    decisions = filter(analysis.is_decision, walk(analysis.flow.steps, is_thorough=False))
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


class _OtherBranchRun(Walker):
    """It is given the masks of each step's edges, and records the operands of the `watched` steps."""

    def __init__(self, edges: Mapping[int, list[Edge]], masks: Mapping[int, list[jax.Array]], watched: set[Step]):
        super().__init__(given=masks)
        self.edges, self.watched = edges, watched

    def apply(self, step: Step, values: dict[int, jax.Array]) -> Sequence[jax.Array]:
        if not step.results:
            return []
        key, operands = step.results[0], [values[x] for x in step.value_operands]
        results = operands if step.name == CUSTOM_RULE else step.bind(*operands)
        for edge, mask in zip(self.edges.get(key, ()), self.given.get(key, ())):
            results = edge.other(mask, values | dict(zip(step.results, results)))  # type: ignore[misc]
        if step in self.watched:
            self.recorded[key] = [x for x in operands if not is_discrete(x)]
        return results


def _masks(shapes: Sequence[tuple[int, ...]], most: int) -> tuple[int, list[np.ndarray]]:
    """The number of runs, and for each margin the run in which it is passed."""
    sizes = list(map(math.prod, shapes))
    count = min(sum(sizes), most)
    runs = np.split(np.arange(sum(sizes), dtype=np.int32) % max(count, 1), np.cumsum(sizes, dtype=int)[:-1])
    return count, [each.reshape(shape) for each, shape in zip(runs, shapes)]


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
    stacked, steps = stacked_shapes(flow.steps, flow.types), list(walk(flow.steps, is_thorough=False))

    def shape_of(edge: Edge) -> tuple[int, ...]:
        key, read = edge.step.results[0], (*edge.step.operands, *edge.step.arguments, *edge.step.results)
        own = jax.eval_shape(edge.margins, {x: flow.types[x] for x in read}).shape
        return stacked[key][: len(stacked[key]) - flow.types[key].ndim] + own

    num_branches, runs = _masks(list(map(shape_of, edges)), _MOST_BRANCH_RUNS)
    num_conventions, further = _masks(list(map(shape_of, conventions)), _MOST_CONVENTION_RUNS)
    sources = {edge.step for edge in every}
    after = forward(flow.steps, {}, lambda step, _, operands: step in sources or any(operands))
    later = [step for step in steps if any(after[x] for x in step.operands)]
    if not every or any(_is_unsafe(step) for step in later if step.name != "scan"):
        return [jnp.ones((len(rounding), each.size), bool) for each in runs], jnp.array(bool(conventions))

    def is_watched(step: Step) -> bool:
        """A decision may hide a branch at the point and show it elsewhere. One on a sign often undoes the branch."""
        is_choice = step.name == "select_n" and analysis.moves[step.operands[0]] and analysis.matters(step)
        return bool(is_choice) or (analysis.is_decision(step) and step.name not in ("abs", "sign"))

    if not any(map(_is_unsafe, steps)):
        uneven = np.random.RandomState(0).uniform(0.5, 1, len(point)).astype(point.dtype)
        point += _DISPLACEMENT * uneven * jnp.where(point == 0, 1, point)
    start, watched = jax.lax.stop_gradient(flow.values_at(point)), set(filter(is_watched, later))

    def run(number: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        by_step: dict[int, list[Edge]] = {}
        masks: dict[int, list[jax.Array]] = {}
        for edge, each in zip(every, [*runs, *(num_branches + each for each in further)]):
            by_step.setdefault(edge.step.results[0], []).append(edge)
            masks.setdefault(edge.step.results[0], []).append(number == each)
        walker = _OtherBranchRun(by_step, masks, watched)
        return walker.run(flow.steps, dict(start))[flow.outputs[0]], jax.tree.leaves(walker.recorded)

    outputs, operands = jax.vmap(run)(jnp.arange(num_branches + num_conventions + 1, dtype=np.int32))
    eps = float(jnp.finfo(point.dtype).eps)
    changes = _has_changed(outputs, _CHANGED_ULPS * (rounding[None] + eps * jnp.abs(outputs[-1:])))
    reaches = changes[:num_branches]
    for each in operands:
        each = each.reshape(len(each), -1)
        reaches |= jnp.any(_has_changed(each, eps**0.5 * jnp.abs(each[-1:]))[:num_branches], axis=1, keepdims=True)
    return [reaches[each.ravel()].T for each in runs], jnp.any(changes[num_branches:])
