"""Beyond an edge the variance is infinite, unless f does not depend on which side of the edge x is."""

import diffrax
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax import lax
from jax.numpy.linalg import cholesky, eigh, eigvalsh, norm, qr, slogdet, svd
from jax.scipy import special
from numpy.testing import assert_allclose

import taylorjax as tj
from taylorjax.errors import budget

AXIS = np.array([0.6, 0.0, 0.8])
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def counted(step, start, count=3):
    return lax.while_loop(lambda s: s[0] < count, lambda s: (s[0] + 1, step(s[1])), (0, start))[1]


def solve(field, y):
    term, controller = diffrax.ODETerm(lambda t, y, _: field(y)), diffrax.PIDController(1e-8, 1e-8)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, y, stepsize_controller=controller).ys[0]


def with_spectrum(*values):
    return TURN * jnp.array(values)[None] @ TURN.T


def tall(x):
    """The second pivot of its QR factorisation changes sign at x = 0."""
    return jnp.array([[2.0, 0.0], [0.0, x], [1.0, 0.0], [0.0, jnp.exp(x)]])


def rodrigues(w):
    angle = norm(w)
    cross = jnp.cross(jnp.eye(3), w[None] / angle)
    return (jnp.eye(3) + jnp.sin(angle) * cross + (1 - jnp.cos(angle)) * cross @ cross)[1]


def secant(x):
    def step(state):
        old, new = state
        return new, new - (new**3 + new - x) * (new - old) / (new**3 + new - old**3 - old)

    return lax.while_loop(lambda s: abs(s[1] - s[0]) > 1e-9, step, (0 * x, 1 + 0 * x))[1]


# f, the expansion point, a point before the edge, and one beyond it.
EDGES = {
    "norm": (lambda x: norm(x * jnp.ones(3)), 0.2, 0.05, -0.2),
    "a norm that just misses 0": (lambda x: jnp.sqrt(x * x + 1e-8), 0.2, 0.05, -0.2),
    "a norm as a power": (lambda x: jnp.sum((x * AXIS) ** 2) ** 0.5, 0.2, 0.05, -0.2),
    "a norm behind a custom rule": (lambda x: lx.internal.two_norm(x * AXIS), 0.2, 0.05, -0.2),
    "a norm behind a hinge": (lambda x: jnp.maximum(norm(x * AXIS) - 1, 0), 0.2, 0.05, -2.0),
    "a norm times 0": (lambda x: (x - 0.2) * norm(x * AXIS), 0.2, 0.05, -0.2),
    "a direction": (lambda x: x * lax.rsqrt(jnp.sum((x * AXIS) ** 2)) + jnp.sin(x), 0.2, 0.05, -0.2),
    "a norm that is lost beside a constant": (lambda x: 1 + norm(x * AXIS) ** 3 + x**4, 1e-6, 0.1, -0.2),
    "a product of many norms": (
        lambda x: jnp.prod(norm(jnp.outer(x + np.arange(40.0), AXIS), axis=1)[::4]),
        0.2,
        0.19,
        -0.02,
    ),
    "std": (lambda x: jnp.std(x * AXIS), 0.2, 0.05, -0.2),
    "hypot": (lambda x: jnp.hypot(x, 2 * x), 0.2, 0.05, -0.2),
    "complex abs": (lambda x: abs(x * (1 + 2j)), 0.2, 0.05, -0.2),
    "an angle through the origin": (lambda x: jnp.arctan2(x, 2 * x), 0.2, 0.05, -0.2),
    "arccos turns back": (lambda x: jnp.arccos(jnp.cos(x)), 0.2, 0.05, -0.2),
    "arcsin turns back": (lambda x: jnp.arcsin(jnp.sin(x)), 1.4, 1.5, 1.7),
    "cut of log": (lambda x: jnp.log(-1 + 1j * x).imag, 0.05, 0.01, -0.05),
    "cut of sqrt": (lambda x: jnp.sqrt(-1 + 1j * x).imag, 0.05, 0.01, -0.05),
    "cut of a power": (lambda x: ((-1 + 1j * x) ** 0.3).imag, -0.05, -0.01, 0.05),
    "cut of arctan": (lambda x: jnp.arctan(2j + x).real, 0.05, 0.01, -0.05),
    "cut of arcsinh": (lambda x: jnp.arcsinh(2j + x).real, 0.05, 0.01, -0.05),
    "cut of arccosh": (lambda x: lax.acosh(0.5 + 1j * x).imag, 0.05, 0.01, -0.05),
    "logit": (special.logit, 0.2, 0.1, -0.1),
    "behind a comparison": (lambda x: jnp.exp(x) * (jnp.log(x) < 0), 0.2, 0.1, -0.1),
    "xlogy": (lambda x: special.xlogy(2.0, x), 0.2, 0.1, -0.1),
    "ndtri": (special.ndtri, 0.8, 0.9, 1.1),
    "betaln": (lambda x: special.betaln(x, x), 0.2, 0.1, -0.1),
    "gammainc": (lambda x: special.gammainc(2.0, x), 0.2, 0.1, -0.1),
    "cbrt": (jnp.cbrt, 0.2, 0.1, -0.1),
    "cholesky": (lambda x: cholesky(jnp.array([[1, x], [x, 1]]))[1, 1], 0.5, 0.9, 1.1),
    "the sign of a determinant": (lambda x: slogdet(with_spectrum(x, 1, 2))[0] * jnp.exp(x), 0.2, 0.1, -0.1),
    "qr": (lambda x: qr(tall(x))[1][1, 1], 0.1, 0.02, -0.1),
    "qr of a triangle": (lambda x: qr(jnp.array([[jnp.exp(x), 1], [x, 2]]))[1][0, 0], 0.0, 0.0, 0.1),
    "lu": (lambda x: jax.scipy.linalg.lu(jnp.array([[x, 1], [0.5, 3]]))[2][1, 1], 0.6, 0.55, 0.4),
    "eigenvalues": (lambda x: eigvalsh(with_spectrum(x, 1, 2))[-1] + jnp.sin(x), 0.9, 1.5, 2.1),
    "singular values": (lambda x: norm(with_spectrum(x, 1, 2), "nuc"), 0.2, 0.1, -0.1),
    "in a cond": (lambda x: lax.cond(True, jnp.log, jnp.sin, x), 1.0, 0.1, -0.1),
    "in a while loop": (lambda x: counted(lambda c: (c[0] - 0.1, c[1] + jnp.log(c[0])), (x, 0.0))[1], 1.0, 0.25, 0.15),
    "in a while loop, with no slope": (lambda x: counted(lambda c: c + jnp.sqrt(1 - x * x), 0.0), 0.0, 0.9, -1.1),
    "in a fixed point": (
        lambda x: lax.while_loop(lambda y: abs(y - jnp.log(x) - y / 2) > 1e-12, lambda y: jnp.log(x) + y / 2, 1.0),
        *(0.5, 0.1, -0.1),
    ),
    "in an adaptive solver": (lambda x: solve(lambda y: -norm(y) * y, x * AXIS)[0], 0.2, 0.1, -0.2),
}


