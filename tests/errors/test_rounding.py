import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import taylorjax as tj

DATA = np.random.default_rng(0).normal(size=3000).astype(np.float32)
HILBERT = (1 / (1 + np.add.outer(np.arange(4), np.arange(4)))).astype(np.float32)


def euler(field, x):
    return jax.lax.scan(lambda y, _: (y + 1e-3 * field(y), None), x, length=3000)[0]


def euler_by_while(x):
    return jax.lax.while_loop(lambda s: s[0] < 3000, lambda s: (s[0] + 1, s[1] - 1e-3 * jnp.sin(s[1])), (0, x))[1]


def shifted_root(x):
    return jnp.sqrt(x + 1e4) - 100


ruled = jax.custom_jvp(shifted_root)
ruled.defjvp(lambda x, t: (ruled(x[0]), t[0] / (2 * jnp.sqrt(x[0] + 1e4))))

FUNCTIONS = {
    "exp": jnp.exp,
    "cancellation": lambda x: 1 - jnp.cos(0.03 * (x + 2)),
    "a literal that is rounded": lambda x: jnp.exp(x / 100) * 1000 - 1000.1,
    "inside a custom rule": ruled,
    "inside a cond": lambda x: jax.lax.cond(True, shifted_root, jnp.sin, x),
    "beside a norm of 0": lambda x: shifted_root(x) + jnp.linalg.norm(jnp.zeros(2, x.dtype) * 2),
    "beside a mask of -inf": lambda x: jnp.max(shifted_root(x) + jnp.array([0, -jnp.inf], x.dtype)),
    "a coarse function": lambda x: jax.scipy.special.gamma(2 + x),
    "a long sum": lambda x: jnp.sum(DATA * jnp.sin(x + DATA)),
    "a long loop": lambda x: euler(lambda y: -jnp.sin(y), x),
    "equal steps": lambda x: euler(lambda y: 1 + 0.01 * jnp.sin(y), x),
    "a while loop": euler_by_while,
    "an ill-conditioned solve": lambda x: jnp.linalg.solve(HILBERT, jnp.exp(x * jnp.arange(4) / 3))[0],
    "a network": lambda x: DATA[:64] @ jax.nn.relu(DATA[64:128] * x + DATA[128:192]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.sweep
def test_float32_intervals_hold_the_exact_value(name):
    f, rng = FUNCTIONS[name], np.random.default_rng(1)
    points = rng.uniform(-1, 1, 30).astype(np.float32)
    xs = (points[:, None] + rng.choice([-1, 1], (30, 10)) * 10 ** rng.uniform(-3, -1, (30, 10))).astype(np.float32)
    truth = np.asarray(jax.vmap(jax.vmap(f))(xs.astype(float)))
    with jax.enable_x64(False):
        mean, variance = map(np.asarray, jax.vmap(lambda a, xs: tj.expand(f, a, 4)(xs))(points, xs))
    width = 1.96 * np.sqrt(variance) / abs(truth - mean)
    assert variance.dtype == np.float32 and np.mean(width >= 1) >= 0.93
    # A solver's backward error is a worst case, so its intervals may be wider.
    assert np.median(width) <= (20 if "solve" in name else 10)


def test_float64_has_rounding_too():
    def error_and_std(a):
        post = tj.expand(lambda x: (jnp.exp(x) - 1) / x, a, 2)
        return abs(post.mean(a) - float(mp.expm1(a) / a)), post.std(a)

    errors, stds = np.transpose([error_and_std(a) for a in np.geomspace(1e-9, 2e-9, 20)])
    assert np.all(errors < 1.96 * stds) and np.median(stds / errors) < 10


@pytest.mark.parametrize(
    "f", [lambda v: jnp.array([1, 1, -1]) @ v, lambda v: (jnp.array([1, 1, -1], np.complex64) @ v).real]
)
@pytest.mark.sweep
def test_the_terms_of_a_product_round_whatever_their_types(f):
    with jax.enable_x64(False):
        a = np.float32([1e4, 0.3337, 1e4])
        post = tj.expand(f, a, 2)
        assert abs(post.mean(a) - a[1]) < 1.96 * post.std(a) < 1e-2
