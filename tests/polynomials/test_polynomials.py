import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import multi_indices

from taylorjax import polynomials


@pytest.mark.parametrize(("dim", "order"), [(1, 7), (3, 3), (6, 5)])
def test_values_match_the_plain_sum(dim, order):
    alphas, rng = np.array(multi_indices(dim, order)), np.random.default_rng(0)
    coefficients, h = rng.normal(size=len(alphas)), rng.normal(size=dim)
    terms = coefficients * np.prod(h**alphas, axis=1)
    assert np.array_equal(polynomials.multiindex.indices(dim, order), alphas)
    value, by_degree = (
        jax.jit(each, static_argnums=2)(coefficients, h, order)
        for each in (polynomials.evaluate, polynomials.terms_by_degree)
    )
    assert_allclose(value, terms.sum())
    assert_allclose(by_degree, np.bincount(alphas.sum(axis=1), terms))


def test_gaussian_moments_of_a_power():
    mean, slope, scatter = polynomials.polynomial_moments(jax.numpy.eye(6)[:, 4:], 1, 5)
    assert_allclose(mean, [3, 0])
    assert_allclose(slope @ slope.T + scatter, np.diag([105 - 9, math.prod(range(1, 10, 2))]))
