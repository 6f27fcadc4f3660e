import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from numpy.testing import assert_allclose

from taylorjax import Status
from taylorjax.optim import scale_by_taylor_linesearch


def rosenbrock(x):
    return jnp.sum(100 * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)


def descend(optimiser, f, x, steps):
    def step(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(f)(x, state=state)
        updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=f)
        return (optax.apply_updates(x, updates), state), (value, getattr(state[-1], "num_trials", None))

    return jax.lax.scan(step, (x, optimiser.init(x)), length=steps)


def search_once(f, x, direction, **options):
    search, (value, grad) = scale_by_taylor_linesearch(**options), jax.value_and_grad(f)(x)
    return search.update(direction, search.init(x), x, value=value, grad=grad, value_fn=f)


def test_one_trial_is_exact_on_a_quadratic_at_any_scale_and_sign():
    directions = np.array([1e-12, 1, -1, 1e12])
    updates, state = jax.vmap(lambda d: search_once(lambda x: (x - 3) ** 2, 1.0, d))(directions)
    assert_allclose(updates, 2, rtol=1e-14)
    assert state.num_trials.tolist() == [1] * 4 and not state.status.any()


def test_the_learning_rate_can_be_capped():
    assert_allclose(search_once(lambda x: (x - 3) ** 2, 1.0, 1.0, max_learning_rate=0.01)[0], 0.01)


@pytest.mark.slow
def test_lbfgs_needs_no_more_steps_than_with_zoom_and_few_trials_at_any_size():
    x0 = jnp.tile(jnp.array([-1.2, 1.0]), 50_000)
    (x, _), (ours, trials) = descend(optax.lbfgs(linesearch=scale_by_taylor_linesearch()), rosenbrock, x0, 45)
    _, (theirs, _) = descend(optax.lbfgs(), rosenbrock, x0, 45)
    assert_allclose(x, 1, atol=1e-8)
    assert np.sum(ours > 1e-12) <= np.sum(theirs > 1e-12) < 45
    assert np.mean(trials[ours > 1e-12]) < 1.2


@pytest.mark.parametrize(
    "first", [optax.scale_by_lbfgs(), optax.sgd(1e-3), optax.adam(1e3)], ids=["lbfgs", "sgd", "adam"]
)
@pytest.mark.sweep
def test_it_chains_on_float32_pytrees(first):
    def f(p):
        return jnp.sum(p["a"] - jnp.log(p["a"])) + jnp.cosh(p["b"])

    start = {"a": jnp.array([5, 0.2], jnp.float32), "b": jnp.float32(2)}
    (end, _), (values, _) = descend(optax.chain(first, scale_by_taylor_linesearch()), f, start, 400)
    assert end["a"].dtype == np.float32 and np.all(np.diff(values) < 1e-4)
    assert_allclose([*end["a"], end["b"]], [1, 1, 0], atol=1e-2)


@pytest.mark.slow
def test_complex_parameters_reach_the_least_squares_solution():
    rng = np.random.default_rng(0)
    matrix, target = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((6, 3), (6,)))
    optimiser = optax.lbfgs(linesearch=scale_by_taylor_linesearch())

    def f(p):
        return jnp.log1p(jnp.sum(jnp.abs(matrix @ p["z"] - target) ** 2)) + jnp.cosh(p["r"])

    def step(carry, _):
        p, state = carry
        value, grad = optax.value_and_grad_from_state(f)(p, state=state)
        grad = optax.tree.conj(grad)
        updates, state = optimiser.update(grad, state, p, value=value, grad=grad, value_fn=f)
        return (optax.apply_updates(p, updates), state), None

    start = {"z": jnp.zeros(3, complex), "r": jnp.ones(())}
    end = jax.lax.scan(step, (start, optimiser.init(start)), length=40)[0][0]
    assert_allclose(end["z"], np.linalg.lstsq(matrix, target)[0], atol=1e-7)


def test_a_decrease_that_cancellation_hides_is_taken():
    def land(y):
        x = jnp.log(y) + 1e-9
        return x + search_once(lambda x: jnp.exp(x) - y - y * (x - jnp.log(y)), x, 1.0)[0]

    counts = np.linspace(100, 10_000, 20)
    assert_allclose(jax.vmap(land)(counts), np.log(counts), rtol=1e-14)


def test_it_works_through_optimistix():
    solver = optimistix.OptaxMinimiser(optax.lbfgs(linesearch=scale_by_taylor_linesearch()), rtol=1e-10, atol=1e-10)
    assert_allclose(optimistix.minimise(lambda x, _: rosenbrock(x), solver, jnp.array([-1.2, 1.0])).value, 1)


@pytest.mark.parametrize("f", [lambda x, target: (x - target) ** 2, lambda x, **given: (x - given["target"]) ** 2])
def test_keywords_reach_the_objective(f):
    search = scale_by_taylor_linesearch()
    arguments = {"value": 9.0, "grad": -6.0, "value_fn": f}
    assert_allclose(search.update(1.0, search.init(0.0), 0.0, **arguments, target=3.0, unrelated=1)[0], 3)


def test_a_search_that_fails_says_so_and_stays_put():
    def walled(x):
        return jnp.where(x < 0, jnp.nan, (x + 1) ** 2)

    starts, directions = np.array([[2, -1], [0, -1], [2, np.nan], [2, 0]], float).T
    updates, state = jax.vmap(lambda x, d: search_once(walled, x, d))(starts, directions)
    assert state.status.tolist()[:3] == [0, Status.STALLED, Status.STALLED | Status.NONFINITE]
    assert -2 <= updates[0] < 0 and not updates[1:].any()


def test_errors_name_the_argument():
    search = scale_by_taylor_linesearch()
    with pytest.raises(ValueError, match="`value_fn`"):
        search.update(1.0, search.init(0.0), 0.0, value=0.0, grad=1.0, value_fn=lambda x: x * jnp.ones(2))
    with pytest.raises(ValueError, match="`params`"):
        search.update(1.0, search.init(0.0), value=0.0, grad=1.0, value_fn=jnp.sin)
    with pytest.raises(TypeError, match="`params`"):
        search.init(1)
    with pytest.raises(ValueError, match="`order`"):
        scale_by_taylor_linesearch(order=1)