@pytest.mark.parametrize("name", EDGES)
@pytest.mark.sweep
def test_the_variance_is_infinite_beyond_an_edge_and_not_before(name):
    f, a, before, beyond = EDGES[name]
    post = tj.expand(f, a, 2)
    (mean, _), (variance, outside) = post(jnp.array([before, beyond]))
    assert abs(f(before) - mean) <= 3 * variance**0.5 + 1e-8 < np.inf and outside == np.inf
    assert post.status & ~tj.Status.UNCALIBRATED.value == 0


@pytest.mark.slow
def test_a_scan_too_long_to_store_keeps_its_nearest_edges(monkeypatch):
    monkeypatch.setattr(budget, "MAX_STORED", 100)
    post = tj.expand(
        lambda x: lax.scan(lambda c, t: (c + jnp.sqrt(x - t), None), 0.0, np.sin(np.arange(99)))[0], 2.0, 2
    )
    assert np.isinf(post.variance(jnp.array([1.01, 0.99]))).tolist() == [False, True]


def lu_solve(x):
    return jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(jnp.array([[x + 0.5, 1], [0.5, -3]])), jnp.ones(2))


def least_squares(x):
    q, r = qr(tall(x))
    return jax.scipy.linalg.solve_triangular(r, q.T @ jnp.arange(4.0))[1]


def matrix_exponential(x):
    values, vectors = eigh(with_spectrum(x, 0, 2))
    return (vectors * jnp.exp(values)[None] @ vectors.T)[0]


