"""A user's function, traced into a pytree that maps flat vectors to flat vectors.

The code is static and compares by structure; what the function closes over is data. So `jit`
compiles once per computation, and gradients reach closed-over values.
"""

import dataclasses
import functools
import types
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.layout import Layout, PyTree
from taylorjax.program.code import Code
from taylorjax.program.fingerprint import is_hashable
from taylorjax.program.jaxprs import called_jaxpr
from taylorjax.sharding import varying_like


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """x ↦ f(x, *extra), for x of shape (inputs.size,). The result has shape (outputs.size,)."""

    constants: list[Any]
    extra: tuple[PyTree, ...]
    code: Code = dataclasses.field(metadata={"static": True})
    inputs: Layout = dataclasses.field(metadata={"static": True})
    outputs: Layout = dataclasses.field(metadata={"static": True})
    units: tuple[jax.Array, jax.Array] | None = None  # in which it takes x, and gives its result

    def __call__(self, x: jax.Array) -> jax.Array:
        if self.units is None:
            return self.outputs.flatten("f", self.results(x), x.dtype)
        return self.outputs.flatten("f", self.results(x * self.units[0]), x.dtype) / self.units[1]

    def in_units(self, of_inputs: jax.Array, of_outputs: jax.Array) -> "Program":
        return dataclasses.replace(self, units=(of_inputs, of_outputs))

    def results(self, x: jax.Array) -> PyTree:
        """As f returns them."""
        arguments = jax.tree.leaves((self.constants, self.inputs.unflatten(x), self.extra))
        return self.outputs.treedef.unflatten(self.code(*arguments))


@jax.tree_util.register_static
class _Configuration:
    """Stands for all of JAX's configuration that can change a trace, such as the mesh."""


@jax.jit
def _configuration() -> _Configuration:
    """The same object for as long as `jit` itself would not trace again."""
    return _Configuration()


_CODES: weakref.WeakKeyDictionary[core.Jaxpr, Code] = weakref.WeakKeyDictionary()
_PROGRAMS: weakref.WeakKeyDictionary[Any, dict[Any, Program]] = weakref.WeakKeyDictionary()
_ADAPTED: weakref.WeakKeyDictionary[Any, dict[Any, Callable[..., PyTree]]] = weakref.WeakKeyDictionary()


def trace(name: str, f: Callable[..., PyTree], inputs: Layout, like: jax.Array, *extra: PyTree) -> Program:
    """Trace the argument called `name`, at a point with this layout and the type of the flat vector `like`."""
    if not callable(f):
        raise TypeError(f"`{name}` must be a function, got {f!r}.")
    if extra or not isinstance(f, types.FunctionType):
        return _trace(name, f, inputs, like, extra)
    # JAX caches the trace as well, but its look-up costs more than a small expansion.
    programs = _PROGRAMS.setdefault(f, {})
    key = inputs, jax.typeof(like), _configuration()
    program = programs.get(key) or _trace(name, f, inputs, like, extra)
    if not program.code.reads_references and not any(isinstance(x, jax.core.Tracer) for x in program.constants):
        programs[key] = program
    return program


def _is_cacheable(f: Callable[..., PyTree]) -> bool:
    """A pytree's fields may have changed since the last call, and a bound method equals its earlier self."""
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(f)) and jax.tree.leaves(f)
    return bool(is_leaf) and is_hashable(f) and not isinstance(f, np.ufunc | types.MethodType)


def adapted(f: Callable[..., PyTree], adapter: Callable[..., PyTree], is_single_use: bool) -> Callable[..., PyTree]:
    """`adapter` with f as its first argument. It is one object each time, so that its trace is cached as f's is."""
    if (
        is_single_use
        or not _is_cacheable(f)
        or type(f).__hash__ is not object.__hash__
        or not type(f).__weakrefoffset__
    ):
        return functools.partial(adapter, f)
    return _ADAPTED.setdefault(f, {}).setdefault(adapter, functools.partial(adapter, weakref.proxy(f)))


def _without_outer_jit(traced: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """What a jitted function closes over is then data too."""
    jaxpr = traced.jaxpr
    if len(jaxpr.eqns) != 1 or jaxpr.eqns[0].primitive.name != "jit":
        return traced
    is_whole = list(jaxpr.eqns[0].invars) == list(jaxpr.invars) and list(jaxpr.eqns[0].outvars) == list(jaxpr.outvars)
    inner = called_jaxpr(jaxpr.eqns[0])
    return _without_outer_jit(inner) if is_whole else traced


def _trace(name: str, f: Callable[..., PyTree], inputs: Layout, like: jax.Array, extra: tuple[PyTree, ...]) -> Program:
    kind = jax.typeof(like)
    spread = {"sharding": kind.sharding.update(spec=jax.P()), "manual_axis_type": kind.manual_axis_type}
    spread = {} if kind.sharding.mesh.empty else spread
    point = inputs.treedef.unflatten([jax.ShapeDtypeStruct(shape, kind.dtype, **spread) for shape in inputs.shapes])
    try:
        # Without `jit`, JAX would unroll loops and hide the calls of functions that have rules here.
        with jax.disable_jit(False):
            function = f if _is_cacheable(f) else lambda *args: f(*args)
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(point, *extra)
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
    # Inside `shard_map`, a point that is moved by f's results comes to differ between devices as they do.
    if (spread_further := varying_like(like, traced.out_avals)) is not like:
        return _trace(name, f, inputs, spread_further, extra)
    outputs = Layout.of(shapes)
    if outputs.size == 0:
        raise ValueError(f"`{name}` must return at least one number.")
    if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in jax.tree.leaves(shapes)):
        raise TypeError(f"`{name}` must return real arrays. Return the real and imaginary parts as a pair.")
    if any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in traced.effects):
        raise ValueError(f"`{name}` writes to a `jax.Ref` that it closes over. It may only read one, or make its own.")
    body = _without_outer_jit(traced)
    if traced.jaxpr not in _CODES:
        _CODES[traced.jaxpr] = Code(body)
    constants = [x[...] if isinstance(x, jax.Ref) else x for x in body.consts]
    return Program(constants, extra, _CODES[traced.jaxpr], inputs, outputs)
