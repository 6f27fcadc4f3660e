"""Track a robot one step at a time, from frequent compass readings and less frequent beacon ranges with outliers."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import taylorjax as tj

BEACONS, DT, GATE = np.array([[-4.0, 12.0], [14.0, 2.0], [0.0, -3.0]]), 0.1, 0.999
Q, COMPASS_VARIANCE, RANGE_VARIANCE = np.diag([0.02, 0.02, 0.02]) ** 2, 0.15**2, 0.2**2


def drive(x, control):
    """The state is position and heading; the control is speed and turn rate."""
    return x + DT * jnp.stack([control[0] * jnp.cos(x[2]), control[0] * jnp.sin(x[2]), control[1]])


def compass(x):
    return x[2]


def wrapped(y, predicted):
    return (y - predicted + np.pi) % (2 * np.pi) - np.pi


def ranges(x):
    return jnp.linalg.norm(x[None, :2] - BEACONS, axis=1)


@jax.jit
def on_compass(belief, control, heading):
    return belief.predict(drive, Q, control).update(compass, COMPASS_VARIANCE, heading, residual=wrapped)


@jax.jit
def on_ranges(belief, distances):
    return belief.update(ranges, RANGE_VARIANCE * np.eye(3), distances, gate=GATE)


rng, x = np.random.default_rng(0), np.array([1.0, -1.0, 0.4])
belief = tj.filtering.Belief.of(np.zeros(3), np.diag([4.0, 4.0, 10.0]), periods=[0, 0, 2 * np.pi])
truth, track, headings, fixes = [], [], [], []
for step in range(400):
    control = np.array([1.0, 0.18 + 0.25 * np.sin(step / 25)])
    x = np.array(drive(x, control)) + rng.multivariate_normal(np.zeros(3), Q)
    belief, innovation = on_compass(belief, control, wrapped(x[2] + COMPASS_VARIANCE**0.5 * rng.normal(), 0))
    headings.append(innovation.distance)
    if step % 5 == 0:
        distances = ranges(x) + RANGE_VARIANCE**0.5 * rng.normal(size=3) + 4 * (rng.random(3) < 0.04)
        distances = np.where(rng.random(3) < 0.1, np.nan, distances)  # A beacon does not always answer.
        belief, innovation = on_ranges(belief, distances)
        fixes.append((step, innovation.distance, innovation.is_rejected))
    truth.append(x)
    track.append(belief.mean)

truth, track, (steps, distances, is_rejected) = np.array(truth), np.array(track), map(np.array, zip(*fixes))
error = np.sqrt(np.mean(np.sum((track - truth)[:, :2] ** 2, axis=1)))
print(f"{is_rejected.sum()} of {len(steps)} fixes rejected; position error {error:.2f} m")
print(belief)

figure = Figure(figsize=(9, 3.6), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[2, 3])
left.plot(*truth[:, :2].T, "k", label="truth")
left.plot(*track[:, :2].T, label="estimate")
left.plot(*BEACONS.T, "g^", label="beacons")
left.plot(*track[steps[is_rejected], :2].T, "rx")
left.set(aspect="equal", xlabel="east, m", ylabel="north, m")
left.legend(fontsize="small", loc="upper right")
right.plot(DT * np.arange(len(headings)), headings, ".", color="0.7", markersize=3, label="compass")
right.plot(DT * steps[~is_rejected], distances[~is_rejected], ".", label="ranges")
right.plot(DT * steps[is_rejected], distances[is_rejected], "rx", label="rejected")
right.axhline(stats.chi2.ppf(GATE, 3) ** 0.5, color="r", linestyle=":", label="gate for 3 ranges")
right.set(xlabel="time, s", ylabel="innovation, in stds")
right.legend(fontsize="small", loc="center right")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "live_tracking.png", dpi=100)
