"""Expands f, and in the same run gathers the sources of error that its derivatives cannot show.

The result holds only arrays and the slice of f that takes decisions, and not f itself.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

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
from taylorjax.errors.decisions.replay import Branches, ColumnRange, ReplayCode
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

    is_complete: jax.Array  # for each output: 1 if f, with its decisions frozen, has no terms past the look-ahead
    _flags: jax.Array
    rounding: jax.Array | None = None  # for each output: the std of the rounding error in f(a)
    branches: Branches | None = None  # None if there are no decisions to replay
    edges: Edges | None = None

    @classmethod
    def of(cls, is_complete: ArrayLike, is_untracked: ArrayLike, dtype: DTypeLike) -> "ErrorSources":
        return cls(jnp.asarray(is_complete, dtype), Status.UNTRACKED.value * jnp.asarray(is_untracked, dtype))


# `differentiate_recording`, with f and the point already bound. It takes a version of f with extra results, or None,
# and the order wanted for those. It returns f's derivatives, the extra coefficient tables, and their order.
_Expand = Callable[[Callable[[jax.Array], list[jax.Array]] | None, int], tuple[Derivatives, list[jax.Array], int]]


def _column_ranges(arrays: Mapping[int, jax.ShapeDtypeStruct], group: int, first: int = 0) -> list[ColumnRange]:
    """Lay these arrays out side by side in one group of columns, starting at column `first`."""
    starts = itertools.accumulate((array.size for array in arrays.values()), initial=first)
    return [
        ColumnRange(key, group, start, array.shape, array.dtype) for (key, array), start in zip(arrays.items(), starts)
    ]


class _Recorded(NamedTuple):
    """The expansion of f and of the intermediate values that a `Plan` lists."""

    data: Derivatives
    frozen_value: jax.Array  # f(a) on the branch that the series follows
    margins: Polynomials
    inputs: list[Polynomials]  # the decisions' outcomes and the slice's inputs, in one group for each degree
    places: list[ColumnRange]  # where each of those values is in `inputs`

    def at_point(self, keys: Collection[int]) -> sensitivities.Arrays:
        values = [each.table[0] for each in self.inputs]
        return {place.key: place.read(values) for place in self.places if place.key in keys}


def _record(expand: _Expand, dim: int, plan: Plan) -> _Recorded:
    """Expand f with the values that the plan lists. They are grouped by degree, so that no zero rows are stored."""
    groups: dict[float, list[int]] = {}
    for key, degree in plan.degrees.items():
        groups.setdefault(degree if degree <= plan.order else math.inf, []).append(key)
    types: dict[int, jax.ShapeDtypeStruct] = {}

    def with_intermediates(x: jax.Array) -> list[jax.Array]:
        y, recorded, margins = sensitivities.record(plan, x)
        types.update({key: jax.ShapeDtypeStruct(value.shape, value.dtype) for key, value in recorded.items()})
        arrays = [margins, *([recorded[key] for key in keys] for keys in groups.values())]
        parts = ([jnp.ravel(array).astype(x.dtype) for array in each] for each in arrays)
        return [y, jax.lax.stop_gradient(y), *(jnp.concatenate(each) if each else y[:0] for each in parts)]

    data, (value, margins, *tables), recorded_order = expand(with_intermediates, plan.order)

    def polynomials(table: jax.Array, degree: float) -> Polynomials:
        return Polynomials(table[: multiindex.count(dim, int(min(degree, recorded_order)))], degree <= recorded_order)

    places = [_column_ranges({key: types[key] for key in keys}, group) for group, keys in enumerate(groups.values())]
    edges = polynomials(margins, max((edge.degree for edge in plan.edges + plan.carried), default=0))
    return _Recorded(data, value[0], edges, list(map(polynomials, tables, groups)), [*itertools.chain(*places)])


def _branches(plan: Plan, point: jax.Array, recorded: _Recorded) -> Branches:
    """Collect what a query needs to replay f's decisions."""
    sliced, coupled, data = plan.sliced, plan.coupled(), recorded.data
    held, shapes = recorded.at_point({*sliced.decisions, *coupled}), {key: plan.shapes[key] for key in plan.leaving}
    weights = sensitivities.jacobian(sliced, point, held, shapes, coupled, seed=1.0)
    jump = jnp.where(data.status & Status.NONSMOOTH.value, recorded.frozen_value - flat_derivatives(data).table[0], 0)
    rows = _column_ranges(
        {key: jax.ShapeDtypeStruct(plan.shapes[key], np.int32) for key in coupled}, 0, plan.num_outputs
    )
    code = ReplayCode(sliced.steps, recorded.places, rows, is_closed=len(coupled) == len(sliced.downstream))
    return Branches(recorded.inputs, weights, jax.lax.stop_gradient(jump), code)


