"""The Taylor series of a profile, and how far it can be trusted.

The profile of a parameter is the least f with that parameter held. The other parameters then follow a path on which
their gradient stays 0, and the implicit function theorem gives that path one degree at a time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.differentiation import gradient_along
from taylorjax.errors import Extrapolated
from taylorjax.likelihood.corrector import Node
from taylorjax.numerics import product
from taylorjax.optim.internal import position
from taylorjax.program import Program

# The degree of the path. Tuned on the fitting benchmark, where 4 and 5 save fewer steps than they cost.
_DEGREE = 3
# A step may have a std of this fraction of the rise that is left, and a last term that adds this much to f. They only
# trade steps against corrections, and were not tuned.
_TRUST, _MOST_PATH_ERROR = 0.2, 2.0
# The first crossing of a level is looked for among these fractions of the longest step.
_GRID = np.linspace(0, 1, 33)


class Series(NamedTuple):
    """In t, for a parameter that moves by t times a given vector."""

    path: jax.Array  # (degree, d), from degree 1 up
    terms: jax.Array  # of the profile, from degree 1 up
    last_curvature: jax.Array  # f's second derivative along the path's last term

    def rise(self, t: jax.Array) -> jax.Array:
        return position(self.terms, t)


def tangent(node: Node, move: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The path's first term when the held parameter moves by `move`, and the profile's first two."""
    hessian = node.site.hessian
    direction = move + node.response(product(hessian, move))
    return direction, product(jnp.stack([node.site.gradient, product(hessian, direction) / 2]), direction)


def expand(f: Program, node: Node, move: jax.Array) -> Series:
    direction, first_terms = tangent(node, move)

    def add_degree(path: jax.Array, degree: jax.Array) -> tuple[jax.Array, jax.Array]:
        gradient = gradient_along(f, node.site.point, lambda t: position(path, t), _DEGREE)[degree]
        gradient = jnp.where(jnp.all(jnp.isfinite(gradient)), gradient, 0)
        is_new = np.arange(1, _DEGREE + 1, dtype=np.int32)[:, None] == degree
        # The new term of the path leaves this product unchanged, since the Hessian makes it orthogonal to the first.
        return jnp.where(is_new, node.response(gradient)[None], path), jnp.sum(direction * gradient)

    degrees = np.arange(2, _DEGREE + 1, dtype=np.int32)
    path, slopes = loops.scan(add_degree, jnp.pad(direction[None], ((0, _DEGREE - 1), (0, 0))), degrees)
    terms = jnp.concatenate([first_terms, slopes / (degrees + 1).astype(slopes.dtype)])
    return Series(path, terms, jnp.sum(path[-1] * product(node.site.hessian, path[-1])))


def trusted_step(series: Series, gap: jax.Array, least: jax.Array) -> jax.Array:
    """The t ≤ 1 at which the profile has risen by `gap`, or the last before that at which the series holds.

    The series is taken to hold up to `least`.
    """
    powers = np.arange(1, len(series.terms) + 1, dtype=gap.dtype)
    # Well past the t at which one term alone fills the gap, the series has either crossed it or given out.
    limit = jnp.fmin(1, 2 * jnp.min((gap / jnp.maximum(series.terms, 0)) ** (1 / powers)))
    ts = limit * _GRID.astype(gap.dtype)
    excess = series.rise(ts) - gap
    crossings = ts[:-1] + (ts[1:] - ts[:-1]) * excess[:-1] / (excess[:-1] - excess[1:])
    t = jnp.min(jnp.where((excess[:-1] < 0) & (excess[1:] >= 0), crossings, limit))
    is_complete = (series.terms[-1] == 0) & (series.terms[-2] == 0)
    std = Extrapolated(series.terms, len(powers), is_complete).std(t)
    by_profile = t * (_TRUST * gap / std) ** (1 / (len(powers) + 1))
    by_path = (2 * _MOST_PATH_ERROR / jnp.abs(series.last_curvature)) ** (1 / (2 * _DEGREE))
    return jnp.fmin(t, jnp.maximum(jnp.fmin(by_profile, by_path), least))
