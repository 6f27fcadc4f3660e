import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental.ode import odeint
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import taylorjax as tj
from taylorjax.errors import budget

TABLE = jnp.array([0.0, 1.0, 0.0, 3.0, 1.0])
slow = pytest.mark.slow


@jax.custom_jvp
def ruled_clip(x):
    return jnp.clip(x, -1, 1)


ruled_clip.defjvp(lambda x, t: (ruled_clip(x[0]), jnp.where(abs(x[0]) < 1, t[0], 0)))


@jax.custom_vjp
def ruled_abs(x):
    return abs(x)


ruled_abs.defvjp(lambda x: (abs(x), x), lambda x, g: (jnp.sign(x) * g,))


def repeat(step, start, count):
    return jax.lax.scan(lambda state, _: (step(state), None), start, length=count)[0]


def latch(x):
    def step(state):
        has_tripped = state[1] | (state[0] > 1)
        return state[0] + jnp.where(has_tripped, -0.1, x), has_tripped

    return repeat(step, (0 * x, False), 5)[0]


def hidden_by_a_later_decision(x):
    return jax.nn.relu(jnp.ones(16) @ (jnp.eye(16) @ jax.nn.relu(jnp.full(16, x - 1))) / 16 - 0.5)


def after_a_while_loop(x):
    return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, jnp.sin(s[1])), (0, abs(x)))[1]


def trio(x):
    return jnp.array([x, 1 - x, x * x])


