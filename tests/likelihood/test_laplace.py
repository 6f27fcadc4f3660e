"""Checks `laplace` against closed forms, quadrature and brute-force profiles. Cases reuse an f to compile less."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.experimental.ode import odeint
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, special, stats

import taylorjax as tj

S, INF = tj.Status, np.inf
Z, RISE = stats.norm.ppf(0.975), stats.chi2.ppf(0.95, 1) / 2
T = np.linspace(0.2, 4, 12)
NOISE = np.random.default_rng(0).normal(size=len(T))
Y = 1 + 2 * T + NOISE
LINE = np.column_stack([T, T**0])
# One-hot values of `role`, which selects how the third parameter enters `polynomial`.
SQUARE, SUM, PRODUCT, UNUSED = np.eye(4)


def polynomial(p, role, y):
    slope = p[0] * (1 + role[2] * (p[2] - 1)) + role[1] * p[2]
    return jnp.sum((slope * T + p[1] + role[0] * p[2] * T**2 - y) ** 2) / 2


def fitted_polynomial(role, lower=-INF, upper=INF, y=Y):
    return tj.laplace(polynomial, [1.0, 0.0, 0.3], args=(role, y), bounds=(np.full(3, lower), np.full(3, upper)))


def least_squares(design, y):
    """The mode, covariance and log evidence."""
    mode, (squares,), *_ = np.linalg.lstsq(design, y)
    cov = np.linalg.inv(design.T @ design)
    return mode, cov, (np.linalg.slogdet(2 * np.pi * cov)[1] - squares) / 2


def gaussian_interval(mode, cov, z=Z):
    return mode + np.outer([-z, z], np.diag(cov) ** 0.5)


def test_a_linear_model_is_exactly_gaussian():
    fit, (mode, cov, evidence) = fitted_polynomial(SQUARE), least_squares(np.column_stack([LINE, T**2]), Y)
    assert fit.status == 0 and fit.log_evidence_error < 1e-9
    assert_allclose(fit.cov, cov, rtol=1e-9)
    assert_allclose([fit.mode, fit.std], [mode, np.diag(cov) ** 0.5], rtol=1e-7)
    assert_allclose(fit.log_evidence, evidence, rtol=1e-9)
    for level in (0.01, 0.95, 1 - 1e-9):
        assert_allclose(fit.interval(level), gaussian_interval(mode, cov, stats.norm.isf((1 - level) / 2)), rtol=1e-6)


@pytest.mark.parametrize(("role", "known"), [(SUM, [1]), (PRODUCT, [1]), (UNUSED, [0, 1])])
def test_undetermined_parameters_leave_the_others_right(role, known):
    fit, (mode, cov, _) = fitted_polynomial(role), least_squares(LINE, Y)
    std, ends = np.full(3, INF), np.outer([-1, 1], np.full(3, INF))
    std[known], ends[:, known] = np.diag(cov)[known] ** 0.5, gaussian_interval(mode, cov)[:, known]
    assert fit.status == S.SINGULAR and fit.log_evidence_error == INF
    assert_allclose([fit.std, np.diag(fit.cov) ** 0.5, *fit.interval()], [std, std, *ends], rtol=1e-5)


def test_equal_bounds_fix_a_parameter():
    fit = fitted_polynomial(SQUARE, [-INF, -INF, 0.5], [INF, INF, 0.5])
    mode, cov, evidence = least_squares(LINE, Y - T**2 / 2)
    assert fit.status == 0 and fit.log_evidence_error < 1e-9
    assert_allclose(fit.cov, np.pad(cov, (0, 1)), rtol=1e-9)
    assert_allclose(fit.interval(), np.column_stack([gaussian_interval(mode, cov), [0.5, 0.5]]), rtol=1e-6)
    assert_allclose(fit.log_evidence, evidence, rtol=1e-9)


@pytest.mark.parametrize("stds_to_bound", [0.5, -1])
def test_a_bound_cuts_its_own_interval_and_bends_the_others(stds_to_bound):
    design = np.column_stack([LINE, T**2])
    mode, cov, evidence = least_squares(design, Y)
    upper = np.array([INF, INF, mode[2] + stds_to_bound * cov[2, 2] ** 0.5])
    fit = fitted_polynomial(SQUARE, upper=upper)
    assert fit.status == S.NONGAUSSIAN and fit.interval()[1][2] == upper[2]
    for end in fit.interval():
        rest = optimize.lsq_linear(design[:, 1:], Y - end[0] * T, (-INF, upper[1:]), method="bvls")
        assert_allclose(rest.cost - fit.value, RISE, rtol=1e-4)
    error = abs(evidence + stats.norm.logcdf(stds_to_bound) - fit.log_evidence)
    assert error < fit.log_evidence_error < 2 * error


def test_data_that_are_not_finite_give_no_numbers():
    fit = fitted_polynomial(SQUARE, y=Y + np.nan)
    assert fit.status & S.NONFINITE and np.isnan([fit.std, *fit.interval()]).all() and np.isnan(fit.log_evidence)
    with pytest.raises(ValueError, match="no profile"):
        tj.plot.profile(Figure().subplots(), fit, 0)


def saturation(p, y, sigma):
    return jnp.sum((p["top"] * T / (p["half"] + T) - y) ** 2) / (2 * sigma**2)


def fitted_saturation(sigma, noise=NOISE):
    y = 2 * T / (1.5 + T) + sigma * noise
    return tj.laplace(saturation, {"half": 1.5, "top": 2.0}, args=(y, sigma)), y


def profile_of_half(half, y, sigma):
    shape = T / (half + T)
    return (y @ y - (shape @ y) ** 2 / (shape @ shape)) / (2 * sigma**2)


@given(st.floats(0.005, 0.6), st.integers(0, 1000), st.sampled_from([0.6827, 0.95, 0.999]))
def test_intervals_match_a_brute_force_profile(sigma, seed, level):
    fit, y = fitted_saturation(sigma, np.random.default_rng(seed).normal(size=len(T)) / 2)
    mode, want = float(fit.mode["half"]), []

    def excess(half):
        return profile_of_half(half, y, sigma) - float(fit.value) - stats.chi2.ppf(level, 1) / 2

    for grid in (np.linspace(mode, -0.199, 300), mode + np.append(0, np.geomspace(1e-3, 1e9, 300))):
        first = next((i for i, half in enumerate(grid) if excess(half) > 0), None)
        want.append(INF if first is None else optimize.brentq(excess, grid[first - 1], grid[first]))
    got = np.array([end["half"] for end in fit.interval(level)])
    assert_allclose(got - mode, np.array(want) - mode, rtol=2e-3)


@pytest.mark.parametrize("sigma", [0.02, 0.04, 0.05, 0.06, 0.2])
def test_the_flag_is_set_from_a_quarter_of_a_std(sigma):
    fit = fitted_saturation(sigma)[0]
    low, high = fit.interval()
    off = max(abs(abs(end[k] - fit.mode[k]) / fit.std[k] - Z) for end in (low, high) for k in low)
    assert fit.status == (S.NONGAUSSIAN if off > 0.25 else 0) and (off > 0.25) == (sigma > 0.045)


def test_a_fit_prints_draws_and_pickles():
    fit, y = fitted_saturation(0.7)
    assert str(fit).splitlines() == [
        "Laplace",
        "  parameter  mode  std   95% interval",
        "  half       0.56  0.84  [-0.06, 78.37]",
        "  top        1.49  0.55  [0.79, 34.86]",
        "  value: 2.7445",
        "  status: NONGAUSSIAN",
    ]
    tj.plot.profile(ax := Figure().subplots(), fit, "half")
    xs, rises = ax.lines[0].get_data()
    assert len(xs) > 40 and xs[0] < fit.interval()[0]["half"]
    assert_allclose(rises + fit.value, [profile_of_half(x, y, 0.7) for x in xs], atol=1e-3)
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy) == str(fit) and copy.log_evidence == fit.log_evidence
    with pytest.raises(ValueError, match="pickled"):
        copy.interval(0.5)


def test_bad_arguments_are_named():
    fit = fitted_saturation(0.1)[0]
    for level in (95, 0, np.nan, [0.5, 0.9]):
        with pytest.raises(ValueError, match="`level`"):
            fit.interval(level)
    with pytest.raises(ValueError, match=r"`parameter`.*'half', 'top'"):
        tj.plot.profile(Figure().subplots(), fit)
    with pytest.raises(ValueError, match="`f` must return one number"):
        tj.laplace(jnp.sin, [1.0, 2.0])


def test_a_traced_or_batched_fit_prints():
    texts = []

    def traced(sigma):
        texts.append(repr(fit := fitted_saturation(sigma)[0]))
        return fit

    shapes = jax.eval_shape(jax.vmap(traced), jnp.ones(3))
    texts += [repr(jax.tree.map(fill, shapes)) for fill in (lambda x: x, lambda x: 0, lambda x: None)]
    assert all(text.startswith("Laplace") and "Tracer" not in text for text in texts)


def mixed_log_gammas(x, shapes, matrix):
    return jnp.sum(jnp.exp(matrix @ x) - shapes * (matrix @ x))


@pytest.mark.slow
@given(st.floats(1, 300), st.integers(0, 1000))
def test_the_evidence_has_stirlings_correction(least_shape, seed):
    rng = np.random.default_rng(seed)
    shapes, matrix = least_shape * rng.uniform(1, 2, 4), np.eye(4) + rng.normal(size=(4, 4)) / 4
    fit = tj.laplace(mixed_log_gammas, np.zeros(4), args=(shapes, matrix))
    stirling = (shapes - 0.5) * np.log(shapes) - shapes + np.log(2 * np.pi) / 2 + 1 / (12 * shapes)
    assert_allclose(fit.log_evidence, stirling.sum() - np.linalg.slogdet(matrix)[1], atol=1e-7)
    assert abs(np.sum(stirling - special.gammaln(shapes))) < fit.log_evidence_error < np.sum(1 / shapes**2)


def robust_location(x, y):
    return jnp.sum(jnp.log1p((y - x) ** 2)) + x**2 / 50


@pytest.mark.slow
def test_the_error_of_the_evidence_covers_quadrature_for_a_batch():
    ys = np.random.default_rng(0).normal(size=(40, 5)) * 0.7
    ys[3, 0] = np.nan
    fits = jax.vmap(lambda y: tj.laplace(robust_location, 0.0, args=(y,)))(ys)
    assert "NONFINITE|NOT_CONVERGED (1)" in str(fits)
    grid, is_good = np.linspace(-30, 30, 6001), np.arange(40) != 3
    values = np.log1p((ys[is_good, None] - grid[:, None]) ** 2).sum(axis=2) + grid**2 / 50
    errors = abs(np.log(integrate.trapezoid(np.exp(-values), grid)) - fits.log_evidence[is_good])
    ratios = errors / fits.log_evidence_error[is_good]
    assert ratios.max() < 1.96 and np.median(ratios) > 0.3


@pytest.mark.slow
def test_every_field_has_the_derivatives_of_its_differences():
    def fields(change):
        # At the upper end of the interval of "top", the nuisance parameter "half" is on its bound.
        bounds = -INF, {"half": 1.9 + change[1], "top": INF}
        y = 2 * T / (1.5 + T) + 0.1 * NOISE + change[0] * T
        fit = tj.laplace(saturation, {"half": 1.5, "top": 2.0}, args=(y, 0.1), bounds=bounds)
        return jnp.hstack(jax.tree.leaves((fit.mode, fit.value, fit.std, fit.interval(), fit.log_evidence)))

    differences = [(fields(h) - fields(-h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    assert_allclose(jax.jacrev(fields)(np.zeros(2)).T, differences, rtol=2e-3, atol=1e-5)


def pitchfork(p):
    """For |x| > 1 the minimum in y leaves 0, where its gradient stays 0. The profile is x²/2 − (x² − 1)²/64."""
    return p[0] ** 2 / 2 + (1 - p[0] ** 2) * p[1] ** 2 / 2 + 4 * p[1] ** 4


FORK = optimize.brentq(lambda x: x**2 / 2 - (x**2 - 1) ** 2 / 64 - RISE, 1, 3)
CUBIC = optimize.brentq(lambda x: x**2 / 2 - x**3 / 3 - RISE, -3, 0)
HUBER = 2 * RISE + 0.25
# Each case has f, the start, the first parameter's interval, and flags that must be set.
HARD = {
    "a pitchfork": (pitchfork, [0.1, 0.0], (-FORK, FORK), 0),
    "Huber's loss": (lambda x: jnp.where(abs(x) < 0.5, x**2, abs(x) - 0.25) / 2, 1.0, (-HUBER, HUBER), S.NONGAUSSIAN),
    "a kink": (lambda x: abs(x) + x**2 / 2, 0.0, np.array([-1, 1]) * ((1 + 2 * RISE) ** 0.5 - 1), S.NONSMOOTH),
    "a jump": (lambda x: x**2 / 2 + 5 * (x > 1), 0.3, (-Z, 1), S.NONGAUSSIAN),
    "the domain's edge": (lambda x: (jnp.sqrt(x) - 1) ** 2 / 2, 2.0, (0, (1 + Z) ** 2), S.NONGAUSSIAN),
    "no curvature": (lambda x: x**4, 1.0, (-(RISE**0.25), RISE**0.25), S.SINGULAR),
    "a lower minimum": (lambda x: x**2 / 2 - x**3 / 3, 0.1, (CUBIC, INF), S.NO_MINIMUM),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_what_the_series_at_the_mode_cannot_see(name):
    f, start, ends, flags = HARD[name]
    fit = tj.laplace(f, start)
    assert fit.status & flags == flags
    assert_allclose([np.ravel(end)[0] for end in fit.interval()], ends, atol=2e-3)


@pytest.mark.slow
def test_float32_follows_the_series_where_a_constant_hides_the_values():
    def f(x, constant):
        return constant + jnp.exp(x) - 40 * x

    want = np.log(-40 * special.lambertw(-np.exp(-1 - RISE / 40), [0, -1]).real)
    with jax.numpy_dtype_promotion("strict"):
        for constant, status in ((0.0, 0), (1e7, S.INACCURATE)):
            fit = tj.laplace(f, np.float32(1), args=(np.float32(constant),))
            assert fit.status == status and fit.std.dtype == fit.interval()[0].dtype == np.float32
            assert_allclose(fit.interval(), want, atol=0.01 * (want[1] - want[0]))


@pytest.mark.slow
def test_a_plateau_that_the_data_do_not_reach_has_only_a_lower_limit():
    """On the way to an infinite EC50, the plateau would overflow float32."""
    doses = np.repeat(np.float32([0.01, 0.1, 0.3, 1, 3, 10]), 2)
    y = np.float32(100 / (1 + 100 / doses) + np.random.default_rng(0).normal(size=12))

    def cost(log_ec50, top=None):
        shape = 1 / (1 + jnp.exp(log_ec50) / doses)
        return jnp.sum(((shape @ y / (shape @ shape) if top is None else top) * shape - y) ** 2) / 2

    fit = tj.laplace(lambda p: cost(*p), np.float32([3, 50]))
    low, high = fit.interval()
    assert_array_equal(high, INF)
    assert_allclose(low[0], optimize.brentq(lambda x: cost(x) - fit.value - RISE, 0, fit.mode[0]), rtol=1e-3)


@pytest.mark.slow
def test_an_ode_gives_the_intervals_of_its_solution():
    def f(rate):
        y = odeint(lambda y, t, p: -p["rate"] * y, 1.0, jnp.array([0.0, 1.0]), {"rate": rate})[1]
        return (y - 0.5) ** 2 / (2 * 0.1**2)

    fit = tj.laplace(f, 1.0)
    assert_allclose(fit.interval(), -np.log([0.5 + 0.1 * Z, 0.5 - 0.1 * Z]), rtol=1e-4)
    assert_array_equal(fit.status, S.NONGAUSSIAN)
