"""Time `tj.derivatives` against heyoka, GTPSA, DACE, nested `jacfwd` and `jet`, on the same points.

Each method has its own process, which is stopped if its first call takes too long. Timings are interleaved. A cell is
the median µs per point, with the first call's seconds in brackets. JAX methods use `vmap`, or `lax.map` if marked
"in turn". GTPSA and DACE loop over the points on one core. Every result is checked against the first method's.
"""

import argparse
import contextlib
import functools
import json
import resource
import signal
import subprocess
import sys
import time

import derivative_peers
import jax
import jax.numpy as jnp
import numpy as np
from timing import medians_in_turn, print_table, run_time

import taylorjax as tj
from taylorjax.polynomials import multiindex

CELLS = ["6,2", "3,3", "6,4", "20,3", "2,6", "3,8", "6,6", "1,12", "1,30"]
KEPLER_CELLS = ["4,1", "4,2", "4,3"]
METHODS = ["auto", "auto in turn", "heyoka", "GTPSA", "DACE", "jacfwd", "jet"]
TUNED_ON = ["composite", "scalars", "network", "least_squares", "kepler"]
HELD_OUT = ["log_sum_exp", "arm", "morse_chain"]
# A slow method gets fewer points, so that a call takes no more than about this long.
SECONDS_PER_CALL, CHECKED_POINTS = 0.1, 4
ORBIT, DURATION, TOLERANCE = np.array([0.7, 0, 0, 1.36]), 2 * np.pi, 1e-12


