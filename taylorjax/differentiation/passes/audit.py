"""The series of a function that takes decisions, and whether it can be trusted.

One pass is enough unless it finds a tie, or a reason to doubt its own rounding. At a tie, further passes follow
rays out of the point: f is smooth if they all agree. Rounding shows when a pass is repeated with the variables
rescaled and values jittered. The passes are one loop, so f is compiled once.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from taylorjax import loops
from taylorjax.differentiation.passes import flags
from taylorjax.differentiation.passes.interpreter import interpret
from taylorjax.differentiation.passes.values import at_point
from taylorjax.differentiation.rules import references
from taylorjax.differentiation.rules.scope import Diagnostic, Diagnostics, Scope, Side, no_diagnostics
from taylorjax.differentiation.series.algebra import Algebra, Series
from taylorjax.numerics import matmul
from taylorjax.polynomials import multiindex
from taylorjax.program.jaxprs import contains, jvp_of_moving, of_varying
from taylorjax.status import Status, flag

# Pairs of opposite rays in several variables. They visit every orthant of the first few.
_COVERED_AXES = 5
_RAY_PAIRS = 2 ** (_COVERED_AXES - 1)
# Any factor near 1 changes the rounding.
_RESCALED = 0.9897
_TIES = (Diagnostic.TIE, Diagnostic.CUT)
# A step beside the point must also outlast the tolerance of a solver inside f.
_LEAST_STEP = 1e-4
# Bits of the status that only `screen` sets, and that never reach a user. At a tie the audit may change the series, and
# for a suspect point only their status.
IS_TIED, IS_SUSPECT = 1 << 20, 1 << 21


class _Schedule(NamedTuple):
    """One row for each pass. The first follows no side."""

    rays: np.ndarray
    scales: np.ndarray
    chosen: int  # the pass whose series is returned at a tie


@functools.lru_cache(maxsize=64)
def _schedule(dim: int, is_checked: bool) -> _Schedule:
    ray = 1 / (1 + np.arange(dim) * np.euler_gamma / dim) ** np.e
    if not is_checked:
        return _Schedule(np.stack([ray, ray]), np.ones(2), 1)
    rays, scales = [ray, ray, ray, -ray, -ray], [1, _RESCALED, 1, 1, _RESCALED]
    if dim > 1:
        random = np.random.RandomState(0)
        signs = random.choice([-1, 1], (_RAY_PAIRS - 1, dim))
        orthants = np.array([(1, *each) for each in itertools.product([1, -1], repeat=_COVERED_AXES - 1)])
        signs[:, :_COVERED_AXES] = orthants[1:, :dim]
        further = signs * np.exp(random.uniform(-3, 0, signs.shape))
        # Each leans towards one axis.
        leading = np.arange(len(further)), np.arange(len(further)) % dim
        further[leading] = signs[leading]
        rays += [*further, *-further]
    return _Schedule(np.stack(rays), np.array(scales + [1] * (len(rays) - len(scales))), 2)


class _Problem(NamedTuple):
    """f(point + z · seed), with the traced constants of f apart, as a custom rule needs them."""

    constants: list[Any]
    point: jax.Array
    seed: jax.Array


class _Settings(NamedTuple):
    ray: jax.Array
    scale: jax.Array
    is_followed: jax.Array
    is_jittered: jax.Array | None


class _Function:
    """f, and one pass through it."""

    def __init__(self, algebra: Algebra, traced: core.ClosedJaxpr) -> None:
        is_traced = [isinstance(x, jax.core.Tracer) for x in traced.consts]
        self.algebra, self.order = algebra, algebra.order
        self.constants = list(itertools.compress(traced.consts, is_traced))
        filled = of_varying(lambda *consts: consts, traced.consts, is_traced)
        self.jaxpr = jax.make_jaxpr(lambda consts, x: jax.core.eval_jaxpr(traced.jaxpr, filled(*consts), x))(
            self.constants, *traced.in_avals
        )
        self.axes = tuple({effect.name for effect in traced.effects if type(effect).__name__ == "NamedAxisEffect"})
        self.sought: set[Diagnostic] = set()  # known once a pass has been traced
        self.shapes: list[tuple[int, ...]] = []  # of the tables; likewise
        # So that a pass can be traced to find that out, and then used without being traced again.
        self.run = jax.jit(lambda *arguments: self._run(*arguments))

    def _run(self, problem: _Problem, settings: _Settings) -> tuple[list[jax.Array], jax.Array, Diagnostics]:
        """The tables, the value beside the point, and the diagnostics."""
        dim, step, (ray, scale, is_followed, is_jittered) = len(problem.seed), _step(problem), settings
        scope = Scope(Side(_monomials(ray, self.order)[1:], step / scale, is_followed, is_jittered), sought=self.sought)
        beside = jax.lax.stop_gradient(problem.point + step * matmul(ray, problem.seed))
        x, algebra = Series(problem.point, (problem.seed * scale,)).moved_to(beside), self.algebra
        ys = interpret(algebra, self.jaxpr, [*map(Series, problem.constants), at_point(x)], scope)
        factors = scale ** -multiindex.degrees(dim, self.order).astype(scale.dtype)
        # Devices that f makes communicate must all take the same passes.
        diagnostics = jax.lax.pmax(scope.diagnostics(), self.axes) if self.axes else scope.diagnostics()
        # The further tables are kept only from passes that are not rescaled.
        table, *further = tables_of(algebra, ys)
        return [table * factors[:, None], *further], ys[0].beside_value, diagnostics


def tables_of(algebra: Algebra, results: Sequence[Series]) -> list[jax.Array]:
    """The first has every row."""
    return [algebra.table(results[0]), *(jnp.concatenate([jnp.asarray(y.value)[None], *y.blocks]) for y in results[1:])]


def _monomials(ray: jax.Array, order: int) -> jax.Array:
    variables, powers = multiindex.sparse_indices(len(ray), order)
    return jnp.prod(ray[variables] ** powers.astype(ray.dtype), axis=1)


def _step(problem: _Problem) -> jax.Array:
    """Small beside every coordinate of the point, or beside 1, yet large enough for its square to outlast rounding."""
    point, seed = jax.lax.stop_gradient((problem.point, problem.seed))
    speed = jnp.max(jnp.max(jnp.abs(seed), axis=0) / jnp.maximum(jnp.abs(point), 1))
    return max(float(jnp.finfo(point.dtype).eps) ** (1 / 3), _LEAST_STEP) / jnp.where(speed > 0, speed, 1)


def _first_ray(problem: _Problem, is_followed: ArrayLike, is_jittered: Any = None) -> _Settings:
    ray = jnp.asarray(_schedule(len(problem.seed), False).rays[0], problem.point.dtype)
    return _Settings(ray, jnp.ones((), ray.dtype), jnp.asarray(is_followed), is_jittered)


class _Audit(NamedTuple):
    passes: jax.Array
    needed: jax.Array
    table: jax.Array
    further: list[jax.Array]
    value: jax.Array
    beside: jax.Array
    diagnostics: Diagnostics
    is_tied: jax.Array
    is_followed: jax.Array
    latest: jax.Array | None = None
    noise: jax.Array | None = None  # the most that a repeated pass differs by
    gap: jax.Array | None = None  # the most that another side differs by
    may_cancel: jax.Array | None = None


def _audit(f: _Function, is_checked: bool, problem: _Problem) -> _Audit:
    dim, dtype = len(problem.seed), problem.point.dtype
    schedule = _schedule(dim, is_checked)
    rays, scales = (jnp.asarray(each, dtype) for each in schedule[:2])
    may_tie, is_audited = not f.sought.isdisjoint(_TIES), is_checked and Diagnostic.RATE in f.sought

    def advance(old: _Audit) -> _Audit:
        i, is_jittered = old.passes, (old.passes == 1) & ~old.is_tied if is_audited else jnp.array(False)
        (table, *further), beside, diagnostics = f.run(
            problem, _Settings(rays[i], scales[i], i > 0, is_jittered if is_checked else None)
        )
        is_tied = jnp.where(i == 0, jnp.any(diagnostics[np.array(_TIES)] > 0), old.is_tied) if may_tie else old.is_tied
        # Where a side has no series, as behind a guard against 0/0, the branch taken at the point is the best there is.
        is_chosen = is_tied & (i == schedule.chosen) & jnp.all(jnp.isfinite(table) | ~jnp.isfinite(old.table))
        keep: Any = functools.partial(jnp.where, (i == 0) | is_chosen)
        new = old._replace(
            table=keep(table, old.table),
            further=list(map(keep, further, old.further)),
            beside=keep(beside, old.beside),
            diagnostics=keep(diagnostics, old.diagnostics),
            value=jnp.where(i == 0, table[0], old.value),
        )
        needed = jnp.where(is_tied, len(rays), 1)
        if old.noise is not None:
            is_repeat = jnp.where(is_tied, (i == 2) | (i == 4), i == 1)
            new = new._replace(
                latest=table, noise=jnp.fmax(old.noise, jnp.where(is_repeat, abs(table - old.latest), 0))
            )
        if old.gap is not None:
            gap = jnp.where(i >= schedule.chosen, abs(table - new.table), 0)
            new = new._replace(gap=jnp.maximum(old.gap, gap))
        if is_audited:
            may_cancel = flags.may_have_cancelled(new.table, new.diagnostics[Diagnostic.RATE], dim, f.order)
            new, needed = new._replace(may_cancel=may_cancel), jnp.maximum(needed, 1 + jnp.any(may_cancel))
        needed = loops.most_in_any_lane(needed.astype(jnp.int32))
        return new._replace(passes=i + 1, needed=needed, is_tied=is_tied, is_followed=old.is_followed | is_chosen)

    zeros, no = jnp.zeros((multiindex.count(dim, f.order), *f.jaxpr.out_avals[0].shape), dtype), jnp.array(False)
    further = [jnp.zeros(shape, dtype) for shape in f.shapes[1:]]
    start = _Audit(jnp.int32(0), jnp.int32(1), zeros, further, zeros[0], zeros[0], no_diagnostics(), no, no)
    if is_checked:
        start = start._replace(
            latest=zeros, noise=zeros, gap=zeros if may_tie else None, may_cancel=zeros[0] > 0 if is_audited else None
        )
    return loops.while_loop(lambda audit: audit.passes < audit.needed, advance, start)


def _is_a_search(f: _Function, problem: _Problem, audit: _Audit) -> jax.Array:
    """Does a loop move its result by its decisions alone, as bisection does? Two values of f can tell."""
    z = _step(problem) * _first_ray(problem, False).ray
    is_suspect = audit.diagnostics[Diagnostic.NEARNESS] > flags.SUSPECT_NEARNESS

    def probe(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        i, results = state
        offset = (1 - 2 * i).astype(z.dtype) * z
        value, *_ = core.jaxpr_as_fun(f.jaxpr)(*problem.constants, problem.point + matmul(offset, problem.seed))
        predicted = matmul(_monomials(offset, f.order), audit.table)
        return i + 1, jnp.stack([results[1], jnp.stack([value, predicted])])

    count = loops.most_in_any_lane(2 * is_suspect.astype(jnp.int32))
    start = jnp.int32(0), jnp.zeros((2, 2, len(audit.value)), z.dtype)
    results = loops.while_loop(lambda state: state[0] < count, probe, start)[1]
    return is_suspect & flags.misses_the_slope(results[:, 0], results[:, 1], audit.beside)


def _status(f: _Function, problem: _Problem, audit: _Audit, table: jax.Array) -> jax.Array:
    size, status = (len(problem.seed), f.order), flags.status_of(audit.diagnostics, table)
    noise = audit.noise
    assert noise is not None
    if audit.gap is not None:
        gap = jnp.maximum(audit.gap, abs(audit.table - table))
        status |= flag(audit.is_tied & ~audit.is_followed, Status.NONSMOOTH | Status.INACCURATE)
        differ = loops.if_needed(audit.is_tied, lambda: flags.sides_differ(table, gap, noise, *size), audit.is_tied)
        status |= flag(differ, Status.NONSMOOTH)
    if audit.may_cancel is not None:
        status |= flag(audit.may_cancel & flags.has_lost_digits(table, noise, *size), Status.INACCURATE)
    if Diagnostic.NEARNESS in f.sought:
        status |= flag(_is_a_search(f, problem, audit), Status.NOT_CONVERGED)
    return status


def _outcome(f: _Function, is_checked: bool, problem: _Problem) -> tuple[list[jax.Array], jax.Array]:
    """The tables, and as floats the status and whether a side was followed."""
    audit = _audit(f, is_checked, problem)
    table = jnp.where((np.arange(len(audit.table)) == 0)[:, None], audit.value[None], audit.table)
    status = _status(f, problem, audit, table) if is_checked else 0
    return [table, *audit.further], jnp.stack([status, audit.is_followed]).astype(table.dtype)


def _chosen_pass(f: _Function, problem: _Problem, notes: jax.Array) -> list[jax.Array]:
    return f.run(problem, _first_ray(problem, jax.lax.stop_gradient(notes)[1] > 0))[0]


def _differentiable_outcome(f: _Function, is_checked: bool, problem: _Problem) -> tuple[list[jax.Array], jax.Array]:
    """Reverse mode cannot pass through the loop, and needs only the pass that was chosen."""
    if contains(f.jaxpr.jaxpr, "io_callback", *references.MAKING):
        # A custom rule may not have these effects, so f is compiled twice.
        tables, notes = _outcome(f, is_checked, jax.lax.stop_gradient(problem))
        pairs = zip(tables, _chosen_pass(f, problem, notes))
        return [table + jnp.nan_to_num(again - jax.lax.stop_gradient(again)) for table, again in pairs], notes
    outcome = jax.custom_jvp(functools.partial(_outcome, f, is_checked))

    def rule(primals: Sequence[_Problem], tangents: Sequence[_Problem]) -> Any:
        with jax.numpy_dtype_promotion("standard"):
            tables, notes = outcome(*primals)
            change = jvp_of_moving(lambda problem: _chosen_pass(f, problem, notes), *primals, *tangents)
        return (tables, notes), (change, jnp.zeros_like(notes))

    outcome.defjvp(rule, symbolic_zeros=True)
    return outcome(problem)


def expand(
    algebra: Algebra, traced: core.ClosedJaxpr, point: jax.Array, seed: jax.Array, is_checked: bool
) -> tuple[list[jax.Array], jax.Array]:
    """The tables in the variables z of point + z · `seed`; and the first's status, partial unless it `is_checked`."""
    f = _Function(algebra, traced)
    problem = _Problem(f.constants, point, seed)
    settings = _first_ray(problem, False, jnp.array(False) if is_checked else None)
    f.shapes = [table.shape for table in f.run.trace(problem, settings).out_info[0]]
    if f.sought.isdisjoint([*_TIES, Diagnostic.RATE] if is_checked else [Diagnostic.TIE]):
        tables, _, diagnostics = f.run(problem, settings)
        return tables, flags.status_of(diagnostics, tables[0])
    tables, notes = _differentiable_outcome(f, is_checked, problem)
    return tables, notes[0].astype(jnp.int32)


