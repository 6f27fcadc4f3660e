"""Chooses how to expand a function: the series layout, forward or reverse mode, and the checks."""

import enum
from typing import NamedTuple

from jax.extend import core

from taylorjax.differentiation import reverse
from taylorjax.differentiation.rules.ties import has_cut
from taylorjax.differentiation.series.layouts import MAX_UNPACKED_COMPACT_ORDER
from taylorjax.polynomials import multiindex
from taylorjax.program import Context
from taylorjax.program.analysis import Analysis
from taylorjax.program.custom_rules import is_built_in
from taylorjax.program.flow import Step, walk
from taylorjax.program.jaxprs import equations
from taylorjax.program.primitives import Kind, row_of

# The number of nonlinear operations in f from which "auto" picks the compact layout. A call outside any trace spends
# most of its time compiling, and one under `vmap` on arithmetic. Tuned on the derivatives and first-call benchmarks.
_MIN_COMPACT_OPERATIONS = {Context.EAGER: 8, Context.TRACED: 20, Context.MAPPED: 150}
# The same threshold for one variable at a high order under `vmap`, where the packed layout is used. Not tuned.
_MIN_PACKED_OPERATIONS = 16
# Below this order the compact layout saves too little compile time to be chosen.
LEAST_COMPACT_ORDER = 3
# How many more nonlinear operations a derivative rule is assumed to have than the function it differentiates. A guess.
_RULE_OVERHEAD = 4
# Compact recurrences do several times the arithmetic of unrolled ones, which matters once f's operations average more
# than this many multiplications each.
_MAX_COMPACT_MULTIPLICATIONS = 100_000


class Checks(enum.Enum):
    """What to check when a decision ties at the expansion point, or an intermediate value is near a singularity."""

    ONE_SIDE = enum.auto()  # follow one side of a tie, and check nothing
    SCREEN = enum.auto()  # only report whether `AUDIT` is needed, which takes far less code
    AUDIT = enum.auto()  # compare the series from all sides of a tie, and measure the rounding error


class Request(NamedTuple):
    """What a caller asks for, before f has been analysed."""

    method: str
    checks: Checks
    context: Context


class Strategy(NamedTuple):
    """How f will be expanded, as decided by `choose`."""

    checks: Checks
    is_compact: bool = False
    is_reverse: bool = False  # expand the reverse-mode gradient, and integrate it
    may_jump: bool = True  # False if f is continuous, so that screening may ignore ties that last beyond the order


def _is_nonlinear(analysis: Analysis, step: Step) -> bool:
    if step.loop or step.row.kind in (Kind.CONSTANT, Kind.CHOICE, Kind.STEP):
        return False
    return any(analysis.varies[x] for x in step.operands) and not analysis.is_linear(step)


def _count_operations(step: Step) -> int:
    """Roughly how many nonlinear operations it takes to compute the series of this step."""
    if step.row.is_elementwise or step.row.kind is Kind.BILINEAR or step.function:
        return 1
    inner = (eqn for jaxpr in core.jaxprs_in_params(step.params) for eqn in equations(jaxpr))
    return _RULE_OVERHEAD + sum(row_of(eqn).kind in (Kind.BILINEAR, Kind.SMOOTH) for eqn in inner)


def _prefers_compact(analysis: Analysis, dim: int, order: int, context: Context) -> bool:
    """Whether compiling the unrolled layout would cost more than its faster arithmetic is worth."""
    steps = [step for step in walk(analysis.flow.steps) if step.results and _is_nonlinear(analysis, step)]
    operations = sum(map(_count_operations, steps))
    if dim == 1 and order > MAX_UNPACKED_COMPACT_ORDER:
        return context is not Context.MAPPED or operations >= _MIN_PACKED_OPERATIONS
    if order < LEAST_COMPACT_ORDER or operations < _MIN_COMPACT_OPERATIONS[context]:
        return False
    values = [x for step in steps for x in step.operands + step.results if analysis.depends[x]]
    size = sum(getattr(analysis.types[x], "size", 1) for x in values)
    return isinstance(size, int) and multiindex.count(2 * dim, order) * size <= _MAX_COMPACT_MULTIPLICATIONS * len(
        values
    )


def _is_continuous(step: Step) -> bool:
    """Whether the step and its derivative rule are known to be continuous. A loop's body is checked separately."""
    row = step.row
    if row.kind is Kind.CHOICE:
        return step.name != "rem" and len(step.results) == 1
    if row.kind is Kind.SMOOTH:
        return (row.is_elementwise and not has_cut(step.eqn)) or is_built_in(step.eqn)
    return bool(step.loop) or row.kind in (Kind.CONSTANT, Kind.MOVE, Kind.LINEAR, Kind.BILINEAR)


def choose(analysis: Analysis, order: int, request: Request) -> Strategy:
    method, checks, context = request
    dim = analysis.types[analysis.flow.inputs[0]].size
    is_reverse = method == "auto" and reverse.is_worthwhile(analysis, order)
    is_compact = method == "compact" or (
        method != "unrolled" and _prefers_compact(analysis, dim, order - is_reverse, context)
    )
    steps = (step for step in walk(analysis.flow.steps) if any(analysis.depends[x] for x in step.operands))
    return Strategy(checks, is_compact, is_reverse, checks is not Checks.SCREEN or not all(map(_is_continuous, steps)))
