import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import taylorjax as tj
from taylorjax import Status
from taylorjax.optim import minimize


def rosenbrock(x, units=(1, 1), size=1):
    a, b = x[0] * units[0], x[1] * units[1]
    return size * (100 * (b - a**2) ** 2 + (1 - a) ** 2)


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.sweep
def test_many_starts_take_fewer_steps_than_trust_exact(order):
    starts = np.random.default_rng(0).uniform(-3, 3, (8, 2))
    result = jax.jit(jax.vmap(lambda x0: minimize(rosenbrock, x0, order, gtol=1e-8)))(np.vstack([starts, [np.nan, 0]]))
    options = {"jac": scipy.optimize.rosen_der, "hess": scipy.optimize.rosen_hess, "tol": 1e-8}
    theirs = [scipy.optimize.minimize(scipy.optimize.rosen, x0, method="trust-exact", **options).nit for x0 in starts]
    assert result.status.tolist() == [0] * 8 + [Status.NONFINITE | Status.NOT_CONVERGED]
    assert_allclose(result.x[:8], 1, atol=1e-7)
    assert np.all(np.linalg.norm(result.grad[:8], axis=1) <= 1e-8)
    assert result.num_steps.sum() < 0.8 * sum(theirs)


@jax.jit
@jax.vmap
def solve_distorted(units, size, constant, jump):
    def f(x):
        return rosenbrock(x, units, size) + constant + jnp.where(x[0] > 0, jump, 0)

    return minimize(f, jnp.array([-1.2, 1], units.dtype) / units)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow
