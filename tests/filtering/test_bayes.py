"""Compare the filter and the smoother with Bayes' rule on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import taylorjax as tj
from taylorjax.filtering import kalman_filter, predict, rts_smoother, update

GRID, STEPS = np.linspace(-9, 9, 1200), 25


def at(noise, x):
    return np.asarray(noise(x, 0)) if callable(noise) else noise


def simulate(f, h, Q, R, m0, P0, seed):
    rng, ys = np.random.default_rng(seed), []
    x = m0 + P0**0.5 * rng.normal()
    for t in range(STEPS):
        x = float(f(x, t)) + at(Q, x) ** 0.5 * rng.normal()
        ys.append(float(h(x, t)) + at(R, x) ** 0.5 * rng.normal())
    return np.array(ys)


def on_the_grid(f, h, Q, R, m0, P0, ys):
    """The filtered and the smoothed densities, and the log-likelihood."""
    filtered, moves, total = [stats.norm.pdf(GRID, m0, P0**0.5) * (GRID[1] - GRID[0])], [], 0
    for t, y in enumerate(ys):
        moves.append(stats.norm.pdf(GRID[:, None], f(GRID, t), at(Q, GRID) ** 0.5) * (GRID[1] - GRID[0]))
        joint = moves[-1] @ filtered[-1] * np.nan_to_num(stats.norm.pdf(y, h(GRID, t), at(R, GRID) ** 0.5))
        filtered.append(joint / joint.sum())
        total += np.log(joint.sum())
    smoothed = [filtered[-1]]
    for density, move in zip(filtered[-2:0:-1], moves[:0:-1]):
        smoothed.append(density * (smoothed[-1] / np.maximum(move @ density, 1e-300) @ move))
    return np.array(filtered[1:]), np.array(smoothed[::-1]), total


def divergence(densities, result):
    """The divergence of the filter's Gaussians from those with the true moments, averaged over the steps."""
    means = densities @ GRID
    ratios = (densities @ GRID**2 - means**2) / result.covariances
    return np.mean(ratios - 1 - np.log(ratios) + (means - result.means) ** 2 / result.covariances) / 2


MODELS = {
    "two modes": (lambda x, t: 0.95 * x + 0.3 * jnp.sin(t / 3), lambda x, t: x**2, 0.05, 0.1, 0.2, 4.0),
    "clip": (lambda x, t: 0.95 * x, lambda x, t: jnp.clip(x, -0.5, 0.5), 0.2, 0.01, 0.0, 2.0),
    "dead zone": (lambda x, t: 0.95 * x, lambda x, t: x - jnp.clip(x, -1, 1), 0.15, 0.01, 0.0, 1.5),
    "jump": (lambda x, t: 0.9 * x, lambda x, t: jnp.sign(x), 0.3, 0.1, 0.0, 1.0),
    "domain": (lambda x, t: 1 + 0.5 * x, lambda x, t: jnp.sqrt(x), 0.15, 0.1, 2.0, 0.2),
    "noises of the state": (
        lambda x, t: 0.9 * x,
        lambda x, t: 0 * x,
        lambda x, t: 0.2 + 0.02 * x**2,
        lambda x, t: jnp.exp(x),
        0.0,
        1.0,
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sweep
def test_it_is_near_bayes_rule(name):
    model = MODELS[name]
    both = jax.jit(lambda ys: [each(*model, ys, np.arange(STEPS)) for each in (kalman_filter, rts_smoother)])
    for seed in range(3):
        filtered, smoothed, log_likelihood = on_the_grid(*model, ys := simulate(*model, seed))
        ours = both(ys)
        assert ours[0].status == ours[1].status == 0
        assert divergence(filtered, ours[0]) < 0.05 and divergence(smoothed, ours[1]) < 0.1
        # The component that straddles a jump treats the jump as noise, however narrow the component is.
        assert abs(ours[0].log_likelihood - log_likelihood) < (0.2 if name == "jump" else 0.06) * STEPS


@pytest.mark.slow
def test_a_long_run_of_weak_observations_is_not_smoothed_too_narrow():
    model, rng = (
        (lambda x, t: 0.98 * x, lambda x, t: 0 * x, 0.0225, lambda x, t: jnp.exp(x), 1.0, 0.5),
        np.random.default_rng(0),
    )
    ys = np.exp(np.sin(np.arange(120) / 20) / 2) * rng.normal(size=120)
    assert divergence(on_the_grid(*model, ys)[1], rts_smoother(*model, ys, np.arange(120))) < 0.01
    with pytest.raises(ValueError, match="`num_iterations`"):
        rts_smoother(*model, ys, np.arange(120), num_iterations=1)


@pytest.mark.slow
def test_the_gradient_at_the_tip_of_a_cone():
    def variance(v):
        return predict(lambda x: x - 0.1 * x * jnp.linalg.norm(x), np.eye(2), np.zeros(2), v * np.eye(2), num_points=1)[
            1
        ][0, 0]

    assert_allclose(jax.grad(variance)(1.0), (variance(1.001) - variance(0.999)) / 0.002, rtol=1e-5)


def test_noise_that_depends_on_the_state():
    assert_allclose(predict(lambda x: 0.9 * x, lambda x: 0.04 * (0.9 * x) ** 2, 2.0, 0.25), [1.8, 0.3402], rtol=1e-4)
    assert_allclose(predict(lambda x, u: x, lambda x, u: u * x, 2.0, 0.25, inputs=3.0, remainder=False), [2, 6.25])
    with pytest.raises(ValueError, match="`Q`"):
        predict(lambda x: x, lambda x: -x, 2.0, 0.25, remainder=False)
    result = kalman_filter(lambda x: x, lambda x: x, 1.0, lambda x: -x, 2.0, 1.0, [1.0], remainder=False)
    assert result.status & tj.Status.INVALID_HYPERPARAMETER


@pytest.mark.slow
def test_a_vague_prior_is_expanded_again_about_the_posterior():
    sites, truth = np.array([[-10.0, 0], [10, 0], [0, 15]]), np.array([21.0, -17.0])
    offsets = truth - sites
    ranges = np.linalg.norm(offsets, axis=1)
    mean, cov, _ = update(
        lambda x: jnp.linalg.norm(x[None] - sites, axis=1), 0.01 * np.eye(3), [0, 5], 400 * np.eye(2), ranges
    )
    slopes = offsets / ranges[:, None]
    assert_allclose(mean, truth, atol=0.05)
    assert_allclose(cov, 0.01 * np.linalg.inv(slopes.T @ slopes), rtol=0.1)


@pytest.mark.slow
def test_the_smoother_iterates_to_the_most_likely_path():
    """The state is constant, so the most likely path is the root of a one-dimensional equation."""
    ys = np.array([3.4, 2.0, 2.9, 2.5, 2.7, 2.6])
    result = rts_smoother(lambda x: x, jnp.exp, 0.0, 0.04, 0.0, 1.0, ys, num_points=1, num_iterations=3)
    density = stats.norm.pdf(GRID) * np.prod(stats.norm.pdf(ys[:, None], np.exp(GRID), 0.2), axis=0)
    assert divergence(np.tile(density / density.sum(), (len(ys), 1)), result) < 1e-3


@pytest.mark.parametrize("period", [2 * np.pi, 360])
@pytest.mark.slow
def test_dynamics_may_wrap_an_angle(period):
    def turn(x):
        return (x + 0.01 * period + period / 2) % period - period / 2

    assert_allclose(predict(turn, 0.0, 0.48 * period, (0.1 * period) ** 2), [0.49 * period, (0.1 * period) ** 2])
