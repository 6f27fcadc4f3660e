"""Time and peak memory of expanding at 10⁵ to 10⁶ points, in chunks."""

import resource

import jax
import jax.numpy as jnp
import numpy as np
from derivatives import make_function
from timing import first_call, print_table

import taylorjax as tj

f = make_function("composite", 3, jnp)


@jax.jit
def stds(points):
    return jax.lax.map(lambda a: tj.expand(f, a, 2).std(a + 0.1), points, batch_size=1000)


def measure(count):
    points = jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (count, 3)))
    compiled = stds.lower(points).compile()
    seconds = min(first_call(compiled, points) for _ in range(3))
    return (
        count,
        seconds,
        seconds / count * 1e6,
        compiled.memory_analysis().temp_size_in_bytes / 2**20,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = ["points", "seconds", "µs per point", "working memory, MB", "peak of the process, MB"]
    print_table(header, map(measure, (100_000, 300_000, 1_000_000)))
