"""`while` loops. One that stops when its value has converged is run on until its derivatives have too.

Such a loop is told from any other by three signs: a small kick to its state would restart it, another step leaves
its values where they are, and that step moves their derivatives.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from taylorjax import loops
from taylorjax.differentiation.rules import carries, nearest
from taylorjax.differentiation.rules.carries import kinds_of
from taylorjax.differentiation.rules.operation import Need, Operation
from taylorjax.differentiation.rules.scope import Diagnostic, no_diagnostics
from taylorjax.differentiation.series.algebra import Series, select
from taylorjax.program.jaxprs import contains, evaluate, is_inexact, is_reference, reached
from taylorjax.program.primitives import CALLBACKS

# The kick, as a share of the state or of its variation. A looser test than this is no test for convergence.
_KICK = 1e-2
# A value has converged if it has less than this share left to go.
_CONVERGED = 1e-3
# Further steps for derivatives to settle in: so many for each step of the loop itself, and so many in any case.
_STEPS_PER_STEP, _LEAST_STEPS = 4, 100
# A loop that goes on only because of a tie, as `x != 1` would for ever, gets this many steps more.
_MOST_STEPS_PAST_A_TIE = 100
# A step that moves a value, or a derivative, by so many roundings has left it alone.
_VALUE_ULPS, _DERIVATIVE_ULPS = 64, 16
# A search's last step is below this share of its average one.
_SLOWED = 0.1
# Irrational strides spread the kicks evenly, over the elements of an array and over arrays.
_ELEMENT_STRIDE, _ARRAY_STRIDE = 0.618, 0.414


class _Run(NamedTuple):
    """Flags and counts have the shape of the loop's test, which `vmap` gives an axis of lanes."""

    carry: list[Series]
    previous: list[jax.Array]  # the values a step ago
    goes_on: jax.Array
    steps: jax.Array
    overtime: jax.Array  # steps since a tie overruled the test
    diagnostics: jax.Array


def _widened(lanes: jax.Array, like: ArrayLike) -> jax.Array:
    return jnp.expand_dims(lanes, tuple(range(lanes.ndim, np.ndim(like))))


def _choose(lanes: jax.Array, new: Sequence[Series], old: Sequence[Series]) -> list[Series]:
    return [select(_widened(lanes, x.value), x, y) for x, y in zip(new, old)]


def _is_clock(test: core.Jaxpr, var: core.Var) -> bool:
    """Does the loop go on only while this is below some limit? An error would have to be above one."""
    users = [eqn for eqn in test.eqns if any(each is var for each in eqn.invars)]
    is_below = all(eqn.primitive.name in ("lt", "le") and eqn.invars[0] is var for eqn in users)
    return is_below and bool(users) and not contains(test, "not", "xor")


class _Loop:
    def __init__(self, op: Operation, operands: Sequence[Series]) -> None:
        params = op.eqn.params
        first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        self.op, self.test, self.body = op, params["cond_jaxpr"], params["body_jaxpr"]
        self.tested, self.constants, start = operands[:first], operands[first:last], operands[last:]
        self.needs = (op.need,) * len(start)
        self.kinds = carries.of_carry(op, self.body, self.needs, kinds_of(self.constants), kinds_of(start))
        self.start = carries.uniform(op.algebra, start, self.kinds)
        self.lanes: tuple[int, ...] = self.test.out_avals[0].shape

    def plain_test(self, values: Sequence[jax.Array]) -> jax.Array:
        return evaluate(self.test, *(x.value for x in self.tested), *values)[0]

    def plain_step(self, values: Sequence[jax.Array]) -> list[jax.Array]:
        return evaluate(self.body, *(x.value for x in self.constants), *values)

    def tested_run(self, run: _Run) -> _Run:
        op, scope = self.op, self.op.scope.inner()
        (beside,) = op.interpret(
            op.algebra, self.test, [*self.tested, *run.carry], scope, (min(op.need, Need.DECISION),)
        )
        overtime = run.overtime + ((run.overtime > 0) | (beside.value & ~self.plain_test([x.value for x in run.carry])))
        goes_on = run.goes_on & beside.value & (overtime <= _MOST_STEPS_PAST_A_TIE)
        return run._replace(goes_on=goes_on, overtime=overtime, diagnostics=scope.diagnostics(run.diagnostics))

    def step(self, run: _Run) -> _Run:
        op, scope = self.op, self.op.scope.inner(loop_weight=1.0)
        results = op.interpret(op.algebra, self.body, [*self.constants, *run.carry], scope, self.needs)
        carry, previous = carries.uniform(op.algebra, results, self.kinds), [x.value for x in run.carry]
        if self.lanes:
            carry = _choose(run.goes_on, carry, run.carry)
            previous = [jnp.where(_widened(run.goes_on, x), x, y) for x, y in zip(previous, run.previous)]
        steps = run.steps + run.goes_on
        return self.tested_run(
            _Run(carry, previous, run.goes_on, steps, run.overtime, scope.diagnostics(run.diagnostics))
        )

    def first_run(self) -> _Run:
        zero, diagnostics = jnp.zeros(self.lanes, jnp.int32), no_diagnostics()
        return self.tested_run(_Run(self.start, [x.value for x in self.start], zero == 0, zero, zero, diagnostics))

    @functools.cached_property
    def may_step_aside(self) -> bool:
        """May the body be run on a state that the loop never had? A callback could print it, or raise."""
        return not contains(self.body.jaxpr, *CALLBACKS)

    @functools.cached_property
    def tested_state(self) -> list[int]:
        """The parts of the carry that depend on a series, and that the test could hold to a tolerance."""
        body, test = self.body.jaxpr, self.test.jaxpr
        constants, carry = ([bool(x.blocks) for x in each] for each in (self.constants, self.start))
        for _ in range(len(carry) * self.may_step_aside):
            found = reached(body, list(itertools.compress(body.invars, constants + carry)))
            carry = [old or new for old, new in zip(carry, found)]
        return [
            i
            for i, var in enumerate(test.invars[len(self.tested) :])
            if carry[i] and reached(test, [var])[0] and (self.start[i].blocks or not _is_clock(test, var))
        ]

    def flat(self, arrays: Sequence[jax.Array], axes: int = 0) -> jax.Array:
        """Joined along one last axis, after `axes` leading ones and the lanes."""
        kept = axes + len(self.lanes)
        return jnp.concatenate([jnp.reshape(x, (*x.shape[:kept], math.prod(x.shape[kept:]))) for x in arrays], -1)


