"""CPU seconds of a first call, each in a new process.

"packages" times `expand` at order 2 with a query, against the jitted Hessian, on programs built on other packages.
"held-out" does the same on programs that nothing was tuned on.
"small" times typical first calls, with JAX's persistent cache empty and then filled. "length" times an unrolled loop.
To time another checkout, put it on `PYTHONPATH`.
"""

import argparse
import functools
import os
import resource
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
from package_programs import HELD_OUT, TUNED_ON
from timing import print_table, run_time

import taylorjax as tj


def smooth(v):
    return jnp.exp(v[0]) * jnp.cos(v[1])


def queries():
    post = tj.expand(smooth, [0.0, 0.5], 3)
    return post([0.3, 0.7]), post.interval([0.3, 0.7]), post.trust_radius([1.0, 0.0], 1e-3)


@jax.jit
@jax.vmap
def stds(a):
    return tj.expand(smooth, a, 3).std(a + 0.1)


def with_vmap():
    return queries(), stds(jnp.ones((100, 2)))


def composite(x):
    return jnp.exp(jnp.sin(x.sum())) * jnp.log(2 + x @ x) / jnp.sqrt(1 + x @ x)


def derivatives():
    return tj.derivatives(composite, np.ones(3), 8)


def swing(x):
    return x + 0.1 * jnp.array([x[1], -9.81 * jnp.sin(x[0])])


def height(x):
    return jnp.sin(x[0])


def pendulum():
    ys = np.sin(np.arange(50.0))
    return tj.filtering.kalman_filter(swing, height, np.eye(2) / 100, 0.1, [1.0, 0], np.eye(2), ys)


def unrolled_map(steps):
    return lambda v: functools.reduce(lambda v, _: v + 0.1 * v * (1 - v[::-1]), range(steps), v).sum(), [0.5, 0.4]


SMALL = {case.__name__: case for case in (queries, with_vmap, derivatives, pendulum)}


def call_of(job, name):
    if job == "small":
        return SMALL[name]
    jax.config.update("jax_enable_x64", True)
    f, a = unrolled_map(int(name)) if name.isdigit() else (TUNED_ON | HELD_OUT)[name]()
    a, x = np.array(a), np.array(a) + 0.02
    if job == "hessian":
        return functools.partial(jax.jit(jax.jacfwd(jax.jacfwd(f))), a)
    return lambda: tj.expand(f, a, 2)(x)


def measure(job, name):
    """Print the CPU seconds of the first call, the milliseconds of a later one, and the peak memory in MB."""
    call = call_of(job, name)
    jax.jit(jnp.sin)(0.0).block_until_ready()
    start = time.process_time()
    jax.block_until_ready(call())
    first = time.process_time() - start
    print(first, 1e3 * run_time(call, budget=0.2), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def in_subprocess(job, name, **environment):
    command = [sys.executable, __file__, "--measure", job, name]
    done = subprocess.run(command, env=os.environ | environment, stdout=subprocess.PIPE, check=True)
    return list(map(float, done.stdout.split()))


def package_rows(names):
    ratios = []
    for name in names:
        hessian, (ours, warm, memory) = in_subprocess("hessian", name)[0], in_subprocess("expand", name)
        ratios.append(ours / hessian)
        yield name, hessian, ours, ratios[-1], warm, memory
    yield "geometric mean", "", "", float(np.exp(np.mean(np.log(ratios)))), "", ""


def small_row(name):
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        cold, cached = (in_subprocess("small", name, **cache) for _ in range(2))
    return name, cold[0], cached[0], cold[1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", default="packages", choices=["packages", "held-out", "small", "length"])
    parser.add_argument("--only", nargs="+", help="the names of some rows")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(*arguments.measure)
    elif arguments.table in ("packages", "held-out"):
        header = ["f", "Hessian, s", "ours, s", "ratio", "warm, ms", "peak MB"]
        print_table(header, package_rows(arguments.only or (TUNED_ON if arguments.table == "packages" else HELD_OUT)))
    elif arguments.table == "small":
        print_table(["call", "cold, s", "from the cache, s", "warm, ms"], map(small_row, arguments.only or SMALL))
    else:
        steps = arguments.only or ["12", "24", "48", "96"]
        print_table(["steps", "ours, s"], ((each, in_subprocess("expand", each)[0]) for each in steps))
