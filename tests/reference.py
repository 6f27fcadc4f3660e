"""Reference implementations in mpmath, which share no code or formula with the library."""

import functools
import itertools
import math

import mpmath as mp
import numpy as np

import taylorjax as tj


def multi_indices(dim, order):
    return [
        tuple(variables.count(i) for i in range(dim))
        for degree in range(order + 1)
        for variables in itertools.combinations_with_replacement(range(dim), degree)
    ]


def factorial(alpha):
    return math.prod(map(math.factorial, alpha))


def taylor_coefficients(f, a, order):
    """The Taylor coefficients of f at the point a, by finite differences in high precision."""
    a = [mp.mpf(float(x)) for x in np.ravel(a)]
    return np.array([float(mp.re(mp.diff(f, a, alpha)) / factorial(alpha)) for alpha in multi_indices(len(a), order)])


def _z(lam, x, y):
    return mp.fsum(scale * s * t for scale, s, t in zip(lam, x, y))


def _cosh_coefficient(p):
    return mp.factorial(p) ** 2 / mp.factorial(2 * p)


def _log_cosh_coefficient(p):
    return float(mp.log(_cosh_coefficient(p)))


def _mixed_coefficient(alpha):
    return factorial(alpha) * math.factorial(alpha[0])


# Each kernel's constructor, and its closed form at σ = 1.
KERNELS = {
    "exponential": (tj.Exponential, lambda *args: mp.exp(_z(*args))),
    "bessel": (tj.Bessel, lambda *args: mp.hyp0f1(1, _z(*args))),
    "szego": (tj.Szego, lambda *args: 1 / (1 - _z(*args))),
    "bergman": (tj.Bergman, lambda *args: 1 / (1 - _z(*args)) ** 2),
    "polynomial": (functools.partial(tj.Polynomial, 7), lambda *args: (1 + _z(*args)) ** 7),
    "inner_product": (
        functools.partial(tj.InnerProductKernel, _log_cosh_coefficient, log=True, max_terms=80),
        lambda *args: mp.hyp0f1(0.5, _z(*args) / 4),
    ),
    "general": (
        functools.partial(tj.TaylorKernel, _mixed_coefficient, max_terms=3000),
        lambda lam, x, y: mp.exp(_z(lam[1:], x[1:], y[1:])) / (1 - lam[0] * x[0] * y[0]),
    ),
    "gaussian": (
        tj.Gaussian,
        lambda lam, x, y: mp.exp(-mp.fsum(scale * (s - t) ** 2 for scale, s, t in zip(lam, x, y)) / 2),
    ),
}


class DenseGP:
    """Textbook conditioning, given the data's covariance matrix and their covariance with f(x)."""

    def __init__(self, kernel, gram, cross, residual, noise=0.0):
        noise = np.broadcast_to(noise, len(residual))
        self.gram = mp.matrix(gram) + mp.diag([mp.mpf(float(level)) ** 2 for level in noise])
        self.inverse = self.gram**-1
        self.kernel, self.residual = kernel, mp.matrix(list(residual))
        self.cross = functools.cache(lambda x: mp.matrix(cross(x)))

    def mean(self, x):
        return float((self.cross(x).T * self.inverse * self.residual)[0])

    def covariance(self, x, y):
        return float(self.kernel(x, y) - (self.cross(x).T * self.inverse * self.cross(y))[0])

    def neg_log_likelihood(self):
        fit = (self.residual.T * self.inverse * self.residual)[0]
        return float(fit + mp.log(mp.det(self.gram)) + len(self.residual) * mp.log(2 * mp.pi)) / 2


@functools.cache
def derivative_covariances(name, sigma, lam, order):
    """The kernel, the Gram matrix and the cross-covariance of the derivatives at 0, by finite differences."""
    dim, alphas = len(lam), multi_indices(len(lam), order)

    def kernel(x, y):
        return mp.mpf(sigma) ** 2 * KERNELS[name][1](*([mp.mpf(t) for t in v] for v in (lam, x, y)))

    gram = [[mp.diff(lambda *v: kernel(v[:dim], v[dim:]), [0] * 2 * dim, p + q) for q in alphas] for p in alphas]
    return kernel, gram, lambda x: [mp.diff(lambda *y: kernel(x, y), [0] * dim, alpha) for alpha in alphas]
