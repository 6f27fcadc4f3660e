"""Curve fits and likelihoods with simulated data. Each is written once, for NumPy, Numba and JAX."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree


class Model(NamedTuple):
    cost: Callable  # takes the array module, and gives f(parameters, x, y)
    start: np.ndarray
    data: tuple
    residuals: Callable | None = None  # for a curve fit: parameters ↦ standardised residuals, in NumPy
    is_jax_only: bool = False


def curve_fit(curve, truth, x, noise):
    """A least-squares `Model` with simulated data. `curve(xp)` is the curve (p, x) ↦ y in the array module `xp`."""
    y = curve(np)(np.array(truth), x) + noise * np.random.default_rng(0).normal(size=len(x))

    def cost(xp, jit=lambda function: function):
        values = jit(curve(xp))
        return lambda p, x, y: xp.sum((values(p, x) - y) ** 2) / (2 * noise**2)

    return Model(cost, 1.02 * np.array(truth), (x, y), lambda p: (curve(np)(p, x) - y) / noise)


def peaks(count):
    def curve(xp):
        def values(p, x):
            offsets = (x[:, None] - p[None, count : 2 * count]) / p[None, 2 * count : 3 * count]
            return xp.sum(p[None, :count] * xp.exp(-(offsets**2) / 2), axis=1) + p[-1]

        return values

    truth = [*np.linspace(1, 2, count), *(3 * np.arange(count)), *np.linspace(0.6, 1, count), 0.3]
    return curve_fit(curve, truth, np.linspace(-4, 3 * count + 1, 40 * count), 0.15)


def design_matrix(rng, size, dim):
    """An intercept, and standard normal features."""
    return np.column_stack([np.ones(size), rng.normal(size=(size, dim - 1))])


def regression(kind, dim, size):
    rng = np.random.default_rng(0)
    x = design_matrix(rng, size, dim)
    linear = x @ rng.normal(size=dim) / dim**0.5
    y = rng.poisson(np.exp(linear)) if kind == "Poisson" else rng.random(size) < 1 / (1 + np.exp(-linear))

    def poisson(xp, jit=None):
        return lambda p, x, y: xp.sum(xp.exp(x @ p) - y * (x @ p))

    def logistic(xp, jit=None):
        def cost(p, x, y):
            linear = x @ p
            return xp.sum(xp.logaddexp(0.0, linear) - y * linear)

        return cost

    return Model(poisson if kind == "Poisson" else logistic, np.zeros(dim), (x, y.astype(float)))


def variance_component(groups=8, size=5):
    """A one-way random-effects model, in the mean and the logs of the stds between and within groups."""
    rng = np.random.default_rng(0)
    y = 1 + rng.normal(size=(groups, 1)) + rng.normal(size=(groups, size))

    def cost(xp, jit=None):
        def f(p, means, squares):
            within = xp.exp(2 * p[2])
            total = xp.exp(2 * p[1]) + within / size
            between = xp.sum(xp.log(total) + (means - p[0]) ** 2 / total)
            return (between + xp.sum((size - 1) * xp.log(within) + squares / within)) / 2

        return f

    return Model(cost, np.zeros(3), (y.mean(axis=1), size * y.var(axis=1)))


def robust_regression(dim=6, size=60):
    """A NumPyro model with Student's t errors and an unknown scale, in its unconstrained variables."""
    import numpyro
    from numpyro import distributions
    from numpyro.infer.util import potential_energy

    def model(x, y):
        weights = numpyro.sample("weights", distributions.Normal(0, 5).expand([dim]).to_event(1))
        scale = numpyro.sample("scale", distributions.HalfNormal(2))
        numpyro.sample("y", distributions.StudentT(4, x @ weights, scale), obs=y)

    rng = np.random.default_rng(0)
    x = rng.normal(size=(size, dim))
    unravel = ravel_pytree({"weights": jnp.zeros(dim), "scale": jnp.zeros(())})[1]

    def cost(xp):
        return lambda p, x, y: potential_energy(model, (x, y), {}, unravel(p))

    return Model(cost, np.zeros(dim + 1), (x, x @ rng.normal(size=dim) + rng.standard_t(4, size)), is_jax_only=True)


def weibull_survival(dim=8, size=300):
    """Censored lifetimes, in the regression weights of the log scale and the log of the shape."""
    rng = np.random.default_rng(0)
    x = design_matrix(rng, size, dim)
    lifetimes = np.exp(x @ rng.normal(size=dim) / dim**0.5) * rng.weibull(1.5, size)

    def cost(xp, jit=None):
        def f(p, x, log_times, died):
            z = xp.exp(p[-1]) * (log_times - x @ p[:-1])
            return xp.sum(xp.exp(z) - died * (z + p[-1]))

        return f

    return Model(cost, np.zeros(dim + 1), (x, np.log(np.minimum(lifetimes, 2)), 1.0 * (lifetimes < 2)))


def heteroscedastic(dim=10, size=400):
    """A linear regression whose log noise level is linear in the same features."""
    rng = np.random.default_rng(0)
    x = design_matrix(rng, size, dim)
    y = x @ rng.normal(size=dim) + np.exp(x @ rng.normal(size=dim) / dim) * rng.normal(size=size)

    def cost(xp, jit=None):
        def f(p, x, y):
            log_noise = x @ p[dim:]
            return xp.sum(log_noise + (y - x @ p[:dim]) ** 2 * xp.exp(-2 * log_noise) / 2)

        return f

    return Model(cost, np.zeros(2 * dim), (x, y))


TUNED_ON = {
    "Michaelis-Menten": lambda: curve_fit(
        lambda xp: lambda p, x: p[0] * x / (p[1] + x), [2.0, 1.5], np.linspace(0.2, 4, 12), 0.1
    ),
    "two decays": lambda: curve_fit(
        lambda xp: lambda p, x: p[0] * xp.exp(-p[1] * x) + p[2] * xp.exp(-p[3] * x),
        [2.0, 3.0, 1.0, 0.5],
        np.linspace(0, 5, 100),
        0.05,
    ),
    "3 peaks": lambda: peaks(3),
    "9 peaks": lambda: peaks(9),
    "logistic, 100 rows": lambda: regression("logistic", 5, 100),
    "logistic, 1,000 rows": lambda: regression("logistic", 30, 1000),
    "Poisson, 200 rows": lambda: regression("Poisson", 12, 200),
    "variance component": variance_component,
    "NumPyro": robust_regression,
}
HELD_OUT = {
    "dose-response": lambda: curve_fit(
        lambda xp: lambda p, x: p[0] + p[1] / (1 + xp.exp(p[2] * (p[3] - x))),
        [0.2, 1.0, 1.5, 0.3],
        np.linspace(-3, 3, 24),
        0.05,
    ),
    "damped oscillation": lambda: curve_fit(
        lambda xp: lambda p, x: p[0] * xp.exp(-p[1] * x) * xp.cos(p[2] * x + p[3]) + p[4],
        [1.0, 0.3, 3.0, 0.5, 0.2],
        np.linspace(0, 8, 120),
        0.1,
    ),
    "Weibull survival": weibull_survival,
    "heteroscedastic": heteroscedastic,
}