def _kicked(loop: _Loop, values: Sequence[jax.Array], carry: Sequence[Series]) -> list[jax.Array]:
    """Away from 0, to stay inside most domains, and unevenly, to change differences too."""
    kicked = list(values)
    for i, (value, x) in enumerate(zip(values, carry)):
        if x.blocks:
            size = jnp.maximum(jnp.abs(value), jnp.fmin(jnp.max(jnp.abs(loop.op.algebra.rows(x)), axis=0), 1))
            # A constant first guess that is right already has no variation to go by.
            size = jnp.where(size > 0, size, 1)
            phases = np.arange(value.size).reshape(value.shape) * _ELEMENT_STRIDE + i * _ARRAY_STRIDE
            uneven = 1 + (phases % 1).astype(size.dtype)
            kicked[i] = value + jnp.where(jnp.real(value) < 0, -_KICK, _KICK).astype(size.dtype) * uneven * size
    return kicked


def _restarts(loop: _Loop, run: _Run) -> tuple[jax.Array, jax.Array]:
    """Would a kick to the state restart the loop; and would one a step earlier, through a flag that it carries?"""
    direct = loop.plain_test(_kicked(loop, [x.value for x in run.carry], run.carry))
    if not loop.may_step_aside:
        return direct, direct
    earlier = loop.plain_test(loop.plain_step(_kicked(loop, run.previous, run.carry)))
    return direct, direct | (earlier & (run.steps > 0))


def _largest(x: jax.Array) -> jax.Array:
    return jnp.max(jnp.abs(x), axis=-1, keepdims=True, initial=0)


def _has_converged(before: jax.Array, old: jax.Array, new: jax.Array, dim: int) -> jax.Array:
    """From two tables in a row, and the values before them."""
    change, size, earlier = jnp.abs(new[0] - old[0]), _largest(old[0]), _largest(old[0] - before)
    left = change / jnp.maximum(1 - jnp.where(earlier > 0, _largest(change) / earlier, 0), 0)
    is_rounding = change <= _VALUE_ULPS * jnp.finfo(size.dtype).eps * size
    # Where the limit is 0, only other values or a steady slope can say what is small.
    slope, turn = (jnp.max(jnp.abs(x[1 : dim + 1]), axis=0) for x in (old, new - old))
    scale = jnp.maximum(size, jnp.where(turn <= _KICK * slope, slope, 0))
    return jnp.all(is_rounding | (left <= _CONVERGED * (jnp.abs(old[0]) + _CONVERGED * scale)), axis=-1)


def digits_shared(old: jax.Array, new: jax.Array) -> jax.Array:
    """The fraction of the dtype's digits on which two tables of derivatives agree."""
    eps, sizes = jnp.finfo(old.dtype).eps, jnp.abs(old[1:])
    excess = jnp.abs(new[1:] - old[1:]) - _DERIVATIVE_ULPS * eps * jnp.max(
        sizes, axis=(0, -1), keepdims=True, initial=0
    )
    ratios = jnp.where((excess <= 0) | ~jnp.isfinite(sizes), 0, excess / sizes)
    return jnp.nan_to_num(jnp.log(jnp.max(ratios, axis=(0, -1), initial=0)) / np.log(eps))


class _Settling(NamedTuple):
    run: _Run
    stopped: _Run  # where the loop itself ended
    further: jax.Array  # steps since then, or −1 before
    is_active: jax.Array
    is_candidate: jax.Array  # nothing so far says that it is another kind of loop
    is_direct: jax.Array  # the test reads the state itself
    quiet_steps: jax.Array
    digits: jax.Array  # that the latest step left alone


