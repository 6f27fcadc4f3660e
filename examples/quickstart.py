"""Expand a function, print its error bars at a few points, and save a picture of the band."""

import sys

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import taylorjax as tj


def f(x):
    return jnp.sin(3 * x) / (2 + x**2)


post = tj.expand(f, 0.2, order=4)

print(f"{'x':>5} {'truth':>9} {'mean':>9}   95% interval")
for x in (0.3, 0.45, 0.6, 0.8):
    low, high = post.interval(x)
    print(f"{x:5.2f} {f(x):9.5f} {post.mean(x):9.5f}   [{low:.5f}, {high:.5f}]")
print(f"std stays below 0.01 up to x = {0.2 + post.trust_radius(1.0, 0.01):.3f}")

figure = Figure(figsize=(7, 3.2), layout="constrained")
ax = figure.subplots()
tj.plot.band(ax, post, np.linspace(-0.75, 1.15, 300), truth=f, label="order 4 about 0.2")
ax.set(xlabel="x", title="sin(3x) / (2 + x²)")
ax.legend()
path = sys.argv[1] if len(sys.argv) > 1 else "quickstart.png"
figure.savefig(path, dpi=110)
print(f"saved {path}")
