"""Runs of all of f, which record intermediate values and find the sensitivities of the outputs to them."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.flatten_util import ravel_pytree

from taylorjax.differentiation import nearest
from taylorjax.errors.budget import Plan
from taylorjax.errors.decisions.frozen import DECISIONS
from taylorjax.errors.decisions.slicing import ENTER, LEAVE, Slice
from taylorjax.program.flow import CUSTOM_RULE, Loop, Step, Walker, stacked_shapes, walk
from taylorjax.program.jaxprs import contains, is_discrete
from taylorjax.program.primitives import Kind
from taylorjax.sharding import varying_like

Arrays = dict[int, jax.Array]
_MARKERS = (ENTER, LEAVE, CUSTOM_RULE)
# Forward mode, which a `while` loop needs, takes one tangent for each perturbed scalar. With more scalars than this
# only reverse mode is tried, and the sensitivities are unknown if it fails.
_MAX_TANGENTS = 1024


class _RecordingRun(Walker):
    """Runs f and records the values that the plan lists. Its state is the nearest margins of `plan.carried` so far."""

    def __init__(self, plan: Plan, point: jax.Array) -> None:
        super().__init__(jnp.ones_like(point, shape=nearest.NUM_KEPT) if plan.carried else None)
        self.plan, self.pending = plan, list[jax.Array]()  # the carried margins of the current iteration
        self.with_edges = {edge.step.results[0] for edge in plan.edges + plan.carried}

    def _has_edges(self, steps: Sequence[Step]) -> bool:
        return any(not self.with_edges.isdisjoint(step.results) for step in walk(steps))

    def apply(self, step: Step, values: Arrays) -> Sequence[jax.Array]:
        if step.loop and self._has_edges(step.loop.body):
            return self.run_while(step.loop, values)
        operands = [values[x] for x in step.operands]
        results = operands[:1] if step.name in _MARKERS else step.bind(*operands)
        key = step.results[0] if results else -1
        if key in self.plan.sliced.decisions:
            self.recorded["slice", key] = DECISIONS[step.name].outcome(step, operands, results)
        elif step.name == ENTER:
            self.recorded["slice", key] = results[0]
        if key in self.with_edges:
            values = values | dict(zip(step.results, results))
            self.pending += [edge.margins(values) for edge in self.plan.carried if edge.step.results[0] == key]
            edges = ((i, edge) for i, edge in enumerate(self.plan.edges) if edge.step.results[0] == key)
            self.recorded.update({("edge", i): edge.margins(values) for i, edge in edges})
        return results

    def run_body(self, loop: Loop, values: Arrays, carry: Sequence[jax.Array]) -> tuple[list[jax.Array], Arrays]:
        outer, self.pending = self.pending, []
        results = super().run_body(loop, values, carry)
        if self.state is not None:
            margins = [jnp.ravel(each).astype(self.state.dtype) for each in [self.state[:0], *self.pending]]
            self.state = nearest.primitive.bind(self.state, jnp.concatenate(margins))
        self.pending = outer
        return results


def record(plan: Plan, point: jax.Array) -> tuple[jax.Array, Arrays, list[jax.Array]]:
    """Evaluate f together with the intermediate values that the error bars need.

    Returns:
        The value of f; the outcomes of the decisions and the values that enter the slice, by key; and the margins to
        the edges, with the carried ones last.
    """
    run, flow = _RecordingRun(plan, point), plan.sliced.flow
    value = run.run(flow.steps, flow.values_at(point))[flow.outputs[0]]
    margins = [run.recorded["edge", i] for i in range(len(plan.edges))] + [run.state] * bool(plan.carried)
    return value, {key: x for (kind, key), x in run.recorded.items() if kind == "slice"}, margins


class _FrozenRun(Walker):
    """Runs f with every decision frozen.

    `given` holds the outcome of each decision, the value of each `coupled` key, and perturbations to add to some other
    results.
    """

    def __init__(self, sliced: Slice, given: Arrays, coupled: Collection[int]) -> None:
        super().__init__(given=given)
        self.decisions, self.coupled = sliced.decisions, coupled

    def apply(self, step: Step, values: Arrays) -> Sequence[jax.Array]:
        if not step.results:
            return []
        operands, key = [values[x] for x in step.operands], step.results[0]
        if key in self.decisions:
            return DECISIONS[step.name].frozen(step, self.given[key], operands)
        if key in self.coupled:
            # A coupled value becomes an extra output and is held constant from here on, because the replay itself
            # propagates its changes further.
            self.recorded[key] = operands[0]
            return [self.given[key]]
        # For a custom rule take the result of the function's body, since the body holds the decisions.
        results = operands[-1:] if step.name in _MARKERS else step.bind(*operands)
        return [y + self.given[name] if name in self.given else y for name, y in zip(step.results, results)]


@jax.custom_jvp
def _with_tangent_of(value: jax.Array, other: jax.Array) -> jax.Array:
    """Return `value`, but with the derivative of `other`."""
    return value


_with_tangent_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def _depending_on(y: jax.Array, operands: Sequence[jax.Array]) -> jax.Array:
    """Return `y` with the operands' tangents added to its own: elementwise, or summed if the shapes differ."""
    reals = (x.astype(y.dtype) for x in operands if not is_discrete(x))
    return _with_tangent_of(y, sum((x if x.shape == y.shape else jnp.sum(x) for x in reals), y))


