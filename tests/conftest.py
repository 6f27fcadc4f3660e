import gc
import os
import pathlib

import jax
import mpmath
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite is almost all compilation. CI repeats the accuracy tests on optimised code, which is what users run.
jax.config.update("jax_disable_most_optimizations", os.environ.get("JAX_DISABLE_MOST_OPTIMIZATIONS") != "0")
if jax.config.read("jax_disable_most_optimizations") and jax.__version_info__ < (0, 11):
    # The older code generator compiles in three quarters of the time. Later releases have dropped it.
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
mpmath.mp.dps = 60

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=20)
settings.load_profile("seeded")

MAPS, MOST_MAPS = pathlib.Path("/proc/self/maps"), 25_000


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a `sweep`, every case but the first is slow."""
    seen = set()
    for item in items:
        if item.get_closest_marker("sweep") and item.function in seen:
            item.add_marker("slow")
        seen.add(item.function)


@pytest.fixture(autouse=True)
def release_compiled_code():
    """Each compiled kernel takes memory maps, and XLA crashes when Linux's 65,530 for a process run out."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
        gc.collect()
