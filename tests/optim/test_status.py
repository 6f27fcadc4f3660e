"""Status 0 means a minimum, found with derivatives that can be trusted."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import taylorjax as tj

T = np.linspace(1500, 1600, 101)
STALLED = tj.Status.NOT_CONVERGED | tj.Status.STALLED


def peak_misfit(p, constant=0.0):
    t = T.astype(p.dtype)
    return constant + jnp.sum(
        (p[0] * jnp.exp(-((t - p[1]) ** 2) / (2 * p[2] ** 2)) - 2 * jnp.exp(-((t - 1550) ** 2) / 18)) ** 2
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.sweep
def test_a_plateau_is_no_minimum(dtype):
    starts = np.array([[1, 1520, 2], [1, 1510, 1], [1, 1480, 2], [1, 1400, 2], [3, 1590, 0.5], [1, 1548, 2]], dtype)
    *lost, found = (tj.optim.minimize(peak_misfit, start, args=0.0) for start in starts)
    assert [int(each.status) for each in lost] == [STALLED] * len(lost) and all(each.done for each in lost)
    for result in found, tj.optim.minimize(peak_misfit, starts[-1], args=1e6):
        assert result.status == 0
        assert_allclose(abs(result.x), [2, 1550, 3], rtol=1e-4)


@pytest.mark.parametrize(
    ("f", "status"),
    [
        (lambda v: jnp.exp(-1000 * v[0]) + v[1] ** 2, STALLED),
        (lambda v: jax.nn.softplus(-1000 * v[0]) + v[1] ** 2, STALLED),
        (lambda v: 1 + jnp.cosh(v[1]), 0),
        (lambda v: 1 + jnp.maximum(jnp.tanh(v[0]) - 0.9, 0) ** 2 + v[1] ** 2, 0),
        (lambda v: 1 + (v[1] - 2) ** 2 + jax.nn.sigmoid(-500 * v[1]), 0),
        (lambda v: 1 + v[0] ** 4 + v[1] ** 2, 0),
    ],
)
@pytest.mark.sweep
def test_a_flat_variable_counts_only_if_its_series_has_underflowed(f, status):
    assert tj.optim.minimize(f, [1.0, 1.0]).status == status


def cancelling(x):
    return jnp.where(x == 0, 1, jnp.expm1(x) / x) + 1e3 * (x - 2.5e-4 - 1e-7) ** 2


def bisected(x):
    def halve(bracket):
        middle = sum(bracket) / 2
        return jnp.where(middle**2 < x, middle, bracket[0]), jnp.where(middle**2 < x, bracket[1], middle)

    return jax.lax.while_loop(lambda bracket: bracket[1] - bracket[0] > 1e-12, halve, (0.0, 4.0))[0] + (x - 2) ** 2


@pytest.mark.parametrize(("f", "status"), [(cancelling, tj.Status.INACCURATE), (bisected, tj.Status.NOT_CONVERGED)])
@pytest.mark.sweep
def test_the_minimiser_passes_on_the_flags_of_its_derivatives(f, status):
    result = tj.optim.minimize(f, 1.0)
    assert tj.derivatives(f, result.x, 2).status == status and result.status & status and result.done


@pytest.mark.slow
def test_so_does_the_line_search():
    solver, x = optax.chain(optax.sgd(1.0), tj.optim.scale_by_taylor_linesearch()), jnp.array(1e-5)
    value, grad = jax.value_and_grad(cancelling)(x)
    state = solver.update(grad, solver.init(x), x, value=value, grad=grad, value_fn=cancelling)[1][-1]
    assert state.status & tj.Status.INACCURATE


def bowl(v):
    return jnp.sum((v - jnp.array([2.0, -1.0])) ** 2)


@pytest.mark.parametrize("bounds", [[[0, 1], [0, 1]], ([0, 1], [0, 1]), [[0, 1], [0, 5]], [[0, None], [0, None]]])
def test_a_pair_for_each_variable_is_refused_with_the_right_form(bounds):
    with pytest.raises(ValueError, match=r"\(\[low_0, low_1\], \[high_0, high_1\]\)"):
        tj.optim.minimize(bowl, [0.5, 0.5], bounds=bounds)


def test_bounds_may_be_scipys_and_promotion_strict():
    with jax.numpy_dtype_promotion("strict"):
        for bounds in scipy.optimize.Bounds(0, 1), scipy.optimize.Bounds([0, 0], [1, np.inf]), [[0, 0], [1, 1]]:
            result = tj.optim.minimize(bowl, [0.5, 0.5], bounds=bounds)
            assert result.status == 0 and result.x.tolist() == [1, 0]
