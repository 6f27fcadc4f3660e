"""The update of the modes on one observation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.filtering.conditioning import (
    VERY_NARROW,
    Conditional,
    checked,
    conditioned,
    iterated,
    noise_variances,
    residual_of,
)
from taylorjax.filtering.extended import Lines
from taylorjax.filtering.modes import Components, Merger, Modes
from taylorjax.numerics import gram, log_abs, ratio
from taylorjax.propagation import (
    Gaussian,
    Linearisation,
    Method,
    Model,
    allowance,
    collapse,
    expanded,
    solve,
    strength,
    triangularise,
)

# Splitting starts where the variance of what is not linear is this fraction of the noise's. Tuned on the filter
# benchmark's training models.
_ONSET = 0.02
# A search from the mean has found a peak that the components missed if its evidence is so many nats above each one's.
_MISSED_PEAK = 7.0
# Evidence is discounted for that comparison if the last line's error is over so many times the one that is tolerated.
_UNRESOLVED = 1e3

# Takes the squared distance of the observation from the nearest mode, and says whether to use the observation.
Gate = Callable[[jax.Array], jax.Array]


class Forecast(NamedTuple):
    """The moments of an observation before it is seen, and its squared Mahalanobis distance under them."""

    mean: jax.Array
    cov: jax.Array
    squared_distance: jax.Array


class _Outcome(NamedTuple):
    merger: Merger
    forecast: Forecast
    from_nearest: jax.Array  # the squared distance of the observation from the nearest mode
    log_density: jax.Array


class Update(NamedTuple):
    merger: Merger
    forecast: Forecast
    from_nearest: jax.Array
    log_density: jax.Array
    is_nonlinear: jax.Array  # whether one expansion was too little for the pooled Gaussian
    noise: jax.Array
    by_line: Conditional  # ours, by one line
    extended: tuple[Gaussian, Conditional] | None  # the extended filter's posterior, and its update


def _tolerance(line: Linearisation) -> jax.Array:
    return _ONSET * allowance(line.slope.shape[1]) * noise_variances(line)


def _forecast(model: Model, weights: jax.Array, lines: Linearisation, y: jax.Array) -> Forecast:
    """The forecast by the mixture of the `lines`."""
    origin = lines.mean[0]
    lines = lines._replace(mean=jax.vmap(model.subtract, (0, None))(lines.mean, origin))
    total = collapse(weights, jax.vmap(lambda line: line.without_noise)(lines), jnp.zeros_like(origin)).shifted(origin)
    cov = gram(total.factor) + jnp.sum(weights[:, None, None] * lines.noise, axis=0)
    seen = jnp.where(jnp.outer(model.is_used, model.is_used), cov, 0)
    white = solve(triangularise(cov[:, :0], seen), residual_of(model, y, total.mean))
    return Forecast(total.mean, cov, jnp.sum(white**2))


def _searched(
    model: Model, split: Components, weight: jax.Array, mode: Gaussian, width: jax.Array, y: jax.Array, order: int
) -> tuple[jax.Array, Gaussian, Conditional]:
    """The weights, priors and iterated updates of the components, with the distances of y from their modes.

    A prior can be so wide that no component finds the likelihood's peak. So a Gauss-Newton search starts from the mean
    of one `mode` too, with a first line over the fraction `width` of its spread. If it finds far more evidence, every
    component is replaced by its result.
    """
    is_wide = width < VERY_NARROW
    weights, widths = jnp.append(split.weights, weight * is_wide), jnp.append(jnp.ones_like(split.weights), width)
    priors = Gaussian(jnp.concatenate([split.gaussians.columns, mode.columns[None]]))
    found, excesses = iterated(model, weights, priors, widths, y, order)
    scores = log_abs(weights / jnp.maximum(excesses / _UNRESOLVED, 1) ** 2) + found.log_density
    wins = scores[-1] > jnp.max(scores[:-1]) + _MISSED_PEAK
    found = found._replace(squared_distance=found.squared_distance + jnp.pad(split.offsets**2, (0, 1)))
    priors, found = jax.tree.map(lambda rows: jnp.where(wins, rows[-1:], rows[:-1]), (priors, found))
    return jnp.where(wins, weight / len(split.weights), split.weights), priors, found


def updated(
    model: Model,
    gaussians: Gaussian,
    modes: Modes,
    y: jax.Array,
    periods: jax.Array | None,
    passes: Gate,
    method: Method,
) -> Update:
    """`gaussians` holds the pooled Gaussian, and then the extended filter's if there is one."""
    lines = Lines.of(model, gaussians, method.order, model.is_exact(method, 1))
    x, whole, check, is_nonlinear = gaussians.row(0), lines.ours, lines.check, jnp.array(False)
    if check is not None:
        # A Kalman update is exact only for a line, so the polynomial's own higher terms count as error too.
        errors = check.mean_squares + (whole.scatter * model.is_used if method.order > 1 else 0)
        is_nonlinear = strength(errors, _tolerance(whole), check.irregularities) > 0

    def by_line(prior: Gaussian, line: Linearisation) -> tuple[Gaussian, Conditional]:
        found = conditioned(model, line, y)
        return prior.at(found.z), found

    (posterior, first), extended = lines.mapped(by_line, is_nonlinear)
    forecast = Forecast(whole.mean, gram(whole.without_noise.factor) + whole.noise, first.squared_distance)
    unchanged = Merger(x, modes, jnp.zeros_like(x.mean))

    def weighed(weights: jax.Array, priors: Gaussian, found: Conditional, is_split: jax.Array) -> _Outcome:
        logs = log_abs(weights) + found.log_density
        shares = jnp.exp(logs - (largest := jax.lax.stop_gradient(jnp.max(logs))))
        from_nearest = jnp.min(jnp.where(weights > 0, found.squared_distance, jnp.inf))

        def merged() -> Merger:
            return modes.merged(shares, jax.vmap(Gaussian.at)(priors, found.z), is_nonlinear, periods, is_split)

        merger = loops.if_needed(passes(from_nearest), merged, unchanged)
        return _Outcome(merger, forecast, from_nearest, largest + jnp.log(jnp.sum(shares)))

    def by_modes() -> _Outcome:
        weights, priors = modes.mixture(x)
        if check is None:
            found = jax.vmap(lambda mode: conditioned(model, expanded(model, mode, method.order), y))(priors)
        else:
            found = iterated(model, weights, priors, jnp.ones_like(weights), y, method.order)[0]
        return weighed(weights, priors, found, jnp.array(False))

    def by_components() -> _Outcome:
        split = modes.split(x, model, _tolerance, method.num_points, has_tails=True)
        heaviest = jnp.argmax(modes.weights)
        weight = jnp.where(modes.has_several, modes.weights[heaviest], 1)
        mode = loops.either(modes.has_several, modes.each.row(heaviest), x)
        # Over this fraction of the spread, neither the values nor the tangent change by more than the noise's std.
        spreads = ratio(whole.variances + errors, noise_variances(whole)) * model.is_used
        width = jax.lax.rsqrt(jnp.max(spreads, initial=1))
        found = weighed(*_searched(model, split, weight, mode, width, y, method.order), split.is_split)
        mixed = _forecast(model, modes.weights, split.lines, y)
        mixed = mixed._replace(mean=jnp.where(jnp.isnan(whole.mean), jnp.nan, mixed.mean))
        return found._replace(forecast=loops.either(modes.has_several, mixed, forecast))

    pooled = loops.either(passes(first.squared_distance), posterior, x)
    found = _Outcome(unchanged._replace(pooled=pooled), forecast, first.squared_distance, first.log_density)
    if check is not None:
        is_hard = modes.has_several | is_nonlinear | (checked(model, whole, first, posterior.mean)[0] > 1)
        found = loops.if_needed(is_hard, by_components if method.num_points > 1 else by_modes, found)
    elif len(modes.weights) > 1:
        found = loops.if_needed(modes.has_several, by_modes, found)
    return Update(*found, is_nonlinear, whole.noise, first, extended)
