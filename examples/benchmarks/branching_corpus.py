"""Test programs with branches, kinks and jumps, for judging error bars. Every second one is held out from tuning."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from calibration_corpus import network

RNG = np.random.default_rng(0)
FEATURES, NOISE = RNG.normal(size=(40, 3)), 0.5 * RNG.normal(size=40)
LABELS = np.sign(FEATURES @ [1.0, -1.0, 0.5] + NOISE)
KNOTS = np.sort(RNG.uniform(-2, 2, 12))
GRID = RNG.normal(size=(9, 9))
SHOCKS = RNG.normal(size=(30, 8))


class Program(NamedTuple):
    name: str
    f: object
    dim: int


def simulate(step, start, count):
    return jax.lax.scan(lambda state, k: (step(state, k), None), start, jnp.arange(count))[0]


def pendulum(x):
    def step(state, _):
        angle, speed = state
        speed += 0.05 * (jnp.clip(-4 * angle - 2 * speed, -1.5, 1.5) - jnp.sin(angle))
        return angle + 0.05 * speed, speed

    return simulate(step, (x[0], x[1]), 40)[0]


def cruise_control(x):
    """A PI controller with a limit on both its output and its integral."""

    def step(state, _):
        speed, integral = state
        integral = jnp.clip(integral + 0.1 * (1 + x[1] - speed), -0.6, 0.6)
        return speed + 0.1 * (jnp.clip(2 * (1 + x[1] - speed) + integral, 0, 1.5) - 0.3 * speed**2), integral

    return simulate(step, (1 + x[0], 0.0 * x[0]), 25)[0]


def battery(x):
    return simulate(lambda charge, k: jnp.clip(charge + 0.1 * (x[0] + jnp.sin(k / 3 + x[1])), -1, 1), 0 * x[0], 30)


def thermostat(x):
    def step(state, _):
        heat, is_on = state
        is_on = jnp.where(is_on, heat < 0.3, heat < -0.3)
        return heat + 0.2 * (is_on - 0.5 + 0.2 * x[1] - 0.2 * heat), is_on

    return simulate(step, (x[0], True), 15)[0]


def backlash(x):
    def step(state, _):
        place, speed = state
        speed -= 0.1 * (jnp.sign(place) * jnp.maximum(abs(place) - 0.3, 0) + 0.2 * speed)
        return place + 0.1 * speed, speed

    return simulate(step, (x[0], x[1]), 200)[0]


def paths(x):
    volatility = 0.1 * jnp.exp(0.3 * x[1])
    return 100 * jnp.exp(0.2 * x[0] + jnp.cumsum(volatility * SHOCKS - volatility**2 / 2, axis=1))


def residuals(x):
    return FEATURES @ x - NOISE


def huber(r):
    return jnp.where(abs(r) < 1, r**2 / 2, abs(r) - 0.5)


def max_pool(x):
    image = jnp.tanh(GRID[:8, :8] * x[0] + GRID[1:, 1:] * x[1] + GRID.T[:8, :8])
    return jnp.sum(GRID[:4, :4] * jax.lax.reduce_window(image, -jnp.inf, jax.lax.max, (2, 2), (2, 2), "VALID"))


def deep_network(x):
    rng = np.random.default_rng(1)
    for width in (24, 24, 24):
        x = jax.nn.relu(rng.normal(size=(width, len(x))) @ x * (2 / len(x)) ** 0.5 + 0.5 * rng.normal(size=width))
    return rng.normal(size=24) @ x


def tariff(x):
    pieces = [lambda u: jnp.sin(u), lambda u: u**2, lambda u: 1 + jnp.tanh(u)]
    return jax.lax.switch(jnp.searchsorted(np.array([-0.3, 0.4]), x[0] + x[1] / 2), pieces, x[0] - x[1])


def bearing(x):
    return jnp.arctan2(0.3 * x[1], x[0] / 2 - 2)


def programs():
    """All the programs. Those at odd indices are held out."""
    return [
        Program("ReLU network", network(2, jax.nn.relu, 0), 2),
        Program("deep ReLU network", deep_network, 3),
        Program("ELU network", network(3, jax.nn.elu, 1), 3),
        Program("hard-swish network", network(2, lambda z: jax.nn.hard_swish(3 * z) / 3, 2), 2),
        Program("max pooling", max_pool, 2),
        Program("network with a ReLU on top", lambda x: jax.nn.relu(network(1, jax.nn.leaky_relu, 5)(x) + 1), 1),
        Program("saturated pendulum", pendulum, 2),
        Program("cruise control", cruise_control, 2),
        Program("battery", battery, 2),
        Program("backlash", backlash, 2),
        Program("thermostat", thermostat, 2),
        Program("dead zone and limit", lambda x: jnp.sin(jnp.clip(x[0] - jnp.clip(x[0], -0.3, 0.3), -0.4, 0.4)), 1),
        Program("call", lambda x: jnp.maximum(100 * jnp.exp(0.2 * x[0] + 0.1 * x[1] ** 2) - 100, 0), 2),
        Program("Asian call", lambda x: jnp.mean(jnp.maximum(jnp.mean(paths(x), axis=1) - 100, 0)), 2),
        Program("barrier", lambda x: jnp.mean(jnp.where(jnp.max(paths(x), axis=1) < 130, paths(x)[:, -1], 0)), 2),
        Program("best of", lambda x: jnp.maximum(jnp.max(jnp.exp(x)) - 1.5, 0), 3),
        Program("L1 loss", lambda x: jnp.sum(abs(residuals(x))), 3),
        Program("Huber loss", lambda x: jnp.sum(huber(residuals(x))), 3),
        Program("squared hinge", lambda x: jnp.sum(jnp.maximum(1 - LABELS * (FEATURES @ x), 0) ** 2), 3),
        Program("median of squares", lambda x: jnp.median(residuals(x) ** 2), 3),
        Program("interpolation", lambda x: jnp.interp(x[0], KNOTS, np.sin(3 * KNOTS)) * jnp.exp(x[1] / 2), 2),
        Program("bilinear table", lambda x: jax.scipy.ndimage.map_coordinates(GRID, list(4 + 2 * x), 1), 2),
        Program("histogram", lambda x: jnp.asarray(KNOTS)[(6 + 3 * x[0]).astype(int)] + jnp.sin(x[0]), 1),
        Program("tariff", tariff, 2),
        Program("wrapped angle", lambda x: ((3 * x[0] + jnp.sin(x[1]) + np.pi) % (2 * np.pi) - np.pi) ** 2, 2),
        Program("bearing", bearing, 2),
        Program("quantiser", lambda x: jnp.tanh(jnp.round(4 * x[0]) / 4 + x[1]), 2),
        Program("sawtooth", lambda x: jnp.exp(x[0] / 2) * ((2 * x[0]) % 1), 1),
    ]
