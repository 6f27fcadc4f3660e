import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from reference import KERNELS

import taylorjax as tj


def f(x):
    return jnp.exp(jnp.sin(x[0]) * x[1])


A, X = jnp.array([0.3, 0.7]), jnp.array([0.5, 0.4])


def test_vmap_over_points_and_hyperparameters_equals_a_loop():
    def build(a, sigma, lam):
        return tj.expand(f, a, 2, kernel=tj.Bessel(sigma, lam))

    points, sigmas, lams = (
        jnp.stack([A, X, -A]),
        jnp.array([1.0, 2, 3]),
        jnp.array([[1.0, 2], [3, 4], [5, 6]]),
    )
    posts = jax.jit(jax.vmap(build))(points, sigmas, lams)
    looped = [build(*row)(X) for row in zip(points, sigmas, lams)]
    assert_allclose(jnp.stack(jax.vmap(lambda post: post(X))(posts), axis=1), looped)
    with pytest.raises(ValueError, match="vmap"):
        posts(X)


def test_new_values_do_not_trace_again():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def query(post, x):
        return post.std(x)

    stds = [query(tj.expand(f, t * A, 2, kernel=tj.Exponential(t, t), noise=t / 9), X) for t in (1.0, 2.0)]
    assert stds[0] != stds[1]


def test_a_posterior_is_a_scan_carry():
    def build(a):
        return tj.expand(f, a, 2, kernel=tj.Szego(lam=0.1), prior_mean=lambda x: jnp.sum(x * a))

    def step(post, a):
        return build(a), post.variance(a)

    _, variances = jax.lax.scan(step, build(A), jnp.stack([X, A]))
    assert_allclose(variances, [build(A).variance(X), build(X).variance(A)])


@pytest.mark.parametrize("noise", [None, 0.1])
@pytest.mark.slow
def test_gradients_reach_everything(noise):
    def summary(a, x, lam, weight):
        kernel = tj.Exponential(lam=lam)
        post = tj.expand(lambda v: f(weight * v), a, 2, kernel=kernel, prior_mean=lambda v: weight * v[0], noise=noise)
        return post.mean(x) + post.std(x) + post.covariance(x, -x)

    check_grads(jax.jit(summary), (A, X, jnp.array([1.0, 2.0]), 1.3), order=1, modes=["rev"])


def test_gradients_with_respect_to_whole_pytrees():
    data, kernel = tj.derivatives(f, A, 2), tj.Exponential(30.0, 30.0)
    slope = jax.grad(lambda kernel: -tj.neg_log_likelihood(kernel, data))(kernel)
    assert slope.sigma < 0
    assert jax.grad(lambda post: post.variance(X))(tj.condition(kernel, data))._processes.kernel.sigma > 0


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("noise", [None, [0.0, 0.1]])
@pytest.mark.slow
def test_gradients_at_the_expansion_point(name, noise):
    def spread(x, lam):
        post = tj.expand(f, A, 1, kernel=KERNELS[name][0](sigma=1.0, lam=lam), noise=noise)
        return post.std(x) + post.variance(x) + post.covariance(x, X)

    gradients = jax.jit(jax.grad(spread, (0, 1)))(A, jnp.array([1.0, 0.0]))
    chex.assert_tree_all_finite(gradients)
    if noise is None:
        assert np.all(gradients[0] == 0)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.sweep
def test_covariance_has_its_slope_at_the_expansion_point(name):
    post = tj.expand(f, A, 0, kernel=KERNELS[name][0](sigma=1.0, lam=1.0))
    check_grads(lambda x: post.covariance(x, X), (A,), order=1, modes=["rev"])


@pytest.mark.slow
def test_samples_are_differentiable():
    def draw(sigma):
        post = tj.expand(jnp.sin, 0.0, 1, kernel=tj.Exponential(sigma, 1.0))
        return jnp.sum(post.sample(jax.random.key(0), [0.0, 0.5, 0.5, 1.0], 2) - post.mean([[0.0, 0.5, 0.5, 1.0]]))

    assert_allclose(jax.grad(draw)(2.0), draw(1.0))


def test_one_bad_point_leaves_its_neighbours_alone():
    posts = jax.vmap(lambda a: tj.expand(jnp.sqrt, a, 2, kernel=tj.Szego(lam=0.5)))(jnp.array([1.0, 0.0]))
    assert posts.status[0] == 0 and posts.status[1] & tj.Status.NONFINITE
    assert_allclose(posts.kernel.sigma[0], np.sqrt((1 + 0.5 + 1 / 16) / 3))


@pytest.mark.slow
def test_a_large_polynomial_under_every_batching_and_its_derivatives():
    def cubics(x):
        return jnp.stack([jnp.sum(x) ** 3, x[0] * x[5] * x[9]])

    def mean(a, x):
        return tj.expand(cubics, a, 3, kernel=tj.Exponential(1.0, 1.0)).mean(x)

    def everything(points, xs):
        return (
            jax.vmap(mean)(points, xs),
            jax.vmap(mean, (0, None))(points, xs)[1],
            mean(points[0], xs[None])[0],
            jax.jacrev(mean, 1)(points[0], xs[0]),
            tj.derivatives(lambda x: mean(points[0], x), xs[0], 1).coefficients[1:].T,
        )

    points, xs = np.random.default_rng(0).normal(size=(2, 3, 10))
    exact = 3 * [jax.vmap(cubics)(xs)] + 2 * [jax.jacfwd(cubics)(xs[0])]
    for ours, theirs in zip(jax.jit(everything)(points, xs), exact):
        assert_allclose(ours, theirs, atol=1e-10)