def _settle(loop: _Loop, wanted: list[int]) -> _Run:
    algebra = loop.op.algebra

    def table(carry: Sequence[Series]) -> jax.Array:
        return loop.flat([algebra.table(carry[i]) for i in wanted], 1)

    def after_first(state: _Settling, run: _Run) -> _Settling:
        is_direct, is_candidate = _restarts(loop, run)
        return state._replace(
            run=run, stopped=run, is_active=is_candidate, is_candidate=is_candidate, is_direct=is_direct
        )

    def after_further(state: _Settling, run: _Run) -> _Settling:
        old, new, before = table(state.run.carry), table(run.carry), loop.flat([state.run.previous[i] for i in wanted])
        # A step that fails, as a secant's does at the limit, leaves the last verdict standing.
        is_kept = state.is_active & jnp.all(jnp.isfinite(new[0]), axis=-1)
        is_candidate = state.is_candidate & (~is_kept | _has_converged(before, old, new, algebra.dim))
        digits = jnp.where(is_kept, digits_shared(old, new).astype(jnp.float32), state.digits)
        quiet_steps = jnp.where(digits >= 2 / 3, state.quiet_steps + 1, 0)
        has_time = state.further < _LEAST_STEPS + _STEPS_PER_STEP * state.stopped.steps
        # Two quiet steps, since every other term of a sum may be 0.
        is_active = is_kept & is_candidate & has_time & (quiet_steps < 2)
        run = run._replace(carry=_choose(is_kept, run.carry, state.run.carry))
        return state._replace(
            run=run, is_active=is_active, is_candidate=is_candidate, quiet_steps=quiet_steps, digits=digits
        )

    def advance(state: _Settling) -> _Settling:
        """First the whole loop, and then a step at a time, so that the body is compiled once."""
        is_first, old = state.further < 0, state.run

        def goes_on(run: _Run) -> jax.Array:
            return jnp.any(run.goes_on & (is_first | (run.steps == old.steps)))

        run = loops.while_loop(
            goes_on, loop.step, old._replace(goes_on=jnp.where(is_first, old.goes_on, state.is_active))
        )
        state = jax.tree.map(functools.partial(jnp.where, is_first), after_first(state, run), after_further(state, run))
        return state._replace(further=state.further + 1)

    first, yes = loop.first_run(), jnp.ones(loop.lanes, bool)
    start = _Settling(first, first, jnp.int32(-1), yes, yes, yes, first.steps, jnp.zeros(loop.lanes, jnp.float32))
    end = loops.while_loop(lambda state: jnp.any(state.is_active), advance, start)
    stopped, settled, is_settled = end.stopped.carry, end.run.carry, end.digits >= 1 / 2

    is_adopted = end.is_candidate & end.is_direct & is_settled
    # If f goes on to use the number of steps, say, it may well be counting on the derivatives of just those.
    if counters := [i for i, need in enumerate(loop.op.needs) if need and not stopped[i].blocks]:
        is_adopted &= jnp.all(loop.flat([settled[i].value == stopped[i].value for i in counters]), axis=-1)
    was_right = is_settled & (digits_shared(table(stopped), table(settled)) >= 1 / 2)
    loop.op.scope.note(Diagnostic.NOT_CONVERGED, end.is_candidate & ~is_adopted & ~was_right)
    chosen = _choose(is_adopted, settled, stopped)
    return end.stopped._replace(carry=[x._replace(value=y.value) for x, y in zip(chosen, stopped)])


def _note_search(loop: _Loop, end: _Run) -> None:
    """A state that has no series, and converges all the same, was moved by decisions alone, as a bracket is."""
    moved = [i for i in loop.tested_state if not end.carry[i].blocks and is_inexact(loop.op.eqn.outvars[i])]
    if moved and loop.op.need == Need.SERIES:
        first, last = (loop.flat([carry[i].value for i in moved]) for carry in (loop.start, end.carry))
        change = _largest(last - loop.flat([end.previous[i] for i in moved]))[..., 0]
        # Steps of even size, as a counter takes, are no convergence.
        has_slowed = change * end.steps.astype(change.dtype) < _SLOWED * _largest(last - first)[..., 0]
        loop.op.scope.note(Diagnostic.NOT_CONVERGED, has_slowed & (change <= _KICK * _largest(last)[..., 0]))


def rule(op: Operation, *operands: Series) -> list[Series]:
    loop = _Loop(op, operands)
    if op.scope.is_dry_run:
        return loop.start
    wanted = [i for i, need in enumerate(op.needs) if need == Need.SERIES and loop.kinds[i].has_blocks]
    wanted = [i for i in wanted if not nearest.is_kept(loop.body.jaxpr, i)]
    if wanted and loop.tested_state and not any(map(is_reference, op.eqn.invars)):
        end = _settle(loop, wanted)
    else:
        end = loops.while_loop(lambda run: jnp.any(run.goes_on), loop.step, loop.first_run())
    _note_search(loop, end)
    op.scope.include(end.diagnostics)
    return end.carry
