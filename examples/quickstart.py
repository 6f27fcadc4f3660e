"""Expand a function with a kink, print its error bars at three points, and save a picture of the band."""

import sys

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import taylorjax as tj


def f(x):
    return jnp.minimum(jnp.sin(2 * x) / (2 + x**2), 0.25)


post = tj.expand(f, -0.1, order=5)
for x in (-0.7, 0.2, 0.5):
    print(f"f({x:4}) = {f(x):7.4f}    expansion: {post.mean(x):7.4f} ± {post.std(x):.4f}")

figure = Figure(figsize=(6.4, 3), layout="constrained")
ax = figure.subplots()
tj.plot.band(ax, post, np.linspace(-1.05, 0.6, 400), truth=f, label="Taylor polynomial")
ax.plot(-0.1, f(-0.1), "ko", label="expansion point")
ax.set(xlabel="x", ylim=(-0.6, 0.75))
ax.legend(loc="upper left")
path = sys.argv[1] if len(sys.argv) > 1 else "quickstart.png"
figure.savefig(path, dpi=110)
print(f"saved {path}")
