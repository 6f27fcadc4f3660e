"""The series of `while` loops, including those that iterate to convergence.

A loop that stops when its value has converged may stop before its derivatives have, so it is continued until they
converge too. Three signs identify such a loop: a small perturbation of its final state would restart it, a further step
leaves its values unchanged, and that step changes their derivatives.

A *table* here holds Taylor coefficients, with a row for each monomial. Row 0 holds the values.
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
from taylorjax.differentiation.rules.carries import structures_of
from taylorjax.differentiation.rules.operation import Need, Operation
from taylorjax.differentiation.rules.scope import Diagnostic, no_diagnostics
from taylorjax.differentiation.series.algebra import Series, select
from taylorjax.program.jaxprs import contains, evaluate, is_inexact, is_reference, reached
from taylorjax.program.primitives import CALLBACKS

# The size of the perturbation, as a fraction of the state or of its coefficients. A loop with a looser tolerance than
# this is not recognised as iterating to convergence.
_PERTURBATION = 1e-2
# A value has converged if its estimated distance from the limit is below this fraction of its size.
_CONVERGED_RTOL = 1e-3
# The extra steps allowed for derivatives to converge: so many for each step of the loop itself, plus a fixed number.
_EXTRA_STEPS_PER_STEP, _BASE_EXTRA_STEPS = 4, 100
# The most steps after tie-breaking has overruled the loop's test. A test such as `x != 1` would otherwise never fail.
_MAX_STEPS_PAST_TIE = 100
# A step that changes a value, or a derivative, by at most this many rounding errors counts as leaving it unchanged.
_VALUE_ULPS, _DERIVATIVE_ULPS = 64, 16
# A loop counts as a search only if its last step is below this fraction of its average step.
_SEARCH_STEP_FRACTION = 0.1
# Strides near irrational numbers spread the perturbations' sizes evenly, over an array's elements and over arrays.
_ELEMENT_STRIDE, _ARRAY_STRIDE = 0.618, 0.414


class _LoopState(NamedTuple):
    """The state of a loop that runs on series.

    Flags and counts have the shape of the loop's test: a scalar, or one entry for each lane of a `vmap` inside f.
    """

    carry: list[Series]
    previous: list[jax.Array]  # the carry's values one step earlier
    continues: jax.Array
    steps: jax.Array
    steps_past_tie: jax.Array  # steps since tie-breaking first overruled the test
    diagnostics: jax.Array


def _broadcastable(lanes: jax.Array, like: ArrayLike) -> jax.Array:
    """Add trailing axes to `lanes`, which has an entry for each lane, so that it broadcasts against `like`."""
    return jnp.expand_dims(lanes, tuple(range(lanes.ndim, np.ndim(like))))


def _choose(lanes: jax.Array, new: Sequence[Series], old: Sequence[Series]) -> list[Series]:
    return [select(_broadcastable(lanes, x.value), x, y) for x, y in zip(new, old)]


def _is_counter(test: core.Jaxpr, var: core.Var) -> bool:
    """Whether the `test` only requires `var` to stay below a limit, as for a time or a counter.

    A test for convergence does the opposite: it continues while an error is above a limit.
    """
    users = [eqn for eqn in test.eqns if any(each is var for each in eqn.invars)]
    is_below = all(eqn.primitive.name in ("lt", "le") and eqn.invars[0] is var for eqn in users)
    return is_below and bool(users) and not contains(test, "not", "xor")


class _Loop:
    """The test, body and operands of one `while`. The `plain_` methods run on arrays, and the others on series."""

    def __init__(self, op: Operation, operands: Sequence[Series]) -> None:
        params = op.eqn.params
        first, last = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        self.op, self.test, self.body = op, params["cond_jaxpr"], params["body_jaxpr"]
        self.test_constants, self.constants, start = operands[:first], operands[first:last], operands[last:]
        self.needs = (op.need,) * len(start)
        self.structures = carries.of_carry(
            op, self.body, self.needs, structures_of(self.constants), structures_of(start)
        )
        self.start = carries.with_structures(op.algebra, start, self.structures)
        self.lanes: tuple[int, ...] = self.test.out_avals[0].shape

    def plain_test(self, values: Sequence[jax.Array]) -> jax.Array:
        return evaluate(self.test, *(x.value for x in self.test_constants), *values)[0]

    def plain_step(self, values: Sequence[jax.Array]) -> list[jax.Array]:
        return evaluate(self.body, *(x.value for x in self.constants), *values)

    def apply_test(self, run: _LoopState) -> _LoopState:
        """Evaluate the loop's test on `run`, and update which lanes continue."""
        op, scope = self.op, self.op.scope.inner()
        (outcome,) = op.interpret(
            op.algebra, self.test, [*self.test_constants, *run.carry], scope, (min(op.need, Need.DECISION),)
        )
        steps_past_tie = run.steps_past_tie + (
            (run.steps_past_tie > 0) | (outcome.value & ~self.plain_test([x.value for x in run.carry]))
        )
        continues = run.continues & outcome.value & (steps_past_tie <= _MAX_STEPS_PAST_TIE)
        return run._replace(
            continues=continues, steps_past_tie=steps_past_tie, diagnostics=scope.diagnostics(run.diagnostics)
        )

    def step(self, run: _LoopState) -> _LoopState:
        op, scope = self.op, self.op.scope.inner(loop_weight=1.0)
        results = op.interpret(op.algebra, self.body, [*self.constants, *run.carry], scope, self.needs)
        carry, previous = carries.with_structures(op.algebra, results, self.structures), [x.value for x in run.carry]
        if self.lanes:
            carry = _choose(run.continues, carry, run.carry)
            previous = [jnp.where(_broadcastable(run.continues, x), x, y) for x, y in zip(previous, run.previous)]
        steps = run.steps + run.continues
        return self.apply_test(
            _LoopState(carry, previous, run.continues, steps, run.steps_past_tie, scope.diagnostics(run.diagnostics))
        )

    def initial_state(self) -> _LoopState:
        zero, diagnostics = jnp.zeros(self.lanes, jnp.int32), no_diagnostics()
        return self.apply_test(
            _LoopState(self.start, [x.value for x in self.start], zero == 0, zero, zero, diagnostics)
        )

    @functools.cached_property
    def may_run_speculatively(self) -> bool:
        """Whether the body may run on a state that the loop never had, which a callback could print or reject."""
        return not contains(self.body.jaxpr, *CALLBACKS)

    @functools.cached_property
    def tested_carries(self) -> list[int]:
        """The indices of the carries that depend on x and that the test might compare with a tolerance."""
        body, test = self.body.jaxpr, self.test.jaxpr
        constants, carry = ([bool(x.blocks) for x in each] for each in (self.constants, self.start))
        for _ in range(len(carry) * self.may_run_speculatively):
            found = reached(body, list(itertools.compress(body.invars, constants + carry)))
            carry = [old or new for old, new in zip(carry, found)]
        return [
            i
            for i, var in enumerate(test.invars[len(self.test_constants) :])
            if carry[i] and reached(test, [var])[0] and (self.start[i].blocks or not _is_counter(test, var))
        ]

    def flat(self, arrays: Sequence[jax.Array], axes: int = 0) -> jax.Array:
        """Flatten and concatenate `arrays` along one last axis, keeping `axes` leading axes and those of the lanes."""
        kept = axes + len(self.lanes)
        return jnp.concatenate([jnp.reshape(x, (*x.shape[:kept], math.prod(x.shape[kept:]))) for x in arrays], -1)