def _edges(
    analysis: Analysis, plan: Plan, recorded: _Recorded, point: jax.Array, rounding: jax.Array
) -> tuple[Edges | None, jax.Array]:
    """Find which outputs each edge reaches.

    Returns:
        The edges to store, or None if there are none; and whether f depends on an arbitrary convention, such as the
        sign of an eigenvector.
    """
    domains, branches = ([edge for edge in plan.edges if bool(edge.other_branch) == kind] for kind in (False, True))
    of_domains = reach.of_domains(analysis, plan, domains, point, recorded.at_point(plan.sliced.decisions))
    of_branches, is_arbitrary = reach.of_branches(analysis, branches, plan.conventions, point, rounding)
    reaches = [BRANCH * of_branches.pop(0) if edge.other_branch else DOMAIN * of_domains.pop(0) for edge in plan.edges]
    reaches += [jnp.full((plan.num_outputs, nearest.NUM_KEPT), BRANCH)] * bool(plan.carried)
    if not recorded.margins.table.size:
        return None, is_arbitrary
    return Edges.nearest(recorded.margins, jnp.concatenate(reaches, axis=1), len(point), MAX_STORED), is_arbitrary


def _expand_and_gather(
    expand: _Expand, analysis: Analysis, point: jax.Array, order: int, top: int
) -> tuple[Derivatives, ErrorSources]:
    """Expand f and gather its sources of error. f must be safe to run several times."""
    flow, sliced = analysis.flow, slicing.slice_decisions(analysis)
    plan, rounding = make_plan(analysis, sliced, len(point), order), rounding_std(flow, point)
    is_needed = bool(sliced.steps or (plan and (plan.edges or plan.carried or plan.conventions)))
    recorded = branches = edges = None
    is_arbitrary: bool | jax.Array = False
    if plan and is_needed:
        # A value that f only compares need not have a derivative. If it has none, f's decisions are untracked.
        with contextlib.suppress(NoDerivativeError):
            recorded = _record(expand, len(point), plan)
    outcomes = recorded.at_point(sliced.decisions) if recorded else {}
    if plan and recorded:
        branches = _branches(plan, point, recorded) if plan.leaving else None
        edges, is_arbitrary = _edges(analysis, plan, recorded, point, rounding)

    is_tracked = (
        sliced.is_fully_replayable and bool(recorded or not is_needed) and not has_untracked_decisions(analysis)
    )
    is_complete: np.ndarray | jax.Array = analysis.output_degrees() <= top
    if is_tracked and analysis.degrees[flow.outputs[0]] <= top and not analysis.hidden_from_series():
        is_complete |= True
    elif is_tracked and outcomes:
        is_complete |= sensitivities.unaffected_outputs(
            sliced, point, outcomes, analysis.beyond_degree(top) | analysis.hidden_from_series()
        )
    sources = ErrorSources.of(is_complete, is_arbitrary | (not is_tracked), point.dtype)
    sources = dataclasses.replace(sources, rounding=rounding, branches=branches, edges=edges)
    return recorded.data if recorded else expand(None, order)[0], sources


def _expand(f: Program, point: jax.Array, order: int, top: int, request: Request) -> tuple[Derivatives, ErrorSources]:
    point = varying_like(point, f.code.jaxpr.out_avals)
    traced = jax.make_jaxpr(f)(point)
    analysis = Analysis(flatten(traced))
    expand = functools.partial(differentiate_recording, f, analysis, point, order, request)
    if is_replicable(traced.jaxpr):
        return _expand_and_gather(expand, analysis, point, order, top)
    sources = ErrorSources.of(analysis.output_degrees() <= top, decides(traced.jaxpr), point.dtype)
    return expand(None, order)[0], sources


@compiled("order", "top", "request")
def _differentiate(
    f: Program, point: jax.Array, order: int, top: int, request: Request
) -> tuple[Derivatives, ErrorSources]:
    expand = functools.partial(_expand, order=order, top=top, request=request)
    if request.context is Context.EAGER:
        return expand(f, point)
    return vectorised(expand, f, point, points_axis=-1)


def differentiate_with_error_sources(
    f: Program, point: jax.Array, order: int, top: int, method: str
) -> tuple[Derivatives, ErrorSources]:
    """The derivatives of f to `order`, and the sources of error that they cannot show.

    `top` is the highest degree that the error bars use, which is the last degree of the look-ahead.
    """
    return screened(lambda request: _differentiate(f, point, order, top, request), f, point, order, method)
