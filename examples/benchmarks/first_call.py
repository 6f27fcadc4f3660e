"""Seconds for a newcomer's first calls, each in a cold process; and again with JAX's persistent cache filled.

To time another checkout, put it on `PYTHONPATH`.
"""

import os
import subprocess
import sys
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
from timing import print_table

import taylorjax as tj


def queries():
    post = tj.expand(lambda v: jnp.exp(v[0]) * jnp.cos(v[1]), [0.0, 0.5], 3)
    return post([0.3, 0.7]), post.interval([0.3, 0.7]), post.trust_radius([1.0, 0.0], 1e-3)


def derivatives():
    return tj.derivatives(lambda x: jnp.exp(jnp.sin(x.sum())) * jnp.log(2 + x @ x) / jnp.sqrt(1 + x @ x), np.ones(3), 8)


def pendulum():
    def dynamics(x):
        return x + 0.1 * jnp.array([x[1], -9.81 * jnp.sin(x[0])])

    ys = np.sin(np.arange(50.0))
    return tj.filtering.kalman_filter(dynamics, lambda x: jnp.sin(x[0]), np.eye(2) / 100, 0.1, [1.0, 0], np.eye(2), ys)


CASES = {case.__name__: case for case in (queries, derivatives, pendulum)}


def in_subprocess(name, **environment):
    command = [sys.executable, __file__, name]
    return float(subprocess.run(command, env=os.environ | environment, capture_output=True, check=True).stdout)


def row(name):
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        return name, *(in_subprocess(name, **cache) for _ in range(2))


if __name__ == "__main__":
    if sys.argv[1:]:
        jax.jit(jnp.sin)(0.0).block_until_ready()
        start = time.perf_counter()
        jax.block_until_ready(CASES[sys.argv[1]]())
        print(time.perf_counter() - start)
    else:
        print_table(["first call", "cold, s", "from the cache, s"], map(row, CASES))