def _perturbed(loop: _Loop, values: Sequence[jax.Array], carry: Sequence[Series]) -> list[jax.Array]:
    """Perturb those `values` whose `carry` has a series.

    Each is pushed away from 0, to stay inside most domains, and by an uneven amount, so that differences change too.
    """
    perturbed = list(values)
    for i, (value, x) in enumerate(zip(values, carry)):
        if x.blocks:
            size = jnp.maximum(jnp.abs(value), jnp.fmin(jnp.max(jnp.abs(loop.op.algebra.rows(x)), axis=0), 1))
            # A constant first guess of 0 that is already right has neither a size nor coefficients to set the scale.
            size = jnp.where(size > 0, size, 1)
            phases = np.arange(value.size).reshape(value.shape) * _ELEMENT_STRIDE + i * _ARRAY_STRIDE
            uneven = 1 + (phases % 1).astype(size.dtype)
            perturbed[i] = (
                value + jnp.where(jnp.real(value) < 0, -_PERTURBATION, _PERTURBATION).astype(size.dtype) * uneven * size
            )
    return perturbed


def _would_restart(loop: _Loop, run: _LoopState) -> tuple[jax.Array, jax.Array]:
    """Whether a perturbation would restart the finished loop.

    Returns:
        Whether perturbing the final state would, and whether either that or perturbing the state one step earlier
        would. The second also detects a loop whose test reads a flag in the carry.
    """
    direct = loop.plain_test(_perturbed(loop, [x.value for x in run.carry], run.carry))
    if not loop.may_run_speculatively:
        return direct, direct
    earlier = loop.plain_test(loop.plain_step(_perturbed(loop, run.previous, run.carry)))
    return direct, direct | (earlier & (run.steps > 0))


