"""Measurement models with independent normal inputs: a function of x and a module m, the means, and the stds.

The module is `jax.numpy`, or `uncertainties.umath`. The models at odd indices are held out from tuning.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np


def bisection(x, m):
    """The root of t³ + t = x."""

    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(middle**3 + middle > x[0], jnp.array([ends[0], middle]), jnp.array([middle, ends[1]]))

    return jax.lax.fori_loop(0, 60, halve, jnp.array([-10.0, 10.0]))[0]


def largest(m, *values):
    return jnp.max(jnp.array(values)) if m is jnp else max(values, key=lambda value: getattr(value, "n", value))


def size(m, value):
    return largest(m, value, -value)


def borehole(x, m):
    reach = m.log(x[1] / x[0])
    return (
        2 * math.pi * x[2] * (x[3] - x[5]) / (reach * (1 + 2 * x[6] * x[2] / (reach * x[0] ** 2 * x[7]) + x[2] / x[4]))
    )


SMOOTH = {
    "resistance": (lambda x, m: x[0] / x[1] * m.cos(x[2]), [5, 0.02, 1.04], [0.03, 2e-4, 0.01]),
    "pendulum's g": (lambda x, m: 4 * math.pi**2 * x[0] / x[1] ** 2, [1, 2], [0.01, 0.05]),
    "density": (lambda x, m: x[0] / (math.pi * x[1] ** 2 * x[2]), [50, 1.2, 4], [0.5, 0.04, 0.1]),
    "Arrhenius": (lambda x, m: x[0] * m.exp(-x[1] / (8.314 * x[2])), [1e9, 6e4, 320], [5e7, 300, 1]),
    "thermistor": (lambda x, m: 1 / (1 / 298 + m.log(x[0] / 1e4) / x[1]), [6e3, 3900], [200, 40]),
    "lens": (lambda x, m: x[0] * x[1] / (x[0] + x[1]), [30, 60], [1.5, 4]),
    "cosine error": (lambda x, m: x[0] * m.cos(x[1]), [100, 0], [0.01, 0.05]),
    "mismatch loss": (lambda x, m: 1 - x[0] ** 2 - x[1] ** 2, [0, 0.01], [0.005, 0.005]),
    "borehole": (borehole, [0.1, 3700, 9e4, 1050, 90, 760, 1400, 1.1e4], [0.005, 300, 5e3, 20, 5, 20, 80, 500]),
    "orifice": (
        lambda x, m: x[0] * x[1] ** 2 * m.sqrt(2 * x[2] / x[3] / (1 - (x[1] / x[4]) ** 4)),
        [0.6, 0.05, 2e4, 998, 0.1],
        [0.01, 5e-4, 800, 2, 1e-3],
    ),
    "projectile": (lambda x, m: x[0] ** 2 * m.sin(2 * x[1]) / 9.81, [30, math.pi / 4], [0.5, 0.08]),
    "Snell": (lambda x, m: m.sin(x[0]) / m.sin(x[1]), [0.8, 0.5], [0.02, 0.02]),
    "chain of 20": (
        lambda x, m: sum(x[k] * m.cos(x[k + 10]) for k in range(10)),
        [1] * 10 + [0.1] * 10,
        [0.01] * 10 + [0.05] * 10,
    ),
    "decay": (lambda x, m: x[0] * m.exp(-x[1] * x[2]), [1e3, 0.3, 5], [30, 0.01, 0.1]),
}
OTHERS = {
    "norm": (lambda x, m: m.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2), [1, 0, 0], [0.02, 1.5, 1.5]),
    "absolute value": (lambda x, m: size(m, x[0]), [0.1], [0.3]),
    "bisection": (bisection, [2], [0.2]),
    "clipped gain": (lambda x, m: -largest(m, -x[0] * x[1], -10), [1, 9.5], [0.05, 0.3]),
    "worst of three": (lambda x, m: largest(m, x[0], x[1], x[2]), [1, 1.02, 0.95], [0.05, 0.03, 0.1]),
    "call": (lambda x, m: largest(m, 100 * m.exp(x[0]) - 110, 0), [0], [0.1]),
    "pass or fail": (lambda x, m: m.floor(m.tanh(x[0] - x[1])), [1, 0.9], [0.05, 0.05]),
    "quantiser": (lambda x, m: m.floor(x[0]) * x[1], [3.4, 1], [0.3, 0.01]),
    "phase": (lambda x, m: m.atan2(x[1], x[0]), [-1, 0.1], [0.1, 0.1]),
    "rare overload": (lambda x, m: largest(m, x[0] + x[1] - 5.5, 0), [1, 1], [0.7, 0.7]),
    "root near 0": (lambda x, m: m.sqrt(x[0]), [1], [0.2]),
    "ratio near a pole": (lambda x, m: x[0] / x[1], [1, 1], [0.1, 0.15]),
    "interference": (lambda x, m: m.cos(x[0] - x[1]) ** 2, [1, 0], [0.5, 0.5]),
    "log-normal": (lambda x, m: m.exp(x[0] + x[1]), [0, 0], [0.4, 0.4]),
    "L1 of 8": (lambda x, m: sum(size(m, x[k]) for k in range(8)), np.linspace(-1, 1, 8).tolist(), [0.4] * 8),
    "resonance": (lambda x, m: 1 / m.sqrt((1 - x[0] ** 2) ** 2 + (x[1] * x[0]) ** 2), [0.95, 0.1], [0.04, 0.005]),
}
