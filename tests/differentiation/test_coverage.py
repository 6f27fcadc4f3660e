"""Series in several variables of array operations, linear algebra, control flow and other packages' code."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import taylorjax as tj

A = jnp.array([0.3, 0.7])
BASE = np.random.default_rng(0).normal(size=(3, 4, 4))


def matrix(x):
    return 3 * np.eye(4) + BASE[0] + jnp.sin(x[0]) * BASE[1] + x[0] * x[1] * BASE[2]


def definite(x):
    return matrix(x) @ matrix(x).T


def vector(x):
    return jnp.sin(matrix(x).ravel()[:6])


def cubic_root(x):
    def newton(g, y):
        return lax.fori_loop(0, 20, lambda _, y: y - g(y) / jax.grad(g)(y), y)

    return lax.custom_root(lambda y: y**3 + x[0] * y - jnp.exp(x[1]), 1.0, newton, lambda g, y: y / g(1.0))


def through_a_reference(x):
    total = jax.new_ref(jnp.zeros_like(x))
    total[...] += jnp.sin(x) * x[0]
    return total[...]


NETWORK = eqx.nn.MLP(2, 2, 5, 2, activation=jax.nn.gelu, key=jax.random.key(0))

FUNCTIONS = {
    "indexing": lambda x: vector(x)[jnp.array([4, 0, 4])] * jnp.roll(vector(x), 2)[::-2],
    "out of bounds": lambda x: vector(x).at[jnp.array([1, 99])].get(mode="fill", fill_value=2.0),
    "scatter": lambda x: vector(x).at[1].set(x[0]).at[jnp.array([2, 2])].add(x).at[3].mul(x[1]).at[0].max(x[0]),
    "reshaping": lambda x: jnp.tile(jnp.pad(jnp.stack(jnp.split(vector(x), 2)), 1, constant_values=x[1]), 2).T,
    "dynamic slice": lambda x: lax.dynamic_update_slice(vector(x), x**2, (jnp.argmax(vector(x)),)),
    "sorting": lambda x: (jnp.sort(matrix(x), axis=0), lax.top_k(vector(x), 2)[0], jnp.quantile(vector(x), 0.3)),
    "reductions": lambda x: (matrix(x).max(0), matrix(x).prod(1), matrix(x).std(), jnp.trapezoid(vector(x))),
    "einsum": lambda x: jnp.einsum("ij,kj,k->i", matrix(x), matrix(x), vector(x)[:4]),
    "convolution": lambda x: jnp.convolve(vector(x), jnp.exp(x)),
    "pooling": lambda x: lax.reduce_window(vector(x), -jnp.inf, lax.max, (2,), (2,), "VALID"),
    "fft": lambda x: (jnp.abs(jnp.fft.fft2(matrix(x))), jnp.fft.irfft(jnp.fft.rfft(vector(x)) ** 2)),
    "solve": lambda x: jnp.linalg.solve(matrix(x), vector(x)[:4]),
    "inv": lambda x: jnp.linalg.inv(matrix(x)),
    "det": lambda x: (jnp.linalg.det(matrix(x)), jnp.linalg.slogdet(matrix(x))[1]),
    "cholesky": lambda x: jnp.linalg.cholesky(definite(x)),
    "triangular": lambda x: lax.linalg.triangular_solve(matrix(x), definite(x), transpose_a=True, unit_diagonal=True),
    "qr": lambda x: tuple(jnp.linalg.qr(matrix(x)[:, :3])),
    "eigh": lambda x: tuple(jnp.linalg.eigh(definite(x))),
    "svd": lambda x: tuple(jnp.linalg.svd(matrix(x)[:3], full_matrices=False)),
    "expm": lambda x: jax.scipy.linalg.expm(matrix(x) / 4),
    "pinv": lambda x: jnp.linalg.pinv(matrix(x)[:2]),
    "conjugate gradients": lambda x: jax.scipy.sparse.linalg.cg(lambda v: definite(x) @ v, jnp.ones(4), tol=1e-14)[0],
    "checkpoint": jax.checkpoint(jax.jit(vector)),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: (jnp.exp(x), 1.0), lambda: (x, x[1])),
    "switch": lambda x: lax.switch(jnp.argmax(x), [jnp.sin, jnp.tanh, jnp.zeros_like], x * x[0]),
    "scan": lambda x: lax.scan(
        lambda c, v: ((jnp.sin(c[1] * v), c[0] + x[0]), c[0]), (1.0, 2.0), vector(x), None, True
    ),
    "fori_loop": lambda x: lax.fori_loop(0, 50, lambda i, c: jnp.cos(c * x[0]) + x[1] / (i + 1), 0.0),
    "while_loop": lambda x: lax.while_loop(lambda c: c[0] < 9, lambda c: c * (1 + x[1]) + c[::-1], x),
    "custom_root": cubic_root,
    "grad and vmap": lambda x: jax.vmap(jax.grad(lambda t: jnp.tanh(t * x[0]) * jax.nn.softplus(t)))(x),
    "random": lambda x: jnp.exp(jax.random.normal(jax.random.key(0), (2,)) * x),
    "reference": through_a_reference,
    "equinox": NETWORK,
    "optimistix": lambda x: (
        optimistix.root_find(
            lambda y, x: y**3 + x[0] * y - x[1], optimistix.Newton(1e-13, 1e-13), jnp.array(1.0), x
        ).value
    ),
}


def along_a_ray(f, direction, order):
    """A reference by nested `jvp`, which is correct except at ties and singularities."""

    def derivative(g):
        return lambda t: jax.jvp(g, (t,), (1.0,))[1]

    def g(t):
        return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(f(A + t * direction))])

    for _ in range(order):
        g = derivative(g)
    return jax.jit(g)(0.0)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_third_order_matches_nested_jvp(name):
    data, direction = tj.derivatives(FUNCTIONS[name], A, 3), np.array([0.8, -0.5])
    table = np.concatenate([leaf.reshape(10, -1) for leaf in jax.tree.leaves(data.coefficients)], axis=1)
    got = 6 * np.prod(direction ** data.indices[6:], axis=1) @ table[6:]
    assert_allclose(got, along_a_ray(FUNCTIONS[name], direction, 3), rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_the_default_error_bar_holds_and_is_tight(name):
    def f(t):
        return jnp.exp(t) * jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(FUNCTIONS[name](A + t))])

    post = tj.expand(f, 0.0, 1)
    mean, variance = post(0.01)
    error = abs(f(0.01) - mean)
    # The signs of eigenvectors and singular vectors can change anywhere.
    assert bool(post.status & tj.Status.UNTRACKED) == (name in ("while_loop", "eigh", "svd"))
    assert np.all(error <= 1.96 * variance**0.5 + 1e-14) and np.median(variance**0.5 - 1.1 * error) < 1e-14


@pytest.mark.parametrize("name", ["solve", "cholesky", "eigh", "convolution", "scan", "custom_root", "sorting"])
@pytest.mark.slow
def test_order_eight_predicts_the_function(name):
    def f(t):
        return FUNCTIONS[name](A + t)

    post, step = tj.expand(f, 0.0, 8, kernel=tj.Szego(1.0, 1.0)), 0.004
    jax.tree.map(lambda got, want: assert_allclose(got, want, rtol=1e-12, atol=1e-14), post.mean(step), f(step))


@pytest.mark.parametrize("name", ["solve", "scan", "equinox"])
@pytest.mark.sweep
def test_results_are_differentiable_in_both_modes(name):
    check_grads(jax.jit(lambda a: tj.derivatives(FUNCTIONS[name], a, 3).coefficients), (A,), order=1, eps=1e-6)


@pytest.mark.slow
def test_gradients_reach_the_weights_of_a_network():
    def loss(network, method):
        return jnp.sum(tj.derivatives(network, A, 2, method).coefficients ** 2)

    got, want = (jax.tree.leaves(eqx.filter_grad(loss)(NETWORK, method)) for method in ("series", "jacfwd"))
    jax.tree.map(lambda x, y: assert_allclose(x, y, rtol=1e-9), got, want)


@pytest.mark.parametrize(
    ("adjoint", "order"),
    [(diffrax.RecursiveCheckpointAdjoint(), 6), (diffrax.ForwardMode(), 3), (diffrax.RecursiveCheckpointAdjoint(), 1)],
)
@pytest.mark.sweep
def test_a_diffrax_solve(adjoint, order):
    def solve(y0):
        term, controller = diffrax.ODETerm(lambda t, y, _: -(y**2)), diffrax.PIDController(1e-10, 1e-10)
        solver = diffrax.Tsit5()
        return diffrax.diffeqsolve(term, solver, 0.0, 1.0, 0.1, y0, stepsize_controller=controller, adjoint=adjoint).ys[
            0
        ]

    # y₀ / (1 + y₀)
    found = jax.vmap(lambda y0: tj.derivatives(solve, y0, order).coefficients)(np.array([1.0, 3.0]))
    assert_allclose(found[:, 1:], np.array([[-0.5], [-0.25]]) ** np.arange(2, order + 2), rtol=1e-6)


def test_an_expansion_inside_an_expansion():
    def mixed_partial(x):
        return tj.derivatives(lambda v: jnp.exp(v[0] * v[1]), x, 2)[1, 1]

    want = tj.derivatives(lambda v: (1 + v[0] * v[1]) * jnp.exp(v[0] * v[1]), A, 3)
    assert_allclose(tj.derivatives(mixed_partial, A, 3).coefficients, want.coefficients)


def test_loops_are_not_unrolled():
    def size(steps):
        def f(x):
            return lax.fori_loop(0, steps, lambda _, c: jnp.sin(c), x)

        return len(str(jax.make_jaxpr(lambda a: tj.derivatives(f, a, 3))(A)).splitlines())

    assert size(1000) == size(2000)


@pytest.mark.parametrize("method", ["unrolled", "compact"])
@pytest.mark.sweep
def test_rules_that_call_each_other_cost_no_more_than_polynomially(method):
    calls = []

    def make(value, sign):
        function = jax.custom_jvp(value)

        @function.defjvp
        def rule(primals, tangents):
            calls.append(sign)
            return function(*primals), (real(*primals) - sign * imaginary(*primals)) * tangents[0]

        return function

    real, imaginary = make(lambda x: jnp.exp(x) * jnp.cos(x), 1), make(lambda x: jnp.exp(x) * jnp.sin(x), -1)
    assert_allclose(tj.derivatives(real, 0.0, 12, method)[12], ((1 + 1j) ** 12).real)
    assert len(calls) < 60


def test_an_unknown_primitive_is_named():
    mystery = Primitive("mystery")
    mystery.def_abstract_eval(lambda x: x)
    with pytest.raises(TypeError, match="`mystery`"):
        tj.derivatives(mystery.bind, 1.0, 2)
