import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from daceypy import DA, array
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import taylorjax as tj

POINT = {"v": jnp.array([0.3, -0.2]), "s": 0.5}


def on_trees(p):
    return {"m": jnp.outer(p["v"], jnp.sin(p["v"] * p["s"])), "n": p["s"] ** 3 * p["v"][0]}


def assert_trees_close(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected)):
        assert x.shape == np.shape(y)
        assert_allclose(x, y, rtol=1e-11, atol=1e-13)


def test_tensors_are_laid_out_as_by_jacfwd():
    data, nested = tj.derivatives(on_trees, POINT, 2), on_trees
    for k in range(3):
        assert_trees_close(data.tensor(k), jax.jit(nested)(POINT))
        nested = jax.jacfwd(nested)


def test_a_call_takes_points_and_batches():
    data = tj.derivatives(lambda p: {"y": p["v"] ** 2 * p["s"]}, POINT, 3)
    points = {"v": np.arange(6.0).reshape(3, 2), "s": np.array([1.0, 2.0, 3.0])}
    assert_trees_close(data(points), {"y": points["v"] ** 2 * points["s"][:, None]})


def test_partial_derivatives():
    data = tj.derivatives(lambda v: jnp.exp(2 * v[0] - v[1]), [0.0, 0.0], 4)
    partial = data.partial((2, 1))
    assert partial.order == 1
    assert_allclose(partial.coefficients, [-4, -8, 4])
    stacked = jax.tree.map(lambda x: jnp.stack([x, x]), data)
    assert stacked.partial((1, 0)).tensor(2).shape == (2, 2, 2)


def test_a_high_partial_does_not_overflow_on_the_way():
    data = tj.derivatives(lambda x: jnp.exp(2 * x), np.float32(0), 38)
    assert_allclose(data.partial(36).coefficients, 2.0**36 * np.array([1, 2, 2]), rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"prior_mean": jnp.sin}, {"kernel": tj.Gaussian(1.0, 1.0)}, {"kernel": tj.Szego(1.0, 1.0), "noise": 0.5}],
)
@pytest.mark.sweep
def test_a_posterior_holds_the_derivatives_of_f_itself(options):
    data = tj.expand(jnp.exp, 0.0, 2, **options).data
    assert data.order == 2 and data.status == 0
    assert_allclose(data.coefficients, [1, 1, 0.5])


def inner_map(x, m):
    return [x[0] + m.sin(x[1]) * x[2], m.exp(x[1]) - x[3] ** 2, x[2] / (2 + x[0]), x[3] + m.cos(x[0] * x[1])]


def outer_map(y, m):
    return [m.log(3 + y[0] * y[3]) + y[2], y[1] * m.sin(y[2])]


@pytest.mark.parametrize("order", [3, 8])
@pytest.mark.sweep
def test_four_variables_agree_with_dace(order):
    a = np.array([0.1, 0.2, -0.3, 0.4])
    inner = tj.derivatives(lambda x: jnp.array(inner_map(x, jnp)), a, order)
    outer = tj.derivatives(lambda y: jnp.array(outer_map(y, jnp)), inner.tensor(0), order)
    DA.init(order, 4)
    DA.setEps(0.0)
    f = array(inner_map(array.identity() + a, np))
    g = array(outer_map(array.identity() + f.cons(), np))
    for found, expected in (
        (tj.compose(outer, inner), g.eval(f - f.cons())),
        (tj.invert(inner), (f - f.cons()).invert() + a),
    ):
        table = [[each.getCoefficient(alpha) for each in expected] for alpha in inner.indices.tolist()]
        assert found.status == 0
        assert_allclose(found.coefficients, table, rtol=1e-10, atol=1e-11)


def test_the_inverse_of_x_exp_x_is_lamberts_series():
    inverse = tj.invert(tj.derivatives(lambda x: x * jnp.exp(x), 0.0, 20))
    assert_allclose(inverse.coefficients[1:], [(-k) ** (k - 1) / math.factorial(k) for k in range(1, 21)], rtol=1e-11)


@given(st.integers(0, 2**31), st.floats(-8, 8))
def test_a_map_and_its_inverse_compose_to_the_identity_in_any_units(seed, exponent):
    values = np.random.default_rng(seed).normal(size=(10, 2)) + 6 * np.eye(10, 2, -1)
    data = tj.Derivatives.from_values([1.0, 2.0], values * [10**exponent, 1], 3)
    identity = tj.compose(tj.invert(data), data)
    assert identity.status == 0
    assert_allclose(identity.coefficients, np.eye(10, 2, -1) + np.eye(10, 1) * [1, 2], atol=1e-12)


