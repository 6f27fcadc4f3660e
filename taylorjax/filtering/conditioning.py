"""The Kalman update of one Gaussian, and its iterated form."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.numerics import diagonal, log_abs, product, ratio, smoothstep
from taylorjax.propagation import (
    Gaussian,
    Joint,
    Linearisation,
    Model,
    allowance,
    linearise_part,
    outside_domain,
    ramp,
    triangularise,
    values_at,
)

# These were tuned on the filter benchmark's training models.
# The model is linearised again if its scatter about the line, plus the square of the line's error at the posterior
# mean, is over this fraction of the noise's variance.
_REPEAT_ONSET = 0.1
# A sensor with no noise is taken to have this fraction of the variance of its prediction.
_LEAST_NOISE = 1e-10
_MOST_ITERATIONS = 5
# Iteration stops for a component with this fraction of the heaviest one's weight.
_LEAST_WEIGHT = 2e-6
# Iteration stops after a move whose square, in stds, is this small.
_LEAST_MOVE = 0.02
# Each linearisation keeps this fraction of the spread of the last, so that none loses a direction.
KEPT_SPREAD = 0.01
# A first line over less than this fraction of the prior's spread starts a Gauss-Newton search.
VERY_NARROW = 1e-3


class Conditional(NamedTuple):
    """The distribution of z given y, where x = prior.mean + prior.factor · z."""

    z: Gaussian
    log_density: jax.Array
    squared_distance: jax.Array


class _Iterate(NamedTuple):
    about: Gaussian  # the distributions of z over which the last lines were fitted
    found: Conditional
    excesses: jax.Array
    steps: jax.Array  # the fractions of the way to their posteriors by which the next lines move


def _standard(like: jax.Array) -> Gaussian:
    return Gaussian(jnp.asarray(np.eye(len(like), 1 + len(like), 1, like.dtype)))


def noise_variances(line: Linearisation) -> jax.Array:
    return diagonal(line.noise) + _LEAST_NOISE * line.variances


def residual_of(model: Model, y: jax.Array, predicted: jax.Array) -> jax.Array:
    """0 in the entries that are missing."""
    y, predicted = (jnp.where(model.is_used, each, 0) for each in (y, predicted))
    return jnp.where(model.is_used, model.subtract(y, predicted), 0)


def conditioned(model: Model, line: Linearisation, y: jax.Array) -> Conditional:
    """A missing entry is replaced by one that is independent of the rest, and whose density at its value is 1."""
    is_used, residual = model.is_used, residual_of(model, y, line.mean)
    noise = jnp.where(jnp.outer(is_used, is_used), line.noise, np.eye(len(y), dtype=y.dtype) / math.tau)
    columns = jnp.where(is_used[:, None], line.without_noise.columns, 0)
    dim, factor = line.slope.shape[1], columns[:, 1:]
    rows, identity = np.eye(dim, factor.shape[1], dtype=y.dtype), jnp.eye(dim, dtype=y.dtype)
    square = jnp.block([[product(factor, factor.T), factor[:, :dim]], [factor[:, :dim].T, identity]])
    joint = Joint(columns[:, 0], jnp.zeros(dim, y.dtype), triangularise(jnp.concatenate([factor, rows]), noise, square))
    return Conditional(joint.x_given(residual), joint.log_density(residual), joint.squared_distance(residual))


def checked(model: Model, line: Linearisation, found: Conditional, mean: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Compares the line with the model at the posterior `mean`.

    Returns:
        Its error, as a multiple of the error that calls for another line; 0 if the mean is outside the domain. And a
        penalty on the log density, since a line that is off there has promised too good a fit.
    """
    values = values_at(model.f, mean[None], model.is_used)
    is_outside, on_line = outside_domain(values, model.is_used)[0], line.mean + product(line.slope, found.z.mean)
    squares = residual_of(model, jnp.where(is_outside, on_line, values[0]), on_line) ** 2
    scatter, noise = line.scatter * model.is_used, noise_variances(line)
    excess = jnp.max(ratio(squares + scatter, _REPEAT_ONSET * allowance(len(mean)) * noise))
    return jnp.where(is_outside, 0, excess), jnp.log1p(jnp.sum(ratio(squares, noise + scatter)) ** 2) / 2


def iterated(
    model: Model, weights: jax.Array, priors: Gaussian, widths: jax.Array, y: jax.Array, order: int
) -> tuple[Conditional, jax.Array]:
    """Iterated posterior linearisation of each of the `priors`, for as long as its last line was off.

    The first line of each is fitted over the fraction `widths` of its spread. One that starts very narrow is a
    Gauss-Newton search, and goes on however poor its fit is yet.

    Returns:
        The updates, with a log density of −inf for a prior whose mean is outside the domain. And the errors of their
        last lines, as `checked` gives them.
    """

    def update(prior: Gaussian, about: Gaussian) -> tuple[Conditional, jax.Array, jax.Array]:
        """The update by a line fitted over the distribution `about` of z, the line's error, and the squared move."""
        line, is_outside = linearise_part(model, prior.at(about), order)
        line = line.moved(about, _standard(about.mean))
        new = conditioned(model, line, y)
        excess, penalty = checked(model, line, new, prior.at(new.z).mean)
        move = jnp.sum(((new.z.columns - about.columns) / diagonal(about.factor)[:, None]) ** 2)
        log_density = jnp.where(is_outside, -jnp.inf, new.log_density - penalty)
        squared_distance = jnp.where(is_outside, jnp.inf, new.squared_distance)
        return Conditional(new.z, log_density, squared_distance), jnp.where(is_outside, 0, excess), move

    def iterate(state: _Iterate) -> _Iterate:
        about = Gaussian(
            state.about.columns + state.steps[:, None, None] * (state.found.z.columns - state.about.columns)
        )
        found, excesses, moves = jax.vmap(update)(priors, about)
        logs = log_weights + found.log_density
        matters = jnp.maximum(smoothstep(logs - jnp.max(logs) - math.log(_LEAST_WEIGHT)), widths < VERY_NARROW)
        return _Iterate(
            about, found, excesses, (1 - KEPT_SPREAD) * ramp(excesses) * ramp(moves / _LEAST_MOVE) * matters
        )

    def unless_done(state: _Iterate, _: None) -> tuple[_Iterate, None]:
        return loops.if_needed(jnp.any(state.steps > 0), lambda: iterate(state), state), None

    start = Gaussian(widths[:, None, None] * _standard(priors.mean[0]).columns[None])
    ones, log_weights = jnp.ones_like(weights), log_abs(weights)
    last = loops.scan(
        unless_done, _Iterate(start, Conditional(start, ones, ones), ones, ones), length=_MOST_ITERATIONS
    )[0]
    return last.found, last.excesses
