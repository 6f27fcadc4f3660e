import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import ndtr
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import taylorjax as tj


def quadratic(matrix, x):
    return x @ matrix @ x


@given(st.integers(0, 2**31), st.integers(1, 3))
def test_a_quadratic_form_has_its_exact_cumulants(seed, rank):
    rng = np.random.default_rng(seed)
    matrix, root = rng.normal(size=(3, 3)), rng.normal(size=(3, rank))
    matrix, cov = matrix + matrix.T, root @ root.T
    result = tj.propagate(Partial(quadratic, jnp.asarray(matrix)), np.zeros(3), cov, order=2)
    k1, k2, k3, k4 = (
        factor * np.trace(np.linalg.matrix_power(matrix @ cov, k + 1)) for k, factor in enumerate([1, 2, 8, 48])
    )
    assert result.status == 0 and result.std_error < 1e-10 * result.std
    assert_allclose(
        [result.mean, result.cov, result.skewness, result.kurtosis], [k1, k2, k3 / k2**1.5, 3 + k4 / k2**2], rtol=1e-9
    )


def bisection(c):
    def halve(_, ends):
        middle = jnp.mean(ends)
        return jnp.where(middle**3 + middle > c, ends.at[1].set(middle), ends.at[0].set(middle))

    return jax.lax.fori_loop(0, 60, halve, jnp.array([0.0, 4.0]))[0]


def root_moments():
    z, weights = np.polynomial.hermite_e.hermegauss(20)
    roots = np.array([np.roots([1, 0, 1, -c]).real.max() for c in 2 + 0.2 * z])
    return (mean := np.average(roots, weights=weights)), np.average((roots - mean) ** 2, weights=weights) ** 0.5


def moments(law):
    return law.mean(), law.std()


LAWS = {
    "folded": (abs, 0.1, 1.0, moments(stats.foldnorm(0.1))),
    "log-normal": (jnp.exp, 0.0, 0.25, moments(stats.lognorm(0.5))),
    "uniform": (ndtr, 0.0, 1.0, moments(stats.uniform())),
    "norm at 0": (jnp.linalg.norm, np.zeros(3), np.eye(3), moments(stats.chi(3))),
    "norm beside 0": (jnp.linalg.norm, [1.0, 0.0], 25 * np.eye(2), moments(stats.rice(0.2, scale=5))),
    "step": (lambda x: 1.0 * (x[0] > x[1]), [0.5, 0.0], np.eye(2) / 2, moments(stats.bernoulli(stats.norm.cdf(0.5)))),
    "bisection": (bisection, 2.0, 0.04, root_moments()),
    "float32, far from 0": (lambda x: 3 * x, np.float32(1e6), 1e-4, (3e6, 0.03)),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.sweep
def test_known_laws(name):
    f, mean, cov, truth = LAWS[name]
    result = tj.propagate(f, mean, cov)
    errors = np.abs(np.array([result.mean, result.std], float) - truth)
    assert result.status == 0 and np.all(errors <= 0.01 * truth[1])
    assert np.all(errors <= 2 * np.array([result.mean_error, result.std_error]))


def test_what_cannot_be_known_is_flagged_for_its_own_case_alone():
    def f(x):
        return jnp.sqrt(x[0]) + 1 / x[1] + jnp.exp(x[2])

    stds = np.array([[0.1, 0.1, 0.1], [0.5, 0, 0], [0, 1, 0], [0, 0, 3]])
    covs = np.concatenate([stds[:, None] ** 2 * np.eye(3), -np.eye(3)[None]])
    status = jax.vmap(lambda cov: tj.propagate(f, np.ones(3), cov, order=2).status)(covs)
    flags = [0, tj.Status.NONFINITE, tj.Status.NOT_CONVERGED, tj.Status.NOT_CONVERGED, tj.Status.INVALID_HYPERPARAMETER]
    assert status[0] == 0
    assert_array_equal(status & np.array(flags), flags)


@pytest.mark.slow
def test_shares_covariances_and_printing():
    def f(x):
        return {"linear": jnp.array([x["a"] + 2 * x["b"], x["a"]]), "product": x["a"] * x["b"]}

    result = tj.propagate(f, {"a": 1.0, "b": 0.0}, np.eye(2), order=2)
    # The product is b + (a − 1) b, and its second term is shared.
    assert_allclose([result.shares["product"]["a"], *result.shares["linear"]["a"]], [0.25, 0.2, 1])
    assert_allclose(result.cov, [[5, 1, 2], [1, 1, 0], [2, 0, 2]], atol=1e-14)
    assert_allclose(result.cross_cov, [[1, 1, 0], [2, 0, 1]], atol=1e-14)
    assert str(result).splitlines()[1:5] == [
        "  linear[0] = 1.0 +- 2.2, 95% in [-3.4, 5.4]",
        "    input  mean  std  contribution  share",
        "    b      0.0   1.0  2.0           80%",
        "    a      1.0   1.0  1.0           20%",
    ]


@pytest.mark.slow
def test_shares_across_a_kink_and_with_no_derivatives():
    def f(x):
        return jax.pure_callback(lambda x: abs(x[..., 0]) + x[..., 1], jax.typeof(x[0]), x, vmap_method="expand_dims")

    folded = 1 - 2 / np.pi
    assert_allclose(
        tj.propagate(f, np.zeros(3), np.eye(3), order=0).shares, np.array([folded, 1, 0]) / (1 + folded), atol=0.02
    )


@pytest.mark.slow
def test_gradients_with_independent_inputs():
    def std(mean, scale):
        return tj.propagate(lambda x: jnp.exp(x[0] + x[1]), jnp.full(2, mean), scale**2 / 2 * jnp.eye(2)).std

    def exact(mean, scale):
        return jnp.exp(2 * mean + scale**2 / 2) * jnp.sqrt(jnp.expm1(scale**2))

    assert_allclose(*(jax.jit(jax.grad(each, (0, 1)))(0.1, 0.3) for each in (std, exact)), rtol=1e-3)


def test_no_spread():
    result = tj.propagate(abs, 0.1, 0.0)
    assert_array_equal(
        [result.mean, result.std, result.skewness, result.kurtosis, result.shares, result.status], [0.1, 0, 0, 3, 0, 0]
    )


@pytest.mark.slow
def test_a_norm_at_0_has_a_gradient_and_even_shares():
    def mean_and_shares(variance):
        result = tj.propagate(jnp.linalg.norm, np.zeros(30), variance * np.eye(30), order=1)
        return result.mean, result.shares

    slope, shares = jax.grad(mean_and_shares, has_aux=True)(1.0)
    assert_allclose(slope, stats.chi(30).mean() / 2, rtol=0.01)
    assert_allclose(shares, 1 / 30, atol=0.02)


def test_a_branch_that_no_point_reaches_is_flagged():
    assert tj.propagate(lambda x: 1.0 * (x > 9), 0.0, 1.0, order=0).status == tj.Status.UNCALIBRATED
