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

# Offsets from the first guess of a log-hyperparameter, at which the likelihood is scanned for local minima.
_POSITIVE_OFFSETS = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 11, 15, 20, 27, 36])
OFFSETS = np.concatenate([-_POSITIVE_OFFSETS[::-1], [0], _POSITIVE_OFFSETS])
# The solver runs from this many points of the scan.
_NUM_STARTS = 4
_MAX_NEWTON_STEPS, _MAX_OPTAX_STEPS = 100, 10_000
# Two negative log likelihoods count as equal if they differ by at most this many eps, times 1 + |value|.
_EQUAL_ULPS = 16


@dataclasses.dataclass(frozen=True)
class Solver:
    """The local minimiser to run: an optax optimiser, or Newton's method if `optimizer` is None."""

    optimizer: optax.GradientTransformation | None = None
    max_steps: int | None = None

    def __call__(self, objective: solvers.Objective, start: jax.Array) -> jax.Array:
        if self.optimizer is None:
            return solvers.newton(objective, start, self.max_steps or _MAX_NEWTON_STEPS)
        return solvers.with_optax(self.optimizer, objective, start, self.max_steps or _MAX_OPTAX_STEPS)


def minimise(
    likelihood: Callable[[jax.Array], Likelihood],
    starts: jax.Array,
    at_zero: jax.Array,
    solver: Solver,
    is_noisy: bool,
) -> tuple[jax.Array, jax.Array]:
    """Find the log-hyperparameters that minimise the negative log `likelihood`, from several starting points.

    `starts` is a grid of shape (rows, columns, parameters), from which `_best_local_minima` picks those points. The
    parameters marked in `at_zero` are held at log 0 = −inf.

    Returns:
        The minimiser, which is differentiable by the implicit function theorem, and the status flags.
    """

    def objective(at_zero: jax.Array, theta: jax.Array) -> jax.Array:
        # The quadratic penalty keeps the Hessian nonsingular in the parameters that are held at zero.
        return likelihood(jnp.where(at_zero, -jnp.inf, theta)).value + jnp.sum(jnp.where(at_zero, theta, 0) ** 2)

    def search(starts: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        held = at_zero
        starts = _best_local_minima(functools.partial(objective, held), jnp.where(held[None, None], 0, starts))
        found = jax.vmap(functools.partial(solver, functools.partial(objective, held)))(starts)
        theta = found[jnp.argmin(solvers.nan_to_inf(jax.vmap(functools.partial(objective, held))(found)))]
        if is_noisy:
            held |= _prefers_zero(likelihood, jnp.where(held, -jnp.inf, theta))
            theta = jnp.where(held, 0, theta)
        status = solvers.diagnose(functools.partial(objective, held), theta)
        is_usable = jnp.all(jnp.isfinite(jnp.exp(jnp.abs(2 * theta)))) | (status == 0)
        return jnp.where(is_usable | held, theta, starts[0]), held, status

    # The search is not differentiated. Tracing it exposes the data that it closes over, so that their tangents can be
    # stopped before they enter its loops.
    traced, shapes = jax.make_jaxpr(search, return_shape=True)(starts)
    results = jax.core.eval_jaxpr(traced.jaxpr, *jax.lax.stop_gradient((traced.consts, starts)))
    theta, held, status = jax.tree.unflatten(jax.tree.structure(shapes), results)
    theta = solvers.with_implicit_derivatives(functools.partial(objective, held), theta, status == 0)
    return jnp.where(held, -jnp.inf, theta), status


def _best_local_minima(objective: solvers.Objective, grid: jax.Array) -> jax.Array:
    """Take the best point of each row of `grid`, and return the lowest local minima of that profile first."""
    if len(grid) == 1:
        return grid[0]
    values = solvers.nan_to_inf(jax.lax.map(jax.vmap(objective), grid))
    best = grid[jnp.arange(len(grid)), jnp.argmin(values, axis=1)]
    profile = jnp.min(values, axis=1)
    padded = jnp.pad(profile, 1, constant_values=jnp.inf)
    is_local_minimum = (profile < padded[:-2]) & (profile <= padded[2:])
    return best[jnp.lexsort((profile, ~is_local_minimum))[:_NUM_STARTS]]


def _prefers_zero(likelihood: Callable[[jax.Array], Likelihood], theta: jax.Array) -> jax.Array:
    """Mark the hyperparameters that fit the data no worse when set to 0, one at a time.

    Under noise the likelihood levels off as a hyperparameter goes to 0, so a search in its logarithm never arrives.
    """
    current = likelihood(theta)
    zeroed = jax.lax.map(lambda i: likelihood(theta.at[i].set(-jnp.inf)), jnp.arange(len(theta)))
    rounding = _EQUAL_ULPS * jnp.finfo(theta.dtype).eps * (1 + jnp.abs(current.value))
    unbounded = zeroed.is_degenerate & ~current.is_degenerate
    return jnp.isfinite(zeroed.value) & (unbounded | (zeroed.value <= current.value + rounding))
