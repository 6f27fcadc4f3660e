import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import taylorjax as tj
from taylorjax import Status
from taylorjax.optim import minimize


def convex(x, matrix, target):
    return jnp.sum(jnp.logaddexp(matrix @ x + target, 0) ** 2) + 0.05 * jnp.sum((x - target) ** 2)


@pytest.mark.parametrize(("dim", "order"), [(5, 2), (40, 2), (3, 3)])
@pytest.mark.sweep
def test_it_agrees_with_lbfgsb_on_random_boxes(dim, order):
    rng, both = np.random.default_rng(0), jax.jit(jax.value_and_grad(convex))
    for _ in range(25):
        args, lower = (rng.normal(size=(dim, dim)), rng.normal(size=dim)), rng.normal(-0.5, 1, dim)
        upper = lower + rng.choice([0, 0.3, 2, np.inf], dim)
        lower[rng.random(dim) < 0.2] = -np.inf
        ours = minimize(convex, rng.normal(0, 3, dim), order, args=args, bounds=(lower, upper))
        options = {"bounds": list(zip(lower, upper)), "jac": True, "options": {"ftol": 0, "gtol": 1e-12, "maxcor": 50}}
        theirs = scipy.optimize.minimize(both, np.zeros(dim), args, "L-BFGS-B", **options)
        assert ours.status == 0 and ours.num_steps < 25
        assert_allclose(ours.value, theirs.fun, rtol=1e-10)
        assert_allclose(ours.x, theirs.x, atol=1e-4)
        assert np.array_equal((ours.x == lower) | (ours.x == upper), (theirs.x == lower) | (theirs.x == upper))


def test_f_is_never_evaluated_outside_and_a_start_outside_is_moved_in():
    seen = []

    def f(x):
        jax.debug.callback(seen.append, x)
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + jnp.maximum(x[1], -5)

    result = minimize(f, [-3.0, 9.0], bounds=([-2, 0.2], [0.3, None]))
    assert result.status == 0 and result.x[1] == 0.2 and len(seen) > result.num_steps
    assert np.all((np.array(seen) >= [-2, 0.2]) & (np.array(seen) <= [0.3, np.inf]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_a_bound_may_be_a_kink_the_end_of_the_domain_or_a_saddle(dtype):
    def f(x):
        return (
            jnp.sqrt(x[0]) + x[1] * jnp.log(x[1]) + jnp.abs(x[2]) + (x[2] + 0.2) ** 2 - x[3] ** 2 + x[4] ** 1.5 + x[4]
        )

    result = minimize(f, np.array([0.5, 0, 0.5, 0, 0.5], dtype), bounds=(0, 1))
    assert result.status == 0 and result.x.dtype == dtype
    assert_allclose(result.x, [0, 1 / np.e, 0, 1, 0], rtol=1e-3)
    assert_allclose(result.value, 0.04 - 1 / np.e - 1, rtol=1e-6)


@pytest.mark.parametrize("corner", [0.0, 1.0])
@pytest.mark.slow
def test_a_corner_with_no_slope_is_a_minimum_only_if_no_direction_inside_curves_down(corner):
    halves = np.random.default_rng(0).integers(-2, 4, (200, 3, 3)).astype(float)
    matrices, rays = halves + halves.swapaxes(1, 2), np.random.default_rng(1).dirichlet([0.3] * 3, 20_000)
    falls = np.einsum("ri,mij,rj->mr", rays, matrices, rays).min(axis=1) < -1e-3

    def solve(matrix):
        return minimize(lambda x: (x - corner) @ matrix @ (x - corner), np.full(3, corner), bounds=(corner, corner + 1))

    result = jax.vmap(solve)(matrices)
    assert 20 < falls.sum() < 180 and not result.status.any()
    assert np.all(result.value[falls] < -1e-3)


@pytest.mark.slow
def test_a_jump_on_the_bound_tiny_units_and_an_infinite_slope_of_aux():
    assert minimize(lambda x: x + jnp.where(x > 0, 0, 5), 1.0, bounds=(0, 2)).value < 1e-9
    assert_allclose(minimize(lambda x: (x / 1e-15 - 3) ** 2, np.float32(1e-15), bounds=(0, None)).x, 3e-15, rtol=1e-3)

    def roots(a):
        return minimize(
            lambda x: (jnp.sum((x - a) ** 2), jnp.sqrt(x).sum()), np.ones(2), has_aux=True, bounds=(0, None)
        ).aux

    assert_allclose(jax.grad(roots)(np.array([-1.0, 4])), [0, 0.25])


@pytest.mark.parametrize("jacobian", [jax.jacrev, jax.jacfwd])
@pytest.mark.slow
def test_derivatives_at_an_active_bound(jacobian):
    def solution(p):
        def f(x, c):
            return (x["a"] - c) ** 2 + (x["b"] - c * x["a"]) ** 2, x["b"] ** 2

        bounds = -np.inf, {"a": p[1], "b": np.inf}
        result = minimize(f, {"a": 0.0, "b": 0.0}, args=(p[0],), has_aux=True, bounds=bounds)
        return jnp.array([result.x["a"], result.x["b"], result.value, result.aux])

    def closed_form(p):
        a = jnp.minimum(*p)
        return jnp.array([a, p[0] * a, (a - p[0]) ** 2, (p[0] * a) ** 2])

    points = np.array([[3.0, 2.0], [3.0, 5.0]])
    for order in (jacobian, lambda function: jax.jacfwd(jacobian(function))):
        assert_allclose(*(jax.jit(jax.vmap(order(each)))(points) for each in (solution, closed_form)), atol=1e-9)


@pytest.mark.slow
def test_traced_bounds_that_cross_are_flagged_in_their_own_lane():
    result = jax.vmap(lambda upper: minimize(jnp.exp, 5.0, bounds=(1, upper)))(np.array([2, 0, 1, np.nan]))
    assert (result.status & Status.INVALID_HYPERPARAMETER > 0).tolist() == [False, True, False, True]
    assert result.x[0] == result.x[2] == 1 and not result.status[::2].any() and np.isnan(result.x[1])


@pytest.mark.slow
def test_steps_keep_the_bounds_or_take_new_ones():
    def finished(state, **options):
        while not (state := tj.optim.step(jnp.cosh, state, **options)).done:
            assert state.num_steps < 20
        return state

    start = tj.optim.init(jnp.cosh, 9.0, bounds=(2, 3))
    assert start.x == 3 and finished(start).x == 2 and finished(finished(start), bounds=(-5, -1)).x == -1


@pytest.mark.parametrize(
    "bounds",
    [
        (1, 0),
        ([0, 2], 1),
        (np.nan, 1),
        (np.inf, None),
        ([0, 0, 0], 1),
        [(0, 1), (0, 2)],
        ((0, 5), (0, 5)),
        ((1, None), (2, None)),
        1.0,
        ({"a": 0}, 1),
    ],
)
def test_bad_bounds_get_an_error(bounds):
    def solve(x):
        return minimize(lambda x: x @ x, x, bounds=bounds)

    for call in (solve, jax.jit(solve)):
        with pytest.raises(ValueError, match="`bounds`"):
            call(np.ones(2))