# f, the expansion point, a point on the same branch, and one beyond a decision.
CASES = {
    "clip": (lambda x: jnp.clip(jnp.sin(x), -0.5, 0.5), 0.4, 0.45, 0.9),
    "call": (lambda s: jnp.maximum(s * jnp.exp(0.05) - 100, 0), 90.0, 92.0, 110.0),
    "saturated": (lambda x: x + 2 * jnp.clip(jnp.sin(x), -0.5, 0.5), 0.6, 0.9, 0.4),
    "cut": (lambda y: jnp.arctan2(y, -1.0), 0.05, 0.01, -0.05),
    "interp": (lambda x: jnp.interp(x, jnp.arange(5.0), TABLE), 0.5, 0.7, 3.5),
    "cond": (lambda x: jax.lax.cond(x > 0, jnp.cos, jnp.sin, x), -0.3, -0.1, 0.2),
    "running clip": (lambda x: repeat(lambda c: jnp.clip(c + x / 10, -1, 1), 0.0, 20), 0.3, 0.4, 0.9),
    "hidden": (hidden_by_a_later_decision, 0.0, 1.2, 2.0),
    "cube of a hinge": (lambda x: jax.nn.relu(x - 1) ** 3, 0.0, 0.9, 2.0),
    "factor that is 0": (lambda x: x * jax.nn.relu(x - 1), 0.0, 0.9, 2.0),
    "second break": (lambda x: jnp.where(abs(x) < 1, x * x / 2, abs(x) - 0.5), 0.5, -0.9, -3.0),
    "cost of a state at rest": (lambda x: repeat(lambda c: c + jax.nn.relu(x - 1), 0.0, 3) ** 2, 0.5, 0.9, 3.0),
    "running cost": (
        lambda x: repeat(lambda s: (s[0] + abs(x) - x, s[1] + s[0] ** 2), (0.0, 0.0), 9)[1],
        0.5,
        0.1,
        -1.0,
    ),
    "output": (lambda x: jnp.sin(x) + jnp.tanh(jnp.sum(jnp.ones((20, 1)) @ jax.nn.relu(x)[None]) - 4), -0.1, -0.2, 0.3),
    "elu": (jax.nn.elu, -0.3, -0.1, 0.8),
    "relu6": (jax.nn.relu6, 5.0, 1.0, 8.0),
    "clamp": (lambda x: jax.lax.clamp(0.0, x * x, 1.0), 0.8, 0.9, 1.3),
    "custom_jvp": (lambda x: ruled_clip(x * x), 0.8, 0.9, 1.3),
    "custom_vjp": (lambda x: jnp.sin(x) + ruled_abs(x), 0.2, 0.1, -0.3),
    "median": (lambda x: jnp.median(trio(x)), 0.1, 0.2, 0.8),
    "max": (lambda x: jnp.max(trio(x)), 0.1, 0.2, 0.8),
    "argmax": (lambda x: TABLE[jnp.argmax(trio(x))], 0.1, 0.2, 0.8),
    "argsort": (lambda x: TABLE[jnp.argsort(trio(x))[1]], 0.1, 0.2, 0.55),
    "top_k": (lambda x: jax.lax.top_k(trio(x), 2)[0].sum(), 0.1, 0.2, 0.9),
    "cummax": (lambda x: jax.lax.cummax(trio(x)).sum(), 0.1, 0.2, 0.8),
    "scatter": (lambda x: jnp.zeros(2).at[jnp.array([0, 0, 1])].max(trio(x)).sum(), 0.1, 0.2, 0.8),
    "remainder": (lambda x: x % 1.0, 0.8, 0.9, -2.5),
    "floor": (lambda x: jnp.exp(jnp.floor(x)), 0.5, 0.9, 3.2),
    "index": (lambda x: TABLE[x.astype(int)] * x, 1.5, 1.9, 3.2),
    "a sign put on what is positive": (lambda x: jnp.copysign(2 * abs(x), x + 5), 0.5, 0.1, -0.5),
    "copysign": (lambda x: jnp.copysign(2 + x, x), 0.5, 0.1, -0.5),
    "flag in a scan": (latch, 0.1, 0.2, 0.4),
    "nested scans": (lambda x: repeat(lambda c: repeat(lambda c: jnp.minimum(c + x, 2), c, 3), 0.0, 2), 0.1, 0.2, 0.9),
    "before a while loop": (after_a_while_loop, 0.1, 0.05, -0.1),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sweep
def test_the_band_opens_beyond_a_decision_and_not_before(name):
    f, a, *xs = CASES[name]
    post, truth = tj.expand(f, a, 2), jax.vmap(f)(xs := jnp.array(xs))
    mean, variance = post(xs)
    error, std = abs(truth - mean), variance**0.5
    assert post.status == 0
    assert error[0] <= 1.96 * std[0] <= 3 * error[0] + 1e-14
    assert 0.01 < error[1] <= 1.96 * std[1] <= 3 * error[1]
    assert_allclose(mean, jnp.polyval(tj.derivatives(f, a, 2).coefficients[::-1], xs - a), rtol=1e-12)


@slow
@pytest.mark.parametrize("f", [jax.nn.relu, abs, jnp.sign, jnp.floor, lambda x: jnp.max(jnp.array([x, 2 * x]))])
def test_at_a_kink_both_sides_are_covered(f):
    post, xs = tj.expand(f, 0.0, 1), jnp.array([-0.5, 0.5])
    error = abs(jax.vmap(f)(xs) - post.mean(xs))
    assert post.status == tj.Status.NONSMOOTH and np.all(error <= 1.96 * post.std(xs))
    assert np.all(post.std(xs) <= 2 * error + 1e-14)


@slow
def test_a_gap_in_the_series_of_a_branch_is_still_flagged():
    assert tj.expand(lambda x: jnp.minimum(x + jnp.sin(x**5), 1), 0.0, 1).status == tj.Status.UNCALIBRATED


@slow
def test_a_decision_that_its_polynomial_cannot_settle_is_no_certainty():
    post = tj.expand(lambda x: jnp.maximum(jnp.exp(5 * x) - 1000, 0), 0.0, 2)
    assert post.std(0.5) == 0 and post.std(2.0) > 1000


def stable_softplus(x):
    return jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-abs(x)))


def scaled_norm(x):
    size = jnp.maximum(abs(x), abs(1 - x))
    return size * jnp.sqrt((x / size) ** 2 + ((1 - x) / size) ** 2)


