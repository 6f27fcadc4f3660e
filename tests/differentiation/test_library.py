"""JAX functions that switch formula by value must be right to order 10, or flagged, at and near each switch."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import nn
from jax.scipy import linalg, special, stats
from jax.scipy.spatial.transform import Rotation, Slerp

import taylorjax as tj

ORDER = 10
TURN = np.array([[0.0, 1], [-1, 0]])
RANK_TWO = np.arange(1, 17).reshape(4, 4) / 10
GENERAL, DIRECTION = np.random.default_rng(0).integers(-4, 5, size=(2, 3, 3)) / 8
AXIS = np.array([2.0, -3, 6]) / 8


def like(x, array):
    return jnp.asarray(array, x.dtype)


def around(*switches):
    return tuple(x + step for x in switches for step in (0, 1e-8, -1e-3, 2e-3, 0.1))


def shifted_determinant(matrix, jax_det=jnp.linalg.det):
    def exact(x):
        return mp.det(mp.matrix(matrix.astype(np.float32).tolist()) + x * mp.eye(len(matrix)))

    return lambda x: jax_det(like(x, matrix.astype(np.float32)) + x * like(x, np.eye(len(matrix)))), exact


def second_of_a_batch(function):
    return lambda matrix: jax.vmap(function)(jnp.stack([matrix.T, matrix]))[1]


def exponential(x):
    return mp.expm(mp.matrix((4 * GENERAL).tolist()) + x * mp.matrix(DIRECTION.tolist()))[0, 1]


def turned(t):
    return Rotation.from_rotvec(t * like(t, [0, 0, 1])).apply(like(t, [1, 0, 0]))[1]


def through_a_matrix(t):
    return Rotation.from_matrix(Rotation.from_euler("z", t).as_matrix()).as_euler("zyx")[0]


def log_beta(a, b):
    return mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)


def dawson(x):
    return mp.sqrt(mp.pi) / 2 * mp.exp(-x * x) * mp.erfi(x)


def two_by_two(x):
    return jnp.stack([jnp.stack([2 + x, x]), jnp.stack([x, 2 - x])])


# name: (in JAX, in mpmath, points). These must be right, with no flag.
RIGHT = {
    "expm": (lambda t: linalg.expm(t * like(t, TURN))[0, 1], mp.sin, (*around(0, 0.015, 0.25, 0.95), 2.1, 5.4, -11)),
    "det": (*shifted_determinant(RANK_TWO), around(0)),
    "from_rotvec": (turned, mp.sin, (*around(0, 1e-3), 1, 3, 4.5)),
    "as_rotvec": (
        lambda t: Rotation.from_quat(jnp.append(t * like(t, AXIS), 1)).as_rotvec()[0],
        lambda t: 4 * mp.atan(7 * t / 8) / 7,
        (*around(0, 5.7e-4), 1, 1.98, 5),
    ),
    "spence": (special.spence, lambda x: mp.polylog(2, 1 - x), (*around(0.5, 1, 1.5, 2), 0.1, 8, 30)),
    "boxcox": (
        lambda x: special.boxcox(like(x, 3), x),
        lambda x: mp.log(3) * mp.hyp1f1(1, 2, x * mp.log(3)),
        (*around(0), 3.7, -4),
    ),
    "general expm": (lambda x: linalg.expm(like(x, 4 * GENERAL) + x * like(x, DIRECTION))[0, 1], exponential, (0, 1)),
    "mapped expm": (lambda t: second_of_a_batch(linalg.expm)(t * like(t, TURN))[0, 1], mp.sin, (0, 1)),
    "stacked expm": (lambda t: linalg.expm(t * like(t, [TURN, -TURN]))[0, 0, 1], mp.sin, (0, 1)),
    "expm_frechet": (lambda t: linalg.expm_frechet(t * like(t, TURN), like(t, TURN))[1][0, 1], mp.cos, (0, 1)),
    "mapped det": (*shifted_determinant(RANK_TWO, second_of_a_batch(jnp.linalg.det)), around(0)),
    "small det": (*shifted_determinant(np.ones((3, 3))), around(0, -3)),
    "rank-one det": (*shifted_determinant(np.full((8, 8), 0.1)), around(0)),
    "mapped from_rotvec": (lambda t: jax.vmap(turned)(jnp.stack([t + 1, t]))[1], mp.sin, around(0)),
    "slerp": (
        lambda t: Slerp.init(like(t, [0, 1]), Rotation.from_rotvec(like(t, [[0, 0, 0], [0, 0, 1]])))(t).as_quat()[2],
        lambda t: mp.sin(t / 2),
        (1e-8, 1e-3, 0.5),
    ),
    "from_matrix": (through_a_matrix, lambda t: t, around(0)),
    "ndtri": (special.ndtri, lambda p: mp.sqrt(2) * mp.erfinv(2 * p - 1), around(np.exp(-2), 0.5, 1 - np.exp(-2))),
    "ndtr": (special.ndtr, mp.ncdf, around(-1, 0, 1)),
    "log_ndtr": (special.log_ndtr, lambda x: mp.log(mp.ncdf(x)), around(-20, -10, -3, 0, 5, 8)),
    "boxcox1p": (lambda x: special.boxcox1p(x, x), lambda x: mp.log1p(x) * mp.hyp1f1(1, 2, x * mp.log1p(x)), around(0)),
    "betaln": (lambda x: special.betaln(x, like(x, 3)), lambda x: log_beta(x, 3), (*around(3, 8), 50, 1e3)),
    "logsumexp": (
        lambda x: special.logsumexp(like(x, [0, 1]), b=jnp.stack([1 + x, x])),
        lambda x: mp.log(1 + x + mp.e * x),
        around(0),
    ),
    "sinc": (jnp.sinc, mp.sincpi, around(0, 3.5)),
    "i0": (special.i0, functools.partial(mp.besseli, 0), around(0, 8)),
    "i1": (special.i1, functools.partial(mp.besseli, 1), around(0, 8)),
    "hypot": (lambda x: jnp.hypot(x, 1), lambda x: mp.hypot(x, 1), around(-1, 0, 1)),
    "logaddexp2": (lambda x: jnp.logaddexp2(x, -x), lambda x: mp.log(2**x + 2**-x, 2), around(0)),
    "log1mexp": (nn.log1mexp, lambda x: mp.log(-mp.expm1(-x)), around(np.log(2))),
    "ldexp": (lambda x: jnp.ldexp(jnp.sin(x), 3), lambda x: 8 * mp.sin(x), around(0)),
    "xlogy": (lambda x: special.xlogy(x, 2 + x), lambda x: x * mp.log(2 + x), around(0)),
    "poch": (lambda x: special.poch(like(x, 2.5), x), lambda x: mp.rf(2.5, x), around(0)),
    "sici": (lambda x: special.sici(x)[0], mp.si, around(0, 4, 8)),
    "fresnel": (lambda x: special.fresnel(x)[0], mp.fresnels, around(0, 1.6)),
    "hyp1f1": (lambda x: special.hyp1f1(like(x, 0.5), like(x, 1.5), x), lambda x: mp.hyp1f1(0.5, 1.5, x), around(0)),
    "logistic.logpdf": (stats.logistic.logpdf, lambda x: -2 * mp.log(2 * mp.cosh(x / 2)), around(0)),
    "laplace.cdf": (lambda x: stats.laplace.cdf(x) + stats.laplace.cdf(-x) + x, lambda x: 1 + x, around(0)),
    "slogdet": (lambda x: jnp.linalg.slogdet(two_by_two(x))[1], lambda x: mp.log(abs(4 - 2 * x * x)), around(0, -1)),
}
# These lose digits somewhere, and must then set a flag.
FLAGGED = {
    "large det": (*shifted_determinant(np.kron(RANK_TWO, np.eye(3))[:10, :10]), around(0)),
    "gradient of det": (
        lambda x: jax.grad(shifted_determinant(np.diag([0.0, 0, 1, 2]))[0])(x),
        lambda x: 4 * x**3 + 9 * x**2 + 4 * x,
        around(0),
    ),
    "gradient of expm": (jax.grad(lambda t: linalg.expm(t * like(t, TURN))[0, 1]), mp.cos, around(0)),
    "gradient of a rotation": (jax.grad(turned), mp.cos, (*around(1e-4), 1, 3)),
    "gradient of sinc": (jax.grad(jnp.sinc), lambda x: mp.diff(mp.sincpi, x), (*around(0), 2)),
    "gradient of spence": (jax.grad(special.spence), lambda x: mp.log(x) / (1 - x), (0.5, 1.4)),
    "from_matrix at a tie": (through_a_matrix, lambda t: t, around(np.pi / 2)),
    "dawsn": (special.dawsn, dawson, (*around(0, 3.25, 6.25), 20)),
    "erfcx": (special.erfcx, lambda x: mp.exp(x * x) * mp.erfc(x), (*around(0, 9.4, 26.6), 3)),
    "wofz": (lambda x: special.wofz(x).imag, lambda x: 2 * dawson(x) / mp.sqrt(mp.pi), (*around(0), 2, 5)),
    "expi": (special.expi, mp.ei, around(2, 4, -1)),
    "zeta": (lambda x: special.zeta(x, like(x, 1.5)), lambda x: mp.zeta(x, 1.5), (1.5, 3, 8)),
    "hurwitz": (lambda x: special.zeta(like(x, 2.5), x), lambda x: mp.zeta(2.5, x), (0.5, 3, 30)),
    "complex gamma": (
        lambda x: special.gamma(x + 0.5j).real,
        lambda x: (mp.gamma(x + 0.5j) + mp.gamma(x - 0.5j)) / 2,
        (*around(0.5), 3, -1),
    ),
    "owens_t": (lambda x: special.owens_t(x, like(x, 1)), lambda x: mp.ncdf(x) * mp.ncdf(-x) / 2, around(0, 2)),
    "gammainc": (
        lambda x: special.gammainc(like(x, 2), x),
        lambda x: 1 - (1 + x) * mp.exp(-x),
        (1e-8, 1e-3, 0.1, 1, 2),
    ),
    "betainc": (
        lambda x: special.betainc(like(x, 2), like(x, 3), x),
        lambda x: 6 * x**2 - 8 * x**3 + 3 * x**4,
        (1e-8, 1e-3, 0.4),
    ),
    "sph_harm_y": (
        lambda x: special.sph_harm_y(np.array([1]), np.array([1]), x[None], like(x, [0]), n_max=1)[0].real,
        lambda x: -mp.sqrt(3 / (8 * mp.pi)) * mp.sin(x),
        (1e-3, 0.1, 1),
    ),
    "eigh": (
        lambda x: jnp.sum(jnp.exp(jnp.linalg.eigvalsh(two_by_two(x)))),
        lambda x: 2 * mp.e**2 * mp.cosh(mp.sqrt(2) * x),
        around(0, 0.5),
    ),
    "lstsq": (
        lambda x: jnp.linalg.lstsq(two_by_two(x), like(x, [1, 0]))[0][0],
        lambda x: (2 - x) / (4 - 2 * x * x),
        around(0, 0.5),
    ),
    "truncnorm": (
        lambda x: stats.truncnorm.logpdf(like(x, 1), x, like(x, 2)),
        lambda x: mp.log(mp.npdf(1) / (mp.ncdf(2) - mp.ncdf(x))),
        around(0),
    ),
}
QUICK = ("expm", "det", "from_rotvec", "as_rotvec", "spence", "boxcox", "dawsn")


def sweep(case, dtype):
    """For each point: the status, and the error as a fraction of the largest derivative."""
    f, reference, points = case
    points = np.array(points, dtype)
    data = jax.vmap(lambda a: tj.derivatives(f, a, ORDER))(points)
    factorials = np.cumprod([1.0, *range(1, ORDER + 1)])
    for point, got, status in zip(points, np.asarray(data.coefficients), np.asarray(data.status)):
        with mp.workdps(30):
            want = np.array([float(mp.re(c)) for c in mp.taylor(reference, mp.mpf(float(point)), ORDER, chop=False)])
        # Skip degree 0: the value comes from JAX's own formula.
        yield (
            float(point),
            int(status),
            float(np.max(np.abs(got - want)[1:] * factorials[1:]) / np.max(np.abs(want) * factorials)),
        )


def cases(table):
    marks = {name: () if name in QUICK else pytest.mark.slow for name in table}
    return [
        pytest.param(table[name], dtype, id=f"{name}-{dtype}", marks=marks[name] if dtype == "f8" else pytest.mark.slow)
        for name in table
        for dtype in ("f8", "f4")
    ]


@pytest.mark.parametrize(("case", "dtype"), cases(RIGHT))
@pytest.mark.sweep
def test_right_at_every_point(case, dtype):
    tolerance = {"f8": 1e-10, "f4": 1e-3}[dtype]
    assert [row for row in sweep(case, dtype) if row[1] or not row[2] <= tolerance] == []


@pytest.mark.parametrize(("case", "dtype"), cases(FLAGGED))
def test_right_or_flagged(case, dtype):
    tolerance, flags = {"f8": 1e-7, "f4": 3e-3}[dtype], tj.Status.INACCURATE | tj.Status.NONFINITE
    assert [row for row in sweep(case, dtype) if not (row[1] & flags or row[2] <= tolerance)] == []


def test_the_gradient_of_hypot_can_be_expanded():
    data = tj.derivatives(jax.grad(lambda x: jnp.hypot(x, 4.0)), 3.0, 2)
    np.testing.assert_allclose(data.coefficients, [3 / 5, 16 / 5**3, -3 * 16 * 3 / 5**5 / 2])
