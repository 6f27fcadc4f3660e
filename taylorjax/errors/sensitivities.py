"""Runs of the whole flow: to record values for their series, and to find what the outputs depend on."""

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
# Forward mode, which a `while` loop needs, takes a tangent for each value. Beyond this many they stay unknown.
_MOST_TANGENTS = 1024


class _RecordingRun(Walker):
    """Its state is the nearest of the `carried` margins so far."""

    def __init__(self, plan: Plan, point: jax.Array) -> None:
        super().__init__(jnp.ones_like(point, shape=nearest.NUM_KEPT) if plan.carried else None)
        self.plan, self.pending = plan, list[jax.Array]()  # the carried margins of this pass
        self.with_edges = {edge.step.results[0] for edge in plan.edges + plan.carried}

    def _has_edges(self, steps: Sequence[Step]) -> bool:
        return any(not self.with_edges.isdisjoint(step.results) for step in walk(steps))

    def apply(self, step: Step, values: Arrays) -> Sequence[jax.Array]:
        if step.loop and self._has_edges(step.loop.body):
            return self.run_while(step.loop, values)
        operands = [values[x] for x in step.operands]
        results = operands[:1] if step.name in _MARKERS else step.bind(*operands)
        key = step.results[0] if results else -1
        if key in self.plan.cut.decisions:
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
    """f; the outcomes and the values that enter the slice; and the margins to the edges, with the carried ones last."""
    run, flow = _RecordingRun(plan, point), plan.cut.flow
    value = run.run(flow.steps, flow.values_at(point))[flow.outputs[0]]
    margins = [run.recorded["edge", i] for i in range(len(plan.edges))] + [run.state] * bool(plan.carried)
    return value, {key: x for (kind, key), x in run.recorded.items() if kind == "slice"}, margins


class _FrozenRun(Walker):
    """Runs f frozen. It is given the outcome of each decision, and perturbations to add to some other results."""

    def __init__(self, cut: Slice, given: Arrays, coupled: Collection[int]) -> None:
        super().__init__(given=given)
        self.decisions, self.coupled = cut.decisions, coupled

    def apply(self, step: Step, values: Arrays) -> Sequence[jax.Array]:
        if not step.results:
            return []
        operands, key = [values[x] for x in step.operands], step.results[0]
        if key in self.decisions:
            return DECISIONS[step.name].frozen(step, self.given[key], operands)
        if key in self.coupled:
            # From here on the replay itself carries the perturbation.
            self.recorded[key] = operands[0]
            return [self.given[key]]
        # Of a custom rule and its body, it is the body that holds the decisions.
        results = operands[-1:] if step.name in _MARKERS else step.bind(*operands)
        return [y + self.given[name] if name in self.given else y for name, y in zip(step.results, results)]


@jax.custom_jvp
def _with_tangent_of(value: jax.Array, other: jax.Array) -> jax.Array:
    """`value`, whose derivative is that of `other`."""
    return value


_with_tangent_of.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def _depending_on(y: jax.Array, operands: Sequence[jax.Array]) -> jax.Array:
    """`y`, with the tangents of the operands' own elements besides its own, or of all if the shapes differ."""
    reals = (x.astype(y.dtype) for x in operands if not is_discrete(x))
    return _with_tangent_of(y, sum((x if x.shape == y.shape else jnp.sum(x) for x in reals), y))


class _DependencyRun(_FrozenRun):
    """Runs f frozen, with slopes of 1 where that is easy. A NaN tangent then needs hardly any of f's values."""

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


def avoids(cut: Slice, point: jax.Array, outcomes: Arrays, keys: Collection[int]) -> jax.Array:
    """By output: whether the frozen decisions leave all these results unused. They are made NaN to find out."""
    flow = cut.flow
    shapes = stacked_shapes(flow.steps, flow.types)
    poison = {key: jnp.full(shapes[key], jnp.nan, flow.types[key].dtype) for key in keys}
    start, outcomes = jax.lax.stop_gradient((flow.values_at(point), outcomes))
    return ~jnp.isnan(_FrozenRun(cut, outcomes | poison, ()).run(flow.steps, start)[flow.outputs[0]])


def jacobian(
    cut: Slice, point: jax.Array, held: Arrays, shapes: Mapping[int, Sequence[int]], coupled: Sequence[int], seed: float
) -> Arrays:
    """`seed` times the derivatives of the outputs and the `coupled` values, along a last axis, in the results that have
    these `shapes`. `held` has the outcomes, and the coupled values themselves. What cannot be had is NaN.
    """
    flow = cut.flow

    def perturbed(perturbations: Arrays) -> jax.Array:
        run = (_DependencyRun if math.isnan(seed) else _FrozenRun)(cut, held | perturbations, set(coupled))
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

    routes = [reverse, forward][:: 1 if rows <= flat.size else -1] if flat.size <= _MOST_TANGENTS else [reverse]
    matrix = _first_that_works(routes)
    matrix = jnp.full((flat.size, rows), jnp.nan, point.dtype) if matrix is None else matrix
    return jax.tree.map(lambda x: x.astype(point.dtype), jax.vmap(restore, 1, -1)(matrix.astype(flat.dtype)))


def _first_that_works(routes: Sequence[Callable[[], jax.Array]]) -> jax.Array | None:
    for route in routes:
        try:
            traced = jax.make_jaxpr(route)()
        except Exception:  # Rules raise whatever they like.
            continue
        # Forward mode on a `custom_vjp` traces without complaint, and fails only when it is run.
        if not contains(traced.jaxpr, "custom_lin"):
            return core.jaxpr_as_fun(traced)()[0]
    return None
