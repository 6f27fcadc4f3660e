"""Inputs that break `jet`, nested `jvp` or other series libraries. Lists are [f, f′, f″, …]."""

import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose
from reference import factorial

import taylorjax as tj


def decay(y0):
    return odeint(lambda y, t: -(y**2), y0, jnp.array([0.0, 1.0]))[1]


@jax.custom_vjp
def doubled_slope(x):
    return jnp.sin(x)


doubled_slope.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (2 * jnp.cos(x) * g,))

CASES = {
    "tan": (jnp.tan, 0.3, [0.3093362, 1.095689, 0.6778726, 2.82045]),
    "scan": (lambda x: jax.lax.scan(lambda c, _: (c * c, None), x, length=2)[0], 1.0, [1, 4, 12, 24]),
    "relu": (lambda x: jax.nn.relu(x) ** 3, 1.0, [1, 3, 6, 6]),
    "softplus": (jax.nn.softplus, 0.0, [math.log(2), 0.5, 0.25, 0]),
    "odeint": (decay, 1.0, [0.5, 0.25, -0.25]),
    "custom_vjp": (doubled_slope, 0.0, [0, 2, 0, -2]),
    "integer point": (lambda x: x**3, 2, [8, 12, 12, 6]),
    "power at 0": (lambda x: x**2.0, 0.0, [0, 0, 2, 0]),
    "fractional power at 0": (lambda x: x**2.5, 0.0, [0, 0, 0]),
    "sinc": (jnp.sinc, 1e-6, [1, -3.289868e-6, -3.289868, 1.948182e-5, 19.48182]),
    "i0": (jnp.i0, 0.0, [1, 0, 0.5, 0]),
    "hypot": (lambda x: jnp.hypot(x, 1), 1.0, [2**0.5, 0.5**0.5, 0.3535534]),
    "arctan2": (lambda x: jnp.arctan2(1, x), 0.0, [math.pi / 2, -1, 0, 2]),
    "SI units": (lambda x: 4e14 / (x * x * x) * x, np.float32(7e6), [8.163265, -2.332362e-6, 9.995835e-13]),
    "singular matrix": (lambda x: jnp.linalg.det(jnp.diag(jnp.arange(4.0) + x)), 0.0, [0, 6, 22, 36]),
    "tanh": (jnp.tanh, 25.0, [1, 7.714999e-22, -1.543e-21]),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sweep
def test_right_by_default_at_every_order(name):
    f, a, values = CASES[name]
    for order in range(1, len(values)):
        data = tj.derivatives(f, a, order)
        assert data.status == 0
        assert_allclose([data[k] for k in range(order + 1)], values[: order + 1], rtol=1e-6)


@pytest.mark.parametrize("name", ["sinc", "i0", "hypot", "softplus", "tanh"])
@pytest.mark.sweep
def test_right_for_arrays_and_under_vmap(name):
    f, a, values = CASES[name]
    for batched in (f, jax.vmap(f)):
        data = tj.derivatives(batched, [a, 0.5], len(values) - 1)
        assert_allclose([data[k, 0][0] for k in range(len(values))], values, rtol=1e-6)


def test_a_rule_that_outgrows_memory_is_refused_while_tracing():
    def squaring(function):
        """A `custom_vjp` whose backward pass calls one like it on a larger state, as an adjoint solve does."""

        @jax.custom_vjp
        def call(x):
            return lax.while_loop(lambda state: state[1] < 1, lambda state: (function(state[0]), 1), (x, 0))[0]

        def backward(x, cotangent):
            adjoint = squaring(lambda z: jnp.stack([z[0], jax.vjp(function, z[0])[1](z[1])[0]]))
            return (adjoint(jnp.stack([x, cotangent]))[1],)

        call.defvjp(lambda x: (call(x), x), backward)
        return call

    with pytest.raises(ValueError, match="custom_jvp"):
        jax.eval_shape(lambda a: tj.derivatives(lambda y: squaring(jnp.sin)(y * np.ones(50))[0], a, 4), 1.0)


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint, lambda f: lambda x: lax.map(f, x[None])[0]])
@pytest.mark.sweep
def test_derivatives_flow_through_a_reference(wrap):
    def twice_the_sine(x):
        cell = jax.new_ref(jnp.zeros(2))
        lax.fori_loop(0, 2, lambda i, _: cell.__setitem__(i, jnp.sin(x)), None)
        return jnp.sum(cell[...])

    data = tj.derivatives(lambda x: wrap(twice_the_sine)(x) + 0, 0.5, 2)
    assert_allclose([data[1], data[2]], [2 * np.cos(0.5), -2 * np.sin(0.5)])


def test_an_index_out_of_bounds_is_clipped_by_every_method():
    i = jnp.arange(8)
    x = i**2 / 10
    for method in ("auto", "series"):
        data = tj.derivatives(lambda x: jnp.sum(x[i + 1] * jnp.sin(x[i])), x, 2, method)
        assert_allclose(data.coefficients[8], np.sin(x[6]) + np.sin(x[7]) + x[7] * np.cos(x[7]))


