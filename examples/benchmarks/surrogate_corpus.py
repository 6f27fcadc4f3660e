"""Functions on boxes, each with a tolerance and an order. No constant was tuned on those that are held out."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np


class Case(NamedTuple):
    f: object  # f(x, m), where the module m is `jax.numpy` or NumPy acting on DACE's numbers
    lower: list
    upper: list
    tolerance: float
    order: int
    is_smooth: bool = True


def franke(x, m):
    a, b = 9 * x[0], 9 * x[1]
    hills = 0.75 * m.exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4) + 0.5 * m.exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4)
    return hills + 0.75 * m.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10) - 0.2 * m.exp(-((a - 4) ** 2) - (b - 7) ** 2)


def circuit(x, m):
    """The midpoint voltage of a push-pull amplifier."""
    base, gain = 12 * x[1] / (x[0] + x[1]) + 0.74, x[5] * (x[4] + 9)
    return (base * gain + 11.35 * x[2] + 0.74 * x[2] * gain / x[3]) / (gain + x[2])


def arm(x, m):
    angles = [x[0], x[0] + x[1], x[0] + x[1] + x[2]]
    return [sum(wave(angle) / (k + 1) for k, angle in enumerate(angles)) for wave in (m.cos, m.sin)]


def ishigami(x, m):
    return m.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * m.sin(x[1]) ** 2


def friedman(x, m):
    return 10 * m.sin(np.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]


TRAINING = {
    "Runge": Case(lambda x, m: 1 / (1 + 25 * x[0] ** 2), [-1], [1], 1e-9, 5),
    "Franke": Case(franke, [0, 0], [1, 1], 1e-5, 5),
    "hinge": Case(lambda x, m: m.maximum(m.sin(2 * x[0]) - x[1], 0), [0, 0], [2, 1], 3e-3, 3, False),
    "arm": Case(arm, [0, 0, 0], [2, 2, 1], 1e-4, 4),
    "ridge": Case(lambda x, m: m.cos(x[0] + 2 * x[1] + 0.5 * x[2] + x[3]), [0] * 4, [1] * 4, 1e-4, 5),
    "circuit": Case(circuit, [50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300], 1e-2, 3),
}
HELD_OUT = {
    "chirp": Case(lambda x, m: m.sin(10 * x[0] ** 2), [0], [3], 1e-8, 6),
    "root": Case(lambda x, m: m.sqrt(x[0]), [0], [1], 1e-5, 4, False),
    "potential": Case(lambda x, m: m.log(x[0] ** 2 + x[1] ** 2), [0.05, -1], [1, 1], 1e-6, 5),
    "cone": Case(lambda x, m: m.sqrt((x[0] - 0.3) ** 2 + (x[1] + 0.2) ** 2), [-1, -1], [1, 1], 1e-4, 4, False),
    "Ishigami": Case(ishigami, [-np.pi] * 3, [np.pi] * 3, 1e-2, 5),
    "peak": Case(lambda x, m: m.exp(-sum((k + 1) * x[k] ** 2 for k in range(4)) / 4), [-1] * 4, [1] * 4, 1e-3, 4),
    "Friedman": Case(friedman, [0] * 5, [1] * 5, 1e-4, 4),
    "corner": Case(lambda x, m: (1 + sum(x[k] / (k + 2) for k in range(6))) ** -3, [0] * 6, [1] * 6, 1e-3, 4),
}


def _final_state(field, start, duration, tolerance):
    controller = diffrax.PIDController(rtol=tolerance, atol=tolerance)
    solved = diffrax.diffeqsolve(
        diffrax.ODETerm(field), diffrax.Tsit5(), 0, duration, 0.01, start, stepsize_controller=controller
    )
    return solved.ys[0]


def epidemic_flow(rates):
    """The susceptible, exposed and infectious fractions of an SEIR model after 60 days. It is held out."""

    def field(t, y, args):
        flows = rates * jnp.array([y[0] * y[2], y[1], y[2]])
        return jnp.array([-flows[0], flows[0] - flows[1], flows[1] - flows[2]])

    return _final_state(field, jnp.array([0.99, 0.01, 0.0]), 60.0, 1e-8)


def kepler_flow(state, duration=2 * np.pi, tolerance=1e-10):
    """The state (position, velocity) after `duration` on a planar Kepler orbit."""

    def field(t, y, args):
        return jnp.concatenate([y[2:], -y[:2] * jax.lax.rsqrt(jnp.sum(y[:2] ** 2)) ** 3])

    return _final_state(field, state, duration, tolerance)
