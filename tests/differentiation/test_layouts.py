"""Compares the compact layout with the unrolled one, which other tests check against mpmath; and bounds code size."""

import functools

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import optimistix as optx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy import special
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from scipy.special import factorial

import taylorjax as tj
from taylorjax.program.jaxprs import equations

A = jnp.array([0.3, 0.6])
MATRIX = np.random.default_rng(0).normal(size=(3, 3))


@jax.custom_jvp
def lambert(x):
    return jax.lax.fori_loop(0, 30, lambda _, w: (w * w + x * jnp.exp(-w)) / (w + 1), x)


@lambert.defjvp
def _(primals, tangents):
    w = lambert(*primals)
    return w, tangents[0] * jnp.exp(-w) / (1 + w)


def definite(x):
    return jnp.exp(x[0] * MATRIX) @ jnp.exp(x[0] * MATRIX).T + jnp.diag(jnp.cosh(x[1] * np.arange(3)))


def elementary(x):
    u = x[0] * jnp.exp(x[1] - 1)
    functions = jnp.sin, jnp.cosh, jnp.tan, jnp.tanh, jnp.log, jnp.sqrt, jnp.arcsin, jnp.arctanh, special.erfinv
    return jnp.array([f(u) for f in functions] + [u**-2, u ** x[1], jnp.arctan2(u, x[1]), u / jnp.cos(x[1])])


def solves(x):
    b = jnp.cos(x[1] * np.arange(3))
    return jnp.linalg.solve(definite(x), b), jnp.linalg.cholesky(definite(x)), jnp.linalg.slogdet(definite(x))[1]


FUNCTIONS = {
    "elementary": elementary,
    "special": lambda x: [f(x[0] * x[1]) for f in (special.gammaln, jnp.sinc, special.log_ndtr, jax.nn.softplus)],
    "solves": solves,
    "eigenvalues": lambda x: jnp.linalg.eigvalsh(definite(x)),
    "a rule that calls itself": lambda x: lambert(x[0] * jnp.exp(x[1])),
    "a scan": lambda x: jax.lax.scan(lambda c, t: (jnp.sin(c * x[1] + t), c), x, jnp.arange(3.0))[1],
    "a fixed point": lambda x: jax.lax.while_loop(
        lambda e: abs(e - x[0] * jnp.sin(e) - x[1]) > 1e-13, lambda e: x[1] + x[0] * jnp.sin(e), x[1]
    ),
    "a tie": lambda x: jnp.maximum((x[0] - A[0]) ** 2, (x[1] - A[1]) ** 3 * 0) * jnp.exp(x[1]),
    "a kink": lambda x: jnp.sort(jnp.exp(x - A)),
    "a norm of 0": lambda x: jnp.cos(jnp.linalg.norm(x - A)),
    "complex": lambda x: jnp.log(x[0] + 1j * jnp.exp(x[1])).imag,
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.sweep
def test_the_layouts_agree(name):
    compact, unrolled = (tj.derivatives(FUNCTIONS[name], A, 4, method) for method in ("compact", "unrolled"))
    jax.tree.map(lambda x, y: assert_allclose(x, y, rtol=1e-9, atol=1e-12), compact.coefficients, unrolled.coefficients)
    assert compact.status == unrolled.status == (tj.Status.NONSMOOTH if name == "a kink" else 0)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(1, 5), st.integers(2, 9), st.integers(0, 1000))
def test_compact_series_of_a_ridge_function_have_their_closed_form(dim, order, seed):
    w = np.random.default_rng(seed).uniform(0.5, 1, dim)
    data = tj.derivatives(lambda x: jnp.exp(jnp.log(1 + x @ w) / -2) ** 2, np.zeros(dim), order, "compact")
    degrees = data.indices.sum(axis=1)
    multinomials = factorial(degrees) / np.prod(factorial(data.indices), axis=1)
    assert_allclose(data.coefficients, multinomials * np.prod((-w) ** data.indices, axis=1), rtol=1e-10)


@pytest.mark.slow
def test_compact_series_are_mapped_and_differentiated():
    def table(a, method="compact"):
        return tj.derivatives(lambda x: lambert(x[0] / x[1]) * jnp.sqrt(x[1]), a, 3, method).coefficients

    points = A[None] + np.linspace(0, 0.2, 600)[:, None]
    assert_allclose(jax.jit(jax.vmap(table))(points), jax.vmap(lambda a: table(a, "unrolled"))(points), rtol=1e-10)
    check_grads(jax.jit(table), (A,), order=1, eps=1e-6)


def test_an_overflow_at_a_high_degree_spares_the_lower_ones():
    table = tj.derivatives(lambda x: jnp.exp(1e100 * x[0] + x[1]) ** 2, [0.0, 0.0], 4, "compact").coefficients
    assert_allclose(table[:6], [1, 2e100, 2, 2e200, 4e100, 2])


def newton(x):
    return optx.root_find(lambda y, x: y**3 + x[0] * y - x[1], optx.Newton(1e-13, 1e-13), jnp.array(1.0), x).value


def by_lineax(x):
    return lx.linear_solve(lx.MatrixLinearOperator(definite(x)), jnp.cos(x[1] * np.arange(3))).value


def size(f, order):
    traced = jax.make_jaxpr(lambda a: tj.derivatives(f, a, order, "compact"))(A)
    return len(list(equations(traced.jaxpr)))


@pytest.mark.parametrize("f", [FUNCTIONS["a rule that calls itself"], elementary, solves, newton, by_lineax])
@pytest.mark.sweep
def test_compact_code_does_not_grow_with_the_order(f):
    assert size(f, 9) <= 1.02 * size(f, 4)


