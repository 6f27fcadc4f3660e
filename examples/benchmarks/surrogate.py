"""Benchmark `tj.approximate`: errors, piece counts against ideal bisection and DACE's splitting, and two ODE flows."""

import argparse
import itertools
import resource
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from surrogate_corpus import HELD_OUT, TRAINING, epidemic_flow, kepler_flow
from timing import first_call, print_row, print_table, run_time

import taylorjax as tj

ORBIT, SPREAD = np.array([1.0, 0.0, 0.0, 1.05]), np.array([0.01, 0.01, 0.01, 0.01])
# Each flow is f, the corners of the box, and the tolerance.
FLOWS = {
    "kepler": (kepler_flow, ORBIT - SPREAD, ORBIT + SPREAD, 1e-6),
    "epidemic": (epidemic_flow, [0.3, 0.15, 0.08], [0.6, 0.3, 0.16], 1e-5),
}


def in_jax(case):
    return lambda x: jnp.ravel(jnp.asarray(case.f(x, jnp)))


def probes(dim):
    """The points of the cell [−1, 1]ᵈ at which its true error is measured: the corners, and 300 random ones."""
    scattered = np.random.default_rng(0).uniform(-1.5, 1.5, (300, dim)).clip(-1, 1)
    return np.vstack([list(itertools.product((-1, 1), repeat=dim)), scattered])