def _largest(x: jax.Array) -> jax.Array:
    return jnp.max(jnp.abs(x), axis=-1, keepdims=True, initial=0)


def _has_converged(before: jax.Array, old: jax.Array, new: jax.Array, dim: int) -> jax.Array:
    """Whether the values have converged, given two consecutive tables and the values one step `before` them.

    The distance left to the limit is estimated by assuming that the steps shrink geometrically.
    """
    change, size, earlier = jnp.abs(new[0] - old[0]), _largest(old[0]), _largest(old[0] - before)
    remaining = change / jnp.maximum(1 - jnp.where(earlier > 0, _largest(change) / earlier, 0), 0)
    is_rounding = change <= _VALUE_ULPS * jnp.finfo(size.dtype).eps * size
    # A limit of 0 has no scale of its own. Take one from the other values, or from a slope that has stopped changing.
    slope, slope_change = (jnp.max(jnp.abs(x[1 : dim + 1]), axis=0) for x in (old, new - old))
    scale = jnp.maximum(size, jnp.where(slope_change <= _PERTURBATION * slope, slope, 0))
    return jnp.all(is_rounding | (remaining <= _CONVERGED_RTOL * (jnp.abs(old[0]) + _CONVERGED_RTOL * scale)), axis=-1)


def digit_agreement(old: jax.Array, new: jax.Array) -> jax.Array:
    """The fraction of the dtype's digits on which two tables of derivatives agree."""
    eps, sizes = jnp.finfo(old.dtype).eps, jnp.abs(old[1:])
    excess = jnp.abs(new[1:] - old[1:]) - _DERIVATIVE_ULPS * eps * jnp.max(
        sizes, axis=(0, -1), keepdims=True, initial=0
    )
    ratios = jnp.where((excess <= 0) | ~jnp.isfinite(sizes), 0, excess / sizes)
    return jnp.nan_to_num(jnp.log(jnp.max(ratios, axis=(0, -1), initial=0)) / np.log(eps))


class _Continuation(NamedTuple):
    """The state of a loop that is being continued past its own end, until its derivatives converge."""

    run: _LoopState
    stopped: _LoopState  # the state in which the loop itself ended
    extra_steps: jax.Array  # steps taken since `stopped`, or −1 before the loop has run
    is_active: jax.Array
    is_candidate: jax.Array  # the loop has behaved so far as an iteration to convergence
    is_direct: jax.Array  # the test reads the state itself, and not a flag in the carry
    unchanged_steps: jax.Array  # consecutive steps that left the derivatives unchanged
    digits: jax.Array  # the fraction of the derivatives' digits that the latest step left unchanged


