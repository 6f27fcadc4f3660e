"""A Newton-type step whose trusted region comes from the posterior, before any point is tried."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.differentiation import checked_coefficients
from taylorjax.numerics import largest, product
from taylorjax.optim.box import Box, quadratic_within, scale_within
from taylorjax.optim.convergence import Prospect
from taylorjax.optim.curvature import Site, quadratic_at, scale_at
from taylorjax.optim.paths import Policy, look_ahead
from taylorjax.optim.step_length import backed_off, has_fallen, noise_of
from taylorjax.polynomials import multiindex
from taylorjax.program import Program
from taylorjax.status import Status, flag

# After a step that pays, the radius is at least this many times its length. Tuned on the optimisation benchmark.
_GROWTH = 4


class Progress(NamedTuple):
    num_steps: jax.Array
    num_rejected: jax.Array
    status: jax.Array
    site: Site
    scale: jax.Array
    radius: jax.Array  # infinite until a step is rejected
    first_value: jax.Array
    least_value: jax.Array
    creep: jax.Array  # see `Prospect`

    @property
    def is_done(self) -> jax.Array:
        return self.status != Status.NOT_CONVERGED.value


def _begun(before: Progress, site: Site, scale: jax.Array) -> Progress:
    status = Status.NOT_CONVERGED.value | flag(~site.is_finite, Status.NONFINITE)
    radius, value, creep = jnp.full_like(site.value, jnp.inf), site.value, jnp.zeros_like(before.creep)
    return Progress(before.num_steps, before.num_rejected, status, site, scale, radius, value, value, creep)


def unexpanded(point: jax.Array, order: int) -> Progress:
    """Before f has been looked at. The ones stand for a Hessian that needs no eigenvalues."""
    count = jnp.int32(0)
    site = Site(point, jnp.ones(multiindex.count(len(point), order), point.dtype), count)
    return Progress(count, count, count, site, jnp.ones_like(point), site.value, site.value, site.value, count)


def _visit(f: Program, point: jax.Array, scale: jax.Array, box: Box | None, order: int) -> tuple[Site, jax.Array]:
    table, status = checked_coefficients(f, point, order)
    site = Site(point, table[:, 0], status)
    held = jax.lax.stop_gradient(site)
    return site, scale_at(held, scale, None) if box is None else scale_within(box, held, scale)


def begin(f: Program, start: Progress, box: Box | None, order: int) -> Progress:
    return _begun(start, *_visit(f, start.site.point, jnp.zeros_like(start.scale), box, order))


def _is_confirmed(start: Site, end: Site, scale: jax.Array, predicted: jax.Array) -> jax.Array:
    """Do the gradients at both ends show the decrease? They count only if the Hessians explain their difference."""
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
    policy: Policy,
    is_stale: jax.Array,
    may_try: jax.Array,
) -> Progress:
    """If the expansion `is_stale`, this only renews it. That way f's expansion is compiled once."""
    site, scale = now.site, now.scale
    model = quadratic_at(site, scale, None) if box is None else quadratic_within(box, site, scale)
    prospect = Prospect(site, model, look_ahead(f, site, model, box, now.radius, policy, ~is_stale), now.creep)
    offset, length, predicted = prospect.outlook.best
    point = site.point + offset if box is None else box.moved(site.point, offset)
    trial, new_scale = _visit(f, point, jnp.where(is_stale, 0, scale), box, policy.order)

    def judge_within_noise() -> tuple[jax.Array, jax.Array]:
        ulps = jnp.finfo(scale.dtype).eps * jnp.abs(scale * site.point)
        noise = noise_of(f, site.point, site.value, jnp.sum(ulps * (jnp.abs(model.gradient) + ulps)))
        is_confirmed = _is_confirmed(site, trial, scale, predicted)
        if box is not None:
            is_confirmed |= jnp.any(box.touches(point) & ~box.touches(site.point)) & (predicted <= noise)
        return (trial.value <= now.least_value + noise) & is_confirmed, noise

    # Against the least value so far, or rounding could lead round a cycle of small rises and falls.
    is_plain = has_fallen(now.least_value, trial.value, predicted)
    pays, noise = loops.if_needed(~is_plain & ~is_stale, judge_within_noise, (is_plain, jnp.zeros_like(predicted)))
    is_accepted = pays & trial.is_finite & ~prospect.is_fading
    is_stuck = ~is_accepted & (jnp.all(point == site.point) | prospect.is_negligible | prospect.is_fading)
    is_minimum = prospect.is_minimum(gtol, now.first_value - site.value, noise, is_accepted, is_stuck)
    status = jnp.where(is_minimum, 0, now.status | flag(is_stuck, Status.STALLED))

    def concluded() -> Progress:
        return now._replace(status=status)

    def stayed() -> Progress:
        radius = length * backed_off(largest(site.point), largest(offset))
        return now._replace(num_steps=now.num_steps + 1, num_rejected=now.num_rejected + 1, radius=radius)

    def moved() -> Progress:
        # The radius keeps its length along this step while the scale changes under it.
        radius = jnp.maximum(now.radius, _GROWTH * length) * largest(new_scale * offset) / largest(scale * offset)
        values = now.first_value, jnp.minimum(now.least_value, trial.value), prospect.creep_after_step
        return Progress(now.num_steps + 1, now.num_rejected, now.status, trial, new_scale, radius, *values)

    def renewed() -> Progress:
        # If f turns out to be the same, a step that was rejected must not be tried again.
        fresh, is_same = (
            _begun(now, trial, new_scale),
            jnp.all(trial.coefficients == site.coefficients) & (now.num_steps > 0),
        )
        return loops.either(is_same & ~now.is_done, now, fresh)

    outcome = jnp.where(is_stale, 3, jnp.where(may_try & ~is_minimum & ~is_stuck, 1 + is_accepted, 0))
    return loops.switch(outcome, [concluded, stayed, moved, renewed])


def iterate(
    policy: Policy,
    f: Program,
    start: Progress,
    box: Box | None,
    gtol: jax.Array | None,
    is_stale: jax.Array,
    max_steps: jax.Array,
    tests_last: jax.Array,
) -> Progress:
    """Until it is done or has taken `max_steps`. If it `tests_last`, one more pass looks for convergence."""

    def goes_on(carry: tuple[Progress, jax.Array, jax.Array]) -> jax.Array:
        now, is_stale, has_tried = carry
        return is_stale | (~now.is_done & ((now.num_steps < max_steps) | (tests_last & has_tried)))

    def advance(carry: tuple[Progress, jax.Array, jax.Array]) -> tuple[Progress, jax.Array, jax.Array]:
        now, is_stale, _ = carry
        may_try = now.num_steps < max_steps
        return _advance(f, now, box, gtol, policy, is_stale, may_try), jnp.array(False), may_try | is_stale

    return loops.while_loop(goes_on, advance, (start, is_stale, jnp.array(True)))[0]
