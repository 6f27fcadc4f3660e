import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import taylorjax as tj
from taylorjax.optim import minimize


def barrier(x, mu, power=1):
    return x - mu * power * jnp.log(x), {"gap": x - mu, "is_large": x > 1}


def test_new_args_are_solved_for_without_compiling(caplog):
    minimize(barrier, 2.0, args=(0.5, 2), has_aux=True)
    with jax.log_compiles():
        result = minimize(barrier, 2.0, args=(1.5, 3), has_aux=True)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    assert_allclose([result.x, result.aux["gap"]], [4.5, 3])
    assert result.status == 0 and result.aux["is_large"].dtype == bool


def test_steps_remember_their_args_and_notice_new_ones():
    def finished(state, **options):
        while not (state := tj.optim.step(barrier, state, **options)).done:
            assert state.num_steps < 30
        return state

    start = tj.optim.init(barrier, 2.0, args=(0.5, 2), has_aux=True)
    assert start.aux["gap"] == 1.5
    first, same = finished(start), finished(start, args=(0.5, 2), has_aux=True)
    assert first.num_steps == same.num_steps
    assert_allclose([first.x, finished(first, args=(4.0, 2)).x], [1, 8])
    with pytest.raises(TypeError, match="`args`"):
        finished(minimize(barrier, 2.0, args=(0.5, 2), has_aux=True))


@pytest.mark.slow
def test_args_may_hold_anything_and_a_changed_object_is_seen():
    def f(x, count, mask, name, link, settings):
        assert name == "fit"
        return jnp.sum((link(x) - jnp.arange(count)[mask] - settings.shift) ** 2)

    settings = types.SimpleNamespace(shift=1.0)
    for settings.shift in (1.0, 4.0):
        result = minimize(f, 0.0, args=(4, np.array([True, False, False, True]), "fit", jnp.exp, settings))
        assert_allclose(result.x, np.log(1.5 + settings.shift))


@pytest.mark.slow
def test_steps_that_are_given_an_opaque_object_each_time_get_past_a_rejection():
    def f(x, settings):
        return (x - 3) ** 2 + settings.weight * jnp.maximum(x - 1, 0) ** 2

    args = (types.SimpleNamespace(weight=100),)
    state = tj.optim.init(f, 0.0, args=args)
    while not (state := tj.optim.step(f, state, args=args)).done:
        assert state.num_steps < 20
    assert_allclose(state.x, 103 / 101)


@pytest.mark.slow
def test_a_count_of_passes_among_the_args_leaves_reverse_mode_open():
    def f(x, factor, count):
        return (jax.lax.fori_loop(0, count, lambda _, y: y * factor, x) - 1) ** 2

    assert_allclose(jax.grad(lambda factor: minimize(f, 1.0, args=(factor, 3)).x)(2.0), -3 / 16)


@pytest.mark.slow
def test_an_equinox_model_comes_back_whole():
    class Model(eqx.Module):
        net: eqx.nn.MLP
        columns: jax.Array
        copies: int
        gain: float

        def __call__(self, x):
            return self.gain * jnp.tile(self.net(x[self.columns]), self.copies).mean()

    def loss(model, xs, ys):
        return jnp.sum((jax.vmap(model)(xs) - ys) ** 2)

    start = Model(eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=jax.random.key(0)), jnp.array([1]), 3, 2.0)
    xs = np.random.default_rng(0).normal(size=(12, 2))
    ys = jax.vmap(jax.tree.map(lambda x: 1.3 * x if eqx.is_inexact_array(x) else x, start))(xs)
    for solve in (minimize, eqx.filter_jit(minimize)):
        result = solve(loss, start, args=(xs, ys), bounds=(-5, 5))
        assert loss(result.x, xs, ys) < 1e-12 and result.grad.gain is None
        assert eqx.tree_equal(*(eqx.filter(each, eqx.is_inexact_array, inverse=True) for each in (start, result.x)))


def test_errors_name_the_cure():
    with pytest.raises(ValueError, match="`has_aux`"):
        minimize(barrier, 1.0, args=(1.0,))
    with pytest.raises(TypeError, match="`args=`"):
        minimize(barrier, 1.0, (1.0,))
    with pytest.raises(ValueError, match="each side like `x0`"):
        minimize(lambda p: p["a"] ** 2, {"a": 1.0}, bounds={"a": (0, 1)})
    with pytest.raises(TypeError, match="`has_aux`"):
        minimize(jnp.cosh, 1.0, has_aux=True)
    with pytest.raises(TypeError, match="`x0`"):
        minimize(jnp.cosh, "one")
    with pytest.raises(TypeError, match="`x0`"):
        minimize(jnp.cosh, {"a": 1.0, "b": 1j})
