"""The prediction of the modes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.filtering.extended import Lines
from taylorjax.filtering.modes import Merger, Modes
from taylorjax.numerics import diagonal, product, smoothstep
from taylorjax.propagation import (
    Gaussian,
    Linearisation,
    Method,
    Model,
    allowance,
    expanded,
    linearise_part,
    strength,
)

# These were tuned on the filter benchmark's training models.
# Splitting starts where the expansion's mean square error is this fraction of the noise's variance.
_ONSET = 0.03
# Without noise the errors of successive steps add up, so each may be only that fraction of the variance over this.
_LONGEST_MEMORY = 100.0
# A component with up to about this weight is dropped if its variance is so many times the typical. A heavier one needs
# more.
_LIGHT, _EXPLOSIVE = 0.01, 100.0


class Prediction(NamedTuple):
    merger: Merger
    extended: Gaussian | None
    noise: jax.Array


def _image(line: Linearisation) -> Gaussian:
    return line.without_noise.triangular(line.noise)


def _tolerance(line: Linearisation) -> jax.Array:
    return _ONSET * allowance(line.slope.shape[1]) * (diagonal(line.noise) + line.variances / _LONGEST_MEMORY)


def _without_explosive_tail(weights: jax.Array, lines: Linearisation, before: Gaussian) -> jax.Array:
    """The weights, less those of a far tail that would set the variance, as under exp.

    The true distribution need not have that tail, and such a variance would grow at every step.
    """
    variances = jax.vmap(lambda line: line.variances)(lines) + jnp.sum(before.factor**2, axis=1)[None]
    variances = jnp.where(variances > 0, variances, 1)
    ratios = jnp.max(variances * product(weights, 1 / variances)[None], axis=1)
    return weights * (1 - smoothstep(jnp.log(ratios / (_EXPLOSIVE * (1 + (weights / _LIGHT) ** 2)))))


def predicted(model: Model, gaussians: Gaussian, modes: Modes, periods: jax.Array | None, method: Method) -> Prediction:
    """`gaussians` holds the pooled Gaussian, and then the extended filter's if there is one."""
    x, has_modes = gaussians.row(0), len(modes.weights) > 1
    lines = Lines.of(model, gaussians, method.order, model.is_exact(method, 1 if has_modes else method.order))
    whole, check, is_nonlinear = lines.ours, lines.check, jnp.array(False)
    if check is not None:
        is_nonlinear = strength(check.mean_squares, _tolerance(whole), check.irregularities) > 0
    pooled, extended = lines.mapped(lambda _, line: _image(line), is_nonlinear)
    found = Merger(pooled, modes, jnp.zeros_like(x.mean))

    def by_components() -> Merger:
        weights, parts, *_, is_split = modes.split(x, model, _tolerance, method.num_points, has_tails=False)
        lines, is_outside = jax.vmap(lambda part: linearise_part(model, part, method.order))(parts)
        weights = _without_explosive_tail(jnp.where(is_outside, 0, weights), lines, x)
        if model.unwrap is not None:
            changes = jax.vmap(model.unwrap)(parts.mean - x.mean[None], lines.mean - whole.mean[None])
            lines = lines._replace(mean=whole.mean[None] + changes)
        return modes.merged(weights, jax.vmap(_image)(lines), is_nonlinear, periods, is_split)

    if check is not None:
        if method.num_points > 1:
            found = loops.if_needed(modes.has_several | is_nonlinear, by_components, found)
        else:
            found = found._replace(pooled=Gaussian(jnp.where(check.is_outside, jnp.nan, found.pooled.columns)))
    elif has_modes:
        move = jax.vmap(lambda mode: _image(expanded(model, mode, method.order)))
        found = found._replace(
            modes=modes._replace(each=loops.if_needed(modes.has_several, lambda: move(modes.each), modes.each))
        )
    return Prediction(found, extended, whole.noise)
