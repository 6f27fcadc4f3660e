import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import taylorjax as tj

KERNEL = tj.Exponential(1.0, 1.0)


def plane(**options):
    return tj.expand(jnp.sum, [1.0, 2.0], 2, **{"kernel": KERNEL, **options})


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("`order`", lambda: tj.expand(jnp.sin, 0.0, -1)),
        ("`order`", lambda: tj.expand(jnp.sin, 0.0, 1.5)),
        ("`order`", lambda: tj.expand(jnp.sin, 0.0, True)),
        ("`order`.*traced", lambda: jax.jit(lambda n: tj.expand(jnp.sin, 0.0, n))(2)),
        ("`lookahead`", lambda: plane(lookahead=-1)),
        ("`tolerance`", lambda: plane().trust_radius([1.0, 0.0], 0.0)),
        ("`direction`", lambda: plane().trust_radius(1.0, 0.1)),
        ("`method`", lambda: plane(method="magic")),
        ("`a`", lambda: tj.expand(jnp.sin, 1j, 1)),
        ("`a`", lambda: tj.expand(jnp.sin, "one", 1)),
        ("`a`", lambda: tj.expand(jnp.sin, jnp.float16(1), 1)),
        ("`a`", lambda: tj.expand(jnp.sum, [], 1)),
        ("`f`", lambda: tj.expand(3.0, 0.0, 1)),
        ("`f`.*real", lambda: tj.expand(lambda x: 1j * x, 0.0, 1)),
        ("`f`.*`numpy`", lambda: tj.expand(np.sin, 0.0, 1)),
        ("`f`.*`math`", lambda: tj.expand(math.sin, 0.0, 1)),
        ("`f`.*`if`", lambda: tj.expand(lambda x: x if x > 0 else -x, 1.0, 1)),
        ("`x`", lambda: plane().mean([1.0, 2.0, 3.0])),
        ("`x`", lambda: plane().mean(1.0)),
        ("`x`", lambda: plane().mean({"p": 1.0})),
        ("`x`", lambda: plane().mean((np.ones(2), np.ones(2)))),
        ("`y`", lambda: plane().covariance(np.ones((3, 2)), np.ones((4, 2)))),
        ("`level`", lambda: plane().interval([1.0, 2.0], level=95)),
        ("`num_samples`", lambda: plane().sample(jax.random.key(0), [1.0, 2.0], 0)),
        ("`sigma`", lambda: tj.Exponential(sigma=-1.0)),
        ("`sigma`", lambda: plane(kernel=tj.Exponential([1.0, 2.0], 1.0))),
        ("`lam`", lambda: tj.Szego(lam=jnp.array([1.0, -1.0]))),
        ("`lam`", lambda: tj.Szego(lam=np.nan)),
        ("`lam`", lambda: plane(kernel=tj.Exponential(1.0, [1.0, 2.0, 3.0]))),
        ("`lam`", lambda: tj.condition(tj.Exponential(1.0), tj.derivatives(jnp.sin, 0.0, 1))),
        ("`lam`", lambda: tj.fit(tj.Exponential(1.0), tj.derivatives(jnp.cos, 0.0, 0))),
        ("`noise`", lambda: plane(noise=-0.1)),
        ("`noise`", lambda: plane(noise=[0.1, 0.1])),
        ("`prior_mean`", lambda: plane(prior_mean=lambda x: x)),
        ("`kernel`", lambda: plane(kernel=tj.Exponential)),
        ("`kernel`.*`degree`", lambda: plane(kernel=tj.Polynomial(1, 1.0, 1.0))),
        ("`kernel`.*degree", lambda: plane(kernel=tj.InnerProductKernel([1, 1], 1.0, 1.0))),
        ("`c`", lambda: plane(kernel=tj.InnerProductKernel(lambda p: -1, 1.0, 1.0))),
        ("`data`", lambda: tj.condition(KERNEL, [1.0, 2.0])),
        ("`optimizer`", lambda: tj.fit(KERNEL, tj.derivatives(jnp.sin, 0.0, 1), optimizer="adam")),
        ("`values`", lambda: tj.Derivatives.from_values(0.0, [1.0, 2.0], 2)),
        ("`values`", lambda: tj.Derivatives.from_values(0.0, {0: 1.0, 2: 2.0}, 2)),
        ("`rho`", lambda: tj.Mehler(1.0)),
        ("`rho`", lambda: tj.Mehler(-0.1)),
        ("`smoothness`", lambda: tj.Periodic(0)),
        ("`kernel`", lambda: tj.expand_fourier(jnp.exp, 2, tj.Mehler(0.5))),
        ("`kernel`", lambda: plane(kernel=tj.Periodic(2))),
        ("`order`", lambda: tj.expand_fourier(jnp.exp, [1, 1])),
        ("`indices`", lambda: tj.expand_hermite(jnp.exp, [-1, 1])),
        ("`values`", lambda: tj.expand_fourier([1.0, 2.0], 1)),
        ("`post`", lambda: tj.power_error_bound(plane(noise=0.1), [1.0, 2.0], 1.0, 1.0)),
        ("`norm`", lambda: tj.error_bound(plane(), [1.0, 2.0], -1.0)),
        ("`alpha`", lambda: tj.derivatives(jnp.sin, 0.0, 1)[2]),
    ],
)
def test_bad_input_names_the_argument(message, call):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("options", [lambda t: {"kernel": tj.Exponential(t, 1.0)}, lambda t: {"noise": t}])
def test_a_traced_negative_value_is_flagged(options):
    post = jax.jit(lambda t: plane(**options(t)))(-1.0)
    assert post.status & tj.Status.INVALID_HYPERPARAMETER
    assert np.isnan(post.variance([0.0, 0.0]))


def test_kernels_are_immutable():
    with pytest.raises(AttributeError):
        KERNEL.sigma = 2.0
