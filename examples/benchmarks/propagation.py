"""Compare `tj.propagate` with `uncertainties`, SALib, and jitted quasi-Monte Carlo (QMC) with as many values of f.

Each model is run with Gaussian inputs at three spreads, and with uniform inputs of the ordinary spread.
"""

import argparse
import functools
import resource
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import uncertainties
from measurement_models import OTHERS, SMOOTH
from SALib.analyze import sobol as salib_analysis
from SALib.sample import sobol as salib_sample
from scipy import special, stats
from timing import first_call, print_row, print_table, run_time
from uncertainties import umath

import taylorjax as tj

SPREADS = {"narrow": 0.1, "ordinary": 1.0, "wide": 3.0, "uniform": 1.0}
# How many values of f `propagate` takes by default: for moments, for quantiles, and for each input's Sobol' indices.
MOMENT_POINTS, QUANTILE_POINTS, PAIRS = 2**13, 2**16, 2**16
TRUTH_POINTS, TRUTH_PAIRS, SEEDS = 2**22, 2**19, 4
ENDS = np.array([0.025, 0.975])


def linear(model, mean, std):
    """The mean, std and 95% ends by `uncertainties`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            y = model([uncertainties.ufloat(*pair) for pair in zip(mean, std)], umath)
    except TypeError:  # `uncertainties` cannot run a model that uses a JAX loop.
        return np.full(4, np.nan)
    mean, std = uncertainties.nominal_value(y), uncertainties.std_dev(y)
    return np.r_[mean, std, mean + std * special.ndtri(ENDS)]


@functools.lru_cache(maxsize=3 * SEEDS)
def standard_points(dim, count, seed, is_uniform):
    u = stats.qmc.Sobol(dim, seed=seed + count).random(count) + 2.0**-31
    return jnp.asarray(12**0.5 * (u - 0.5) if is_uniform else special.ndtri(u))


def sampled(values, mean, std, count, is_uniform):
    """f at `count` scrambled Sobol' points, for each seed."""
    return np.array([values(mean, std, standard_points(len(mean), count, seed, is_uniform)) for seed in range(SEEDS)])


def accuracy(model, mean, stds):
    """For each spread: the flags, whether the truth is within two error bars, and the errors over the std."""
    mean, stds = np.array(mean, float), np.array(stds, float)
    values = jax.jit(lambda mean, std, z: jax.vmap(f)(mean + std * z))

    def f(x):
        return model(x, jnp)

    for name, spread in SPREADS.items():
        std, is_uniform = spread * stds, name == "uniform"
        ys = sampled(values, mean, std, TRUTH_POINTS, is_uniform)
        truth = np.r_[np.nanmean(ys), np.nanstd(ys), np.nanquantile(ys, ENDS)]
        doubt = np.std([np.nanmean(ys, axis=1), np.nanstd(ys, axis=1)], axis=1, ddof=1) / SEEDS**0.5
        if is_uniform:
            result = tj.propagate(f, stats.uniform(mean - 3**0.5 * std, 12**0.5 * std))
        else:
            result = tj.propagate(f, mean, std=std)
        ours, bars = np.r_[result.mean, result.std, result.interval()], np.r_[result.mean_error, result.std_error]
        few, many = (sampled(values, mean, std, count, is_uniform) for count in (MOMENT_POINTS, QUANTILE_POINTS))
        qmc = np.column_stack([np.nanmean(few, axis=1), np.nanstd(few, axis=1), np.nanquantile(many, ENDS, axis=1).T])
        errors = [
            np.median(np.abs(each - truth).reshape(-1, 2, 2).max(axis=2), axis=0) / max(truth[1], 1e-12)
            for each in (ours, qmc, linear(model, mean, std))
        ]
        is_within = bool(np.all(np.abs(ours - truth)[:2] <= 2 * np.hypot(bars, doubt)))
        yield int(result.status), is_within, *np.transpose(errors).ravel().tolist()


def summary(name, rows):
    status, is_within, *errors = np.array(rows).T
    sizes = [f"{np.nanmedian(each):.1g} / {np.nanmax(each[status == 0]):.1g}" for each in errors]
    return [name, len(rows), int(np.sum(status > 0)), float(np.mean((status > 0) | (is_within > 0))), *sizes]


def models(half):
    for kind, group in (("smooth", SMOOTH), ("kinked or near a singularity", OTHERS)):
        for name in list(group)[int(half == "held-out") :: 2]:
            yield kind, name, *group[name]
            jax.clear_caches()


def moments_and_intervals(half):
    methods = [f"{what}: {who}" for what in ("moments", "interval") for who in ("ours", "QMC", "uncertainties")]
    print_table(["model", "spread", "status", "within two error bars", *methods], [])
    groups = {}
    for kind, name, *model in models(half):
        for spread, row in zip(SPREADS, accuracy(*model)):
            print_row([name, spread, *row])
            groups.setdefault(f"{kind}, {spread if spread in ('wide', 'uniform') else 'Gaussian'}", []).append(row)
    print("\nErrors are in units of the std: the median / the worst where we set no flag.\n")
    print_table(["models", "cases", "flagged", "flagged or within", *methods], [summary(*x) for x in groups.items()])


def by_salib(values, mean, std, pairs):
    """SALib's Sobol' indices, without the bootstrap and the second-order indices, which `propagate` does not give."""
    problem = {"num_vars": len(mean), "bounds": np.c_[mean, std].tolist()}
    problem |= {"dists": ["norm"] * len(mean), "names": [f"x{i}" for i in range(len(mean))]}
    ys = np.asarray(values(salib_sample.sample(problem, pairs, calc_second_order=False, seed=pairs)))
    found = salib_analysis.analyze(problem, ys, calc_second_order=False, num_resamples=2)
    return np.r_[found["S1"], found["ST"]]


def effects(f, mean, std):
    result = tj.propagate(f, mean, std=std)
    return jnp.r_[result.main_effects, result.total_effects]


def sensitivities(half):
    print_table(["model", "d", "our largest error", "SALib's", "SALib's time over ours"], [])
    for _, name, model, mean, std in models(half):
        if len(mean) > 1:
            f, given = functools.partial(model, m=jnp), (np.array(mean, float), np.array(std, float))
            runs = functools.partial(effects, f, *given), functools.partial(by_salib, jax.jit(jax.vmap(f)), *given)
            truth = runs[1](TRUTH_PAIRS)
            errors = (float(np.max(np.abs(each - truth))) for each in (runs[0](), runs[1](PAIRS)))
            print_row([name, len(mean), *errors, run_time(runs[1], PAIRS, budget=0.2) / run_time(runs[0], budget=0.2)])


def cost():
    """Time first and warm calls, on a small model and then on the mean of the sines of many inputs."""
    print_table(["inputs", "std, s", "warm, s", "interval, s", "warm, s", "peak memory so far, GB"], [])
    model, mean, std = SMOOTH["resistance"]
    cases = [(functools.partial(model, m=jnp), np.array(mean), np.array(std))]
    for f, mean, std in cases + [(lambda x: jnp.mean(jnp.sin(x)), np.ones(d), 0.1) for d in (2000, 20_000)]:
        run = functools.partial(tj.propagate, f, mean, std=std)
        times = [
            first_call(each) for each in (lambda run=run: run().std, lambda run=run: run().interval()) for _ in "12"
        ]
        print_row([len(mean), *times, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["accuracy", "sensitivities", "cost"])
    parser.add_argument("half", nargs="?", choices=["training", "held-out"], default="held-out")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.job == "cost":
        cost()
    else:
        (moments_and_intervals if arguments.job == "accuracy" else sensitivities)(arguments.half)
