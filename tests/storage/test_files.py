import collections
import io
import json
import math
import os
import pathlib
import tracemalloc
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import taylorjax as tj
from taylorjax.errors import PortableOperation
from taylorjax.errors.decisions import portable, slicing

VERSION_1 = pathlib.Path(__file__).parent / "version_1"
Pair = collections.namedtuple("Pair", "left right")
XS = np.array([-0.7, 0.1, 0.45, 0.9])


def branching(x):
    total = jax.lax.scan(lambda c, _: (jnp.clip(c + x, -1, 1), None), 0.0, length=3)[0]
    table = jnp.interp(x, np.array([-1.0, 0.0, 0.5, 1.0]), np.array([0.0, 1.0, 0.0, 2.0]))
    return total + table + jnp.median(jnp.array([x, 1 - x, x * x])) + jnp.log(x + 0.5)


def measured():
    return tj.Derivatives.from_values(0.2, [1.0, 2.0, -1.0, 0.5], 3)


# The release that introduced version 1 saved each of these in version_1/, with its answers at XS in answers.json. Never
# rewrite those files.
RESULTS = {
    "branching": lambda: tj.expand(branching, 0.2, 2),
    "derivatives": lambda: tj.derivatives(lambda x: {"a": Pair(x, [jnp.exp(x)]), "b": (None, jnp.sin(x))}, 0.2, 2),
    "surrogate": lambda: tj.approximate(jnp.log, -1.0, 1.0, 1e-2, order=2, max_pieces=12),
    "float32": lambda: tj.expand(jnp.sqrt, np.float32(0.2), 2, noise=0.01, prior_mean=0.5),
    "gaussian": lambda: tj.condition(tj.Gaussian(1.0, 2.0), measured(), noise=0.1),
    "look-ahead": lambda: tj.calibrate(measured(), 1, kernel=tj.Polynomial(5, lam=1.0)),
    "coefficients": lambda: tj.condition(tj.InnerProductKernel([1, 2, 3.5, 4, 5], 1.0, 1.0), measured()),
    "fourier": lambda: tj.expand_fourier([0.2, 1.0, 0.5], 1, tj.Periodic(2)),
    "hermite": lambda: tj.expand_hermite([0.2, 1.0, 0.5], 2),
}


def answers(thing):
    return [np.asarray(leaf) for leaf in jax.tree.leaves((thing(XS), thing.status))]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.tj"


@pytest.mark.parametrize("name", RESULTS)
def test_files_of_version_1_give_the_numbers_that_they_gave(name):
    expected = json.loads((VERSION_1 / "answers.json").read_text())[name]
    for found, value in zip(answers(tj.load(VERSION_1 / f"{name}.tj")), expected, strict=True):
        assert_allclose(found, value, rtol=1e-5 if name == "float32" else 1e-12)


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.sweep
def test_a_round_trip_changes_nothing(name, path):
    tj.save(path, thing := RESULTS[name]())
    tj.save(path, tj.load(path))
    loaded = tj.load(path)
    assert type(loaded) is type(thing) and repr(loaded) == repr(thing)
    assert jax.tree.structure(loaded(XS)) == jax.tree.structure(thing(XS))
    for found, expected in zip(answers(loaded), answers(thing), strict=True):
        assert found.dtype == expected.dtype
        assert_array_equal(found, expected)


def test_a_batch_with_a_constant_prior(path):
    posts = jax.vmap(lambda c: tj.condition(tj.Szego(1.0, 1.0), measured(), c, noise=1.0))(jnp.array([1.0, 5.0]))
    tj.save(path, posts)
    query = jax.vmap(lambda post: post.mean(0.5))
    assert_array_equal(query(tj.load(path)), query(posts))


