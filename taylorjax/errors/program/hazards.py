"""Expands f, and with it gathers what its derivatives cannot show. Only arrays and the slice are kept."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from taylorjax.differentiation import (
    Derivatives,
    NoDerivativeError,
    differentiate,
    differentiate_watching,
    flat_derivatives,
)
from taylorjax.errors.program import reading, slicing, sweeps
from taylorjax.errors.program.edges import Edges
from taylorjax.errors.program.facts import Analysis
from taylorjax.errors.program.plan import MAX_STORED, Plan, make_plan
from taylorjax.errors.program.polynomials import Polynomials
from taylorjax.errors.program.replay import Branches, Place, Script
from taylorjax.errors.program.rounding import rounding_std
from taylorjax.errors.program.unfollowed import has_unfollowed_decisions
from taylorjax.polynomials import multiindex
from taylorjax.sharding import varying_like
from taylorjax.status import HasStatus, Status
from taylorjax.tracing import Program, compiled, polynomial_degrees
from taylorjax.tracing.flow import Flow, forward, walk
from taylorjax.tracing.jaxprs import SELECTING


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Hazards(HasStatus):
    is_complete: jax.Array  # by output: 1 if, with its decisions frozen, it has no terms beyond those seen; else 0
    _flags: jax.Array
    rounding: jax.Array | None = None  # by output: the std of the rounding error in f(a)
    branches: Branches | None = None
    edges: Edges | None = None

    @classmethod
    def of(cls, is_complete: ArrayLike, is_untracked: bool, dtype: DTypeLike) -> "Hazards":
        return cls(jnp.asarray(is_complete, dtype), jnp.asarray(Status.UNTRACKED.value * is_untracked, dtype))


def _places(keys: Mapping[int, jax.ShapeDtypeStruct], group: int, first: int = 0) -> list[Place]:
    starts = itertools.accumulate((kind.size for kind in keys.values()), initial=first)
    return [Place(key, group, start, kind.shape, kind.dtype) for (key, kind), start in zip(keys.items(), starts)]


class _Recorded(NamedTuple):
    data: Derivatives
    frozen_value: jax.Array
    margins: Polynomials
    inputs: list[Polynomials]  # one for each degree
    places: list[Place]

    def at_point(self, keys: Collection[int]) -> sweeps.Arrays:
        values = [each.table[0] for each in self.inputs]
        return {place.key: place.read(values) for place in self.places if place.key in keys}


def _record(f: Program, point: jax.Array, order: int, method: str, plan: Plan) -> _Recorded:
    groups: dict[float, list[int]] = {}
    for key, degree in plan.degrees.items():
        groups.setdefault(degree if degree <= plan.order else math.inf, []).append(key)
    kinds: dict[int, jax.ShapeDtypeStruct] = {}

    def watched(x: jax.Array) -> list[jax.Array]:
        y, recorded = sweeps.record(plan.cut, plan.edges, x)
        kinds.update({key: jax.ShapeDtypeStruct(value.shape, value.dtype) for key, value in recorded.items()})
        parts = ([jnp.ravel(recorded[key]).astype(x.dtype) for key in keys] for keys in [plan.edges, *groups.values()])
        return [y, jax.lax.stop_gradient(y), *(jnp.concatenate(each) if each else y[:0] for each in parts)]

    data, (value, margins, *tables), reached = differentiate_watching(f, watched, point, order, method, plan.order)

    def polynomials(table: jax.Array, degree: float) -> Polynomials:
        return Polynomials(table[: multiindex.count(len(point), int(min(degree, reached)))], degree <= reached)

    places = [_places({key: kinds[key] for key in keys}, group) for group, keys in enumerate(groups.values())]
    edges = polynomials(margins, max((edge.degree for edge in plan.edges.values()), default=0))
    return _Recorded(data, value[0], edges, list(map(polynomials, tables, groups)), [*itertools.chain(*places)])


def _branches(plan: Plan, point: jax.Array, recorded: _Recorded) -> Branches:
    cut, coupled, data = plan.cut, plan.coupled(), recorded.data
    held, shapes = recorded.at_point({*cut.decisions, *coupled}), {key: plan.shapes[key] for key in plan.leaving}
    weights = sweeps.sensitivities(cut, point, held, shapes, coupled, seed=1.0)
    jump = jnp.where(data.status & Status.NONSMOOTH.value, recorded.frozen_value - flat_derivatives(data).table[0], 0)
    rows = _places({key: jax.ShapeDtypeStruct(plan.shapes[key], np.int32) for key in coupled}, 0, plan.outputs)
    script = Script(cut.steps, recorded.places, rows, is_closed=len(coupled) == len(cut.downstream))
    return Branches(recorded.inputs, weights, jax.lax.stop_gradient(jump), script)


def _reaches(plan: Plan, point: jax.Array, outcomes: sweeps.Arrays) -> jax.Array:
    """(outputs, edges): would a NaN from that operation reach the output? Unlike a derivative, NaN survives a 0."""
    flow, outputs, size = plan.cut.flow, plan.outputs, plan.size(plan.edges)
    after = forward(flow.steps, {}, lambda step, result, operands: result in plan.edges or any(operands))
    may_drop = outcomes or any(step.name in SELECTING and after[step.results[0]] for step in walk(flow.steps))
    if (outputs == 1 and not may_drop) or outputs * size > MAX_STORED:
        return jnp.ones((outputs, size), bool)
    constants, point, outcomes = jax.lax.stop_gradient((flow.constants, point, outcomes))
    cut, shapes = (
        plan.cut._replace(flow=flow._replace(constants=constants)),
        {key: plan.shapes[key] for key in plan.edges},
    )
    found = sweeps.sensitivities(cut, point, outcomes, shapes, [], seed=math.nan)
    return jnp.concatenate([jnp.isnan(found[key]).reshape(-1, outputs) for key in plan.edges]).T


def _inspect(
    f: Program, flow: Flow, point: jax.Array, order: int, top: int, method: str
) -> tuple[Derivatives, Hazards]:
    facts = Analysis(flow)
    cut = slicing.cut(facts)
    plan = make_plan(facts, cut, len(point), order)
    recorded = branches = edges = None
    if plan and (cut.steps or plan.edges):
        # What f only compares need not have a derivative.
        with contextlib.suppress(NoDerivativeError):
            recorded = _record(f, point, order, method, plan)
    outcomes = recorded.at_point(cut.decisions) if recorded else {}
    if plan and recorded:
        branches = _branches(plan, point, recorded) if plan.leaving else None
        edges = Edges.nearest(recorded.margins, _reaches(plan, point, outcomes), len(point)) if plan.edges else None

    is_tracked = cut.is_whole and bool(recorded or not cut.steps) and not has_unfollowed_decisions(facts)
    is_complete = jnp.asarray(polynomial_degrees(f) <= top)
    if is_tracked and facts.degrees[flow.output] <= top and not facts.unseen():
        is_complete |= True
    elif is_tracked and outcomes:
        is_complete |= sweeps.avoids(cut, point, outcomes, facts.beyond_degree(top) | facts.unseen())
    hazards = Hazards.of(is_complete, not is_tracked, point.dtype)
    hazards = dataclasses.replace(hazards, rounding=rounding_std(flow, point), branches=branches, edges=edges)
    return recorded.data if recorded else differentiate(f, point, order, method), hazards


@compiled("order", "top", "method")
def differentiate_with_hazards(
    f: Program, point: jax.Array, order: int, top: int, method: str
) -> tuple[Derivatives, Hazards]:
    """`top` is the highest degree that the error bars will see."""
    point = varying_like(point, f.code.jaxpr.out_avals)
    traced = jax.make_jaxpr(f)(point)
    if not reading.can_be_read(traced.jaxpr):
        hazards = Hazards.of(polynomial_degrees(f) <= top, reading.decides(traced.jaxpr), point.dtype)
        return differentiate(f, point, order, method), hazards
    # Flags and counters mix types here, which a user's strict promotion is not meant to judge.
    with jax.numpy_dtype_promotion("standard"):
        return _inspect(f, reading.read(traced), point, order, top, method)
