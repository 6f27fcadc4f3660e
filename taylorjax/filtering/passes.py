"""The filter's forward pass through all the observations, on flat vectors."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.filtering import angles
from taylorjax.filtering.angles import AngleGuess
from taylorjax.filtering.innovation import Innovation
from taylorjax.filtering.modes import Modes
from taylorjax.filtering.steps import Noise, State, in_units, model_of, unit_for, unit_for_sensor
from taylorjax.layout import PyTree
from taylorjax.program import Program
from taylorjax.program.jaxprs import reached
from taylorjax.propagation import Gaussian, Method, Model


class Problem(NamedTuple):
    """A state-space model and its observations, checked and flattened."""

    dynamics: Program
    observation: Program
    residual: Program | None
    Q: Noise
    R: Noise
    ys: jax.Array
    inputs: PyTree
    limits: jax.Array | None  # the gate's squared distances, by the number of observed entries

    @property
    def steps(self) -> PyTree:
        """The arrays to scan over: `ys`, `inputs`, and Q and R if they vary in time (otherwise None)."""
        return self.ys, self.inputs, *(x if getattr(x, "ndim", 0) == 3 else None for x in (self.Q, self.R))

    def models(self, step: PyTree) -> tuple[Model, Model]:
        """The dynamic model and the measurement model, for one time slice of `steps`."""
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
    """Whether the result of f depends on the user's `inputs`, so that the model may differ between steps."""
    variables = f.code.jaxpr.jaxpr.invars
    return any(reached(f.code.jaxpr.jaxpr, variables[len(variables) - len(jax.tree.leaves(f.extra)) :]))


class PeriodSchedule(NamedTuple):
    """The periods of the state coordinates at each step, as (steps, size), with 0 for one that is not an angle."""

    wrapped: jax.Array  # the periods by which the dynamics may wrap the coordinates
    predicting: jax.Array  # the periods of the angles that the prediction keeps to one turn
    updating: jax.Array  # the same for the update
    # (steps, 2, size): whether the dynamics (index 0) or the sensor (index 1) changes a guessed period, as when it
    # refutes an angle. None if that cannot happen.
    is_refuted: jax.Array | None = None

    def in_unit(self, unit: jax.Array) -> "PeriodSchedule":
        wrapped, predicting, updating = (each / unit[None] for each in self[:3])
        return PeriodSchedule(wrapped, predicting, updating, self.is_refuted)


def guess_periods(
    problem: Problem, guess: AngleGuess, method: Method, uses_later_steps: bool
) -> tuple[AngleGuess, PeriodSchedule | None]:
    """Test every step's models for angles, before the filter runs.

    The guesses are those that a loop of `Belief` would make. With `uses_later_steps` (the smoother), a coordinate
    that any step refutes is not treated as an angle at earlier steps either.

    Returns:
        The guess after the last step, and the periods at each step, or None if no coordinate can be an angle.
    """
    steps = len(problem.ys)
    can_confirm = (
        angles.can_confirm(model_of(problem.dynamics, problem.Q), None, method),
        angles.can_confirm(model_of(problem.observation, problem.R), problem.residual, method),
    )
    if not steps:
        return guess, None
    if not any(can_confirm):
        return guess.revised(jnp.full_like(guess.test_results, angles.REFUTED), is_sensor=True), None

    def run_tests(test_results: jax.Array, inputs: PyTree) -> jax.Array:
        """The test results after the prediction and after the update."""
        dynamics, sensor = problem.models((None, inputs, None, None))
        test_results = jnp.maximum(test_results, guess.test_model(dynamics, True, can_confirm[0]))
        return jnp.stack([test_results, jnp.maximum(test_results, guess.test_model(sensor, False, can_confirm[1]))])

    def step(so_far: AngleGuess, inputs: PyTree) -> tuple[AngleGuess, jax.Array]:
        results = loops.if_needed(
            so_far.may_have_angles, lambda: run_tests(so_far.test_results, inputs), jnp.stack([so_far.test_results] * 2)
        )
        return so_far._replace(test_results=results[1]), results

    problem, is_first = jax.lax.stop_gradient(problem), np.arange(2 * steps).reshape(-1, 2, 1, 1) == 0
    if varies := _reads_inputs(problem.dynamics) or _reads_inputs(problem.observation):
        results = loops.scan(step, guess, problem.inputs)[1]
    else:
        first = run_tests(guess.test_results, jax.tree.map(lambda x: x[0], problem.inputs))
        results = jnp.where(is_first, first[None, :1], first[None, 1:])
    last = guess.revised(results[-1, -1], is_sensor=True)
    if uses_later_steps:
        results = jnp.where((last.test_results == angles.REFUTED)[None, None] & ~is_first, angles.REFUTED, results)
    periods = jax.vmap(jax.vmap(lambda each: guess._replace(test_results=each).periods))(results)
    flat = periods.reshape(2 * steps, -1)
    changes = (flat != jnp.concatenate([flat[:1], flat[:-1]])).reshape(periods.shape) if varies else None
    # The first prediction keeps no angle to one turn, because no sensor has been tested yet.
    return last, PeriodSchedule(
        periods[:, 0], periods[:, 0] * ~is_first[:, 0, 0], periods[:, 1], None if uses_later_steps else changes
    )


class History(NamedTuple):
    """The filter's results at each step, stacked along a leading time axis."""

    predicted: Gaussian
    filtered: Gaussian
    turn_variances: tuple[jax.Array, jax.Array]  # removed from `predicted` and `filtered` by keeping to one turn
    modes: Modes
    innovations: Innovation


def forward(problem: Problem, start: State, schedule: PeriodSchedule | None, method: Method) -> tuple[State, History]:
    """Scan the prediction and the update over the observations. Return the last state and the history."""

    def step(state: State, now: PyTree) -> tuple[State, History]:
        (dynamics, sensor), y = problem.models(now[0]), now[0][0]
        wrapped, predicting, updating, is_refuted = now[1] or (None,) * 4
        state = state if is_refuted is None else state.widened(is_refuted[0])
        prior = state.predict(dynamics, wrapped, predicting, method)
        prior = prior if is_refuted is None else prior.widened(is_refuted[1])
        state, innovation = prior.update(sensor, y, problem.limits, updating, method)
        return state, History(
            prior.pooled, state.pooled, (prior.turn_variance, state.turn_variance), state.modes, innovation
        )

    # Recomputing a step for the gradient saves memory, and a third of the compile time.
    return loops.scan(jax.checkpoint(step, prevent_cse=False), start, (problem.steps, schedule))