def shifted_logsumexp(x):
    return jnp.max(trio(x)) + jnp.log(jnp.sum(jnp.exp(trio(x) - jnp.max(trio(x)))))


def attention(x):
    weights = jnp.exp(trio(x) - jnp.max(trio(x)))
    return jnp.sum(weights @ jnp.arange(48.0).reshape(3, 16) / jnp.sum(weights))


def solve(field, y):
    controller, term = diffrax.PIDController(1e-9, 1e-9), diffrax.ODETerm(lambda t, y, _: field(y))
    options = {"stepsize_controller": controller, "adjoint": diffrax.ForwardMode()}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, None, y, **options).ys[0]


def kepler(m):
    return jax.lax.while_loop(lambda e: abs(e - jnp.sin(e) / 2 - m) > 1e-13, lambda e: m + jnp.sin(e) / 2, m)


SMOOTH = {
    "softplus by hand": (stable_softplus, -0.1),
    "softplus at its tie": (stable_softplus, 0.0),
    "softplus": (jax.nn.softplus, -0.1),
    "hypot by hand": (scaled_norm, 0.45),
    "hypot": (lambda x: jnp.hypot(x, 1 - x), 0.45),
    "logsumexp by hand": (shifted_logsumexp, 0.45),
    "logsumexp": (lambda x: jax.nn.logsumexp(trio(x)), 0.45),
    "softmax": (lambda x: jax.nn.softmax(trio(x))[0], 0.45),
    "softmax by hand, then a product": (attention, 0.45),
    "guarded quotient": (lambda x: jnp.where(x == 0, 1, jnp.sin(x) / jnp.where(x == 0, 1, x)), 0.15),
    "a check": (lambda x: eqx.error_if(jnp.log(x), x < 0, "negative"), 0.8),
    "pivoting": (lambda x: jnp.linalg.solve(jnp.array([[x, 1.0], [0.5, -2.0]]), jnp.ones(2))[0], 0.45),
    "slogdet": (lambda x: jnp.linalg.slogdet(jnp.array([[x, 1.0], [0.5, -2.0]]))[1], 0.45),
    "ndtr": (jax.scipy.special.ndtr, 0.9),
    "a fixed point": (kepler, 0.3),
    "diffrax": (lambda y: solve(lambda y: -jnp.sin(y), y), 0.3),
}


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.sweep
def test_smooth_functions_keep_their_widths(name):
    f, a = SMOOTH[name]
    post, xs = tj.expand(f, a, 2), a + jnp.array([-0.2, -0.05, 0.08, 0.2])
    assert post.status == 0
    assert_allclose(post.std(xs), tj.calibrate(tj.derivatives(f, a, 4), 2).std(xs), rtol=0.1)


EDGES = {
    "log": (jnp.log, 1.0, 0.1, -0.2),
    "sqrt": (lambda x: jnp.sqrt(1 - x * x), 0.0, 0.9, -1.1),
    "division": (lambda x: jnp.exp(x) / (2 - x), 0.0, 1.9, 2.1),
    "double pole": (lambda x: 1 / x**2, 1.0, 0.1, -0.1),
    "power": (lambda x: x**1.5, 1.0, 0.1, -0.1),
    "arcsin": (jnp.arcsin, 0.2, -0.9, 1.1),
    "slope of 0": (lambda x: jnp.log(x) ** 2, 1.0, 0.1, -0.1),
    "the nearest of many": (lambda x: jnp.sum(jnp.log(jnp.arange(1.0, 100) - x)), 0.0, 0.9, 1.1),
    "in a scan": (lambda x: repeat(lambda c: (c[0] - 0.1, c[1] + jnp.sqrt(c[0])), (x, 0.0), 5)[1], 1.0, 0.5, 0.3),
    "a branch with no series here": (lambda x: jax.lax.cond(x > 0, jnp.sqrt, jnp.sin, x), -0.3, -0.1, 0.2),
}


