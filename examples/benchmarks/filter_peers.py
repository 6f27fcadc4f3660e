"""Plain, fast JAX versions of the classical filters, as baselines."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

ITERATIONS = 5


def linearised(f, mean, cov, subtract):
    """Like `sigma_points`, return the value, slope and residual covariance of f(x) ≈ value + slope · (x − mean)."""
    return f(mean), jax.jacfwd(f)(mean), 0.0


def sigma_points(f, mean, cov, subtract, kappa):
    size = len(mean)
    offsets = np.sqrt(size + kappa) * jnp.linalg.cholesky(cov).T
    offsets = jnp.concatenate([offsets, -offsets])
    centre = f(mean)
    changes = jax.vmap(lambda offset: subtract(f(mean + offset), centre))(offsets)
    weight = 1 / (2 * (size + kappa))
    shift, cross = weight * changes.sum(axis=0), weight * offsets.T @ changes
    slope = jnp.linalg.solve(cov, cross).T
    return centre + shift, slope, weight * changes.T @ changes - jnp.outer(shift, shift) - slope @ cross


def unscented(f, mean, cov, subtract):
    """The unscented transform with κ = 3 − d, or 1 where that would not be positive."""
    return sigma_points(f, mean, cov, subtract, max(3 - len(mean), 1))


cubature = functools.partial(sigma_points, kappa=0)


def gaussian_filter(transform, iterations, model, ys):
    subtract = model.residual or jnp.subtract

    def step(state, now):
        y, t = now
        mean, slope, scatter = transform(lambda x: model.dynamics(x, t), *state, jnp.subtract)
        cov = slope @ state[1] @ slope.T + scatter + model.Q
        state = mean, cov
        for _ in range(iterations):
            value, slope, scatter = transform(lambda x: model.observation(x, t), *state, subtract)
            cross = cov @ slope.T
            gain = jnp.linalg.solve(slope @ cross + scatter + model.R, cross.T).T * ~jnp.isnan(y[0])
            innovation, smaller = jnp.nan_to_num(subtract(y, value)) - slope @ (mean - state[0]), cov - gain @ cross.T
            state = mean + gain @ innovation, (smaller + smaller.T) / 2
        return state, state

    return jax.lax.scan(step, (model.m0, model.P0), (ys, model.inputs))[1]


def particle_filter(model, ys, count=2000):
    """The bootstrap filter. It is a fair reference only where the sensor is not much sharper than the prediction."""
    subtract, precision = model.residual or jnp.subtract, np.linalg.inv(model.R)

    def draw(key, covariance):
        return jax.random.multivariate_normal(key, np.zeros(len(covariance)), covariance, (count,), method="svd")

    def step(particles, now):
        y, t, key = now
        particles = jax.vmap(model.dynamics, (0, None))(particles, t) + draw(key, model.Q)
        errors = jnp.nan_to_num(jax.vmap(lambda x: subtract(y, model.observation(x, t)))(particles))
        weights = jax.nn.softmax(-jnp.sum(errors @ precision * errors, axis=1) / 2)
        offsets = particles - (mean := weights @ particles)
        kept = jnp.searchsorted(jnp.cumsum(weights), (np.arange(count) + 0.5) / count)
        return particles[kept], (mean, (weights * offsets.T) @ offsets)

    keys = jax.random.split(jax.random.key(0), len(ys) + 1)
    return jax.lax.scan(step, model.m0 + draw(keys[0], model.P0), (ys, model.inputs, keys[1:]))[1]


GAUSSIAN = {
    "EKF": functools.partial(gaussian_filter, linearised, 1),
    "unscented": functools.partial(gaussian_filter, unscented, 1),
    "cubature": functools.partial(gaussian_filter, cubature, 1),
    "iterated EKF": functools.partial(gaussian_filter, linearised, ITERATIONS),
    "iterated cubature": functools.partial(gaussian_filter, cubature, ITERATIONS),
}
