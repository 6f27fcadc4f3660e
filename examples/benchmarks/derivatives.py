"""`tj.derivatives` beside nested `jacfwd`, `jet` and DACE: first call, run time and peak memory.

Every measurement runs in a process of its own, which is stopped if the first call takes over a minute.
That method is then not run at higher orders.
"""

import argparse
import json
import resource
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from timing import first_call, print_table, run_time

import taylorjax as tj

CELLS = ["6,2", "20,3", "6,4", "2,6", "3,8", "6,6", "1,12", "1,30", "500,1", "100,2"]
METHODS = ["auto", "jacfwd", "jet", "dace"]


def make_function(name, dim, m):
    """With `m` as `jax.numpy`, or as NumPy acting on DACE's numbers."""
    rng = np.random.default_rng(0)
    first, second, last = rng.normal(size=(16, dim)) / dim**0.5, rng.normal(size=(16, 16)) / 4, rng.normal(size=16)

    def composite(x):
        s, q = m.sum(first[0] * x), m.sum(x * x)
        return m.exp(m.sin(s)) * m.log(2 + q) / m.sqrt(1 + q)

    def network(x):
        return last @ m.tanh(second @ m.tanh(first @ x + last))

    def least_squares(x):
        residuals = m.exp(0.3 * (first @ x)) / (2 + x[0] * x[-1]) - last
        return m.sum(residuals * residuals)

    return {"composite": composite, "network": network, "least_squares": least_squares}[name]


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(name, cell, method, num_points):
    """Seconds for the first call, µs per point, and megabytes beyond those of an idle process."""
    jax.config.update("jax_enable_x64", True)
    signal.alarm(62)
    dim, order = map(int, cell.split(","))
    points = np.random.default_rng(1).uniform(-0.5, 0.5, (num_points, dim))
    jax.jit(jnp.sin)(points).block_until_ready()
    idle = peak_megabytes()
    if method == "dace":
        from daceypy import DA

        f, start = make_function(name, dim, np), time.perf_counter()
        DA.init(order, dim)
        DA.setEps(0.0)
        variables = np.array([DA(i + 1) for i in range(dim)], object)
        f(variables + points[0])
        first = time.perf_counter() - start
        # DACE takes one point at a time, so a few of them give its rate.
        per_point = run_time(lambda: [f(variables + point) for point in points[:8]] and None) / len(points[:8])
    else:
        f, points = make_function(name, dim, jnp), jnp.asarray(points)
        expand = jax.jit(jax.vmap(lambda a: tj.derivatives(f, a, order, method).coefficients))
        first = first_call(expand, points)
        signal.alarm(60)
        per_point = run_time(expand, points) / num_points
    return first, per_point * 1e6, peak_megabytes() - idle


def in_subprocess(*case):
    limit = (16 * 2**30,) * 2
    done = subprocess.run(
        [sys.executable, __file__, "--one", json.dumps(case)],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, limit),
    )
    if done.returncode == 0:
        return json.loads(done.stdout.splitlines()[-1])
    return "over 60 s" if done.returncode == -signal.SIGALRM else "fails"


def rows(arguments, num_points, hopeless):
    for name in arguments.functions:
        for cell in arguments.cells:
            row, own = [name, cell], None
            for method in arguments.methods:
                order = int(cell.split(",")[1])
                is_hopeless = order > hopeless.get((name, method), order) or (name, method, cell) in hopeless
                result = "not run" if is_hopeless else in_subprocess(name, cell, method, num_points)
                if isinstance(result, str):
                    if result == "over 60 s":
                        hopeless[name, method] = hopeless[name, method, cell] = order
                    row.append(result)
                    continue
                own = own or result
                ratio = "" if result is own else f" ({result[1] / own[1]:.1f}×)"
                row.append(f"{result[0]:.1f} / {float(f'{result[1]:.3g}'):g}{ratio} / {result[2]:.0f}")
            yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--functions", nargs="+", default=["composite", "network", "least_squares"])
    parser.add_argument("--cells", nargs="+", default=CELLS, metavar="D,N")
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--points", nargs="+", type=int, default=[256, 1])
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps(measure(*json.loads(arguments.one))))
    else:
        hopeless = {}
        for num_points in arguments.points:
            print(f"{num_points} points. First call in s / µs per point (as a multiple of the first method's) / MB\n")
            print_table(["function", "d, n", *arguments.methods], rows(arguments, num_points, hopeless))
