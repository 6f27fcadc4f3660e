"""The filter's steps, one at a time or through all the observations, on flat vectors."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.filtering import angles
from taylorjax.filtering.modes import Modes, num_modes
from taylorjax.filtering.observing import updated
from taylorjax.filtering.predicting import predicted
from taylorjax.layout import PyTree
from taylorjax.program import Program, compiled
from taylorjax.propagation import Belief, Method, Model

Noise = jax.Array | Program


def dynamics_model(f: Program, Q: Noise) -> Model:
    return Model(f, Q, np.ones(f.outputs.size, bool))


def sensor_model(h: Program, R: Noise, residual: Program | None, y: jax.Array) -> Model:
    def subtract(y: jax.Array, other: jax.Array) -> jax.Array:
        return y - other if residual is None else dataclasses.replace(residual, extra=(h.outputs.unflatten(other),))(y)

    return Model(h, R, ~jnp.isnan(y), subtract)


class Problem(NamedTuple):
    dynamics: Program
    observation: Program
    residual: Program | None
    Q: Noise
    R: Noise
    start: Belief
    ys: jax.Array
    inputs: PyTree

    @property
    def steps(self) -> PyTree:
        """All that has a time axis."""
        return self.ys, self.inputs, *(x if getattr(x, "ndim", 0) == 3 else None for x in (self.Q, self.R))

    def models(self, step: PyTree) -> tuple[Model, Model]:
        y, inputs, Q, R = step

        def now(given: PyTree, own: PyTree = None) -> PyTree:
            if isinstance(given, Program):
                return dataclasses.replace(given, extra=() if inputs is None else (inputs,))
            return given if own is None else own

        dynamics = dynamics_model(now(self.dynamics), now(self.Q, Q))
        return dynamics, sensor_model(now(self.observation), now(self.R, R), self.residual, y)

    def is_linear(self, method: Method) -> bool:
        """Or taken to be."""
        models = dynamics_model(self.dynamics, self.Q), dynamics_model(self.observation, self.R)
        return all(model.is_exact(method, 1) for model in models)


def periods_of(problem: Problem, method: Method) -> jax.Array:
    if problem.is_linear(method) or not len(problem.ys):
        return jnp.zeros_like(problem.start.mean)
    problem = jax.lax.stop_gradient(problem)
    times = np.linspace(0, len(problem.ys) - 1, angles.TRIALS).astype(int)

    def trial(step: PyTree, point: jax.Array) -> PyTree:
        dynamics, sensor = problem.models((jnp.zeros_like(step[0]), *step[1:]))
        return angles.effects(dynamics, point, is_dynamics=True), angles.effects(sensor, point, is_dynamics=False)

    steps = jax.tree.map(lambda leaf: leaf[times], problem.steps)
    return angles.periods_from(*jax.vmap(trial)(steps, angles.trial_points(problem.start)))


class Track(NamedTuple):
    """By step."""

    filtered: Modes
    log_densities: jax.Array
    predicted: Belief


def starting_modes(problem: Problem, periods: jax.Array, method: Method) -> Modes:
    count = 1 if problem.is_linear(method) else num_modes(method.num_points)
    return Modes.single(angles.narrowed(problem.start, periods), count)


def forward(problem: Problem, periods: jax.Array, method: Method) -> Track:
    def step(modes: Modes, now: PyTree) -> tuple[Modes, Track]:
        dynamics, sensor = problem.models(now)
        prior = predicted(dynamics, modes, periods, method)
        modes, log_density = updated(sensor, prior, now[0], periods, method)
        return modes, Track(modes, log_density, prior.pooled)

    # Recomputing a step for the gradient saves memory, and a third of the compile time.
    return loops.scan(jax.checkpoint(step, prevent_cse=False), starting_modes(problem, periods, method), problem.steps)[
        1
    ]


def _own_periods(model: Model, x: Belief, method: Method, is_dynamics: bool) -> jax.Array:
    if model.is_exact(method, 1):
        return jnp.zeros_like(x.mean)
    model, points = model._replace(f=jax.lax.stop_gradient(model.f)), angles.trial_points(jax.lax.stop_gradient(x))
    return angles.periods_from(jax.vmap(lambda point: angles.effects(model, point, is_dynamics))(points))


@compiled("method")
def predict_once(f: Program, Q: Noise, x: Belief, method: Method) -> Belief:
    """The sensor is not known, and may tell the turns of an angle apart."""
    model = dynamics_model(f, Q)
    modes = Modes.single(x, 1 if model.is_exact(method, method.order) else num_modes(method.num_points))
    return predicted(model, modes, _own_periods(model, x, method, True), method, joins_turns=False).pooled


@compiled("method")
def update_once(
    h: Program, R: Noise, residual: Program | None, x: Belief, y: jax.Array, method: Method
) -> tuple[Belief, jax.Array]:
    model = sensor_model(h, R, residual, y)
    periods = _own_periods(model, x, method, False)
    modes = Modes.single(angles.narrowed(x, periods), 1 if model.is_exact(method, 1) else num_modes(method.num_points))
    modes, log_density = updated(model, modes, y, periods, method)
    return modes.pooled, log_density
