"""Expand a function with a kink, print its error bars at a few points, and save a picture of the band."""

import sys

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import taylorjax as tj


def f(x):
    return jnp.minimum(jnp.sin(2 * x) / (2 + x**2), 0.25)


post = tj.expand(f, -0.1, order=5)

print(f"{'x':>5} {'truth':>9} {'mean':>9}   95% interval")
for x in (-0.6, -0.3, 0.2, 0.5):
    low, high = post.interval(x)
    print(f"{x:5.2f} {f(x):9.5f} {post.mean(x):9.5f}   [{low:.5f}, {high:.5f}]")
print(f"std stays below 0.01 up to x = {-0.1 + post.trust_radius(1.0, 0.01):.3f}")

figure = Figure(figsize=(8, 3), layout="constrained")
blind = tj.calibrate(tj.derivatives(f, -0.1, 7), order=5)
for ax, each, title in zip(
    figure.subplots(1, 2, sharey=True), (blind, post), ("from the derivatives alone", "tj.expand")
):
    tj.plot.band(ax, each, np.linspace(-1.05, 0.6, 400), truth=f, label="order 5 about −0.1")
    ax.set(xlabel="x", title=title, ylim=(-0.6, 0.75))
ax.legend(loc="upper left")
path = sys.argv[1] if len(sys.argv) > 1 else "quickstart.png"
figure.savefig(path, dpi=110)
print(f"saved {path}")