def _run_to_convergence(loop: _Loop, wanted: list[int]) -> _LoopState:
    """Run the loop and, if it iterates to convergence, continue until the derivatives of the `wanted` carries converge.

    The values are always those at which the loop itself stopped. `NOT_CONVERGED` is recorded if the derivatives there
    had not converged and those of the limit cannot be used instead.
    """
    algebra = loop.op.algebra

    def table(carry: Sequence[Series]) -> jax.Array:
        return loop.flat([algebra.table(carry[i]) for i in wanted], 1)

    def after_first(state: _Continuation, run: _LoopState) -> _Continuation:
        is_direct, is_candidate = _would_restart(loop, run)
        return state._replace(
            run=run, stopped=run, is_active=is_candidate, is_candidate=is_candidate, is_direct=is_direct
        )

    def after_extra_step(state: _Continuation, run: _LoopState) -> _Continuation:
        old, new, before = table(state.run.carry), table(run.carry), loop.flat([state.run.previous[i] for i in wanted])
        # Discard a step that is not finite, as the secant method's is at the limit, and keep the previous assessment.
        is_kept = state.is_active & jnp.all(jnp.isfinite(new[0]), axis=-1)
        is_candidate = state.is_candidate & (~is_kept | _has_converged(before, old, new, algebra.dim))
        digits = jnp.where(is_kept, digit_agreement(old, new).astype(jnp.float32), state.digits)
        unchanged_steps = jnp.where(digits >= 2 / 3, state.unchanged_steps + 1, 0)
        has_steps_left = state.extra_steps < _BASE_EXTRA_STEPS + _EXTRA_STEPS_PER_STEP * state.stopped.steps
        # Require two steps with no change, since every other term of a sum may be 0.
        is_active = is_kept & is_candidate & has_steps_left & (unchanged_steps < 2)
        run = run._replace(carry=_choose(is_kept, run.carry, state.run.carry))
        return state._replace(
            run=run, is_active=is_active, is_candidate=is_candidate, unchanged_steps=unchanged_steps, digits=digits
        )

    def advance(state: _Continuation) -> _Continuation:
        """Run the whole loop in the first call and one extra step in each later call, so the body is compiled once."""
        is_first, old = state.extra_steps < 0, state.run

        def continues(run: _LoopState) -> jax.Array:
            return jnp.any(run.continues & (is_first | (run.steps == old.steps)))

        run = loops.while_loop(
            continues, loop.step, old._replace(continues=jnp.where(is_first, old.continues, state.is_active))
        )
        state = jax.tree.map(
            functools.partial(jnp.where, is_first), after_first(state, run), after_extra_step(state, run)
        )
        return state._replace(extra_steps=state.extra_steps + 1)

    first, yes = loop.initial_state(), jnp.ones(loop.lanes, bool)
    start = _Continuation(first, first, jnp.int32(-1), yes, yes, yes, first.steps, jnp.zeros(loop.lanes, jnp.float32))
    end = loops.while_loop(lambda state: jnp.any(state.is_active), advance, start)
    stopped, continued, has_converged = end.stopped.carry, end.run.carry, end.digits >= 1 / 2

    is_adopted = end.is_candidate & end.is_direct & has_converged
    # If f uses a result such as the step count, which the extra steps changed, it may rely on the derivatives of
    # exactly the steps taken. Keep those.
    if counters := [i for i, need in enumerate(loop.op.needs) if need and not stopped[i].blocks]:
        is_adopted &= jnp.all(loop.flat([continued[i].value == stopped[i].value for i in counters]), axis=-1)
    was_right = has_converged & (digit_agreement(table(stopped), table(continued)) >= 1 / 2)
    loop.op.scope.record(Diagnostic.NOT_CONVERGED, end.is_candidate & ~is_adopted & ~was_right)
    chosen = _choose(is_adopted, continued, stopped)
    return end.stopped._replace(carry=[x._replace(value=y.value) for x, y in zip(chosen, stopped)])


def _flag_search(loop: _Loop, end: _LoopState) -> None:
    """Record `NOT_CONVERGED` if the loop is a search, such as bisection.

    A search has a carry that converges but has no series: it depends on x through decisions alone, as a bracket does.
    """
    searched = [i for i in loop.tested_carries if not end.carry[i].blocks and is_inexact(loop.op.eqn.outvars[i])]
    if searched and loop.op.need == Need.SERIES:
        first, last = (loop.flat([carry[i].value for i in searched]) for carry in (loop.start, end.carry))
        change = _largest(last - loop.flat([end.previous[i] for i in searched]))[..., 0]
        # Steps of constant size, such as a counter's, are not convergence.
        has_slowed = change * end.steps.astype(change.dtype) < _SEARCH_STEP_FRACTION * _largest(last - first)[..., 0]
        loop.op.scope.record(Diagnostic.NOT_CONVERGED, has_slowed & (change <= _PERTURBATION * _largest(last)[..., 0]))


def rule(op: Operation, *operands: Series) -> list[Series]:
    loop = _Loop(op, operands)
    if op.scope.is_dry_run:
        return loop.start
    wanted = [i for i, need in enumerate(op.needs) if need == Need.SERIES and loop.structures[i].has_blocks]
    wanted = [i for i in wanted if not nearest.holds_margins(loop.body.jaxpr, i)]
    if wanted and loop.tested_carries and not any(map(is_reference, op.eqn.invars)):
        end = _run_to_convergence(loop, wanted)
    else:
        end = loops.while_loop(lambda run: jnp.any(run.continues), loop.step, loop.initial_state())
    _flag_search(loop, end)
    op.scope.merge(end.diagnostics)
    return end.carry
