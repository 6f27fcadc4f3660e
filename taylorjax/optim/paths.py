"""The step to try next: along Newton's path, or along others if the posterior shows that one to be poor."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops, polynomials
from taylorjax.differentiation import along
from taylorjax.numerics import log_abs
from taylorjax.optim.box import Box, newton_within
from taylorjax.optim.curvature import Quadratic, Site
from taylorjax.optim.step_length import propose
from taylorjax.program import Program

# The rest were tuned on the training problems of the optimisation benchmark.
# Along a path, further orders are cheap in any dimension.
_FURTHER_TERMS = 4
# A blurred curvature limits a step only beyond this length, in units of Newton's.
_LEAST_REACH = 0.25
# A path is poor unless its step ends this near t = 1. The next is damped more, by a factor in this range.
_GOOD_WITHIN, _LEAST_RISE, _MOST_RISE = 0.15, 4.0, 1e3
_MOST_DAMPED_PATHS = 8
# f is quadratic along a path if its higher terms are within this share of its slope.
_QUADRATIC_SHARE = 0.1

# What the search follows next.
_DAMPED, _SOFTEST, _SOFTEST_BACK, _NOTHING = range(4)


class Step(NamedTuple):
    offset: jax.Array
    length: jax.Array  # in the scaled variables
    decrease: jax.Array  # as predicted


class Outlook(NamedTuple):
    """What the paths from a point show."""

    best: Step
    newton: jax.Array  # Newton's step, in the scaled variables
    damping: jax.Array  # the least that rounding allowed it
    is_quadratic: jax.Array  # do the higher terms leave that step as it is?
    quadratic_range: jax.Array  # the least scaled length at which one rivals a unit curvature; inf if none


class Policy(NamedTuple):
    order: int
    variance: bool


def position(path: jax.Array, t: jax.Array) -> jax.Array:
    """The offset Σ tᵏ⁺¹ path[k]."""
    offset = path[-1] * t
    for k in reversed(range(len(path) - 1)):
        offset = (offset + path[k]) * t
    return offset


def _terms_on(f: Callable[[jax.Array], jax.Array], path: jax.Array, order: int) -> jax.Array:
    """The Taylor coefficients of t ↦ f(position(path, t))."""
    origin = jnp.zeros_like(path, shape=1)
    return along(lambda t: f(position(path, t[0])), origin, origin + 1, order)


def _quadratic_range(terms: jax.Array, speed: jax.Array) -> jax.Array:
    degrees = np.arange(3, len(terms) + 1, dtype=terms.dtype)
    logs = (degrees * jnp.log(speed) - log_abs(terms[2:])) / (degrees - 2)
    return jnp.exp(jnp.min(jnp.where(jnp.isfinite(logs), logs, jnp.inf)))


def _damped(site: Site, model: Quadratic, box: Box | None, damping: jax.Array, order: int) -> jax.Array:
    """A path of shape (order − 1, d), along which the polynomial's gradient shrinks as 1 − t if it is undamped.

    Beyond order 2 that bends it round a valley.
    """
    if box is None:
        solve = model.solver(damping, None)
        step = -solve(model.gradient)
    else:
        step, is_free = newton_within(box, site, model, damping)
        solve = model.solver(damping, is_free)
    path, model_gradient = (
        (step / model.scale)[None],
        jax.grad(lambda h: polynomials.evaluate(site.coefficients, h, order)),
    )
    for degree in range(2, order):
        bend = -solve(_terms_on(model_gradient, path, degree)[degree] / model.scale) / model.scale
        end = site.point + jnp.sum(path, axis=0) + bend
        is_usable = jnp.isfinite(bend) if box is None else (bend == 0) | (box.clip(end) == end)
        path = jnp.concatenate([path, jnp.where(jnp.all(is_usable), bend, 0)[None]])
    return path


class _Search(NamedTuple):
    stage: jax.Array
    num_paths: jax.Array
    damping: jax.Array
    merit: jax.Array
    outlook: Outlook


def look_ahead(
    f: Program, site: Site, model: Quadratic, box: Box | None, radius: jax.Array, policy: Policy, is_wanted: jax.Array
) -> Outlook:
    """The paths are followed in one loop, so that f's expansion along them is compiled once."""
    dtype = site.point.dtype

    def path_of(search: _Search) -> jax.Array:
        softest = jnp.where(search.stage == _SOFTEST, model.softest, -model.softest) / model.scale
        softest = softest if box is None else jnp.where(box.blocks(site.point, softest), 0, softest)
        straight = jnp.pad(softest[None], ((0, policy.order - 2), (0, 0)))
        return jnp.where(search.stage == _DAMPED, _damped(site, model, box, search.damping, policy.order), straight)

    def follow(search: _Search) -> _Search:
        path, old = path_of(search), search.outlook
        terms = _terms_on(lambda offset: f(site.point + offset), path, policy.order + _FURTHER_TERMS)[1:, 0]
        scaled = model.scale * path[0]
        speed = jnp.sqrt(jnp.sum(scaled**2))
        # Rounding blurs the curvature, and along a null direction that alone can promise a decrease far away.
        blur = model.blur * speed * speed
        reach = -terms[0] / (2 * blur)
        limit = jnp.minimum(radius / speed, jnp.where(reach > _LEAST_REACH, reach, jnp.inf))
        limit = limit if box is None else jnp.minimum(limit, jnp.min(box.reaches(site.point, path[0])))
        t, decrease, std = propose(terms, limit, policy.variance)
        is_usable = jnp.isfinite(t * speed) & (decrease > blur * t * t) & jnp.isfinite(decrease - std)
        is_better = is_usable & (decrease - std > search.merit)
        best = loops.either(is_better, Step(position(path, t), t * speed, decrease), old.best)
        is_quadratic = jnp.sum(jnp.abs(terms[2:])) <= -_QUADRATIC_SHARE * terms[0]
        new = Outlook(
            best, scaled, search.damping, is_quadratic, jnp.minimum(old.quadratic_range, _quadratic_range(terms, speed))
        )
        is_first = jnp.isinf(old.damping) & jnp.isfinite(speed) & (search.stage == _DAMPED)
        outlook = loops.either(is_first, new, old)._replace(best=best, quadratic_range=new.quadratic_range)

        is_poor = ~(is_usable & (jnp.abs(t - 1) <= _GOOD_WITHIN)) & (speed != 0)
        damps_more = (search.stage == _DAMPED) & is_poor & (is_better | jnp.isinf(search.merit))
        following = jnp.where(jnp.any(model.softest != 0), search.stage + 1, _NOTHING)
        # The curvature along this path, damping included, times the factor that would shorten it to the step.
        curvature = jnp.fmax(-terms[0] / speed / speed, search.damping)
        return _Search(
            jnp.where(damps_more & (search.num_paths + 1 < _MOST_DAMPED_PATHS), _DAMPED, following),
            search.num_paths + 1,
            curvature * jnp.where(jnp.isfinite(speed), jnp.fmax(jnp.fmin(1 / t, _MOST_RISE), _LEAST_RISE), _LEAST_RISE),
            jnp.where(is_better, decrease - std, search.merit),
            outlook,
        )

    zero, infinity, zeros = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype), jnp.zeros_like(site.point)
    nothing = Outlook(Step(zeros, zero, zero), zeros + jnp.nan, infinity, jnp.array(False), infinity)
    start = _Search(
        jnp.where(is_wanted, _DAMPED, _NOTHING).astype(jnp.int32), jnp.int32(0), model.blur, -infinity, nothing
    )
    return loops.while_loop(lambda search: search.stage < _NOTHING, follow, start).outlook
