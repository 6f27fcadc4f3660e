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
from taylorjax.filtering.modes import Merger, Modes
from taylorjax.numerics import log_abs, product, ratio, smoothstep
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
# A peak was missed if its evidence is so many nats above that of every component.
_MISSED_PEAK = 5.0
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
    """Of the mixture of the `lines`."""
    origin = lines.mean[0]
    lines = lines._replace(mean=jax.vmap(model.subtract, (0, None))(lines.mean, origin))
    total = collapse(weights, jax.vmap(lambda line: line.without_noise)(lines), jnp.zeros_like(origin)).shifted(origin)
    cov = product(total.factor, total.factor.T) + jnp.sum(weights[:, None, None] * lines.noise, axis=0)
    seen = jnp.where(jnp.outer(model.is_used, model.is_used), cov, 0)
    white = solve(triangularise(cov[:, :0], seen), residual_of(model, y, total.mean))
    return Forecast(total.mean, cov, jnp.sum(white**2))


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
        errors = (
            check.mean_squares if method.order <= 1 else jnp.maximum(check.mean_squares, whole.scatter * model.is_used)
        )
        is_nonlinear = strength(errors, _tolerance(whole), check.irregularities) > 0

    def by_line(prior: Gaussian, line: Linearisation) -> tuple[Gaussian, Conditional]:
        found = conditioned(model, line, y)
        return prior.at(found.z), found

    (posterior, first), extended = lines.mapped(by_line, is_nonlinear)
    forecast = Forecast(
        whole.mean,
        product(whole.without_noise.factor, whole.without_noise.factor.T) + whole.noise,
        first.squared_distance,
    )
    unchanged = Merger(x, modes, jnp.zeros_like(x.mean))

    def weighed(
        weights: jax.Array, priors: Gaussian, found: Conditional, forecast: Forecast, is_split: jax.Array | bool = False
    ) -> _Outcome:
        logs = log_abs(weights) + found.log_density
        shares = jnp.exp(logs - (largest := jax.lax.stop_gradient(jnp.max(logs))))
        from_nearest = jnp.min(jnp.where(weights > 0, found.squared_distance, jnp.inf))

        def merged() -> Merger:
            return modes.merged(shares, jax.vmap(Gaussian.at)(priors, found.z), None, is_nonlinear, periods, is_split)

        merger = loops.if_needed(passes(from_nearest), merged, unchanged)
        return _Outcome(merger, forecast, from_nearest, largest + jnp.log(jnp.sum(shares)))

    def by_modes() -> _Outcome:
        found = jax.vmap(lambda mode: conditioned(model, expanded(model, mode, method.order), y))(modes.each)
        return weighed(modes.weights, modes.each, found, forecast)

    def by_components() -> _Outcome:
        if method.num_points == 1:
            weights, priors = modes.mixture(x)
            return weighed(
                weights, priors, iterated(model, weights, priors, jnp.ones_like(weights), y, method.order)[0], forecast
            )
        weights, priors, offsets, lines, is_split = modes.split(x, model, _tolerance, method.num_points, has_tails=True)
        # One more component is the heaviest mode as a whole, linearised at first close to its mean.
        weight, mode = jax.tree.map(lambda leaf: leaf[jnp.argmax(modes.weights)], modes.mixture(x))
        priors = Gaussian(jnp.concatenate([priors.columns, mode.columns[None]]))
        spread = jnp.max(ratio(whole.variances + check.mean_squares, noise_variances(whole)) * model.is_used, initial=1)
        widths = jnp.append(jnp.ones_like(offsets), jax.lax.rsqrt(spread))
        weights = jnp.append(weights, jnp.where(modes.has_several, weight, 1) * (widths[-1] < VERY_NARROW))
        found, excesses = iterated(model, weights, priors, widths, y, method.order)
        # The distance from a mode is that from one of its components, and from there to the mode's mean.
        found = found._replace(squared_distance=found.squared_distance + jnp.append(offsets, 0) ** 2)
        # It takes the others' place if it has found a peak of the likelihood that they have missed, or not resolved.
        scores = log_abs(weights) + found.log_density - 2 * jnp.log(jnp.maximum(excesses / _UNRESOLVED, 1))
        share = smoothstep(jnp.nan_to_num(scores[-1] - jnp.max(scores[:-1])) / _MISSED_PEAK - 1)
        weights *= jnp.append(jnp.full_like(offsets, 1 - share), share)
        mixed = _forecast(model, modes.weights, lines, y)
        mixed = mixed._replace(mean=jnp.where(jnp.isnan(whole.mean), jnp.nan, mixed.mean))
        return weighed(weights, priors, found, loops.either(modes.has_several, mixed, forecast), is_split)

    pooled = loops.either(passes(first.squared_distance), posterior, x)
    found = _Outcome(unchanged._replace(pooled=pooled), forecast, first.squared_distance, first.log_density)
    if check is not None:
        is_off = checked(model, whole, first, posterior.mean)[0] > 1
        found = loops.if_needed(modes.has_several | is_nonlinear | is_off, by_components, found)
    elif len(modes.weights) > 1:
        found = loops.if_needed(modes.has_several, by_modes, found)
    return Update(*found, is_nonlinear, whole.noise, first, extended)
