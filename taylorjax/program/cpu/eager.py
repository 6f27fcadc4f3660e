"""A call from outside any transformation is compiled on its own, so the options of that compilation are ours to set."""

import enum
from collections.abc import Callable

import jax
import numpy as np
from jax.extend import core

from taylorjax.layout import PyTree

# JAX 0.10 still has XLA's older code generator, which takes under two thirds of the time. Later releases do not.
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else {}
# It scatters slowly, so it is used only for inputs of up to so many numbers, where the wait is all compilation.
_MOST_NUMBERS = 2**15
# Unoptimised code is several times slower, which a query of one point hides up to a posterior of this size.
_MOST_TRIVIAL_NUMBERS = 2**12


class Context(enum.Enum):
    """What a call is part of."""

    ALONE = enum.auto()
    TRACED = enum.auto()
    MAPPED = enum.auto()  # the innermost transformation is `vmap`


def current_context() -> Context:
    with core.take_current_trace() as trace:
        return {"EvalTrace": Context.ALONE, "BatchTrace": Context.MAPPED}.get(type(trace).__name__, Context.TRACED)


def jit(
    function: Callable[..., PyTree], static_argnames: tuple[str, ...], is_trivial: bool = False
) -> Callable[..., PyTree]:
    """`jax.jit`, with options for a short compilation. A function that `is_trivial` is not optimised at all."""
    plain = jax.jit(function, static_argnames=static_argnames)
    options = _OLDER_GENERATOR | ({"xla_backend_optimization_level": 0} if is_trivial else {})
    if not options:
        return plain
    quick = jax.jit(function, static_argnames=static_argnames, compiler_options=options)

    def call(*args: PyTree, **kwargs: PyTree) -> PyTree:
        if current_context() is not Context.ALONE:
            return plain(*args, **kwargs)
        size = sum(x.size for x in jax.tree.leaves((args, kwargs)) if isinstance(x, jax.Array | np.ndarray))
        return (quick if size <= (_MOST_TRIVIAL_NUMBERS if is_trivial else _MOST_NUMBERS) else plain)(*args, **kwargs)

    return call
