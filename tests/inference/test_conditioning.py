import chex
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import KERNELS, DenseGP, derivative_covariances, factorial, multi_indices, taylor_coefficients

import taylorjax as tj


def cubic_mean(x):
    return jnp.cos(jnp.sum(x)) + x[0] ** 3


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("dim", "order"), [(1, 4), (2, 3), (3, 2)])
@pytest.mark.parametrize(("noisy", "with_mean"), [(False, False), (False, True), (True, False), (True, True)])
@pytest.mark.slow
def test_agrees_with_dense_conditioning(name, dim, order, noisy, with_mean):
    rng = np.random.default_rng(dim)
    alphas, sigma, lam = multi_indices(dim, order), 1.7, (0.8, 1.3, 0.4)[:dim]
    a, values = rng.normal(size=dim), rng.normal(size=len(alphas))
    noise = rng.uniform(0.05, 0.5, len(alphas)) if noisy else None
    prior_mean = cubic_mean if with_mean else None
    prior = taylor_coefficients(lambda *x: with_mean * (mp.cos(sum(x)) + x[0] ** 3), a, order)
    residual = values - prior * [factorial(alpha) for alpha in alphas]
    dense = DenseGP(*derivative_covariances(name, sigma, lam, order), residual, 0.0 if noise is None else noise)

    kernel, data = KERNELS[name][0](sigma=sigma, lam=lam), tj.Derivatives.from_values(a, values, order)
    post = tj.condition(kernel, data, prior_mean, noise)
    xs = a + rng.uniform(-0.5, 0.5, (3, dim))
    hs = [tuple(x - a) for x in xs]
    means = [dense.mean(h) + (cubic_mean(x) if with_mean else 0) for h, x in zip(hs, xs)]
    covariance = np.array([[dense.covariance(h, g) for g in hs] for h in hs])
    assert_allclose(post.mean(xs), means, rtol=1e-9)
    assert_allclose(post.covariance(xs[:, None], xs[None]), covariance, rtol=1e-9)
    assert_allclose(post.std(xs) ** 2, np.diag(covariance), rtol=1e-9)
    assert_allclose(tj.neg_log_likelihood(kernel, data, prior_mean, noise), dense.neg_log_likelihood(), rtol=1e-9)
    assert post.status == 0


def sine_posterior(order):
    values = [np.pi**k * (0, 1, 0, -1)[k % 4] for k in range(order + 1)]
    data = tj.Derivatives.from_values(0.0, values, order)
    return tj.condition(tj.fit(tj.Exponential(lam=1.5), data).kernel, data)


@pytest.mark.parametrize(
    ("order", "row"),
    [
        (1, (3.2898681, 3.14159, 5.00453)),
        (2, (2.1932454, 3.14159, 2.68665)),
        (5, (26.13742, 0.524044, 1.41605)),
        (10, (29.677555, 6.92527e-3, 1.67905e-2)),
        (15, (22.494596, 7.72786e-7, 5.45335e-5)),
        (20, (17.150986, 5.28919e-10, 8.30752e-8)),
    ],
)
@pytest.mark.sweep
def test_sine_table(order, row):
    post, xs = sine_posterior(order), np.linspace(-1, 1, 201)
    error = np.max(np.abs(post.mean(xs) - np.sin(np.pi * xs)))
    assert_allclose((post.kernel.sigma**2, error, 1.96 * np.max(post.std(xs))), row, rtol=1e-5)


def test_gaussian_kernel_reproduces_the_corrected_closed_form():
    post = tj.expand(lambda x: jnp.exp(x) * jnp.cos(2 * x), 0.0, 5, kernel=tj.Gaussian(1.0, 1.3**2))
    assert_allclose(post.mean(0.7), 0.4021811335798511, rtol=1e-13)
    assert_allclose(post.covariance(0.7, -0.4), 8.428830315602e-6, rtol=1e-11)
    assert post(1e200) == (0, 1)


