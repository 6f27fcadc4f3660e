"""A call from outside any transformation is compiled on its own, so the options of that compilation are ours to set."""

import enum
from collections.abc import Callable

import jax
import numpy as np
from jax.extend import core

from taylorjax.layout import PyTree

# JAX 0.10 still has XLA's older code generator, which takes under two thirds of the time. Later releases do not.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__[:2] == (0, 10) else None
# It scatters slowly, so it is used only for inputs of up to so many numbers, where the wait is all compilation.
_MOST_NUMBERS = 2**15


class Context(enum.Enum):
    """What a call is part of."""

    ALONE = enum.auto()
    TRACED = enum.auto()
    MAPPED = enum.auto()  # the innermost transformation is `vmap`


def current_context() -> Context:
    with core.take_current_trace() as trace:
        return {"EvalTrace": Context.ALONE, "BatchTrace": Context.MAPPED}.get(type(trace).__name__, Context.TRACED)


def jit(function: Callable[..., PyTree], static_argnames: tuple[str, ...]) -> Callable[..., PyTree]:
    plain = jax.jit(function, static_argnames=static_argnames)
    if _OPTIONS is None:
        return plain
    quick = jax.jit(function, static_argnames=static_argnames, compiler_options=_OPTIONS)

    def call(*args: PyTree, **kwargs: PyTree) -> PyTree:
        if current_context() is not Context.ALONE:
            return plain(*args, **kwargs)
        leaves = jax.tree.leaves((args, kwargs))
        is_small = sum(x.size for x in leaves if isinstance(x, jax.Array | np.ndarray)) <= _MOST_NUMBERS
        return (quick if is_small else plain)(*args, **kwargs)

    return call