def make_function(name, dim, m):
    """The test function `name`. `m` is `jax.numpy`, or a namespace with the same functions for another library."""
    rng = np.random.default_rng(0)
    first, second, last = rng.normal(size=(16, dim)) / dim**0.5, rng.normal(size=(16, 16)) / 4, rng.normal(size=16)

    def composite(x):
        s, q = m.sum(first[0] * x), m.sum(x * x)
        return m.exp(m.sin(s)) * m.log(2 + q) / m.sqrt(1 + q)

    def scalars(x):
        a, b, c = x[0], x[dim // 2], x[-1]
        return m.exp(-a * c) * m.cos(b) / m.sqrt(2 + a * a + b * b) + m.log(2 + b * c) * m.sin(m.sum(x))

    def network(x):
        return last @ m.tanh(second @ m.tanh(first @ x + last))

    def least_squares(x):
        residuals = m.exp(0.3 * (first @ x)) / (2 + x[0] * x[-1]) - last
        return m.sum(residuals * residuals)

    def log_sum_exp(x):
        return m.log(m.sum(m.exp(first[:6] @ x)))

    def arm(x):
        """The distance from the tip of a planar arm to a target."""
        angles = x.cumsum()
        across, up = m.sum(m.cos(angles)) + 1, m.sum(m.sin(angles)) - 2
        return m.sqrt(across * across + up * up)

    def morse_chain(x):
        """The energy of a chain of atoms, by their sideways displacements."""
        offsets = x[1:] - x[:-1]
        bonds = m.exp(-m.sqrt(1 + offsets * offsets) + 1.5) - 1
        return m.sum(bonds * bonds)

    functions = composite, scalars, network, least_squares, log_sum_exp, arm, morse_chain
    return next(function for function in functions if function.__name__ == name)


def gravity(state):
    x, y, u, v = state
    pull = -((x * x + y * y) ** -1.5)
    return [u, v, pull * x, pull * y]


def kepler(start):
    import diffrax

    term = diffrax.ODETerm(lambda t, state, _: jnp.stack(gravity(state)))
    control = diffrax.PIDController(TOLERANCE, TOLERANCE)
    options = {"stepsize_controller": control, "adjoint": diffrax.ForwardMode()}
    return diffrax.diffeqsolve(term, diffrax.Dopri8(), 0, DURATION, 0.1, start, **options).ys[0]


def prepare(name, dim, order, method):
    """Return two functions: from points to the call to be timed, and from that call's result to coefficients."""
    indices, make = multiindex.indices(dim, order), functools.partial(make_function, name, dim)
    if method == "heyoka" and name == "kepler":
        return derivative_peers.heyoka_flow(gravity, DURATION, TOLERANCE, indices)
    if method == "heyoka":
        return derivative_peers.heyoka_function(make, indices)
    if method in ("GTPSA", "DACE"):
        return derivative_peers.c_function(method, make, indices)
    f = kepler if name == "kepler" else make(jnp)

    def expand(a):
        return tj.derivatives(f, a, order, method.split()[0]).coefficients

    over = jax.jit(functools.partial(jax.lax.map, expand) if method.endswith("in turn") else jax.vmap(expand))
    return lambda points: functools.partial(over, jnp.asarray(points)), np.asarray


def serve(name, cell, method, num_points, patience):
    """As a worker, print the first call's seconds and some coefficients, then µs per point for each line read."""
    jax.config.update("jax_enable_x64", True)
    dim, order = map(int, cell.split(","))
    points = np.random.default_rng(1).uniform(-0.5, 0.5, (num_points, dim))
    points = ORBIT + points[:64] / 50 if name == "kepler" else points
    jax.jit(jnp.sin)(points).block_until_ready()
    signal.alarm(patience)
    start = time.perf_counter()
    bind, to_coefficients = prepare(name, dim, order, method)
    if method in ("GTPSA", "DACE"):
        points = points[: max(CHECKED_POINTS, int(SECONDS_PER_CALL / run_time(bind(points[:1]), budget=0)))]
    result = jax.block_until_ready((call := bind(points))())
    first = time.perf_counter() - start
    signal.alarm(0)
    print(json.dumps([first, to_coefficients(result)[:CHECKED_POINTS].tolist()]), flush=True)
    for _ in sys.stdin:
        print(run_time(call, budget=0.05) / len(points) * 1e6, flush=True)


def started(*case):
    return subprocess.Popen(
        [sys.executable, __file__, "--one", json.dumps(case)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (8 * 2**30,) * 2),
    )


def timed(process):
    print(file=process.stdin, flush=True)
    return float(process.stdout.readline())


def row(name, cell, arguments, too_slow):
    """One row of the table. `too_slow` records the (d, n) at which each method timed out, to skip larger ones."""
    shown, timers, ours, size = {}, {}, None, np.array(cell.split(","), int)
    with contextlib.ExitStack() as processes:
        for method in arguments.methods:
            is_hopeless = any(np.all(size >= other) for other in too_slow.setdefault((name, method), []))
            if is_hopeless or (name == "kepler" and not method.startswith(("auto", "heyoka"))):
                shown[method] = "not run"
                continue
            patience = arguments.patience * (4 if name == "kepler" else 1)
            process = processes.enter_context(started(name, cell, method, arguments.points, patience))
            if not (line := process.stdout.readline()):
                is_late = process.wait() == -signal.SIGALRM
                too_slow[name, method] += [size] * is_late
                shown[method] = f"over {patience} s" if is_late else "fails"
                continue
            first, coefficients = json.loads(line)
            ours = np.array(coefficients) if ours is None else ours
            agrees = np.abs(coefficients - ours).max() <= 1e-7 * np.abs(ours).max()
            shown[method] = f"({first:.1f})" + ("" if agrees else " DISAGREES")
            timers[method] = functools.partial(timed, process)
        for method, median in zip(timers, medians_in_turn(timers.values())):
            shown[method] = f"{float(f'{median:.3g}'):g} {shown[method]}"
    return [name, cell, *shown.values()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--functions", nargs="+", default=TUNED_ON + HELD_OUT)
    parser.add_argument("--cells", nargs="+", metavar="D,N")
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--points", type=int, default=4096)
    parser.add_argument("--patience", type=int, default=25, help="seconds for a first call")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments, too_slow = parser.parse_args(), {}
    if arguments.one:
        serve(*json.loads(arguments.one))
    else:
        cells = {name: arguments.cells or (KEPLER_CELLS if name == "kepler" else CELLS) for name in arguments.functions}
        rows = (row(name, cell, arguments, too_slow) for name in cells for cell in cells[name])
        print_table(["function", "d, n", *arguments.methods], rows)
