"""Quantiles, intervals, sensitivities and the budget."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import taylorjax as tj
from taylorjax.uncertainty import budget


def shortest(law):
    def width(tail):
        return law.ppf(tail + 0.95) - law.ppf(tail)

    tail = optimize.minimize_scalar(width, bounds=(0, 0.05), options={"xatol": 1e-10}).x
    return law.ppf([tail, tail + 0.95])


# f, its inputs, the law of its output, and the error allowed in the symmetric interval, in stds.
LAWS = {
    "a polynomial": (lambda x: jnp.sum(x**2), stats.norm([2, 0]), stats.ncx2(2, 4), 0.002),
    "a kink": (jnp.linalg.norm, stats.norm(np.zeros(12)), stats.chi(12), 0.04),
    "a largest": (jnp.max, stats.uniform(np.zeros(6)), stats.beta(6, 1), 0.04),
    "many skewed inputs": (jnp.sum, stats.expon(np.zeros(40)), stats.gamma(40), 0.01),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.sweep
def test_intervals(name):
    f, inputs, law, tolerance = LAWS[name]
    result = tj.propagate(f, inputs)
    assert_allclose(result.interval(), law.interval(0.95), rtol=0, atol=tolerance * law.std())
    assert_allclose(result.interval(shortest=True), shortest(law), rtol=0, atol=0.04 * law.std())


@pytest.mark.slow
def test_the_quantiles_of_counts_and_of_a_clipped_output_are_their_atoms():
    result = tj.propagate(lambda x: jnp.array([x[0] + x[1], jnp.maximum(x[0] - 1, 0)]), stats.poisson([3, 4]))
    levels = np.array([0.025, 0.1, 0.5, 0.975])
    assert_array_equal(result.quantile(levels).T, [stats.poisson(7).ppf(levels), [0, 0, 2, 6]])
    low, high = result.interval(0.9, shortest=True)
    assert high[0] - low[0] == 8 and stats.poisson(7).cdf(high[0]) - stats.poisson(7).cdf(low[0] - 1) >= 0.9


@pytest.mark.slow
def test_levels_beyond_the_sample_are_refused_and_more_points_reach_them():
    result = tj.propagate(abs, 0.0, std=1.0, num_points=100)
    for level in (0.0, 1.5, 1e-4):
        with pytest.raises(ValueError, match="`q` must be"):
            result.quantile(level)
    assert np.isnan(jax.jit(lambda q: result.quantile(q))(1e-4))
    assert_allclose(tj.propagate(abs, 0.0, std=1.0).quantile(1 - 1e-3), stats.halfnorm.isf(1e-3), rtol=0.005)


@pytest.mark.slow
def test_sobol_indices_of_the_ishigami_function():
    def ishigami(x):
        return jnp.sin(x[0]) + 7 * jnp.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * jnp.sin(x[0])

    result = tj.propagate(ishigami, [stats.uniform(-np.pi, 2 * np.pi)] * 3)
    assert abs(result.std - 3.7208) < 2 * result.std_error
    assert_allclose(result.main_effects, [0.3139, 0.4424, 0], atol=0.005)
    assert_allclose(result.total_effects, [0.5576, 0.4424, 0.2437], atol=0.005)
    assert_allclose(result.shares, [0.4357, 0.4424, 0.1218], atol=0.02)


@pytest.mark.slow
def test_sobol_indices_at_kinks_in_many_inputs():
    a = np.r_[np.full(37, 99), 9, 1, 0]
    result = tj.propagate(lambda x: jnp.prod((abs(4 * x - 2) + a) / (1 + a)), stats.uniform(np.zeros(40)))
    parts = 1 / 3 / (1 + a) ** 2
    whole = np.prod(1 + parts)
    assert_allclose(result.main_effects, parts / (whole - 1), atol=0.01)
    assert_allclose(result.total_effects, parts * whole / (1 + parts) / (whole - 1), atol=0.01)


@pytest.mark.slow
def test_f_is_evaluated_only_for_what_is_asked():
    counts = []

    def counted(x):
        counts.append(len(np.atleast_2d(x)))
        return np.abs(x).sum(axis=-1)

    def f(x):
        return jax.pure_callback(counted, jax.typeof(x[0]), x, vmap_method="expand_dims")

    result = tj.propagate(f, np.zeros(3), std=1.0, num_points=256)
    assert result.status & ~tj.Status.NOT_CONVERGED == 0 and 256 <= sum(counts) < 300
    assert_allclose(result.main_effects, 1 / 3, atol=0.02)
    before = sum(counts)
    assert_allclose(result.total_effects, 1 / 3, atol=0.02)
    assert sum(counts) == before > 2048


@pytest.mark.slow
def test_many_inputs_need_no_matrix():
    result = tj.propagate(lambda x: jnp.mean(jnp.maximum(x, 0)), np.ones(5000), std=0.3, num_points=1024)
    each = stats.truncnorm(-1 / 0.3, np.inf, 1, 0.3)
    first, second = (stats.norm.cdf(1 / 0.3) * each.moment(k) for k in (1, 2))
    assert result.status == 0 and abs(result.mean - first) < 3 * result.mean_error
    assert_allclose(result.std, ((second - first**2) / 5000) ** 0.5, rtol=0.002)


def scaled(factors, index, x):
    return factors[index] * jnp.abs(x[0]) + x[1]


@pytest.mark.slow
def test_fields_on_demand_survive_vmap_a_scan_and_pickling():
    def run(std):
        return tj.propagate(Partial(scaled, jnp.arange(2000.0), jnp.array(2)), np.zeros(2), std=std, num_points=512)

    one, batch = run(1.0), jax.vmap(run)(jnp.array([1.0, 3.0]))
    assert_allclose(batch.quantile([0.3, 0.6]), np.outer([1, 3], one.quantile([0.3, 0.6])), rtol=1e-6)
    assert_allclose(batch.main_effects, [one.main_effects] * 2, rtol=1e-6)
    assert_allclose(batch.interval()[1], one.interval()[1] * np.array([1, 3]), rtol=1e-6)
    carried = jax.lax.scan(lambda result, _: (result, None), one, length=2)[0]
    assert str(pickle.loads(pickle.dumps(carried))) == str(one)


@pytest.mark.parametrize(
    ("mean", "std", "text"),
    [
        (1.23456, 0.0996, "1.23 +- 0.10"),
        (-0.001, 12.3, "0 +- 12"),
        (123456.0, 1234.0, "123500 +- 1200"),
        (1.60217e-19, 4.56e-23, "1.60217e-19 +- 4.6e-23"),
        (1e14, 9.9999e11, "1.000e14 +- 1.0e12"),
        (2.5, 0.0, "2.5 +- 0"),
        (np.nan, np.nan, "nan +- nan"),
    ],
)
def test_the_std_sets_the_digits(mean, std, text):
    assert budget.headline("f", mean, std, np.full(2, np.nan), 0.95) == f"  f = {text}"


@pytest.mark.slow
def test_the_plots_show_the_density_the_interval_and_the_indices():
    result = tj.propagate(lambda x: {"sum": x["a"] + 2 * x["b"], "a": x["a"]}, {"a": 0.0, "b": 0.0}, std=1.0, order=1)
    left, right = Figure().subplots(2)
    tj.plot.distribution(left, result, output="sum")
    tj.plot.sensitivities(right, result, output=1)
    density, edges, _ = left.patches[0].get_data()
    assert_allclose(density, np.diff(stats.norm(0, 5**0.5).cdf(edges)) / np.diff(edges), atol=0.002)
    assert_allclose(left.patches[1].get_bbox().intervalx, result.interval()[1]["sum"] * np.array([-1, 1]), rtol=1e-3)
    assert_allclose([bar.get_width() for bar in right.patches], [0.8, 0.2, 0.8, 0.2])
    with pytest.raises(ValueError, match="`output` must be"):
        tj.plot.distribution(left, result)
