"""Decisions that tie at the expansion point."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax, nn
from numpy.testing import assert_allclose
from reference import taylor_coefficients

import taylorjax as tj

NONSMOOTH = tj.Status.NONSMOOTH
KNOTS = jnp.array([-1.0, 0.0, 1.0, 2.0])


def stable_sigmoid(z):
    e = jnp.exp(-jnp.abs(z))
    return jnp.where(z >= 0, 1, e) / (1 + e)


@jax.custom_jvp
def own_relu(x):
    return jnp.maximum(x, 0)


own_relu.defjvps(lambda tangent, _, x: jnp.where(x > 0, tangent, 0))


@jax.custom_jvp
def guarded_sine(x):
    return x * jnp.where(x == 0, 1, jnp.sin(x) / x)


guarded_sine.defjvps(lambda tangent, _, x: jnp.cos(x) * tangent)


def pair(x):
    return jnp.stack([x, -x])


def pooled(x):
    return lax.reduce_window(pair(x), -jnp.inf, lax.max, (2,), (2,), "VALID")[0]


def through_a_reference(x):
    cell = jax.new_ref(0.0)
    cell[...] = x
    return stable_sigmoid(cell[...])


def steps_to_pass(x):
    return lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 0.5, c[1] + 1), (x, 0.0))[1]


def sigmoid(x):
    return 1 / (1 + mp.exp(-x))


# name: (in JAX, the same function in mpmath, point)
SMOOTH = {
    "sigmoid": (stable_sigmoid, sigmoid, 0),
    "mirrored sigmoid": (lambda x: stable_sigmoid(-x), lambda x: sigmoid(-x), 0),
    "sigmoid of a cube": (lambda x: stable_sigmoid(-(x**3)), lambda x: sigmoid(-(x**3)), 0),
    "copysign": (lambda x: jnp.copysign(jnp.tanh(jnp.abs(1 - x)), 1 - x), lambda x: mp.tanh(1 - x), 1),
    "sign": (lambda x: jnp.sign(x) * jnp.sin(jnp.abs(x)), mp.sin, 0),
    "stopped sign": (lambda x: lax.stop_gradient(jnp.sign(x)) * jnp.abs(x), lambda x: x, 0),
    "relu": (lambda x: jnp.exp(nn.relu(x) - nn.relu(-x)), mp.exp, 0),
    "relu of a square": (lambda x: nn.relu(x * x), lambda x: x * x, 0),
    "own relu": (lambda x: own_relu(x) - own_relu(-x) + own_relu(x * x), lambda x: x + x * x, 0),
    "guard with a rule": (guarded_sine, mp.sin, 0),
    "softplus": (lambda x: jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-abs(x))), lambda x: mp.log1p(mp.exp(x)), 0),
    "argmax": (lambda x: pair(x)[jnp.argmax(pair(-x))] + abs(x) + x, lambda x: x, 0),
    "argsort": (lambda x: pair(x)[jnp.argsort(pair(x))[0]] + abs(x) + x, lambda x: x, 0),
    "top_k": (lambda x: pair(x)[lax.top_k(pair(x), 1)[1][0]] * abs(x), lambda x: x * x, 0),
    "pooling": (lambda x: pooled(x) * jnp.sign(x), lambda x: x, 0),
    "scatter": (lambda x: pair(x).at[0].max(-x)[0] * jnp.sign(x), lambda x: x, 0),
    "floor": (lambda x: jnp.exp(jnp.floor(-x) + (-x) % 1), lambda x: mp.exp(-x), 2),
    "period": (lambda x: jnp.sin(2 * np.pi * (x % 1)), lambda x: mp.sinpi(2 * x), 1),
    "table": (lambda x: jnp.interp(-x, KNOTS, 3 * KNOTS), lambda x: -3 * x, 0),
    "equality": (lambda x: jnp.where(x == 0, 0, jnp.sin(x)), mp.sin, 0),
    "tie beyond the order": (lambda x: jnp.where(x**6 > 0, jnp.sin(x), 0), mp.sin, 0),
    "mask of the largest": (lambda x: jnp.where(x == lax.stop_gradient(x), jnp.exp(x), 0), mp.exp, 0.5),
    "cond": (lambda x: lax.cond(x < 0, lambda: jnp.exp(-abs(x)), lambda: jnp.exp(abs(x))), mp.exp, 0),
    "scan": (
        lambda x: lax.scan(lambda c, _: (stable_sigmoid(-c) - 0.5, c), x, length=2)[1][1],
        lambda x: 0.5 - sigmoid(x),
        0,
    ),
    "reference": (through_a_reference, sigmoid, 0),
    "cut": (lambda x: jnp.sin(jnp.arctan2(-x, -1.0)), lambda x: -x / mp.hypot(x, 1), 0),
    "complex modulus": (lambda t: abs(jnp.exp(1j * t) - 1) ** 2, lambda t: 2 - 2 * mp.cos(t), 0),
    "weight of 0": (lambda x: nn.logsumexp(KNOTS[1:3], b=jnp.stack([1.0, x])), lambda x: mp.log(1 + mp.e * x), 0),
}

KINKED = {
    "abs": (abs, 0),
    "relu": (nn.relu, 0),
    "own relu": (own_relu, 0),
    "relu6": (nn.relu6, 6),
    "leaky relu": (nn.leaky_relu, 0),
    "second order": (nn.elu, 0),
    "small": (lambda x: 1000 + x + 1e-9 * abs(x), 0),
    "clip": (lambda x: jnp.clip(x, -1, 1), 1),
    "sign": (jnp.sign, 0),
    "step": (lambda x: (x > 0) * 1.0, 0),
    "step beyond the order": (lambda x: jnp.where(x**5 > 0, 1.0, 0.0), 0),
    "spike": (lambda x: jnp.where(x == 0, 1.0, x), 0),
    "floor": (jnp.floor, 1),
    "ceil": (jnp.ceil, 1),
    "round": (jnp.round, 0.5),
    "integer": (lambda x: KNOTS[x.astype(int)], 2),
    "mod": (lambda x: x % 1, 2),
    "fmod": (lambda x: jnp.fmod(x, 1), -2),
    "table": (lambda x: jnp.interp(x, KNOTS, KNOTS**2), 1),
    "sorted values": (lambda x: lax.sort_key_val(pair(x), jnp.array([10.0, 20.0]))[1][0] + x, 0),
    "argmax": (lambda x: KNOTS[jnp.argmax(pair(x))], 0),
    "pooling": (pooled, 0),
    "arctan2": (lambda x: jnp.arctan2(x, -1.0), 0),
    "complex root": (lambda x: jnp.sqrt(-1 + 1j * x).imag, 0),
    "loop": (steps_to_pass, 0),
    "loop that would never end": (lambda x: lax.while_loop(lambda c: c != 1, lambda c: c + 0.5, x), 0),
    "eigenvalues": (lambda x: jnp.linalg.eigvalsh(jnp.diag(pair(x)))[0], 0),
    "product": (lambda v: abs(v[0]) * abs(v[1]), [0, 0]),
    "one quadrant": (lambda v: nn.relu(v[0]) * nn.relu(-v[1]), [0, 0]),
    "cone": (lambda v: nn.relu(v[2] - abs(v[0]) - abs(v[1])), [0, 0, 0]),
    "one orthant": (lambda v: nn.relu(jnp.min(v * np.array([1, 1, 1, 1, -1]))), [0] * 5),
    "squares": (lambda v: jnp.max(v * v), [0, 0, 0]),
    "norm": (jnp.linalg.norm, [0, 0]),
    "hypot": (lambda v: jnp.hypot(*v), [0, 0]),
    "modulus": (lambda v: abs(v[0] + 1j * v[1]), [0, 0]),
}


@pytest.mark.parametrize("order", [pytest.param(1, marks=pytest.mark.slow), 3, pytest.param(7, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.sweep
def test_a_smooth_function_gets_its_series(name, order):
    f, reference, a = SMOOTH[name]
    data = tj.derivatives(f, a, order)
    assert_allclose(data.coefficients, np.array(mp.taylor(reference, a, order), float), rtol=1e-11, atol=1e-13)
    assert data.status == 0


@pytest.mark.parametrize("name", KINKED)
@pytest.mark.slow
def test_a_kink_is_flagged_and_keeps_its_value(name):
    f, a = KINKED[name]
    points = jnp.array([a, np.add(a, 0.25 + 0.1 * np.arange(np.size(a)).reshape(np.shape(a)))], float)
    if "never end" in name:
        points = points.at[1].set(0)
    data = jax.vmap(lambda point: tj.derivatives(f, point, 2))(points)
    assert data.status[0] & NONSMOOTH and (data.status[1] == 0 or "never end" in name)
    assert data.coefficients[0, 0] == f(points[0])


def modulus(v):
    return abs(v[0] + 1j * v[1])


@pytest.mark.parametrize("a", [(0.0, 0.0), (1e-9, -2e-9)])
@pytest.mark.parametrize(
    ("f", "of_square"),
    [
        (lambda v: modulus(v) ** 2, lambda q: q),
        (lambda v: jnp.hypot(*v) ** 2.0, lambda q: q),
        (lambda v: jnp.exp(-((jnp.linalg.norm(v) / 2) ** 4)), lambda q: mp.exp(-q * q / 16)),
        (lambda v: 3 * modulus(v) * modulus(v), lambda q: 3 * q),
        (lambda v: jnp.sum(jnp.square(abs(jnp.fft.fft(v))[::-1])), lambda q: 2 * q),
        (lambda v: jnp.cos(jnp.linalg.norm(v)), lambda q: mp.cos(mp.sqrt(q))),
        (lambda v: jnp.sinc(modulus(v)), lambda q: mp.sincpi(mp.sqrt(q))),
    ],
)
@pytest.mark.slow
def test_even_functions_of_a_norm(f, of_square, a):
    data = tj.derivatives(f, a, 4)
    assert_allclose(data.coefficients, taylor_coefficients(lambda x, y: of_square(x * x + y * y), a, 4), atol=1e-14)
    assert data.status == 0


def test_a_squared_norm_in_many_variables():
    data = tj.derivatives(lambda v: jnp.linalg.norm(v) ** 2, np.zeros(20), 2)
    assert data.status == 0 and np.array_equal(data.coefficients, data.indices.max(axis=1) == 2)


def test_a_kink_beyond_the_order_is_none():
    assert tj.derivatives(lambda v: modulus(v) ** 3 + nn.relu(v[0]) ** 3, [0, 0], 2).status == 0


def test_a_guard_that_hides_the_series_is_flagged_and_stays_finite():
    def sinc(x):
        safe = jnp.where(x == 0, 1, x)
        return jnp.where(x == 0, 1, jnp.sin(safe) / safe)

    data = jax.vmap(lambda a: tj.derivatives(sinc, a, 4))(jnp.array([0, 1e-6, 1]))
    assert data.status.tolist() == [NONSMOOTH | tj.Status.INACCURATE, tj.Status.INACCURATE, 0]
    assert data.coefficients[0].tolist() == [1, 0, 0, 0, 0]


def test_a_constant_tie_is_no_kink():
    def energy(v):
        squares = (v[:, None] - v[None]) ** 2
        return jnp.sum(jnp.where(squares > 0, lax.rsqrt(jnp.where(squares > 0, squares, 1)), 0))

    data = tj.derivatives(energy, [0.0, 1.0], 2)
    assert data.status == 0
    assert_allclose(data.coefficients, [2, 2, -2, 2, -4, 2])


def test_gradients_pass_through_a_tie():
    slope = jax.grad(lambda a, w: tj.derivatives(lambda x: stable_sigmoid(-w * x), a, 2).coefficients.sum(), (0, 1))
    assert_allclose(slope(0.0, 2.0), [-0.5 + 3 * 8 / 48, -0.25])


@pytest.mark.parametrize("method", ["jacfwd", "jet"])
def test_other_methods_are_checked_at_a_tie(method):
    data = jax.vmap(lambda a: tj.derivatives(lambda x: stable_sigmoid(-x), a, 1, method))(jnp.array([0.0, 1.0]))
    assert data.status[0] == tj.Status.INACCURATE or data[1][0] == -0.25
    assert data.status[1] == 0


def test_strict_promotion_is_no_obstacle():
    def slope(a):
        return tj.derivatives(lambda x: nn.relu(x) * (x % 1.5), a, 2)[1]

    with jax.numpy_dtype_promotion("strict"):
        assert jax.value_and_grad(slope)(np.float32(4)) == (5, 2)


def test_the_posterior_carries_the_flag():
    assert tj.expand(abs, 0.0, 2).status & NONSMOOTH


@pytest.mark.slow
def test_logistic_regression_starts_from_zero():
    rng = np.random.default_rng(0)
    features, labels = rng.normal(size=(30, 2)), rng.integers(2, size=30)

    def loss(w, sigmoid=stable_sigmoid):
        return -jnp.sum(jnp.log(sigmoid((2 * labels - 1) * (features @ w))))

    result = tj.optim.minimize(loss, np.zeros(2))
    assert result.status == 0 and result.num_steps > 0
    assert_allclose(jax.grad(loss)(result.x, nn.sigmoid), 0, atol=1e-7)


# Each is the identity, written with decisions that tie at u = 0.
DISGUISES = [
    lambda u: jnp.sign(u) * abs(u),
    lambda u: jnp.copysign(abs(u), u),
    lambda u: jnp.where(u > 0, abs(u), -abs(u)),
    lambda u: jnp.where(u <= 0, jnp.minimum(u, 0), nn.relu(u)),
    lambda u: jnp.maximum(u, 0) - nn.relu(-u),
    lambda u: jnp.clip(u, 0, 1) + jnp.clip(u, -1, 0),
    lambda u: jnp.sort(pair(u))[1] * (1 - 2 * jnp.argmax(pair(u))),
    lambda u: jnp.max(pair(u)) * (2 * jnp.heaviside(u, 0.5) - 1),
    lambda u: lax.cond(jnp.signbit(u), lambda: -abs(u), lambda: abs(u)),
    lambda u: jnp.floor(u) + u % 1,
    lambda u: jnp.where(u != 0, u, 0),
]
STEPS = [
    lambda u, v: jnp.sin(u) + 0.5 * v,
    lambda u, v: u * v,
    lambda u, v: jnp.expm1(u - v),
    lambda u, v: -u * jnp.cos(v),
    lambda u, v: jnp.tanh(u) - u + v * v,
]


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 20))])
@pytest.mark.sweep
def test_random_decisions_that_tie_change_nothing(seed):
    rng = np.random.default_rng(seed)
    dim, order, dtype = rng.integers(1, 4), rng.integers(1, 5), [np.float64, np.float32][seed % 2]
    a, unit = rng.integers(-2, 3, dim).astype(dtype), dtype(2.0 ** rng.integers(-8, 9))
    plan = [(rng.integers(len(STEPS)), rng.integers(len(DISGUISES)), rng.integers(dim + k, size=2)) for k in range(5)]

    def f(x, is_disguised):
        values = list((x - a * unit) / unit)
        for step, disguise, (i, j) in plan:
            u = STEPS[step](values[i], values[j])
            values.append(DISGUISES[disguise](u).astype(dtype) if is_disguised else u)
        return jnp.exp(sum(values))

    got, want = (tj.derivatives(lambda x, each=each: f(x, each), a * unit, order) for each in (True, False))
    scales = unit ** got.indices.sum(axis=1)
    assert_allclose(got.coefficients * scales, want.coefficients * scales, atol=300 * np.finfo(dtype).eps)
    assert got.status == 0