def test_pytrees_under_transformations():
    def polar(p):
        return p["r"] * jnp.cos(p["t"]), p["r"] * jnp.sin(p["t"])

    def slope_of_the_radius(t):
        inverse = tj.invert(tj.derivatives(polar, {"r": np.float32(2), "t": t}, 2))
        return inverse.tensor(1)["r"][0]

    ts = np.array([0.3, 1.0], np.float32)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(slope_of_the_radius)))(ts)
    assert values.dtype == np.float32
    assert_allclose([values, slopes], [np.cos(ts), -np.sin(ts)], rtol=1e-5)


def test_a_gradient_may_move_the_inner_map_alone():
    outer = tj.derivatives(jnp.exp, 0.0, 3)
    slopes = jax.jacfwd(lambda c: tj.compose(outer, tj.derivatives(lambda x: x + c, 0.0, 2)).coefficients)(0.0)
    assert_allclose(slopes, [1, 1, 0.5])


def test_points_that_do_not_match():
    inner = tj.derivatives(jnp.sin, np.pi, 2)
    with pytest.raises(ValueError, match="`outer` must be expanded at"):
        tj.compose(tj.derivatives(jnp.exp, 1e-6, 2), inner)
    with pytest.raises(ValueError, match="`outer` must be expanded at"):
        tj.compose(tj.derivatives(jnp.exp, 1.5, 2), tj.Derivatives.from_values(1e16, [1.0, 1.0, 0.0], 2))
    both = jax.vmap(lambda b: tj.compose(tj.derivatives(jnp.exp, b, 2), inner))(jnp.array([0.0, 1e-6]))
    assert_array_equal(both.status & tj.Status.MISMATCHED, [0, tj.Status.MISMATCHED])
    assert_allclose(both.coefficients, [[1, -1, 0.5], [np.nan] * 3], atol=1e-15)


def test_singular_maps_are_flagged():
    def of_matrix(matrix):
        return tj.invert(tj.Derivatives.from_values([0.0, 0.0], jnp.vstack([jnp.ones(2), matrix]), 1)).status

    matrices = jnp.array([[[1, 2], [3, 4]], [[0.1, 0.3], [0.7, 2.1]], [[1, 0], [0, 0]], [[1, 1], [1, 1 + 1e-11]]])
    singular = tj.Status.SINGULAR | tj.Status.NONFINITE
    assert_array_equal(jax.vmap(of_matrix)(matrices), [0, singular, singular, tj.Status.INACCURATE])
    assert tj.invert(tj.derivatives(jnp.cos, np.pi, 2)).status == singular


LINE, PLANE = tj.Derivatives.from_values(0.0, [0.0, 1.0], 1), tj.Derivatives.from_values([0.0, 0.0], [0.0, 1.0, 2.0], 1)


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda: tj.invert(PLANE), ValueError, "square"),
        (lambda: tj.invert(LINE.partial(1)), ValueError, "order 1 or more"),
        (lambda: tj.compose(PLANE, LINE), ValueError, "`outer` takes"),
        (lambda: tj.compose(jnp.sin, LINE), TypeError, "`outer` must be"),
        (lambda: LINE.tensor(2), ValueError, "`k`"),
        (lambda: LINE.partial(2), ValueError, "`alpha`"),
        (lambda: PLANE(1.0), ValueError, "`x`"),
        (lambda: tj.expand_fourier(np.ones(3), 1).data, TypeError, "orthogonal"),
    ],
)
def test_bad_input(call, error, text):
    with pytest.raises(error, match=text):
        call()


@pytest.mark.parametrize("unit", [1.0, 1e-3, 1e3])
@pytest.mark.sweep
def test_terms_that_cancel_are_flagged_in_any_units(unit):
    def maps(order):
        log = tj.derivatives(lambda x: unit * jnp.log(x / unit), unit, order)
        return tj.invert(log), tj.compose(log, tj.derivatives(lambda y: unit * jnp.exp(y / unit), 0.0, order))

    assert [int(each.status) for each in maps(20)] == [tj.Status.INACCURATE] * 2
    inverse, identity = maps(6)
    assert inverse.status == identity.status == 0
    assert_allclose([inverse[6] * unit**5, identity[1]], 1)
