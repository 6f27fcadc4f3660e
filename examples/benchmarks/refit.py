"""Refit the constants of the default error bars on the training half of the calibration benchmark.

Both the shipped and the refitted constants are scored on both halves. The loss is the pinball loss of log(half-width /
|error|): an interval too narrow by some factor costs as much as 32 intervals too wide by that factor. The loss is least
when 97% of the errors are covered, as tightly as possible.
"""

import argparse
import collections

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from calibration_corpus import HIGHEST_ORDER, corpus, rays
from timing import print_table

from taylorjax.errors.truncation import Tuning, remainder_std

COVERAGE = 0.97
# The weight of a ridge penalty on log(constant / shipped value). It settles the constants that the data hardly affect.
RIDGE = 1e-4


def cases(functions):
    """Map each (order, look-ahead) to the Taylor terms from degree 1 up, and the true errors of the mean."""
    found = collections.defaultdict(list)
    for seed, function in functions:
        sample = rays(function, seed)
        for order in range(1, HIGHEST_ORDER[function.dim] + 1):
            known = sample.terms[..., : order + 1]
            error = np.abs(sample.truth - known.sum(axis=-1))
            is_above_rounding = np.isfinite(error) & (error > 1e-13 * np.abs(known).sum(axis=-1))
            for lookahead in (2, 0) if order >= 5 else (2,):
                found[order, lookahead].append(
                    (sample.terms[is_above_rounding][:, 1 : order + lookahead + 1], error[is_above_rounding])
                )
    return {key: tuple(map(np.concatenate, zip(*rows))) for key, rows in found.items()}


def widths(tuning, data):
    """The half-width of each 95% interval, divided by the true error."""

    def of_group(order, lookahead, terms, error):
        remainder = jax.vmap(lambda row: remainder_std(row, lookahead > 0, tuning))(terms)
        return 1.96 * jnp.sqrt((terms[:, order:].sum(axis=1) / error) ** 2 + (remainder / error) ** 2 + 1e-12)

    return jnp.concatenate([of_group(*key, *group) for key, group in data.items()])


def loss(width):
    return jnp.mean(jnp.maximum((1 - COVERAGE) * jnp.log(width), -COVERAGE * jnp.log(width)))


def refit(data, max_steps):
    def scaled(logs):
        return Tuning(*(np.array(Tuning()) * jnp.exp(logs)))

    objective = jax.jit(jax.value_and_grad(lambda logs, data: loss(widths(scaled(logs), data)) + RIDGE * logs @ logs))
    start, options = np.zeros(len(Tuning())), {"maxiter": max_steps}
    return scaled(scipy.optimize.minimize(objective, start, (data,), "L-BFGS-B", jac=True, options=options).x)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--functions", type=int, help="use only this many functions from each half")
    parser.add_argument("--max-steps", type=int, default=200)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    halves = {
        name: cases(list(enumerate(corpus()))[first::2][: arguments.functions])
        for first, name in enumerate(("training", "held out"))
    }
    tunings = {"shipped": Tuning(), "refitted": refit(halves["training"], arguments.max_steps)}
    print_table(["constant", *tunings], zip(Tuning._fields, *(map(float, each) for each in tunings.values())))
    rows = []
    for half, data in halves.items():
        for name, tuning in tunings.items():
            width = jax.jit(widths)(Tuning(*map(float, tuning)), data)
            rows.append([half, name, *map(float, (loss(width), np.mean(width >= 1), *np.quantile(width, [0.5, 0.9])))])
    print_table(["half", "constants", "loss", "coverage", "median", "90%"], rows)
