"""Time `vmap` of `expand` with a query, against `derivatives` at two more orders, which the error bar needs.

The gradient in the expansion points is timed against that forward call too. Times are medians of interleaved rounds.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from derivatives import make_function
from timing import first_call, medians_in_turn, print_table, run_time

import taylorjax as tj

NUM_POINTS = 4096
CASES = [("composite", 3, 2), ("composite", 3, 3), ("composite", 6, 2), ("composite", 1, 3)]
CASES += [("scalars", 3, 2), ("network", 3, 2), ("kinks", 3, 2)]


def with_kinks(dim):
    smooth = make_function("composite", dim, jnp)
    return lambda x: smooth(x) + jnp.maximum(x[0] * x[-1], 0.05) * jnp.abs(jnp.sin(x[0]) - 0.1)


def compare(name, dim, order):
    f = with_kinks(dim) if name == "kinks" else make_function(name, dim, jnp)
    points = jnp.asarray(np.random.default_rng(1).uniform(-0.5, 0.5, (NUM_POINTS, dim)))
    series = jax.vmap(lambda a: tj.derivatives(f, a, order + 2).coefficients)
    answers = jax.vmap(lambda a: tj.expand(f, a, order)(a + 0.1 * a[::-1]))
    gradient = jax.grad(lambda points: sum(jnp.sum(each**2) for each in answers(points)))
    calls = list(map(jax.jit, (answers, series, gradient)))
    first = first_call(calls[0], points)
    own, bare, reverse = medians_in_turn([functools.partial(run_time, call, points, budget=0.05) for call in calls])
    return name, f"{dim}, {order}", own / NUM_POINTS * 1e6, first, own / bare, reverse / own


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = ["f", "d, n", "µs per point", "first call, s", "over derivatives", "grad over forward"]
    print_table(header, (compare(*case) for case in CASES))
