"""The problems on which the optimisers were tuned: those of Moré, Garbow and Hillstrom, and six curve fits."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Problem(NamedTuple):
    name: str
    f: Callable
    x0: np.ndarray
    minima: tuple[float, ...] = ()  # the known values of f at its local minima
    residuals: Callable | None = None  # if f is the sum of their squares

    def is_solved_by(self, x):
        """Whether f(x) is a known minimum value or, if none is known, Newton's step predicts a negligible decrease."""
        value = float(self.f(jnp.asarray(x)))
        if self.minima:
            return any(abs(value - least) <= 1e-4 * least + 1e-8 for least in self.minima)
        gradient, hessian = (np.asarray(each) for each in _derivatives(self.f, x))
        if not np.all(np.isfinite(hessian)) or np.linalg.eigvalsh(hessian)[0] <= 0:
            return False
        return gradient @ np.linalg.solve(hessian, gradient) <= 1e-8 * max(1, abs(value))


_derivatives = jax.jit(lambda f, x: (jax.grad(f)(x), jax.hessian(f)(x)), static_argnums=0)
TUNED_ON = []


def problem(x0, *minima, into=TUNED_ON):
    """Register the sum of squares of a function's residuals."""

    def register(residuals):
        def f(x):
            return sum(jnp.sum(part**2) for part in jax.tree.leaves(residuals(x)))

        into.append(Problem(residuals.__name__, f, np.array(x0, float), minima or (0,), residuals))

    return register


def count(n):
    return np.arange(1.0, n + 1)


def numbers(text):
    return np.array(text.split(), float)


@problem([-1.2, 1])
def rosenbrock(x):
    return 10 * (x[1] - x[0] ** 2), 1 - x[0]


@problem([0.5, -2], 0, 48.9842)
def freudenstein_roth(x):
    return x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1], x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1]


@problem([0, 1])
def powell_badly_scaled(x):
    return 1e4 * x[0] * x[1] - 1, jnp.sum(jnp.exp(-x)) - 1.0001


@problem([1, 1])
def brown_badly_scaled(x):
    return x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2


@problem([1, 1])
def beale(x):
    return tuple(y - x[0] * (1 - x[1] ** i) for i, y in ((1, 1.5), (2, 2.25), (3, 2.625)))


@problem([0.3, 0.4], 124.362)
def jennrich_sampson(x):
    i = count(10)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


@problem([-1, 0, 0])
def helical_valley(x):
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return 10 * (x[2] - 10 * turns), 10 * (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]


