"""Run by `test_scale.py`, in a process of its own that has four devices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from numpy.testing import assert_allclose

import taylorjax as tj

ROWS = jax.P("i")
POINTS = np.random.default_rng(0).normal(size=(8, 2)) * (np.arange(8) > 0)[:, None]
DATA = np.random.default_rng(1).normal(size=(8, 3))


def branching(x):
    carry = lax.scan(lambda c, _: (jnp.sin(c * x) + 0.1, c), x, length=2)[0]
    return jnp.max(carry) + jnp.sin(2 * x[0]) / jnp.sqrt(2 + x[1] ** 2) + jnp.sign(x[0]) * abs(x[0])


def expansion(a):
    post = tj.expand(branching, a, 2)
    return post.std(a + 0.1), post.status, post.trust_radius(jnp.ones(2), 0.01)


def high_order(a):
    return tj.derivatives(
        lambda t: jnp.sinc(t * a[0]) * jax.nn.softplus(t + a[1]) * jax.scipy.special.gammaln(3 + t), 0.5, 7
    ).coefficients


def iteration(a):
    def root(m):
        return lax.while_loop(lambda e: abs(e - jnp.sin(e) / 2 - m) > 1e-13, lambda e: m + jnp.sin(e) / 2, m)

    return tj.derivatives(root, a[0], 2).coefficients


def fitted(a):
    return tj.expand(branching, a, 2, kernel=tj.Exponential(sigma=1.0)).std(a + 0.1)


def smoother(ys):
    result = tj.filtering.rts_smoother(
        lambda x: 0.9 * jnp.sin(x), lambda x: x[0] + abs(x[1]), np.eye(2), 0.1, np.ones(2), np.eye(2), ys
    )
    return result.means, result.log_likelihood


def propagation(a):
    result = tj.propagate(lambda x: jnp.sin(x[0]) + abs(x[1]), a, 0.1 * np.eye(2), order=2, num_points=256)
    return result.mean, result.std, result.quantile(0.9), result.total_effects


def minimum(target):
    result = tj.optim.minimize(lambda x: jnp.sum(jnp.cosh(x - target)) + jnp.max(x) ** 2, np.array([1.0, 2.0]))
    return result.value, result.status


def uncertainty(target):
    fit = tj.laplace(lambda x: jnp.sum(jnp.cosh(x - target)) + x[0] * x[1] / 4, np.array([1.0, 2.0]))
    return fit.std, fit.interval(), fit.status, fit.log_evidence


def over_mesh(how, function):
    mapped = jax.vmap(function)
    mesh = jax.make_mesh((4,), ("i",), (AxisType.Auto,) if "automatic" in how else (AxisType.Explicit,))
    points = jax.device_put(POINTS, NamedSharding(mesh, ROWS))
    if "shard_map" in how:
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=ROWS, out_specs=ROWS)
    if "set_mesh" not in how:
        return jax.jit(mapped)(points)
    with jax.set_mesh(mesh):
        return jax.jit(mapped)(points)


@functools.cache
def unsharded(function):
    return jax.jit(jax.vmap(function))(POINTS)


def assert_same(got, want):
    jax.tree.map(lambda x, y: assert_allclose(x, y, rtol=1e-8, atol=1e-12), got, want)


@pytest.mark.parametrize(
    "how", ["explicit", "explicit set_mesh", "automatic", "automatic shard_map", "explicit set_mesh shard_map"]
)
@pytest.mark.parametrize("function", [expansion, high_order, iteration, fitted, smoother, minimum, propagation])
def test_many_problems(function, how):
    assert_same(over_mesh(how, function), unsharded(function))


@pytest.mark.parametrize("how", ["explicit", "explicit set_mesh shard_map"])
def test_many_fits(how):
    assert_same(over_mesh(how, uncertainty), unsharded(uncertainty))


def losses(data):
    def loss(w):
        z = data @ w
        return jnp.sum(jax.nn.softplus(z) + jnp.maximum(z - 1, 0) ** 3 + jnp.tanh(z) ** 2 + jnp.where(z > 5, z, 0))

    return loss


def uses(loss):
    start = np.array([0.1, 0.2, 0.3])
    return (
        tj.expand(loss, start, 2)(start + 0.1),
        tj.derivatives(lambda t: loss(t * start), 1.0, 7).coefficients,
        tj.optim.minimize(loss, start).value,
        tj.filtering.kalman_filter(lambda x: x, loss, np.eye(3), 1.0, start, np.eye(3), np.ones(2)).means,
    )


@pytest.mark.parametrize("how", ["explicit", "set_mesh", "automatic", "inside shard_map", "around shard_map"])
def test_a_function_of_sharded_data(how):
    mesh = jax.make_mesh((4,), ("i",), (AxisType.Explicit if how in ("explicit", "set_mesh") else AxisType.Auto,))
    data = jax.device_put(DATA, NamedSharding(mesh, ROWS))

    def summed(data):
        return lambda w: lax.psum(losses(data)(w), "i")

    if how == "set_mesh":
        with jax.set_mesh(mesh):
            got = uses(losses(data))
    elif how == "inside shard_map":
        got = jax.jit(jax.shard_map(lambda data: uses(summed(data)), mesh=mesh, in_specs=ROWS, out_specs=jax.P()))(data)
    elif how == "around shard_map":
        total = jax.shard_map(lambda data, w: summed(data)(w), mesh=mesh, in_specs=(ROWS, jax.P()), out_specs=jax.P())
        got = uses(lambda w: total(data, w))
    else:
        got = uses(losses(data))
    assert_same(got, uses(losses(DATA)))


def test_a_sharded_point():
    mesh, a = jax.make_mesh((4,), ("i",)), POINTS[:4, 0]

    def f(x):
        return jnp.sin(x) * jnp.sum(jnp.maximum(x, 0.05))

    with jax.set_mesh(mesh):
        point = jax.device_put(a, ROWS)
        got = tj.expand(f, point, 2)(point + 0.1)
    assert_same(got, tj.expand(f, a, 2)(a + 0.1))


def test_the_same_expansion_inside_a_mesh_and_outside():
    with jax.set_mesh(jax.make_mesh((4,), ("i",))):
        inside = expansion(POINTS[1])
    assert_same(inside, expansion(POINTS[1]))
