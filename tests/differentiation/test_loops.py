"""Series of iterations to convergence, of other loops, and of ODE solvers."""

import diffrax
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose
from reference import taylor_coefficients

import taylorjax as tj

NOT_CONVERGED = tj.Status.NOT_CONVERGED
ANOMALIES = (0.0, 1e-3, 1.0)


def residual(e, m):
    return e - 0.5 * jnp.sin(e) - m


def newton_step(e, m):
    return e - residual(e, m) / (1 - 0.5 * jnp.cos(e))


def by_residual(m):
    return lax.while_loop(lambda e: jnp.any(abs(residual(e, m)) > 1e-13), lambda e: newton_step(e, m), m)


def by_step(m):
    def body(state):
        return m + 0.5 * jnp.sin(state[0]), state[0], state[2] + 1

    return lax.while_loop(lambda s: (abs(s[0] - s[1]) > 1e-13) & (s[2] < 200), body, (m, m + 1, 0))[0]


def by_flag(m):
    def body(state):
        new = newton_step(state[0], m)
        return new, abs(new - state[0]) < 1e-13

    return lax.while_loop(lambda state: ~state[1], body, (m, False))[0]


def halve(bracket, m):
    low, high = bracket
    middle = (low + high) / 2
    return jnp.where(residual(middle, m) < 0, jnp.stack([middle, high]), jnp.stack([low, middle]))


def kepler(m, order):
    def anomaly(m):
        return mp.findroot(lambda e: e - mp.sin(e) / 2 - m, m, tol=mp.eps)

    return np.array(mp.taylor(anomaly, m, order), float)


@pytest.mark.parametrize("solve", [by_residual, by_step, lambda m: jax.vmap(by_residual)(jnp.stack([m + 2, m]))[1]])
@pytest.mark.sweep
def test_an_iteration_gives_the_derivatives_of_its_limit(solve):
    data = jax.vmap(lambda m: tj.derivatives(solve, m, 6))(jnp.array(ANOMALIES))
    assert_allclose(data.coefficients, [kepler(m, 6) for m in ANOMALIES], rtol=1e-9, atol=1e-12)
    assert not data.status.any()


def test_a_first_guess_that_is_right_already():
    def solve(m):
        return lax.while_loop(lambda e: abs(residual(e, m)) > 1e-13, lambda e: newton_step(e, m), 0.0)

    data = tj.derivatives(solve, 0.0, 3)
    assert_allclose(data.coefficients, kepler(0, 3), atol=1e-12)
    assert data.status == 0


def test_a_sum_that_stops_at_its_first_term():
    def exp(x):
        def body(state):
            total, term, k = state
            return total + term, term * x / k, k + 1

        return lax.while_loop(lambda state: abs(state[1]) > 1e-16, body, (1.0, x, 2.0))[0]

    data = tj.derivatives(exp, 0.0, 6)
    assert_allclose([data[k] for k in range(7)], 1)
    assert data.status == 0


@pytest.mark.parametrize(
    "solve",
    [
        by_flag,
        lambda m: lax.fori_loop(0, 20, lambda _, e: jnp.where(abs(residual(e, m)) < 1e-13, e, newton_step(e, m)), m),
        lambda m: lax.while_loop(lambda b: b[1] - b[0] > 1e-12, lambda b: halve(b, m), jnp.array([-1.0, 3.1]))[0],
        lambda m: lax.fori_loop(0, 60, lambda _, b: halve(b, m), jnp.stack([m - 1, 2 * m + 1.1]))[0],
    ],
)
@pytest.mark.slow
def test_other_iterations_are_right_or_flagged(solve):
    data = jax.vmap(lambda m: tj.derivatives(solve, m, 6))(jnp.array(ANOMALIES))
    for m, got, status in zip(ANOMALIES, data.coefficients, data.status):
        assert status & NOT_CONVERGED or np.allclose(got, kepler(m, 6), rtol=1e-7, atol=1e-10), (m, got)


def test_a_loose_bisection_is_flagged():
    def solve(m):
        return lax.while_loop(lambda b: b[1] - b[0] > 1e-3, lambda b: halve(b, m), jnp.array([0.0, 9.0]))[1]

    assert np.all(jax.vmap(lambda m: tj.derivatives(solve, m, 1).status)(jnp.linspace(1, 8, 20)) == NOT_CONVERGED)


def test_custom_root_is_the_cure():
    def solve(m):
        def search(g, _):
            return lax.fori_loop(0, 60, lambda _, b: halve(b, m), jnp.array([-1.0, 3.1]))[0]

        return lax.custom_root(lambda e: residual(e, m), m, search, lambda g, y: y / g(1.0))

    data = tj.derivatives(solve, 0.0, 3)
    assert_allclose(data.coefficients, kepler(0, 3), atol=1e-12)
    assert data.status == 0


def counted(x):
    return lax.while_loop(lambda s: (s[1] < 3) & (abs(s[0]) < 1e6), lambda s: (2 * s[0], s[1] + 1), (x, 0))[0]


def euler(x):
    return lax.while_loop(lambda s: s[1] < 0.74, lambda s: (s[0] - 0.25 * s[0], s[1] + 0.25), (x, 0.0))[0]


