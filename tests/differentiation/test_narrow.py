"""A value that depends on few of the variables is stored as a series in only those.

Reversing the point twice hides that structure without changing f, which gives a dense reference.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import taylorjax as tj


def f(x):
    a, (b, c), rest = x[0], x[-2:], jnp.split(x, [1])[1].reshape(1, -1)
    pair = jnp.stack([jnp.exp(a * c), jnp.sqrt(2 + b)])
    wave = jnp.sin(rest[0, ::2] @ np.arange(rest[0, ::2].size, dtype=x.dtype))
    return jnp.array([pair @ pair / jnp.cos(b), jnp.log(2 + b * c) * jnp.sum(x**2), wave * jnp.abs(a - 1), jnp.tan(c)])


@pytest.mark.parametrize(("dim", "order"), [(5, 3), (3, 7), (8, 2)])
@pytest.mark.sweep
def test_narrow_series_match_dense_ones_singly_and_under_vmap(dim, order):
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (200, dim))
    dense = jax.jit(lambda a: tj.derivatives(lambda x: f(x[::-1][::-1]), a, order).coefficients)
    together = jax.jit(jax.vmap(lambda a: tj.derivatives(f, a, order).coefficients))(points)
    assert_allclose(together, list(map(dense, points)), rtol=1e-10, atol=1e-12)
    assert_allclose(tj.derivatives(f, points[0], order).coefficients, together[0], rtol=1e-10, atol=1e-12)
