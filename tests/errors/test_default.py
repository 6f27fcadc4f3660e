import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import taylorjax as tj


def f(x):
    return jnp.exp(jnp.sin(x[0]) * x[1]) / (2 + x[0])


A = jnp.array([0.3, 0.7])
XS = A[None] + np.random.default_rng(0).normal(size=(12, 2)) / 2


@pytest.mark.parametrize(("order", "lookahead", "widest"), [(1, None, 2.5), (4, None, 2.5), (6, 0, 5)])
@pytest.mark.sweep
def test_intervals_cover_and_are_tight(order, lookahead, widest):
    def runge(x):
        return 1 / (1 + x * x)

    def widths(a):
        post = tj.expand(runge, a, order, lookahead=lookahead)
        xs = a + jnp.hypot(1, a) * jnp.linspace(-0.5, 0.5, 10)
        return 1.96 * post.std(xs) / jnp.abs(runge(xs) - post.mean(xs))

    width = jax.vmap(widths)(jnp.linspace(-3, 3, 41))
    assert np.mean(width >= 1) >= 0.95 and np.median(width) <= widest


@pytest.mark.parametrize("lookahead", [None, 0])
@pytest.mark.sweep
def test_units_do_not_matter(lookahead):
    units = jnp.array([1e-4, 3e5])
    plain = tj.expand(f, A, 3, lookahead=lookahead)
    rescaled = tj.expand(lambda x: 5 - 1e7 * f(x / units), A * units, 3, lookahead=lookahead)
    xs = XS * units[None]
    assert_allclose(rescaled.covariance(xs[:, None], xs), 1e14 * plain.covariance(XS[:, None], XS), rtol=1e-8)


@pytest.mark.parametrize("kernel", [None, tj.Bessel(), tj.Gaussian()])
@pytest.mark.slow
def test_it_is_a_gaussian_process(kernel):
    post = tj.expand(f, A, 2, kernel=kernel, noise=1e-3)
    covariance, std = post.covariance(XS[:, None], XS), post.std(XS)
    assert_allclose(np.diag(covariance), std**2)
    assert np.linalg.eigvalsh(covariance / np.outer(std, std))[0] > -1e-12
    assert_allclose(post.sample(jax.random.key(0), XS, 20_000).std(axis=0), std, rtol=0.03)


def test_the_mean_is_the_taylor_polynomial():
    assert_allclose(tj.expand(jnp.exp, 0, 2).mean(0.5), 1.625)
    assert tj.expand(f, A, 2).variance([1e200, -1e200]) == np.inf
    assert tj.expand(jnp.log, 1, 3, kernel=tj.Szego()).variance(9.0) == np.inf


def test_lookahead_with_a_given_kernel():
    post = tj.expand(jnp.exp, 0.0, 1, kernel=tj.Szego(2.0, 0.5), lookahead=2)
    x, y = 0.4, -0.9
    want = (x**2 / 2 + x**3 / 6) * (y**2 / 2 + y**3 / 6) + 4 * (x * y / 2) ** 4 / (1 - x * y / 2)
    assert_allclose((post.mean(x), post.covariance(x, y)), (1 + x, want))
    sigmas = [tj.expand(jnp.exp, 0.0, 1, kernel=tj.Szego(lam=0.5), lookahead=k).kernel.sigma for k in (0, 2)]
    assert sigmas[0] == sigmas[1]


def test_vanishing_terms_are_not_certainty():
    post = tj.expand(lambda x: x + jnp.sin(x**5), 0.0, 1)
    assert post.status == tj.Status.UNCALIBRATED and post.std(0.5) > np.sin(0.5**5)
    assert tj.expand(lambda x: jnp.sin(x**5), 0.0, 1).status == tj.Status.UNCALIBRATED


def test_polynomial_components_have_their_exact_remainder():
    post = tj.expand(lambda x: x + 0.1 * jnp.array([1.0, x[0] * x[1], jnp.sin(x[0])]), [0.1, 0.2, 0.3], 1)
    std = post.std([0.6, 0.6, 9.0])
    assert post.status == 0 and std[0] < 1e-15 and np.isfinite(std[2])
    assert_allclose(std[1], 0.1 * 0.5 * 0.4)


@pytest.mark.parametrize("g", [f, lambda x: 3.0, jnp.sum, lambda x: jnp.sin(x[0]), lambda x: jnp.maximum(x[0], 0)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_degenerate_functions_give_no_nan(g, dtype):
    def spread(a, x):
        post = tj.expand(g, a, 1)
        return post.std(x) + post.covariance(x, x * x) + post.kernel.sigma + jnp.sum(post.kernel.lam)

    xs = jnp.stack([A, A.at[1].add(1), A + 1e-6, XS[0]]).astype(dtype)
    results = jax.jit(jax.vmap(jax.value_and_grad(spread, (0, 1)), (None, 0)))(A.astype(dtype), xs)
    chex.assert_tree_all_finite(results)
    assert results[0].dtype == dtype


@pytest.mark.slow
def test_gradients():
    def spread(a, x, tolerance):
        post = tj.expand(f, a, 2)
        return post.std(x) + post.covariance(x, XS[1]) + post.trust_radius(x, tolerance)

    check_grads(jax.jit(spread), (A, XS[0], 0.01), order=1, modes=["rev"], eps=1e-6)


@pytest.mark.slow
def test_looking_ahead_along_rays_gives_the_same_answer():
    basis = jnp.linalg.qr(np.random.default_rng(0).normal(size=(500, 2)))[0]
    wide = tj.expand(lambda x: f(x @ basis), basis @ A, 1, prior_mean=lambda x: jnp.cos(x @ basis[:, 0]))
    narrow = tj.expand(f, A, 1, prior_mean=lambda x: jnp.cos(x[0]))
    assert wide.status == 0
    assert_allclose(wide(XS @ basis.T), narrow(XS), rtol=1e-9)
    assert np.isfinite(wide.sample(jax.random.key(0), XS[:3] @ basis.T, 2)).all()


def test_measured_data_are_calibrated_as_a_function_is():
    assert_allclose(tj.calibrate(tj.derivatives(f, A, 4), 2)(XS), tj.expand(f, A, 2)(XS))


@pytest.mark.slow
def test_trust_radius_is_the_first_crossing():
    post = tj.expand(lambda x: jnp.stack([x**2 * (1 - x), 1e-9 * x**2, x]), 0.0, 1)
    first = min(root.real for root in np.roots([-1, 1, 0, -0.1]) if root.real > 0)
    # The last output's polynomial is exact, so only rounding error limits its radius.
    assert_allclose(post.trust_radius(2.0, 0.1), [first / 2, 5e3, 0.05 / np.finfo(float).eps], rtol=1e-12)


@pytest.mark.slow
def test_trust_radius_with_other_kernels():
    assert_allclose(
        tj.expand(jnp.sin, 0, 0, kernel=tj.Szego(1.0, 1.0)).trust_radius([1, -2], 1.0), [0.5**0.5, 0.125**0.5]
    )
    assert tj.expand(jnp.sin, 0, 2, kernel=tj.Gaussian(1.0, 1.0)).trust_radius(1.0, 2.0) == np.inf
    assert tj.expand(jnp.sin, 0, 2, noise=1.0).trust_radius(1.0, 0.5) == 0
