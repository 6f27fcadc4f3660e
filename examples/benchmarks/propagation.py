"""`tj.propagate` against quasi-Monte Carlo, beside `uncertainties` and Monte Carlo at equal time.

Each model is run with its stds as given, at a tenth of them, and at three times.
"""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import uncertainties
from measurement_models import OTHERS, SMOOTH
from scipy import special, stats
from timing import print_row, print_table, run_time
from uncertainties import umath

import taylorjax as tj

SPREADS = {"narrow": 0.1, "ordinary": 1.0, "wide": 3.0}


def linear(model, mean, std):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            y = model([uncertainties.ufloat(*pair) for pair in zip(mean, std)], umath)
    except TypeError:  # It has no loops of JAX's.
        return np.nan, np.nan
    return uncertainties.nominal_value(y), uncertainties.std_dev(y)


def measure(model, mean, stds):
    """For each spread: the flags, whether the truth is within two error bars, and each method's error over the std."""
    mean, stds = np.array(mean, float), np.array(stds, float)
    f = jax.vmap(lambda x: model(x, jnp))
    normals = [
        special.ndtri(stats.qmc.Sobol(len(mean), seed=seed).random(2**18) + 2.0**-31) for seed in range(100, 104)
    ]
    ours = jax.jit(lambda std: tj.propagate(lambda x: model(x, jnp), mean, jnp.diag(std**2)))

    def sampled(count):
        return jax.jit(
            lambda std: jnp.array(
                [(y := f(mean + std * jax.random.normal(jax.random.key(0), (count, len(mean))))).mean(), y.std()]
            )
        )

    seconds = run_time(ours, stds, budget=0.1)
    count = int(50_000 * seconds / run_time(sampled(50_000), stds, budget=0.1))
    monte_carlo, values = sampled(count), jax.jit(f)
    for spread in SPREADS.values():
        std = spread * stds
        runs = np.array([(np.nanmean(y := np.asarray(values(mean + std * z))), np.nanvar(y)) for z in normals])
        truth = np.array([runs[:, 0].mean(), runs[:, 1].mean() ** 0.5])
        doubt = np.std([runs[:, 0], runs[:, 1] ** 0.5], axis=1, ddof=1) / 2
        result = ours(std)
        found, bars = np.array([[result.mean, result.std], [result.mean_error, result.std_error]])
        errors = [
            np.max(np.abs(each - truth)) / max(truth[1], 1e-12)
            for each in (found, linear(model, mean, std), monte_carlo(std))
        ]
        yield (
            int(result.status),
            bool(np.all(np.abs(found - truth) <= 2 * np.hypot(bars, doubt))),
            *map(float, errors),
            1e3 * seconds,
        )


def summary(name, rows):
    status, is_within, *errors, times = np.array(rows).T
    sizes = [f"{np.nanmedian(each):.2g} / {np.nanmax(each[status == 0]):.2g}" for each in errors]
    return [
        name,
        len(rows),
        int(np.sum(status > 0)),
        float(np.mean((status > 0) | (is_within > 0))),
        *sizes,
        float(np.median(times)),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("half", choices=["training", "held-out"])
    first = int(parser.parse_args().half == "held-out")
    jax.config.update("jax_enable_x64", True)
    methods = ["ours", "uncertainties", "Monte Carlo"]
    print_table(["model", "spread", "status", "within two error bars", *methods, "ms"], [])
    groups = {}
    for kind, models in (("smooth", SMOOTH), ("kinked or near a singularity", OTHERS)):
        for name in list(models)[first::2]:
            for spread, row in zip(SPREADS, measure(*models[name])):
                print_row([name, spread, *row])
                groups.setdefault(f"{kind}, {'wide' if spread == 'wide' else 'narrow or ordinary'}", []).append(row)
    print("\nErrors are in units of the std: the median / the worst where we set no flag.\n")
    print_table(
        ["models", "cases", "flagged", "flagged or within", *methods, "ms"], [summary(*each) for each in groups.items()]
    )
