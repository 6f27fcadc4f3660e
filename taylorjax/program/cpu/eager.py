"""Chooses XLA options that shorten compilation, for small calls made outside any JAX transformation.

Only such a call is compiled on its own, so only there can the library set the options.
"""

import enum
from collections.abc import Callable

import jax
import numpy as np
from jax.extend import core

from taylorjax.layout import PyTree

# JAX 0.10 still has XLA's older code generator, which compiles in under two thirds of the time. Later releases
# have dropped it.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
# The older generator's scatters run slowly, so it is used only up to this many input elements, where compilation
# takes nearly all the time.
_MAX_QUICK_ELEMENTS = 2**15
# Unoptimised code runs several times slower. That is negligible for one query point, up to this many input elements.
_MAX_UNOPTIMISED_ELEMENTS = 2**12


class Context(enum.Enum):
    """The innermost JAX transformation around a call."""

    EAGER = enum.auto()  # none: the call is eager
    TRACED = enum.auto()  # any but `vmap`
    MAPPED = enum.auto()  # `vmap`


def current_context() -> Context:
    with core.take_current_trace() as trace:
        return {"EvalTrace": Context.EAGER, "BatchTrace": Context.MAPPED}.get(type(trace).__name__, Context.TRACED)


def jit(
    function: Callable[..., PyTree], static_argnames: tuple[str, ...], is_trivial: bool = False
) -> Callable[..., PyTree]:
    """`jax.jit` that compiles small eager calls quickly. With `is_trivial`, those are not optimised at all."""
    plain = jax.jit(function, static_argnames=static_argnames)
    options = _OLDER_GENERATOR | ({"xla_backend_optimization_level": 0} if is_trivial else {})
    if not options:
        return plain
    quick = jax.jit(function, static_argnames=static_argnames, compiler_options=options)

    def call(*args: PyTree, **kwargs: PyTree) -> PyTree:
        if current_context() is not Context.EAGER:
            return plain(*args, **kwargs)
        size = sum(x.size for x in jax.tree.leaves((args, kwargs)) if isinstance(x, jax.Array | np.ndarray))
        return (quick if size <= (_MAX_UNOPTIMISED_ELEMENTS if is_trivial else _MAX_QUICK_ELEMENTS) else plain)(
            *args, **kwargs
        )

    return call
