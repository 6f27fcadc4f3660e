import functools
import itertools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import taylorjax as tj
from taylorjax.program import tuned
from taylorjax.program.cpu import chunks, factorisations, fusion

X = np.random.default_rng(0).uniform(0.2, 0.9, (4, 4))


def elementwise(x):
    names = "abs ceil cos cosh erf exp exp2 expm1 floor log log1p logistic round rsqrt sign sin sinh sqrt tan tanh"
    pairs = [op(x, x.T) for op in (lax.atan2, lax.pow, lax.rem, lax.max, lax.div)]
    return [getattr(lax, name)(x) for name in names.split()], pairs


def rearranging(x):
    i = jnp.argmax(x[0])
    reduced = x.prod(0), x.min(1), (x > 0.5).any(0), jnp.argmin(x, 1), x[:0].sum()
    return reduced, x[i], x[np.array([2, 0]), ::-1], lax.dynamic_update_slice(x, x[:1], (i, 0 * i)), jnp.pad(x, 1)


def beside_library_calls(x):
    y = jnp.tanh(x) ** 3 + x.sum() * x.max() - jnp.sin(x)
    z = jnp.sort(y, 0).at[jnp.argmax(y[0])].add(1.0) + jnp.linalg.eigvalsh(y + y.T)[None]
    return jnp.cos(z) * y / (1 + z * z) + jnp.exp(-z).sum(), jnp.outer(y, jnp.ones(200)).sum(1)


def controlling(x):
    def advance(carry):
        y = lax.cond(carry[1] % 2 == 0, lambda y: jnp.sort(y @ x), lambda y: jnp.sin(y) * 2, carry[0])
        return lax.scan(lambda total, row: (total @ x / 3 + row, None), y, x)[0], carry[1] + 1

    return lax.while_loop(lambda carry: carry[1] < 3, advance, (x[0], 0))


def multiplying(x):
    batched = jnp.einsum("abc,adb->dac", x.reshape(2, 4, 2), x.reshape(2, 2, 4))
    return (
        batched,
        jnp.einsum("ab,cb->bca", x, x),
        jnp.sin(x @ x[0]) @ x[1] + jnp.tensordot(x, x.T),
        jnp.linalg.inv(x @ x),
    )


def scattering(x):
    i, far = jnp.argmax(x[0]), np.array([1, 7, 1, -9])
    added = x.at[far].add(x), x.at[far, ::2].add(x[:, :2], mode="clip"), x.at[i, far].add(x[0], mode="drop")
    by_rows = jax.vmap(lambda row, j: row.at[j].set(-1.0))(x, jnp.argmin(x, 1))
    return added, x.at[far[:2], 1:3].set(x[:2, :2]), by_rows, jax.grad(lambda x: jnp.sum(x[far % 4, i] ** 2))(x)


def factorising(x):
    """Factorisations and solves, with NaN in each triangle that must not be read."""
    square, is_lower = x @ x.T + jnp.eye(4, dtype=x.dtype), np.tri(4, dtype=bool)
    factors = [lax.linalg.cholesky(jnp.where(is_lower, y, np.nan), symmetrize_input=False) for y in (square, x - 0.5)]
    solutions = []
    for left, lower, transposed, unit in itertools.product([False, True], repeat=4):
        matrix, options = jnp.where(is_lower if lower else is_lower.T, square, np.nan), {"unit_diagonal": unit}
        options |= {"left_side": left, "lower": lower, "transpose_a": transposed}
        solutions += [lax.linalg.triangular_solve(matrix, x[:, :3] if left else x[:3], **options)] * (left or not unit)
    return factors, solutions


def reducing(x):
    long = jnp.outer(x.ravel(), np.linspace(-1, 2, 301).astype(x.dtype))
    spoilt = jnp.where(x == x[1, 2], np.nan, x)
    return long.sum(), long.max(1), long.min(0), (long > 1.7).any(1), spoilt.max(1), spoilt.min(), x.sum((0, 1))


def with_a_shared_matrix(x):
    weights = np.linspace(-1, 2, 60).reshape(4, 3, 5).astype(x.dtype)
    return jnp.einsum("ab,bcd->adc", x, weights), jnp.einsum("acd,ab->abd", weights, x), x @ weights[:, 0]


WITH_LIBRARY_CALLS = [scattering, factorising, reducing, with_a_shared_matrix]


def with_constants(x):
    tables = [np.arange(size, dtype=x.dtype) / size for size in (1024, 1300)]
    return [jnp.sum(jnp.sin(table * x[0, 0]) * jnp.cos(table + x[1, 1]) / (1 + table) ** 2) for table in tables]


