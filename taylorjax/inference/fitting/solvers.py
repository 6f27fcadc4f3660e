"""Minimisers for a few log-hyperparameters. They run on XLA, and are never differentiated through."""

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

# Along a direction without curvature, a step changes a hyperparameter by at most exp of this.
_LONGEST_STEP = 8.0
# The multiples of Newton's step to try, as powers of 2. The full step comes first.
_OCTAVES = (0, -14, -10, -7, -5, -3, -2, -1, 1, 2, 4)
# Below this size a full step is right, though its decrease may drown in rounding.
_SURE_STEP = 0.02
# As powers of eps: the step at which Newton's method stops, and the gradient at which another does.
_STEP_POWER, _GRADIENT_POWER = 0.4, 0.6
# Another solver's result may be so many such steps off. A curvature within so many roundings is 0.
_STEP_MARGIN, _FLAT_ULPS = 20, 30
# Beyond this share of the exponents, a hyperparameter is running away.
_USABLE_RANGE = 0.98


class _Newton(NamedTuple):
    step: jax.Array
    curvatures: jax.Array


def _newton_step(objective: Objective, theta: jax.Array) -> _Newton:
    """Newton's step, made to descend where the curvature is negative or absent."""

    def gradient(theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (jax.grad(objective)(theta),) * 2

    hessian, slope = jax.jacfwd(gradient, has_aux=True)(theta)
    curvatures, directions = jnp.linalg.eigh(hessian)
    floor = jnp.finfo(theta.dtype).eps * jnp.maximum(1, jnp.max(jnp.abs(curvatures)))
    lengths = (slope @ directions) / jnp.maximum(jnp.abs(curvatures), floor)
    return _Newton(-directions @ jnp.clip(lengths, -_LONGEST_STEP, _LONGEST_STEP), curvatures)


def _tolerance(theta: jax.Array) -> float:
    return float(jnp.finfo(theta.dtype).eps) ** _STEP_POWER


def _in_range(theta: jax.Array) -> jax.Array:
    return jnp.all(jnp.abs(theta) < _USABLE_RANGE * math.log(jnp.finfo(theta.dtype).max))


def nan_to_inf(values: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(values), jnp.inf, values)


def newton(objective: Objective, start: jax.Array, max_steps: int) -> jax.Array:
    """Damped Newton. The line search also extends steps, since on an exponential each gains only 1."""
    lengths = 2.0 ** jnp.array(_OCTAVES, start.dtype)

    def advance(state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        theta, steps, _ = state
        step, curvatures = _newton_step(objective, theta)
        trials = theta[None] + jnp.append(0, lengths)[:, None] * step[None]
        best = jnp.argmin(nan_to_inf(jax.vmap(objective)(trials)))
        size = jnp.max(jnp.abs(step))
        best = jnp.where((size < _SURE_STEP) & (curvatures[0] > 0), 1, best)
        return trials[best], steps + 1, (best > 0) & (size > _tolerance(theta)) & _in_range(trials[best])

    initial = start, jnp.int32(0), jnp.array(True)
    return loops.while_loop(lambda state: state[2] & (state[1] < max_steps), advance, initial)[0]


def with_optax(
    optimizer: optax.GradientTransformation, objective: Objective, start: jax.Array, max_steps: int
) -> jax.Array:
    """The iterate of least gradient among those that improve on `start`, in a run of any optax optimiser."""
    optimizer = optax.with_extra_args_support(optimizer)
    enough = float(jnp.finfo(start.dtype).eps) ** _GRADIENT_POWER
    ceiling = objective(start)
    ceiling += enough * (1 + jnp.abs(ceiling))

    def advance(state: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        theta, inner, best, least, steps = state
        value, gradient = jax.value_and_grad(objective)(theta)
        size = jnp.max(jnp.abs(gradient))
        better = (size < least) & (value <= ceiling)
        updates, moved = optimizer.update(gradient, inner, theta, value=value, grad=gradient, value_fn=objective)
        # Some optimisers start their state in the default precision, whatever the parameters have.
        moved = jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), moved, inner)
        best, least = jnp.where(better, theta, best), jnp.where(better, size, least)
        return optax.apply_updates(theta, updates), moved, best, least, steps + 1

    def goes_on(state: tuple[PyTree, ...]) -> jax.Array:
        theta, _, _, least, steps = state
        return (least > enough) & (steps < max_steps) & _in_range(theta)

    initial = start, optimizer.init(start), start, jnp.array(jnp.inf, start.dtype), jnp.int32(0)
    return loops.while_loop(goes_on, advance, initial)[2]


def diagnose(objective: Objective, theta: jax.Array) -> jax.Array:
    """0 if `theta` is an isolated minimum, whichever solver found it."""
    step, curvatures = _newton_step(objective, theta)
    eps = jnp.finfo(theta.dtype).eps
    converged = jnp.max(jnp.abs(step)) <= _STEP_MARGIN * _tolerance(theta)
    flatness = jnp.where(converged, _FLAT_ULPS * eps, jnp.sqrt(eps)) * jnp.maximum(1, curvatures[-1])
    no_minimum = (jnp.abs(curvatures[0]) <= flatness) | ~_in_range(theta)
    return jnp.where(
        no_minimum,
        flag(True, Status.NO_MINIMUM),
        flag(~(converged & (curvatures[0] > 0)), Status.NOT_CONVERGED),
    )


def implicit(objective: Objective, minimiser: jax.Array, is_minimum: jax.Array) -> jax.Array:
    """`minimiser`, with the derivatives that the implicit function theorem gives it; 0 unless `is_minimum`."""

    def stationarity(theta: jax.Array) -> jax.Array:
        return jnp.where(is_minimum, jax.grad(objective)(theta), theta - minimiser)

    def tangent_solve(linear: Callable[[jax.Array], jax.Array], right: jax.Array) -> jax.Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(right)), right)

    return jax.lax.custom_root(stationarity, minimiser, lambda _, found: found, tangent_solve)
