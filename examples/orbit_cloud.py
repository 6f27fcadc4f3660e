"""Propagate a cloud of initial states along an orbit: by one Taylor map, by a surrogate, and by the ODE solver."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import taylorjax as tj

jax.config.update("jax_enable_x64", True)
STEPS, DURATION = 200, 3 * np.pi


def field(state):
    position, velocity = state[:2], state[2:]
    return jnp.concatenate([velocity, -position * jnp.sum(position**2) ** -1.5])


def flow(start):
    """The final position, from the initial radius and speed, by the classical fourth-order Runge-Kutta method."""
    dt = DURATION / STEPS

    def step(state, _):
        def stage(slope, reach):
            return (field(state + reach * dt * slope),) * 2

        slopes = jax.lax.scan(stage, 0 * state, jnp.array([0, 0.5, 0.5, 1]))[1]
        return state + dt * jnp.array([1, 2, 2, 1]) / 6 @ slopes, None

    return jax.lax.scan(step, jnp.array([start[0], 0, 0, start[1]]), length=STEPS)[0][:2]


centre, spread = np.array([1.0, 1.0]), np.array([0.04, 0.04])
cloud = centre + spread * np.random.default_rng(0).uniform(-1, 1, (2000, 2))
truth = jax.vmap(flow)(cloud)
post = tj.expand(flow, centre, order=4)
surrogate = tj.approximate(flow, centre - spread, centre + spread, tolerance=1e-3, order=4)

figure, axes = plt.subplots(2, 2, figsize=(8, 7), layout="constrained")
estimates = {"one map": post.data(cloud), f"{surrogate.num_pieces} pieces": surrogate.mean(cloud)}
for ax, (name, estimate) in zip(axes[0], estimates.items()):
    print(f"{name}: largest error {np.max(np.abs(estimate - truth)):.1e}")
    ax.scatter(*truth.T, s=12, color="lightgrey", label="true cloud")
    ax.scatter(*estimate.T, s=1, label=name)
    ax.set(xlim=(-2, 2), ylim=(-2, 2), aspect="equal")
    ax.legend()
grid = np.linspace(centre - spread, centre + spread, 100).T
figure.colorbar(tj.plot.std_map(axes[1, 0], post, *grid, tolerance=1e-3), label="std of the one map")
tj.plot.pieces(axes[1, 1], surrogate)
for ax in axes[1]:
    ax.set(xlabel="initial radius", ylabel="initial speed")
figure.savefig("orbit_cloud.png", dpi=80)