@pytest.mark.parametrize("name", EDGES)
@pytest.mark.sweep
def test_the_variance_is_infinite_past_the_edge_of_the_domain(name):
    f, a, *xs = EDGES[name]
    inside, outside = tj.expand(f, a, 3).variance(jnp.array(xs))
    assert np.isfinite(inside) and outside == np.inf


@slow
def test_an_edge_touches_only_the_outputs_that_depend_on_it():
    post = tj.expand(lambda x: jnp.append(jnp.log(x), jnp.where(x[0] > 5, jnp.log(x[0]), x[1])), [1.0, 1.0], 2)
    assert np.isinf(post.variance([-0.5, 1.2])).tolist() == [True, False, False]
    assert np.isfinite(tj.expand(lambda x: jnp.log(2 + jnp.exp(x) - 1), 0.0, 1).variance(-4.0))


def test_the_trust_radius_ends_at_a_kink():
    post = tj.expand(lambda x: jnp.minimum(x, 1), 0.0, 1)
    assert 1 < post.trust_radius(1.0, 1e-3) < 1.001 and post.trust_radius(-1.0, 1e-3) > 1e10


def pendulum(x, limit=1.0, steps=20):
    def step(state):
        speed = state[1] + 0.05 * (jnp.clip(-4 * state[0] - 2 * state[1], -limit, limit) - jnp.sin(state[0]))
        return state[0] + 0.05 * speed, speed

    return repeat(step, (x[0], x[1]), steps)[0]


A = jnp.array([0.2, 0.05])
XS = A[None] + np.random.default_rng(0).normal(size=(12, 2)) / 5


def test_a_query_does_not_run_f():
    query = str(jax.make_jaxpr(tj.expand(pendulum, A, 1))(XS[0]))
    assert " sin " in str(jax.make_jaxpr(pendulum)(A)) and " sin " not in query and " cos " not in query


@slow
def test_it_is_still_a_gaussian_process_whatever_the_units():
    post, units = tj.expand(pendulum, A, 2), jnp.array([1e-4, 3e5])
    covariance, std = post.covariance(XS[:, None], XS), post.std(XS)
    assert np.all(abs(jax.vmap(pendulum)(XS) - post.mean(XS)) < 1.96 * std)
    assert_allclose(np.diag(covariance), std**2)
    assert np.linalg.eigvalsh(covariance / np.outer(std, std))[0] > -1e-12
    assert_allclose(post.sample(jax.random.key(0), XS, 20_000).std(axis=0), std, rtol=0.03)
    rescaled = tj.expand(lambda x: -1e7 * pendulum(x / units), A * units, 2)
    assert_allclose(rescaled.std(XS * units[None]), 1e7 * std, rtol=1e-7)


@slow
def test_gradients_reach_the_point_the_query_and_what_f_closes_over():
    def spread(a, x, limit):
        post = tj.expand(lambda x: pendulum(x, limit, 5), a, 1)
        return post.std(x) + post.covariance(x, XS[1])

    check_grads(jax.jit(spread), (A, A + 0.3, 1.0), order=1, modes=["rev"], eps=1e-6)


@slow
def test_a_branch_that_is_nan_spoils_no_gradient():
    def summary(a, x):
        post = tj.expand(lambda x: jax.lax.cond(x > 0, jnp.sqrt, jnp.sin, x), a, 1)
        return post.mean(x) + post.std(x)

    check_grads(jax.jit(summary), (-0.5, -0.3), order=1, modes=["rev"], eps=1e-6)


@slow
def test_a_branch_that_decides_and_is_infinite_spoils_no_slope_of_the_std():
    post = tj.expand(lambda x: jax.lax.cond(x > 0, lambda x: jnp.log(abs(x) + x), jnp.sin, x), -0.5, 1)
    check_grads(post.std, (-0.3,), order=1, eps=1e-6)