def every_operation(m):
    v, i = m[0], jnp.array([2, 0])
    k = jax.lax.convert_element_type(9 * m, np.int32)
    yield [
        getattr(jax.lax, name)(m)
        for name in [*slicing.FUNCTIONS - {"pow"}, "abs", "ceil", "floor", "neg", "sign", "square"]
    ]
    yield [
        getattr(jax.lax, name)(m, m[::-1]) for name in "add atan2 div eq ge gt le lt max min mul ne pow rem sub".split()
    ]
    yield [getattr(jax.lax, name)(k, k) for name in ("shift_left", "shift_right_arithmetic", "shift_right_logical")]
    yield [getattr(jax.lax, name)(m, 1, reverse=True) for name in ("cummax", "cummin", "cumprod", "cumsum")]
    yield [getattr(jnp, name)(m, 1) for name in "all any argmax argmin argsort max min prod sum".split()]
    yield [getattr(v.at[i], name)(v[:2]) for name in ("add", "max", "min", "set")]
    yield [
        jax.lax.reduce_window(m, s * np.inf, op, (2, 2), (1, 1), "SAME")
        for s, op in ((-1, jax.lax.max), (1, jax.lax.min))
    ]
    yield [getattr(jax.extend.core.primitives, f"{name}_to_p").bind(v, v) for name in ("eq", "le", "lt")]
    yield k & k, k | k, k ^ k, ~k, m**3, m @ m.T, jnp.round(m), jax.lax.clamp(0.3, m, 0.6), jnp.signbit(m)
    yield (
        jax.lax.top_k(m, 2),
        jnp.searchsorted(v, 0.3),
        jnp.searchsorted(v, 0.3, "right"),
        jnp.take(v, i + 1),
        m[k[0, 0]],
    )
    yield (
        jnp.pad(m, 1),
        m.ravel(),
        jnp.split(v, [1]),
        jnp.stack([v, v]),
        jnp.unstack(m),
        jnp.tile(v, 2),
        jnp.append(v, v),
    )
    yield jax.lax.dynamic_update_slice(v, v[:1], [k[0, 0]]), jnp.copy(m), jax.grad(lambda x: x * x)(v[0])


def test_every_operation_that_may_be_replayed_has_a_portable_form():
    seen = set()

    def run(jaxpr):
        for eqn in jaxpr.eqns:
            name = eqn.primitive.name
            if name in portable.REPLAYABLE:
                types = [var.aval for var in eqn.invars]
                found = jax.make_jaxpr(PortableOperation.of(name, eqn.params).bind)(*types)
                assert [(x.shape, x.dtype) for x in found.out_avals] == [
                    (x.aval.shape, x.aval.dtype) for x in eqn.outvars
                ]
                assert name in ("add_any", "copy", "convert_element_type") or name in [
                    x.primitive.name for x in found.eqns
                ]
                seen.add(name)
        for inner in jax.extend.core.subjaxprs(jaxpr):
            run(inner)

    run(jax.make_jaxpr(lambda m: list(every_operation(m)))(jnp.ones((2, 3))).jaxpr)
    assert portable.REPLAYABLE - seen <= {"name", "pvary", "reshard", "fusion_barrier", "sharding_constraint"}


class CustomKernel(tj.SeriesKernel):
    def log_coefficient(self, p):
        return 0.0


class Model(eqx.Module):
    weight: jax.Array


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: tj.condition(tj.Szego(1.0, 1.0), measured(), prior_mean=jnp.floor), "`prior_mean`.*tj.calibrate"),
        (lambda: tj.condition(CustomKernel(1.0, 1.0), measured()), "CustomKernel.*Save the data"),
        (lambda: tj.condition(tj.InnerProductKernel(math.factorial, 1.0, 1.0), measured()), "`c` is a function"),
        (lambda: tj.Derivatives.from_values(Model(jnp.ones(1)), [1.0], 0), "Model.*dicts"),
        (lambda: np.ones(3), "`thing` must be"),
        pytest.param(lambda: tj.expand(jnp.sum, np.ones(50), 1), "holds f.*lookahead=0", marks=pytest.mark.slow),
    ],
)
def test_code_is_refused_with_the_cure(make, text, path):
    with pytest.raises(TypeError, match=text):
        tj.save(path, make())
    assert list(path.parent.iterdir()) == []


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def fail(_):
        raise OSError("no space left")

    tj.save(path, measured())
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="no space"):
        tj.save(path, measured().partial(1))
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@settings(max_examples=200)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_damage_gives_an_error_or_changes_nothing(tmp_path_factory, where, change):
    path, content = tmp_path_factory.getbasetemp() / "damaged.tj", bytearray((VERSION_1 / "surrogate.tj").read_bytes())
    at = int(where * len(content))
    content[at] ^= change
    path.write_bytes(content if change else content[:at])
    try:
        loaded = tj.load(path)
    except ValueError as error:
        assert "damaged.tj" in str(error)
    else:
        jax.tree.map(assert_array_equal, loaded, tj.load(VERSION_1 / "surrogate.tj"))