def ideal_pieces(case):
    """Count the pieces if each cell whose true error is too large is bisected along the axis that reduces it most.

    At a kink it may be that no single cut helps. The widest axis is then cut, or one axis could be halved for ever.
    """
    f, dim = in_jax(case), len(case.lower)
    u = probes(dim)

    @jax.jit
    @jax.vmap
    def true_error(centre, half):
        points = centre + half * u
        return jnp.max(jnp.abs(tj.derivatives(f, centre, case.order)(points) - jax.vmap(f)(points)))

    def errors(centres, halves):
        rows = np.arange(-(-len(centres) // 32) * 32).reshape(-1, 32) % len(centres)
        return np.nan_to_num(np.concatenate([true_error(centres[r], halves[r]) for r in rows]), nan=np.inf)[
            : len(centres)
        ]

    lower, upper = np.array([case.lower, case.upper], float)
    centres, halves, count = (lower + upper)[None] / 2, (upper - lower)[None] / 2, 1
    before = errors(centres, halves)
    while (fails := before > case.tolerance).any():
        widest = np.argmax(halves[fails] / (upper - lower), axis=1)
        centres, halves, count = centres[fails], halves[fails], count + fails.sum()
        steps = halves[:, None, None] * np.eye(dim)[:, None] / 2
        centres = centres[:, None, None] + steps * np.array([-1, 1])[:, None]
        halves = np.broadcast_to(halves[:, None, None] - steps, centres.shape)
        found = errors(centres.reshape(-1, dim), halves.reshape(-1, dim)).reshape(-1, dim, 2)
        helps = found.mean(axis=2).min(axis=1) < 0.9 * before[fails]
        best = np.arange(len(found)), np.where(helps, found.mean(axis=2).argmin(axis=1), widest)
        centres, halves = centres[best].reshape(-1, dim), halves[best].reshape(-1, dim)
        before = found[best].ravel()
    return int(count)


def dace_pieces(case):
    """The fewest pieces with which daceypy's splitting meets the tolerance, as its threshold falls by factors of √2."""
    from daceypy import ADS, DA, DACEException, array

    dim, f = len(case.lower), jax.jit(jax.vmap(in_jax(case)))
    DA.init(case.order, dim)
    lower, upper = np.array([case.lower, case.upper], float)
    box, u = array((lower + upper) / 2 + (upper - lower) / 2 * array.identity(dim)), probes(dim)

    indices = tj.derivatives(jnp.sum, lower, case.order).indices
    monomials = np.prod(u[:, None] ** indices, axis=2)

    def expand(cell):
        values = case.f(cell.box, np)
        return ADS(cell.box, cell.nsplit, array(values if isinstance(values, list) else [values]))

    def meets(cell):
        points = cell.box.cons() + np.diagonal(cell.box.linear()) * u
        table = [[output.getCoefficient(alpha) for output in cell.manifold] for alpha in indices.tolist()]
        return np.max(np.abs(monomials @ table - f(points))) <= case.tolerance

    cells = [ADS(box, [])]
    for threshold in case.tolerance * 2.0 ** np.arange(6, -10, -0.5):
        try:
            cells = ADS.eval(cells, float(threshold), 40, expand, log_fun=lambda *_: None)
        except DACEException:  # DACE cannot estimate the error in a variable that has too few terms.
            return "raises"
        if len(cells) > 30_000:
            break
        if all(map(meets, cells)):
            return len(cells)
    return f"over {len(cells)}"


def accuracy(case, order):
    f = in_jax(case)
    surrogate = tj.approximate(f, case.lower, case.upper, case.tolerance, order=order, progress=False)
    points = np.random.default_rng(1).uniform(case.lower, case.upper, (100_000, len(case.lower)))
    mean, variance = map(np.asarray, surrogate(points))
    errors, std = np.abs(mean - jax.jit(jax.vmap(f))(points)), np.sqrt(variance)
    width = np.median(1.96 * std[errors > 0] / errors[errors > 0])
    figures = np.mean(errors <= case.tolerance), errors.max() / case.tolerance, np.mean(errors <= 1.96 * std), width
    return surrogate, [int(surrogate.status), f"{figures[0]:.5f}", *map(float, figures[1:])]


def corpus(cases, with_peers):
    header = ["function", "d", "order", "pieces", "status", "within", "worst / tolerance", "coverage", "median width"]
    print_table(header + ["ideal", "DACE"] * with_peers, [])
    for name, case in cases.items():
        for order in (case.order, None):
            surrogate, figures = accuracy(case, order)
            has_peers = with_peers and order is not None
            peers = [ideal_pieces(case), dace_pieces(case) if case.is_smooth else "-"] if has_peers else []
            print_row(
                [name, len(case.lower), order or f"chose {surrogate.order}", surrogate.num_pieces, *figures, *peers]
            )


def flow(f, lower, upper, tolerance):
    start = time.perf_counter()
    surrogate = tj.approximate(f, lower, upper, tolerance, progress=False)
    points = jnp.asarray(np.random.default_rng(0).uniform(lower, upper, (10_000, len(lower))))
    first_call(surrogate, points)
    build, solver = time.perf_counter() - start, jax.jit(jax.vmap(f))
    wait = first_call(solver, points[:1000])
    solve, query = run_time(solver, points[:1000]) / 1000, run_time(surrogate, points) / len(points)
    worst = float(jnp.max(jnp.abs(surrogate.mean(points) - solver(points))))
    header = ["order", "pieces", "status", "worst error", "build, s", "solver, µs", "query, µs", "ratio", "pays after"]
    figures = [worst, build, 1e6 * solve, 1e6 * query, solve / query, (build - wait) / (solve - query)]
    print_table(header, [[surrogate.order, surrogate.num_pieces, int(surrogate.status), *figures]])


def growth(max_pieces):
    """Print the time and memory of one build, after a small build has compiled everything. Run it in a new process."""

    def short_flow(state):
        return kepler_flow(state, duration=1.0, tolerance=1e-8)

    def build(max_pieces):
        return tj.approximate(
            short_flow, ORBIT - 20 * SPREAD, ORBIT + 20 * SPREAD, 1e-6, order=3, max_pieces=max_pieces, progress=False
        )

    build(64)
    with open("/proc/self/clear_refs", "w") as peak:
        peak.write("5")
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    surrogate = build(max_pieces)
    seconds, added = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    print_row([surrogate.num_pieces, seconds, added / 1024, sum(x.nbytes for x in jax.tree.leaves(surrogate)) / 2**20])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["training", "held-out", *FLOWS, "growth"])
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--pieces", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.pieces:
        growth(arguments.pieces)
    elif arguments.part == "growth":
        print_table(["pieces", "build, s", "peak memory added, MB", "result, MB"], [])
        for count in (1000, 3000, 10_000):
            subprocess.run([sys.executable, __file__, "growth", "--pieces", str(count)], check=True)
    elif arguments.part in FLOWS:
        flow(*FLOWS[arguments.part])
    else:
        corpus(TRAINING if arguments.part == "training" else HELD_OUT, not arguments.no_peers)
