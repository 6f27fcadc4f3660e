"""The trust-region Newton iteration: propose a step, accept or reject it, and update the radius.

Unlike in the classical method (Nocedal and Wright, 2006, chapter 4), the error bar of f's series limits each step
before it is tried. The radius is only a safeguard, which takes effect after a rejection.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.differentiation import checked_coefficients
from taylorjax.numerics import largest, product
from taylorjax.optim.box import Box, quadratic_within, scale_within
from taylorjax.optim.convergence import ConvergenceTest
from taylorjax.optim.curvature import LocalExpansion, quadratic_at, scale_at
from taylorjax.optim.paths import StepOptions, search_paths
from taylorjax.optim.step_length import backtracking_factor, is_sufficient_decrease, noise_bound
from taylorjax.polynomials import multiindex
from taylorjax.program import Program
from taylorjax.status import Status, flag

# After an accepted step, the radius is at least this multiple of its length. Tuned on the optimisation benchmark.
_RADIUS_GROWTH = 4


class Progress(NamedTuple):
    """The state that the iteration carries from one step to the next."""

    num_steps: jax.Array
    num_rejected: jax.Array
    status: jax.Array  # exactly `NOT_CONVERGED` while the iteration runs
    local: LocalExpansion  # of f at the current iterate
    scale: jax.Array  # the diagonal scaling of the variables
    radius: jax.Array  # of the trust region, in the scaled variables; infinite until a step is rejected
    first_value: jax.Array  # f at the start
    least_value: jax.Array  # the lowest f at any iterate so far
    flat_steps: jax.Array  # see `ConvergenceTest`

    @property
    def is_done(self) -> jax.Array:
        return self.status != Status.NOT_CONVERGED.value


def _restarted(before: Progress, local: LocalExpansion, scale: jax.Array) -> Progress:
    """A fresh state at `local`, which keeps only the step counts of `before`."""
    status = Status.NOT_CONVERGED.value | flag(~local.is_finite, Status.NONFINITE)
    radius, value, flat_steps = (jnp.full_like(local.value, jnp.inf), local.value, jnp.zeros_like(before.flat_steps))
    return Progress(before.num_steps, before.num_rejected, status, local, scale, radius, value, value, flat_steps)


def placeholder_progress(point: jax.Array, order: int) -> Progress:
    """The state before f is first evaluated. Its coefficients are ones, chosen to avoid an eigendecomposition."""
    count = jnp.int32(0)
    local = LocalExpansion(point, jnp.ones(multiindex.count(len(point), order), point.dtype), count)
    return Progress(count, count, count, local, jnp.ones_like(point), local.value, local.value, local.value, count)


def _expand_at(
    f: Program, point: jax.Array, scale: jax.Array, box: Box | None, order: int
) -> tuple[LocalExpansion, jax.Array]:
    """The expansion of f at `point`, and the scaling there, updated from `scale`."""
    table, status = checked_coefficients(f, point, order)
    local = LocalExpansion(point, table[:, 0], status)
    constant = jax.lax.stop_gradient(local)
    return local, scale_at(constant, scale, None) if box is None else scale_within(box, constant, scale)


def begin(f: Program, start: Progress, box: Box | None, order: int) -> Progress:
    """Replace the placeholder `start` by the state with f expanded at its point."""
    return _restarted(start, *_expand_at(f, start.local.point, jnp.zeros_like(start.scale), box, order))


def _gradients_confirm(start: LocalExpansion, end: LocalExpansion, scale: jax.Array, predicted: jax.Array) -> jax.Array:
    """Whether the trapezoidal rule on the gradients at a step's ends shows over half the `predicted` decrease.

    The gradients count only if the Hessians explain their difference, which they do not across a kink.
    """
    offset = end.point - start.point
    first, last = (product(each.hessian, offset) / scale for each in (start, end))
    unexplained = (end.gradient - start.gradient) / scale - (first + last) / 2
    is_smooth = largest(unexplained) <= jnp.maximum(largest(first), largest(last)) / 2
    return is_smooth & (-jnp.sum((start.gradient + end.gradient) * offset) > predicted)


def _advance(
    f: Program,
    now: Progress,
    box: Box | None,
    gtol: jax.Array | None,
    options: StepOptions,
    is_stale: jax.Array,
    may_try: jax.Array,
) -> Progress:
    """One iteration: test for convergence, try one step, and accept or reject it.

    If `is_stale`, the stored expansion is a placeholder or is for other `args` or bounds, and the iteration only
    recomputes it. Doing that here means that f's expansion is compiled once. Without `may_try` no step is taken.
    """
    local, scale = now.local, now.scale
    model = quadratic_at(local, scale, None) if box is None else quadratic_within(box, local, scale)
    convergence = ConvergenceTest(
        local, model, search_paths(f, local, model, box, now.radius, options, ~is_stale), now.flat_steps
    )
    offset, length, predicted = convergence.paths.best
    point = local.point + offset if box is None else box.moved(local.point, offset)
    trial, new_scale = _expand_at(f, point, jnp.where(is_stale, 0, scale), box, options.order)

    def judge_within_noise() -> tuple[jax.Array, jax.Array]:
        """Whether to accept a step whose decrease rounding error may hide, and the bound on that error."""
        ulps = jnp.finfo(scale.dtype).eps * jnp.abs(scale * local.point)
        noise = noise_bound(f, local.point, local.value, jnp.sum(ulps * (jnp.abs(model.gradient) + ulps)))
        is_confirmed = _gradients_confirm(local, trial, scale, predicted)
        if box is not None:
            is_confirmed |= jnp.any(box.is_active(point) & ~box.is_active(local.point)) & (predicted <= noise)
        return (trial.value <= now.least_value + noise) & is_confirmed, noise

    # Compare with the lowest value so far, or rounding error could cause a cycle of small rises and falls.
    is_sufficient = is_sufficient_decrease(now.least_value, trial.value, predicted)
    is_decrease, noise = loops.if_needed(
        ~is_sufficient & ~is_stale, judge_within_noise, (is_sufficient, jnp.zeros_like(predicted))
    )
    is_accepted = is_decrease & trial.is_finite & ~convergence.is_underflowing
    is_stalled = ~is_accepted & (
        jnp.all(point == local.point) | convergence.is_negligible | convergence.is_underflowing
    )
    is_minimum = convergence.is_minimum(gtol, now.first_value - local.value, noise, is_accepted, is_stalled)
    status = jnp.where(is_minimum, 0, now.status | flag(is_stalled, Status.STALLED))

    def finish() -> Progress:
        return now._replace(status=status)

    def reject() -> Progress:
        radius = length * backtracking_factor(largest(local.point), largest(offset))
        return now._replace(num_steps=now.num_steps + 1, num_rejected=now.num_rejected + 1, radius=radius)

    def accept() -> Progress:
        # Convert the radius to the new scaling, so that it allows the same distance in the direction of this step.
        radius = (
            jnp.maximum(now.radius, _RADIUS_GROWTH * length) * largest(new_scale * offset) / largest(scale * offset)
        )
        values = now.first_value, jnp.minimum(now.least_value, trial.value), convergence.next_flat_steps
        return Progress(now.num_steps + 1, now.num_rejected, now.status, trial, new_scale, radius, *values)

    def restart() -> Progress:
        # If the expansion is unchanged, keep the old radius, so that a rejected step is not tried again.
        fresh, is_same = (
            _restarted(now, trial, new_scale),
            jnp.all(trial.coefficients == local.coefficients) & (now.num_steps > 0),
        )
        return loops.either(is_same & ~now.is_done, now, fresh)

    outcome = jnp.where(is_stale, 3, jnp.where(may_try & ~is_minimum & ~is_stalled, 1 + is_accepted, 0))
    return loops.switch(outcome, [finish, reject, accept, restart])


def iterate(
    options: StepOptions,
    f: Program,
    start: Progress,
    box: Box | None,
    gtol: jax.Array | None,
    is_stale: jax.Array,
    max_steps: jax.Array,
    test_last_point: jax.Array,
) -> Progress:
    """Iterate until the state is done or has taken `max_steps` steps in all.

    With `test_last_point`, one more pass tests the last iterate for convergence. See `_advance` for `is_stale`.
    """

    def should_continue(carry: tuple[Progress, jax.Array, jax.Array]) -> jax.Array:
        now, is_stale, has_tried = carry
        return is_stale | (~now.is_done & ((now.num_steps < max_steps) | (test_last_point & has_tried)))

    def advance(carry: tuple[Progress, jax.Array, jax.Array]) -> tuple[Progress, jax.Array, jax.Array]:
        now, is_stale, _ = carry
        may_try = now.num_steps < max_steps
        return _advance(f, now, box, gtol, options, is_stale, may_try), jnp.array(False), may_try | is_stale

    return loops.while_loop(should_continue, advance, (start, is_stale, jnp.array(True)))[0]
