"""Use `tj.moment_transform` in cuthbert's moments filter, on a nonlinear growth model. Needs `pip install cuthbert`."""

import sys

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
from cuthbert.gaussian import moments
from matplotlib.figure import Figure

import taylorjax as tj

Q, R, P0 = 10 * np.eye(1), np.eye(1), 5 * np.eye(1)


def grow(x, t):
    return x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t)


def sense(x):
    return x**2 / 20


def linearised(f, noise, state, **options):
    """Linearise f in cuthbert's form: a function x ↦ (mean, Cholesky factor), and the point at which to expand it."""
    prior = state.chol_cov @ state.chol_cov.T
    mean, cov, cross = tj.moment_transform(f, state.mean, prior, **options)
    slope = jnp.linalg.solve(prior, cross).T
    factor = jnp.linalg.cholesky(cov - slope @ cross + noise)
    return lambda x: (mean + slope @ (x - state.mean), factor), state.mean


def run(times, ys, **options):
    peer = moments.build_filter(
        np.zeros(1),
        P0**0.5,
        lambda state, now: linearised(lambda x: grow(x, now[0]), Q, state, **options),
        lambda state, now: (*linearised(sense, R, state, **options), now[1]),
    )
    result = jax.jit(lambda: cuthbert.filter(peer, (times, ys), peer.init_prepare()))()
    return result.mean[1:, 0], jnp.abs(result.chol_cov[1:, 0, 0])


rng, times = np.random.default_rng(0), np.arange(1.0, 51)
states = [P0[0] ** 0.5 * rng.normal()]
for t in times:
    states.append(grow(states[-1], t) + Q[0] ** 0.5 * rng.normal())
truth = np.array(states[1:])
ys = sense(truth) + rng.normal(size=truth.shape)

figure = Figure(figsize=(8, 4.5), layout="constrained")
choices = {"plain Jacobian": {"remainder": False}, "with the remainder, 15 points": {"num_points": 15}}
for ax, (name, options) in zip(figure.subplots(2, sharex=True), choices.items()):
    means, stds = run(times, ys, **options)
    print(f"{name}: the 95% band holds {np.mean(np.abs(truth[:, 0] - means) < 1.96 * stds):.0%} of the states")
    ax.fill_between(times, means - 1.96 * stds, means + 1.96 * stds, alpha=0.3)
    ax.plot(times, means, times, truth, "k.")
    ax.set(title=name, ylim=(-45, 45))
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "inside_cuthbert.png", dpi=100)