def header(shape, descr="<f8"):
    np.lib.format.write_array_header_1_0(text := io.BytesIO(), {"descr": descr, "fortran_order": False, "shape": shape})
    return text.getvalue()


@pytest.mark.parametrize(
    ("member", "change", "text"),
    [
        ("manifest.json", lambda x: x.replace(b'"version": 1', b'"version": 2'), "version 2.*Upgrade"),
        ("manifest.json", lambda x: x.replace(b"taylorjax", b"other"), "another format"),
        ("manifest.json", lambda x: x.replace(b'"order": 2', b'"order": 999999'), "`order` must be at most"),
        ("manifest.json", lambda x: x.replace(b'"order": 2', b'"order": 3'), "do not fit"),
        ("3.npy", lambda _: header((10**6, 10**6)), "size limit"),
        ("3.npy", lambda _: header((10**8,)), "size that it declares"),
        ("3.npy", lambda _: header((1,), "|O"), "dtype object"),
        ("1.npy", lambda _: header((23, 3)) + np.tile([0.0, 0.0, 1.0], 23).tobytes(), "do not fit"),
    ],
)
def test_files_that_cannot_be_trusted(member, change, text, path):
    with zipfile.ZipFile(VERSION_1 / "surrogate.tj") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == member else old.read(name))
    with pytest.raises(ValueError, match=text):
        tj.load(path)


def test_foreign_files(tmp_path):
    np.savez(tmp_path / "arrays.npz", np.ones(3))
    for path in (tmp_path / "arrays.npz", __file__):
        with pytest.raises(ValueError, match="not a file of"):
            tj.load(path)


def test_float64_is_not_rounded_in_silence():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        tj.load(VERSION_1 / "surrogate.tj")


@pytest.mark.parametrize("key", [np.int64(3), np.str_("a"), np.float32(0.5)])
def test_keys_may_be_numpys_scalars(key, path):
    tj.save(path, tj.derivatives(lambda x: {key: 2 * x[key]}, {key: 1.0}, 1))
    assert tj.load(path)({key: 2.0}) == {key: 4.0}


@pytest.mark.parametrize(
    "f", [lambda x: jnp.sort(jnp.stack([x, 1 - x]))[0], lambda x: x * jnp.argmax(jnp.stack([x, 1 - x]))]
)
@pytest.mark.sweep
def test_a_float32_posterior_opens_with_x64_off(f, path):
    post, xs = tj.expand(f, np.float32(0.2), 1), XS.astype(np.float32)
    tj.save(path, post)
    with jax.enable_x64(False):
        loaded = tj.load(path)
        stds = np.array([loaded.std(xs), jax.jit(jax.vmap(loaded.std))(xs)])
    assert stds[0, -1] > 0.5
    assert_allclose(stds, [post.std(xs)] * 2, rtol=1e-5)


def test_only_an_ordinary_file_that_may_be_written_is_replaced(tmp_path):
    pipe, kept, data = tmp_path / "pipe", tmp_path / "kept", tj.derivatives(jnp.exp, 0.0, 1)
    os.mkfifo(pipe)
    kept.write_text("kept")
    kept.chmod(0o444)
    for target in pipe, kept, tmp_path:
        with pytest.raises(OSError, match="will not be replaced"):
            tj.save(target, data)
    assert pipe.is_fifo() and kept.read_text() == "kept" and len(list(tmp_path.iterdir())) == 2


def test_a_compressed_member_is_refused_before_it_is_read(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("manifest.json", bytes(10**7))
        archive.infolist()[0].file_size = 10
    tracemalloc.start()
    with pytest.raises(ValueError, match="compressed"):
        tj.load(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6