@pytest.mark.parametrize(
    ("f", "a", "slope"),
    [
        (counted, 0.0, 8),
        (lambda x: lax.fori_loop(0, 9, lambda i, c: jnp.where(i < 3, 2 * c, c), x), 0.0, 8),
        (euler, 0.0, 0.75**3),
        (lambda x: lax.while_loop(lambda c: abs(c) > 0.5, lambda c: c / 2, x), 0.0, 1),
        (lambda x: lax.while_loop(lambda c: c > 1, lambda c: c / 2, x), 7.99, 1 / 8),
        (lambda x: lax.while_loop(lambda c: c > 1, lambda c: 0.9999 * c, x), 1.00025, 0.9999**3),
        (lambda x: jax.vmap(lambda n: lax.fori_loop(0, n, lambda _, c: 2 * c, x))(jnp.arange(4)).sum(), 0.0, 15),
    ],
)
@pytest.mark.sweep
def test_a_loop_that_does_not_converge_is_left_alone(f, a, slope):
    data = tj.derivatives(f, a, 2)
    assert_allclose(data.coefficients[1:], [slope, 0])
    assert data.status == 0


@pytest.mark.slow
def test_an_adaptive_solver_gets_no_flag():
    def pendulum(y0):
        term = diffrax.ODETerm(lambda t, y, _: jnp.stack([y[1], -jnp.sin(y[0])]))
        options = {"stepsize_controller": diffrax.PIDController(1e-4, 1e-6), "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 3.0, None, y0, **options).ys[0]

    starts = np.random.default_rng(0).uniform(0.1, 2, (40, 2)) * np.tile([[1, 0], [1, 1]], (20, 1))
    assert not jax.vmap(lambda y0: tj.derivatives(pendulum, y0, 3).status)(starts).any()


@pytest.mark.slow
def test_a_solver_that_strides_over_an_equilibrium_is_flagged():
    def solve(y0):
        options = {"stepsize_controller": diffrax.PIDController(1e-8, 1e-8), "adjoint": diffrax.ForwardMode()}
        return diffrax.diffeqsolve(diffrax.ODETerm(lambda t, y, _: -y), diffrax.Tsit5(), 0, 3, 0.1, y0, **options).ys[0]

    assert tj.derivatives(solve, 0.0, 1).status == NOT_CONVERGED


def decay(y0, rate=1.0, end=1.0):
    return odeint(
        lambda y, t: -rate * y * jnp.where(y > 0, y, 0), y0, jnp.array([0.0, end / 2, end]), rtol=1e-10, atol=1e-10
    )[2]


@pytest.mark.parametrize("f", [decay, lambda y0: jax.vmap(decay, (None, 0))(y0, jnp.array([3.0, 1.0]))[1]])
def test_odeint_to_order_ten(f):
    data = tj.derivatives(f, 1.0, 10)
    assert_allclose(data.coefficients, [0.5, *(-0.5) ** np.arange(2, 12)], rtol=1e-6)
    assert data.status == 0


@pytest.mark.slow
def test_odeint_in_its_start_its_parameter_and_its_time():
    data = tj.derivatives(lambda v: decay(*v), [1.0, 0.7, 2.0], 6)
    assert_allclose(
        data.coefficients, taylor_coefficients(lambda y, k, t: y / (1 + y * k * t), [1, 0.7, 2], 6), atol=1e-8
    )
    assert data.status == 0


def test_odeint_with_a_pytree_of_parameters():
    def f(p):
        return odeint(lambda y, t, p: p["inflow"] - p["rate"] * y, 1.0, jnp.array([0.0, 1.0]), p)[1]

    data = tj.derivatives(f, {"inflow": 0.0, "rate": 1.0}, 1)
    assert_allclose(data.coefficients.ravel(), np.array([1, np.e - 1, -1]) / np.e, rtol=1e-6)


def test_odeint_at_an_equilibrium():
    data = tj.derivatives(lambda y0: odeint(lambda y, t: y * y - y, y0, jnp.array([0.0, 3.0]))[1], 0.0, 3)
    assert_allclose(data.coefficients[1:], np.exp(-3) * (1 - np.exp(-3)) ** np.arange(3), rtol=1e-5)


@pytest.mark.slow
def test_gradients_pass_through_odeint():
    slope = jax.grad(lambda rate: tj.derivatives(lambda y0: decay(y0, rate), 1.0, 3)[3])(1.0)
    assert_allclose(slope, float(mp.diff(lambda y, k: y / (1 + k * y), (1, 1), (3, 1))), atol=1e-7)


def test_a_field_that_switches_on_the_way_is_flagged():
    def solve(y0):
        return odeint(lambda y, t: -jnp.minimum(y, 1), y0, jnp.array([0.0, 1.0]))[1]

    statuses = jax.vmap(lambda y0: tj.derivatives(solve, y0, 2).status)(jnp.array([0.5, 1.5, 3.0]))
    assert statuses.tolist() == [0, tj.Status.INACCURATE, 0]


def test_a_kink_in_the_field_at_an_equilibrium():
    data = tj.derivatives(lambda y0: odeint(lambda y, t: -abs(y), y0, jnp.array([0.0, 1.0]))[1], 0.0, 1)
    assert data.status == tj.Status.NONSMOOTH


@pytest.mark.slow
def test_a_rate_is_fitted_through_odeint():
    assert_allclose(tj.optim.minimize(lambda rate: (decay(1.0, rate) - 0.25) ** 2, 1.0).x, 3, rtol=1e-6)
