"""Fit the Michaelis-Menten law to simulated reaction rates, with the noise level known and then unknown."""

import sys

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import taylorjax as tj

NOISE = 0.15
concentrations = np.linspace(0.2, 4, 12)


def rate(p, concentration):
    return p["v_max"] * concentration / (p["k_m"] + concentration)


rates = rate({"v_max": 2.0, "k_m": 1.5}, concentrations) + NOISE * np.random.default_rng(1).normal(size=12)


def squares(p):
    return jnp.sum((rate(p, concentrations) - rates) ** 2)


def with_known_noise(p):
    return squares(p) / (2 * NOISE**2)


def with_unknown_noise(p):
    """The log term counts degrees of freedom, not data points, to allow for the curve's two fitted parameters."""
    return squares(p) / (2 * p["noise"] ** 2) + (len(rates) - 2) * jnp.log(p["noise"])


fit = tj.laplace(with_known_noise, {"v_max": 1.0, "k_m": 1.0})
print("With the noise level known:", fit, sep="\n")
print("With it unknown:", tj.laplace(with_unknown_noise, fit.mode | {"noise": 1.0}, bounds=(0, None)), sep="\n")

figure = Figure(figsize=(9, 3), layout="constrained")
left, right = figure.subplots(1, 2)
grid = np.linspace(0, 4.2, 100)
left.errorbar(concentrations, rates, NOISE, fmt="k.")
left.plot(grid, rate(fit.mode, grid))
left.set(xlabel="concentration", ylabel="rate")
tj.plot.profile(right, fit, "k_m")
right.legend(fontsize="small")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "curve_fit.png", dpi=100)
