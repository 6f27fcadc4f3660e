"""A user's function, traced into a pytree that maps flat vectors to flat vectors.

The code is static and compares by structure; what the function closes over is data. So `jit`
compiles once per computation, and gradients reach closed-over values.
"""

import dataclasses
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.differentiation.fingerprint import fingerprint, is_hashable
from taylorjax.layout import Layout


class Code:
    """A jaxpr that takes its constants as arguments."""

    def __init__(self, traced: core.ClosedJaxpr) -> None:
        self._fingerprint = fingerprint(traced.jaxpr)
        self._hash = hash(self._fingerprint)
        constants, arguments = ([var.aval for var in side] for side in (traced.jaxpr.constvars, traced.jaxpr.invars))
        # Traced anew because a jaxpr can own its constants, which may be tracers.
        self.jaxpr = jax.make_jaxpr(lambda consts, args: jax.core.eval_jaxpr(traced.jaxpr, consts, *args))(
            constants, arguments
        )

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and other._fingerprint == self._fingerprint)


_CODES: weakref.WeakKeyDictionary[core.Jaxpr, Code] = weakref.WeakKeyDictionary()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """x ↦ f(x, *extra), for x of shape (inputs.size,). The result has shape (outputs.size,)."""

    constants: list[Any]
    extra: tuple[Any, ...]
    code: Code = dataclasses.field(metadata={"static": True})
    inputs: Layout = dataclasses.field(metadata={"static": True})
    outputs: Layout = dataclasses.field(metadata={"static": True})

    def __call__(self, x: jax.Array) -> jax.Array:
        arguments = jax.tree.leaves((self.constants, self.inputs.unflatten(x), self.extra))
        results = core.jaxpr_as_fun(self.code.jaxpr)(*arguments)
        return self.outputs.flatten("f", self.outputs.treedef.unflatten(results), x.dtype)


_PROGRAMS: weakref.WeakKeyDictionary[Any, dict[Any, Program]] = weakref.WeakKeyDictionary()


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Those of inner jaxprs too."""
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from equations(inner)


def contains(jaxpr: core.Jaxpr, primitive: str) -> bool:
    return any(eqn.primitive.name == primitive for eqn in equations(jaxpr))


def _call_pytree(skeleton: Any, arrays: list[Any], *args: Any) -> Any:
    treedef, others = skeleton
    remaining = iter(arrays)
    return treedef.unflatten([next(remaining) if leaf is None else leaf[1] for leaf in others])(*args)


def _make_jaxpr(f: Callable[..., Any], args: tuple[Any, ...]) -> tuple[core.ClosedJaxpr, Any, list[Any]]:
    """The jaxpr, the output shapes, and the arrays in `f`. JAX caches the trace wherever it can."""
    leaves, treedef = jax.tree.flatten(f)
    is_array = [isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves]
    skeleton = treedef, tuple(None if array else (type(leaf), leaf) for leaf, array in zip(leaves, is_array))
    if not jax.tree_util.treedef_is_leaf(treedef) or not leaves:
        if is_hashable(skeleton):
            arrays = [leaf for leaf, array in zip(leaves, is_array) if array]
            return *jax.make_jaxpr(_call_pytree, 0, return_shape=True)(skeleton, arrays, *args), arrays
    elif is_hashable(f) and not isinstance(f, np.ufunc):
        return *jax.make_jaxpr(f, return_shape=True)(*args), []
    return *jax.make_jaxpr(lambda *args: f(*args), return_shape=True)(*args), []


def trace(name: str, f: Callable[..., Any], inputs: Layout, dtype: Any, *extra: Any) -> Program:
    """Trace the argument called `name` at a point with this layout."""
    if not callable(f):
        raise TypeError(f"`{name}` must be a function, got {f!r}.")
    if extra or not isinstance(f, types.FunctionType):
        return _trace(name, f, inputs, dtype, extra)
    # JAX caches the trace as well, but its look-up costs more than a small expansion.
    programs = _PROGRAMS.setdefault(f, {})
    key = inputs, dtype, jax.config.jax_enable_x64, jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    program = programs.get(key) or _trace(name, f, inputs, dtype, extra)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in program.constants):
        programs[key] = program
    return program


def _trace(name: str, f: Callable[..., Any], inputs: Layout, dtype: Any, extra: tuple[Any, ...]) -> Program:
    point = inputs.treedef.unflatten([jax.ShapeDtypeStruct(shape, dtype) for shape in inputs.shapes])
    try:
        traced, shapes, arrays = _make_jaxpr(f, (point, *extra))
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` uses a Python `if` or `while` on its argument, which JAX cannot trace. "
            "Use `jnp.where`, `jax.lax.cond` or `jax.lax.while_loop`."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"`{name}` needs the concrete value of its argument, as `numpy` and `math` functions and "
            "`float()` do. Write it with `jax.numpy`."
        ) from error
    outputs = Layout.of(shapes)
    if outputs.size == 0:
        raise ValueError(f"`{name}` must return at least one number.")
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in jax.tree.leaves(shapes)):
        raise TypeError(f"`{name}` must return real arrays. Return the real and imaginary parts as a pair.")
    if traced.jaxpr not in _CODES:
        _CODES[traced.jaxpr] = Code(traced)
    return Program([*traced.consts, *arrays], extra, _CODES[traced.jaxpr], inputs, outputs)
