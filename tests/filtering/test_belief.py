"""The filter one step at a time: innovations, the gate, and the flag for data that do not fit."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import taylorjax as tj
from taylorjax.filtering import Belief, kalman_filter, rts_smoother

A, H = np.array([[1, 0.5], [0, 0.9]]), np.array([[1.0, 0], [1, 1], [0, 2]])
Q, R = np.array([[0.02, 0.01], [0.01, 0.05]]), np.array([[0.3, 0.1, 0], [0.1, 0.2, 0], [0, 0, 0.4]])
LINEAR = lambda x: A @ x, lambda x: H @ x, Q, R, np.zeros(2), np.eye(2)


def identity(x):
    return x


def readings(seed, steps=12):
    rng, x, ys = np.random.default_rng(seed), np.zeros(2), []
    for _ in range(steps):
        x = rng.multivariate_normal(A @ x, Q)
        ys.append(rng.multivariate_normal(H @ x, R))
    return np.array(ys)


@pytest.mark.parametrize("seed", range(3))
def test_innovations_and_the_gate_match_the_textbook(seed):
    ys = readings(seed) + 2 * (np.random.default_rng(seed).random((12, 3)) < 0.15)
    ys[2, 0] = ys[5] = ys[7, 1:] = np.nan
    ys[9] += 30
    result, (mean, cov), total = kalman_filter(*LINEAR, ys, gate=0.99), LINEAR[4:], 0
    for t, y in enumerate(ys):
        mean, cov, seen = A @ mean, A @ cov @ A.T + Q, np.isfinite(y)
        ours, S = jax.tree.map(lambda leaf, t=t: leaf[t], result.innovations), H @ cov @ H.T + R
        assert_allclose(result.predicted_means[t], mean, atol=1e-12)
        assert_allclose(result.predicted_covariances[t], cov)
        assert_allclose([ours.predicted, ours.residual], [H @ mean, y - H @ mean], atol=1e-12)
        assert_allclose(ours.cov, S)
        residual, S = (y - H @ mean)[seen], S[np.ix_(seen, seen)]
        square = residual @ np.linalg.solve(S, residual)
        log_density = stats.multivariate_normal(cov=S).logpdf(residual) if seen.any() else 0
        assert_allclose([ours.distance**2, ours.log_density], [square, log_density])
        assert ours.is_rejected == (square > stats.chi2.ppf(0.99, seen.sum()))
        if not ours.is_rejected:
            gain = np.linalg.solve(S, H[seen] @ cov).T
            mean, cov, total = mean + gain @ residual, cov - gain @ H[seen] @ cov, total + log_density
        assert_allclose(result.means[t], mean, atol=1e-12)
    assert_allclose(result.log_likelihood, total)
    assert result.innovations.is_rejected[9] and result.status == 0


@pytest.mark.slow
def test_the_smoother_skips_what_the_gate_rejects():
    ys, blanked = readings(0), readings(0)
    ys[4], blanked[4] = [np.inf, 0, 0], np.nan
    gated, plain = (rts_smoother(*LINEAR, each, gate=0.9999, num_iterations=1) for each in (ys, blanked))
    assert gated.status == 0
    assert_allclose(gated.means, plain.means)


@pytest.mark.slow
@pytest.mark.parametrize("outlier", [9.97e36, np.inf])
def test_a_huge_outlier_in_float32_is_as_good_as_missing(outlier):
    def log_likelihood(variance, y):
        ys = jnp.array([0.5, y, 0.7], np.float32)
        result = kalman_filter(identity, identity, variance, 0.1, np.float32(0), 1.0, ys, gate=0.999)
        return result.log_likelihood, result

    (slope, gated), (wanted, blank) = (jax.grad(log_likelihood, has_aux=True)(0.1, y) for y in (outlier, np.nan))
    assert gated.innovations.is_rejected.tolist() == [False, True, False] and gated.status == 0
    assert_allclose([slope, *gated.means, *gated.innovations.cov], [wanted, *blank.means, *blank.innovations.cov])


def test_a_traced_gate_has_the_same_limit():
    def update(gate, y):
        belief, innovation = Belief.of(0.0, 0.5, remainder=False).update(identity, 0.5, y, gate=gate)
        return innovation.is_rejected, belief.status

    limit = stats.norm.ppf(0.9995)
    rejected, status = jax.vmap(update)(np.array([0.999, 0.999, 1, 3]), limit * np.array([0.9999, 1.0001, 2, 0]))
    assert rejected.tolist() == [False, True, False, False]
    assert status.tolist() == [0, 0, 0, tj.Status.INVALID_HYPERPARAMETER]


def test_modes_outlast_a_step_and_each_has_its_own_gate():
    belief = Belief.of(0.3, 4.0).update(jnp.square, 0.01, 4.0)[0].predict(identity, 1e-4)
    between, innovation = belief.update(identity, 0.01, 0.0, gate=0.999)
    assert innovation.is_rejected and innovation.distance < 1 and between.mean == belief.mean
    for side in (-2, 2):
        after, innovation = belief.update(identity, 1.0, side, gate=0.999)
        assert not innovation.is_rejected and abs(after.mean - side) < 0.02
    # One Gaussian across both modes would give x² a variance of 30.
    innovation = belief.update(jnp.square, 0.01, np.nan)[1]
    assert_allclose([innovation.predicted, innovation.cov], [4, 0.022], rtol=0.1)


def drive(x, speed):
    return x + jnp.stack([speed * jnp.cos(x[2]), speed * jnp.sin(x[2]), 0.1])


def beacons(x, _):
    return jnp.linalg.norm(x[None, :2] - np.array([[0.0, 5], [6, -2]]), axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("periods", [None, [0, 0, 2 * np.pi]])
def test_a_loop_is_the_filter_and_goes_on_from_its_end(periods):
    speeds, x, ys = np.r_[0, 0, np.full(14, 0.5)], np.array([0, 0, 2.0]), []
    for speed in speeds:
        ys.append(np.array(beacons(x := drive(x, speed), None)))
    ys[8] += 5
    noises, prior = (1e-4 * np.eye(3), 0.01 * np.eye(2)), (np.zeros(3), np.diag([0.1, 0.1, 100]))

    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(belief, y, speed):
        return belief.predict(drive, noises[0], speed).update(beacons, noises[1], y, speed, gate=0.999)

    start = kalman_filter(drive, beacons, *noises, *prior, np.array(ys[:12]), speeds[:12], gate=0.999, periods=periods)
    belief, continued = Belief.of(*prior, periods), start.final
    for t, now in enumerate(zip(ys, speeds)):
        belief, innovation = step(belief, *now)
        if t < 12:
            assert_allclose(belief.mean, start.means[t], atol=1e-7)
            assert_allclose(belief.cov, start.covariances[t], atol=1e-7)
            assert_allclose(innovation.distance, start.innovations.distance[t], atol=1e-6)
        else:
            continued = step(continued, *now)[0]
        assert innovation.is_rejected == (t == 8)
    assert_allclose(continued.mean, belief.mean, atol=1e-7)
    assert belief.status == 0 and np.cos(belief.mean[2] - x[2]) > 0.99


def test_sensors_of_different_shapes_commute():
    first, second = (lambda x: H @ x, R, [1.0, 2, 0.5]), (lambda x: {"sum": x.sum()}, 0.1, {"sum": 1.5})
    start = Belief.of(np.zeros(2, np.float32), np.eye(2))
    one, innovation = start.update(*first)[0].update(*second)
    other = start.update(*second)[0].update(*first)[0]
    assert_allclose([one.mean, *one.cov], [other.mean, *other.cov], rtol=1e-4)
    assert one.mean.dtype == np.float32 and innovation.residual["sum"].shape == ()
    assert "is_rejected: False" in repr(innovation)
    chex.assert_trees_all_equal_shapes_and_dtypes(start, one)


@pytest.mark.slow
def test_a_belief_passes_through_scan_vmap_and_grad():
    def log_likelihood(variance, ys):
        def step(belief, y):
            belief, innovation = belief.predict(identity, variance).update(identity, 1.0, y)
            return belief, innovation.log_density

        belief, terms = jax.lax.scan(step, Belief.of(0.0, 1.0), ys)
        return terms.sum(), belief

    ys = np.array([[3, np.nan], [np.nan, 2]])
    slopes, beliefs = jax.vmap(jax.grad(log_likelihood, has_aux=True), (None, 0))(1.0, ys)
    assert_allclose(slopes, [(9 / 3 - 1) / 6, 2 * (4 / 4 - 1) / 8], atol=1e-12)
    assert_allclose([beliefs.mean, beliefs.cov], [[2, 1.5], [5 / 3, 0.75]])
    with pytest.raises(ValueError, match="batch"):
        beliefs.predict(identity, 1.0)


def walk_status(errors, gate=None):
    truth = np.cumsum(0.1 * np.random.default_rng(0).normal(size=len(errors)))
    return kalman_filter(identity, identity, 0.01, 1.0, 0.0, 1.0, truth + errors, gate=gate).status


def test_only_data_that_do_not_fit_are_inconsistent():
    rng, times = np.random.default_rng(1), np.arange(5000)
    noise, heavy = rng.normal(size=5000), rng.standard_t(5, size=5000) * 0.6**0.5
    assert [walk_status(each) for each in (noise, heavy, 1.4 * noise)] == [0, 0, 0]
    misfits = noise + 20 * (times == 70), noise * np.where(times < 4900, 1, 3)
    assert [walk_status(each) for each in misfits] == 2 * [tj.Status.INCONSISTENT]
    outliers = 50 * ((rng.random(5000) < 0.2) | (times // 8 == 9))
    assert walk_status(noise + outliers, 0.999) == 0
    assert walk_status(noise + 50 * (times > 4970), 0.999) == tj.Status.INCONSISTENT


def test_an_observation_that_no_state_explains_is_inconsistent():
    belief = Belief.of(0.0, 1.0)
    assert [belief.update(jnp.exp, 0.01, y)[0].status for y in (-1, -0.1, 20)] == [tj.Status.INCONSISTENT, 0, 0]


@pytest.mark.parametrize(
    ("name", "value"),
    [("gate", 3.0), ("gate", 0), ("gate", True), ("gate", [0.9, 0.9]), ("periods", [1, -1]), ("periods", [0, 0, 1])],
)
def test_errors_name_the_argument(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        kalman_filter(*LINEAR, readings(0), **{name: value})
