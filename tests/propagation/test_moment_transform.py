import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import taylorjax as tj
from taylorjax.propagation.sigma_points import sphere_rule

MEAN = np.array([0.3, -0.4])
COV = np.array([[0.5, 0.2], [0.2, 0.3]])


def by_quadrature(f, mean, cov, count=60):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    values, vectors = np.linalg.eigh(np.atleast_2d(cov))
    offsets = np.array(list(itertools.product(nodes, repeat=len(values)))) @ (vectors * np.abs(values) ** 0.5).T
    weights = np.prod(list(itertools.product(weights / weights.sum(), repeat=len(values))), axis=1)
    ys = np.array(jax.vmap(f)(mean + offsets)).reshape(len(offsets), -1)
    deviations = ys - weights @ ys
    return weights @ ys, (weights * deviations.T) @ deviations, (weights * offsets.T) @ deviations


def smooth(x):
    return jnp.stack([jnp.sin(x[0]) * x[1], jnp.exp(x[0] - x[1]), x[0] + x[1]])


@pytest.mark.parametrize("cov", [COV, np.outer([1.0, -2.0], [1.0, -2.0]), np.zeros((2, 2))])
def test_moments_of_a_polynomial_are_exact(cov):
    def f(x):
        return jnp.stack([x[0] ** 3 * x[1] ** 2 - x[1], x[0] * x[1] + x[1] ** 4])

    for ours, exact in zip(tj.moment_transform(f, MEAN, cov, order=5), by_quadrature(f, MEAN, cov, 8)):
        assert_allclose(ours, exact, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.sweep
def test_without_the_remainder_it_is_the_extended_filter(order):
    jacobian, curvature = np.array(jax.jacfwd(smooth)(MEAN)), (order - 1) * np.array(jax.hessian(smooth)(MEAN)) @ COV
    mean, cov, cross = tj.moment_transform(smooth, MEAN, COV, order, remainder=False)
    assert_allclose(mean, smooth(MEAN) + np.einsum("aii->a", curvature) / 2)
    assert_allclose(cov, jacobian @ COV @ jacobian.T + np.einsum("aij,bji->ab", curvature, curvature) / 2)
    assert_allclose(cross, COV @ jacobian.T)


def test_the_added_covariance_is_that_of_the_true_remainder():
    cov, jacobian = COV / 10, jax.jacfwd(smooth)(MEAN)
    bias, spread, _ = by_quadrature(lambda x: smooth(x) - smooth(MEAN) - jacobian @ (x - MEAN), MEAN, cov)
    ours, plain = tj.moment_transform(smooth, MEAN, cov), tj.moment_transform(smooth, MEAN, cov, remainder=False)
    exact = spread + np.outer(bias, bias)
    assert np.all(np.abs(ours[1] - plain[1] - exact) <= 0.01 * np.outer(np.diag(exact), np.diag(exact)) ** 0.5 + 1e-15)
    assert_allclose(ours[0], plain[0])
    assert_allclose(ours[2], plain[2])


def test_in_many_dimensions_the_remainder_has_the_right_size():
    _, cov, _ = tj.moment_transform(lambda x: x[:-1] * x[1:], np.zeros(12), np.eye(12))
    assert np.all((np.diag(cov) > 0.5) & (np.diag(cov) < 2))


@pytest.mark.parametrize("dim", range(1, 8))
def test_the_sphere_rule_averages_quartics_exactly(dim):
    directions, weights = sphere_rule(dim)
    v = np.random.default_rng(0).normal(size=dim)
    assert np.all(weights > 0)
    assert_allclose(weights @ (directions @ v) ** 4, 3 * dim / (dim + 2) * (v @ v) ** 2)


def test_the_remainder_is_bounded_beyond_the_radius_of_convergence():
    variances = [tj.moment_transform(lambda x: 1 / (1 + x**2), 0.0, 10.0**k)[1] for k in (0, 2, 6, 12)]
    assert all(0.01 < variance < 10 for variance in variances)


@pytest.mark.slow
def test_several_points_approach_the_true_moments():
    def f(x):
        return jnp.sin(x[0] + 2 * x[1])

    for ours, exact in zip(tj.moment_transform(f, MEAN, COV, num_points=41), by_quadrature(f, MEAN, COV)):
        assert_allclose(np.ravel(ours), exact.ravel(), rtol=0.05)


def test_the_covariance_sees_a_branch():
    mean, variance, _ = tj.moment_transform(jax.nn.relu, -0.5, 1.0)
    # E[max(0, z − 1/2)²]
    assert mean == 0 and variance == pytest.approx(1.25 * stats.norm.sf(0.5) - stats.norm.pdf(0.5) / 2, rel=0.02)


@pytest.mark.parametrize(
    ("f", "mean", "cov", "options", "truth"),
    [
        (abs, 0.1, 1.0, {"order": 2, "num_points": 15}, [0.802, 0.606]),
        (jnp.linalg.norm, [1.0, 0.0, 0.0], np.diag([0.02, 5, 5]) ** 2, {"order": 4}, [6.38, 3.21]),
        (jnp.linalg.norm, [0.0, 0.0], np.eye(2), {}, [(np.pi / 2) ** 0.5, (2 - np.pi / 2) ** 0.5]),
    ],
)
@pytest.mark.sweep
def test_where_the_polynomial_fails_the_values_do_not(f, mean, cov, options, truth):
    mean, variance, _ = tj.moment_transform(f, mean, cov, **options)
    assert_allclose([mean, variance**0.5], truth, rtol=0.03)


@pytest.mark.slow
def test_points_outside_the_domain_spoil_neither_values_nor_gradients():
    mean, slope = jax.value_and_grad(lambda m: tj.moment_transform(jnp.sqrt, m, 0.25, num_points=15)[0])(1.0)
    assert 0.9 < mean < 1.05 and 0.3 < slope < 0.7


@given(st.lists(st.floats(-3, 3, width=32), min_size=6, max_size=6), st.sampled_from([0, 1e-6, 1, 10]))
def test_the_joint_covariance_is_positive_semidefinite(numbers, scale):
    root = scale * np.reshape(numbers[2:], (2, 2))
    _, cov, cross = tj.moment_transform(smooth, np.array(numbers[:2]), root @ root.T)
    values = np.linalg.eigvalsh(np.block([[root @ root.T, cross], [cross.T, cov]]))
    assert values[0] >= -1e-12 * values[-1]


def test_pytrees_and_float32():
    x = {"a": np.float32(1), "b": np.ones(2, np.float32)}
    mean, cov, cross = tj.moment_transform(lambda x: x["a"] * jnp.sum(x["b"]), x, np.eye(3).tolist())
    assert (mean.shape, cov.shape, cross.shape) == ((), (), (3,))
    assert {mean.dtype, cov.dtype, cross.dtype} == {np.dtype("float32")}
    assert_allclose([mean, cov, *cross], [2, 8, 2, 1, 1], rtol=1e-5)


@pytest.mark.parametrize("cov", [np.eye(3), 1.0, [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[np.nan, 0], [0, 1]]])
def test_a_bad_covariance_is_refused(cov):
    with pytest.raises(ValueError, match="`cov`"):
        tj.moment_transform(smooth, MEAN, cov)


def test_a_bad_traced_covariance_gives_nan():
    assert np.isnan(jax.jit(lambda cov: tj.moment_transform(lambda x: 2 * x, 0.0, cov)[1])(-1.0))