def screen(
    algebra: Algebra, traced: core.ClosedJaxpr, point: jax.Array, seed: jax.Array, may_jump: bool
) -> tuple[list[jax.Array], jax.Array]:
    """The first pass of `expand` alone. Its status holds `IS_TIED` or `IS_SUSPECT` if further passes would follow."""
    step, ray = _step(_Problem([], point, seed)), _schedule(len(seed), False).rays[0].astype(point.dtype)
    scope = Scope(Side(_monomials(ray, algebra.order)[1:], step, np.False_), is_screening=True)
    x = Series(point, (seed,))
    x = x.moved_to(point + step * matmul(ray, seed)) if may_jump else x
    tables = tables_of(algebra, interpret(algebra, traced, [at_point(x)], scope))
    found = scope.diagnostics()
    is_tied = found[Diagnostic.TIE] + found[Diagnostic.CUT] > 0
    is_suspect = found[Diagnostic.NEARNESS] > flags.SUSPECT_NEARNESS
    if Diagnostic.RATE in scope.sought:
        is_suspect |= jnp.any(flags.may_have_cancelled(tables[0], found[Diagnostic.RATE], len(seed), algebra.order))
    return tables, flags.status_of(found, tables[0]) | np.int32(IS_TIED) * is_tied | np.int32(IS_SUSPECT) * is_suspect
