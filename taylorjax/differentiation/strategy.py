"""How to expand one function: in which layout, by which route, and with which checks."""

import enum
from typing import NamedTuple

from jax.extend import core

from taylorjax.differentiation import reverse
from taylorjax.differentiation.rules.ties import has_cut
from taylorjax.differentiation.series.layouts import HIGHEST_SHORT_ORDER
from taylorjax.polynomials import multiindex
from taylorjax.program import Context
from taylorjax.program.analysis import Analysis
from taylorjax.program.custom_rules import is_built_in
from taylorjax.program.flow import Step, walk
from taylorjax.program.jaxprs import equations
from taylorjax.program.primitives import Kind, row_of

# "auto" is compact from so many nonlinear operations on. A call on its own waits mostly for the compiler, and a mapped
# one for arithmetic. Tuned on the derivatives and first-call benchmarks.
_LEAST_COMPACT_LENGTH = {Context.ALONE: 8, Context.TRACED: 20, Context.MAPPED: 150}
# In one variable at a high order, even a mapped call is unrolled only below this length. Not tuned.
_LEAST_PACKED_LENGTH = 16
# Below this order the layouts differ too little.
LEAST_COMPACT_ORDER = 3
# A derivative rule is taken to have this many nonlinear operations more than the body that it stands for. A guess.
_RULE_OVERHEAD = 4
# Compact recurrences do several times the arithmetic. That shows once an operation averages this many multiplications.
_MOST_COMPACT_WORK = 100_000


class Checks(enum.Enum):
    """What is done at a tie, or where an intermediate is near a singularity."""

    ONE_SIDE = enum.auto()  # follow one side of a tie, and judge nothing
    SCREEN = enum.auto()  # only report that `AUDIT` is needed, which takes far less code
    AUDIT = enum.auto()  # compare all sides, and measure the rounding


class Request(NamedTuple):
    """What a caller asks for, before f has been analysed."""

    method: str
    checks: Checks
    context: Context


class Strategy(NamedTuple):
    checks: Checks
    is_compact: bool = False
    is_reverse: bool = False  # expand the reverse-mode gradient, and integrate it
    may_jump: bool = True  # if not, a tie beyond the order changes nothing, and screening need not look for one


def _is_nonlinear(analysis: Analysis, step: Step) -> bool:
    if step.loop or step.row.kind in (Kind.CONSTANT, Kind.CHOICE, Kind.STEP):
        return False
    return any(analysis.moves[x] for x in step.operands) and not analysis.is_linear(step)


def _length(step: Step) -> int:
    """Roughly how many nonlinear operations the series of this step takes."""
    if step.row.is_elementwise or step.row.kind is Kind.BILINEAR or step.function:
        return 1
    inner = (eqn for jaxpr in core.jaxprs_in_params(step.params) for eqn in equations(jaxpr))
    return _RULE_OVERHEAD + sum(row_of(eqn).kind in (Kind.BILINEAR, Kind.SMOOTH) for eqn in inner)


def _is_long(analysis: Analysis, dim: int, order: int, context: Context) -> bool:
    """Whether compiling the unrolled layout would cost more than its faster arithmetic is worth."""
    steps = [step for step in walk(analysis.flow.steps) if step.results and _is_nonlinear(analysis, step)]
    length = sum(map(_length, steps))
    if dim == 1 and order > HIGHEST_SHORT_ORDER:
        return context is not Context.MAPPED or length >= _LEAST_PACKED_LENGTH
    if order < LEAST_COMPACT_ORDER or length < _LEAST_COMPACT_LENGTH[context]:
        return False
    values = [x for step in steps for x in step.operands + step.results if analysis.depends[x]]
    size = sum(getattr(analysis.types[x], "size", 1) for x in values)
    return isinstance(size, int) and multiindex.count(2 * dim, order) * size <= _MOST_COMPACT_WORK * len(values)


def _is_continuous(step: Step) -> bool:
    """Whether it is sure to be, and so is whatever rule gives its series. The steps in a loop count on their own."""
    row = step.row
    if row.kind is Kind.CHOICE:
        return step.name != "rem" and len(step.results) == 1
    if row.kind is Kind.SMOOTH:
        return (row.is_elementwise and not has_cut(step.eqn)) or is_built_in(step.eqn)
    return bool(step.loop) or row.kind in (Kind.CONSTANT, Kind.MOVE, Kind.LINEAR, Kind.BILINEAR)


def choose(analysis: Analysis, order: int, request: Request) -> Strategy:
    method, checks, context = request
    dim = analysis.types[analysis.flow.inputs[0]].size
    is_reverse = method == "auto" and reverse.pays(analysis, order)
    is_compact = method == "compact" or (method != "unrolled" and _is_long(analysis, dim, order - is_reverse, context))
    steps = (step for step in walk(analysis.flow.steps) if any(analysis.depends[x] for x in step.operands))
    return Strategy(checks, is_compact, is_reverse, checks is not Checks.SCREEN or not all(map(_is_continuous, steps)))