@slow
def test_it_is_the_decisions_of_f_minus_the_prior_mean_that_count():
    def hinge(x):
        return jax.nn.relu(x - 1)

    assert 1 <= tj.expand(lambda x: x, 0.8, 1, prior_mean=hinge).std(2.0) < 1.1
    assert tj.expand(lambda x: x + hinge(x), 0.8, 1, prior_mean=hinge).std(2.0) < 1e-14


@slow
def test_posteriors_are_mapped_and_carried():
    def build(a):
        return tj.expand(lambda x: ruled_clip(x * x) + jnp.maximum(x, a), a + 0.1, 1)

    points = jnp.array([0.3, 0.7, 1.2])
    mapped = jax.vmap(lambda post: post.std(1.1))(jax.vmap(build)(points))
    carried = jax.lax.scan(lambda post, a: (build(a), post.std(1.1)), build(points[0]), jnp.roll(points, -1))[1]
    assert_allclose(mapped, carried)


@slow
def test_a_given_kernel_is_still_the_papers():
    kernel, data = tj.Exponential(1.0, 1.0), tj.Derivatives.from_values(1.0, [1.0, 1.0], 1)
    assert tj.expand(abs, 1.0, 1, kernel=kernel).variance(-1.0) == tj.condition(kernel, data).variance(-1.0)


@slow
@pytest.mark.parametrize(("dim", "method"), [(2, "jacfwd"), (300, "auto")])
def test_other_routes_to_the_derivatives_see_decisions_too(dim, method):
    post = tj.expand(lambda x: jax.nn.relu(jnp.mean(x) - 1), jnp.zeros(dim), 1, method=method)
    assert post.status == 0 and 1 <= post.std(jnp.full(dim, 2.0)) < 1.5


UNTRACKED = {
    "in a while loop": lambda x: jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, abs(s[1] - 1)), (0, x))[1],
    "an event": lambda x: jax.lax.while_loop(lambda y: y > 0, lambda y: y - 0.25, x),
    "a norm that is no error": lambda x: jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, jnp.exp(x)),
    "a count": lambda x: jax.lax.fori_loop(0, (10 * x).astype(int), lambda _, y: 2 * y, 1.0),
    "straight through": lambda x: x + jax.lax.stop_gradient(jnp.round(x) - x),
    "a router": lambda x: jnp.sin(x) * (jax.lax.stop_gradient(x) > 0),
    "too many": lambda x: jnp.sum(abs(x - jnp.linspace(2, 3, budget.MAX_STORED))),
    "behind a callback": lambda x: x * (jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x) > 0),
    "in odeint": lambda x: odeint(lambda y, t: -jnp.minimum(y, 0.5), x, jnp.array([0.0, 0.1]))[1],
}


@pytest.mark.parametrize("name", UNTRACKED)
@pytest.mark.sweep
def test_decisions_that_are_not_followed_are_flagged(name):
    assert tj.expand(UNTRACKED[name], 0.3, 1).status & tj.Status.UNTRACKED


PIECES = [abs, jax.nn.relu, lambda x: jnp.clip(x, -0.3, 0.5), jnp.sort, lambda x: jnp.where(x > 0.2, x, -1.0)]


@slow
@settings(max_examples=8)
@given(st.lists(st.sampled_from(PIECES), min_size=1, max_size=3), st.integers(0, 1000))
def test_the_error_of_a_piecewise_linear_network_is_known(layers, seed):
    rng = np.random.default_rng(seed)
    weights, biases = rng.normal(size=(len(layers), 6, 6)), rng.normal(size=(len(layers), 6))
    a, xs = rng.normal(size=6), rng.normal(size=(20, 6))

    def f(x):
        for layer, weight, bias in zip(layers, weights, biases):
            x = layer(weight @ x + bias)
        return x

    post = tj.expand(f, a, 1)
    error = abs(jax.vmap(f)(xs) - post.mean(xs))
    assert_allclose(post.std(xs), error, rtol=0.04, atol=1e-13)
