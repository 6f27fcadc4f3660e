"""Maximum likelihood where no closed form exists, including the minima at σ = 0 or λᵢ = 0."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from taylorjax.inference.diagonal import Likelihood
from taylorjax.inference.fitting import solvers

# Offsets from a first guess, in the logarithm, at which to look for basins.
_STEPS = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 11, 15, 20, 27, 36])
OFFSETS = np.concatenate([-_STEPS[::-1], [0], _STEPS])
_BASINS = 4
_NEWTON_STEPS, _OPTAX_STEPS = 100, 10_000
# Likelihoods within so many roundings are equal.
_EQUAL_ULPS = 16


@dataclasses.dataclass(frozen=True)
class Solver:
    """An optax optimiser, or None for Newton's method."""

    optimizer: optax.GradientTransformation | None = None
    max_steps: int | None = None

    def __call__(self, objective: solvers.Objective, start: jax.Array) -> jax.Array:
        if self.optimizer is None:
            return solvers.newton(objective, start, self.max_steps or _NEWTON_STEPS)
        return solvers.with_optax(self.optimizer, objective, start, self.max_steps or _OPTAX_STEPS)


def minimise(
    likelihood: Callable[[jax.Array], Likelihood],
    starts: jax.Array,
    at_zero: jax.Array,
    solver: Solver,
    is_noisy: bool,
) -> tuple[jax.Array, jax.Array]:
    """The log-hyperparameters that minimise `likelihood`, and a status.

    `starts` is a grid (rows, columns, parameters): the search begins in the deepest valleys down its
    rows. The parameters marked `at_zero` stay at −inf.
    """

    def objective(at_zero: jax.Array, theta: jax.Array) -> jax.Array:
        # The square keeps the Hessian regular in the parameters that are held.
        return likelihood(jnp.where(at_zero, -jnp.inf, theta)).value + jnp.sum(jnp.where(at_zero, theta, 0) ** 2)

    def search(starts: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        held = at_zero
        starts = _valleys(functools.partial(objective, held), jnp.where(held[None, None], 0, starts))
        found = jax.vmap(functools.partial(solver, functools.partial(objective, held)))(starts)
        theta = found[jnp.argmin(solvers.nan_to_inf(jax.vmap(functools.partial(objective, held))(found)))]
        if is_noisy:
            held |= _prefers_zero(likelihood, jnp.where(held, -jnp.inf, theta))
            theta = jnp.where(held, 0, theta)
        status = solvers.diagnose(functools.partial(objective, held), theta)
        is_usable = jnp.all(jnp.isfinite(jnp.exp(jnp.abs(2 * theta)))) | (status == 0)
        return jnp.where(is_usable | held, theta, starts[0]), held, status

    # Closed-over data must not carry tangents into the loops.
    traced, shapes = jax.make_jaxpr(search, return_shape=True)(starts)
    results = jax.core.eval_jaxpr(traced.jaxpr, *jax.lax.stop_gradient((traced.consts, starts)))
    theta, held, status = jax.tree.unflatten(jax.tree.structure(shapes), results)
    theta = solvers.implicit(functools.partial(objective, held), theta, status == 0)
    return jnp.where(held, -jnp.inf, theta), status


def _valleys(objective: solvers.Objective, grid: jax.Array) -> jax.Array:
    if len(grid) == 1:
        return grid[0]
    values = solvers.nan_to_inf(jax.lax.map(jax.vmap(objective), grid))
    best = grid[jnp.arange(len(grid)), jnp.argmin(values, axis=1)]
    profile = jnp.min(values, axis=1)
    padded = jnp.pad(profile, 1, constant_values=jnp.inf)
    is_valley = (profile < padded[:-2]) & (profile <= padded[2:])
    return best[jnp.lexsort((profile, ~is_valley))[:_BASINS]]


def _prefers_zero(likelihood: Callable[[jax.Array], Likelihood], theta: jax.Array) -> jax.Array:
    """Under noise the likelihood levels off as a parameter goes to 0. Which lose nothing by going there?"""
    here = likelihood(theta)
    there = jax.lax.map(lambda i: likelihood(theta.at[i].set(-jnp.inf)), jnp.arange(len(theta)))
    rounding = _EQUAL_ULPS * jnp.finfo(theta.dtype).eps * (1 + jnp.abs(here.value))
    unbounded = there.is_degenerate & ~here.is_degenerate
    return jnp.isfinite(there.value) & (unbounded | (there.value <= here.value + rounding))
