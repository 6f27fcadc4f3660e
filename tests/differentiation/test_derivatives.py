import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import multi_indices, taylor_coefficients

import taylorjax as tj

METHODS = ["series", "jacfwd", "jet"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("dim", "order"), [(1, 0), (1, 4), (2, 4), (4, 3)])
@pytest.mark.sweep
def test_mixed_partials_match_mpmath(method, dim, order):
    def f(m, x):
        return m.exp(m.sin(x[0] * x[-1])) * m.log(2 + sum(x[i] * x[i] for i in range(dim)))

    a = np.linspace(0.3, 0.9, dim)
    data = tj.derivatives(lambda x: f(jnp, x), a, order, method)
    assert data.indices.tolist() == [list(alpha) for alpha in multi_indices(dim, order)]
    assert_allclose(data.coefficients, taylor_coefficients(lambda *x: f(mp, x), a, order), rtol=1e-10)
    assert data.status == 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.sweep
def test_pytrees_in_and_out(method):
    a = {"m": np.array([[1.0, 2.0], [3.0, 4.0]]), "s": 2}
    data = tj.derivatives(lambda p: (p["m"] * p["s"] ** 2, {"one": 1}), a, 3, method)
    assert data.coefficients[0].shape == (56, 2, 2)
    scaled, constant = data[0, 1, 0, 0, 2]
    assert_allclose(scaled, [[0, 2], [0, 0]], atol=1e-13)
    assert constant["one"] == 0 and data[0, 0, 0, 0, 0][1]["one"] == 1


def test_jet_flags_badly_scaled_coordinates():
    data = tj.derivatives(lambda v: jnp.exp(0.001 * v[0] + 10 * v[1]), [0.0, 0.0], 6, "jet")
    assert data.status == tj.Status.INACCURATE


def test_from_values_takes_rows_or_a_dict():
    values = {(0, 0): 1.0, (1, 0): 2.0, (0, 1): 3.0, (2, 0): 4.0, (1, 1): 5.0, (0, 2): 6.0}
    for given in (values, list(values.values()), np.arange(1, 7)):
        data = tj.Derivatives.from_values([0, 0], given, 2)
        assert_allclose(data.coefficients, [1, 2, 3, 2, 5, 3])
        assert data[0, 2] == 6
    assert tj.Derivatives.from_values(0, [[1, 2], [3, 4], [6, 8]], 2).coefficients.tolist() == [
        [1, 2],
        [3, 4],
        [3, 4],
    ]
    assert tj.Derivatives.from_values(0, [1, np.nan], 1).status == tj.Status.NONFINITE


def test_factorials_beyond_float32_round_trip():
    values = 3.0 ** np.arange(41)
    data = jax.jit(lambda v: tj.Derivatives.from_values(np.float32(0), v, 40))(values)
    assert_allclose(jax.jit(lambda data: data[40])(data), values[40], rtol=1e-5)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: jnp.sum(jnp.tanh(25 + x * x[0])),
        lambda x: jnp.sum(jax.nn.softplus(40 * x) / (2 + jax.nn.sigmoid(x[::-1])) + jnp.expm1(x - 50)),
        lambda x: jnp.sum(jnp.sqrt(x - 0.5)[-3:]),
        lambda x: jnp.sum(jnp.sinc(1e-6 * x)) + jnp.hypot(x[0], x[0]),
    ],
)
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.sweep
def test_auto_keeps_every_digit_in_many_dimensions(f, order):
    auto, series = (tj.derivatives(f, np.linspace(0.1, 1, 12), order, method) for method in ("auto", "series"))
    assert auto.status == 0
    assert_allclose(auto.coefficients, series.coefficients, rtol=1e-10)
