import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
import scipy.optimize
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from reference import DenseGP

import taylorjax as tj


def hermite(p, x):
    return mp.hermite(p, x / mp.sqrt(2)) / mp.sqrt(2) ** p


def mehler(rho, x, y):
    rho, x, y = map(mp.mpf, (rho, x, y))
    return mp.exp(-(rho**2 * (x**2 + y**2) - 2 * rho * x * y) / (2 * (1 - rho**2))) / mp.sqrt(1 - rho**2)


def sobolev(s, x, y):
    return 1 + (-1) ** (s + 1) * mp.bernpoly(2 * s, abs(mp.mpf(x) - y)) / mp.factorial(2 * s)


def wave(p, x):
    return 1 if p == 0 else 2 * (mp.cos if p > 0 else mp.sin)(2 * mp.pi * abs(p) * x)


def dense_by_quadrature(name, indices, values, noise):
    """The data are integrals of f, so their covariances are integrals of the kernel's closed form."""
    if name == "mehler":
        nodes, weights = np.polynomial.hermite_e.hermegauss(70)
        rows = np.array([[float(hermite(p, x)) for x in nodes] for p in indices]) * weights / np.sqrt(2 * np.pi)

        def kernel(x, y):
            return 4 * mehler(0.4, x, y)

        def cross(x):
            return rows @ [float(kernel(x, y)) for y in nodes]
    else:
        nodes, weights = np.polynomial.legendre.leggauss(24)
        nodes, weights = (nodes + 1) / 2, weights / 2
        rows = np.array([[float(wave(p, x)) for x in nodes] for p in indices]) * weights

        def kernel(x, y):
            return 4 * sobolev(1, x, y)

        def cross(x):
            sides = np.append(x * nodes, x + (1 - x) * nodes), np.append(x * weights, (1 - x) * weights)
            return [float(mp.fsum(w * kernel(x, y) * wave(p, y) for y, w in zip(*sides))) for p in indices]

    gram = rows @ np.array([cross(x) for x in nodes])
    return DenseGP(kernel, gram.tolist(), lambda x: list(cross(x)), values, noise or 0.0)


@pytest.mark.parametrize("noise", [None, 0.2])
@pytest.mark.parametrize(
    ("name", "kernel", "indices"),
    [("mehler", tj.Mehler(0.4, 2.0), [3, 0, 1]), ("periodic", tj.Periodic(1, 2.0), [2, -1, 0])],
)
@pytest.mark.sweep
def test_agrees_with_dense_conditioning(name, kernel, indices, noise):
    values, xs = [0.3, -1.0, 0.7], np.array([0.1, 0.85])
    dense = dense_by_quadrature(name, indices, values, noise)
    data = tj.Coefficients.from_values(values, indices)
    post = tj.condition(kernel, data, noise=noise)
    assert_allclose(post.mean(xs), [dense.mean(x) for x in xs], rtol=1e-9)
    assert_allclose(post.covariance(xs[:, None], xs), [[dense.covariance(x, y) for y in xs] for x in xs], rtol=1e-9)
    assert_allclose(tj.neg_log_likelihood(kernel, data, noise=noise), dense.neg_log_likelihood(), rtol=1e-9)
    assert_allclose(kernel(*xs), float(dense.kernel(*xs)), rtol=1e-12)


@pytest.mark.parametrize("order", [0, 5, 60])
@pytest.mark.sweep
def test_mehler_tails_keep_their_relative_accuracy(order):
    for rho in (0.01, 0.5, 0.9, 0.995):
        post = tj.expand_hermite(np.ones(order + 1), order, tj.Mehler(rho, 1.0))
        for x, y in [(0.0, 0.0), (1.3, 1.3), (7.0, 7.0), (20.0, 20.0), (0.4, -1.1), (0.5, 6.0)]:
            with mp.workdps(250):
                terms = (mp.mpf(rho) ** p * hermite(p, x) * hermite(p, y) / mp.factorial(p) for p in range(order + 1))
                want = float(mehler(rho, x, y) - mp.fsum(terms))
            assert_allclose(post.variance(x) if x == y else post.covariance(x, y), want, rtol=1e-10)
    assert post.variance(1e30) == np.inf


@pytest.mark.parametrize(("s", "order"), [(1, 0), (1, 200), (2, 10), (6, 3), (20, 100)])
@pytest.mark.sweep
def test_periodic_tails_keep_their_relative_accuracy(s, order):
    post = tj.expand_fourier(np.ones(2 * order + 1), order, tj.Periodic(s, 1.0))
    for x, y in [(0.3, 0.3), (0.3, 0.3 + 1e-7), (0.1, 0.6123), (0.0, 0.9991)]:
        with mp.workdps(200):
            terms = (wave(p, mp.mpf(x) - y) / (2 * mp.pi * p) ** (2 * s) for p in range(1, order + 1))
            want = float(sobolev(s, x, y) - 1 - mp.fsum(terms))
        assert_allclose(post.variance(x) if x == y else post.covariance(x, y), want, rtol=1e-10)
    assert post.variance(1.5) == np.inf


