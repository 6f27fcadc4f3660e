import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cuthbert.gaussian import moments
from numpy.testing import assert_allclose
from scipy import linalg, stats

import taylorjax as tj
from taylorjax.filtering import kalman_filter, predict, rts_smoother, update

STEPS = 6


def linear_model(seed, singular):
    rng = np.random.default_rng(seed)
    A, H = 0.6 * rng.normal(size=(3, 3)), rng.normal(size=(2, 3))
    roots = [rng.normal(size=shape) for shape in ((STEPS, 3, 3), (STEPS, 2, 2), (3, 3))]
    if singular:
        A[2], roots[0], roots[2] = A[0] + A[1], 0 * roots[0], roots[2][:, :2]
    Q, R, P0 = (root @ np.swapaxes(root, -1, -2) for root in roots)
    ys = rng.normal(size=(STEPS, 2))
    ys[1, 0] = ys[3] = np.nan
    return A, H, Q, R, rng.normal(size=3), P0, ys, rng.normal(size=(STEPS, 3))


def by_dense_conditioning(A, H, Q, R, m0, P0, ys, inputs, upto):
    """All the states, given the first `upto` observations."""
    power = np.linalg.matrix_power
    spread = np.block([[power(A, max(t - s, 0)) * (s <= t) for s in range(STEPS + 1)] for t in range(1, STEPS + 1)])
    mean, cov = spread @ np.append(m0, inputs), spread @ linalg.block_diag(P0, *Q) @ spread.T
    seen = np.flatnonzero(np.isfinite(ys[:upto]))
    read = np.kron(np.eye(STEPS), H)[seen]
    S, surprise = read @ cov @ read.T + linalg.block_diag(*R)[np.ix_(seen, seen)], ys.ravel()[seen] - read @ mean
    gain = np.linalg.solve(S, read @ cov).T
    covariances = np.einsum("titj->tij", (cov - gain @ read @ cov).reshape(STEPS, 3, STEPS, 3))
    return (mean + gain @ surprise).reshape(STEPS, 3), covariances, stats.multivariate_normal(cov=S).logpdf(surprise)


@pytest.mark.parametrize("is_disguised", [False, True])
@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.sweep
def test_linear_models_match_dense_conditioning(singular, is_disguised):
    def disguise(x):
        """Hide the linearity of a model from the analysis of its jaxpr."""
        return jax.nn.relu(x) - jax.nn.relu(-x) if is_disguised else x

    def dynamics(A, x, u):
        return A @ disguise(x) + u

    for seed in range(5):
        A, H, *rest = model = linear_model(seed, singular)
        arguments = (jax.tree_util.Partial(dynamics, A), lambda x, u, H=H: H @ x, *rest)
        filtered, smoothed = kalman_filter(*arguments), rts_smoother(*arguments)
        for t in range(STEPS):
            means, covariances, log_likelihood = by_dense_conditioning(*model, upto=t + 1)
            assert_allclose(filtered.means[t], means[t], rtol=0, atol=1e-10)
            assert_allclose(filtered.covariances[t], covariances[t], rtol=0, atol=1e-10)
        assert_allclose(smoothed.means, means, rtol=0, atol=1e-10)
        assert_allclose(smoothed.covariances, covariances, rtol=0, atol=1e-10)
        assert_allclose([filtered.log_likelihood, smoothed.log_likelihood], log_likelihood, rtol=1e-10)
        # The observations are arbitrary numbers, which a model without process noise need not fit.
        assert filtered.status == smoothed.status and int(filtered.status) in (0, singular * tj.Status.INCONSISTENT)


def swing(x, gravity=9.0):
    return x + 0.1 * jnp.stack([x[1], -gravity * jnp.sin(x[0])])


def sideways(x):
    return jnp.sin(x[:1])


PENDULUM = (np.diag([0.01, 0.04]), np.array([[0.09]]), np.array([1.0, 0.0]), np.diag([0.25, 1.0]))
SWINGS = np.cos(0.3 * np.arange(1, 13))[:, None]


def test_without_the_remainder_it_matches_cuthberts_extended_filter():
    Q, R, m0, P0 = PENDULUM
    peer = moments.build_filter(
        m0,
        P0**0.5,
        lambda state, y: (lambda x: (swing(x), Q**0.5), state.mean),
        lambda state, y: (lambda x: (sideways(x), R**0.5), state.mean, y),
    )
    with jax.numpy_rank_promotion("allow"):
        theirs = jax.jit(lambda ys: cuthbert.filter(peer, ys, peer.init_prepare()))(SWINGS)
    ours = kalman_filter(swing, sideways, *PENDULUM, SWINGS, remainder=False)
    assert_allclose(ours.means, theirs.mean[1:], rtol=1e-10)
    assert_allclose(ours.covariances, theirs.chol_cov[1:] @ theirs.chol_cov[1:].mT, rtol=1e-10)
    assert_allclose(ours.log_likelihood, theirs.log_normalizing_constant[-1], rtol=1e-10)


