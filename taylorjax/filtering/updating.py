"""The update step of the Gaussian sum filter: condition the modes on one observation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.filtering.conditioning import (
    GAUSS_NEWTON_WIDTH,
    Conditional,
    error_at_posterior,
    innovation_of,
    iterated_update,
    kalman_update,
    noise_variances,
)
from taylorjax.filtering.extended import Linearisations
from taylorjax.filtering.modes import Components, Modes, ReducedMixture
from taylorjax.numerics import gram, log_abs, ratio
from taylorjax.propagation import (
    Gaussian,
    Linearisation,
    Method,
    Model,
    collapse,
    solve,
    split_strength,
    taylor_linearise,
    tolerance_factor,
    triangularise,
)

# Splitting starts where the mean square linearisation error is this fraction of the noise variance. Tuned on the filter
# benchmark's training models.
_SPLIT_ONSET = 0.02
# The Gauss-Newton search has found a peak that the mixture components missed if its log evidence is this many nats
# above that of each component.
_MISSED_PEAK_NATS = 7.0
# In that comparison, evidence is discounted if the last linearisation's error is over this many times the tolerance.
_DISCOUNT_ONSET = 1e3

# Maps the squared distance of the observation from the nearest mode to whether the observation is used.
Gate = Callable[[jax.Array], jax.Array]


class Forecast(NamedTuple):
    """The predicted mean and covariance of an observation, and the squared Mahalanobis distance of the innovation."""

    mean: jax.Array
    cov: jax.Array
    squared_distance: jax.Array


class _Outcome(NamedTuple):
    """The leading fields of `Update`, which depend on whether the Gaussian is split."""

    reduced: ReducedMixture
    forecast: Forecast
    from_nearest: jax.Array  # the squared distance of the observation from the nearest mode
    log_density: jax.Array


class Update(NamedTuple):
    """The posterior after one observation, with what the consistency test and the comparison with the EKF need."""

    reduced: ReducedMixture
    forecast: Forecast
    from_nearest: jax.Array  # the squared distance of the observation from the nearest mode
    log_density: jax.Array
    is_nonlinear: jax.Array  # whether the model is too nonlinear for one expansion about the pooled Gaussian
    noise: jax.Array
    by_line: Conditional  # the update of the pooled Gaussian by a single linearisation
    extended: tuple[Gaussian, Conditional] | None  # the EKF's posterior, and its update


def _tolerance(line: Linearisation) -> jax.Array:
    """The mean square linearisation error of each output at which splitting starts."""
    return _SPLIT_ONSET * tolerance_factor(line.slope.shape[1]) * noise_variances(line)


def _forecast(model: Model, weights: jax.Array, lines: Linearisation, y: jax.Array) -> Forecast:
    """The forecast of y by a Gaussian sum, from the linearisation about each mode."""
    origin = lines.mean[0]
    lines = lines._replace(mean=jax.vmap(model.subtract, (0, None))(lines.mean, origin))
    total = collapse(weights, jax.vmap(lambda line: line.without_noise)(lines), jnp.zeros_like(origin)).shifted(origin)
    cov = gram(total.factor) + jnp.sum(weights[:, None, None] * lines.noise, axis=0)
    seen = jnp.where(jnp.outer(model.is_used, model.is_used), cov, 0)
    whitened = solve(triangularise(cov[:, :0], seen), innovation_of(model, y, total.mean))
    return Forecast(total.mean, cov, jnp.sum(whitened**2))


def _update_with_search(
    model: Model, split: Components, weight: jax.Array, mode: Gaussian, width: jax.Array, y: jax.Array, order: int
) -> tuple[jax.Array, Gaussian, Conditional]:
    """Run the iterated update on each mixture component, and a Gauss-Newton search beside them.

    A prior can be so wide that no component finds the peak of the likelihood. The search therefore starts from the mean
    of one `mode`, with a first linearisation over the fraction `width` of its stds. If the search finds far more
    evidence, its result replaces every component.

    Returns:
        The components' weights, priors and updates. The squared distance in each update includes the component's offset
        from its mode, so that it measures y against the mode.
    """
    is_wide = width < GAUSS_NEWTON_WIDTH
    weights, widths = jnp.append(split.weights, weight * is_wide), jnp.append(jnp.ones_like(split.weights), width)
    priors = Gaussian(jnp.concatenate([split.gaussians.columns, mode.columns[None]]))
    result, excesses = iterated_update(model, weights, priors, widths, y, order)
    scores = log_abs(weights / jnp.maximum(excesses / _DISCOUNT_ONSET, 1) ** 2) + result.log_density
    wins = scores[-1] > jnp.max(scores[:-1]) + _MISSED_PEAK_NATS
    result = result._replace(squared_distance=result.squared_distance + jnp.pad(split.offsets**2, (0, 1)))
    priors, result = jax.tree.map(lambda rows: jnp.where(wins, rows[-1:], rows[:-1]), (priors, result))
    return jnp.where(wins, weight / len(split.weights), split.weights), priors, result


def update_mixture(
    model: Model,
    gaussians: Gaussian,
    modes: Modes,
    y: jax.Array,
    periods: jax.Array | None,
    passes: Gate,
    method: Method,
) -> Update:
    """Update the state on y, splitting and iterating only if one linearisation is not enough.

    `gaussians` holds the pooled Gaussian, and then the EKF's if there is one.
    """
    lines = Linearisations.of(model, gaussians, method.order, model.is_exact(method, 1))
    x, whole, check, is_nonlinear = gaussians.row(0), lines.main, lines.check, jnp.array(False)
    if check is not None:
        # A Kalman update is exact only for a linear model, so the polynomial's higher terms count as error too.
        errors = check.mean_squares + (whole.residual_variances * model.is_used if method.order > 1 else 0)
        is_nonlinear = split_strength(errors, _tolerance(whole), check.irregularities) > 0

    def by_line(prior: Gaussian, line: Linearisation) -> tuple[Gaussian, Conditional]:
        result = kalman_update(model, line, y)
        return prior.at(result.z), result

    (posterior, first), extended = lines.mapped(by_line, is_nonlinear)
    forecast = Forecast(whole.mean, gram(whole.without_noise.factor) + whole.noise, first.squared_distance)
    unchanged = ReducedMixture(x, modes, jnp.zeros_like(x.mean))

    def reweighted(weights: jax.Array, priors: Gaussian, result: Conditional, is_split: jax.Array) -> _Outcome:
        """Reweight the updated components by their evidence, and merge them unless the gate rejects y."""
        logs = log_abs(weights) + result.log_density
        posterior_weights = jnp.exp(logs - (largest := jax.lax.stop_gradient(jnp.max(logs))))
        from_nearest = jnp.min(jnp.where(weights > 0, result.squared_distance, jnp.inf))

        def merged() -> ReducedMixture:
            return modes.merged(
                posterior_weights, jax.vmap(Gaussian.at)(priors, result.z), is_nonlinear, periods, is_split
            )

        reduced = loops.if_needed(passes(from_nearest), merged, unchanged)
        return _Outcome(reduced, forecast, from_nearest, largest + jnp.log(jnp.sum(posterior_weights)))

    def by_modes() -> _Outcome:
        """Update each mode whole, without splitting it."""
        weights, priors = modes.mixture(x)
        if check is None:
            result = jax.vmap(lambda mode: kalman_update(model, taylor_linearise(model, mode, method.order), y))(priors)
        else:
            result = iterated_update(model, weights, priors, jnp.ones_like(weights), y, method.order)[0]
        return reweighted(weights, priors, result, jnp.array(False))

    def by_components() -> _Outcome:
        """Split the modes, and update each mixture component."""
        split = modes.split(x, model, _tolerance, method.num_points, has_tails=True)
        heaviest = jnp.argmax(modes.weights)
        weight = jnp.where(modes.has_several, modes.weights[heaviest], 1)
        mode = loops.either(modes.has_several, modes.each.row(heaviest), x)
        # Over the fraction `width` of the stds, neither the model nor its tangent changes by more than the noise's std.
        spreads = ratio(whole.variances + errors, noise_variances(whole)) * model.is_used
        width = jax.lax.rsqrt(jnp.max(spreads, initial=1))
        result = reweighted(*_update_with_search(model, split, weight, mode, width, y, method.order), split.is_split)
        mixed = _forecast(model, modes.weights, split.lines, y)
        mixed = mixed._replace(mean=jnp.where(jnp.isnan(whole.mean), jnp.nan, mixed.mean))
        return result._replace(forecast=loops.either(modes.has_several, mixed, forecast))

    pooled = loops.either(passes(first.squared_distance), posterior, x)
    result = _Outcome(unchanged._replace(pooled=pooled), forecast, first.squared_distance, first.log_density)
    if check is not None:
        is_hard = modes.has_several | is_nonlinear | (error_at_posterior(model, whole, first, posterior.mean)[0] > 1)
        result = loops.if_needed(is_hard, by_components if method.num_points > 1 else by_modes, result)
        if extended is not None:
            as_main = extended[1]._replace(log_density=result.log_density, squared_distance=result.from_nearest)
            extended = loops.either(lines.is_ekf_lost, (result.reduced.pooled, as_main), extended)
    elif len(modes.weights) > 1:
        result = loops.if_needed(modes.has_several, by_modes, result)
    return Update(*result, is_nonlinear, whole.noise, first, extended)
