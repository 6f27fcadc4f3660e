"""The predictor of the continuation: the Taylor series of a profile, and how far that series can be trusted.

The profile of a parameter is f minimised over the other (nuisance) parameters. They follow a path on which their
gradient stays 0, and the implicit function theorem gives that path one degree at a time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.differentiation import gradient_along
from taylorjax.errors import Extrapolated
from taylorjax.likelihood.corrector import NewtonState
from taylorjax.numerics import product
from taylorjax.optim.internal import path_at
from taylorjax.program import Program

# The degree of the path. Tuned on the fitting benchmark, where 4 and 5 save fewer steps than they cost.
_DEGREE = 3
# The next two limit a step. They only trade predictor steps against corrector steps, and were not tuned.
# The series' error bar (one std) may reach this fraction of the rise that is left to the target.
_TRUSTED_STD_FRACTION = 0.2
# The path's last term serves as an estimate of the path's error, and may raise f by at most this much.
_MAX_PATH_ERROR = 2.0
# The first crossing of the target is bracketed on this grid of fractions of the longest step.
_GRID = np.linspace(0, 1, 33)


class Series(NamedTuple):
    """The Taylor series in t of the path and of the profile, when the profiled parameter moves by t times `move`."""

    path: jax.Array  # the parameters' coefficients from degree 1 up, with shape (degree, d)
    terms: jax.Array  # the profile's coefficients from degree 1 up
    last_curvature: jax.Array  # f's second derivative along the path's last term

    def rise(self, t: jax.Array) -> jax.Array:
        return path_at(self.terms, t)


def tangent(newton: NewtonState, move: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The path's tangent when the profiled parameter moves by `move`, and the profile's terms of degree 1 and 2."""
    hessian = newton.local.hessian
    direction = move + newton.newton_step_for(product(hessian, move))
    return direction, product(jnp.stack([newton.local.gradient, product(hessian, direction) / 2]), direction)


def expand(f: Program, newton: NewtonState, move: jax.Array) -> Series:
    """The series about `newton`'s point. `move` is a multiple of the profiled parameter's unit vector."""
    direction, first_terms = tangent(newton, move)

    def add_degree(path: jax.Array, degree: jax.Array) -> tuple[jax.Array, jax.Array]:
        gradient = gradient_along(f, newton.local.point, lambda t: path_at(path, t), _DEGREE)[degree]
        gradient = jnp.where(jnp.all(jnp.isfinite(gradient)), gradient, 0)
        is_new = np.arange(1, _DEGREE + 1, dtype=np.int32)[:, None] == degree
        # `direction` · `gradient` is a coefficient of the profile's slope. The path's new term does not change it,
        # because that term is conjugate to the tangent: orthogonal to it under the Hessian.
        return jnp.where(is_new, newton.newton_step_for(gradient)[None], path), jnp.sum(direction * gradient)

    degrees = np.arange(2, _DEGREE + 1, dtype=np.int32)
    path, slopes = loops.scan(add_degree, jnp.pad(direction[None], ((0, _DEGREE - 1), (0, 0))), degrees)
    terms = jnp.concatenate([first_terms, slopes / (degrees + 1).astype(slopes.dtype)])
    return Series(path, terms, jnp.sum(path[-1] * product(newton.local.hessian, path[-1])))


def trusted_step(series: Series, gap: jax.Array, min_step: jax.Array) -> jax.Array:
    """The t ≤ 1 at which the series has risen by `gap`, or a shorter step if the series is not accurate that far.

    The series is assumed to be accurate up to `min_step`.
    """
    powers = np.arange(1, len(series.terms) + 1, dtype=gap.dtype)
    # Well past the t at which one term alone equals the gap, the series has either crossed or become inaccurate.
    limit = jnp.fmin(1, 2 * jnp.min((gap / jnp.maximum(series.terms, 0)) ** (1 / powers)))
    ts = limit * _GRID.astype(gap.dtype)
    excess = series.rise(ts) - gap
    crossings = ts[:-1] + (ts[1:] - ts[:-1]) * excess[:-1] / (excess[:-1] - excess[1:])
    t = jnp.min(jnp.where((excess[:-1] < 0) & (excess[1:] >= 0), crossings, limit))
    is_complete = (series.terms[-1] == 0) & (series.terms[-2] == 0)
    std = Extrapolated(series.terms, len(powers), is_complete).std(t)
    by_profile = t * (_TRUSTED_STD_FRACTION * gap / std) ** (1 / (len(powers) + 1))
    by_path = (2 * _MAX_PATH_ERROR / jnp.abs(series.last_curvature)) ** (1 / (2 * _DEGREE))
    return jnp.fmin(t, jnp.maximum(jnp.fmin(by_profile, by_path), min_step))
