"""Input as people type it, and properties that hold for any input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import taylorjax as tj


def product(v):
    return v[0] * v[1]


@pytest.mark.parametrize(
    "a", [[1, 2], (1.0, 2), np.array([1, 2]), [np.int32(1), np.float64(2)], jnp.array([1, 2]), {0: 1, 1: 2.0}]
)
def test_points_of_every_kind(a):
    post = tj.expand(product, a, np.int64(1))
    x = {0: 2, 1: 4} if isinstance(a, dict) else [2, 4]
    assert_allclose(post(x), (6, 4))
    assert post.mean(x).dtype == np.float64


def test_a_python_constant():
    post = tj.expand(lambda x: 3, 0, 2)
    assert post(5) == (3, 0) and post.status == 0


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.slow
def test_float32_stays_float32(x64):
    with jax.enable_x64(x64):
        post = tj.expand(lambda x: jnp.sin(x * np.float64(2)), np.float32(0.5), 3)
        results = [*post(0.6), *post.interval(0.6), post.kernel.lam, post.sample(jax.random.key(0), [0.6], 1)]
        assert {result.dtype for result in results} == {np.dtype(np.float32)}
        assert_allclose(results[0], np.sin(1.2), rtol=1e-4)


UNARY = [jnp.sin, jnp.tanh, jnp.square, lambda u: jnp.exp(u / 4), lambda u: jnp.log(2 + u * u)]
BINARY = [jnp.add, jnp.multiply, lambda u, v: u / (2 + v * v)]
EXPRESSIONS = st.recursive(
    st.integers(0, 3),
    lambda inner: st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner),
    max_leaves=4,
)
SHAPES = st.sampled_from([(), (2,), (3,), (2, 2)])


def evaluate(expression, x):
    if isinstance(expression, int):
        return x.ravel()[expression % x.size]
    return expression[0](*(evaluate(operand, x) for operand in expression[1:]))


@settings(max_examples=12)
@given(EXPRESSIONS, SHAPES, st.integers(1, 3), st.integers(0, 999))
@pytest.mark.slow
def test_the_three_methods_agree(expression, shape, order, seed):
    a = np.random.default_rng(seed).uniform(-1, 1, shape)
    series, *others = (
        tj.derivatives(lambda x: jnp.cos(evaluate(expression, x) + jnp.sum(x)), a, order, method).coefficients
        for method in ("series", "jacfwd", "jet")
    )
    assert_allclose(others, [series] * 2, rtol=1e-9, atol=1e-11)


@settings(max_examples=12)
@given(
    EXPRESSIONS,
    SHAPES,
    st.sampled_from([None, tj.Exponential, tj.Bessel, tj.Szego, tj.Bergman, tj.Gaussian]),
    st.floats(-6, 6),
    st.floats(-6, 0),
    st.sampled_from([None, 0.1]),
)
@pytest.mark.slow
def test_covariances_are_positive_semidefinite(expression, shape, kind, log_sigma, log_lam, noise):
    xs = np.random.default_rng(0).uniform(-0.45, 0.45, (8, *shape))
    kernel = kind and kind(10**log_sigma, 10**log_lam)
    post = tj.expand(lambda x: evaluate(expression, x), np.zeros(shape), 2, kernel=kernel, noise=noise)
    covariance = np.asarray(post.covariance(xs[:, None], xs[None]))
    assert np.all(np.diag(covariance) >= 0)
    assert np.linalg.eigvalsh(covariance)[0] >= -1e-12 * np.trace(covariance)