@pytest.mark.parametrize("noise", [None, 1e-3])
@pytest.mark.sweep
def test_gaussian_kernel_is_stable_at_order_30(noise):
    order, lam = 30, 1.7
    values = [float(mp.re((1 + 2j) ** k)) for k in range(order + 1)]
    post = tj.condition(tj.Gaussian(1.0, lam), tj.Derivatives.from_values(0.0, values, order), noise=noise)

    def derivative(k, x):
        scale = mp.sqrt(mp.mpf(lam) / 2)
        return scale**k * mp.hermite(k, scale * x) * mp.exp(-((scale * x) ** 2))

    with mp.workdps(150):
        gram = [[(-1) ** i * derivative(i + j, 0) for j in range(order + 1)] for i in range(order + 1)]
        cross = lambda x: [derivative(k, x) for k in range(order + 1)]  # noqa: E731
        dense = DenseGP(lambda x, y: derivative(0, mp.mpf(x) - y), gram, cross, values, noise or 0.0)
        for x in (0.3, -1.5, 3.0):
            assert_allclose(post(x), (dense.mean(x), dense.covariance(x, x)), rtol=1e-9)


def test_interval_has_the_normal_quantiles():
    post = sine_posterior(5)
    low, high = post.interval(0.8, level=0.9)
    assert_allclose((low + high) / 2, post.mean(0.8))
    assert_allclose((high - low) / 2, 1.6448536269514722 * post.std(0.8))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.sweep
def test_samples_at_close_points_have_the_right_covariance(dtype):
    post = tj.expand(jnp.sin, dtype(0), 2, kernel=tj.Exponential(1.0, 2.0))
    xs = np.linspace(-1, 1, 201, dtype=dtype)
    draws = np.asarray(post.sample(jax.random.key(0), xs, 20_000), float)
    std = np.maximum(post.std(xs), 1e-30)
    assert np.all(np.abs(draws.mean(axis=0) - post.mean(xs)) <= 0.04 * std)
    assert np.all(np.abs(np.cov(draws.T) - post.covariance(xs[:, None], xs[None])) <= 0.05 * np.outer(std, std))


def test_a_point_outside_the_domain_leaves_other_samples_alone():
    post = tj.expand(jnp.sin, 0.0, 2, kernel=tj.Szego(1.0, 1.0))
    draws = post.sample(jax.random.key(0), [0.5, 2.0], 3)
    assert np.isfinite(draws[:, 0]).all() and np.isnan(draws[:, 1]).all()
    assert post.interval(2.0) == (-np.inf, np.inf)


@pytest.mark.slow
def test_pytree_outputs_are_separate_processes():
    def f(p):
        return {
            "pair": jnp.stack([jnp.sin(p["w"][0]) * p["b"], 100 * jnp.exp(p["w"][1])]),
            "cube": p["b"] ** 3,
        }

    a, kernel = {"w": [0.1, 0.2], "b": 2}, tj.Bessel(lam={"w": [1.0, 2.0], "b": 3.0})
    post = tj.expand(f, a, 2, kernel=kernel)
    mean, variance = post({"w": np.full((4, 2), 0.3), "b": 2.5})
    chex.assert_shape([mean["pair"], variance["pair"]], (4, 2))
    chex.assert_shape(post.sample(jax.random.key(0), {"w": np.ones((4, 2)), "b": np.ones(4)}, 5)["pair"], (5, 4, 2))
    alone = tj.expand(lambda v: 100 * jnp.exp(v[2]), [2, 0.1, 0.2], 2, kernel=tj.Bessel(lam=[3, 1, 2]))
    assert_allclose((mean["pair"][0, 1], variance["pair"][0, 1]), alone([2.5, 0.3, 0.3]))
    assert_allclose(post.kernel.sigma["pair"][1], alone.kernel.sigma)


def test_noise_per_order_is_noise_per_datum():
    data = tj.derivatives(lambda v: jnp.exp(v[0] * v[1]), [1.0, 0.5], 2)
    per_order, per_datum = (
        tj.condition(tj.Bessel(1.0, 1.0), data, prior_mean=2.0, noise=noise)([1.2, 0.7])
        for noise in ([0.0, 0.1, 0.2], [0.0, 0.1, 0.1, 0.2, 0.2, 0.2])
    )
    assert_allclose(per_order, per_datum)