# Each is expanded about 0.1, and any edge inside it is at 0.
SMOOTH = {
    "an even function of a norm": lambda x: jnp.cos(norm(x * AXIS)) + norm(jnp.sin(x) * AXIS) ** 2,
    "a square of a norm in a loop": lambda x: counted(lambda c: c + jnp.exp(x) + norm(x * AXIS) ** 2, 0.0),
    "a dead branch": lambda x: lax.cond(jnp.array(True), jnp.exp, lambda x: jnp.maximum(jnp.log(x), -5), x),
    "a trace": lambda x: jnp.sum(eigvalsh(with_spectrum(jnp.sin(x), 0, 2))),
    "a norm far from 0": lambda x: norm(x * AXIS + 1),
    "a rotation": lambda x: rodrigues(x * AXIS),
    "the real part of a logarithm": lambda x: jnp.log(-1 + 1j * x).real,
    "cholesky": lambda x: cholesky(with_spectrum(jnp.exp(x), 1, 2))[2],
    "least squares by qr": least_squares,
    "a volume by qr": lambda x: jnp.prod(abs(jnp.diag(qr(tall(x))[1]))),
    "a solve by lu": lu_solve,
    "a function of a matrix": matrix_exponential,
    "the largest eigenvalue": lambda x: eigvalsh(with_spectrum(x, 0, 2 + jnp.sin(x)))[-1],
    "a polar factor": lambda x: jnp.matmul(*svd(tall(x), full_matrices=False)[::2])[1, 1],
    "an adaptive solver": lambda x: solve(lambda y: -y, jnp.exp(x * jnp.arange(1, 3))),
    "the secant method": secant,
}


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.sweep
def test_a_function_that_is_smooth_across_an_edge_keeps_its_widths(name):
    f, xs = SMOOTH[name], jnp.array([-0.1, -0.03, 0.05, 0.3])
    post = tj.expand(f, 0.1, 2)
    assert post.status == 0
    assert_allclose(post.std(xs), tj.calibrate(tj.derivatives(f, 0.1, 4), 2).std(xs), rtol=0.01)


@pytest.mark.parametrize(
    "f", [lambda m: eigh(m)[1][0, 1], lambda m: svd(m)[2][0, 1], lambda m: counted(lambda m: m + eigh(m)[1], m)]
)
@pytest.mark.sweep
def test_the_sign_of_an_eigenvector_is_flagged(f):
    assert tj.expand(lambda x: f(with_spectrum(1, 2, 3) + x * np.diag(AXIS)), 0.1, 1).status == tj.Status.UNTRACKED


@pytest.mark.slow
def test_an_edge_of_a_branch_touches_only_the_outputs_that_change():
    post = tj.expand(lambda v: jnp.array([norm(v), norm(v) ** 2, v[0]]), [0.1, 0.2], 2)
    assert np.isinf(post.variance([-0.1, -0.2])).tolist() == [True, False, False]


@pytest.mark.slow
def test_edges_in_loops_pass_through_vmap_and_grad():
    def std(a, x):
        return tj.expand(lambda x: lax.scan(lambda c, _: (norm(c) * c, None), x * AXIS, length=2)[0][0], a, 2).std(x)

    assert np.isinf(jax.vmap(std)(jnp.array([0.5, -0.5]), jnp.full(2, -0.4))).tolist() == [True, False]
    assert_allclose(jax.grad(std)(0.5, 0.4), (std(0.5 + 1e-6, 0.4) - std(0.5 - 1e-6, 0.4)) / 2e-6, rtol=1e-5)
    in_loop = jax.vmap(lambda a: tj.expand(EDGES["in a while loop"][0], a, 2).variance(jnp.array([0.25, 0.15])))
    assert np.isinf(in_loop(jnp.array([1.0, 0.8]))).tolist() == [[False, True]] * 2


@pytest.mark.slow
def test_a_branch_that_is_not_taken_spoils_no_gradient():
    def mean(p):
        return tj.expand(
            lambda x: lax.cond(p > 1, lambda: jnp.sqrt(x * (p - 0.5)), lambda: jnp.exp(p * x)), 0.3, 0
        ).mean(0.3)

    assert_allclose(jax.grad(mean)(0.5), 0.3 * np.exp(0.15))


@jax.custom_jvp
def log_determinant(m):
    return jnp.sum(jnp.log(eigvalsh(m)))


log_determinant.defjvp(lambda m, t: (log_determinant(*m), jnp.trace(jnp.linalg.solve(*m, *t))))


@pytest.mark.slow
def test_looking_for_edges_sets_no_flag_of_its_own():
    assert tj.expand(lambda x: log_determinant(np.eye(3) + x * with_spectrum(1, 2, 3)), 0.0, 1).status == 0
    assert not tj.expand(jnp.exp, 0.0, 0, lookahead=0).status & tj.Status.UNTRACKED
