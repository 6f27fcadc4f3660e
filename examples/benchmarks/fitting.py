"""Compare `tj.laplace` with iminuit and lmfit ("intervals"), and its evidence with quadrature ("evidence").

iminuit runs at strategy 0, its fastest. It is timed with f compiled by Numba and in NumPy, or jitted if f needs JAX.
"""

import argparse
import itertools

import jax
import jax.numpy as jnp
import lmfit
import numba
import numpy as np
from fit_models import HELD_OUT, TUNED_ON
from iminuit import Minuit
from scipy.special import logsumexp
from timing import first_call, print_table, run_time

import taylorjax as tj

jax.config.update("jax_enable_x64", True)
ROUNDS = 5


def minuit_at_minimum(cost, model):
    minuit = Minuit(lambda p: cost(p, *model.data), model.start)
    minuit.errordef, minuit.strategy = Minuit.LIKELIHOOD, 0
    return minuit.migrad().hesse()


def lmfit_intervals(model):
    parameters = lmfit.create_params(**{f"p{i}": value for i, value in enumerate(model.start)})
    minimiser = lmfit.Minimizer(lambda p: model.residuals(np.array(list(p.valuesdict().values()))), parameters)
    result = minimiser.leastsq()
    return lambda: len(lmfit.conf_interval(minimiser, result, sigmas=[0.95]))


def first_call_ratios(model):
    """Jitted first-call times of `laplace` with its intervals, and with every field, divided by `minimize`'s."""

    def seconds(job):
        jax.clear_caches()
        return first_call(jax.jit(lambda data: job(model.cost(jnp), data)), model.data)

    def everything(f, data):
        fit = tj.laplace(f, model.start, args=data)
        return fit.cov, fit.interval(), fit.status, fit.log_evidence, fit.log_evidence_error

    jobs = (
        lambda f, data: tj.optim.minimize(f, model.start, args=data),
        lambda f, data: tj.laplace(f, model.start, args=data).interval(),
        everything,
    )
    times = np.array([list(map(seconds, jobs)) for _ in range(3)])
    return np.median(times[:, 1:] / times[:, :1], axis=0)


def interval_row(name):
    model = (TUNED_ON | HELD_OUT)[name]()
    fit = tj.laplace(model.cost(jnp), model.start, args=tuple(map(jnp.asarray, model.data)))
    costs = (
        [jax.jit(model.cost(jnp))] if model.is_jax_only else [numba.njit(model.cost(np, numba.njit)), model.cost(np)]
    )
    minuits = [minuit_at_minimum(cost, model) for cost in costs]
    # A fit caches its intervals, so each call asks for a new level.
    levels = (0.95 + 1e-12 * k for k in itertools.count(1))
    jobs = [lambda: fit.interval(next(levels)), *(lambda each=each: each.minos(cl=0.95).nfcn for each in minuits)]
    times = np.array([[run_time(job, budget=0.2) for job in jobs] for _ in range(ROUNDS)])
    ours, ratios = np.median(times[:, 0]), [*np.median(times[:, :1] / times[:, 1:], axis=0), ""][:2]

    ends, minuit = np.array(fit.interval()), minuits[0]
    theirs = np.array(minuit.values) + np.array([[each.lower, each.upper] for each in minuit.merrors.values()]).T
    differences = np.max(abs(ends - theirs) / (ends[1] - ends[0])), np.max(abs(np.array(minuit.errors) / fit.std - 1))
    by_lmfit = ours / first_call(lmfit_intervals(model)) if model.residuals else ""
    return name, len(model.start), 1e3 * ours, *ratios, by_lmfit, *map(float, differences), *first_call_ratios(model)


def evidence_models():
    """Each model is f(p, y, s), a start, and a simulator of y from s in (0, 1]. A larger s makes f less quadratic."""
    rng, t = np.random.default_rng(0), np.linspace(0.2, 4, 12)
    x = np.column_stack([np.ones(15), rng.normal(size=(15, 2))])

    def curve(values, start, noise):
        def f(p, y, s):
            return jnp.sum((values(p) - y) ** 2) / (2 * (noise * s) ** 2) + jnp.sum(p**2) / 20

        return f, start, lambda s: values(np.array(start)) + noise * s * rng.normal(size=len(t))

    return {
        "Michaelis-Menten": curve(lambda p: p[0] * t / (jnp.exp(p[1]) + t), [2.0, 0.4], 0.3),
        "a decay": curve(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2], [2.0, 1.0, 0.5], 0.2),
        "logistic": (
            lambda p, y, s: jnp.sum(jnp.logaddexp(0, x @ p) - y * (x @ p)) / s + jnp.sum(p**2) / 20,
            np.zeros(3),
            lambda s: 1.0 * (rng.logistic(size=len(x)) < x.sum(axis=1)),
        ),
        "a normal sample": (
            lambda p, y, s: jnp.sum((y - p[0]) ** 2 * jnp.exp(-2 * p[1]) / 2 + p[1]) / s,
            np.zeros(2),
            lambda s: rng.normal(size=4),
        ),
        "a line with Cauchy errors": (
            lambda p, y, s: jnp.sum(jnp.log1p((y - p[0] - p[1] * t) ** 2)) + jnp.sum(p**2) / 50,
            np.zeros(2),
            lambda s: s * rng.standard_cauchy(len(t)),
        ),
    }


def log_integral(f, args, mode, cov):
    """log ∫ exp(−f), by the trapezoidal rule in u, where the whitened variables are sinh u."""
    dim, root = len(mode), np.linalg.cholesky(cov)
    u, spacing = np.linspace(-4.2, 4.2, {2: 801, 3: 161}[dim], retstep=True)
    grid = np.stack(np.meshgrid(*[u] * dim), axis=-1).reshape(-1, dim)
    values = jax.lax.map(lambda p: f(p, *args), mode + np.sinh(grid) @ root.T, batch_size=20_000)
    return logsumexp(np.log(spacing * np.cosh(grid)).sum(axis=1) - values) + np.log(np.diag(root)).sum()


def evidence_rows():
    for name, (f, start, simulate) in evidence_models().items():
        rows = []
        for s in np.geomspace(0.05, 1, 20):
            fit = tj.laplace(f, start, args=(args := (simulate(s), s)))
            truth = log_integral(f, args, np.asarray(fit.mode), fit.cov)
            gaussian = np.linalg.slogdet(2 * np.pi * fit.cov)[1] / 2 - fit.value
            rows.append([abs(gaussian - truth), abs(fit.log_evidence - truth), fit.log_evidence_error])
        gaussian, errors, bars = np.array(rows).T
        covered = f"{np.sum(errors <= bars)} of {len(bars)}"
        yield name, np.median(gaussian), np.median(errors), covered, np.median(bars / errors)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["intervals", "evidence"])
    parser.add_argument("--held-out", action="store_true", help="only the intervals of models not tuned on")
    arguments = parser.parse_args()
    if arguments.table == "intervals":
        times = ["ms", "over MINOS", "over MINOS in NumPy", "over lmfit"]
        header = ["model", "d", *times, "ends from MINOS", "std from HESSE", "first call", "with every field"]
        print_table(header, map(interval_row, HELD_OUT if arguments.held_out else TUNED_ON | HELD_OUT))
    else:
        print_table(["model", "Gaussian's error", "ours", "covered", "bar over error"], evidence_rows())
