import gc
import weakref

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import taylorjax as tj

NONFINITE, INACCURATE, NOT_CONVERGED = tj.Status.NONFINITE, tj.Status.INACCURATE, tj.Status.NOT_CONVERGED


def measure(f, surrogate, lower, upper):
    points = np.random.default_rng(0).uniform(lower, upper, (50_000, *np.shape(lower))).astype(np.asarray(lower).dtype)
    mean, variance = map(np.asarray, surrogate(points))
    with np.errstate(invalid="ignore"):
        return abs(mean - np.asarray(jax.jit(jax.vmap(f))(points.astype(float)))), np.sqrt(variance)


def squared_distance(v):
    return (v[0] - 0.31) ** 2 + (v[1] - 0.62) ** 2


SQUARE = [0.0, 0.0], [1.0, 1.0]
MET = {
    "smooth": (lambda v: jnp.exp(v[0]) * jnp.sin(5 * v[1]), *SQUARE, 1e-5, 3),
    "the default order": (lambda v: 1 / (1 + jnp.sum(v**2)), [-1.0] * 3, [1.0] * 3, 1e-4, None),
    "a kink": (lambda v: abs(v[0] - jnp.sin(v[1])), *SQUARE, 1e-2, 2),
    "a kink at the centre": (abs, -1.0, 1.0, 1e-9, 2),
    "a root at the edge": (jnp.sqrt, 0.0, 1.0, 1e-6, None),
    "a narrow bump": (lambda v: jnp.exp(-squared_distance(v) / 2e-5), *SQUARE, 1e-3, 3),
    "a cap on a plain": (lambda v: jnp.maximum(0, 1 - 400 * squared_distance(v)), *SQUARE, 1e-2, 2),
    "a gap in the series": (lambda v: jnp.sum(v**6), [-1.0, -1.0], [1.0, 1.0], 1e-3, 3),
    "an error that is 0 at the corners": (lambda v: ((v[0] + 1j * v[1]) ** 2).real, [-1.0] * 2, [1.0] * 2, 1e-2, 1),
    "order 0": (jnp.tanh, -3.0, 3.0, 1e-2, 0),
    "float32": (lambda v: jnp.sin(3 * v[0]) / (1 + v[1]), np.float32([0, 0]), np.float32([1, 1]), 1e-5, 4),
    "eight variables": (lambda v: jnp.exp(jnp.mean(v)), [0.0] * 8, [1.0] * 8, 1e-2, 2),
}


@pytest.mark.parametrize("name", MET)
@pytest.mark.sweep
def test_the_tolerance_is_met_and_the_error_bars_hold(name):
    f, lower, upper, tolerance, order = MET[name]
    surrogate = tj.approximate(f, lower, upper, tolerance, order=order)
    errors, std = measure(f, surrogate, lower, upper)
    assert surrogate.status == 0 and std.dtype == np.asarray(lower).dtype
    assert np.mean(errors <= tolerance) >= 0.999 and errors.max() <= 2 * tolerance
    assert np.mean(errors <= 1.96 * std) >= 0.95 and np.all(1.96 * std <= 1.001 * tolerance)


# Each case ends with the expected flags, and the fraction of the box on which the tolerance is still met.
MISSED = {
    "a jump": (lambda x: jnp.sin(x) + (x > 0.3), 0.0, 1.0, 1e-6, INACCURATE, 0.9999),
    "a jump along an axis": (lambda v: jnp.sin(v[1]) + (v[0] > 0.3), *SQUARE, 1e-3, INACCURATE, 0.9999),
    "a round jump": (lambda v: jnp.sin(9 * v[0]) + (squared_distance(v) < 0.05), *SQUARE, 1e-3, NOT_CONVERGED, 0.98),
    "a pole": (lambda x: 1 / (x - 0.3), 0.0, 1.0, 1e-3, NOT_CONVERGED, 0.99),
    "a line of poles": (lambda v: 1 / (v[0] + v[1] - 0.7), *SQUARE, 1e-2, NOT_CONVERGED, 0.8),
    "NaN in part": (lambda v: jnp.sqrt(0.2 - squared_distance(v)), *SQUARE, 1e-3, NOT_CONVERGED | NONFINITE, 0.45),
    "NaN at the centre": (lambda x: jnp.sin(x) / x, -1.0, 1.0, 1e-6, NONFINITE, 0.9999),
    "an island in NaN": (lambda x: jnp.sqrt(1e-6 - (x - 0.3) ** 2), 0.0, 1.0, 1e-6, NONFINITE, 0.0015),
    "too few pieces": (lambda v: jnp.sin(20 * v[0] * v[1]), *SQUARE, 1e-9, NOT_CONVERGED, 0),
    "too little precision": (lambda x: jnp.exp(jnp.sin(5 * x)), np.float32(0), np.float32(1), 1e-9, INACCURATE, 0),
}


