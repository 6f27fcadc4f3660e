"""The filter beside extended, unscented and cubature filters: accuracy, and cost per step."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
from filter_models import HELD_OUT, TUNED_ON
from jax.scipy.stats import chi2
from timing import first_call, print_row, print_table, run_time

import taylorjax as tj

jax.config.update("jax_enable_x64", True)
RUNS = 300


def linearised(f, mean, cov, subtract):
    jacobian = jax.jacfwd(f)(mean)
    return f(mean), jacobian @ cov @ jacobian.T, cov @ jacobian.T


def sigma_points(f, mean, cov, subtract, kappa):
    size = len(mean)
    offsets = np.sqrt(size + kappa) * jnp.linalg.cholesky(cov).T
    offsets = jnp.concatenate([offsets, -offsets])
    centre = f(mean)
    changes = jax.vmap(lambda offset: subtract(f(mean + offset), centre))(offsets)
    weight = 1 / (2 * (size + kappa))
    shift = weight * changes.sum(axis=0)
    return centre + shift, weight * changes.T @ changes - jnp.outer(shift, shift), weight * offsets.T @ changes


def unscented(f, mean, cov, subtract):
    """With κ = 3 − d, or 1 where that would not be positive."""
    return sigma_points(f, mean, cov, subtract, max(3 - len(mean), 1))


def classical(transform, model, ys):
    subtract = model.residual or jnp.subtract

    def step(state, now):
        y, t = now
        mean, cov, _ = transform(lambda x: model.dynamics(x, t), *state, jnp.subtract)
        cov += model.Q
        predicted, spread, cross = transform(lambda x: model.observation(x, t), mean, cov, subtract)
        gain = jnp.linalg.solve(spread + model.R, cross.T).T * ~jnp.isnan(y[0])
        cov -= gain @ cross.T
        return 2 * [[mean + gain @ jnp.nan_to_num(subtract(y, predicted)), (cov + cov.T) / 2]]

    return jax.lax.scan(step, [model.m0, model.P0], (ys, model.inputs))[1]


def ours(model, ys, **options):
    result = tj.filtering.kalman_filter(*model[:6], ys, model.inputs, residual=model.residual, **options)
    return result.means, result.covariances


FILTERS = {
    "EKF": functools.partial(classical, linearised),
    "unscented": functools.partial(classical, unscented),
    "cubature": functools.partial(classical, functools.partial(sigma_points, kappa=0)),
    "ours, 1 point": functools.partial(ours, num_points=1),
    "ours": ours,
    "ours, order 2": functools.partial(ours, order=2),
}


@jax.jit
def scores(states, means, covariances):
    """Over one run: the RMSE, the share of states within the 95% ellipsoid, and the mean NLL of the state."""
    errors = states - means
    distances = jnp.sum(errors * jnp.linalg.solve(covariances, errors[..., None])[..., 0], axis=1)
    nll = -jax.scipy.stats.multivariate_normal.logpdf(states, means, covariances)
    return jnp.sqrt(jnp.mean(errors**2)), jnp.mean(chi2.cdf(distances, states.shape[1]) < 0.95), jnp.mean(nll)


def measure(run, states, ys):
    run = jax.jit(run)
    compile_time = first_call(run, ys[0])
    rmse, coverage, nll = np.array([scores(truth, *run(y)) for truth, y in zip(states, ys)]).T
    failed = int(np.sum(~np.isfinite(nll)))
    rmse, nll = (np.sort(np.where(np.isfinite(each), each, np.inf)) for each in (rmse, nll))
    step_time = 1e6 * np.mean([run_time(run, y, budget=0.02) for y in ys[:10]]) / ys.shape[1]
    return failed, np.median(rmse), coverage.mean(), np.median(nll), nll[-RUNS // 10 :].mean(), step_time, compile_time


def compare_on_a_linear_model():
    rng = np.random.default_rng(0)
    A, H = 0.4 * rng.normal(size=(4, 4)), rng.normal(size=(2, 4))
    model = TUNED_ON["close pass"]._replace(dynamics=lambda x, t: A @ x, observation=lambda x, t: H @ x, residual=None)
    _, ys = model.simulate(jax.random.key(0))
    gap = max(np.abs(a - b).max() for a, b in zip(ours(model, ys), FILTERS["EKF"](model, ys)))
    print(f"Largest difference from the Kalman filter on a linear model: {gap:.1e}\n")


if __name__ == "__main__":
    compare_on_a_linear_model()
    header = "model, filter, failed runs, median RMSE, 95% coverage, median NLL, NLL of worst tenth, µs per step"
    print_table([*header.split(", "), "first call, s"], [])
    for name, model in (TUNED_ON | HELD_OUT).items():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        states, ys = jax.vmap(model.simulate)(jax.random.split(jax.random.key(1), RUNS))
        for label, run in FILTERS.items():
            print_row([name, label, *measure(functools.partial(run, model), states, ys)])
