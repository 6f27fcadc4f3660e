import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import taylorjax as tj
from taylorjax.program import tuned
from taylorjax.program.cpu import chunks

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


def test_a_kernel_reads_every_argument_though_it_be_constant_or_dropped():
    """XLA aborts on one that does not."""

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


@pytest.mark.parametrize("count", [32, 1001])
@pytest.mark.parametrize("f", [rearranging, elementwise, beside_library_calls, controlling, multiplying])
@pytest.mark.sweep
def test_chunks_give_what_vmap_gives(f, count, monkeypatch):
    monkeypatch.setattr(chunks, "_FEWEST_ELEMENTS", 0)

    def with_shared(x, shared):
        return f(x * shared), shared + 1, jnp.concatenate([x[:1], shared])

    xs = np.random.default_rng(1).uniform(0.2, 0.9, (4, 4, count))
    ours = jax.jit(jax.vmap(lambda x: tuned(with_shared, x, X, may_chunk=True), -1))
    for got, expected in zip(*map(jax.tree.leaves, (ours(xs), jax.vmap(with_shared, (-1, None))(xs, X)))):
        assert_allclose(got, expected, rtol=1e-6)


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


@pytest.mark.parametrize("f", [random_steps, guarded_loop, called_back, counted_by_a_while_loop])
@pytest.mark.sweep
def test_chunks_keep_shared_values_shared(f, monkeypatch):
    monkeypatch.setattr(chunks, "_FEWEST_ELEMENTS", 0)
    xs = np.random.default_rng(1).uniform(0.2, 0.9, (40, 2))
    ours = jax.jit(jax.vmap(lambda x: tuned(f, x, may_chunk=True)))
    assert_allclose(ours(xs), lax.map(f, xs), rtol=1e-12)


def test_a_long_chain_of_constants():
    def f(x):
        return x * functools.reduce(lambda y, _: lax.tanh(y), range(600), jnp.ones(3))

    assert_allclose(jax.jit(lambda x: tuned(f, x))(2.0), jax.jit(f)(2.0))