@pytest.mark.slow
def test_lineax_gives_the_series_of_a_dense_solve():
    def least_squares(x):
        tall = jnp.exp(x[0] * MATRIX[:, :2])
        found = lx.linear_solve(lx.MatrixLinearOperator(tall), jnp.cos(x[1] * np.arange(3)), lx.QR()).value
        return found - jnp.linalg.solve(tall.T @ tall, tall.T @ jnp.cos(x[1] * np.arange(3)))

    dense = tj.derivatives(lambda x: solves(x)[0], A, 4).coefficients
    assert_allclose(tj.derivatives(by_lineax, A, 4).coefficients, dense, rtol=1e-9)
    assert_allclose(tj.derivatives(least_squares, A, 2).coefficients, 0, atol=1e-9)


@pytest.mark.parametrize("method", ["compact", "unrolled"])
@pytest.mark.sweep
def test_the_compiled_code_grows_in_proportion_to_f(method):
    """Left alone, XLA's fusion doubles the code with each step of f, which shows in the size of its largest fusion."""

    def largest_fusion(steps):
        def f(v):
            for _ in range(steps):
                v = v + 0.1 * v * (1 - v[::-1])
            return v.sum()

        text = jax.jit(lambda a: tj.derivatives(f, a, 2, method)).lower(A).compile().as_text()
        return max(body.count("\n") for body in text.split("\n}\n") if body.lstrip().startswith("%fused"))

    assert largest_fusion(24) <= 1.5 * largest_fusion(8)


@pytest.mark.parametrize(("a", "audits"), [(0.5, False), (0.0, True)])
def test_a_call_on_its_own_compiles_the_audit_only_at_a_tie(a, audits, caplog):
    def f(x):
        return jnp.maximum(x, 0) * jnp.exp(x + audits / 8)

    with jax.log_compiles():
        data = tj.derivatives(f, a, 2)
    assert sum("Compiling jit(_differentiate)" in record.message for record in caplog.records) == 1 + audits
    traced = jax.jit(lambda a: tj.derivatives(f, a, 2))(a)
    assert data.status == traced.status == audits * tj.Status.NONSMOOTH
    assert_allclose(data.coefficients, traced.coefficients)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["compact", "unrolled", "jet"])
def test_a_long_map_keeps_its_derivatives_and_can_be_saved(method, tmp_path):
    def step(v, _=None):
        return v + 0.1 * abs(v) * (1 - v[::-1]), None

    def four_steps(v, _=None):
        return functools.reduce(lambda v, _: step(v)[0], range(4), v), None

    def unrolled(v):
        half = four_steps(v) if method == "jet" else jax.lax.scan(four_steps, v, length=1)  # jet has no `scan`
        return jax.jit(four_steps)(half[0])[0]

    rolled = tj.expand(lambda v: jax.lax.scan(step, v, length=8)[0], A, 1)
    tj.save(tmp_path / "map.tj", tj.expand(unrolled, A, 1, method=method))
    assert "fusion_barrier" in str(jax.make_jaxpr(lambda a: tj.derivatives(unrolled, a, 1, method))(A))
    assert_allclose(tj.load(tmp_path / "map.tj")(A + 0.05), rolled(A + 0.05), rtol=1e-9)


@pytest.mark.slow
def test_lost_digits_are_flagged_in_a_call_on_its_own_as_in_a_traced_one():
    def expanded(a):
        return tj.expand(lambda x: jnp.where(x == 0, 1, jnp.sin(x) / x), a, 3)

    alone, traced = expanded(1e-4), jax.jit(expanded)(1e-4)
    assert alone.status == traced.status and alone.status & tj.Status.INACCURATE


@jax.custom_jvp
def hinge_by_operand(x):
    return jnp.maximum(x, 0)


@jax.custom_jvp
def hinge_by_result(x):
    return jnp.maximum(x, 0)


hinge_by_operand.defjvps(lambda tangent, _, x: jnp.where(x > 0, tangent, 0))
hinge_by_result.defjvps(lambda tangent, y, _: jnp.where(y > 0, tangent, 0))


@pytest.mark.parametrize("method", ["compact", "unrolled"])
@pytest.mark.parametrize("hinge", [hinge_by_result, hinge_by_operand])
@pytest.mark.sweep
def test_a_tie_inside_a_rule_is_seen(hinge, method):
    square = tj.derivatives(lambda x: hinge(x * x), 0.0, 2, method)
    assert square[2] == 2 and square.status == 0
    assert tj.derivatives(hinge, 0.0, 1, method).status == tj.Status.NONSMOOTH


@pytest.mark.slow
def test_a_cut_that_is_crossed_beyond_the_order_is_seen():
    assert tj.derivatives(lambda x: jnp.log(-1 + 1j * x**3).imag, 0.0, 2).status == tj.Status.NONSMOOTH


@pytest.mark.slow
def test_branches_may_be_nested_deeply_and_read_a_mutable_array():
    def ladder(x, depth=20):
        return jax.lax.cond(x > depth, jnp.cos, functools.partial(ladder, depth=depth - 1), x) if depth else x**2

    def mutable(x):
        stored = jax.new_ref(x)
        return jax.lax.cond(x > 0, lambda: stored[...] ** 2, lambda: stored[...])

    assert tj.derivatives(ladder, 0.5, 2)[2] == tj.expand(mutable, 0.5, 2).data[2] == 2
