"""Nonlinear state-space models. Each model's dynamics and observation function take the state and the step number."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Model(NamedTuple):
    dynamics: Callable
    observation: Callable
    Q: np.ndarray
    R: np.ndarray
    m0: np.ndarray
    P0: np.ndarray
    steps: int
    residual: Callable | None = None
    missing: int = 0  # how many of every 20 observations are missing

    @property
    def inputs(self):
        return np.arange(1.0, self.steps + 1)

    def simulate(self, key):
        """Draw one run, and return its true states and its observations."""

        def draw(key, covariance, *shape):
            return jax.random.multivariate_normal(key, jnp.zeros(len(covariance)), covariance, shape, method="svd")

        def step(x, now):
            t, process_noise, sensor_noise = now
            x = self.dynamics(x, t) + process_noise
            return x, (x, jnp.where((t - 1) % 20 < 20 - self.missing, self.observation(x, t) + sensor_noise, jnp.nan))

        keys = jax.random.split(key, 3)
        noises = draw(keys[1], self.Q, self.steps), draw(keys[2], self.R, self.steps)
        return jax.lax.scan(step, self.m0 + draw(keys[0], self.P0), (self.inputs, *noises))[1]


def model(dynamics, observation, Q, R, m0, P0, steps, residual=None):
    """Build a `Model`. A vector given for Q, R or P0 stands for a diagonal covariance."""
    Q, R, P0 = (np.diag(np.array(each, float)) if np.ndim(each) == 1 else each for each in (Q, R, P0))
    return Model(dynamics, observation, Q, R, np.array(m0, float), P0, steps, residual)


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def range_and_bearing(x, t):
    return jnp.stack([jnp.sqrt(x[0] ** 2 + x[1] ** 2), jnp.arctan2(x[1], x[0])])


def wrap_last(y, predicted):
    return jnp.append((y - predicted)[:-1], wrap(y - predicted)[-1])


def white_acceleration(dt, axes):
    return np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(axes))


def straight(x, t):
    return x.at[:2].add(x[2:])


def turn(x, t):
    """A coordinated turn. The state is position, speed, heading and turn rate."""
    heading = x[3] + x[4] / 2
    chord = x[2] * jnp.sinc(x[4] / (2 * np.pi))
    return jnp.stack([x[0] + chord * jnp.cos(heading), x[1] + chord * jnp.sin(heading), x[2], x[3] + x[4], x[4]])


def euler(field, dt):
    return lambda x, t: x + dt * jnp.stack(field(*x))


def pendulum(x, t):
    speed = x[1] - 0.05 * 9.81 * jnp.sin(x[0])
    return jnp.stack([x[0] + 0.05 * speed, speed])


def ranges(*sites):
    return lambda x, t: jnp.sqrt(jnp.sum((x[None, :2] - np.array(sites, float)) ** 2, axis=1))


def drive(x, t):
    """A vehicle at unit speed. The state is position and heading."""
    return x + jnp.stack([jnp.cos(x[2]), jnp.sin(x[2]), 0.1 * jnp.sin(t / 5)])


def two_vectors(q, t):
    """The directions of gravity and north, in the frame of a body whose attitude is the quaternion q."""
    unit = q / jnp.linalg.norm(q)
    w, v = unit[0], -unit[1:]
    return jnp.concatenate(
        [u + 2 * jnp.cross(v, jnp.cross(v, u) + w * u) for u in np.array([[0, 0, 1.0], [0.8, 0, 0.6]])]
    )


def spin(q, t):
    w, x, y, z = q
    return q + 0.01 * jnp.stack([-x - 2 * z, w + 2 * y, z - 2 * x, 2 * w - y])


def chain(size):
    """Weakly coupled oscillators, of which every second one is observed."""

    def dynamics(x, t):
        return 0.9 * x + 0.1 * jnp.sin(jnp.roll(x, 1))

    return model(
        dynamics,
        lambda x, t: x[::2] + 0.05 * jnp.tanh(x[1::2]),
        [0.03] * size,
        [0.1] * (size // 2),
        [0] * size,
        [0.2] * size,
        50,
    )


# The training models: the filter's constants and defaults were tuned on these.
TUNED_ON = {
    "growth": model(
        lambda x, t: x / 2 + 25 * x / (1 + x**2) + 8 * jnp.cos(1.2 * t), lambda x, t: x**2 / 20, [10], [1], [0], [5], 50
    ),
    "pendulum": model(
        pendulum, lambda x, t: jnp.sin(x[:1]), 0.1 * white_acceleration(0.05, 1), [0.1], [1.5, 0], [0.5, 0.5], 100
    ),
    "close pass": model(
        straight,
        range_and_bearing,
        0.05 * white_acceleration(1, 2),
        [0.04, 0.0025],
        [-20, 1, 2, 0],
        [9, 1, 0.1, 0.01],
        25,
        wrap_last,
    ),
    "coordinated turn": model(
        turn,
        range_and_bearing,
        [0, 0, 0.1, 0, 3e-4],
        [1, 2.5e-3],
        [100, 100, 10, 0, 0.1],
        [100, 100, 4, 0.25, 2.5e-3],
        60,
        wrap_last,
    ),
    "Ricker": model(lambda x, t: x + 2.5 - jnp.exp(x), lambda x, t: jnp.exp(x), [0.09], [1], [0.5], [0.25], 50),
    "bearings only": model(
        straight,
        lambda x, t: jnp.arctan2(x[1:2] - 5 * jnp.sin(t / 4), x[:1] - 5 * jnp.cos(t / 4)),
        1e-3 * white_acceleration(1, 2),
        [4e-4],
        [20, 10, -0.3, 0],
        [25, 25, 0.04, 0.04],
        50,
        wrap_last,
    ),
    "Van der Pol": model(
        euler(lambda x, v: (v, 2 * (1 - x**2) * v - x), 0.05),
        lambda x, t: x[:1],
        [1e-3, 1e-2],
        [1],
        [1, 0],
        [0.5, 0.5],
        150,
    ),
    "Lorenz": model(
        euler(lambda x, y, z: (10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z), 0.01),
        lambda x, t: x[2:],
        [0.05] * 3,
        [4],
        [1, 1, 25],
        [9] * 3,
        200,
    ),
    "falling body": model(
        euler(lambda height, speed, drag: (-speed, -jnp.exp(drag - height / 20) * speed**2, 0 * drag), 0.125),
        lambda x, t: jnp.sqrt(1e4 + (x[:1] - 100) ** 2),
        [0, 1e-6, 0],
        [0.01],
        [300, 20, 0],
        [1, 4, 1],
        200,
    ),
    "saturating sensor": model(lambda x, t: 0.95 * x, lambda x, t: jnp.tanh(2 * x), [0.2], [0.01], [0], [2], 100),
    "clipping sensor": model(
        lambda x, t: jnp.stack([0.95 * x[0] + 0.2 * x[1], 0.9 * x[1]]),
        lambda x, t: jnp.clip(x[:1], -1, 1),
        [0.02, 0.1],
        [0.01],
        [0, 0],
        [2, 0.5],
        80,
    ),
    "dead zone": model(lambda x, t: 0.95 * x, lambda x, t: x - jnp.clip(x, -1, 1), [0.15], [0.01], [0], [1.5], 80),
    "sharp ranges": model(
        drive, ranges([0, 12], [20, -5]), [1e-3, 1e-3, 3e-3], [1e-4] * 2, [0, 0, 0], [0.05, 0.05, 0.5], 30
    ),
    "vague start": model(
        straight,
        ranges([-10, 0], [10, 0], [0, 15]),
        0.01 * white_acceleration(1, 2),
        [0.04] * 3,
        [0, 5, 0, 0],
        [400, 400, 0.3, 0.3],
        25,
    ),
    "two modes": model(lambda x, t: 0.95 * x + 0.3 * jnp.sin(t / 3), lambda x, t: x**2, [0.05], [0.1], [0.2], [4], 50),
    "quaternion": model(spin, two_vectors, [1e-6] * 4, [1e-4] * 6, [1, 0, 0, 0], [1] * 4, 30),
    "Lorenz 96, 10 states": model(
        lambda x, t: x + 0.02 * ((jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8),
        lambda x, t: x[::2],
        [0.02] * 10,
        [1] * 5,
        [2] * 10,
        [4] * 10,
        80,
    ),
    "mild, 20 states": chain(20),
}
TUNED_ON["Ricker with gaps"] = TUNED_ON["Ricker"]._replace(missing=12)

HELD_OUT = {
    "quantised sensor": model(
        straight,
        lambda x, t: jnp.round(x[:2]),
        0.003 * white_acceleration(1, 2),
        [0.003] * 2,
        [0, 0, 0, 0],
        [1, 1, 0.02, 0.02],
        50,
    ),
    "saturated actuator": model(
        euler(lambda x, v: (v, jnp.clip(-4 * x - 2 * v, -0.5, 0.5)), 0.2),
        lambda x, t: abs(x[:1] - 0.3),
        [1e-3, 1e-2],
        [0.01],
        [0, 0],
        [1, 0.3],
        80,
    ),
    "double well": model(
        lambda x, t: x + 0.3 * x * (1 - x**2) / (1 + 0.3 * x**2),
        lambda x, t: (x - 0.1) ** 2,
        [0.06],
        [0.05],
        [0],
        [1],
        80,
    ),
    "signal strength": model(
        lambda x, t: x,
        lambda x, t: jnp.log(1 + jnp.sum((x - 4 * jnp.stack([jnp.cos(t / 3), jnp.sin(t / 3)])) ** 2))[None],
        [0.01] * 2,
        [0.01],
        [0, 0],
        [9, 9],
        40,
    ),
    "terrain": model(
        lambda x, t: x + 0.4,
        lambda x, t: jnp.interp(x, np.linspace(-15, 35, 26), np.random.default_rng(3).normal(size=26)),
        [0.01],
        [0.01],
        [0],
        [9],
        40,
    ),
    "mild, 40 states": chain(40),
}