def test_fourier_data_of_the_non_periodic_exponential():
    p = np.arange(-10, 11)
    exact = (np.e - 1) * np.where(p == 0, 1, np.where(p > 0, 2, 4 * np.pi * p) / (4 * np.pi**2 * p**2 + 1))
    post, xs = tj.expand_fourier(jnp.exp, 10, tj.Periodic(2)), np.linspace(0, 1, 20_001)
    assert_allclose(post(xs), tj.expand_fourier(exact, 10, tj.Periodic(2))(xs), rtol=1e-12)
    assert_allclose(post.kernel.sigma**2, 4271.196297, rtol=1e-9)
    low, high = post.interval(xs)
    assert post.status == 0 and round(float(np.mean((low <= np.exp(xs)) & (np.exp(xs) <= high))), 2) == 0.87


def test_hermite_data_of_the_exponential():
    post, xs = tj.expand_hermite(jnp.exp, 12, tj.Mehler(0.3)), np.linspace(-3, 3, 7)
    assert post.status == 0
    assert_allclose(post(xs), tj.expand_hermite(np.full(13, np.exp(0.5)), 12, tj.Mehler(0.3))(xs), rtol=1e-10)


@pytest.mark.parametrize("expand", [tj.expand_fourier, tj.expand_hermite])
def test_quadrature_flags_a_jump(expand):
    assert expand(lambda x: jnp.where(x > 0.3137, 1.0, 0.0), 3).status == tj.Status.INACCURATE


def test_a_prior_mean_is_subtracted_and_restored():
    with_mean = tj.expand_fourier(lambda x: jnp.stack([jnp.exp(x), x]), [-2, 0, 5], prior_mean=lambda x: x**2)
    without = tj.expand_fourier(lambda x: jnp.exp(x) - x**2, [-2, 0, 5])
    assert_allclose((with_mean.mean(0.3)[0] - 0.09, with_mean.variance(0.3)[0]), without(0.3))


@pytest.mark.parametrize(("kind", "shape"), [(tj.Periodic, 3), (tj.Mehler, 0.2)])
@pytest.mark.slow
def test_sigma_under_noise_minimises_the_likelihood(kind, shape):
    data = tj.Coefficients.from_values(0.1 ** np.arange(8) + 1e-3 * np.random.default_rng(0).normal(size=8), range(8))

    def objective(log_sigma):
        return float(tj.neg_log_likelihood(kind(shape, np.exp(log_sigma)), data, noise=1e-3))

    fitted, grid = tj.fit(kind(shape), data, noise=1e-3), np.linspace(-10, 15, 101)
    start = grid[np.argmin([objective(t) for t in grid])]
    best = scipy.optimize.minimize_scalar(objective, (start - 0.25, start, start + 0.25)).x
    assert fitted.status == 0
    assert_allclose(fitted.kernel.sigma, np.exp(best), rtol=1e-6)


@pytest.mark.slow
def test_taylor_data_are_a_case_of_the_general_construction():
    powers = np.arange(6)
    own = tj.OrthogonalKernel(
        lambda x: (0.7**0.5 * x) ** powers,
        gamma=0.7 ** (powers / 2) * np.cumprod(np.maximum(powers, 1)),
        tail=lambda x, y: (0.7 * x * y) ** 6 / (1 - 0.7 * x * y),
    )
    values, xs = [1.0, 2.0, -1.0, 3.0], np.array([-0.4, 0.9])
    posts = [
        tj.condition(tj.fit(kernel, data, noise=0.1).kernel, data, noise=0.1)
        for kernel, data in [
            (own, tj.Coefficients.from_values(values, range(4))),
            (tj.Szego(lam=0.7), tj.Derivatives.from_values(0.0, values, 3)),
        ]
    ]
    assert_allclose(*((*post(xs), post.covariance(xs, -xs)) for post in posts), rtol=1e-9)


@pytest.mark.slow
def test_transformations():
    def spread(rho, rate, x):
        post = tj.expand_hermite(lambda t: jnp.sin(rate * t), 3, tj.Mehler(rho))
        return post.mean(x) + post.std(x) + tj.expand_fourier(lambda t: t * rate, 2).covariance(x, 0.2)

    check_grads(jax.jit(spread), (0.4, 1.2, 0.7), order=1, modes=["rev"], eps=1e-6)
    statuses = jax.vmap(lambda rho: tj.expand_hermite(jnp.sin, 3, tj.Mehler(rho, 1.0)).status)(jnp.array([0.5, 1.5]))
    assert statuses.tolist() == [0, tj.Status.INVALID_HYPERPARAMETER]
