"""Support for results whose fields are computed on first access: a portable form of f, and a cache."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.program.tracing import Program

T = TypeVar("T")

# A concrete constant of f with more elements than this is static, since `vmap` would copy a leaf for every result.
_MAX_LEAF_SIZE = 1024


class _Static:
    """A constant of f that is kept as static pytree data instead of a leaf. It is compared by value."""

    def __init__(self, value: jax.Array | np.ndarray) -> None:
        self.value = value if isinstance(value, jax.Array) else np.array(value)

    def __hash__(self) -> int:
        return hash(self.value.shape)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Static) or self.value.dtype != other.value.dtype:
            return False
        ours, theirs = (jax.random.key_data(x) if _is_key(x) else x for x in (self.value, other.value))
        return self.value is other.value or np.array_equal(ours, theirs, equal_nan=_is_float(self.value))


def _is_key(x: jax.Array | np.ndarray) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _is_float(x: jax.Array | np.ndarray) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jnp.floating)


def _is_leaf(x: jax.Array | np.ndarray) -> bool:
    """Whether a constant of f becomes a pytree leaf. Concrete integers do not, since `grad` refuses integer leaves."""
    kind = jax.typeof(x)
    return isinstance(x, jax.core.Tracer) or (_is_float(kind) and kind.size <= _MAX_LEAF_SIZE)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Source:
    """f, in a form that a result can carry through `jit`, `vmap` and `grad`."""

    _program: Program  # with None for each static constant
    _static: tuple[_Static | None, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, f: Program) -> "Source":
        """Wrap f. NumPy arrays are copied, since the user may change them before a field is read."""
        static = tuple(None if _is_leaf(x) else _Static(x) for x in f.constants)
        leaves = [None if s else x if isinstance(x, jax.Array) else np.array(x) for x, s in zip(f.constants, static)]
        return cls(dataclasses.replace(f, constants=leaves), static)

    @property
    def program(self) -> Program:
        constants = [each.value if each else x for x, each in zip(self._program.constants, self._static)]
        return dataclasses.replace(self._program, constants=constants)


class Cache:
    """The lazily computed fields of one result.

    A field that holds tracers is cached only in the trace that made the result, since tracers must not leak out of an
    inner one.
    """

    def __init__(self) -> None:
        self._known: dict[Hashable, Any] = {}
        self._trace = core.get_opaque_trace_state()

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key in self._known:
            return self._known[key]
        found = compute()
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(found))
        if not is_traced or self._trace == core.get_opaque_trace_state():
            self._known[key] = found
        return found