class _DependencyRun(_FrozenRun):
    """A frozen run whose NaN tangents show which outputs depend on which values.

    Slopes are replaced by 1 where that is easy, so that propagating a NaN tangent needs hardly any of f's values.
    """

    def apply(self, step: Step, values: Arrays) -> Sequence[jax.Array]:
        results, operands = list(super().apply(step, values)), [values[x] for x in step.operands]
        is_elementwise = step.row.is_elementwise or step.function == "logaddexp"
        if step.results and step.results[0] in self.decisions:
            # A frozen decision ignores some operands, though a NaN in any would change it.
            return [y if is_discrete(y) else _depending_on(y, operands) for y in results]
        if len(results) != 1 or is_discrete(results[0]) or any(x.dtype != results[0].dtype for x in operands):
            return results
        if is_elementwise and step.row.kind is not Kind.LINEAR:
            slopes = sum(jnp.broadcast_to(x, results[0].shape) for x in operands)
        elif step.row.kind is Kind.BILINEAR:
            left, right = operands
            slopes = step.bind(left, jnp.ones_like(right))[0] + step.bind(jnp.ones_like(left), right)[0]
        else:
            return results
        return [_with_tangent_of(jax.lax.stop_gradient(results[0]), slopes + self.given.get(step.results[0], 0))]


def unaffected_outputs(sliced: Slice, point: jax.Array, outcomes: Arrays, keys: Collection[int]) -> jax.Array:
    """For each output, whether it uses none of the values in `keys` once the decisions are frozen.

    The test sets those values to NaN and looks for NaN in the outputs.
    """
    flow = sliced.flow
    shapes = stacked_shapes(flow.steps, flow.types)
    nans = {key: jnp.full(shapes[key], jnp.nan, flow.types[key].dtype) for key in keys}
    start, outcomes = jax.lax.stop_gradient((flow.values_at(point), outcomes))
    return ~jnp.isnan(_FrozenRun(sliced, outcomes | nans, ()).run(flow.steps, start)[flow.outputs[0]])


def jacobian(
    sliced: Slice,
    point: jax.Array,
    held: Arrays,
    shapes: Mapping[int, Sequence[int]],
    coupled: Sequence[int],
    seed: float,
) -> Arrays:
    """The sensitivities of the frozen f to some of its intermediate values.

    Args:
        sliced: f, with its slice marked.
        point: The expansion point.
        held: The outcomes of the decisions and the `coupled` values, at the expansion point.
        shapes: The shape of each value to differentiate with respect to, by key.
        coupled: The keys of the values to differentiate besides the outputs.
        seed: A factor on the result. With NaN, the result is NaN wherever there is a dependence.

    Returns:
        For each key in `shapes`, an array whose last axis runs over the outputs and then the coupled values. It is NaN
        if neither mode of differentiation works.
    """
    flow = sliced.flow

    def perturbed(perturbations: Arrays) -> jax.Array:
        run = (_DependencyRun if math.isnan(seed) else _FrozenRun)(sliced, held | perturbations, set(coupled))
        output = run.run(flow.steps, flow.values_at(point))[flow.outputs[0]]
        return jnp.concatenate([output, *(run.recorded[key].ravel().astype(output.dtype) for key in coupled)])

    zeros = {
        key: varying_like(jnp.zeros(shape, flow.types[key].dtype), flow.types[key]) for key, shape in shapes.items()
    }
    flat, restore = ravel_pytree(zeros)
    rows = flow.types[flow.outputs[0]].size + sum(held[key].size for key in coupled)

    def basis(like: jax.Array) -> jax.Array:
        return varying_like(jnp.where(jnp.eye(like.size, dtype=bool), seed, jnp.zeros((), like.dtype)), like)

    def reverse() -> jax.Array:
        result, pull = jax.vjp(lambda flat: perturbed(restore(flat)), flat)
        return jax.vmap(pull, out_axes=1)(basis(result))[0]

    def forward() -> jax.Array:
        return jax.vmap(lambda row: jax.jvp(lambda flat: perturbed(restore(flat)), (flat,), (row,))[1])(basis(flat))

    modes = [reverse, forward][:: 1 if rows <= flat.size else -1] if flat.size <= _MAX_TANGENTS else [reverse]
    matrix = _first_that_works(modes)
    matrix = jnp.full((flat.size, rows), jnp.nan, point.dtype) if matrix is None else matrix
    return jax.tree.map(lambda x: x.astype(point.dtype), jax.vmap(restore, 1, -1)(matrix.astype(flat.dtype)))


def _first_that_works(modes: Sequence[Callable[[], jax.Array]]) -> jax.Array | None:
    """The result of the first mode of differentiation that JAX can run on f, or None if there is none."""
    for mode in modes:
        try:
            traced = jax.make_jaxpr(mode)()
        except Exception:  # A derivative rule may raise any kind of exception.
            continue
        # Forward mode on a `custom_vjp` traces without complaint, and fails only when it is run.
        if not contains(traced.jaxpr, "custom_lin"):
            return core.jaxpr_as_fun(traced)()[0]
    return None
