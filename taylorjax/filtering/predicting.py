"""The prediction step of the Gaussian sum filter: pass the modes through the dynamics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.filtering.extended import Linearisations
from taylorjax.filtering.modes import Modes, ReducedMixture
from taylorjax.numerics import diagonal, product, smoothstep
from taylorjax.propagation import (
    Gaussian,
    Linearisation,
    Method,
    Model,
    linearise_component,
    split_strength,
    taylor_linearise,
    tolerance_factor,
)

# These were tuned on the filter benchmark's training models.
# Splitting starts where the expansion's mean square error is this fraction of the noise's variance.
_SPLIT_ONSET = 0.03
# Without process noise the errors of successive steps accumulate, so the predicted variance divided by this number of
# steps is added to the noise variance in that test.
_ACCUMULATION_STEPS = 100.0
# A component whose weight is up to about the first number is dropped once its predicted variance exceeds the second
# times the typical one (the weighted harmonic mean). A heavier component needs a larger ratio.
_TAIL_WEIGHT, _TAIL_VARIANCE_RATIO = 0.01, 100.0


class Prediction(NamedTuple):
    """The predicted modes, the EKF's predicted Gaussian if there is an EKF, and the process noise covariance used."""

    reduced: ReducedMixture
    extended: Gaussian | None
    noise: jax.Array


def _predicted_gaussian(line: Linearisation) -> Gaussian:
    """The predicted Gaussian under a linearisation of the dynamics, including the process noise."""
    return line.without_noise.triangular(line.noise)


def _tolerance(line: Linearisation) -> jax.Array:
    """The mean square linearisation error of each output at which splitting starts."""
    return (
        _SPLIT_ONSET
        * tolerance_factor(line.slope.shape[1])
        * (diagonal(line.noise) + line.variances / _ACCUMULATION_STEPS)
    )


def _without_dominant_tail(weights: jax.Array, lines: Linearisation, before: Gaussian) -> jax.Array:
    """Reduce the weights of light components whose huge variance would dominate the prediction, as under exp.

    The true distribution need not have the Gaussian's far tail, and such a variance would grow at every step.
    """
    variances = jax.vmap(lambda line: line.variances)(lines) + jnp.sum(before.factor**2, axis=1)[None]
    variances = jnp.where(variances > 0, variances, 1)
    ratios = jnp.max(variances * product(weights, 1 / variances)[None], axis=1)
    return weights * (1 - smoothstep(jnp.log(ratios / (_TAIL_VARIANCE_RATIO * (1 + (weights / _TAIL_WEIGHT) ** 2)))))


def predict_mixture(
    model: Model, gaussians: Gaussian, modes: Modes, periods: jax.Array | None, method: Method
) -> Prediction:
    """Predict the state, splitting only if there are several modes or one linearisation is not enough.

    `gaussians` holds the pooled Gaussian, and then the EKF's if there is one.
    """
    x, has_modes = gaussians.row(0), len(modes.weights) > 1
    lines = Linearisations.of(model, gaussians, method.order, model.is_exact(method, 1 if has_modes else method.order))
    whole, check, is_nonlinear = lines.main, lines.check, jnp.array(False)
    if check is not None:
        is_nonlinear = split_strength(check.mean_squares, _tolerance(whole), check.irregularities) > 0
    pooled, extended = lines.mapped(lambda _, line: _predicted_gaussian(line), is_nonlinear)
    result = ReducedMixture(pooled, modes, jnp.zeros_like(x.mean))

    def by_components() -> ReducedMixture:
        weights, components, *_, is_split = modes.split(x, model, _tolerance, method.num_points, has_tails=False)
        lines, is_outside = jax.vmap(lambda component: linearise_component(model, component, method.order))(components)
        weights = _without_dominant_tail(jnp.where(is_outside, 0, weights), lines, x)
        if model.unwrap is not None:
            changes = jax.vmap(model.unwrap)(components.mean - x.mean[None], lines.mean - whole.mean[None])
            lines = lines._replace(mean=whole.mean[None] + changes)
        return modes.merged(weights, jax.vmap(_predicted_gaussian)(lines), is_nonlinear, periods, is_split)

    if check is not None:
        if method.num_points > 1:
            result = loops.if_needed(modes.has_several | is_nonlinear, by_components, result)
        else:
            result = result._replace(pooled=Gaussian(jnp.where(check.is_outside, jnp.nan, result.pooled.columns)))
        if extended is not None:
            extended = loops.either(lines.is_ekf_lost, result.pooled, extended)
    elif has_modes:
        move = jax.vmap(lambda mode: _predicted_gaussian(taylor_linearise(model, mode, method.order)))
        result = result._replace(
            modes=modes._replace(each=loops.if_needed(modes.has_several, lambda: move(modes.each), modes.each))
        )
    return Prediction(result, extended, whole.noise)
