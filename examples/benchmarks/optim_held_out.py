"""Optimisation problems held out from tuning: some from CUTEst, curve fits like NIST's, and likelihoods."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optim_problems
from optim_problems import Problem, count

HELD_OUT = []
squares = functools.partial(optim_problems.problem, into=HELD_OUT)
fit = functools.partial(optim_problems.fit, into=HELD_OUT)


def general(x0):
    return lambda f: HELD_OUT.append(Problem(f.__name__, f, np.array(x0, float)))


@squares([-1.2, 1])
def cube(x):
    return x[0] - 1, 10 * (x[1] - x[0] ** 3)


@squares([2, 0])
def denschnf(x):
    return 2 * (x[0] + x[1]) ** 2 + (x[0] - x[1]) ** 2 - 8, 5 * x[0] ** 2 + (x[1] - 3) ** 2 - 9


@squares([4.712389, -1])
def sineval(x):
    return 1e3**0.5 * (x[1] - jnp.sin(x[0])), x[0] / 2


@squares([1, 2, 0])
def engval2(x):
    a, b, c = x
    spheres = a**2 + b**2 + c**2 - 1, a**2 + b**2 + (c - 2) ** 2 - 1
    return *spheres, a + b + c - 1, a + b - c + 1, a**3 + 3 * b**2 + (5 * c - a + 1) ** 2 - 36


@squares(count(20) / 21, 0, 3.98662)
def chained_rosenbrock(x):
    return 10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]


@squares(np.full(36, 4))
def liarwhd(x):
    return 2 * (x**2 - x[0]), x - 1


@squares(np.ones(50))
def tridia(x):
    return x[0] - 1, np.sqrt(count(50)[1:]) * (2 * x[1:] - x[:-1])


@fit(np.linspace(0.5, 6, 54), [0.17, 5.2e-3, 1.2e-2], [0.1, 0.01, 0.02])
def chwirut(x, t):
    return jnp.exp(-x[0] * t) / (x[1] + x[2] * t)


@fit(np.linspace(9, 79, 9), [72.5, 2.6, 0.067], [100, 1, 0.1])
def ratkowsky(x, t):
    return x[0] / (1 + jnp.exp(x[1] - x[2] * t))


@fit(np.linspace(1.3, 1.7, 6), [0.77, 3.86], [1, 5])
def power_law(x, t):
    return x[0] * t ** x[1]


@fit(np.linspace(1, 250, 250), [99, 0.0105, 100, 67, 23], [97, 0.009, 90, 60, 20])
def peak_on_decay(x, t):
    return x[0] * jnp.exp(-x[1] * t) + x[2] * jnp.exp(-(((t - x[3]) / x[4]) ** 2))


@general(np.ones(100))
def arwhead(x):
    return jnp.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)


@general(np.ones(25))
def bdqrtic(x):
    window = x[:-4] ** 2 + 2 * x[1:-3] ** 2 + 3 * x[2:-2] ** 2 + 4 * x[3:-1] ** 2 + 5 * x[-1] ** 2
    return jnp.sum((3 - 4 * x[:-4]) ** 2 + window**2)


@general([0.1, -1])
def cliff(x):
    return (0.01 * x[0] - 0.03) ** 2 - x[0] + x[1] + jnp.exp(20 * (x[0] - x[1]))


@general([-5, -7])
def hairy(x):
    fur = 30 * jnp.sin(7 * x[0]) ** 2 * jnp.cos(7 * x[1]) ** 2
    return fur + 100 * jnp.sqrt(0.01 + (x[0] - x[1]) ** 2) + 100 * jnp.sqrt(0.01 + x[0] ** 2)


@general([1.1, 1.1])
def six_hump_camel(x):
    return (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2 + x[0] * x[1] + (4 * x[1] ** 2 - 4) * x[1] ** 2


_random = np.random.default_rng(0)
FEATURES, WEIGHTS = _random.normal(size=(200, 12)) * np.geomspace(0.1, 10, 12), _random.normal(size=12)
SCORES = FEATURES @ (WEIGHTS / np.geomspace(0.1, 10, 12)) / 3
LABELS, COUNTS = np.sign(SCORES + _random.logistic(size=200)), _random.poisson(np.exp(SCORES))
TARGETS, WAITS = SCORES + 0.3 * _random.standard_t(2, 200), _random.weibull(1.7, 200) * 40


@general(np.zeros(12))
def logistic_regression(x):
    return jnp.sum(jax.nn.softplus(-LABELS * (FEATURES @ x))) + 0.01 * x @ x


@general(np.zeros(12))
def poisson_regression(x):
    return jnp.sum(jnp.exp(FEATURES @ x) - COUNTS * (FEATURES @ x))


@general(np.zeros(13))
def student_regression(x):
    return jnp.sum(2 * jnp.log1p(((TARGETS - FEATURES @ x[1:]) * jnp.exp(-x[0])) ** 2 / 3) + x[0])


@general([1, 10])
def weibull_likelihood(x):
    return jnp.sum((WAITS / x[1]) ** x[0] - (x[0] - 1) * jnp.log(WAITS / x[1]) - jnp.log(x[0] / x[1]))
