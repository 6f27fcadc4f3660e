import os
import pathlib
import subprocess
import sys
import textwrap

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import taylorjax as tj


def f(x):
    return jnp.tanh(jnp.sum(x * x)) / (2 + jnp.sin(x[0]))


def std_nearby(a):
    return tj.expand(f, a, 2).std(a + 0.1)


def test_working_memory_does_not_grow_with_the_number_of_chunks():
    chunked = jax.jit(lambda points: jax.lax.map(std_nearby, points, batch_size=1000))
    small, large = (
        chunked.lower(jax.ShapeDtypeStruct((count, 2), float)).compile().memory_analysis().temp_size_in_bytes
        for count in (10**5, 10**6)
    )
    assert large <= 1.1 * small


@pytest.mark.slow
def test_sharded_points_need_no_traffic_between_devices():
    script = """
        import re, jax, numpy as np
        from jax.sharding import NamedSharding, PartitionSpec
        jax.config.update("jax_num_cpu_devices", 4)
        jax.config.update("jax_enable_x64", True)
        from test_scale import std_nearby

        points = np.random.default_rng(0).normal(size=(64, 2))
        mesh = jax.make_mesh((4,), ("points",), (jax.sharding.AxisType.Auto,))
        sharded = jax.device_put(points, NamedSharding(mesh, PartitionSpec("points")))
        many = jax.jit(jax.vmap(std_nearby))
        compiled = many.lower(sharded).compile()
        assert not re.search("all-(gather|reduce|to-all)|collective-permute|reduce-scatter", compiled.as_text())
        assert compiled(sharded).sharding.shard_shape((64,)) == (16,)
        np.testing.assert_allclose(compiled(sharded), many(points), rtol=1e-12)
    """
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True, env=environment)


@pytest.mark.slow
def test_every_way_to_shard():
    command = [sys.executable, "-m", "pytest", "-q", pathlib.Path(__file__).with_name("sharded.py")]
    done = subprocess.run(command, env={**os.environ, "JAX_NUM_CPU_DEVICES": "4"}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:]


@pytest.mark.slow
def test_the_main_paths_lower_for_accelerators():
    search = tj.optim.scale_by_taylor_linesearch()

    def everything(a):
        xs = jnp.ones((3, 2), a.dtype)
        return (
            jax.vmap(jax.grad(std_nearby))(a[None]),
            tj.expand(f, a, 2, kernel=tj.Gaussian(sigma=1.0), noise=0.1).sample(jax.random.key(0), xs, 2),
            tj.filtering.rts_smoother(jnp.sin, f, np.eye(2), 1, a, np.eye(2), np.ones(3)),
            tj.laplace(f, a).log_evidence_error,
            search.update(a, search.init(a), a, value=f(a), grad=a, value_fn=f),
        )

    exported = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])(
        jax.ShapeDtypeStruct((2,), jnp.float32)
    )
    assert exported.platforms == ("cuda", "tpu") and "callback" not in exported.mlir_module()


def test_a_second_call_neither_traces_nor_compiles(caplog):
    @chex.assert_max_traces(n=1)
    def counted(x):
        return f(x)

    tj.expand(counted, [0.1, 0.2], 1)([0.2, 0.3])
    with jax.log_compiles():
        mean, _ = tj.expand(counted, [0.3, 0.4], 1)([0.3, 0.4])
    assert not caplog.records
    assert_allclose(mean, f(np.array([0.3, 0.4])))


def test_closures_that_differ_are_told_apart():
    scales = [2.0, 3.0, jnp.array(4.0), jnp.array(5.0), np.array(6.0)]
    assert [tj.derivatives(lambda x, scale=scale: scale * x, 1.0, 1)[1] for scale in scales] == scales


@pytest.mark.parametrize(("dim", "order"), [(200, 12), (1, 10**6), (10**5, 1), (12, 12)])
def test_oversized_requests_are_refused(dim, order):
    with pytest.raises(ValueError, match=r"`order`.*(limit|at most)"):
        tj.expand(lambda x: jnp.sum(jnp.abs(x)), np.ones(dim), order)


@pytest.mark.parametrize(("dim", "order"), [(4, 8), (12, 3), (7, 4)])
def test_large_polynomials_are_evaluated_right(dim, order):
    rng = np.random.default_rng(dim)
    data = tj.derivatives(lambda x: 1 / (3 + x @ rng.normal(size=dim)), np.zeros(dim), order)
    xs = rng.normal(size=(3, dim))
    want = np.prod(xs[:, None] ** data.indices, axis=-1) @ np.asarray(data.coefficients)
    assert_allclose(tj.condition(tj.Exponential(1.0, 1.0), data).mean(xs), want, rtol=1e-11)
