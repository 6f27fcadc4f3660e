"""Minimise along a curved valley, and draw at each iterate the region in which the expansion is trusted."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import taylorjax as tj


def f(x):
    return 20 * (x[1] - jnp.sin(2 * x[0])) ** 2 + jnp.sqrt(1 + (x[0] - 2) ** 2)


state = tj.optim.init(f, [-2.0, -0.5])
path = [state.x]
while not (state := tj.optim.step(f, state)).done:
    path.append(state.x)
print(f"{tj.Status(int(state.status)).name} at {state.x}: {state.num_steps} steps, {state.num_rejected} rejected")

grid = np.stack(np.meshgrid(np.linspace(-2.6, 2.6, 520), np.linspace(-1.4, 1.4, 280)), axis=-1)


@jax.jit
def is_trusted(x):
    """Where the error bar of the expansion at x is below half the predicted decrease, as the minimiser requires."""
    post = tj.expand(f, x, order=6, lookahead=0, prior_mean=lambda y: jax.grad(f)(x) @ y)
    return post.std(grid) < (f(x) - post.mean(grid)) / 2


figure = Figure(figsize=(8, 4.4), layout="constrained")
ax = figure.subplots()
ax.contour(*grid.T, np.log(f(grid.T)), 14, colors="0.8", linewidths=0.6)
for k, x in enumerate(path):
    ax.contourf(*grid.T, is_trusted(x).T, [0.5, 1.5], colors=f"C{k}", alpha=0.3)
    ax.plot(*x, "o", color=f"C{k}", markeredgecolor="k", zorder=3)
ax.plot(*np.array(path).T, "k", linewidth=1)
ax.set(aspect="equal", title="Each point, and the region that it trusts to be lower")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "curved_valley.png", dpi=100)