def ignoring_an_operand(x):
    unused = jnp.sort(x)
    return jnp.where(np.ones(x.shape, bool), jnp.sin(x) * x + jnp.cos(x) / x - x**3, unused + 1) * jnp.sort(x.T) + 2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "f", [ignoring_an_operand, elementwise, rearranging, beside_library_calls, controlling, multiplying, with_constants]
)
@pytest.mark.sweep
def test_values_are_those_of_plain_jax(f, dtype):
    x = X.astype(dtype)
    ours = jax.jit(lambda x: tuned(f, x)).lower(x)
    for got, expected in zip(*(jax.tree.leaves(each(x)) for each in (ours.compile(), jax.jit(f)))):
        assert got.dtype == expected.dtype
        assert_allclose(got, expected, rtol=2000 * np.finfo(dtype).eps)
    assert "xla_cpu_small_call" in ours.as_text() or jax.__version_info__[:2] != (0, 10)


@pytest.mark.parametrize("f", [scattering, factorising, reducing])
def test_a_loop_loses_its_library_calls_and_keeps_its_values(f):
    xs = np.stack([X, X[::-1].T])
    ours = jax.jit(lambda xs: tuned(functools.partial(lax.map, f), xs)).lower(xs)
    for got, expected in zip(*map(jax.tree.leaves, (ours.compile()(xs), lax.map(f, xs)))):
        assert_allclose(got, expected, rtol=1e-12, atol=1e-13)
    assert not re.search("stablehlo.scatter|lapack", ours.as_text())


def test_a_jitted_minimiser_calls_no_library_and_leaves_a_saddle_as_lapack_does():
    def solve(x):
        return tj.optim.minimize(lambda x: jnp.sum(jnp.cos(X @ x) + x**4), x).x

    jitted = jax.jit(solve).lower(np.zeros(4))
    assert not re.search("stablehlo.(scatter|dot_general|sort)|lapack", jitted.as_text())
    assert_allclose(found := jitted.compile()(np.zeros(4)), solve(np.zeros(4)), atol=1e-8)
    assert np.abs(found).min() > 0.1


@pytest.mark.parametrize(("size", "dtype"), [(5, np.float64), (1, np.float64), (2, np.float32), (16, np.float32)])
@pytest.mark.sweep
def test_jacobi_agrees_with_lapack(size, dtype):
    rng, diagonalise, eps = np.random.default_rng(size), jax.jit(factorisations.jacobi), np.finfo(dtype).eps
    spectra = rng.normal(size=size), np.arange(size) // 3 - 1.0, 1e20 * 0.01 ** np.arange(size), np.zeros(size)
    rotations = np.linalg.qr(rng.normal(size=(len(spectra), size, size)))[0]
    for matrix in [np.ones((size, size)), *(q * values @ q.T for q, values in zip(rotations, spectra))]:
        matrix = ((matrix + matrix.T) / 2).astype(dtype)
        (vectors, values), error = diagonalise(matrix), 8 * size * eps * np.linalg.norm(matrix.astype(float), 2)
        assert_allclose(np.sort(values), np.linalg.eigvalsh(matrix.astype(float)), rtol=0, atol=error)
        assert_allclose(matrix @ vectors, vectors * values[None], rtol=0, atol=error)
        assert_allclose(vectors.T @ vectors, np.eye(size), rtol=0, atol=8 * size * eps)
    assert np.all(np.isnan(diagonalise(matrix + np.nan)[1]))


def test_a_result_independent_of_x_has_a_symbolic_zero_for_a_tangent():
    def f(x):
        moving, still = tuned(lambda x: (2 * x, lax.stop_gradient(x) * 0), x)
        return moving + jnp.sqrt(still)

    assert jax.jvp(f, (1.0,), (1.0,))[1] == 2


def test_a_kernel_reads_every_argument_though_it_be_constant_or_dropped():
    """XLA aborts on a merged kernel that leaves an argument unread."""

    def f(x, constant):
        return ignoring_an_operand(x * constant + jnp.sin(constant) / (1 + x * x) - constant**3)

    text = jax.jit(lambda x: tuned(f, x, X)).lower(X).compile().as_text()
    names = re.findall(r"to_apply=%(kernel[\w.]*)", text)
    bodies = [re.search(rf"^%{re.escape(name)} \(.*?^}}", text, re.M | re.S)[0] for name in names]
    uses = [
        len(re.findall(rf"%{re.escape(x)}\b", body))
        for body in bodies
        for x in re.findall(r"%(\S+) = \S+ parameter", body)
    ]
    assert min(uses, default=2) > 1 and (uses or jax.__version_info__[:2] != (0, 10))


@pytest.mark.slow
def test_it_passes_through_transformations():
    def f(x):
        return jnp.sum(jnp.sin(x) * jnp.exp(x[::-1]) / (1 + x @ x))

    def wrapped(x):
        return tuned(f, x)

    for transform in (
        jax.vmap,
        lambda f: jax.vmap(jax.hessian(f)),
        lambda f: lambda x: tj.derivatives(f, x[0], 3)[1, 1, 0, 1],
    ):
        assert_allclose(jax.jit(transform(wrapped))(X), transform(f)(X), rtol=1e-12)


