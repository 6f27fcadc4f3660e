"""Results do not depend on the units, and a result that is lost in rounding error is flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import taylorjax as tj

ELECTRON = np.array([1.6e-19, 9.1e-31])


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def test_a_variance_may_be_out_of_range_where_its_root_is_not(float32):
    result = tj.propagate(lambda x: x[0] / x[1], ELECTRON, np.diag((ELECTRON / 100) ** 2))
    assert result.status == 0 and result.std.dtype == np.float32
    assert_allclose(result.std, ELECTRON[0] / ELECTRON[1] * 2**0.5 / 100, rtol=1e-3)
    result = tj.propagate(lambda x: x * 3e8**2, ELECTRON[1], (ELECTRON[1] / 100) ** 2)
    assert_allclose(result.std, 9.1e-33 * 9e16, rtol=1e-5)


@pytest.mark.parametrize(("order", "num_points"), [(1, 1), (2, 1), (1, 7)])
@pytest.mark.sweep
def test_the_moment_transform_is_the_same_in_any_units(float32, order, num_points):
    def moments(units, result):
        def f(x):
            return result * jnp.sin(x[0] / units[0]) / (x[1] / units[1])

        cov = np.array([[0.1, 0.01], [0.01, 0.01]]) * np.outer(units, units)
        mean, variance, cross = tj.moment_transform(f, units, cov, order, num_points=num_points)
        return np.r_[float(mean) / result, float(variance) / result**2, np.array(cross, float) / units / result]

    assert_allclose(moments(ELECTRON, 1e18), moments(np.ones(2), 1.0), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("run", [tj.filtering.kalman_filter, tj.filtering.rts_smoother])
def test_the_filter_is_the_same_in_any_units(float32, run):
    def estimates(unit, seen):
        def observation(x):
            return seen * jnp.array([jnp.sin(x[1] / unit[1]), x[0] / unit[0] * (x[1] / unit[1])])

        ys, noise = np.array([[0.8, 1.1], [np.nan, 1.0], [0.9, 1.2]]), np.diag(unit**2) / 100
        result = run(lambda x: x, observation, noise, np.eye(2) * seen**2 / 100, unit, 10 * noise, ys * seen)
        assert result.status == 0
        return np.r_[np.ravel(result.means) / np.tile(unit, 3), result.log_likelihood + 5 * np.log(seen)]

    assert_allclose(estimates(np.array([1.6e-19, 2e18]), 1e-25), estimates(np.ones(2), 1.0), rtol=1e-3)


@pytest.mark.slow
def test_single_steps_are_too(float32):
    mean, _ = tj.filtering.predict(lambda x: x * (x / 1e-25), 0.0, 1e-25, 1e-52, order=2)
    assert_allclose(mean, 1.01e-25, rtol=1e-4)
    mean, _, log_density = tj.filtering.update(lambda x: x, 1e-50, 0.0, 1e-50, 2e-25)
    assert_allclose([mean * 1e25, log_density], [1, -1 - np.log(4 * np.pi * 1e-50) / 2], rtol=1e-5)


def test_a_spread_that_rounding_has_eaten_is_flagged(float32):
    def f(x):
        return (1 - jnp.cos(x)) / x**2

    assert tj.propagate(f, 1e-3, 5e-5**2).status & tj.Status.INACCURATE
    assert tj.propagate(f, 1.0, 0.05**2).status == 0


NO_COVARIANCES = [
    np.float32([[0.01, 0.015, 0], [0.015, 0.01, 0], [0, 0, 1e6]]),
    np.array([[1e-12, 1.5e-12, 0], [1.5e-12, 1e-12, 0], [0, 0, 1e6]]),
    np.diag([1, -1e-20, 1]),
    np.array([[0, 1e-12, 0], [1e-12, 0, 0], [0, 0, 1]]),
]


def test_a_covariance_is_judged_by_its_correlations():
    traced = jax.jit(lambda cov: tj.moment_transform(jnp.sum, np.zeros(3), cov)[1])
    for cov in NO_COVARIANCES:
        with pytest.raises(ValueError, match="positive semidefinite"):
            tj.propagate(jnp.sum, np.zeros(3, cov.dtype), cov)
        assert np.isnan(traced(cov.astype(float)))
    assert_allclose(traced(np.array([[1, 1e-17, 0], [1e-17, -1e-17, 0], [0, 0, 0]])), 1)


@pytest.mark.slow
def test_the_default_order_falls_to_one_that_f_has():
    def growth(v):
        return jnp.max(jnp.linalg.eigvals(jnp.array([[v[0], 1.0], [0.3, v[1]]])).real)

    def by_formula(v):
        return (v[0] + v[1]) / 2 + jnp.sqrt((v[0] - v[1]) ** 2 / 4 + 0.3)

    result, truth = (tj.propagate(f, [1.0, 2.0], np.eye(2) / 100) for f in (growth, by_formula))
    assert result.status == 0 and abs(result.mean - truth.mean) < 3 * result.mean_error < 1e-3
    with pytest.raises(TypeError, match="lower the order"):
        tj.propagate(growth, [1.0, 2.0], np.eye(2) / 100, order=3)
