"""Chooses the trial step, by expanding f along Newton's path and, if that is poor, along damped paths.

A path is a polynomial t ↦ offset from the iterate, with the full step at t = 1. Damping adds a multiple of the identity
to the scaled Hessian, as in the Levenberg-Marquardt method. If the Hessian is not clearly positive definite, both signs
of its direction of least curvature are searched too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops, polynomials
from taylorjax.differentiation import along
from taylorjax.numerics import log_abs
from taylorjax.optim.box import Box, newton_within
from taylorjax.optim.curvature import LocalExpansion, QuadraticModel
from taylorjax.optim.step_length import choose_step_length
from taylorjax.program import Program

# These constants were tuned on the training problems of the optimisation benchmark.
# Along a path f is expanded this many orders beyond `order`. A series in one variable is cheap in any dimension.
_EXTRA_ORDERS = 4
# The rounding error of the curvature limits t only if that limit is above this value.
_MIN_ROUNDING_LIMIT = 0.25
# A path is poor unless its step ends within this distance of t = 1.
_FULL_STEP_TOLERANCE = 0.15
# After a poor path, the damping is the curvature along that path times a factor in this range.
_MIN_GROWTH, _MAX_GROWTH = 4.0, 1e3
_MAX_DAMPED_PATHS = 8
# f counts as quadratic along a path if its terms above degree 2 add up to at most this fraction of its slope.
_QUADRATIC_TOLERANCE = 0.1

# The stages of the search, in order: which kind of path it expands next.
_DAMPED, _CURVATURE_FORWARD, _CURVATURE_BACKWARD, _DONE = range(4)


class Step(NamedTuple):
    offset: jax.Array  # from the iterate, in the unscaled variables
    length: jax.Array  # in the scaled variables
    decrease: jax.Array  # the predicted reduction in f


class PathSummary(NamedTuple):
    """The best step on any path from an iterate, and what the convergence tests need to know about the paths."""

    best: Step
    newton: jax.Array  # Newton's step, in the scaled variables
    damping: jax.Array  # the damping of Newton's step: the first tried at which the factorisation succeeded
    is_quadratic: jax.Array  # whether the terms above degree 2 are small along Newton's step
    quadratic_range: jax.Array  # the least `_quadratic_range` of any path


class StepOptions(NamedTuple):
    """The arguments of `minimize` that are static and decide how a step is chosen."""

    order: int
    variance: bool


def path_at(path: jax.Array, t: jax.Array) -> jax.Array:
    """The polynomial Σ tᵏ⁺¹ `path[k]`, which has no constant term."""
    offset = path[-1] * t
    for k in reversed(range(len(path) - 1)):
        offset = (offset + path[k]) * t
    return offset


def _terms_on(f: Callable[[jax.Array], jax.Array], path: jax.Array, order: int) -> jax.Array:
    """The Taylor coefficients of t ↦ f(path_at(path, t))."""
    origin = jnp.zeros_like(path, shape=1)
    return along(lambda t: f(path_at(path, t[0])), origin, origin + 1, order)


def _quadratic_range(terms: jax.Array, speed: jax.Array) -> jax.Array:
    """The least scaled length s at which a term above degree 2 is as large as s²; inf if there is no such term.

    `terms` are f's coefficients in t from degree 1 up, and `speed` is the scaled length per unit of t.
    """
    degrees = np.arange(3, len(terms) + 1, dtype=terms.dtype)
    logs = (degrees * jnp.log(speed) - log_abs(terms[2:])) / (degrees - 2)
    return jnp.exp(jnp.min(jnp.where(jnp.isfinite(logs), logs, jnp.inf)))


def _damped_path(
    local: LocalExpansion, model: QuadraticModel, box: Box | None, damping: jax.Array, order: int
) -> jax.Array:
    """The coefficients of the damped Newton path from degree 1 up, with shape (order − 1, d).

    Without damping, the gradient of f's Taylor polynomial shrinks as 1 − t along it. At order 2 the path is straight,
    and at higher orders it follows a curved valley.
    """
    if box is None:
        solve = model.solver(damping, None)
        step = -solve(model.gradient)
    else:
        step, is_free = newton_within(box, local, model, damping)
        solve = model.solver(damping, is_free)
    path, model_gradient = (
        (step / model.scale)[None],
        jax.grad(lambda h: polynomials.evaluate(local.coefficients, h, order)),
    )
    for degree in range(2, order):
        term = -solve(_terms_on(model_gradient, path, degree)[degree] / model.scale) / model.scale
        end = local.point + jnp.sum(path, axis=0) + term
        is_usable = jnp.isfinite(term) if box is None else (term == 0) | (box.clip(end) == end)
        path = jnp.concatenate([path, jnp.where(jnp.all(is_usable), term, 0)[None]])
    return path


class _Search(NamedTuple):
    """The state of the loop over paths."""

    stage: jax.Array
    num_paths: jax.Array
    damping: jax.Array
    merit: jax.Array  # the best step's predicted decrease minus its std
    paths: PathSummary


def search_paths(
    f: Program,
    local: LocalExpansion,
    model: QuadraticModel,
    box: Box | None,
    radius: jax.Array,
    options: StepOptions,
    is_wanted: jax.Array,
) -> PathSummary:
    """Find the step within `radius` whose predicted decrease minus its std is largest.

    All paths go through one loop, so that f's expansion along a path is compiled once. The loop is skipped unless
    `is_wanted`.
    """
    dtype = local.point.dtype

    def path_of(search: _Search) -> jax.Array:
        min_direction = (
            jnp.where(search.stage == _CURVATURE_FORWARD, model.min_direction, -model.min_direction) / model.scale
        )
        min_direction = (
            min_direction if box is None else jnp.where(box.blocks(local.point, min_direction), 0, min_direction)
        )
        straight = jnp.pad(min_direction[None], ((0, options.order - 2), (0, 0)))
        return jnp.where(
            search.stage == _DAMPED, _damped_path(local, model, box, search.damping, options.order), straight
        )

    def follow(search: _Search) -> _Search:
        path, old = path_of(search), search.paths
        terms = _terms_on(lambda offset: f(local.point + offset), path, options.order + _EXTRA_ORDERS)[1:, 0]
        scaled = model.scale * path[0]
        speed = jnp.sqrt(jnp.sum(scaled**2))
        # Along a null direction, the rounding error of the curvature alone can predict a large decrease far away. So
        # stop where that error would cancel the slope.
        term_error = model.eig_error * speed * speed
        rounding_limit = -terms[0] / (2 * term_error)
        limit = jnp.minimum(radius / speed, jnp.where(rounding_limit > _MIN_ROUNDING_LIMIT, rounding_limit, jnp.inf))
        limit = limit if box is None else jnp.minimum(limit, jnp.min(box.breakpoints(local.point, path[0])))
        t, decrease, std = choose_step_length(terms, limit, options.variance)
        is_usable = jnp.isfinite(t * speed) & (decrease > term_error * t * t) & jnp.isfinite(decrease - std)
        is_better = is_usable & (decrease - std > search.merit)
        best = loops.either(is_better, Step(path_at(path, t), t * speed, decrease), old.best)
        is_quadratic = jnp.sum(jnp.abs(terms[2:])) <= -_QUADRATIC_TOLERANCE * terms[0]
        new = PathSummary(
            best, scaled, search.damping, is_quadratic, jnp.minimum(old.quadratic_range, _quadratic_range(terms, speed))
        )
        is_first = jnp.isinf(old.damping) & jnp.isfinite(speed) & (search.stage == _DAMPED)
        paths = loops.either(is_first, new, old)._replace(best=best, quadratic_range=new.quadratic_range)

        is_poor = ~(is_usable & (jnp.abs(t - 1) <= _FULL_STEP_TOLERANCE)) & (speed != 0)
        damps_more = (search.stage == _DAMPED) & is_poor & (is_better | jnp.isinf(search.merit))
        next_stage = jnp.where(jnp.any(model.min_direction != 0), search.stage + 1, _DONE)
        # The next damping is the curvature along this path, damping included, times about 1 / t. That shortens the next
        # path to about the length of this step.
        curvature = jnp.fmax(-terms[0] / speed / speed, search.damping)
        return _Search(
            jnp.where(damps_more & (search.num_paths + 1 < _MAX_DAMPED_PATHS), _DAMPED, next_stage),
            search.num_paths + 1,
            curvature
            * jnp.where(jnp.isfinite(speed), jnp.fmax(jnp.fmin(1 / t, _MAX_GROWTH), _MIN_GROWTH), _MIN_GROWTH),
            jnp.where(is_better, decrease - std, search.merit),
            paths,
        )

    zero, infinity, zeros = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype), jnp.zeros_like(local.point)
    empty = PathSummary(Step(zeros, zero, zero), zeros + jnp.nan, infinity, jnp.array(False), infinity)
    start = _Search(
        jnp.where(is_wanted, _DAMPED, _DONE).astype(jnp.int32), jnp.int32(0), model.eig_error, -infinity, empty
    )
    return loops.while_loop(lambda search: search.stage < _DONE, follow, start).paths
