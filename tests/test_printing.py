import jax
import jax.numpy as jnp
import numpy as np
import pytest

import taylorjax as tj


def f(v):
    return jnp.exp(v[0]) * (2 - v[1])


RESULTS = {
    "default": lambda a: tj.expand(f, a, 1),
    "look-ahead": lambda a: tj.expand(f, a, 1, kernel=tj.Szego(1.0, 1.0), lookahead=1, prior_mean=1.0),
    "gaussian": lambda a: tj.expand(f, a, 1, kernel=tj.Gaussian(1.0, 1.0)),
    "fourier": lambda a: tj.expand_fourier(jnp.append(a, 1.0), 1),
    "derivatives": lambda a: tj.derivatives(f, a, 1),
    "coefficients": lambda a: tj.Coefficients.from_values(a, [0, 3]),
    "fit": lambda a: tj.fit(tj.Szego(lam=1.0), tj.derivatives(f, a, 1)),
    "estimates": lambda a: tj.filtering.kalman_filter(lambda x: x, lambda x: x, 1.0, 1.0, 0.0, 1.0, a),
    "belief": lambda a: tj.filtering.Belief.of(a, np.eye(2)),
    "propagation": lambda a: tj.propagate(f, a, np.eye(2), order=1),
    "state": lambda a: tj.optim.init(f, a),
    "line search": lambda a: tj.optim.scale_by_taylor_linesearch().init(a),
}


def test_a_posterior_shows_its_order_point_terms_and_status():
    assert str(tj.expand(f, [0.0, 1.0], 3)).splitlines() == [
        "Posterior of order 3",
        "  a: [0, 1]",
        "  mean: 1 + 1 h0 - 1 h1 + 0.5 h0^2 - 1 h0 h1 + 0.1667 h0^3 + ...",
        "  error: calibrated from the terms to order 5",
        "  status: OK",
    ]


def test_a_batch_counts_its_flags():
    assert str(jax.vmap(lambda a: tj.derivatives(jnp.sqrt, a, 1))(jnp.array([4.0, 0.0, 1.0]))).splitlines() == [
        "Derivatives to order 1, a batch of shape (3,)",
        "  a: [4, 0, 1]",
        "  terms of the first: 2 + 0.25 h",
        "  status: OK (2), NONFINITE (1)",
    ]


def test_large_pytrees_stay_short():
    text = str(tj.derivatives(lambda p: p["w"] * p["b"], {"w": np.arange(1.0, 101), "b": 2.0}, 1))
    assert "a: {b: 2, w: [1, 2, ..., 99, 100]}" in text and "... and 97 more" in text and len(text) < 300


@pytest.mark.parametrize("name", RESULTS)
def test_any_state_of_the_leaves_prints(name):
    texts = []

    def traced(a):
        texts.append(repr(result := RESULTS[name](a)))
        return result

    shapes = jax.eval_shape(jax.vmap(traced), jnp.ones((3, 2)))
    fillings = (
        lambda x: x,
        lambda x: 0,
        lambda x: None,
        lambda x: np.ones(x.shape, x.dtype),
        lambda x: np.zeros((0, *x.shape), x.dtype),
    )
    texts += [repr(jax.tree.map(fill, shapes)) for fill in fillings]
    assert "NONFINITE (3)" in texts[4]
    assert all(
        "status" in text and " _" not in text and "Tracer" not in text and text.count("\n") < 7 for text in texts
    )
