import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import taylorjax as tj

LAM, CENTRE = jnp.array([0.7, 1.2]), jnp.array([0.3, -0.2])


def section(x):
    """The function K(·, centre) for σ = 2, whose RKHS norm is √K(centre, centre)."""
    return 4 * jnp.exp(jnp.sum(LAM * x * CENTRE))


@pytest.mark.slow
def test_norm_grows_to_that_of_the_function():
    kernel, z = tj.Exponential(2.0, LAM), float(jnp.sum(LAM * CENTRE**2))
    norm = tj.rkhs_norm(kernel, tj.derivatives(lambda x: section(x) + x[0], [0, 0], 3), prior_mean=lambda x: x[0])
    assert_allclose(norm**2, 4 * (1 + z + z**2 / 2 + z**3 / 6))


def test_norm_of_orthogonal_data():
    assert_allclose(tj.rkhs_norm(tj.Mehler(0.5, 2.0), tj.Coefficients.from_values([2.0, 3.0], [0, 2])), 5.5**0.5)


@pytest.mark.parametrize("order", [0, 1, 3])
@pytest.mark.sweep
def test_both_bounds_hold(order):
    post = tj.expand(section, [0, 0], order, kernel=tj.Exponential(2.0, LAM))
    xs, norm = np.random.default_rng(0).uniform(-1, 1, (200, 2)), jnp.sqrt(section(CENTRE))
    sharp, loose = tj.error_bound(post, xs, norm), tj.power_error_bound(post, xs, norm, radius=1.5)
    assert np.all(np.abs(jax.vmap(section)(xs) - post.mean(xs)) <= sharp) and np.all(sharp <= loose)
    assert np.isfinite(loose).all() and tj.power_error_bound(post, [2.0, 0.0], norm, radius=1.5) == np.inf


def test_the_worst_case_function_attains_the_first_bound():
    def worst(t):
        z = 0.6 * t
        return 1 / (1 - z) - 1 - z - z**2

    post = tj.expand(worst, 0.0, 2, kernel=tj.Szego(1.0, 1.0))
    norm = np.sqrt(worst(0.6))
    assert_allclose(tj.error_bound(post, 0.6, norm), abs(worst(0.6) - post.mean(0.6)))
    assert_allclose(tj.power_error_bound(post, 0.3, 1.0, radius=0.6), 0.3**3 / np.sqrt(1 - 0.36))
