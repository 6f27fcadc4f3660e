"""Inputs of any distribution, against SciPy's own moments and quantiles and against closed forms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import taylorjax as tj


class Exponential(NamedTuple):
    """A distribution with a JAX `icdf`."""

    scale: jax.Array

    def icdf(self, probability):
        return -self.scale * jnp.log1p(-probability)


class Die:
    is_discrete = True

    def icdf(self, probability):
        return 6 * probability


def identity(x):
    return x


def cubic(x):
    return x[0] * x[1] ** 2 + x[0]


def assert_like(result, law):
    ends = (law.ppf if hasattr(law, "ppf") else law.icdf)(np.array([0.025, 0.975]))
    std = law.std() if hasattr(law, "std") else law.standard_deviation()
    assert result.status == 0 and abs(result.mean - law.mean()) <= result.mean_error < 0.003 * std
    assert abs(result.std - std) <= result.std_error < 0.003 * std
    assert_allclose(result.interval(), ends, rtol=0, atol=1e-3 * std)


def test_continuous_distributions():
    gapped = stats.rv_histogram(([1, 0, 1], [0.0, 1, 2, 3]), density=True)
    for law in (stats.t(3), stats.lognorm(1), stats.gamma(0.2), stats.triang(0.3), stats.Normal(mu=1, sigma=2), gapped):
        assert_like(tj.propagate(identity, law), law)


@pytest.mark.slow
def test_discrete_distributions():
    listed = stats.rv_discrete(values=([0.1, 0.5, 7], [0.3, 0.001, 0.699]))
    wide = stats.poisson(1e7), stats.randint(0, 10**6), stats.geom(0.01)
    for law in (stats.poisson(3, loc=0.1), stats.bernoulli(1e-6), stats.Binomial(n=10, p=0.3), listed, *wide):
        assert_like(tj.propagate(identity, law), law)
    assert tj.propagate(identity, stats.poisson(0)).status == 0
    assert tj.propagate(identity, stats.zipf(2.5)).status == tj.Status.NOT_CONVERGED


@pytest.mark.slow
def test_f_sees_only_the_atoms_of_a_discrete_input():
    inputs = {"count": stats.poisson([3.0, 1e5]), "die": Die()}
    result = tj.propagate(lambda x: jnp.r_[x["count"] % 1, x["die"] % 1, x["count"][0] == 2, x["die"]], inputs)
    assert_allclose(np.r_[result.mean[:3], result.std[:3]], 0, atol=1e-12)
    assert np.all(np.abs(result.mean[3:] - np.array([4.5 * np.exp(-3), 3.5])) < 2 * result.mean_error[3:])


@given(st.floats(0.5, 20), st.integers(-3, 3), st.floats(0.1, 5))
def test_a_polynomial_of_independent_inputs_has_its_exact_moments(shape, low, width):
    a, b = stats.gamma(shape), stats.uniform(low, width)
    result = tj.propagate(cubic, [a, b])
    mean, square = a.mean() * (b.moment(2) + 1), a.moment(2) * (b.moment(4) + 2 * b.moment(2) + 1)
    assert_allclose([result.mean, result.std], [mean, (square - mean**2) ** 0.5], rtol=1e-7)


@pytest.mark.slow
def test_the_mass_calibration_of_jcgm_101():
    def mass(x):
        return (x[0] + x[1]) * (1 + (x[2] - 1.2) * (1 / x[3] - 1 / x[4])) - 1e5

    densities = stats.uniform(1.1, 0.2), stats.uniform(7000, 2000), stats.uniform(7950, 100)
    for is_wide in (True, False):
        with jax.enable_x64(is_wide):
            result = tj.propagate(mass, [stats.norm(1e5, 0.05), stats.norm(1.234, 0.02), *densities])
            assert result.status == 0 and result.mean.dtype == (np.float64 if is_wide else np.float32)
            found = [result.mean, result.std, *result.interval()]
            assert_allclose(found, [1.2340, 0.0755, 1.0844, 1.3836], atol=2e-4 if is_wide else 1e-3)


@pytest.mark.slow
def test_inputs_that_float32_cannot_hold_are_flagged():
    class Narrow:
        def icdf(self, probability):
            return 1e7 + 0.01 * probability

    def difference(x):
        return x[0] - x[1]

    with jax.enable_x64(False):
        assert tj.propagate(difference, [1e7, 1e7], std=0.01).status == 0
        assert tj.propagate(difference, [1e7 + 0.4, 1e7], std=0.01).status == tj.Status.INACCURATE
        for first in (stats.uniform(1e7, 1), Narrow()):
            assert tj.propagate(difference, [first, stats.norm(1e7, 0.3)]).status & tj.Status.INACCURATE


@pytest.mark.slow
def test_an_input_with_no_variance_flags_the_moments_and_keeps_the_quantiles():
    result = tj.propagate(jnp.sum, [stats.cauchy(0, 1), stats.cauchy(1, 2)])
    assert result.status == tj.Status.NOT_CONVERGED and str(result).count(" inf ") == 2
    assert_allclose(result.quantile([0.025, 0.5, 0.9]), stats.cauchy(1, 3).ppf([0.025, 0.5, 0.9]), rtol=0.005)
    assert tj.propagate(jnp.sum, [stats.t(2, 0, 1e-6), stats.norm()]).status == tj.Status.NOT_CONVERGED


@pytest.mark.slow
def test_a_heavy_tail_does_not_reach_the_moments_through_the_polynomial():
    """The eighth moment of this input is infinite, and with it the variance of the polynomial of order 4."""
    result = tj.propagate(jnp.cos, stats.t(3, 0, 0.02))
    first, second = ((1 + s) * np.exp(-s) for s in 3**0.5 * 0.02 * np.array([1, 2]))
    assert abs(result.mean - first) < 3 * result.mean_error
    assert abs(result.std - ((1 + second) / 2 - first**2) ** 0.5) < 3 * result.std_error


@pytest.mark.slow
def test_a_copula_with_mixed_leaves():
    inputs = {"a": stats.poisson(4), "b": 2.0, "c": stats.uniform([0, 0], 1)}
    corr = np.eye(3) + 0.6 * np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    covariance = np.arcsin(0.3) / 2 / np.pi
    for matrix in (corr, np.insert(np.insert(corr, 1, 0, axis=0), 1, [0, 1, 0, 0], axis=1)):
        result = tj.propagate(lambda x: x["b"] * x["c"][0] + x["c"][1] + x["a"] / 10, inputs, corr=matrix)
        assert result.status == 0 and result.shares["b"] == 0
        assert_allclose(result.std**2, 5 / 12 + 4 * covariance + 0.04, rtol=0.003)
        assert_allclose(result.cross_cov, [0.4, 0, 2 / 12 + covariance, 1 / 12 + 2 * covariance], rtol=0.01)


@pytest.mark.slow
def test_transformations_reach_the_parameters_of_an_icdf():
    def summary(scale):
        result = tj.propagate(jnp.sum, [Exponential(scale), Exponential(1.0)])
        return jnp.stack([result.mean, result.std, result.quantile(0.9), result.skewness]), result.status

    values, status = jax.jit(jax.vmap(summary))(jnp.array([1.0, -1.0]))
    assert status[0] == 0 and status[1] & tj.Status.INVALID_HYPERPARAMETER and np.all(np.isnan(values[1]))
    assert_allclose(values[0], [2, 2**0.5, end := stats.gamma(2).ppf(0.9), 2**0.5], rtol=1e-3)
    slopes = jax.jit(jax.jacrev(summary, has_aux=True))(1.0)[0]
    assert_allclose(slopes, [1, 0.5**0.5, end / 2, 0], rtol=0.02, atol=1e-3)


@pytest.mark.slow
def test_stds_and_a_correlation_are_a_covariance():
    def loss(x):
        return 1e6 * jnp.sum(x**2)

    for x1, independent, correlated in [(0, 50, 67.3), (0.01, 111.8, 120.5), (0.05, 502.5, 504.5)]:
        assert_allclose(tj.propagate(loss, [x1, 0.0], std=0.005).std, independent, atol=0.05)
        result = tj.propagate(loss, [x1, 0.0], std=[0.005, 0.005], corr=[[1, 0.9], [0.9, 1]])
        assert_allclose(result.std, correlated, atol=0.05)


@pytest.mark.parametrize(
    ("mean", "options", "error", "message"),
    [
        (1.0, {}, TypeError, "`std` or the `cov`"),
        (1.0, {"cov": 1.0, "std": 1.0}, ValueError, "`cov` alone"),
        (1.0, {"std": -1.0}, ValueError, "`std` must be finite and non-negative"),
        ([1.0, 2.0], {"std": [1.0, 2.0, 3.0]}, ValueError, "`std` must be a scalar or have shape"),
        (1.0, {"std": 1.0, "num_points": 0}, ValueError, "`num_points`"),
        (stats.norm(), {"cov": 1.0}, ValueError, "`corr=`"),
        ({"a": stats.norm}, {}, TypeError, r"`mean\['a'\]` is a family"),
        (stats.multivariate_normal([0, 0]), {}, TypeError, "no quantile function"),
        (stats.norm(0, -1), {}, ValueError, "parameters"),
        (stats.poisson(-1), {}, ValueError, "parameters"),
        (Exponential(-1.0), {}, ValueError, "parameters"),
        (type("Density", (), {"log_prob": identity})(), {}, TypeError, "needs an `icdf`"),
        ([stats.norm(), "1"], {}, TypeError, "real numbers"),
        ([stats.norm(), stats.norm()], {"corr": 2 * np.eye(2)}, ValueError, "1 on its diagonal"),
        ([stats.norm(), stats.norm()], {"corr": [[1, 2], [2, 1]]}, ValueError, "positive semidefinite"),
        ([stats.norm(), stats.norm()], {"corr": np.eye(3)}, ValueError, "`corr` must be"),
    ],
)
def test_bad_arguments(mean, options, error, message):
    with pytest.raises(error, match=message):
        tj.propagate(identity, mean, **options)
