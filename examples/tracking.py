"""Track a ship from range and bearing as it passes close to the radar, and compare with the extended Kalman filter."""

import sys

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

import taylorjax as tj


def move(x):
    return x.at[:2].add(x[2:])


def radar(x):
    return jnp.stack([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


def wrapped(y, predicted):
    distance, angle = y - predicted
    return jnp.stack([distance, (angle + np.pi) % (2 * np.pi) - np.pi])


Q, R = np.diag([0, 0, 1e-3, 1e-3]), np.diag([0.02, 0.25]) ** 2
m0, P0 = np.array([-6.0, 3.0, 1.0, 0.0]), np.diag([2.0, 2.0, 0.3, 0.3]) ** 2
rng = np.random.default_rng(0)
states = [jnp.array([-7.0, 0.8, 0.8, 0.0])]
for _ in range(16):
    states.append(move(states[-1]) + rng.multivariate_normal(np.zeros(4), Q))
truth = np.array(states[1:])
ys = np.array([radar(x) + rng.multivariate_normal(np.zeros(2), R) for x in truth])
ys[11:13] = np.nan  # The radar drops out.

figure = Figure(figsize=(9, 3.4), layout="constrained")
circle = np.sqrt(5.99) * np.stack([np.cos(np.linspace(0, 2 * np.pi)), np.sin(np.linspace(0, 2 * np.pi))])
for ax, name in zip(figure.subplots(1, 2, sharex=True, sharey=True), ("extended Kalman filter", "taylorjax")):
    result = tj.filtering.kalman_filter(move, radar, Q, R, m0, P0, ys, residual=wrapped, remainder=name == "taylorjax")
    means, roots = np.array(result.means[:, :2]), np.linalg.cholesky(result.covariances[:, :2, :2])
    distances = np.sum(np.linalg.solve(roots, (truth[:, :2] - means)[..., None]) ** 2, axis=(1, 2))
    print(f"{name}: {np.sum(distances < 5.99)} of {len(ys)} positions lie in the 95% ellipse")
    for mean, root in zip(means, roots):
        ax.add_patch(Polygon(mean + (root @ circle).T, alpha=0.25))
    ax.plot(*means.T, ".-", label="estimate")
    ax.plot(*truth[:, :2].T, "k.", label="truth")
    ax.plot(0, 0, "r^", label="radar")
    ax.set(title=name, aspect="equal")
ax.legend(loc="upper right", ncols=3, fontsize="small")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "tracking.png", dpi=100)
