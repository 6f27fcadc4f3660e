"""Time the posterior against a dense Gaussian process on the same data, and against the Taylor polynomial alone.

Each conditions on given derivatives, with given hyperparameters, and predicts at many points. The dense
process is given its Gram matrix and cross-covariances in closed form.
"""

import jax
import jax.numpy as jnp
import numpy as np
from timing import print_table, run_time

import taylorjax as tj

CELLS = [(3, 2), (1, 99), (2, 13), (4, 5), (20, 2), (4, 10), (10, 4), (20, 3), (6, 9)]


def compare(dim, order, num_points):
    data = tj.derivatives(lambda x: jnp.exp(jnp.sum(x)), np.zeros(dim), order)
    indices, xs = data.indices, jnp.asarray(np.random.default_rng(0).uniform(-1, 1, (num_points, dim)))
    factorials = np.prod(np.cumprod(np.maximum(np.arange(order + 1.0), 1))[indices], axis=1)
    variables = np.argsort(-indices, axis=1)[:, : min(dim, order)]

    def monomials(x):
        powers = jnp.concatenate([jnp.ones((1, dim)), jnp.cumprod(jnp.broadcast_to(x, (order, dim)), axis=0)])
        product = 1.0
        for column in variables.T:
            product *= powers[indices[np.arange(len(indices)), column], column]
        return product

    @jax.jit
    def ours(data, kernel, xs):
        return tj.condition(kernel, data)(xs)

    @jax.jit
    def mean_alone(data, kernel, xs):
        return tj.condition(kernel, data).mean(xs)

    @jax.jit
    def polynomial(coefficients, xs):
        return (
            jnp.polyval(coefficients[::-1], xs[:, 0], unroll=128)
            if dim == 1
            else jax.vmap(monomials)(xs) @ coefficients
        )

    @jax.jit
    def dense(values, gram, xs):
        factor = jnp.linalg.cholesky(gram)
        weights = jax.scipy.linalg.solve_triangular(factor, jax.vmap(monomials)(xs).T, lower=True)
        mean = jax.scipy.linalg.solve_triangular(factor, values, lower=True) @ weights
        return mean, jnp.exp(jnp.sum(xs * xs, axis=1)) - jnp.sum(weights**2, axis=0)

    own_arguments = data, jax.device_put(tj.Exponential(1.0, 1.0)), xs
    dense_arguments = data.coefficients * factorials, jnp.diag(factorials), xs
    np.testing.assert_allclose(ours(*own_arguments), dense(*dense_arguments), rtol=1e-6, atol=1e-6)
    own = run_time(ours, *own_arguments)
    bare = min(run_time(polynomial, data.coefficients, xs), run_time(mean_alone, *own_arguments))
    return f"{dim}, {order}", len(indices), own / len(xs) * 1e9, run_time(dense, *dense_arguments) / own, own / bare


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for num_points in (256, 4096):
        print(f"{num_points} points\n")
        header = ["d, n", "N", "ns per point", "dense / ours", "ours / polynomial"]
        print_table(header, (compare(*cell, num_points) for cell in CELLS))
