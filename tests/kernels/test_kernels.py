import functools
import math

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import KERNELS

import taylorjax as tj

TAILS = {
    tj.Exponential: lambda n, z: z ** (n + 1) * mp.hyp1f1(1, n + 2, z) / mp.factorial(n + 1),
    tj.Bessel: lambda n, z: z ** (n + 1) * mp.hyp1f2(1, n + 2, n + 2, z) / mp.factorial(n + 1) ** 2,
    tj.Szego: lambda n, z: z ** (n + 1) / (1 - z),
    tj.Bergman: lambda n, z: z ** (n + 1) * (n + 2 - (n + 1) * z) / (1 - z) ** 2,
    functools.partial(tj.Polynomial, 60): lambda n, z: mp.fsum(mp.binomial(60, p) * z**p for p in range(n + 1, 61)),
}


def centred(kernel, order, dtype=np.float64):
    return tj.condition(kernel, tj.Derivatives.from_values(dtype(0), np.ones(order + 1), order))


@pytest.mark.parametrize("kind", TAILS)
@pytest.mark.parametrize("order", [0, 1, 3, 10, 25, 50])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-11), (np.float32, 1e-4)])
@pytest.mark.slow
def test_tails_keep_their_relative_accuracy(kind, order, dtype, rtol):
    hs = np.geomspace(1e-6, 0.99, 60) if kind in (tj.Szego, tj.Bergman) else np.geomspace(1e-6, 500, 60)
    hs = np.concatenate([hs, np.linspace(0.01, min(hs[-1], 60), 60)]).astype(dtype)
    post, limits = centred(kind(sigma=1.0, lam=1.0), order, dtype), np.finfo(dtype)
    for sign, got in ((1, post.variance(hs)), (-1, post.covariance(hs, -hs))):
        assert got.dtype == dtype
        for h, value in zip(hs, np.asarray(got)):
            z = sign * mp.mpf(float(h)) ** 2
            want = TAILS[kind](order, z)
            if abs(want) > float(limits.max):
                assert value == mp.sign(want) * np.inf
            elif abs(want) < 4 * float(limits.tiny):
                assert abs(value) < 8 * limits.tiny and (sign < 0 or value >= 0)
            else:
                assert abs(float(value) / want - 1) < rtol, (h, sign)


def test_std_outlives_the_variance_range():
    post = centred(tj.Exponential(1e-25, 1.0), 3, np.float32)
    assert_allclose(post.std(0.01), 1e-25 * math.sqrt(4.16675e-18), rtol=1e-4)


@pytest.mark.parametrize("kind", [tj.Szego, tj.Bergman])
def test_variance_is_infinite_outside_the_domain(kind):
    assert np.all(centred(kind(1.0, 4.0), 3).variance([0.5, -0.7, 1e300]) == np.inf)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.sweep
def test_kernels_match_their_closed_forms(name):
    make, closed_form = KERNELS[name]
    lam, x, y = [0.5, 2.0], [0.3, -0.4], [0.9, 0.6]
    assert_allclose(make(sigma=3.0, lam=lam)(x, y), 9 * float(closed_form(lam, x, y)), rtol=1e-13)


def test_exponential_kernel_is_accurate_where_it_is_tiny():
    assert_allclose(tj.Exponential(1.0, 1.0)(10.0, -10.0), math.exp(-100), rtol=1e-13)


@pytest.mark.parametrize(
    "kernel",
    [
        tj.InnerProductKernel(lambda p: math.factorial(p) ** 2, 1.0, 1.0),
        tj.InnerProductKernel(lambda p: math.gamma(p + 1) ** 2, 1.0, 1.0),
        tj.TaylorKernel(lambda alpha: math.factorial(alpha[0]) ** 2, 1.0, 1.0, max_terms=300),
    ],
)
def test_a_cut_series_is_accurate_or_infinite(kernel):
    hs = np.linspace(0, 1.5, 151)
    got, want = centred(kernel, 4).variance(hs), centred(tj.Szego(1.0, 1.0), 4).variance(hs)
    assert np.isfinite(got[hs < 0.75]).all()
    assert_allclose(got[np.isfinite(got)], want[np.isfinite(got)], rtol=1e-11)


def test_a_series_with_gaps_is_not_taken_to_have_converged():
    kernel = tj.InnerProductKernel(lambda p: math.factorial(p) ** 2 * (p % 5 == 0), 1.0, 1.0)
    assert_allclose(centred(kernel, 0).variance([0.5, 1.01]), [0.25**5 / (1 - 0.25**5), np.inf])


def test_a_finite_sequence_is_a_polynomial_kernel():
    own, named = tj.InnerProductKernel([1, 3, 12, 36], 2.0, 0.5), tj.Polynomial(3, 2.0, 0.5)
    for order in (1, 3):
        assert_allclose(*(centred(kernel, order).covariance(2.0, jnp.array([-4.0, 0, 9])) for kernel in (own, named)))


class Power(tj.SeriesKernel):
    """(1 − z)^−exponent"""

    def __init__(self, exponent, sigma=None, lam=None):
        self.exponent = exponent
        super().__init__(sigma, lam)

    def log_coefficient(self, p):
        return math.lgamma(p + self.exponent) - math.lgamma(p + 1) - math.lgamma(self.exponent)


def test_a_new_kernel_needs_one_public_method():
    data, x, y = tj.derivatives(lambda v: jnp.exp(v[0] - v[1]), [0.0, 0.0], 2), [0.3, -0.4], [0.9, 0.6]
    own, named = (tj.calibrate(data, kernel=kernel) for kernel in (Power(2, lam=0.5), tj.Bergman(lam=0.5)))
    assert_allclose((own.kernel.sigma, own.covariance(x, y)), (named.kernel.sigma, named.covariance(x, y)), rtol=1e-11)
    assert own.variance([2.0, 0.0]) == np.inf
    assert_allclose(Power(0.5, 1.0, 1.0)(0.6, 0.6), 1.25)


def test_a_coefficient_that_is_no_number_is_refused():
    with pytest.raises(ValueError, match="log_coefficient"):
        Power(math.nan, 1.0, 1.0)(0.1, 0.1)