@pytest.mark.parametrize("name", MISSED)
@pytest.mark.sweep
def test_a_miss_is_flagged_and_the_error_bars_still_hold(name):
    f, lower, upper, tolerance, flags, fraction = MISSED[name]
    surrogate = tj.approximate(f, lower, upper, tolerance, order=3, max_pieces=1500)
    errors, std = measure(f, surrogate, lower, upper)
    assert surrogate.status == flags and surrogate.num_pieces <= 1500
    assert np.mean((errors <= tolerance) & (std < np.inf)) >= fraction
    assert np.all(std[~np.isfinite(errors)] == np.inf)
    missed = errors > tolerance
    assert np.sum(errors[missed] > 1.96 * std[missed]) <= 0.05 * np.sum(missed)


def cube(scale, x):
    return scale * x**3


@settings(max_examples=5)
@given(st.floats(1, 1e3), st.floats(1e-6, 1e-2))
def test_a_cube_takes_the_pieces_that_its_remainder_needs(scale, tolerance):
    """At order 2, a piece of half-width h errs by scale · h³."""
    surrogate = tj.approximate(Partial(cube, jnp.asarray(scale)), -1.0, 1.0, tolerance, order=2)
    halvings = np.log2(scale / tolerance) / 3
    assert np.ceil(halvings - 1e-6) <= np.log2(surrogate.num_pieces) <= np.ceil(halvings + 1e-6)


def on_trees(p):
    return {"fine": jnp.sin(4 * p["x"]), "coarse": jnp.exp(3 * p["y"])}


@pytest.fixture(scope="module")
def surrogate():
    return tj.approximate(on_trees, 0.0, {"x": 1.0, "y": 1.0}, {"fine": 1e-5, "coarse": np.inf}, order=2)


def test_each_output_has_its_tolerance_and_only_the_axis_that_matters_is_halved(surrogate):
    points = {"x": jnp.linspace(0, 1, 999), "y": jnp.linspace(1, 0, 999)}
    assert surrogate.status == 0 and surrogate.num_pieces <= 64
    assert_allclose(surrogate.mean(points)["fine"], on_trees(points)["fine"], atol=1e-5)


def test_queries_under_transformations(surrogate):
    def query(surrogate, x):
        mean, variance = surrogate({"x": x, "y": 0.5})
        return mean["fine"] + variance["fine"]

    xs = jnp.array([0.0, 1 / 128, 0.3, 1.0])
    slopes = jax.jit(jax.vmap(jax.grad(query, 1), (None, 0)))(surrogate, xs)
    assert_allclose(slopes, 4 * np.cos(4 * xs), atol=1e-2)
    assert all(np.all(np.isfinite(leaf)) for leaf in jax.tree.leaves(jax.grad(query)(surrogate, 0.3)))


def test_the_variance_is_infinite_outside_the_box(surrogate):
    variance = surrogate.variance({"x": jnp.array([0, 1, -1e-9, 1e200, np.nan]), "y": 1.0})["fine"]
    assert_array_equal(variance == np.inf, [False, False, True, True, True])


