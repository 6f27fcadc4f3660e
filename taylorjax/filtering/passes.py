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
from taylorjax.filtering.steps import Noise, State, in_units, model_of, unit_for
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
        state, seen = unit_for(start.mean[None], self.Q, start.spreads), unit_for(self.ys, self.R)
        (f, Q), (h, R) = in_units(self.dynamics, self.Q, state, state), in_units(self.observation, self.R, state, seen)
        return self._replace(dynamics=f, observation=h, Q=Q, R=R, ys=self.ys / seen[None]), state

    def is_linear(self, method: Method) -> bool:
        """Whether both models are linear, or the method treats them as linear."""
        return model_of(self.dynamics, self.Q).is_exact(method, 1) and model_of(self.observation, self.R).is_exact(
            method, 1
        )


def _reads_inputs(f: Program) -> bool:
    variables = f.code.jaxpr.jaxpr.invars
    return any(reached(f.code.jaxpr.jaxpr, variables[len(variables) - len(jax.tree.leaves(f.extra)) :]))


def guessed_periods(problem: Problem, guess: Guess, method: Method) -> tuple[Guess, jax.Array | None]:
    """The last guess, and the periods as `forward` takes them, or None if no state can have one.

    They are those of a loop of `Belief`, except that what any step refutes counts as refuted from the first update on.
    """
    can_show = (
        angles.can_show(model_of(problem.dynamics, problem.Q), None, method),
        angles.can_show(model_of(problem.observation, problem.R), problem.residual, method),
    )
    if not len(problem.ys):
        return guess, None
    if not any(can_show):
        return guess.revised(jnp.full_like(guess.verdicts, angles.REFUTED), is_sensor=True), None

    def step(guess: Guess, inputs: PyTree) -> tuple[Guess, jax.Array]:
        dynamics, sensor = problem.models((None, inputs, None, None))

        def tried() -> jax.Array:
            first = jnp.maximum(guess.verdicts, guess.verdicts_of(dynamics, True, can_show[0]))
            return jnp.stack([first, jnp.maximum(first, guess.verdicts_of(sensor, False, can_show[1]))])

        found = loops.if_needed(guess.is_open, tried, jnp.stack([guess.verdicts] * 2)) if count > 1 else tried()
        return guess._replace(verdicts=found[1]), found

    problem = jax.lax.stop_gradient(problem)
    count = len(problem.ys) if _reads_inputs(problem.dynamics) or _reads_inputs(problem.observation) else 1
    last, found = loops.scan(step, guess, jax.tree.map(lambda x: x[:count], problem.inputs), length=count)
    is_first = np.arange(2 * len(problem.ys)).reshape(-1, 2, 1, 1) == 0
    if count == 1:
        found = jnp.where(is_first, found, last.verdicts[None, None])
    found = jnp.where((last.verdicts == angles.REFUTED)[None, None] & ~is_first, angles.REFUTED, found)
    periods = jax.vmap(jax.vmap(lambda each: guess._replace(verdicts=each).periods))(found)
    return last.revised(last.verdicts, is_sensor=True), jnp.concatenate(
        [periods[:, :1], periods * ~is_first[..., 0]], axis=1
    )


class Track(NamedTuple):
    """By step."""

    predicted: Gaussian
    filtered: Gaussian
    modes: Modes
    innovations: Innovation


def forward(problem: Problem, start: State, periods: jax.Array | None, method: Method) -> tuple[State, Track]:
    """`periods` are as (steps, 3, size): those that the dynamics may wrap, and those joined in each half-step."""

    def step(state: State, now: PyTree) -> tuple[State, Track]:
        dynamics, sensor = problem.models(now[0])
        wrapped, at_prediction, at_update = (None,) * 3 if periods is None else now[1]
        prior = state.predict(dynamics, wrapped, at_prediction, method)
        state, innovation = prior.update(sensor, now[0][0], problem.limits, at_update, method)
        return state, Track(prior.pooled, state.pooled, state.modes, innovation)

    # Recomputing a step for the gradient saves memory, and a third of the compile time.
    return loops.scan(jax.checkpoint(step, prevent_cse=False), start, (problem.steps, periods))
