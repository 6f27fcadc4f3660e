import math

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import taylorjax as tj
from taylorjax.errors import Bounded, BoundedUnlessGrowing, Extrapolated

MODELS = [Extrapolated, Bounded, BoundedUnlessGrowing]
# Of log(1 + t), from degree 1 up.
LOG = jnp.array([-((-1.0) ** k) / k for k in range(1, 7)])


@pytest.mark.parametrize("model", MODELS)
def test_a_complete_series_has_its_exact_error(model):
    error = model(LOG, 2, is_complete=True)
    assert_allclose(error.mean(-1.5), np.polyval(np.append(LOG[:1:-1], [0, 0, 0]), -1.5))
    assert error.std(-1.5) == 0


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("t", [-0.1, 0.05, 0.2])
def test_the_look_ahead_accounts_for_nearly_all_the_error_nearby(model, t):
    error, truth = model(LOG, 2, is_complete=False), math.log1p(t) - t + t * t / 2
    assert_allclose(error.mean(t), truth, rtol=0.01)
    assert error.std(t) < 0.01 * abs(truth) and (error.std(t) > 0 or model is BoundedUnlessGrowing)


def test_the_bounded_model_is_the_gaussian_kernels_posterior():
    error, values = Bounded(LOG, 2, False), [0, 0, 0, *(LOG[k - 1] * math.factorial(k) for k in range(3, 7))]
    post = tj.condition(tj.Gaussian(1.0, error.lam), tj.Derivatives.from_values(0.0, np.array(values), 6))
    ts = jnp.array([-2.0, 0.3, 1.0, 50.0])
    assert_allclose(error.mean(ts), post.mean(ts))
    assert_allclose(error.std(ts), post.std(ts) * error.std(50.0))


def test_only_the_bounded_model_levels_off():
    exp = jnp.array([1 / math.factorial(k) for k in range(1, 7)])
    growth = [
        (abs(error.mean(200.0)) + error.std(200.0)) / error.std(100.0)
        for error in (Bounded(exp, 2, False), Extrapolated(exp, 2, False))
    ]
    assert growth[0] == pytest.approx(1) and growth[1] > 10
    assert BoundedUnlessGrowing(exp, 2, False).mean(100.0) > 1e6