@problem([1, 1, 1], 8.21487e-3)
def bard(x):
    y, u = numbers(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.1 4.39"), count(15)
    return y - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


@problem([0.4, 1, 0], 1.12793e-8)
def gaussian(x):
    y = numbers(".0009 .0044 .0175 .054 .1295 .242 .3521 .3989 .3521 .242 .1295 .054 .0175 .0044 .0009")
    return x[0] * jnp.exp(-x[1] * ((8 - count(15)) / 2 - x[2]) ** 2 / 2) - y


@problem([0.02, 4000, 250], 87.9458)
def meyer(x):
    y = numbers("34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872")
    return x[0] * jnp.exp(x[1] / (45 + 5 * count(16) + x[2])) - y


@problem([5, 2.5, 0.15])
def gulf(x):
    t = count(99) / 100
    return jnp.exp(-(jnp.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


@problem([0, 10, 20])
def box(x):
    t = count(10) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def _powell(a, b, c, d):
    return a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2


@problem([3, -1, 0, 1])
def powell_singular(x):
    return _powell(*x)


@problem([-3, -1, -3, -1])
def wood(x):
    a, b, c, d = x
    return 10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, 10**0.5 * (b + d - 2), (b - d) / 10**0.5


@problem([0.25, 0.39, 0.415, 0.39], 3.07505e-4)
def kowalik_osborne(x):
    y = numbers(".1957 .1947 .1735 .16 .0844 .0627 .0456 .0342 .0323 .0235 .0246")
    u = numbers("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@problem([25, 5, -5, -1], 85822.2)
def brown_dennis(x):
    t = count(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


@problem([0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5)
def osborne(x):
    y = numbers(
        "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 "
        "558 538 522 506 490 478 467 457 448 438 431 424 420 414 411 406"
    )
    t = 10 * (count(33) - 1)
    return y / 1000 - x[0] - x[1] * jnp.exp(-t * x[3]) - x[2] * jnp.exp(-t * x[4])


@problem([1, 2, 1, 1, 1, 1], 0, 5.65565e-3)
def biggs(x):
    t = count(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


@problem(np.zeros(6), 2.28767e-3)
def watson(x):
    powers = np.vander(count(29) / 29, 6, increasing=True)
    return powers[:, :5] @ (count(5) * x[1:]) - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1


@problem([-1.2, 1] * 5)
def extended_rosenbrock(x):
    return 10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]


@problem([3, -1, 0, 1] * 3)
def extended_powell(x):
    return _powell(*x.reshape(-1, 4).T)


@problem(count(10), 7.08765e-5)
def penalty_1(x):
    return 1e-5**0.5 * (x - 1), jnp.sum(x**2) - 0.25


@problem(np.full(10, 0.5), 2.93660e-4)
def penalty_2(x):
    grown, y = jnp.exp(x / 10), np.exp(count(10) / 10)
    pairs, singles = grown[1:] + grown[:-1] - y[1:] - y[:-1], grown[1:] - np.exp(-0.1)
    return x[0] - 0.2, 1e-5**0.5 * pairs, 1e-5**0.5 * singles, count(10)[::-1] @ x**2 - 1


@problem(1 - count(10) / 10)
def variably_dimensioned(x):
    total = count(10) @ (x - 1)
    return x - 1, total, total**2


@problem(np.full(10, 0.1), 0, 2.79506e-5)
def trigonometric(x):
    return 10 - jnp.sum(jnp.cos(x)) + count(10) * (1 - jnp.cos(x)) - jnp.sin(x)


@problem(np.full(10, 0.5), 0, 1)
def brown_almost_linear(x):
    return x[:-1] + jnp.sum(x) - 11, jnp.prod(x) - 1


GRID = count(10) / 11


@problem(GRID * (GRID - 1))
def boundary_value(x):
    padded = jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + (x + GRID + 1) ** 3 / (2 * 11**2)


@problem(GRID * (GRID - 1))
def integral_equation(x):
    green = np.minimum.outer(GRID, GRID) * (1 - np.maximum.outer(GRID, GRID))
    return x + green @ (x + GRID + 1) ** 3 / 22


@problem(-np.ones(10))
def broyden_tridiagonal(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


@problem(-np.ones(10))
def broyden_banded(x):
    band = np.tri(10, k=1) - np.tri(10, k=-6) - np.eye(10)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


@problem(np.ones(10), 20 * 19 / (2 * 41))
def linear_rank_one(x):
    return count(20) * (count(10) @ x) - 1


@problem(count(8) / 9, 3.51687e-3)
def chebyquad(x):
    chebyshev = [jnp.ones_like(x), 2 * x - 1]
    while len(chebyshev) <= 8:
        chebyshev.append(2 * chebyshev[1] * chebyshev[-1] - chebyshev[-2])
    integrals = np.array([0 if i % 2 else 1 / (1 - i * i) for i in range(1, 9)])
    return jnp.mean(jnp.stack(chebyshev[1:]), axis=1) - integrals


def fit(t, truth, x0, into=TUNED_ON):
    """Register a fit to data that the curve matches exactly at the parameters `truth`."""

    def register(curve):
        def residuals(x):
            return curve(x, t) - curve(np.array(truth), t)

        residuals.__name__ = curve.__name__
        problem(x0, into=into)(residuals)

    return register


@fit(np.linspace(50, 800, 14), [240, 5.5e-4], [500, 1e-4])
def saturation(x, t):
    return x[0] * (1 - jnp.exp(-x[1] * t))


@fit(np.linspace(0, 5e-3, 30), [2e3, 900, 0.5], [500, 200, 0])
def fast_decay(x, t):
    return x[0] * jnp.exp(-x[1] * t) + x[2]


@fit(np.geomspace(0.1, 3e3, 40), [300, 0.5, 4, 1e-3], [100, 1, 1, 3e-3])
def two_decays(x, t):
    return x[0] * jnp.exp(-x[1] * t) + x[2] * jnp.exp(-x[3] * t)


@fit(np.linspace(0, 100, 25), [1e-3, 0.12], [1, 0.03])
def growth(x, t):
    return x[0] * jnp.exp(x[1] * t)


@fit(np.geomspace(1e-7, 1e-4, 20), [3e3, 5e-6], [100, 1e-4])
def michaelis_menten(x, t):
    return x[0] * t / (x[1] + t)


@fit(np.linspace(10, 370, 40), [1.7, -0.14, 2.6e-3, -1.7e-3, 2.2e-5], [2, -0.1, 3e-3, -1e-3, 1e-5])
def rational_quadratic(x, t):
    return (x[0] + x[1] * t + x[2] * t**2) / (1 + x[3] * t + x[4] * t**2)
