"""Expands f, and with it gathers what its derivatives cannot show. Only arrays and the slice are kept."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from taylorjax.differentiation import (
    Derivatives,
    NoDerivativeError,
    Request,
    differentiate_recording,
    flat_derivatives,
    screened,
)
from taylorjax.errors import sensitivities
from taylorjax.errors.budget import MAX_STORED, Plan, make_plan
from taylorjax.errors.decisions import slicing
from taylorjax.errors.decisions.replay import Branches, Place, ReplayCode
from taylorjax.errors.decisions.untracked import has_untracked_decisions
from taylorjax.errors.edges import Edges
from taylorjax.errors.polynomials import Polynomials
from taylorjax.errors.rounding import rounding_std
from taylorjax.polynomials import multiindex
from taylorjax.program import Program, compiled
from taylorjax.program.analysis import Analysis
from taylorjax.program.flattening import decides, flatten, is_replicable
from taylorjax.program.flow import forward, walk
from taylorjax.sharding import varying_like
from taylorjax.status import HasStatus, Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class ErrorSources(HasStatus):
    """What the default error bars know of f beyond its derivatives."""

    is_complete: jax.Array  # by output: 1 if, with its decisions frozen, it has no terms beyond those seen; else 0
    _flags: jax.Array
    rounding: jax.Array | None = None  # by output: the std of the rounding error in f(a)
    branches: Branches | None = None
    edges: Edges | None = None

    @classmethod
    def of(cls, is_complete: ArrayLike, is_untracked: bool, dtype: DTypeLike) -> "ErrorSources":
        return cls(jnp.asarray(is_complete, dtype), jnp.asarray(Status.UNTRACKED.value * is_untracked, dtype))


# Expands f together with further results, if any, to at most the given order for those.
_Expand = Callable[[Callable[[jax.Array], list[jax.Array]] | None, int], tuple[Derivatives, list[jax.Array], int]]


def _places(keys: Mapping[int, jax.ShapeDtypeStruct], group: int, first: int = 0) -> list[Place]:
    starts = itertools.accumulate((kind.size for kind in keys.values()), initial=first)
    return [Place(key, group, start, kind.shape, kind.dtype) for (key, kind), start in zip(keys.items(), starts)]


class _Recorded(NamedTuple):
    data: Derivatives
    frozen_value: jax.Array
    margins: Polynomials
    inputs: list[Polynomials]  # one for each degree
    places: list[Place]

    def at_point(self, keys: Collection[int]) -> sensitivities.Arrays:
        values = [each.table[0] for each in self.inputs]
        return {place.key: place.read(values) for place in self.places if place.key in keys}


def _record(expand: _Expand, dim: int, plan: Plan) -> _Recorded:
    groups: dict[float, list[int]] = {}
    for key, degree in plan.degrees.items():
        groups.setdefault(degree if degree <= plan.order else math.inf, []).append(key)
    kinds: dict[int, jax.ShapeDtypeStruct] = {}

    def watched(x: jax.Array) -> list[jax.Array]:
        y, recorded = sensitivities.record(plan.cut, plan.edges, x)
        kinds.update({key: jax.ShapeDtypeStruct(value.shape, value.dtype) for key, value in recorded.items()})
        parts = ([jnp.ravel(recorded[key]).astype(x.dtype) for key in keys] for keys in [plan.edges, *groups.values()])
        return [y, jax.lax.stop_gradient(y), *(jnp.concatenate(each) if each else y[:0] for each in parts)]

    data, (value, margins, *tables), reached = expand(watched, plan.order)

    def polynomials(table: jax.Array, degree: float) -> Polynomials:
        return Polynomials(table[: multiindex.count(dim, int(min(degree, reached)))], degree <= reached)

    places = [_places({key: kinds[key] for key in keys}, group) for group, keys in enumerate(groups.values())]
    edges = polynomials(margins, max((edge.degree for edge in plan.edges.values()), default=0))
    return _Recorded(data, value[0], edges, list(map(polynomials, tables, groups)), [*itertools.chain(*places)])


def _branches(plan: Plan, point: jax.Array, recorded: _Recorded) -> Branches:
    cut, coupled, data = plan.cut, plan.coupled(), recorded.data
    held, shapes = recorded.at_point({*cut.decisions, *coupled}), {key: plan.shapes[key] for key in plan.leaving}
    weights = sensitivities.jacobian(cut, point, held, shapes, coupled, seed=1.0)
    jump = jnp.where(data.status & Status.NONSMOOTH.value, recorded.frozen_value - flat_derivatives(data).table[0], 0)
    rows = _places({key: jax.ShapeDtypeStruct(plan.shapes[key], np.int32) for key in coupled}, 0, plan.outputs)
    code = ReplayCode(cut.steps, recorded.places, rows, is_closed=len(coupled) == len(cut.downstream))
    return Branches(recorded.inputs, weights, jax.lax.stop_gradient(jump), code)


def _reaches(plan: Plan, point: jax.Array, outcomes: sensitivities.Arrays) -> jax.Array:
    """(outputs, edges): would a NaN from that operation reach the output? Unlike a derivative, NaN survives a 0."""
    flow, outputs, size = plan.cut.flow, plan.outputs, plan.size(plan.edges)
    after = forward(flow.steps, {}, lambda step, result, operands: result in plan.edges or any(operands))
    may_drop = outcomes or any(step.row.drops_elements and after[step.results[0]] for step in walk(flow.steps))
    if (outputs == 1 and not may_drop) or outputs * size > MAX_STORED:
        return jnp.ones((outputs, size), bool)
    constants, point, outcomes = jax.lax.stop_gradient((flow.constants, point, outcomes))
    cut, shapes = (
        plan.cut._replace(flow=flow._replace(constants=constants)),
        {key: plan.shapes[key] for key in plan.edges},
    )
    found = sensitivities.jacobian(cut, point, outcomes, shapes, [], seed=math.nan)
    return jnp.concatenate([jnp.isnan(found[key]).reshape(-1, outputs) for key in plan.edges]).T


def _inspect(
    expand: _Expand, analysis: Analysis, point: jax.Array, order: int, top: int
) -> tuple[Derivatives, ErrorSources]:
    flow, cut = analysis.flow, slicing.cut(analysis)
    plan = make_plan(analysis, cut, len(point), order)
    recorded = branches = edges = None
    if plan and (cut.steps or plan.edges):
        # What f only compares need not have a derivative.
        with contextlib.suppress(NoDerivativeError):
            recorded = _record(expand, len(point), plan)
    outcomes = recorded.at_point(cut.decisions) if recorded else {}
    if plan and recorded:
        branches = _branches(plan, point, recorded) if plan.leaving else None
        edges = Edges.nearest(recorded.margins, _reaches(plan, point, outcomes), len(point)) if plan.edges else None

    is_tracked = cut.is_whole and bool(recorded or not cut.steps) and not has_untracked_decisions(analysis)
    is_complete: Any = analysis.output_degrees() <= top
    if is_tracked and analysis.degrees[flow.outputs[0]] <= top and not analysis.unseen():
        is_complete |= True
    elif is_tracked and outcomes:
        is_complete |= sensitivities.avoids(cut, point, outcomes, analysis.beyond_degree(top) | analysis.unseen())
    sources = ErrorSources.of(is_complete, not is_tracked, point.dtype)
    sources = dataclasses.replace(sources, rounding=rounding_std(flow, point), branches=branches, edges=edges)
    return recorded.data if recorded else expand(None, order)[0], sources


@compiled("order", "top", "request")
def _differentiate(
    f: Program, point: jax.Array, order: int, top: int, request: Request
) -> tuple[Derivatives, ErrorSources]:
    point = varying_like(point, f.code.jaxpr.out_avals)
    traced = jax.make_jaxpr(f)(point)
    # Flags and counters mix types here, which a user's strict promotion is not meant to judge.
    with jax.numpy_dtype_promotion("standard"):
        analysis = Analysis(flatten(traced))
        expand = functools.partial(differentiate_recording, f, analysis, point, order, request)
        if is_replicable(traced.jaxpr):
            return _inspect(expand, analysis, point, order, top)
        sources = ErrorSources.of(analysis.output_degrees() <= top, decides(traced.jaxpr), point.dtype)
        return expand(None, order)[0], sources


def differentiate_with_error_sources(
    f: Program, point: jax.Array, order: int, top: int, method: str
) -> tuple[Derivatives, ErrorSources]:
    """The derivatives to `order`, and what they cannot show. `top` is the highest degree that the error bars see."""
    return screened(lambda request: _differentiate(f, point, order, top, request), f, point, order, method)
