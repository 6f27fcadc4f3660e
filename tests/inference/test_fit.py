import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from reference import KERNELS, factorial, multi_indices

import taylorjax as tj

ALPHAS = np.array(multi_indices(2, 4))


def draw(seed, lam, sigma=1.0):
    """Derivatives of a draw from the exponential kernel, whose c_α is α!."""
    std = sigma * np.sqrt([factorial(alpha) for alpha in ALPHAS] * np.prod(np.asarray(lam, float) ** ALPHAS, axis=1))
    return std * np.random.default_rng(seed).normal(size=len(ALPHAS))


def as_data(values, dtype=np.float64):
    return tj.Derivatives.from_values(np.zeros(2, dtype), values, 4)


@given(st.integers(0, 999), st.floats(-8, 8), st.floats(-8, 8), st.sampled_from([None, 2.0]))
@pytest.mark.slow
def test_estimates_solve_the_likelihood_equations_at_any_scale(seed, first, second, sigma):
    values = draw(seed, [10**first, 10**second])
    fitted = tj.fit(tj.Exponential(sigma), as_data(values))
    sigma_ml, lam = float(fitted.kernel.sigma), np.asarray(fitted.kernel.lam)
    ratios = values**2 / (sigma_ml**2 * np.array([factorial(a) for a in ALPHAS]) * np.prod(lam**ALPHAS, axis=1))
    assert fitted.status == 0
    assert_allclose(ratios @ ALPHAS, ALPHAS.sum(axis=0), rtol=1e-9)
    assert_allclose(ratios.mean() if sigma is None else sigma_ml, sigma or 1, rtol=1e-9)


def test_float32_finds_the_same_minimum():
    values = draw(0, [1e-6, 1e5])
    single, double = (tj.fit(tj.Exponential(), as_data(values, dtype)) for dtype in (np.float32, np.float64))
    assert single.status == 0 and single.kernel.lam.dtype == np.float32
    assert_allclose(single.kernel.lam, double.kernel.lam, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "given_values", "noise"),
    [
        ("bessel", {}, None),
        ("general", {"sigma": 2.0}, None),
        ("exponential", {}, 0.3),
        ("exponential", {"sigma": 2.0}, 0.3),
        ("szego", {"lam": 0.5}, 0.3),
        ("gaussian", {}, None),
        ("gaussian", {"lam": 0.5}, None),
        ("gaussian", {"sigma": 2.0}, None),
        ("gaussian", {}, 0.3),
    ],
)
@pytest.mark.slow
def test_no_worse_than_scipy_from_many_starts(name, given_values, noise):
    make = KERNELS[name][0]

    @jax.jit
    @jax.value_and_grad
    def objective(theta, data):
        kernel = make(**{"sigma": jnp.exp(theta[0]), "lam": jnp.exp(theta[1:]), **given_values})
        return tj.neg_log_likelihood(kernel, data, jnp.sum, noise)

    for seed, lam in enumerate([[1, 1], [30, 0.1], [1e3, 1e4]]):
        data = as_data(draw(seed, lam, 3.0))
        fitted = tj.fit(make(**given_values), data, jnp.sum, noise)
        starts = np.random.default_rng(0).normal(size=(6, 3)) * 2 + np.log([1, *lam])
        best = np.nanmin([scipy.optimize.minimize(objective, x, (data,), "L-BFGS-B", True).fun for x in starts])
        assert fitted.status == 0
        assert tj.neg_log_likelihood(fitted.kernel, data, jnp.sum, noise) <= best + 1e-9 * abs(best)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()])
@pytest.mark.slow
def test_closed_forms_at_first_order(optimizer):
    data = tj.Derivatives.from_values([0, 0], [3.0, 4.0, -0.5], 1)
    joint = tj.fit(tj.Bergman(), data, optimizer=optimizer).kernel
    assert_allclose(joint.sigma, 3)
    assert_allclose(joint.lam, np.array([16, 0.25]) / 9 / 2)
    assert_allclose(tj.fit(tj.Bergman(sigma=5.0), data, optimizer=optimizer).kernel.lam, np.array([16, 0.25]) / 25 / 2)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05), optax.sgd(0.01, momentum=0.9)])
@pytest.mark.slow
def test_optax_optimisers_reach_the_same_minimum(optimizer):
    data = as_data(draw(1, [1e-5, 300]))
    fitted = tj.fit(tj.Exponential(), data, optimizer=optimizer)
    assert fitted.status == 0
    assert_allclose(fitted.kernel.lam, tj.fit(tj.Exponential(), data).kernel.lam, rtol=1e-6)


@pytest.mark.parametrize(("kernel", "noise"), [(tj.Exponential(), None), (tj.Gaussian(), None), (tj.Szego(), 0.1)])
@pytest.mark.slow
def test_estimates_are_differentiable_in_the_data(kernel, noise):
    def estimates(values):
        fitted = tj.fit(kernel, as_data(values), noise=noise).kernel
        return jnp.log(jnp.append(fitted.lam, fitted.sigma))

    check_grads(jax.jit(estimates), (draw(2, [1, 2]),), order=1, modes=["rev"], eps=1e-6)


@pytest.mark.slow
def test_a_batch_keeps_its_flags_apart():
    healthy = draw(3, [1, 2])
    batch = np.stack([healthy, healthy * (ALPHAS[:, 1] == 0), healthy * (ALPHAS.sum(axis=1) == 4), healthy * np.nan])
    fits = jax.jit(jax.vmap(lambda values: tj.fit(tj.Exponential(), as_data(values))))(batch)
    assert fits.status[:3].tolist() == [0, tj.Status.FLAT_DIRECTION, tj.Status.NO_MINIMUM]
    assert fits.status[3] & tj.Status.NONFINITE
    assert np.isfinite(fits.kernel.lam[:3]).all()
    one_variable = tj.Derivatives.from_values(0.0, healthy[ALPHAS[:, 1] == 0], 4)
    assert_allclose(fits.kernel.lam[1], [tj.fit(tj.Exponential(), one_variable).kernel.lam, 0])


@pytest.mark.parametrize("values", [[0, 1], [0, 1, 0], [0, 1, 1], [1, 1, 0], [0, 0, 0]])
@pytest.mark.sweep
def test_a_joint_fit_without_a_minimum_is_flagged(values):
    data = tj.Derivatives.from_values(0.0, values, len(values) - 1)
    assert tj.fit(tj.Exponential(), data).status & tj.Status.NO_MINIMUM


@pytest.mark.slow
def test_a_direction_that_holds_only_noise_is_flat():
    values = np.where(ALPHAS[:, 1] == 0, draw(4, [9, 1]), 1e-3)
    fitted = tj.fit(tj.Exponential(sigma=2.0), as_data(values), noise=0.3)
    assert fitted.status == tj.Status.FLAT_DIRECTION and fitted.kernel.lam[1] == 0 < fitted.kernel.lam[0]


def test_the_likelihood_at_zero_lam_follows_the_lemma():
    constant, sloped = (tj.Derivatives.from_values(0.0, [1.0, slope], 1) for slope in (0.0, 1.0))
    assert tj.neg_log_likelihood(tj.Exponential(1.0, 0.0), constant) == -np.inf
    assert tj.neg_log_likelihood(tj.Exponential(1.0, 0.0), sloped) == np.inf


def test_running_out_of_steps_is_flagged():
    fitted = tj.fit(tj.Exponential(), as_data(draw(1, [1, 2])), optimizer=optax.sgd(1e-6), max_steps=3)
    assert fitted.status == tj.Status.NOT_CONVERGED
