"""Uninformative priors: very wide ones, and those of angles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from taylorjax.filtering import Belief, kalman_filter

pytestmark = pytest.mark.slow


def still(x, *_):
    return x


def phase_and_scale(x, gain):
    return jnp.stack([jnp.cos(x), jnp.sin(x), gain * x])


@pytest.mark.parametrize("gains", [np.tile([0.0, 1, 0, 0], 4), np.eye(16)[11]])
def test_a_state_that_any_step_shows_to_be_no_angle_is_none(gains):
    ys, noise = np.array([[np.cos(40), np.sin(40), 40 * gain] for gain in gains]), 0.01 * np.eye(3)
    result = kalman_filter(still, phase_and_scale, 0, noise, 0.0, 50**2, ys, gains)
    assert result.status == 0 and abs(result.means[-1] - 40) < 0.02
    assert np.all((result.means - 40) ** 2 < 4 * result.covariances)
    # A loop of `Belief` cannot see later steps, so it guesses an angle and later withdraws the guess.
    belief = Belief.of(0.0, 50**2)
    for y, gain in zip(ys, gains):
        belief = belief.predict(still, 0, gain).update(phase_and_scale, noise, y, gain)[0]
    assert_allclose([belief.mean, belief.cov], [result.means[-1], result.covariances[-1]])


def test_any_period_can_be_stated():
    def clock(hours):
        return jnp.stack([jnp.cos(hours * np.pi / 12), jnp.sin(hours * np.pi / 12)])

    belief = Belief.of(0.0, 1e4, periods=24).update(clock, 1e-4 * np.eye(2), clock(7.0))[0]
    assert_allclose([belief.mean % 24, belief.cov], [7, 1e-4 * (12 / np.pi) ** 2], rtol=0.05)


def beside_the_extended_filter(model, truth, variance, steps):
    """The final errors of the filter and the EKF, from noise-free readings and a prior at 0; and the status."""
    dynamics, observation, *noises = model
    states = jax.lax.scan(lambda x, _: (dynamics(x),) * 2, np.array(truth), length=steps)[1]
    prior, ys = (np.zeros(len(truth)), variance * np.eye(len(truth))), jax.vmap(observation)(states)
    ours, theirs = (kalman_filter(*model[:2], *noises, *prior, ys, remainder=each) for each in (True, False))
    return *(np.linalg.norm(each.means[-1] - states[-1]) for each in (ours, theirs)), ours.status


def test_a_receiver_finds_itself_from_the_centre_of_the_earth():
    directions = 0.4 * np.random.default_rng(0).normal(size=(6, 3)) + [1, 0, 0]
    satellites = 2.66e7 * directions / np.linalg.norm(directions, axis=1, keepdims=True)

    def pseudoranges(x):
        return jnp.linalg.norm(x[None, :3] - satellites, axis=1) + x[3]

    model = still, pseudoranges, 100 * np.eye(4), 25 * np.eye(6)
    ours, theirs, status = beside_the_extended_filter(model, [6.37e6, 1e5, -2e5, 3e3], 1e16, 30)
    assert ours < max(theirs, 0.03) and status == 0


@pytest.mark.parametrize("variance", [1e4, 1e8, 1e12])
def test_a_pendulum_ends_no_worse_than_the_extended_filter(variance):
    def swing(x):
        speed = x[1] - 0.5 * jnp.sin(x[0])
        return jnp.stack([x[0] + 0.05 * speed, speed])

    model = swing, lambda x: jnp.sin(x[0]), 1e-3 * np.eye(2), 0.01
    ours, theirs, _ = beside_the_extended_filter(model, [0.5, 0.3], variance, 60)
    assert theirs < 0.01 and ours < 0.05


def test_an_angle_that_grows_wide_keeps_its_correlations():
    A = np.array([[1.0, 1], [0, 1]])
    model = lambda x: A @ x, lambda x: jnp.stack([jnp.cos(x[0]), jnp.sin(x[0])]), np.zeros((2, 2)), np.eye(2)
    result = kalman_filter(*model, np.zeros(2), np.eye(2), np.full((10, 2), np.nan))
    assert_allclose(result.covariances[-1], [[101, 10], [10, 1]])


def test_a_sharp_sensor_keeps_both_mirror_images():
    belief = Belief.of(0.0, 1.0).update(jnp.square, 1e-8, 16.0)[0]
    assert_allclose([belief.mean, belief.cov], [0, 16], atol=0.01)


def test_the_gradient_outlasts_an_extended_filter_that_leaves_the_domain():
    def log_likelihood(R, remainder=True):
        ys = np.array([-3, -3.1, -2.9])
        return kalman_filter(still, jnp.log, 1e-4, R, 1.0, 0.25, ys, remainder=remainder).log_likelihood

    assert np.isnan(log_likelihood(0.01, remainder=False))
    difference = (log_likelihood(0.01 + 1e-8) - log_likelihood(0.01 - 1e-8)) / 2e-8
    assert_allclose(jax.grad(log_likelihood)(0.01), difference, rtol=1e-3)
