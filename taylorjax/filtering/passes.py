"""The filter's steps, one at a time or through all the observations, on flat vectors."""

import dataclasses
from typing import Any, NamedTuple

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
from taylorjax.propagation import Belief, Covariance, Method, Model, unit_of

# It is an array once it is in the filter's own units.
Noise = jax.Array | Covariance | Program


def _unit(values: jax.Array, noise: Noise, *stds: jax.Array) -> jax.Array:
    return unit_of(values, *stds, *([noise.largest_stds] if isinstance(noise, Covariance) else []))


def _in_units(f: Program, noise: Noise, state: jax.Array, result: jax.Array) -> tuple[Program, Any]:
    """A model and its noise, for a state and a result in these units."""
    if isinstance(noise, Covariance):
        return f.in_units(state, result), noise.in_units(result)
    return f.in_units(state, result), noise.in_units(state, jnp.ones((), state.dtype))  # type: ignore[union-attr]


def dynamics_model(f: Program, Q: Any) -> Model:
    return Model(f, Q, np.ones(f.outputs.size, bool))


def sensor_model(h: Program, R: Any, residual: Program | None, y: jax.Array) -> Model:
    def subtract(y: jax.Array, other: jax.Array) -> jax.Array:
        if residual is None:
            return y - other
        unit = jnp.ones_like(y) if h.units is None else h.units[1]
        return dataclasses.replace(residual, extra=(h.outputs.unflatten(other * unit),)).in_units(unit, unit)(y)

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

    def in_range(self) -> tuple["Problem", jax.Array, jax.Array]:
        """The problem in units that keep its variances in range; and the units of the state and the observation."""
        state, seen = _unit(self.start.mean[None], self.Q, self.start.spreads), _unit(self.ys, self.R)
        (f, Q), (h, R) = (
            _in_units(self.dynamics, self.Q, state, state),
            _in_units(self.observation, self.R, state, seen),
        )
        start, ys = self.start.times(1 / state), self.ys / seen[None]
        return self._replace(dynamics=f, observation=h, Q=Q, R=R, start=start, ys=ys), state, seen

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


def log_volume(ys: jax.Array, unit: jax.Array) -> jax.Array:
    """What the log density of the observations `ys` gains by their being measured in `unit`."""
    return jnp.sum(jnp.where(jnp.isnan(ys), 0, jnp.broadcast_to(jnp.log(unit), ys.shape)))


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
    unit = _unit(x.mean[None], Q, x.spreads)
    model, periods = dynamics_model(*_in_units(f, Q, unit, unit)), _own_periods(dynamics_model(f, Q), x, method, True)
    count = 1 if model.is_exact(method, method.order) else num_modes(method.num_points)
    modes = predicted(model, Modes.single(x.times(1 / unit), count), periods / unit, method, joins_turns=False)
    return modes.pooled.times(unit)


@compiled("method")
def update_once(
    h: Program, R: Noise, residual: Program | None, x: Belief, y: jax.Array, method: Method
) -> tuple[Belief, jax.Array]:
    state, seen = unit_of(x.mean[None], x.spreads), _unit(y[None], R)
    model = sensor_model(*_in_units(h, R, state, seen), residual, y / seen)
    periods = _own_periods(sensor_model(h, R, residual, y), x, method, False)
    count = 1 if model.is_exact(method, 1) else num_modes(method.num_points)
    modes = Modes.single(angles.narrowed(x.times(1 / state), periods / state), count)
    modes, log_density = updated(model, modes, y / seen, periods / state, method)
    return modes.pooled.times(state), log_density - log_volume(y, seen)
