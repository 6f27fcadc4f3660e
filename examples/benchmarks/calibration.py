"""Coverage and width of the default 95% interval, compared with the paper's method and the next two Taylor terms.

Width is half-width / |true error|, so a perfect standard deviation scores 1.96. Points at which f is
undefined, or the error is lost in rounding, are left out.
"""

import argparse
import collections
import functools

import jax
import numpy as np
from calibration_corpus import HIGHEST_ORDER, corpus, rays
from timing import first_call, print_table, run_time

import taylorjax as tj


@functools.partial(jax.jit, static_argnames="order")
def spreads(points, coefficients, offsets, order):
    """The standard deviation at every offset, by each of the library's ways to calibrate the error bar."""

    def at_point(a, coefficients, offsets):
        def data(top):
            rows = tj.derivatives(jax.numpy.sum, a, top).indices
            factorials = np.prod(np.cumprod(np.maximum(np.arange(top + 1.0), 1))[rows], axis=1)
            return tj.Derivatives.from_values(a, coefficients[: len(rows)] * factorials, top)

        posts = {
            "default": tj.calibrate(data(order + 2), order),
            "λ = 1, σ by likelihood": tj.calibrate(data(order), kernel=tj.Exponential(lam=1.0)),
        }
        if order >= 5:
            posts["lookahead=0, n ≥ 5"] = tj.calibrate(data(order))
        return {name: post.std(a[None, None] + offsets) for name, post in posts.items()}

    return jax.vmap(at_point)(points, coefficients, offsets)


def widths(functions):
    """Map each (method, region, group of functions) to its widths. "near" is within half the series' radius."""
    found = collections.defaultdict(list)
    for seed, function in functions:
        sample, highest = rays(function, seed), HIGHEST_ORDER[function.dim]
        table = jax.vmap(functools.partial(tj.derivatives, sample.f, order=highest + 2))(sample.points).coefficients
        for order in range(1, highest + 1):
            known = sample.terms[..., : order + 1]
            error = np.abs(sample.truth - known.sum(axis=-1))
            counts = np.isfinite(error) & (error > 1e-13 * np.abs(known).sum(axis=-1))
            stds = spreads(sample.points, table, sample.offsets, order)
            stds["next two terms"] = np.hypot(sample.terms[..., order + 1], sample.terms[..., order + 2])
            for region, inside in (("near", sample.fractions <= 0.5), ("far", sample.fractions >= 0.8)):
                for name, std in stds.items():
                    width = 1.96 * np.minimum(std, 1e200)[counts & inside] / error[counts & inside]
                    for group in ("d = 1" if function.dim == 1 else "d > 1", function.kind):
                        found[name, region, group].extend(width)
    return found


def scores(found, name, group):
    for region in ("near", "far"):
        width = np.array(found[name, region, group])
        yield from (float(np.mean(width >= 1)), float(np.median(width)), float(np.quantile(width, 0.9)))


def cost(dim, order):
    """Times of the default `expand` at 256 points, divided by those of `derivatives` (A) and of a fixed kernel (B)."""
    f = next(each.f for each in corpus() if each.kind == "networks" and each.dim == dim)
    points = jax.numpy.asarray(np.random.default_rng(0).uniform(-1, 1, (256, dim)))
    times = []
    for at_point in (
        lambda a: tj.expand(f, a, order)(a + 0.1),
        lambda a: tj.derivatives(f, a, order + 2).coefficients,
        lambda a: tj.expand(f, a, order + 2, kernel=tj.Exponential(1.0, 1.0))(a + 0.1),
    ):
        jax.clear_caches()
        function = jax.jit(jax.vmap(at_point))
        times.append((first_call(function, points), run_time(function, points)))
    return f"{dim}, {order}", *(times[0][0] / np.array(times)[1:, 0]), *(times[0][1] / np.array(times)[1:, 1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--training", action="store_true", help="report on the half that chose the constants")
    parser.add_argument("--cost", action="store_true", help="time the calibration instead")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.cost:
        print_table(
            ["d, n", "first call / A", "first call / B", "run / A", "run / B"],
            (cost(*cell) for cell in [(1, 1), (1, 6), (2, 2), (5, 1), (5, 3)]),
        )
    else:
        found = widths(list(enumerate(corpus()))[0 if arguments.training else 1 :: 2])
        columns = [f"{region}: {score}" for region in ("near", "far") for score in ("coverage", "median", "90%")]
        recipes = ("default", "next two terms", "λ = 1, σ by likelihood", "lookahead=0, n ≥ 5")
        rows = ([name, group, *scores(found, name, group)] for name in recipes for group in ("d = 1", "d > 1"))
        print_table(["recipe", "functions", *columns], rows)
        kinds = dict.fromkeys(function.kind for function in corpus())
        print_table(["default on", *columns], ([kind, *scores(found, "default", kind)] for kind in kinds))
