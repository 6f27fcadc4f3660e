"""Expands f, and with it gathers what its derivatives cannot show. Only arrays and the slice are kept."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation import (
    Derivatives,
    NoDerivativeError,
    differentiate,
    differentiate_watching,
    flat_derivatives,
)
from taylorjax.errors.program import reading, slicing, sweeps
from taylorjax.errors.program.edges import Edge, Edges, find_edges
from taylorjax.errors.program.facts import Analysis
from taylorjax.errors.program.polynomials import Polynomials
from taylorjax.errors.program.replay import Branches, Place, Script
from taylorjax.errors.program.rounding import rounding_std
from taylorjax.errors.program.slicing import LEAVE, Slice
from taylorjax.errors.program.unfollowed import has_unfollowed_decisions
from taylorjax.polynomials import multiindex
from taylorjax.sharding import varying_like
from taylorjax.status import HasStatus, Status, flag
from taylorjax.tracing import Program, compiled, polynomial_degrees
from taylorjax.tracing.flow import forward, stacked_shapes, walk

# Numbers in one posterior: of polynomials, and as many again of sensitivities.
MAX_STORED = 2**20
# Decisions that see the changes of earlier ones cost a reverse sweep for each value that they read.
MAX_COUPLED = 128
# These drop elements, so that an output may not depend on all that came before.
_SELECTING = frozenset(
    ["select_n", "slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "split", "unstack"]
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Hazards(HasStatus):
    is_complete: jax.Array  # by output: 1 if, with its decisions frozen, it has no terms beyond those seen; else 0
    _flags: jax.Array
    rounding: jax.Array | None = None  # by output: the std of the rounding error in f(a)
    branches: Branches | None = None
    edges: Edges | None = None


class _Plan(NamedTuple):
    """What to record. Values of one degree share a table."""

    cut: Slice
    edges: dict[int, Edge]
    shapes: dict[int, tuple[int, ...]]
    degrees: dict[int, float]  # of the outcomes and the values that enter the slice
    edge_degree: float
    order: int  # the highest that fits

    def size(self, keys: Iterable[int]) -> int:
        return sum(math.prod(self.shapes[key]) for key in keys)

    @property
    def leaving(self) -> list[int]:
        return [step.results[0] for step in walk(self.cut.steps) if step.name == LEAVE]


def _plan(facts: Analysis, cut: Slice, dim: int, order: int) -> _Plan | None:
    """None if even the slopes would not fit."""
    edges, shapes = find_edges(facts), stacked_shapes(cut.flow.steps, cut.flow.types)
    degrees = {key: facts.degrees[source] for key, source in cut.sources.items()} | dict.fromkeys(
        sorted(cut.decisions), 0
    )
    doubled = ("asin", "acos", "atanh", "erf_inv")
    edge_degree = max(
        (facts.degrees[edge.value] * (1 + (edge.step.name in doubled)) for edge in edges.values()), default=0
    )
    plan = _Plan(cut, edges, shapes, degrees, edge_degree, order)
    if plan.size(plan.leaving) * cut.flow.types[cut.flow.output].size > MAX_STORED:
        return None
    for lower in range(order, 0, -1):
        if (
            sum(plan.size([key]) * multiindex.count(dim, int(min(degree, lower))) for key, degree in degrees.items())
            <= MAX_STORED
        ):
            return plan._replace(order=lower)
    return None


def _coupled(plan: _Plan, outputs: int) -> list[int]:
    """The smallest first: a narrow place in f is where one decision hides all the others."""
    room, chosen = min(MAX_COUPLED, MAX_STORED // max(plan.size(plan.leaving), 1) - outputs), []
    for key in sorted(plan.cut.downstream, key=lambda key: (plan.size([key]), -key)):
        if plan.size([key]) <= room:
            room -= plan.size([key])
            chosen.append(key)
    return chosen


def _places(keys: Mapping[int, jax.ShapeDtypeStruct], group: int, first: int = 0) -> list[Place]:
    starts = itertools.accumulate((kind.size for kind in keys.values()), initial=first)
    return [Place(key, group, start, kind.shape, kind.dtype) for (key, kind), start in zip(keys.items(), starts)]


def _expand(
    f: Program, point: jax.Array, order: int, method: str, plan: _Plan
) -> tuple[Derivatives, sweeps.Arrays, Branches | None, Edges | None]:
    dim, dtype, outputs = len(point), point.dtype, f.outputs.size
    groups: dict[float, list[int]] = {}
    for key, degree in plan.degrees.items():
        groups.setdefault(degree if degree <= plan.order else math.inf, []).append(key)
    kinds: dict[int, jax.ShapeDtypeStruct] = {}

    def watched(x: jax.Array) -> list[jax.Array]:
        y, recorded = sweeps.record(plan.cut, plan.edges, x)
        kinds.update({key: jax.ShapeDtypeStruct(value.shape, value.dtype) for key, value in recorded.items()})
        columns = ([jnp.ravel(recorded[key]).astype(dtype) for key in keys] for keys in [plan.edges, *groups.values()])
        return [y, jax.lax.stop_gradient(y), *(jnp.concatenate(each) if each else y[:0] for each in columns)]

    data, (value, margins, *tables), reached = differentiate_watching(f, watched, point, order, method, plan.order)
    places = [
        place for i, keys in enumerate(groups.values()) for place in _places({key: kinds[key] for key in keys}, i)
    ]
    at_point = {place.key: place.read([table[0] for table in tables]) for place in places}
    outcomes = {key: at_point[key] for key in plan.cut.decisions}

    def cut_short(table: jax.Array, degree: float) -> tuple[jax.Array, bool]:
        return table[: multiindex.count(dim, int(min(degree, reached)))], degree <= reached

    branches = edges = None
    if plan.leaving:
        coupled = _coupled(plan, outputs)
        held, shapes = (
            outcomes | {key: at_point[key] for key in coupled},
            {key: plan.shapes[key] for key in plan.leaving},
        )
        weights = sweeps.sensitivities(plan.cut, point, held, shapes, coupled, 1.0)
        rows = _places({key: jax.ShapeDtypeStruct(plan.shapes[key], np.int32) for key in coupled}, 0, outputs)
        jump = jnp.where(data.status & Status.NONSMOOTH.value, value[0] - flat_derivatives(data).table[0], 0)
        inputs = [Polynomials(*cut_short(*each)) for each in zip(tables, groups)]
        script = Script(plan.cut.steps, places, rows, is_closed=len(coupled) == len(plan.cut.downstream))
        branches = Branches(inputs, weights, jax.lax.stop_gradient(jump), script)
    if plan.edges:
        edges = Edges.nearest(*cut_short(margins, plan.edge_degree), _reaches(plan, point, outcomes, outputs), dim)
    return data, outcomes, branches, edges


def _reaches(plan: _Plan, point: jax.Array, outcomes: sweeps.Arrays, outputs: int) -> jax.Array:
    """(outputs, edges): would a NaN from that operation reach the output? Unlike a derivative, NaN survives a 0."""
    steps, size = list(walk(plan.cut.flow.steps)), plan.size(plan.edges)
    after = forward(plan.cut.flow.steps, {}, lambda step, result, operands: result in plan.edges or any(operands))
    may_drop = plan.cut.decisions or any(step.name in _SELECTING and after[step.results[0]] for step in steps)
    if (outputs == 1 and not may_drop) or outputs * size > MAX_STORED:
        return jnp.ones((outputs, size), bool)
    flow = plan.cut.flow._replace(constants=jax.lax.stop_gradient(plan.cut.flow.constants))
    shapes = {key: plan.shapes[key] for key in plan.edges}
    found = sweeps.sensitivities(
        plan.cut._replace(flow=flow), *jax.lax.stop_gradient((point, outcomes)), shapes, [], math.nan
    )
    return jnp.concatenate([jnp.isnan(found[key]).reshape(-1, outputs) for key in plan.edges]).T


@compiled("order", "top", "method")
def differentiate_with_hazards(
    f: Program, point: jax.Array, order: int, top: int, method: str
) -> tuple[Derivatives, Hazards]:
    """`top` is the highest degree that the error bars will see."""
    point = varying_like(point, f.code.jaxpr.out_avals)
    traced, is_complete = jax.make_jaxpr(f)(point), jnp.asarray(polynomial_degrees(f) <= top)
    if not reading.can_be_read(traced.jaxpr):
        flags = flag(reading.decides(traced.jaxpr), Status.UNTRACKED)
        return differentiate(f, point, order, method), Hazards(
            is_complete.astype(point.dtype), flags.astype(point.dtype)
        )

    # Flags and counters mix types here, which a user's strict promotion is not meant to judge.
    with jax.numpy_dtype_promotion("standard"):
        facts = Analysis(reading.read(traced))
        cut = slicing.cut(facts)
        plan, found = _plan(facts, cut, len(point), order), None
        if plan and (cut.steps or plan.edges):
            # What f only compares need not have a derivative.
            with contextlib.suppress(NoDerivativeError):
                found = _expand(f, point, order, method, plan)
        data, outcomes, branches, edges = found or (differentiate(f, point, order, method), {}, None, None)
        is_tracked = cut.is_whole and not has_unfollowed_decisions(facts) and bool(found or not cut.steps)
        if is_tracked and not facts.moves_unseen:
            is_complete |= facts.degrees[facts.flow.output] <= top or (
                bool(outcomes) and sweeps.avoids(cut, point, outcomes, facts.beyond_degree(top))
            )
        flags, rounding = flag(not is_tracked, Status.UNTRACKED), rounding_std(facts.flow, point)
    return data, Hazards(is_complete.astype(point.dtype), flags.astype(point.dtype), rounding, branches, edges)