def test_a_complex_power():
    assert_allclose(tj.expand(lambda x: ((x + 0j) ** 0.5).real, 4.0, 2).mean(5.0), 2 + 1 / 4 - 1 / 64)


def test_export_with_a_symbolic_length():
    def curvature(data):
        return tj.expand(lambda x: jnp.sum(jax.nn.softplus(x * data) + abs(x - data)), 0.0, 2).mean(1.0)

    exported = jax.export.export(jax.jit(curvature))(jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float))
    assert_allclose(exported.call(np.ones(3)), 3 * (math.log(2) + 1 / 2 + 1 / 8))


def test_a_function_is_not_taken_for_its_namesake():
    @jax.jit
    def sinc(x):
        return x**2

    assert tj.derivatives(sinc, 1.0, 2)[2] == 2
    assert_allclose(tj.derivatives(jax.grad(jnp.sinc), 0.4, 1)[1], float(mp.diff(mp.sincpi, 0.4, 2)))


def test_factorials_in_float32():
    got = tj.derivatives(jnp.exp, np.float32(0), 36).coefficients
    assert got.dtype == np.float32
    assert_allclose(got, [1 / math.factorial(k) for k in range(37)], rtol=1e-5, atol=float(np.finfo(np.float32).tiny))


def test_order_thirty_keeps_its_digits():
    got = tj.derivatives(lambda x: jnp.exp(jnp.sin(x)) / jnp.sqrt(1 + x * x), 3.0, 30).coefficients
    want = mp.taylor(lambda x: mp.exp(mp.sin(x)) / mp.sqrt(1 + x * x), 3, 30)
    assert_allclose(got, np.array(want, float), rtol=1e-11)


def test_mixed_partial():
    assert_allclose(tj.derivatives(lambda v: jnp.exp(v[0] * v[1]), [1, 2], 3)[2, 1], 59.11245, rtol=1e-7)


def test_badly_scaled_coordinates_cost_no_digits():
    data = tj.derivatives(lambda v: jnp.exp(0.001 * v[0] + 10 * v[1]), [0, 0], 6)
    want = [0.001 ** alpha[0] * 10.0 ** alpha[1] / factorial(alpha) for alpha in data.indices]
    assert_allclose(data.coefficients, want, rtol=1e-14)


def test_structural_zeros_are_exact():
    data = tj.derivatives(lambda v: jnp.tan(v[0] ** 2) + jnp.linalg.inv(jnp.eye(2) + v[1])[0, 0], [0.3, 0.4, 0.5], 5)
    is_pure = (data.indices[:, 2] == 0) & (data.indices[:, :2].min(axis=1) == 0)
    assert np.all((data.coefficients != 0) == is_pure)


def test_ties_are_broken_consistently_in_several_variables():
    def f(v):
        return jnp.max(v) * jnp.sort(v)[1] * jnp.minimum(v[0], jnp.minimum(v[1], v[2]))

    assert_allclose(*(tj.derivatives(g, [1, 1, 1], 3).coefficients for g in (f, jnp.prod)))


@pytest.mark.parametrize("f", [lambda x: jnp.expm1(x) / x, jnp.sqrt, lambda x: x**2.5])
@pytest.mark.sweep
def test_a_singular_point_is_flagged(f):
    assert tj.derivatives(f, 0.0, 3).status == tj.Status.NONFINITE


def test_gradient_with_respect_to_a_whole_exponent():
    slope = jax.grad(lambda p: tj.derivatives(lambda x: x**p, 2.0, 2)[2])(2.0)
    assert_allclose(slope, 3 + 2 * math.log(2))


@pytest.mark.parametrize(("method", "f"), [("jet", jnp.tan), ("jet", CASES["scan"][0]), ("jacfwd", decay)])
@pytest.mark.sweep
def test_a_method_that_fails_names_one_that_works(method, f):
    with pytest.raises(ValueError, match='method="series"'):
        tj.derivatives(f, 1.0, 2, method)


def test_a_function_may_turn_x64_on_for_itself():
    def f(x):
        with jax.enable_x64(True):
            return jnp.maximum(jnp.exp((x.astype(np.float64) + 1e9) - 1e9), 1).astype(np.float32)

    with jax.enable_x64(False):
        post = tj.expand(f, 0.5, 2)
        assert post.status == 0 and abs(1 - post.mean(-0.5)) < 1.96 * post.std(-0.5) < 1
        assert_allclose(post.data.coefficients, np.exp(0.5) / np.array([1, 1, 2]), rtol=1e-6)
        batch = jax.jit(jax.vmap(lambda x: tj.derivatives(f, x, 3)[3]))(np.full(2000, 0.5))
        assert_allclose(batch, np.exp(0.5), rtol=1e-6)


def test_an_index_from_behind_a_stop():
    expand = jax.jit(lambda v: tj.derivatives(lambda v: jnp.exp(v)[jnp.argmax(lax.stop_gradient(v))], v, 2))
    assert_allclose(expand(jnp.array([0.0, 1.0])).coefficients, np.e * np.array([1, 0, 1, 0, 0, 0.5]))
