"""The filter's pass through all the observations, on flat vectors."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.filtering import angles
from taylorjax.filtering.angles import Guess
from taylorjax.filtering.innovation import Innovation
from taylorjax.filtering.modes import Modes
from taylorjax.filtering.steps import Noise, State, in_units, model_of, unit_for, unit_for_sensor
from taylorjax.layout import PyTree
from taylorjax.program import Program
from taylorjax.program.jaxprs import reached
from taylorjax.propagation import Gaussian, Method, Model


class Problem(NamedTuple):
    dynamics: Program
    observation: Program
    residual: Program | None
    Q: Noise
    R: Noise
    ys: jax.Array
    inputs: PyTree
    limits: jax.Array | None  # of the gate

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

        dynamics = model_of(now(self.dynamics), now(self.Q, Q))
        return dynamics, model_of(now(self.observation), now(self.R, R), self.residual, y)

    def in_range(self, start: Gaussian) -> tuple["Problem", jax.Array]:
        """The problem in units that keep its variances in range, and the unit of the state."""
        state = unit_for(start.mean[None], self.Q, start.spreads)
        seen = unit_for_sensor(self.ys, self.R, is_gated=self.limits is not None)
        (f, Q), (h, R) = in_units(self.dynamics, self.Q, state, state), in_units(self.observation, self.R, state, seen)
        return self._replace(dynamics=f, observation=h, Q=Q, R=R, ys=self.ys / seen[None]), state

    def is_linear(self, method: Method) -> bool:
        """Whether both models are linear, or the method treats them as linear."""
        models = model_of(self.dynamics, self.Q), model_of(self.observation, self.R)
        return all(model.is_exact(method, 1) for model in models)


def _reads_inputs(f: Program) -> bool:
    variables = f.code.jaxpr.jaxpr.invars
    return any(reached(f.code.jaxpr.jaxpr, variables[len(variables) - len(jax.tree.leaves(f.extra)) :]))


class Schedule(NamedTuple):
    """The periods of the states at each step, as (steps, size), with 0 for no angle."""

    wrapped: jax.Array  # by which the dynamics may wrap them
    predicting: jax.Array  # whose turns the prediction joins
    updating: jax.Array
    # (steps, 2, size): whether the dynamics, or the sensor, show a guessed angle to be none. None if they cannot.
    is_refuted: jax.Array | None = None

    def in_unit(self, unit: jax.Array) -> "Schedule":
        wrapped, predicting, updating = (each / unit[None] for each in self[:3])
        return Schedule(wrapped, predicting, updating, self.is_refuted)


def guessed(problem: Problem, guess: Guess, method: Method, looks_ahead: bool) -> tuple[Guess, Schedule | None]:
    """The last guess of the angles, and the guesses by step, or None if no state can be an angle.

    They are those of a loop of `Belief`. If it `looks_ahead`, what any step refutes is no angle from the start.
    """
    steps = len(problem.ys)
    can_show = (
        angles.can_show(model_of(problem.dynamics, problem.Q), None, method),
        angles.can_show(model_of(problem.observation, problem.R), problem.residual, method),
    )
    if not steps:
        return guess, None
    if not any(can_show):
        return guess.revised(jnp.full_like(guess.verdicts, angles.REFUTED), is_sensor=True), None

    def tried(verdicts: jax.Array, inputs: PyTree) -> jax.Array:
        """The verdicts after the prediction and after the update."""
        dynamics, sensor = problem.models((None, inputs, None, None))
        verdicts = jnp.maximum(verdicts, guess.verdicts_of(dynamics, True, can_show[0]))
        return jnp.stack([verdicts, jnp.maximum(verdicts, guess.verdicts_of(sensor, False, can_show[1]))])

    def step(so_far: Guess, inputs: PyTree) -> tuple[Guess, jax.Array]:
        found = loops.if_needed(
            so_far.is_open, lambda: tried(so_far.verdicts, inputs), jnp.stack([so_far.verdicts] * 2)
        )
        return so_far._replace(verdicts=found[1]), found

    problem, is_first = jax.lax.stop_gradient(problem), np.arange(2 * steps).reshape(-1, 2, 1, 1) == 0
    if varies := _reads_inputs(problem.dynamics) or _reads_inputs(problem.observation):
        found = loops.scan(step, guess, problem.inputs)[1]
    else:
        first = tried(guess.verdicts, jax.tree.map(lambda x: x[0], problem.inputs))
        found = jnp.where(is_first, first[None, :1], first[None, 1:])
    last = guess.revised(found[-1, -1], is_sensor=True)
    if looks_ahead:
        found = jnp.where((last.verdicts == angles.REFUTED)[None, None] & ~is_first, angles.REFUTED, found)
    periods = jax.vmap(jax.vmap(lambda each: guess._replace(verdicts=each).periods))(found)
    flat = periods.reshape(2 * steps, -1)
    changes = (flat != jnp.concatenate([flat[:1], flat[:-1]])).reshape(periods.shape) if varies else None
    # No turns are joined before a sensor has been tried.
    return last, Schedule(
        periods[:, 0], periods[:, 0] * ~is_first[:, 0, 0], periods[:, 1], None if looks_ahead else changes
    )


class Track(NamedTuple):
    """What the filter found at each step."""

    predicted: Gaussian
    filtered: Gaussian
    turn_variances: tuple[jax.Array, jax.Array]  # what joining turns has removed from `predicted` and `filtered`
    modes: Modes
    innovations: Innovation


def forward(problem: Problem, start: State, schedule: Schedule | None, method: Method) -> tuple[State, Track]:
    def step(state: State, now: PyTree) -> tuple[State, Track]:
        (dynamics, sensor), y = problem.models(now[0]), now[0][0]
        wrapped, predicting, updating, is_refuted = now[1] or (None,) * 4
        state = state if is_refuted is None else state.widened(is_refuted[0])
        prior = state.predict(dynamics, wrapped, predicting, method)
        prior = prior if is_refuted is None else prior.widened(is_refuted[1])
        state, innovation = prior.update(sensor, y, problem.limits, updating, method)
        return state, Track(
            prior.pooled, state.pooled, (prior.turn_variance, state.turn_variance), state.modes, innovation
        )

    # Recomputing a step for the gradient saves memory, and a third of the compile time.
    return loops.scan(jax.checkpoint(step, prevent_cse=False), start, (problem.steps, schedule))