@pytest.mark.slow
def test_the_likelihood_has_the_right_gradient():
    def log_likelihood(theta):
        Q, R, m0, P0 = (each * scale for each, scale in zip(PENDULUM, theta[1:]))
        ys = SWINGS.copy()
        ys[4] = np.nan
        return kalman_filter(lambda x: swing(x, 9 * theta[0]), sideways, Q, R, m0, P0, ys).log_likelihood

    both = jax.jit(jax.value_and_grad(log_likelihood))
    differences = [(both(1 + step)[0] - both(1 - step)[0]) / 2e-6 for step in 1e-6 * np.eye(5)]
    assert_allclose(both(np.ones(5))[1], differences, rtol=1e-6)


@pytest.mark.slow
def test_the_gradient_holds_at_singular_covariances():
    A, H, Q, R, m0, P0, ys, inputs = linear_model(0, singular=True)

    def ours(theta):
        return kalman_filter(lambda x, u: theta[0] * A @ x + u, lambda x, u: H @ x, Q, theta[1] * R, m0, P0, ys, inputs)

    def dense(theta):
        return by_dense_conditioning(theta[0] * A, H, Q, theta[1] * R, m0, P0, ys, inputs, STEPS)[2]

    differences = [(dense(1 + step) - dense(1 - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_allclose(jax.grad(lambda theta: ours(theta).log_likelihood)(np.ones(2)), differences, rtol=1e-6)
    # y ~ N(0, 2 + q), at q = 0.
    slope = jax.grad(lambda q: kalman_filter(lambda x: x, lambda x: x, q, 1, 0, 1, [3]).log_likelihood)(0.0)
    assert_allclose(slope, 9 / 8 - 1 / 4)


def grow(x, t):
    return x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t)


def squared(x, t):
    return x**2 / 20


@pytest.mark.parametrize(("order", "dtype"), [(1, np.float32), (3, np.float64)])
@pytest.mark.slow
def test_it_holds_the_growth_model(order, dtype):
    rng, times = np.random.default_rng(0), np.arange(1, 51)
    states = [5**0.5 * rng.normal(size=40)]
    for t in times:
        states.append(np.array(grow(states[-1], t)) + 10**0.5 * rng.normal(size=40))
    states = np.array(states[1:]).T
    ys = squared(states, None) + rng.normal(size=states.shape)
    result = jax.vmap(lambda ys: kalman_filter(grow, squared, 10, 1, dtype(0), 5, ys, times, order))(ys)
    nll = -stats.norm.logpdf(states, result.means, result.covariances**0.5).mean(axis=1)
    assert result.means.dtype == dtype and not result.status.any()
    # The unscented filter's median is 14.4.
    assert np.median(nll) < 4 and nll.max() < 14.4


@pytest.mark.slow
def test_with_one_gaussian_steps_add_up_to_the_filter():
    ys, mean, variance, total = [3.0, np.nan, 0.5], 0.0, 5.0, 0
    for t, y in enumerate(ys):
        prior = predict(grow, 10, mean, variance, t, num_points=1)
        mean, variance, log_density = update(squared, 1, *prior, y, t, num_points=1)
        total += log_density
    result = kalman_filter(grow, squared, 10, 1, 0, 5, ys, [0, 1, 2], num_points=1)
    assert_allclose([mean, variance, total], [result.means[-1], result.covariances[-1], result.log_likelihood])


def test_an_update_approaches_bayes_rule():
    xs = np.linspace(-15, 15, 10001)
    density = stats.norm.pdf(xs, 1, 2) * stats.norm.pdf(1.2, squared(xs, 0), 0.3)
    mean = np.average(xs, weights=density)
    exact = mean, np.average((xs - mean) ** 2, weights=density), np.log(np.trapezoid(density, xs))
    assert_allclose(update(squared, 0.09, 1.0, 4.0, 1.2, 0), exact, rtol=0.05)


def test_one_point_does_not_overshoot_on_an_exponential():
    # The extended filter jumps past 5; y = 8 means that x is about 2.
    mean, variance, _ = update(jnp.exp, 1.0, -2.0, 8.0, 8.0, num_points=1)
    assert abs(mean - np.log(8)) < 2 * variance**0.5 and mean < 3


@pytest.mark.slow
def test_exponential_dynamics_stay_bounded_without_observations():
    result = kalman_filter(lambda x: x + 2.5 - jnp.exp(x), lambda x: x, 0.09, 1, np.float32(0.5), 0.25, [np.nan] * 10)
    assert result.status == 0 and np.abs(result.means).max() < 100


def test_a_prediction_sees_past_a_flat_stretch():
    xs = np.linspace(-25, 35, 10001)
    weights = stats.norm.pdf(xs, 5, 3)
    mean = np.average(np.tanh(xs), weights=weights)
    exact = mean, np.average((np.tanh(xs) - mean) ** 2, weights=weights)
    assert_allclose(predict(jnp.tanh, 0.0, 5.0, 9.0), exact, rtol=0.1)


@pytest.mark.slow
def test_an_unknown_heading_is_learnt():
    def drive(x):
        return x + jnp.stack([jnp.cos(x[1]) / 2, 0.1])

    headings = 0.7 + 0.1 * np.arange(41)
    ys = np.cumsum(np.cos(headings[:-1]) / 2)
    for variance in (10, 1e4):
        result = kalman_filter(drive, lambda x: x[0], 1e-4 * np.eye(2), 0.01, [0, 2], np.diag([0.01, variance]), ys)
        assert result.covariances[-1, 1, 1] < 0.01 and np.cos(result.means[-1, 1] - headings[-1]) > 0.999


@pytest.mark.slow
def test_an_update_keeps_to_one_turn_unless_the_turns_differ():
    def wave(x, trend):
        return trend * x + jnp.sin(x)

    # A posterior over all the turns of the angle would keep the prior's variance.
    assert update(wave, 0.1, 0.0, 16.0, 0.0, 0.0)[1] < 4
    xs = np.linspace(-30, 30, 10001)
    exact = np.average(xs, weights=stats.norm.pdf(xs, 0, 4) * stats.norm.pdf(9, wave(xs, 1), 0.1**0.5))
    assert_allclose(update(wave, 0.1, 0.0, 16.0, 9.0, 1.0)[0], exact, rtol=0.05)


@pytest.mark.slow
def test_the_likelihood_stays_near_the_truth_as_parts_leave_the_domain():
    variances, xs = np.linspace(0.3, 5, 500), np.linspace(1e-3, 4, 2000)
    exact = np.trapezoid(
        stats.norm.pdf(xs, 1, variances[:, None] ** 0.5) * stats.norm.pdf(np.log(xs), 0, 0.05**0.5), xs
    )
    assert_allclose(
        jax.vmap(lambda variance: update(jnp.log, 0.05, 1.0, variance, 0.0)[2])(variances), np.log(exact), atol=0.06
    )


@pytest.mark.slow
def test_blanks_in_a_table_are_left_out():
    def log_likelihood(Q, ys, gains, R):
        return kalman_filter(lambda x, u: x, lambda x, u: u * x, Q, R, 0, 1, ys, gains).log_likelihood

    def exact(Q):
        return stats.multivariate_normal(cov=[[2 + Q, 2 + 2 * Q], [2 + 2 * Q, 5 + 12 * Q]]).logpdf([1, 3])

    table = np.ma.masked_equal([1, -999, 3], -999), [1, np.nan, 2], [1, np.nan, 1]
    slope = (exact(1 + 1e-6) - exact(1 - 1e-6)) / 2e-6
    assert_allclose(jax.value_and_grad(log_likelihood)(1.0, *table), [exact(1), slope])


@pytest.mark.slow
def test_a_missing_sensor_may_predict_nan():
    both = update(lambda x: jnp.stack([squared(x, 0), np.nan * x]), 0.09 * np.eye(2), 1.0, 4.0, [1.2, np.nan])
    assert_allclose(both, update(squared, 0.09, 1.0, 4.0, 1.2, 0))


def test_an_update_beyond_the_precision_is_flagged():
    def status(P0):
        return kalman_filter(lambda x: x, lambda x: jnp.stack([x, x]), 0, np.eye(2), np.float32(0), P0, [[3, 1]]).status

    assert (status(1e8), status(1e11)) == (0, tj.Status.INACCURATE)


@pytest.mark.slow
def test_the_residual_function_joins_angles_across_the_cut():
    def bearing(x):
        return jnp.arctan2(x[1], x[0])

    def wrapped(y, predicted):
        return (y - predicted + np.pi) % (2 * np.pi) - np.pi

    behind = update(bearing, 0.01, [-3, 0.1], np.eye(2), -3.0, residual=wrapped)
    ahead = update(bearing, 0.01, [3, -0.1], np.eye(2), np.pi - 3.0, residual=wrapped)
    assert behind[0][1] < 0
    # The sigma points come in mirror-image pairs, so half a turn changes nothing.
    for turned, plain in zip((-behind[0], *behind[1:]), ahead):
        assert_allclose(turned, plain, rtol=1e-8)


@pytest.mark.slow
def test_covariances_survive_ten_thousand_steps_in_float32():
    def slide(x):
        return jnp.stack([x[0] + x[1], x[1] + x[2], x[2]])

    ys = 1e-3 * np.random.default_rng(0).normal(size=10_000)
    arguments = slide, lambda x: x[0] + x[0] ** 3, np.diag([0, 0, 1e-12]), 1e-6
    narrow, wide = (rts_smoother(*arguments, np.zeros(3, dtype), np.eye(3), ys) for dtype in (np.float32, np.float64))
    assert narrow.status == 0 and np.array_equal(narrow.covariances, narrow.covariances.mT)
    values = np.linalg.eigvalsh(np.array(narrow.covariances, float))
    assert np.all(values[:, 0] > 0)
    assert_allclose(values[100:], np.linalg.eigvalsh(wide.covariances)[100:], rtol=1e-3)


def test_pytree_states_and_observations():
    ys = {"near": np.array([1.0, 2.0]), "far": np.array([np.nan, 2.0])}
    result = kalman_filter(
        lambda x: x,
        lambda x: {"near": x["a"], "far": x["b"]},
        np.zeros((2, 2)),
        np.eye(2),
        {"a": 0, "b": 0},
        np.eye(2),
        ys,
    )
    assert_allclose([result.means["a"], result.means["b"]], [[0.5, 1], [0, 1]])


def test_faults_at_run_time_are_flagged_for_their_own_run_alone():
    def status(Q, R, y):
        return kalman_filter(lambda x: x, lambda x: x, Q, R, 0.0, 0.0, y[None]).status

    cases = np.array([[1, 1, 1], [-1, 1, 1], [1, 1, np.inf], [0, 0, 1], [0, 0, 0]])
    nonfinite, invalid = tj.Status.NONFINITE, tj.Status.INVALID_HYPERPARAMETER
    assert jax.vmap(status)(*cases.T).tolist() == [0, nonfinite | invalid, nonfinite, nonfinite, 0]


@pytest.mark.parametrize("options", [{}, {"gate": 0.999}, {"num_points": 1}])
@pytest.mark.sweep
def test_a_model_with_no_value_is_flagged_and_gives_no_estimate(options):
    def run(inputs, ys):
        dynamics, observation = lambda x, u: jnp.sqrt(x * x + u[0]), lambda x, u: jnp.sqrt(x * x + u[1])
        result = kalman_filter(dynamics, observation, 0.01, 0.01, 100.0, 1.0, ys, inputs, **options)
        return result.means, result.status, result.innovations.is_rejected

    run, seen, missing = jax.jit(run), np.full(3, 100.0), np.array([100, np.nan, np.nan])
    # The second step's input is missing, or takes the state out of the model's domain.
    for bad in (np.nan, -1e6):
        in_dynamics, in_sensor = np.array([[0, 0], [bad, 0], [0, 0]]), np.array([[0, 0], [0, bad], [0, 0]])
        for ys in (seen, missing):
            means, status, _ = run(in_dynamics, ys)
            assert status & tj.Status.NONFINITE and np.isnan(means).tolist() == [False, True, True]
        _, status, is_rejected = run(in_sensor, seen)
        assert is_rejected[1] if "gate" in options else status & tj.Status.NONFINITE
        means, status, _ = run(in_sensor, missing)
        assert status == 0 and np.allclose(means, 100)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("Q", np.eye(3)),
        ("Q", np.zeros((5, 2, 2))),
        ("Q", -np.eye(2)),
        ("R", np.eye(2)),
        ("Q", lambda x: x),
        ("R", lambda: 1.0),
        ("P0", np.ones(2)),
        ("ys", np.zeros((12, 2))),
        ("ys", 1.0),
        ("inputs", np.zeros(5)),
        ("ys", [None] * 12),
        ("inputs", 1.0),
        ("inputs", list(np.eye(12))),
        ("dynamics", lambda x, *_: x[:1]),
        ("observation", lambda x: jnp.eye(3) @ x),
        ("residual", lambda y, predicted: jnp.zeros(2)),
        ("order", -1),
        ("num_points", 0),
    ],
)
def test_errors_name_the_argument(name, value):
    arguments = dict(zip(("Q", "R", "m0", "P0"), PENDULUM), ys=SWINGS)
    arguments |= {"dynamics": lambda x, *_: swing(x), "observation": lambda x, *_: sideways(x), name: value}
    with pytest.raises(ValueError, match=f"`{name}`"):
        kalman_filter(**arguments)