def test_pictures(surrogate):
    left, right = matplotlib.figure.Figure().subplots(1, 2)
    tj.plot.pieces(left, surrogate)
    areas = [np.prod(path.get_extents().size) for path in left.collections[0].get_paths()]
    assert len(areas) == surrogate.num_pieces and sum(areas) == 1
    post = tj.calibrate(tj.Derivatives.from_values([0.0, 0.0], np.arange(6.0), 2), 1)
    mesh = tj.plot.std_map(right, post, [1.0, 2.0, 3.0], [4.0, 5.0], tolerance=1.0)
    assert_allclose(mesh.get_array()[0, 2], post.std([3.0, 4.0]))
    mesh = tj.plot.std_map(right, surrogate, [0.1, 0.9], [0.2, 0.8])
    grid = {"x": np.array([0.1, 0.9, 0.1, 0.9]), "y": np.array([0.2, 0.2, 0.8, 0.8])}
    assert_allclose(mesh.get_array().max(), max(map(np.max, jax.tree.leaves(surrogate.std(grid)))))
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in (left, right)] == [("x", "y")] * 2


def test_a_band_is_labelled_with_its_level_and_needs_one_variable(surrogate):
    ax, post = matplotlib.figure.Figure().subplots(), tj.calibrate(tj.Derivatives.from_values(0.0, np.ones(3), 2), 1)
    tj.plot.band(ax, post, [0.0, 1.0], level=0.997)
    assert ax.get_legend_handles_labels()[1] == ["mean", "99.7% interval"]
    with pytest.raises(ValueError, match="expand a slice"):
        tj.plot.band(ax, surrogate, {"x": np.ones(2), "y": 0.5})


def test_it_holds_nothing_of_f_and_shows_progress_if_asked(capsys):
    data = jnp.ones(1000)
    watched = weakref.ref(data)
    surrogate = tj.approximate(
        Partial(lambda data, x: x * x * jnp.mean(data), data), 0.0, 1.0, 0.01, order=1, progress=True
    )
    del data
    gc.collect()
    assert watched() is None and f"{surrogate.num_pieces} pieces" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "error", "text"),
    [
        ({"upper": [1.0, 0.0]}, ValueError, "below `upper`"),
        ({"upper": [1.0, np.inf]}, ValueError, "`upper` must be finite"),
        ({"upper": [1.0, 1.0, 1.0]}, ValueError, "`upper` must be a scalar"),
        ({"tolerance": 0.0}, ValueError, "`tolerance`"),
        ({"tolerance": np.nan}, ValueError, "`tolerance`"),
        ({"tolerance": [1.0, 1.0, 1.0]}, ValueError, "`tolerance`"),
        ({"max_pieces": 0}, ValueError, "`max_pieces`"),
        ({"order": 1.5}, TypeError, "`order`"),
    ],
)
def test_bad_input(changes, error, text):
    with pytest.raises(error, match=text):
        tj.approximate(**{"f": jnp.sin, "lower": [0.0, 0.0], "upper": [1.0, 1.0], "tolerance": 0.1} | changes)


def test_it_is_not_built_under_jit():
    with pytest.raises(TypeError, match="builds on the host"):
        jax.jit(lambda c: tj.approximate(lambda x: c * x, 0.0, 1.0, 0.1))(1.0)


NARROW = {
    "a series that underflows": (lambda x: x**4 * jnp.exp(-x) / 24, 0.0, 1e6, np.linspace(0, 30, 301)),
    "a peak on a slope": (lambda x: x / 1e6 + jnp.exp(-((x - 3e5) ** 2)), 0.0, 1e6, 3e5 + np.linspace(-5, 5, 101)),
    "a series that overflows": (lambda x: 1 / jnp.cosh(1500 * (x - 0.7)) ** 6, -1.0, 1.0, np.linspace(0.69, 0.71, 201)),
    "a peak in a plane": (
        lambda v: jnp.exp(-jnp.sum((v - 70) ** 2)),
        *([-1e4, -1e4], [1e4, 1e4], 70 + np.random.default_rng(0).normal(size=(200, 2))),
    ),
}


@pytest.mark.parametrize("name", NARROW)
@pytest.mark.sweep
def test_a_feature_is_found_where_the_series_is_out_of_range(name):
    f, lower, upper, near = NARROW[name]
    surrogate, xs = tj.approximate(f, lower, upper, 1e-3), np.concatenate([near, np.linspace(lower, upper, 101)])
    assert surrogate.status == 0
    assert np.max(abs(surrogate.mean(xs) - jax.vmap(f)(xs))) <= 1.1e-3
