"""Local minimisers for a few log-hyperparameters. Their loops are compiled, and never differentiated through."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from taylorjax import loops
from taylorjax.layout import PyTree
from taylorjax.status import Status, flag

Objective = Callable[[jax.Array], jax.Array]

# The cap on Newton's step along each eigenvector of the Hessian, in the logarithm of a hyperparameter. It matters where
# the curvature vanishes.
_MAX_STEP = 8.0
# The line search tries Newton's step times 2 to each of these powers. The full step comes first.
_LOG2_STEP_MULTIPLES = (0, -14, -10, -7, -5, -3, -2, -1, 1, 2, 4)
# At positive curvature, a step below this in the maximum norm is taken in full, because rounding error may hide the
# decrease from the line search.
_FULL_STEP_THRESHOLD = 0.02
# The powers of eps at which the solvers stop: Newton's method tests its step, and an optax optimiser its gradient.
_STEP_TOLERANCE_POWER, _GRADIENT_TOLERANCE_POWER = 0.4, 0.6
# `diagnose` accepts a point whose Newton step is at most `_STEP_TOLERANCE_FACTOR` times the stopping tolerance. There,
# a curvature counts as 0 if it is within `_ZERO_CURVATURE_ULPS` eps, relative to the largest curvature or 1.
_STEP_TOLERANCE_FACTOR, _ZERO_CURVATURE_ULPS = 20, 30
# A log-hyperparameter beyond this fraction of log(largest float) is taken to be diverging.
_EXPONENT_RANGE_FRACTION = 0.98


class _NewtonStep(NamedTuple):
    step: jax.Array
    curvatures: jax.Array  # the eigenvalues of the Hessian, in ascending order


def _newton_step(objective: Objective, theta: jax.Array) -> _NewtonStep:
    """Newton's step with the Hessian's eigenvalues made positive, so that it descends whatever the curvature."""

    def gradient(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (jax.grad(objective)(theta),) * 2

    hessian, slope = jax.jacfwd(gradient, has_aux=True)(theta)
    curvatures, directions = jnp.linalg.eigh(hessian)
    floor = jnp.finfo(theta.dtype).eps * jnp.maximum(1, jnp.max(jnp.abs(curvatures)))
    lengths = (slope @ directions) / jnp.maximum(jnp.abs(curvatures), floor)
    return _NewtonStep(-directions @ jnp.clip(lengths, -_MAX_STEP, _MAX_STEP), curvatures)


def _step_tolerance(theta: jax.Array) -> float:
    return float(jnp.finfo(theta.dtype).eps) ** _STEP_TOLERANCE_POWER


def _in_range(theta: jax.Array) -> jax.Array:
    return jnp.all(jnp.abs(theta) < _EXPONENT_RANGE_FRACTION * math.log(jnp.finfo(theta.dtype).max))


def nan_to_inf(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(values), jnp.inf, values)


def newton(objective: Objective, start: jax.Array, max_steps: int) -> jax.Array:
    """Newton's method with a line search.

    The line search also tries longer steps: where the objective is like exp(θ), a full step changes θ by only 1.
    """
    lengths = 2.0 ** jnp.array(_LOG2_STEP_MULTIPLES, start.dtype)

    def advance(state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        theta, steps, _ = state
        step, curvatures = _newton_step(objective, theta)
        trials = theta[None] + jnp.append(0, lengths)[:, None] * step[None]
        best = jnp.argmin(nan_to_inf(jax.vmap(objective)(trials)))
        size = jnp.max(jnp.abs(step))
        best = jnp.where((size < _FULL_STEP_THRESHOLD) & (curvatures[0] > 0), 1, best)
        return trials[best], steps + 1, (best > 0) & (size > _step_tolerance(theta)) & _in_range(trials[best])

    initial = start, jnp.int32(0), jnp.array(True)
    return loops.while_loop(lambda state: state[2] & (state[1] < max_steps), advance, initial)[0]


def with_optax(
    optimizer: optax.GradientTransformation, objective: Objective, start: jax.Array, max_steps: int
) -> jax.Array:
    """Run an optax optimiser. Of the iterates no worse than `start`, return the one with the smallest gradient."""
    optimizer = optax.with_extra_args_support(optimizer)
    tolerance = float(jnp.finfo(start.dtype).eps) ** _GRADIENT_TOLERANCE_POWER
    ceiling = objective(start)
    ceiling += tolerance * (1 + jnp.abs(ceiling))

    def advance(state: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        theta, optimizer_state, best, best_size, steps = state
        value, gradient = jax.value_and_grad(objective)(theta)
        size = jnp.max(jnp.abs(gradient))
        better = (size < best_size) & (value <= ceiling)
        updates, new_state = optimizer.update(
            gradient, optimizer_state, theta, value=value, grad=gradient, value_fn=objective
        )
        # Some optimisers start their state in the default precision, whatever the parameters have.
        new_state = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), new_state, optimizer_state)
        best, best_size = jnp.where(better, theta, best), jnp.where(better, size, best_size)
        return optax.apply_updates(theta, updates), new_state, best, best_size, steps + 1

    def should_continue(state: tuple[PyTree, ...]) -> jax.Array:
        theta, _, _, best_size, steps = state
        return (best_size > tolerance) & (steps < max_steps) & _in_range(theta)

    initial = start, optimizer.init(start), start, jnp.array(jnp.inf, start.dtype), jnp.int32(0)
    return loops.while_loop(should_continue, advance, initial)[2]


def diagnose(objective: Objective, theta: jax.Array) -> jax.Array:
    """The status of any solver's result: 0 at an isolated minimum, else `NO_MINIMUM` or `NOT_CONVERGED`."""
    step, curvatures = _newton_step(objective, theta)
    eps = jnp.finfo(theta.dtype).eps
    converged = jnp.max(jnp.abs(step)) <= _STEP_TOLERANCE_FACTOR * _step_tolerance(theta)
    flatness = jnp.where(converged, _ZERO_CURVATURE_ULPS * eps, jnp.sqrt(eps)) * jnp.maximum(1, curvatures[-1])
    no_minimum = (jnp.abs(curvatures[0]) <= flatness) | ~_in_range(theta)
    return jnp.where(
        no_minimum,
        flag(True, Status.NO_MINIMUM),
        flag(~(converged & (curvatures[0] > 0)), Status.NOT_CONVERGED),
    )


def with_implicit_derivatives(objective: Objective, minimiser: jax.Array, is_minimum: jax.Array) -> jax.Array:
    """Give `minimiser` its derivatives by the implicit function theorem. They are 0 unless `is_minimum`."""

    def stationarity(theta: jax.Array) -> jax.Array:
        return jnp.where(is_minimum, jax.grad(objective)(theta), theta - minimiser)

    def tangent_solve(linear: Callable[[jax.Array], jax.Array], right: jax.Array) -> jax.Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right)

    return jax.lax.custom_root(stationarity, minimiser, lambda _, found: found, tangent_solve)
