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
    nearest,
    screened,
)
from taylorjax.errors import sensitivities
from taylorjax.errors.budget import MAX_STORED, Plan, make_plan
from taylorjax.errors.decisions import slicing
from taylorjax.errors.decisions.replay import Branches, Place, ReplayCode
from taylorjax.errors.decisions.untracked import has_untracked_decisions
from taylorjax.errors.edges import reach
from taylorjax.errors.edges.stored import BRANCH, DOMAIN, Edges
from taylorjax.errors.polynomials import Polynomials
from taylorjax.errors.rounding import rounding_std
from taylorjax.polynomials import multiindex
from taylorjax.program import Context, Program, compiled, vectorised
from taylorjax.program.analysis import Analysis
from taylorjax.program.flattening import decides, flatten, is_replicable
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
    def of(cls, is_complete: ArrayLike, is_untracked: ArrayLike, dtype: DTypeLike) -> "ErrorSources":
        return cls(jnp.asarray(is_complete, dtype), Status.UNTRACKED.value * jnp.asarray(is_untracked, dtype))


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
        y, recorded, margins = sensitivities.record(plan, x)
        kinds.update({key: jax.ShapeDtypeStruct(value.shape, value.dtype) for key, value in recorded.items()})
        arrays = [margins, *([recorded[key] for key in keys] for keys in groups.values())]
        parts = ([jnp.ravel(array).astype(x.dtype) for array in each] for each in arrays)
        return [y, jax.lax.stop_gradient(y), *(jnp.concatenate(each) if each else y[:0] for each in parts)]

    data, (value, margins, *tables), reached = expand(watched, plan.order)

    def polynomials(table: jax.Array, degree: float) -> Polynomials:
        return Polynomials(table[: multiindex.count(dim, int(min(degree, reached)))], degree <= reached)

    places = [_places({key: kinds[key] for key in keys}, group) for group, keys in enumerate(groups.values())]
    edges = polynomials(margins, max((edge.degree for edge in plan.edges + plan.carried), default=0))
    return _Recorded(data, value[0], edges, list(map(polynomials, tables, groups)), [*itertools.chain(*places)])


def _branches(plan: Plan, point: jax.Array, recorded: _Recorded) -> Branches:
    cut, coupled, data = plan.cut, plan.coupled(), recorded.data
    held, shapes = recorded.at_point({*cut.decisions, *coupled}), {key: plan.shapes[key] for key in plan.leaving}
    weights = sensitivities.jacobian(cut, point, held, shapes, coupled, seed=1.0)
    jump = jnp.where(data.status & Status.NONSMOOTH.value, recorded.frozen_value - flat_derivatives(data).table[0], 0)
    rows = _places({key: jax.ShapeDtypeStruct(plan.shapes[key], np.int32) for key in coupled}, 0, plan.outputs)
    code = ReplayCode(cut.steps, recorded.places, rows, is_closed=len(coupled) == len(cut.downstream))
    return Branches(recorded.inputs, weights, jax.lax.stop_gradient(jump), code)


def _edges(
    analysis: Analysis, plan: Plan, recorded: _Recorded, point: jax.Array, rounding: jax.Array
) -> tuple[Edges | None, jax.Array]:
    """And whether f depends on an arbitrary convention, such as the sign of an eigenvector."""
    domains, branches = ([edge for edge in plan.edges if bool(edge.other) == kind] for kind in (False, True))
    of_domains = reach.of_domains(analysis, plan, domains, point, recorded.at_point(plan.cut.decisions))
    of_branches, is_arbitrary = reach.of_branches(analysis, branches, plan.conventions, point, rounding)
    reaches = [BRANCH * of_branches.pop(0) if edge.other else DOMAIN * of_domains.pop(0) for edge in plan.edges]
    reaches += [jnp.full((plan.outputs, nearest.NUM_KEPT), BRANCH)] * bool(plan.carried)
    if not recorded.margins.table.size:
        return None, is_arbitrary
    return Edges.nearest(recorded.margins, jnp.concatenate(reaches, axis=1), len(point), MAX_STORED), is_arbitrary


def _inspect(
    expand: _Expand, analysis: Analysis, point: jax.Array, order: int, top: int
) -> tuple[Derivatives, ErrorSources]:
    flow, cut = analysis.flow, slicing.cut(analysis)
    plan, rounding = make_plan(analysis, cut, len(point), order), rounding_std(flow, point)
    is_needed = bool(cut.steps or (plan and (plan.edges or plan.carried or plan.conventions)))
    recorded = branches = edges = None
    is_arbitrary: Any = False
    if plan and is_needed:
        # What f only compares need not have a derivative.
        with contextlib.suppress(NoDerivativeError):
            recorded = _record(expand, len(point), plan)
    outcomes = recorded.at_point(cut.decisions) if recorded else {}
    if plan and recorded:
        branches = _branches(plan, point, recorded) if plan.leaving else None
        edges, is_arbitrary = _edges(analysis, plan, recorded, point, rounding)

    is_tracked = cut.is_whole and bool(recorded or not is_needed) and not has_untracked_decisions(analysis)
    is_complete: Any = analysis.output_degrees() <= top
    if is_tracked and analysis.degrees[flow.outputs[0]] <= top and not analysis.unseen():
        is_complete |= True
    elif is_tracked and outcomes:
        is_complete |= sensitivities.avoids(cut, point, outcomes, analysis.beyond_degree(top) | analysis.unseen())
    sources = ErrorSources.of(is_complete, is_arbitrary | (not is_tracked), point.dtype)
    sources = dataclasses.replace(sources, rounding=rounding, branches=branches, edges=edges)
    return recorded.data if recorded else expand(None, order)[0], sources


def _expand(f: Program, point: jax.Array, order: int, top: int, request: Request) -> tuple[Derivatives, ErrorSources]:
    point = varying_like(point, f.code.jaxpr.out_avals)
    traced = jax.make_jaxpr(f)(point)
    analysis = Analysis(flatten(traced))
    expand = functools.partial(differentiate_recording, f, analysis, point, order, request)
    if is_replicable(traced.jaxpr):
        return _inspect(expand, analysis, point, order, top)
    sources = ErrorSources.of(analysis.output_degrees() <= top, decides(traced.jaxpr), point.dtype)
    return expand(None, order)[0], sources


@compiled("order", "top", "request")
def _differentiate(
    f: Program, point: jax.Array, order: int, top: int, request: Request
) -> tuple[Derivatives, ErrorSources]:
    expand = functools.partial(_expand, order=order, top=top, request=request)
    if request.context is Context.ALONE:
        return expand(f, point)
    return vectorised(expand, f, point, points_axis=-1)


def differentiate_with_error_sources(
    f: Program, point: jax.Array, order: int, top: int, method: str
) -> tuple[Derivatives, ErrorSources]:
    """The derivatives to `order`, and what they cannot show. `top` is the highest degree that the error bars see."""
    return screened(lambda request: _differentiate(f, point, order, top, request), f, point, order, method)
