"""The default 95% interval on programs that branch and on smooth ones in float32, and what it costs.

Width is half-width / |true error|, so a perfect standard deviation scores 1.96.
"""

import argparse
import collections

import jax
import jax.numpy as jnp
import numpy as np
from branching_corpus import programs
from calibration_corpus import HIGHEST_ORDER, corpus, rays
from timing import first_call, print_table, run_time

import taylorjax as tj

POINTS, RAYS, DISTANCES = 12, 6, 8
# Distances along each ray, in units of the spread of the expansion points.
STEPS = np.append(0, np.geomspace(1e-3, 0.7, 120))


def predictions(f, points, xs, order):
    """The mean and std at the `xs` of each point, and the union of the flags."""

    def at_point(a, xs):
        post = tj.expand(f, a, order)
        return post.mean(xs), post.std(xs), post.status

    mean, std, status = jax.jit(jax.vmap(at_point))(points, xs)
    return np.asarray(mean, float), np.asarray(std, float), tj.Status(int(np.bitwise_or.reduce(status)))


def first_crossings(f, points, directions):
    """On each ray, the distance at which a decision first flips: f departs from its series at the previous step."""

    def on_ray(a, direction):
        series = jax.vmap(lambda t: tj.derivatives(lambda t: f(a + t * direction), t, 6).coefficients)(STEPS)
        terms = series[:-1] * np.diff(STEPS)[:, None] ** np.arange(7)[None]
        allowed = 1e-9 * jnp.max(abs(series[:, 0])) + 10 * abs(terms[:, -2:]).sum(axis=1)
        return jnp.min(jnp.where(abs(terms.sum(axis=1) - series[1:, 0]) > allowed, STEPS[1:], np.inf))

    return np.asarray(jax.jit(jax.vmap(jax.vmap(on_ray, (None, 0))))(points, directions))


def branching(program, seed, orders):
    """Widths, the fraction of queries past a flip, and flags. Queries go as far as keeps that fraction at most ½."""
    rng = np.random.default_rng(seed)
    units, scale = 10 ** rng.uniform(-2, 2, program.dim), 10 ** rng.uniform(-3, 3)
    points, directions = rng.uniform(-1, 1, (POINTS, program.dim)), rng.normal(size=(POINTS, RAYS, program.dim))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    shares, first = rng.uniform(0.05, 1, (POINTS, RAYS, DISTANCES)), first_crossings(program.f, points, directions)
    reach = max(step for step in STEPS if np.mean(step * shares >= first[..., None]) <= 0.5)
    xs = points[:, None, None] + (reach * shares)[..., None] * directions[:, :, None]
    truth = scale * np.asarray(jax.jit(jnp.vectorize(program.f, signature="(d)->()"))(xs))
    widths, flags = [], tj.Status.OK
    for order in orders:
        mean, std, status = predictions(lambda x: scale * program.f(x / units), points * units, xs * units, order)
        # Leave out errors that are within the rounding error of the true value.
        counts = np.abs(truth - mean) > 1e-12 * np.max(np.abs(truth))
        widths.extend(1.96 * std[counts] / np.abs(truth - mean)[counts])
        flags |= status
    return widths, float(np.mean(reach * shares >= first[..., None])), flags


def in_float32(function, seed, orders):
    """Widths in float32, at 0.001 to 0.5 of the series' radius. The truth is f in float64, at the same points."""
    sample = rays(function, seed)
    shares = 10 ** np.random.default_rng(seed).uniform(-3, np.log10(0.5), sample.fractions.shape)
    points = sample.points.astype(np.float32)
    xs = (points[:, None, None] + sample.offsets * (shares / sample.fractions)[..., None]).astype(np.float32)
    truth, widths = np.asarray(jax.jit(jnp.vectorize(sample.f, signature="(d)->()"))(xs.astype(float))), []
    with jax.enable_x64(False):
        for order in orders:
            mean, std, _ = predictions(lambda x: sample.f(x), points, xs, min(order, HIGHEST_ORDER[function.dim]))
            widths.extend(1.96 * std[truth != mean] / np.abs(truth - mean)[truth != mean])
    return widths


def scores(widths):
    widths = np.minimum(widths, 1e30)
    return float(np.mean(widths >= 1)), float(np.median(widths)), float(np.quantile(widths, 0.9))


def branching_rows(chosen, orders):
    everything = []
    for seed, program in chosen:
        widths, crossing, flags = branching(program, seed, orders)
        everything += widths
        yield program.name, crossing, *scores(widths), flags.name
    yield "all", "", *scores(everything), ""


def float32_rows(chosen, orders):
    found = collections.defaultdict(list)
    for seed, function in chosen:
        widths = in_float32(function, seed, orders)
        for kind in (function.kind, "all"):
            found[kind].append(widths)
    for kind, each in sorted(found.items(), key=lambda item: item[0] == "all"):
        coverages, medians, _ = zip(*map(scores, each))
        yield kind, *scores(np.concatenate(each)), min(coverages), max(medians)


def cost_rows():
    """Times of `expand` divided by those of `calibrate(derivatives(...))`: at 256 points, and for 10,000 queries."""
    smooth = {f"{each.kind}, d = {each.dim}": each for each in corpus()}
    cases = {name: smooth[name] for name in ("networks, d = 2", "least squares, d = 2", "poles, d = 3")}
    cases |= {
        each.name: each for each in programs() if each.name in ("ReLU network", "saturated pendulum", "Huber loss")
    }
    for name, case in cases.items():
        points, times = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (10_000, case.dim))), []
        for build in (
            lambda a, f=case.f: tj.expand(f, a, 2),
            lambda a, f=case.f: tj.calibrate(tj.derivatives(f, a, 4), 2),
        ):
            jax.clear_caches()
            function = jax.jit(jax.vmap(lambda a, build=build: build(a)(a + 0.1)))
            first, run = first_call(function, points[:256]), run_time(function, points[:256])
            times.append((first, run, run_time(build(points[0]), points)))
        yield name, *map(float, np.divide(*times))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["branches", "float32", "cost"])
    parser.add_argument("--training", action="store_true", help="report on the half that chose the constants")
    parser.add_argument("--orders", type=int, nargs="+", help="by default 1 and 3, or in float32 2, 4 and 6")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    half, columns = slice(0 if arguments.training else 1, None, 2), ["coverage", "median", "90%"]
    if arguments.table == "cost":
        first_call(tj.expand(jnp.sin, 0.0, 1), 0.1)
        print_table(["f", "first call", "run", "queries alone"], cost_rows())
    elif arguments.table == "branches":
        rows = branching_rows(list(enumerate(programs()))[half], arguments.orders or (1, 3))
        print_table(["program", "crossing", *columns, "flags"], rows)
    else:
        rows = float32_rows(list(enumerate(corpus()))[half], arguments.orders or (2, 4, 6))
        print_table(["functions", *columns, "least coverage", "largest median"], rows)
