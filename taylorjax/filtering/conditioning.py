"""The Kalman update of one Gaussian, and its iterated form, which linearises again about the posterior."""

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
    linearise_component,
    outside_domain,
    ramp,
    tolerance_factor,
    triangularise,
    values_at,
)

# These were tuned on the filter benchmark's training models.
# The model is linearised again if the residual variance, plus the squared error of the linearisation at the posterior
# mean, exceeds this fraction of the noise variance.
_RELINEARISATION_ONSET = 0.1
# Tolerances add this fraction of the predicted variance to the noise variance, to stay positive for a noiseless sensor.
_LEAST_NOISE = 1e-10
_MOST_ITERATIONS = 5
# Iteration stops for a component whose posterior weight is below this fraction of the largest.
_LEAST_WEIGHT = 2e-6
# Iteration stops once the squared change in the posterior's mean and factor, in stds, is below this.
_LEAST_MOVE = 0.02
# Each linearisation is about a Gaussian that keeps this fraction of the previous factor, so that it is not singular in
# any direction.
KEPT_FACTOR_FRACTION = 0.01
# A first linearisation over less than this fraction of the prior's std makes the iteration a Gauss-Newton search.
GAUSS_NEWTON_WIDTH = 1e-3


class Conditional(NamedTuple):
    """The result of a Kalman update: the distribution of z given y, where x = prior.mean + prior.factor · z."""

    z: Gaussian
    log_density: jax.Array  # of y
    squared_distance: jax.Array  # the squared Mahalanobis distance of the innovation


class _Iterate(NamedTuple):
    """The state of the iterated update, with one row for each mixture component."""

    about: Gaussian  # the distributions of z about which the model was last linearised
    result: Conditional
    excesses: jax.Array  # the errors of those linearisations, as multiples of the tolerated error
    steps: jax.Array  # the fraction of the way by which `about` moves to the posterior next; 0 once converged


def _standard(like: jax.Array) -> Gaussian:
    """The standard normal with the dimension and dtype of the vector `like`."""
    return Gaussian(jnp.asarray(np.eye(len(like), 1 + len(like), 1, like.dtype)))


def noise_variances(line: Linearisation) -> jax.Array:
    """The noise variances against which linearisation errors are judged, with a floor for noise-free sensors."""
    return diagonal(line.noise) + _LEAST_NOISE * line.variances


def innovation_of(model: Model, y: jax.Array, predicted: jax.Array) -> jax.Array:
    """The innovation y − `predicted`, by the model's own subtraction, with 0 in the entries that are missing."""
    y, predicted = (jnp.where(model.is_used, each, 0) for each in (y, predicted))
    return jnp.where(model.is_used, model.subtract(y, predicted), 0)


def kalman_update(model: Model, line: Linearisation, y: jax.Array) -> Conditional:
    """The Kalman update of z on the observation y, under the linearisation `line`.

    To keep shapes static, a missing entry is replaced by one that is independent of the rest and has a density of 1.
    """
    is_used, residual = model.is_used, innovation_of(model, y, line.mean)
    noise = jnp.where(jnp.outer(is_used, is_used), line.noise, np.eye(len(y), dtype=y.dtype) / math.tau)
    columns = jnp.where(is_used[:, None], line.without_noise.columns, 0)
    dim, factor = line.slope.shape[1], columns[:, 1:]
    rows, identity = np.eye(dim, factor.shape[1], dtype=y.dtype), jnp.eye(dim, dtype=y.dtype)
    square = jnp.block([[product(factor, factor.T), factor[:, :dim]], [factor[:, :dim].T, identity]])
    joint = Joint(columns[:, 0], jnp.zeros(dim, y.dtype), triangularise(jnp.concatenate([factor, rows]), noise, square))
    return Conditional(joint.x_given(residual), joint.log_density(residual), joint.squared_distance(residual))


def error_at_posterior(
    model: Model, line: Linearisation, result: Conditional, mean: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Compare the linearisation with the model at the posterior `mean`.

    Returns:
        The error, as a multiple of that at which the model is linearised again, or 0 if `mean` is outside the domain;
        and a penalty to subtract from the log density, since a linearisation that is wrong there overstates the fit.
    """
    values = values_at(model.f, mean[None], model.is_used)
    is_outside, on_line = outside_domain(values, model.is_used)[0], line.mean + product(line.slope, result.z.mean)
    squares = innovation_of(model, jnp.where(is_outside, on_line, values[0]), on_line) ** 2
    residual_variances, noise = line.residual_variances * model.is_used, noise_variances(line)
    excess = jnp.max(ratio(squares + residual_variances, _RELINEARISATION_ONSET * tolerance_factor(len(mean)) * noise))
    return jnp.where(is_outside, 0, excess), jnp.log1p(jnp.sum(ratio(squares, noise + residual_variances)) ** 2) / 2


def iterated_update(
    model: Model, weights: jax.Array, priors: Gaussian, widths: jax.Array, y: jax.Array, order: int
) -> tuple[Conditional, jax.Array]:
    """Update each of the `priors` by iterated posterior linearisation (García-Fernández et al., 2015).

    A prior is linearised again while its last linearisation is inaccurate and its posterior still changes. The first
    linearisation spans the fraction `widths` of the prior's stds. A very narrow one starts a Gauss-Newton search, which
    continues however small its posterior weight is so far.

    Returns:
        The updates, with a log density of −inf for a prior whose mean is outside the domain; and the errors of their
        last linearisations, as `error_at_posterior` gives them.
    """

    def update(prior: Gaussian, about: Gaussian) -> tuple[Conditional, jax.Array, jax.Array]:
        """Linearise about the distribution `about` of z. Return the update, its error, and the squared step."""
        line, is_outside = linearise_component(model, prior.at(about), order)
        line = line.in_terms_of(about, _standard(about.mean))
        new = kalman_update(model, line, y)
        excess, penalty = error_at_posterior(model, line, new, prior.at(new.z).mean)
        move = jnp.sum(((new.z.columns - about.columns) / diagonal(about.factor)[:, None]) ** 2)
        log_density = jnp.where(is_outside, -jnp.inf, new.log_density - penalty)
        squared_distance = jnp.where(is_outside, jnp.inf, new.squared_distance)
        return Conditional(new.z, log_density, squared_distance), jnp.where(is_outside, 0, excess), move

    def iterate(state: _Iterate) -> _Iterate:
        about = Gaussian(
            state.about.columns + state.steps[:, None, None] * (state.result.z.columns - state.about.columns)
        )
        result, excesses, moves = jax.vmap(update)(priors, about)
        logs = log_weights + result.log_density
        matters = jnp.maximum(smoothstep(logs - jnp.max(logs) - math.log(_LEAST_WEIGHT)), widths < GAUSS_NEWTON_WIDTH)
        return _Iterate(
            about, result, excesses, (1 - KEPT_FACTOR_FRACTION) * ramp(excesses) * ramp(moves / _LEAST_MOVE) * matters
        )

    def unless_done(state: _Iterate, _: None) -> tuple[_Iterate, None]:
        return loops.if_needed(jnp.any(state.steps > 0), lambda: iterate(state), state), None

    start = Gaussian(widths[:, None, None] * _standard(priors.mean[0]).columns[None])
    ones, log_weights = jnp.ones_like(weights), log_abs(weights)
    last = loops.scan(
        unless_done, _Iterate(start, Conditional(start, ones, ones), ones, ones), length=_MOST_ITERATIONS
    )[0]
    return last.result, last.excesses
