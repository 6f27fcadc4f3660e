"""Expands a function that takes decisions, and checks whether the series can be trusted.

One pass through f is enough unless it finds a tie, or an intermediate value near a singularity. At a tie, further
passes follow rays out of the expansion point, and f is smooth if their one-sided series all agree. Rounding error is
measured by repeating a pass with the variables rescaled and function values jittered. The passes are iterations of one
loop, so f is compiled once.

A *table* holds the Taylor coefficients of one result of f, with a row for each monomial. Only the first result is
checked. Any further results are intermediate values that the caller wants expanded too.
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
from taylorjax.program.jaxprs import contains, jvp_of_perturbed, of_varying
from taylorjax.status import Status, flag

# In several variables the rays come in opposite pairs, which visit every orthant of the first `_COVERED_AXES` axes.
_COVERED_AXES = 5
_RAY_PAIRS = 2 ** (_COVERED_AXES - 1)
# The factor by which a repeated pass rescales the variables. Any factor near 1 changes the rounding errors.
_RESCALING_FACTOR = 0.9897
_TIES = (Diagnostic.TIE, Diagnostic.BRANCH_CUT)
# The smallest relative step along a ray. The step's effect must exceed the tolerance of any solver inside f.
_MIN_STEP = 1e-4
# Status bits that only `screen` sets, and that never reach a user. With `IS_TIED` the full audit may change the series.
# With `IS_SUSPECT` it may change only the status.
IS_TIED, IS_SUSPECT = 1 << 20, 1 << 21

_Outcome = tuple[list[jax.Array], jax.Array]


class _Schedule(NamedTuple):
    """The ray and the rescaling of the variables for each pass. The first pass does not follow its ray."""

    rays: np.ndarray
    scales: np.ndarray
    chosen: int  # the pass whose series is returned at a tie


@functools.lru_cache(maxsize=64)
def _schedule(dim: int, is_checked: bool) -> _Schedule:
    """The passes to run at a tie. If not `is_checked`, there is only one after the first.

    Otherwise passes 1 and 2 follow one ray, and passes 3 and 4 its opposite. One of each pair is rescaled, so that
    their difference shows the rounding noise. In several variables, more rays follow.
    """
    ray = 1 / (1 + np.arange(dim) * np.euler_gamma / dim) ** np.e
    if not is_checked:
        return _Schedule(np.stack([ray, ray]), np.ones(2), 1)
    rays, scales = [ray, ray, ray, -ray, -ray], [1, _RESCALING_FACTOR, 1, 1, _RESCALING_FACTOR]
    if dim > 1:
        random = np.random.RandomState(0)
        signs = random.choice([-1, 1], (_RAY_PAIRS - 1, dim))
        orthants = np.array([(1, *each) for each in itertools.product([1, -1], repeat=_COVERED_AXES - 1)])
        signs[:, :_COVERED_AXES] = orthants[1:, :dim]
        further = signs * np.exp(random.uniform(-3, 0, signs.shape))
        # Each further ray has its largest component along one axis, taking the axes in turn.
        leading = np.arange(len(further)), np.arange(len(further)) % dim
        further[leading] = signs[leading]
        rays += [*further, *-further]
    return _Schedule(np.stack(rays), np.array(scales + [1] * (len(rays) - len(scales))), 2)


class _Problem(NamedTuple):
    """The traced inputs for expanding z ↦ f(point + z · seed).

    The tracers that f closes over are passed as `constants`, because a `custom_jvp` needs them as explicit arguments.
    """

    constants: list[jax.Array]
    point: jax.Array
    seed: jax.Array


class _Settings(NamedTuple):
    """What differs between passes. `scale` rescales the variables, and the two flags are those of `Side`."""

    ray: jax.Array
    scale: jax.Array
    is_followed: jax.Array
    is_jittered: jax.Array | None


class _Function:
    """The traced f, with `run`, which makes one pass through it."""

    def __init__(self, algebra: Algebra, traced: core.ClosedJaxpr) -> None:
        is_traced = [isinstance(x, jax.core.Tracer) for x in traced.consts]
        self.algebra, self.order = algebra, algebra.order
        self.constants = list(itertools.compress(traced.consts, is_traced))
        filled = of_varying(lambda *consts: consts, traced.consts, is_traced)
        self.jaxpr = jax.make_jaxpr(lambda consts, x: jax.core.eval_jaxpr(traced.jaxpr, filled(*consts), x))(
            self.constants, *traced.in_avals
        )
        self.axes = tuple({effect.name for effect in traced.effects if type(effect).__name__ == "NamedAxisEffect"})
        self.recordable: set[Diagnostic] = set()  # `Scope.recordable`, known once a pass has been traced
        self.shapes: list[tuple[int, ...]] = []  # of the tables, also known once a pass has been traced
        # Jitted, so that the trace that finds `recordable` and `shapes` is reused when the pass is run.
        self.run = jax.jit(lambda *arguments: self._run(*arguments))

    def _run(self, problem: _Problem, settings: _Settings) -> tuple[list[jax.Array], jax.Array, Diagnostics]:
        """One pass. Returns the tables, the first result a small step along the ray, and the diagnostics."""
        dim, step, (ray, scale, is_followed, is_jittered) = len(problem.seed), _step(problem), settings
        scope = Scope(
            Side(_monomials(ray, self.order)[1:], step / scale, is_followed, is_jittered), recordable=self.recordable
        )
        nearby = jax.lax.stop_gradient(problem.point + step * matmul(ray, problem.seed))
        x, algebra = Series(problem.point, (problem.seed * scale,)).with_nearby(nearby), self.algebra
        ys = interpret(algebra, self.jaxpr, [*map(Series, problem.constants), at_point(x)], scope)
        factors = scale ** -multiindex.degrees(dim, self.order).astype(scale.dtype)
        # If f communicates between devices, they must all run the same passes, so they share their diagnostics.
        diagnostics = jax.lax.pmax(scope.diagnostics(), self.axes) if self.axes else scope.diagnostics()
        # Undo the rescaling in the first table only. The others are kept only from passes that are not rescaled.
        table, *further = tables_of(algebra, ys)
        return [table * factors[:, None], *further], ys[0].nearby_value, diagnostics


def tables_of(algebra: Algebra, results: Sequence[Series]) -> list[jax.Array]:
    """The table of each result. The first is padded to the full order, and the others end at their own degree."""
    return [algebra.table(results[0]), *(jnp.concatenate([jnp.asarray(y.value)[None], *y.blocks]) for y in results[1:])]


def _monomials(ray: jax.Array, order: int) -> jax.Array:
    variables, powers = multiindex.sparse_indices(len(ray), order)
    return jnp.prod(ray[variables] ** powers.astype(ray.dtype), axis=1)


def _step(problem: _Problem) -> jax.Array:
    """The step t along a ray at which `Series.nearby` is evaluated.

    It is small relative to max(|coordinate|, 1) for every coordinate, yet its square is well above rounding error.
    """
    point, seed = jax.lax.stop_gradient((problem.point, problem.seed))
    speed = jnp.max(jnp.max(jnp.abs(seed), axis=0) / jnp.maximum(jnp.abs(point), 1))
    return max(float(jnp.finfo(point.dtype).eps) ** (1 / 3), _MIN_STEP) / jnp.where(speed > 0, speed, 1)


def _first_ray(problem: _Problem, is_followed: ArrayLike, is_jittered: jax.Array | None = None) -> _Settings:
    ray = jnp.asarray(_schedule(len(problem.seed), False).rays[0], problem.point.dtype)
    return _Settings(ray, jnp.ones((), ray.dtype), jnp.asarray(is_followed), is_jittered)


class _Audit(NamedTuple):
    """The state of the loop over passes. The optional fields are None if their check is not made."""

    passes: jax.Array  # how many have run
    needed: jax.Array  # how many are to run
    table: jax.Array  # of the first result, from the first pass or, at a tie, the chosen one
    further: list[jax.Array]  # the tables of the other results, from the same pass
    value: jax.Array  # f at the expansion point, always from the first pass
    nearby: jax.Array  # f a small step along the ray, with its decisions fixed
    diagnostics: Diagnostics
    is_tied: jax.Array
    is_followed: jax.Array  # whether `table` comes from a pass that followed its ray
    latest: jax.Array | None = None  # the table of the latest pass
    noise: jax.Array | None = None  # the largest difference between a pass and its rescaled repeat
    gap: jax.Array | None = None  # the largest difference between `table` and the table along another ray
    may_cancel: jax.Array | None = None  # for each output, whether its rounding error needs measuring


def _audit(f: _Function, is_checked: bool, problem: _Problem) -> _Audit:
    """Run the first pass, then the whole schedule at a tie, or one jittered repeat if digits may have cancelled."""
    dim, dtype = len(problem.seed), problem.point.dtype
    schedule = _schedule(dim, is_checked)
    rays, scales = (jnp.asarray(each, dtype) for each in schedule[:2])
    may_tie, checks_rounding = not f.recordable.isdisjoint(_TIES), is_checked and Diagnostic.RATE in f.recordable

    def advance(old: _Audit) -> _Audit:
        i, is_jittered = old.passes, (old.passes == 1) & ~old.is_tied if checks_rounding else jnp.array(False)
        (table, *further), nearby, diagnostics = f.run(
            problem, _Settings(rays[i], scales[i], i > 0, is_jittered if is_checked else None)
        )
        is_tied = jnp.where(i == 0, jnp.any(diagnostics[np.array(_TIES)] > 0), old.is_tied) if may_tie else old.is_tied
        # If f has no series along the ray, as behind a guard against 0/0, keep the branch taken at the expansion point.
        is_chosen = is_tied & (i == schedule.chosen) & jnp.all(jnp.isfinite(table) | ~jnp.isfinite(old.table))
        keep: Any = functools.partial(jnp.where, (i == 0) | is_chosen)
        new = old._replace(
            table=keep(table, old.table),
            further=list(map(keep, further, old.further)),
            nearby=keep(nearby, old.nearby),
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
        if checks_rounding:
            may_cancel = flags.may_have_cancelled(new.table, new.diagnostics[Diagnostic.RATE], dim, f.order)
            new, needed = new._replace(may_cancel=may_cancel), jnp.maximum(needed, 1 + jnp.any(may_cancel))
        needed = loops.max_over_batch(needed.astype(jnp.int32))
        return new._replace(passes=i + 1, needed=needed, is_tied=is_tied, is_followed=old.is_followed | is_chosen)

    zeros, no = jnp.zeros((multiindex.count(dim, f.order), *f.jaxpr.out_avals[0].shape), dtype), jnp.array(False)
    further = [jnp.zeros(shape, dtype) for shape in f.shapes[1:]]
    start = _Audit(jnp.int32(0), jnp.int32(1), zeros, further, zeros[0], zeros[0], no_diagnostics(), no, no)
    if is_checked:
        start = start._replace(
            latest=zeros,
            noise=zeros,
            gap=zeros if may_tie else None,
            may_cancel=zeros[0] > 0 if checks_rounding else None,
        )
    return loops.while_loop(lambda audit: audit.passes < audit.needed, advance, start)


def _is_a_search(f: _Function, problem: _Problem, audit: _Audit) -> jax.Array:
    """Whether a loop's result depends on x through its decisions alone, as in bisection.

    The series then has the wrong slope, which values of f on either side of the expansion point reveal.
    """
    z = _step(problem) * _first_ray(problem, False).ray
    is_suspect = audit.diagnostics[Diagnostic.FLIP_NEARNESS] > flags.SUSPECT_NEARNESS

    def probe(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        i, results = state
        offset = (1 - 2 * i).astype(z.dtype) * z
        value, *_ = core.jaxpr_as_fun(f.jaxpr)(*problem.constants, problem.point + matmul(offset, problem.seed))
        predicted = matmul(_monomials(offset, f.order), audit.table)
        return i + 1, jnp.stack([results[1], jnp.stack([value, predicted])])

    count = loops.max_over_batch(2 * is_suspect.astype(jnp.int32))
    start = jnp.int32(0), jnp.zeros((2, 2, len(audit.value)), z.dtype)
    results = loops.while_loop(lambda state: state[0] < count, probe, start)[1]
    return is_suspect & flags.misses_the_slope(results[:, 0], results[:, 1], audit.nearby)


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
    if Diagnostic.FLIP_NEARNESS in f.recordable:
        status |= flag(_is_a_search(f, problem, audit), Status.NOT_CONVERGED)
    return status


def _outcome(f: _Function, is_checked: bool, problem: _Problem) -> _Outcome:
    """Run the audit, and return the tables and a summary: the pair (status, whether a ray was followed).

    The summary is a float array, so that it can have an ordinary zero tangent.
    """
    audit = _audit(f, is_checked, problem)
    table = jnp.where((np.arange(len(audit.table)) == 0)[:, None], audit.value[None], audit.table)
    status = _status(f, problem, audit, table) if is_checked else 0
    return [table, *audit.further], jnp.stack([status, audit.is_followed]).astype(table.dtype)


def _chosen_pass(f: _Function, problem: _Problem, summary: jax.Array) -> list[jax.Array]:
    """Repeat the one pass whose tables `_outcome` returned, given its `summary`."""
    return f.run(problem, _first_ray(problem, jax.lax.stop_gradient(summary)[1] > 0))[0]


def _differentiable_outcome(f: _Function, is_checked: bool, problem: _Problem) -> _Outcome:
    """`_outcome`, differentiated through the chosen pass alone.

    Reverse mode cannot go through the `while_loop` over passes, and the other passes affect only the status.
    """
    if contains(f.jaxpr.jaxpr, "io_callback", *references.CREATION_RULES):
        # A `custom_jvp` may not have these effects. Take the derivatives from a second copy of the pass instead, which
        # compiles f twice.
        tables, summary = _outcome(f, is_checked, jax.lax.stop_gradient(problem))
        pairs = zip(tables, _chosen_pass(f, problem, summary))
        return [table + jnp.nan_to_num(again - jax.lax.stop_gradient(again)) for table, again in pairs], summary
    outcome = jax.custom_jvp(functools.partial(_outcome, f, is_checked))

    def rule(primals: Sequence[_Problem], tangents: Sequence[_Problem]) -> tuple[_Outcome, _Outcome]:
        with jax.numpy_dtype_promotion("standard"):
            tables, summary = outcome(*primals)
            change = jvp_of_perturbed(lambda problem: _chosen_pass(f, problem, summary), *primals, *tangents)
        return (tables, summary), (change, jnp.zeros_like(summary))

    outcome.defjvp(rule, symbolic_zeros=True)
    return outcome(problem)


def expand(
    algebra: Algebra, traced: core.ClosedJaxpr, point: jax.Array, seed: jax.Array, is_checked: bool
) -> tuple[list[jax.Array], jax.Array]:
    """Expand z ↦ `traced(point + z · seed)` about z = 0, with as many passes as it needs.

    Returns:
        The table of each result, and the status of the first. Unless `is_checked`, the status omits the flags that need
        further passes.
    """
    f = _Function(algebra, traced)
    problem = _Problem(f.constants, point, seed)
    settings = _first_ray(problem, False, jnp.array(False) if is_checked else None)
    f.shapes = [table.shape for table in f.run.trace(problem, settings).out_info[0]]
    if f.recordable.isdisjoint([*_TIES, Diagnostic.RATE] if is_checked else [Diagnostic.TIE]):
        tables, _, diagnostics = f.run(problem, settings)
        return tables, flags.status_of(diagnostics, tables[0])
    tables, summary = _differentiable_outcome(f, is_checked, problem)
    return tables, summary[0].astype(jnp.int32)


def screen(
    algebra: Algebra, traced: core.ClosedJaxpr, point: jax.Array, seed: jax.Array, may_jump: bool
) -> tuple[list[jax.Array], jax.Array]:
    """Run only the first pass of `expand`. The status has `IS_TIED` or `IS_SUSPECT` if more passes are needed."""
    step, ray = _step(_Problem([], point, seed)), _schedule(len(seed), False).rays[0].astype(point.dtype)
    scope = Scope(Side(_monomials(ray, algebra.order)[1:], step, np.False_), is_screening=True)
    x = Series(point, (seed,))
    x = x.with_nearby(point + step * matmul(ray, seed)) if may_jump else x
    tables = tables_of(algebra, interpret(algebra, traced, [at_point(x)], scope))
    found = scope.diagnostics()
    is_tied = found[Diagnostic.TIE] + found[Diagnostic.BRANCH_CUT] > 0
    is_suspect = found[Diagnostic.FLIP_NEARNESS] > flags.SUSPECT_NEARNESS
    if Diagnostic.RATE in scope.recordable:
        is_suspect |= jnp.any(flags.may_have_cancelled(tables[0], found[Diagnostic.RATE], len(seed), algebra.order))
    return tables, flags.status_of(found, tables[0]) | np.int32(IS_TIED) * is_tied | np.int32(IS_SUSPECT) * is_suspect
