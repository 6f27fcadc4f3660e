import math

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from taylorjax.errors import Extrapolated

# The Taylor coefficients of log(1 + t), from degree 1 up.
LOG = jnp.array([-((-1.0) ** k) / k for k in range(1, 7)])


def test_a_complete_series_has_its_exact_error():
    error = Extrapolated(LOG, 2, is_complete=True)
    assert_allclose(error.mean(-1.5), np.polyval(np.append(LOG[:1:-1], [0, 0, 0]), -1.5))
    assert error.std(-1.5) == 0


@pytest.mark.parametrize("t", [-0.1, 0.05, 0.2])
def test_the_look_ahead_accounts_for_nearly_all_the_error_nearby(t):
    error, truth = Extrapolated(LOG, 2, is_complete=False), math.log1p(t) - t + t * t / 2
    assert_allclose(error.mean(t), truth, rtol=0.01)
    assert 0 < error.std(t) < 0.01 * abs(truth)
