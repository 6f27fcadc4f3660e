"""Compares Taylor coefficients to order 6 with mpmath, at ordinary points and at smooth but numerically hard ones."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special, stats

import taylorjax as tj

REAL = (0.3, -1.7, 0.0, 1e-9, 25.0, -25.0)
NONZERO = (0.3, -1.7, 1e-9, 25.0, -1e6)
POSITIVE = (0.3, 1.0, 2.5, 1e-9, 1e6)
UNIT = (0.3, -0.8, 0.0, 1e-9, 1 - 1e-9)
PROBABILITY = (0.3, 0.5, 0.95, 1e-6)
MILD = (0.3, 1.0, 2.5)
BOTH_SIDES = (0.3, -1.7, 4.0)


def sigmoid(x):
    return 1 / (1 + mp.exp(-x))


def softplus(x):
    return mp.log1p(mp.exp(x))


def normal_quantile(p):
    return mp.sqrt(2) * mp.erfinv(2 * p - 1)


def tanh_gelu(x):
    return x * (1 + mp.tanh(mp.sqrt(2 / mp.pi) * (x + 0.044715 * x**3))) / 2


def three(x):
    return jnp.stack([x, x * x, 1 - x])


# name: (in JAX, in mpmath, points)
FUNCTIONS = {
    "exp": (jnp.exp, mp.exp, REAL),
    "exp2": (jnp.exp2, lambda x: 2**x, REAL),
    "expm1": (jnp.expm1, mp.expm1, REAL),
    "log": (jnp.log, mp.log, POSITIVE),
    "log2": (jnp.log2, lambda x: mp.log(x, 2), POSITIVE),
    "log10": (jnp.log10, mp.log10, POSITIVE),
    "log1p": (jnp.log1p, mp.log1p, (*POSITIVE, 0.0, -0.999)),
    "sin": (jnp.sin, mp.sin, (*REAL, 1e6)),
    "cos": (jnp.cos, mp.cos, (*REAL, 1e6)),
    "tan": (jnp.tan, mp.tan, (*REAL, 1.57)),
    "sinh": (jnp.sinh, mp.sinh, REAL),
    "cosh": (jnp.cosh, mp.cosh, REAL),
    "tanh": (jnp.tanh, mp.tanh, (*REAL, 100.0)),
    "arcsin": (jnp.arcsin, mp.asin, UNIT),
    "arccos": (jnp.arccos, mp.acos, UNIT),
    "arctan": (jnp.arctan, mp.atan, (*REAL, 1e6)),
    "arcsinh": (jnp.arcsinh, mp.asinh, (*REAL, -1e6)),
    "arccosh": (jnp.arccosh, mp.acosh, (1.5, 1 + 1e-9, 1e6)),
    "arctanh": (jnp.arctanh, mp.atanh, UNIT),
    "sqrt": (jnp.sqrt, mp.sqrt, POSITIVE),
    "rsqrt": (lax.rsqrt, lambda x: 1 / mp.sqrt(x), POSITIVE),
    "cbrt": (jnp.cbrt, lambda x: mp.sign(x) * mp.cbrt(abs(x)), NONZERO),
    "square": (jnp.square, lambda x: x * x, REAL),
    "reciprocal": (jnp.reciprocal, lambda x: 1 / x, NONZERO),
    "x**7": (lambda x: x**7, lambda x: x**7, REAL),
    "x**-3": (lambda x: x**-3, lambda x: x**-3, NONZERO),
    "x**2.0": (lambda x: x**2.0, lambda x: x**2, REAL),
    "x**2.5": (lambda x: x**2.5, lambda x: x**2.5, POSITIVE),
    "sin**array": (
        lambda x: jnp.sum(jnp.sin(x)[None] ** jnp.arange(4.0)),
        lambda x: sum(mp.sin(x) ** k for k in range(4)),
        REAL,
    ),
    "x**x": (lambda x: x**x, lambda x: x**x, MILD),
    "3**x": (lambda x: 3.0**x, lambda x: 3**x, REAL),
    "float_power": (lambda x: jnp.float_power(x, 3), lambda x: x**3, REAL),
    "sinc": (jnp.sinc, mp.sincpi, (0.3, -1.7, 0.0, 1e-6, 2.3, 25.2)),
    "i0": (jnp.i0, lambda x: mp.besseli(0, x), (*REAL, 300.0)),
    "hypot": (lambda x: jnp.hypot(x, 1), lambda x: mp.hypot(x, 1), (*REAL, 1.0, -1.0, 1e6)),
    "arctan2(1, x)": (lambda x: jnp.arctan2(1, x), lambda x: mp.atan2(1, x), REAL),
    "arctan2(x, 2)": (lambda x: jnp.arctan2(x, 2), lambda x: mp.atan2(x, 2), REAL),
    "logaddexp": (lambda x: jnp.logaddexp(x, -x), lambda x: mp.log(2 * mp.cosh(x)), (0.3, 0.0, 25.0)),
    "logaddexp2": (lambda x: jnp.logaddexp2(x, 0.3), lambda x: mp.log(2**x + 2 ** mp.mpf(0.3), 2), MILD),
    "abs**2": (lambda x: jnp.abs(jnp.sin(x)) ** 2, lambda x: mp.sin(x) ** 2, REAL),
    "max*min": (lambda x: jnp.maximum(x, 1) * jnp.minimum(x, 1), lambda x: x, (*REAL, 1.0)),
    "max*min of array": (lambda x: jnp.max(three(x)[:2]) * jnp.min(three(x)[:2]), lambda x: x**3, (*REAL, 1.0)),
    "sort": (lambda x: jnp.prod(jnp.sort(three(x))), lambda x: x**3 * (1 - x), (0.0, 0.5, 1.0, 3.0)),
    "median": (lambda x: jnp.median(three(x)), lambda x: x, (0.3, 0.4)),
    "clip": (lambda x: jnp.clip(jnp.exp(x), 0, 5), mp.exp, (0.3, -1.7)),
    "mod": (lambda x: jnp.mod(jnp.exp(x), x), lambda x: mp.exp(x) % x, MILD),
    "floor": (lambda x: jnp.floor(x) * jnp.exp(x), lambda x: mp.floor(x) * mp.exp(x), (2.5, -1.7)),
    "copysign": (lambda x: jnp.copysign(jnp.exp(x), -1), lambda x: -mp.exp(x), REAL),
    "ldexp": (lambda x: jnp.ldexp(jnp.exp(x), 3), lambda x: 8 * mp.exp(x), MILD),
    "deg2rad": (lambda x: jnp.sin(jnp.deg2rad(x)), lambda x: mp.sin(mp.radians(x)), REAL),
    "prod": (lambda x: jnp.prod(three(x)), lambda x: x**3 * (1 - x), REAL),
    "cumprod": (lambda x: jnp.cumprod(three(x))[1], lambda x: x**3, REAL),
    "cumsum": (lambda x: jnp.cumsum(three(x))[1], lambda x: x + x * x, REAL),
    "cummax": (lambda x: lax.cummax(three(x))[1], lambda x: max(x, x * x), BOTH_SIDES),
    "cumlogsumexp": (lambda x: lax.cumlogsumexp(three(x))[1], lambda x: mp.log(mp.exp(x) + mp.exp(x * x)), MILD),
    "var": (lambda x: jnp.var(three(x)[:2]), lambda x: (x - x * x) ** 2 / 4, MILD),
    "norm": (lambda x: jnp.linalg.norm(three(x)), lambda x: mp.norm([x, x * x, 1 - x]), MILD),
    "polyval": (lambda x: jnp.polyval(jnp.array([2.0, 0, -1, 3]), x), lambda x: 2 * x**3 - x + 3, REAL),
    "interp": (
        lambda x: jnp.interp(jnp.sin(x), jnp.array([-2.0, 2]), jnp.array([-6.0, 6])),
        lambda x: 3 * mp.sin(x),
        MILD,
    ),
    "complex exp": (lambda x: jnp.exp((1 + 2j) * x).imag, lambda x: mp.exp(x) * mp.sin(2 * x), MILD),
    "complex log": (lambda x: jnp.log(x + 1j).real, lambda x: mp.log(1 + x * x) / 2, REAL),
    "complex sqrt": (lambda x: jnp.sqrt(x + 1j).imag, lambda x: mp.sqrt(x + 1j).imag, BOTH_SIDES),
    "complex tanh": (lambda x: jnp.tanh(x * (1 + 1j)).real, lambda x: mp.tanh(x * (1 + 1j)).real, BOTH_SIDES),
    "complex arcsin": (lambda x: jnp.arcsin(x + 1j).imag, lambda x: mp.asin(x + 1j).imag, BOTH_SIDES),
    "complex arctan": (lambda x: jnp.arctan(x + 0.5j).imag, lambda x: mp.atan(x + 0.5j).imag, BOTH_SIDES),
    "complex power": (lambda x: ((x + 1j) ** (0.5 - 1j)).real, lambda x: ((x + 1j) ** (0.5 - 1j)).real, BOTH_SIDES),
    "complex abs": (lambda x: jnp.abs(x + 1j), lambda x: mp.hypot(x, 1), (*REAL, 1.0)),
    "angle": (lambda x: jnp.angle(x + 1j), lambda x: mp.atan2(1, x), REAL),
    "relu**3": (lambda x: nn.relu(x) ** 3, lambda x: max(x, 0) ** 3, NONZERO),
    "relu6": (lambda x: nn.relu6(jnp.exp(x)), lambda x: min(mp.exp(x), 6), BOTH_SIDES),
    "leaky_relu": (lambda x: nn.leaky_relu(jnp.sinh(x)), lambda x: mp.sinh(x) * (1 if x > 0 else 0.01), BOTH_SIDES),
    "sigmoid": (nn.sigmoid, sigmoid, (*REAL, 60.0)),
    "softplus": (nn.softplus, softplus, (*REAL, 60.0)),
    "log_sigmoid": (nn.log_sigmoid, lambda x: -softplus(-x), REAL),
    "silu": (nn.silu, lambda x: x * sigmoid(x), (0.3, -1.7, 0.0, 25.0, -25.0)),
    "mish": (nn.mish, lambda x: x * mp.tanh(softplus(x)), (*BOTH_SIDES, 0.0)),
    "gelu": (nn.gelu, tanh_gelu, (0.3, -1.7, 0.0)),
    "exact gelu": (lambda x: nn.gelu(x, approximate=False), lambda x: x * mp.ncdf(x), (*BOTH_SIDES, 0.0, -9.0)),
    "elu": (nn.elu, lambda x: x if x > 0 else mp.expm1(x), (*BOTH_SIDES, -25.0)),
    "celu": (lambda x: nn.celu(x, 2.0), lambda x: x if x > 0 else 2 * mp.expm1(x / 2), BOTH_SIDES),
    "soft_sign": (nn.soft_sign, lambda x: x / (1 + abs(x)), BOTH_SIDES),
    "squareplus": (nn.squareplus, lambda x: (x + mp.sqrt(x * x + 4)) / 2, (*BOTH_SIDES, 0.0)),
    "hard_silu": (nn.hard_silu, lambda x: x * (x + 3) / 6, (0.3, -1.7)),
    "glu": (lambda x: nn.glu(three(x)[:2])[0], lambda x: x * sigmoid(x * x), MILD),
    "softmax": (lambda x: nn.softmax(three(x)[:2])[0], lambda x: sigmoid(x - x * x), (*MILD, 0.0)),
    "log_softmax": (lambda x: nn.log_softmax(three(x)[:2])[0], lambda x: -softplus(x * x - x), (*MILD, 0.0)),
    "logsumexp": (lambda x: nn.logsumexp(three(x)[:2]), lambda x: x + softplus(x * x - x), (*MILD, 0.0)),
    "erf": (special.erf, mp.erf, (0.3, -1.7, 0.0, 1e-9, 9.0)),
    "erfc": (special.erfc, mp.erfc, (0.3, -1.7, 0.0, 9.0)),
    "erfinv": (special.erfinv, mp.erfinv, (0.3, -0.8, 0.0, 1e-9, 0.999)),
    "ndtr": (special.ndtr, mp.ncdf, (0.3, -1.7, 0.0, 1.0, 9.0, -9.0)),
    "ndtri": (special.ndtri, normal_quantile, PROBABILITY),
    "log_ndtr": (special.log_ndtr, lambda x: mp.log(mp.ncdf(x)), (0.3, -2.9, -3.1, 0.0, 3.0, -40.0)),
    "logit": (special.logit, lambda x: mp.log(x / (1 - x)), PROBABILITY),
    "gammaln": (special.gammaln, lambda x: mp.loggamma(x).real, (*POSITIVE, -0.3, -40.3)),
    "gamma": (special.gamma, mp.gamma, (*MILD, -1.7, 30.0)),
    "digamma": (special.digamma, mp.digamma, (*POSITIVE, -1.7)),
    "polygamma": (lambda x: special.polygamma(2, x), lambda x: mp.psi(2, x), POSITIVE),
    "factorial": (special.factorial, mp.factorial, MILD),
    "betaln": (lambda x: special.betaln(x, 2.2), lambda x: mp.log(mp.beta(x, 2.2)), (*MILD, 2.2)),
    "beta": (lambda x: special.beta(x, 2.2), lambda x: mp.beta(x, 2.2), MILD),
    "poch": (lambda x: special.poch(x, 1.5), lambda x: mp.rf(x, 1.5), MILD),
    "multigammaln": (
        lambda x: special.multigammaln(x, 2),
        lambda x: mp.log(mp.gamma(x) * mp.gamma(x - 0.5) * mp.sqrt(mp.pi)),
        (2.5,),
    ),
    "gammainc": (lambda x: special.gammainc(2.5, x), lambda x: mp.gammainc(2.5, 0, x, regularized=True), MILD),
    "gammaincc": (lambda x: special.gammaincc(2.5, x), lambda x: mp.gammainc(2.5, x, regularized=True), MILD),
    "betainc": (lambda x: special.betainc(2.5, 1.5, x), lambda x: mp.betainc(2.5, 1.5, 0, x, True), PROBABILITY),
    "special.i0": (special.i0, lambda x: mp.besseli(0, x), (*BOTH_SIDES, 25.0)),
    "i1": (special.i1, lambda x: mp.besseli(1, x), (*BOTH_SIDES, 25.0)),
    "i0e": (special.i0e, lambda x: mp.besseli(0, x) * mp.exp(-abs(x)), NONZERO),
    "i1e": (special.i1e, lambda x: mp.besseli(1, x) * mp.exp(-abs(x)), NONZERO),
    "expi": (special.expi, mp.ei, MILD),
    "spence": (special.spence, lambda x: mp.polylog(2, 1 - x), (0.3, 1.7)),
    "sici": (lambda x: special.sici(x)[0], mp.si, (0.3, 0.0, 1e-6, 9.0)),
    "fresnel": (lambda x: special.fresnel(x)[1], mp.fresnelc, MILD),
    "hyp1f1": (lambda x: special.hyp1f1(0.5, 1.5, x), lambda x: mp.hyp1f1(0.5, 1.5, x), MILD),
    "zeta": (lambda x: special.zeta(2.5, x), lambda x: mp.zeta(2.5, x), MILD),
    "xlogy": (lambda x: special.xlogy(x, 1 + x), lambda x: x * mp.log(1 + x), (*MILD, 0.0)),
    "xlog1py": (lambda x: special.xlog1py(x, x), lambda x: x * mp.log(1 + x), (*MILD, 0.0)),
    "entr": (special.entr, lambda x: -x * mp.log(x), POSITIVE),
    "rel_entr": (lambda x: special.rel_entr(x, 0.4), lambda x: x * mp.log(x / 0.4), MILD),
    "norm.pdf": (stats.norm.pdf, mp.npdf, REAL),
    "norm.sf": (stats.norm.sf, lambda x: mp.ncdf(-x), BOTH_SIDES),
    "cauchy.cdf": (stats.cauchy.cdf, lambda x: 0.5 + mp.atan(x) / mp.pi, REAL),
    "logistic.pdf": (stats.logistic.pdf, lambda x: sigmoid(x) * sigmoid(-x), (*BOTH_SIDES, 0.0)),
    "expon.cdf": (stats.expon.cdf, lambda x: -mp.expm1(-x), MILD),
    "gamma.pdf": (lambda x: stats.gamma.pdf(2.0, x), lambda x: 2 ** (x - 1) * mp.exp(-2) / mp.gamma(x), MILD),
    "beta.pdf": (lambda x: stats.beta.pdf(x, 2.5, 3), lambda x: x**1.5 * (1 - x) ** 2 / mp.beta(2.5, 3), (0.3, 0.5)),
    "poisson.pmf": (lambda x: stats.poisson.pmf(3, x), lambda x: x**3 * mp.exp(-x) / 6, MILD),
    "t.pdf": (lambda x: stats.t.pdf(x, 3), lambda x: 6 * mp.sqrt(3) / (mp.pi * (3 + x * x) ** 2), REAL),
    "vonmises.pdf": (
        lambda x: stats.vonmises.pdf(1.0, x),
        lambda x: mp.exp(x * mp.cos(1)) / (2 * mp.pi * mp.besseli(0, x)),
        MILD,
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
def test_order_six_matches_mpmath(name):
    f, reference, points = FUNCTIONS[name]
    results = jax.vmap(lambda a: tj.derivatives(f, a, 6).coefficients)(jnp.array(points))
    for point, got in zip(points, np.asarray(results)):
        with mp.workdps(150 if abs(point) > 8 else 40):
            want = np.array([float(mp.re(c)) for c in mp.taylor(reference, mp.mpf(point), 6, chop=False)])
        # A coefficient that happens to vanish gets a tolerance relative to the neighbouring coefficients.
        neighbours = np.maximum(*(np.abs(np.pad(want, 1)[start : start + 7]) for start in (0, 2)))
        slack = np.where(np.abs(want) < 1e-40, 1e-13 * neighbours + 1e-40, 0)
        assert np.all(np.abs(got - want) <= 1e-9 * np.abs(want) + slack), (point, got / want - 1)
