"""Functions, expansion points and rays on which to judge error bars.

Every second function of each kind is held out: the constants of the default error bar were tuned on the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

import taylorjax as tj

HIGHEST_ORDER = {1: 10, 2: 10, 3: 8, 5: 5, 10: 3}


class Function(NamedTuple):
    kind: str
    f: object
    dim: int = 1
    spread: float = 1.0  # Expansion points are uniform on ±spread.
    is_entire: bool = False


def network(dim, activation, seed):
    rng = np.random.default_rng(seed)
    first, bias, second, last = (
        rng.normal(size=(8, dim)),
        rng.normal(size=8),
        rng.normal(size=(8, 8)),
        rng.normal(size=8),
    )
    return lambda x: last @ activation(second @ activation(first @ x / dim**0.5 + bias) / 2)


def least_squares(model, dim, seed):
    rng = np.random.default_rng(seed)
    times = np.linspace(0.1, 2, 12)
    targets = np.asarray(jax.vmap(model, (0, None))(times, rng.uniform(-0.5, 0.5, dim))) + 0.1 * rng.normal(size=12)
    return lambda x: jnp.sum((jax.vmap(model, (0, None))(times, x) - targets) ** 2)


def scalar(kind, f, **options):
    return Function(kind, lambda x: f(x[0]), **options)


def corpus():
    """All the functions. Those at odd indices are held out."""
    entire, centred = {"is_entire": True}, {"spread": 0.0}
    return [
        scalar("entire", jnp.exp, **entire),
        scalar("entire", lambda x: jnp.exp(-x * x), **entire),
        scalar("entire", special.erf, **entire),
        scalar("entire", lambda x: x * jnp.cosh(x) + x**2, **entire),
        scalar("entire", lambda x: jnp.exp(jnp.sin(x)), **entire),
        scalar("entire", lambda x: jnp.exp(-jnp.exp(x)), **entire),
        Function("entire", lambda x: jnp.exp(x[0] * x[1] + x[0]), 2, **entire),
        Function("entire", lambda x: jnp.exp(-x @ x / 2) * (1 + x[0]), 3, **entire),
        scalar("poles", lambda x: 1 / (1 + 4 * x * x)),
        scalar("poles", jnp.tanh),
        scalar("poles", jnp.tan),
        scalar("poles", lambda x: jnp.exp(x) / (2 - x)),
        scalar("poles", lambda x: x / (1.5 + x) ** 2),
        scalar("poles", lambda x: special.gamma(2 + x)),
        Function("poles", lambda x: (x[0] + x[1] ** 2) / (1 + x @ x), 3),
        Function("poles", lambda x: jax.nn.softmax(x)[0], 5),
        scalar("branch points", lambda x: jnp.log(2 + x)),
        scalar("branch points", lambda x: jnp.sqrt(1.5 + x)),
        scalar("branch points", lambda x: jnp.sqrt(1 + x * x)),
        scalar("branch points", jnp.arctan),
        scalar("branch points", jax.nn.softplus),
        scalar("branch points", lambda x: (2 + x) ** 2.5),
        Function("branch points", lambda x: jnp.arctan2(x[1], 2 + x[0]), 2),
        Function("branch points", lambda x: jnp.log(2 + x @ x) * jnp.sqrt(3 + x[0]), 10),
        scalar("oscillations", lambda x: jnp.sin(5 * x), **entire),
        scalar("oscillations", lambda x: jnp.exp(-x) * jnp.cos(4 * x), **entire),
        scalar("oscillations", lambda x: jnp.sin(x) + 0.1 * jnp.sin(7 * x), **entire),
        scalar("oscillations", lambda x: jnp.sin(3 * x * x + x), **entire),
        Function("oscillations", lambda x: jnp.sin(3 * x[0]) * jnp.cos(2 * x[1]), 2, **entire),
        Function("oscillations", lambda x: jnp.sum(jnp.sin(x * jnp.roll(x, 1) + 2 * x)), 5, **entire),
        scalar("odd and even", jnp.sin, **centred, **entire),
        scalar("odd and even", jnp.cos, **centred, **entire),
        scalar("odd and even", lambda x: 1 / jnp.cosh(x), **centred),
        scalar("odd and even", jnp.arcsinh, **centred),
        Function("odd and even", lambda x: jnp.log(1 + x @ x), 3, **centred),
        Function("odd and even", lambda x: jnp.tanh(x[0] + jnp.sin(x[1])), 2, **centred),
        scalar("gaps", lambda x: x / (1 + x**3), **centred),
        scalar("gaps", lambda x: jnp.log(1 + x**3), **centred),
        scalar("gaps", lambda x: jnp.sqrt(1 + x**4), **centred),
        scalar("gaps", lambda x: x + jnp.arctan(x**2), **centred),
        Function("networks", network(1, jnp.tanh, 0)),
        Function("networks", network(1, jax.nn.softplus, 1)),
        Function("networks", network(3, jax.nn.silu, 2), 3),
        Function("networks", network(2, jnp.tanh, 3), 2),
        Function("networks", network(10, jnp.tanh, 4), 10),
        Function("networks", network(5, jax.nn.sigmoid, 5), 5),
        Function("least squares", least_squares(lambda t, x: (1 + x[0]) * jnp.exp(-x[1] * t), 2, 0), 2, **entire),
        Function("least squares", least_squares(lambda t, x: (1 + x[0]) * t / (2 + x[1] + t), 2, 1), 2),
        Function("least squares", least_squares(lambda t, x: (x[0] + x[1] * t) / (3 + x[2] * t), 3, 2), 3),
        Function("least squares", least_squares(lambda t, x: x[0] * jnp.sin((2 + x[1]) * t + x[2]), 3, 3), 3, **entire),
        Function("least squares", least_squares(lambda t, x: x[:2] @ jnp.exp(x[2:4] * t) + x[4], 5, 4), 5, **entire),
        Function("least squares", least_squares(lambda t, x: x[:5] @ jnp.tanh(t + x[5:]), 10, 5), 10),
    ]


class Rays(NamedTuple):
    """Query points on rays from each expansion point. The leading axes are expansion points, rays and distances."""

    f: object  # the function, with each coordinate and the output rescaled at random
    points: np.ndarray
    offsets: np.ndarray
    fractions: np.ndarray  # each query's distance, as a fraction of `radius` along its ray
    terms: np.ndarray  # the terms of the Taylor series at each offset, by degree
    truth: np.ndarray


def radius(series, is_entire):
    """The radius of convergence, by the root test; for an entire f, where terms 3 and 4 overtake terms 1 and 2."""
    size = np.abs(series)
    if is_entire:
        steps = np.geomspace(1e-3, 1e3, 600)
        terms = size[:5, None] * steps ** np.arange(5)[:, None]
        return steps[np.flatnonzero(terms[3:].max(axis=0) < terms[1:3].max(axis=0)).max(initial=0)]
    low, high = (start + np.argmax(size[start : start + 6]) for start in (25, 55))
    return (size[low] / size[high]) ** (1 / (high - low))


def rays(function, seed, num_points=10, num_rays=4):
    rng = np.random.default_rng(seed)
    units, scale = 10 ** rng.uniform(-2, 2, function.dim), 10 ** rng.uniform(-3, 3)

    def f(x):
        return scale * function.f(x / units)

    points = function.spread * rng.uniform(-1, 1, (num_points, function.dim)) * units
    directions = rng.normal(size=(num_points, num_rays, function.dim))
    directions *= units / np.linalg.norm(directions, axis=-1, keepdims=True)

    def along(point, direction):
        return tj.derivatives(lambda t: f(point + t * direction), 0.0, 60).coefficients

    series = np.asarray(jax.jit(jax.vmap(jax.vmap(along, (None, 0))))(points, directions))
    radii = np.apply_along_axis(radius, -1, series, function.is_entire)
    shape = (num_points, num_rays, 5)
    fractions = np.concatenate([rng.uniform(0.05, 0.5, shape), rng.uniform(0.8, 1.5, shape)], axis=-1)
    steps = fractions * radii[..., None]
    offsets = steps[..., None] * directions[:, :, None]
    truth = jax.jit(jax.vmap(f))((points[:, None, None] + offsets).reshape(-1, function.dim)).reshape(steps.shape)
    return Rays(
        f, points, offsets, fractions, series[:, :, None, :15] * steps[..., None] ** np.arange(15), np.asarray(truth)
    )