def test_units_do_not_matter(dtype):
    units, sizes = np.array([[1, 1], [1e7, 1e-7], [1, 1], [1, 1]], dtype), np.array([1, 1, 1e-14, 1e14], dtype)
    result = solve_distorted(units, sizes, *np.zeros((2, 4), dtype))
    assert result.x.dtype == dtype and not result.status.any() and result.num_steps.max() < 20
    assert_allclose(result.x * units, 1, atol=10 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.slow
def test_a_constant_that_hides_every_decrease_changes_nothing_but_a_jump_does(dtype):
    constants, jumps = np.array([np.array([4, 1e20, 4, 0]) / np.finfo(dtype).eps, [0, 0, np.inf, 10]], dtype)
    result = solve_distorted(np.ones((4, 2), dtype), np.ones(4, dtype), constants, jumps)
    assert result.status.tolist() == [0, 0] + [Status.STALLED | Status.NOT_CONVERGED] * 2
    assert_allclose(result.x[:2], 1, atol=10 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.slow
def test_stationary_points_that_are_no_minimum_are_left():
    def solve(c, x0):
        return minimize(lambda x: x[0] ** 2 + jnp.polyval(c, x[1]), x0)

    # The cases: a saddle, a start that leads to it, an inflection, a flat maximum, and three f with no minimum.
    polynomials = [[0, 0, 1, 0, -2, 0, 0]] * 2 + [[0, 0, 3, 4, 0, 0, 0], [2, 0, -3, 0, 0, 0, 0]]
    polynomials += [[0, 0, 0, 0, 0, 1, 0], [0, 0, 0, 0, -1, 0, 0], [0, 0, 0, 1, 0, 0, 0]]
    result = jax.vmap(solve)(np.array(polynomials, float), np.zeros((7, 2)) + np.eye(7, 2, -1) * [1, 0])
    assert not result.status[:4].any() and np.all(result.status[4:] & Status.NOT_CONVERGED)
    assert_allclose(result.value[:4], -1)


@pytest.mark.slow
def test_a_saddle_is_left_though_its_way_down_is_uncertain():
    t = np.linspace(-2, 2, 40)

    def loss(p, y):
        return jnp.mean((p[1] * jnp.tanh(p[0] * t) + p[2] - y) ** 2)

    ys = np.sin(np.linspace(1, 2, 11)[:, None] * t) + 0.1
    result = jax.vmap(lambda y: minimize(lambda p: loss(p, y), np.zeros(3)))(ys)
    assert not result.status.any()
    assert_allclose(result.value, [scipy.optimize.minimize(jax.jit(loss), np.ones(3), (y,)).fun for y in ys], rtol=1e-4)


@pytest.mark.slow
def test_a_variable_without_effect_does_not_hide_a_saddle():
    def mixture(p, data):
        """The negative log likelihood of two Gaussians. While they are equal, their weights have no effect."""
        logit, mean, log_std = p.reshape(3, 2, 1)
        densities = jnp.exp(logit - log_std - ((data[None] - mean) * jnp.exp(-log_std)) ** 2 / 2)
        return -jnp.sum(jnp.log(densities.sum(axis=0) / jnp.exp(logit).sum()))

    samples = np.random.default_rng(0).normal([-2, 1, 1], [0.5, 1, 1], (12, 20, 3)).reshape(12, 60)
    result = jax.vmap(lambda data: minimize(lambda p: mixture(p, data), np.zeros(6)))(samples)
    one_gaussian = 60 * (np.log(samples.std(axis=1)) + 0.5)
    assert not result.status.any() and np.all(result.value < one_gaussian - 1)


@pytest.mark.slow
def test_a_minimum_that_cancels_to_zero_is_recognised_also_on_a_restart():
    def divergences(x, y):
        """Poisson's deviance, or the Kullback-Leibler divergence, which has a singular Hessian."""
        logs = jnp.where(y.sum() > 2, x, x - jnp.log(jnp.exp(x).sum()))
        return jnp.sum(jnp.exp(logs) - y - y * (logs - jnp.log(y)))

    rng = np.random.default_rng(0)
    ys = np.vstack([rng.integers(1, 10_000, (50, 3)), rng.dirichlet([3] * 3, 50), np.full((20, 3), 1 / 3)])
    solve, x = jax.vmap(lambda x0, y: minimize(lambda x: divergences(x, y), x0)), rng.normal(size=ys.shape)
    for _ in range(2):
        result = solve(np.float32(x), np.float32(ys))
        x = result.x
        assert not result.status.any()
        assert_allclose(jax.nn.softmax(x), ys / ys.sum(axis=1, keepdims=True), atol=np.finfo(np.float32).eps ** 0.5)


@pytest.mark.slow
def test_a_singular_hessian_does_not_send_it_far_away():
    rng = np.random.default_rng(0)
    As, bs = rng.normal(size=(100, 8, 2)) @ rng.normal(size=(100, 2, 4)), rng.normal(size=(100, 8))
    result = jax.vmap(lambda A, b: minimize(lambda x: jnp.sum((A @ x - b) ** 2), np.ones(4)))(As, bs)
    least = [np.sum((A @ np.linalg.lstsq(A, b)[0] - b) ** 2) for A, b in zip(As, bs)]
    assert not result.status.any() and np.abs(result.x).max() < 1e3
    assert_allclose(result.value, least, rtol=1e-10)


@pytest.mark.slow
def test_it_backs_off_from_values_that_are_not_finite():
    result = jax.vmap(lambda edge: minimize(lambda x: jnp.where(x < edge, jnp.nan, jnp.logaddexp(x, -x)), 300.0))(
        np.array([-1, 0.5])
    )
    assert result.status.tolist() == [0, Status.STALLED | Status.NOT_CONVERGED]
    assert_allclose(result.x, [0, 0.5], atol=1e-7)
    assert 0 < result.num_rejected[0] < 20


@pytest.mark.parametrize(
    ("f", "starts"),
    [
        (lambda x: 1e4 * (x[1] - x[0] ** 2) ** 2 - x[0], [[100, 1e4], [-150, 22500], [0, 0]]),
        (lambda x: (x[0] * x[1] - 1) ** 2 + x[0] ** 2, [[1, 2], [0.1, 30]]),
        (lambda x: jnp.sum(jax.nn.softplus(-np.array([[1, 2], [2, -1], [1, 0]], x.dtype) @ x)), [[0, 0], [-3, 1]]),
        (lambda x: sum((y - x[0] * (1 - x[1] ** i)) ** 2 for i, y in ((1, 1.5), (2, 2.25), (3, 2.625))), [[-30, 1.03]]),
    ],
    ids=["unbounded", "hyperbola", "separable classes", "Beale"],
)
@pytest.mark.slow
def test_a_valley_that_falls_for_ever_is_no_minimum_in_float32(f, starts):
    assert np.all(jax.vmap(lambda x0: minimize(f, x0).status)(np.float32(starts)) & Status.NOT_CONVERGED)


@pytest.mark.slow
def test_two_decays_that_merge_for_ever_are_no_minimum_but_degenerate_ones_are():
    t = np.arange(1, 14, dtype=np.float32) / 10

    def biggs(x):
        target = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
        return jnp.sum(
            (x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - target) ** 2
        )

    merging = minimize(biggs, np.float32([0.3, 0.05, 3, 6, 0.3, 3]))
    assert merging.value > 0.24 and merging.status & Status.NOT_CONVERGED
    for f in (lambda x: (x[0] + x[1]) ** 2 + (x[0] - 1) ** 4 + 1, lambda x: jnp.sum((x[0] * x[1] * t - t**2) ** 2)):
        assert minimize(f, np.float32([3, 2])).status == 0


def test_the_scale_keeps_up_with_a_curvature_that_collapses():
    result = minimize(jnp.cosh, np.float32(60))
    assert result.status == 0 and abs(result.x) < 1e-3


@pytest.mark.slow
def test_the_variance_saves_rejections():
    def rejections(variance):
        starts = np.linspace(3, 30, 20)
        result = jax.vmap(lambda x0: minimize(lambda x: x - jnp.log(x) + 1 / x, x0, variance=variance))(starts)
        assert_allclose(result.x, (1 + 5**0.5) / 2)
        return result.num_rejected.sum()

    assert rejections(True) < rejections(False)


def test_steps_never_rise_and_add_up_to_minimize():
    states = [tj.optim.init(rosenbrock, [-1.2, 1])]
    while not states[-1].done:
        states.append(tj.optim.step(rosenbrock, states[-1]))
    assert np.all(np.diff([state.value for state in states]) <= 0)
    assert f"x={states[-1].x}, value={states[-1].value}" in repr(states[-1])
    with pytest.raises(TypeError, match="`state`"):
        tj.optim.step(rosenbrock, [-1.2, 1])
    count = int(states[-1].num_steps)
    assert tj.optim.step(rosenbrock, states[-1]).num_steps == count
    for max_steps in (0, 3, count):
        result = minimize(rosenbrock, [-1.2, 1], max_steps=max_steps)
        assert (result.num_steps, result.status) == (max_steps, 0 if max_steps == count else Status.NOT_CONVERGED)
        assert_allclose(result.x, states[max_steps].x)


@jax.custom_vjp
def exp(x):
    return jnp.exp(x)


exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda y, g: (y * g,))


@pytest.mark.slow
def test_pytrees_a_custom_vjp_and_implicit_derivatives():
    def solution(c):
        result = minimize(lambda p: exp(p["a"]) - c * p["a"] + jnp.sum((p["b"] - c) ** 2), {"a": 0, "b": [1, 2]})
        outputs = jnp.array([result.x["a"], *result.x["b"], result.value])
        return outputs, outputs

    slopes, values = jax.jit(jax.jacrev(solution, has_aux=True))(3.0)
    assert_allclose(values, [np.log(3), 3, 3, 3 - 3 * np.log(3)])
    assert_allclose(slopes, [1 / 3, 1, 1, -np.log(3)])


@pytest.mark.slow
def test_derivatives_through_steps_and_with_a_singular_hessian():
    def solution(c, stiffness):
        def f(x):
            return exp(x[0]) - c * x[0] + stiffness * x[1] ** 2

        end, _ = jax.lax.scan(lambda state, _: (tj.optim.step(f, state), None), tj.optim.init(f, [0, 0]), length=8)
        return jnp.array([end.value, end.x[0]])

    slopes = jax.jit(jax.jacrev(solution))
    assert_allclose(slopes(3.0, 1.0), [-np.log(3), 1 / 3])
    assert_allclose(slopes(3.0, 0.0)[0], -np.log(3))


@pytest.mark.parametrize(
    ("name", "value"), [("f", jnp.sin), ("order", 1), ("gtol", -1), ("max_steps", -1), ("max_steps", None), ("x0", [])]
)
def test_errors_name_the_argument(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        minimize(**{"f": rosenbrock, "x0": [0, 0], name: value})