@pytest.mark.parametrize(
    "f", [rearranging, elementwise, beside_library_calls, controlling, multiplying, *WITH_LIBRARY_CALLS]
)
@pytest.mark.sweep
def test_chunks_give_what_each_point_gives(f, monkeypatch):
    monkeypatch.setattr(chunks, "_MIN_BATCH_ELEMENTS", 0)
    monkeypatch.setattr(chunks, "_MAX_UNCHUNKED_ELEMENTS", 0)

    def with_shared(x, shared):
        return f(x * shared), shared + 1, jnp.concatenate([x[:1], shared])

    xs = np.random.default_rng(1).uniform(0.2, 0.9, (4, 4, 1001))
    ours = jax.jit(jax.vmap(lambda x: tuned(with_shared, x, X, may_chunk=True), -1))
    in_turn = lax.map(lambda x: with_shared(x, X), np.moveaxis(xs, -1, 0))
    for got, expected in zip(*map(jax.tree.leaves, (ours(xs), in_turn))):
        assert_allclose(got, expected, rtol=1e-6)


@pytest.mark.skipif(not fusion.BARRIERS_STOP_FUSION, reason="Only newer releases of JAX vectorise the error bars.")
@pytest.mark.parametrize("has_kinks", [True, False])
@pytest.mark.sweep
def test_many_posteriors_are_those_of_each_point(has_kinks):
    def f(x):
        return jnp.array([jnp.log(0.9 + x[0] * x[1]), jnp.sin(x[0]) * (jnp.abs(x[1]) if has_kinks else x[1])])

    def answers(a):
        post = tj.expand(f, a, 1)
        return post(a[::-1] * 1.5), post.status

    # One point is on the kink, one is outside the domain, and some queries cross each.
    points = np.random.default_rng(0).uniform(-0.9, 0.9, (700, 2))
    points[333], points[699] = (0.3, 0), (1, -1)
    ours = jax.jit(jax.vmap(answers))(points)
    for got, expected in zip(*map(jax.tree.leaves, (ours, jax.jit(lambda points: lax.map(answers, points))(points)))):
        assert_allclose(got, expected, rtol=1e-8, atol=1e-20)
    assert np.isinf(ours[0][1]).any() and list(np.flatnonzero(ours[1] & tj.Status.NONSMOOTH.value)) == [333] * has_kinks


def test_the_number_of_points_may_be_symbolic():
    def mean(a):
        return tj.expand(jnp.exp, a, 2).mean(a + 1)

    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), float)
    assert_allclose(jax.export.export(jax.jit(jax.vmap(mean)))(points).call(X[0]), 2.5 * np.exp(X[0]))


def guarded_loop(x):
    def step(i, y):
        def halved():
            return lax.while_loop(lambda s: s[0] < 8, lambda s: (2 * s[0], jnp.sin(s[1])), (i, y))[1]

        return lax.cond(i > 0, halved, lambda: y)

    return lax.fori_loop(0, 3, step, x)


def random_steps(x):
    def step(carry, _):
        key, other = jax.random.split(carry[0])
        return (key, carry[1] * jax.random.normal(other, x.shape)), None

    return lax.scan(step, (jax.random.key(0, impl="rbg"), x), length=3)[0][1]


def called_back(x):
    def step(i, y):
        return y * jax.pure_callback(lambda i: np.cos(i, dtype=float), jax.ShapeDtypeStruct((), float), i)

    return lax.fori_loop(0, 3, step, x)


def counted_by_a_while_loop(x):
    count, y = lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, jnp.sin(s[1])), (0, x))
    return y * jax.pure_callback(lambda i: np.cos(i, dtype=float), jax.ShapeDtypeStruct((), float), count)


def checked_by_equinox(x):
    return lax.fori_loop(0, 2, lambda _, y: eqx.error_if(jnp.sin(y), y[0] > 1, "The check ran at a good point."), x)


@pytest.mark.parametrize("f", [random_steps, guarded_loop, called_back, counted_by_a_while_loop, checked_by_equinox])
@pytest.mark.sweep
def test_chunks_keep_shared_values_shared(f, monkeypatch):
    monkeypatch.setattr(chunks, "_MIN_BATCH_ELEMENTS", 0)
    xs = np.random.default_rng(1).uniform(0.2, 0.9, (40, 2))
    ours = jax.jit(jax.vmap(lambda x: tuned(f, x, may_chunk=True)))
    assert_allclose(ours(xs), lax.map(f, xs), rtol=1e-12)


def test_a_long_chain_of_constants():
    def f(x):
        return x * functools.reduce(lambda y, _: lax.tanh(y), range(600), jnp.ones(3))

    assert_allclose(jax.jit(lambda x: tuned(f, x))(2.0), jax.jit(f)(2.0))
