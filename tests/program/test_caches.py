"""The caches never mistake one function for another, and keep none of the user's objects alive."""

import dataclasses
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import taylorjax as tj


def value(f, a=1.0):
    return tj.derivatives(f, a, 1)[0]


def with_slope(slope):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda primals, tangents: (identity(*primals), slope(*primals) * tangents[0]))
    return identity


@pytest.mark.parametrize("size", [3, 100])
@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: lambda x: f(x) + 0])
def test_a_refilled_array(size, wrap):
    array = np.ones(size)
    for fill in (1, 2):
        array[:] = fill
        assert value(wrap(jax.jit(lambda x: jnp.sum(x * x * array)))) == fill * size


def test_partials_that_compare_equal():
    @dataclasses.dataclass(eq=False)
    class Model:
        c: float

        def f(self, x):
            return self.c * x

    model = Model(0.0)
    for model.c in (1.0, 2.0):
        assert value(Partial(model.f)) == value(model.f) == model.c
    assert [value(Partial(jnp.arctan2, zero), -1.0) for zero in (0.0, -0.0)] == [np.pi, -np.pi]


def test_rules_from_one_factory():
    def make(curvature):
        slope = with_slope(lambda x: curvature)
        return with_slope(lambda x: slope(x))

    first, second = make(2.0), make(5.0)
    assert_allclose(tj.derivatives(lambda x: jnp.stack([first(x), second(x)]), 1.0, 2)[2], [2, 5])
    assert [tj.derivatives(f, 1.0, 2)[2] for f in (first, second)] == [2, 5]


def test_a_rule_on_a_known_function_is_obeyed():
    for known in (jax.nn.relu, jnp.sinc, jax.nn.softplus):
        f = jax.custom_jvp(known)
        f.defjvps(lambda tangent, _, x: 3 * tangent)
        assert tj.derivatives(f, 0.5, 1)[1] == 3


def test_a_rule_is_not_lost():
    triple = with_slope(lambda x: 3.0)
    with jax.disable_jit():
        assert_allclose(tj.derivatives(lambda x: jnp.sin(x) + jnp.sin(triple(x)), 0.5, 1)[1], 4 * np.cos(0.5))
    with pytest.raises(ValueError, match="custom derivative rule"):
        tj.derivatives(lambda x: jnp.sin(triple(x)), 0.5, 1, "jet")


def test_functions_that_differ_in_a_context():
    def noise(x):
        return x * jax.random.normal(jax.random.key(0), (4,))

    for setting in (True, False):
        with jax.threefry_partitionable(setting):
            assert_allclose(value(noise), noise(1.0))
        inside = jax.threefry_partitionable(setting)(lambda x: noise(x))
        assert_allclose(value(inside), inside(1.0))


def test_a_reference_is_read_at_every_call():
    cell = jax.new_ref(2.0)

    def f(x):
        return cell[...] * x * x

    for g in (f, jax.jit(f)):
        for content in (2.0, 3.0):
            cell[...] = content
            assert tj.derivatives(g, 1.0, 2)[2] == 2 * content

    def writes(x):
        cell[...] = x
        return x

    with pytest.raises(ValueError, match="writes"):
        value(writes)


def in_a_rule(array):
    triple = with_slope(lambda x: array[0])
    return lambda x: triple(x) ** 2


def in_an_inner_jit(array):
    inner = jax.jit(lambda x: jnp.sum(x * x * array))
    return lambda x: inner(x) + 1


@pytest.mark.parametrize(
    "close_over",
    [
        lambda array: lambda x: jax.nn.relu(jnp.sum(x * x * array)),
        lambda array: jax.jit(lambda x: jnp.sum(x * x * array)),
        lambda array: Partial(lambda x: jnp.sum(x * x * array)),
        in_a_rule,
        in_an_inner_jit,
    ],
)
@pytest.mark.slow
def test_nothing_is_kept_alive(close_over):
    array = jnp.ones(100)
    f, alive = close_over(array), weakref.ref(array)
    assert np.isfinite(tj.expand(f, 1.0, 1, prior_mean=f).mean(1.5))
    del f, array
    for _ in range(4):
        gc.collect()
    assert alive() is None


def compilations(caplog, run):
    run(1.0)
    with jax.log_compiles():
        run(2.0)
    return [record for record in caplog.records if "Compiling" in record.message]


def test_new_weights_do_not_compile_again(caplog):
    def run(seed):
        tj.derivatives(eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(int(seed))), np.ones(2), 1)

    assert not compilations(caplog, run)


def test_a_function_with_a_rule_of_its_own_compiles_once(caplog):
    f = in_a_rule(jnp.ones(3))
    assert not compilations(caplog, lambda a: tj.derivatives(f, a, 1))


def test_the_line_search_compiles_once_outside_jit(caplog):
    search = tj.optim.scale_by_taylor_linesearch(2)

    def loss(x):
        return jnp.sum(jax.nn.relu(x) ** 2)

    def run(start):
        x = jnp.full(2, start)
        updates, _ = search.update(-x, search.init(x), x, value=loss(x), grad=2 * x, value_fn=loss)
        assert loss(optax.apply_updates(x, updates)) < loss(x)

    assert not compilations(caplog, run)
