"""Traces a user's function into a `Program`, a pytree that maps flat vectors to flat vectors.

The code is static and compares by structure, and what the function closes over is data. So `jit` compiles once per
computation, and gradients reach closed-over values.
"""

import dataclasses
import functools
import types
import weakref
from collections.abc import Callable, Hashable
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
    """The traced map x ↦ f(x, *extra), from shape (inputs.size,) to shape (outputs.size,)."""

    constants: list[Any]  # the arrays that f closes over
    extra: tuple[PyTree, ...]
    code: Code = dataclasses.field(metadata={"static": True})
    inputs: Layout = dataclasses.field(metadata={"static": True})
    outputs: Layout = dataclasses.field(metadata={"static": True})
    units: tuple[jax.Array, jax.Array] | None = None  # if set, the map is x ↦ f(x * units[0]) / units[1]

    def __call__(self, x: jax.Array) -> jax.Array:
        if self.units is None:
            return self.outputs.flatten("f", self.results(x), x.dtype)
        return self.outputs.flatten("f", self.results(x * self.units[0]), x.dtype) / self.units[1]

    def in_units(self, of_inputs: jax.Array, of_outputs: jax.Array) -> "Program":
        return dataclasses.replace(self, units=(of_inputs, of_outputs))

    def results(self, x: jax.Array) -> PyTree:
        """f at the flat vector x, as the pytree that f returns. `units` are not applied."""
        arguments = jax.tree.leaves((self.constants, self.inputs.unflatten(x), self.extra))
        return self.outputs.treedef.unflatten(self.code(*arguments))


@jax.tree_util.register_static
class _Configuration:
    """A token for the parts of JAX's configuration that can change a trace, such as the mesh."""


@jax.jit
def _configuration() -> _Configuration:
    """Return the same token for as long as `jit` itself sees no reason to trace again."""
    return _Configuration()


_CODES: weakref.WeakKeyDictionary[core.Jaxpr, Code] = weakref.WeakKeyDictionary()
_PROGRAMS: weakref.WeakKeyDictionary[Callable[..., PyTree], dict[Hashable, Program]] = weakref.WeakKeyDictionary()
_ADAPTED: weakref.WeakKeyDictionary[Hashable, dict[Hashable, Callable[..., PyTree]]] = weakref.WeakKeyDictionary()


def trace(name: str, f: Callable[..., PyTree], inputs: Layout, like: jax.Array, *extra: PyTree) -> Program:
    """Trace f at a point with the layout `inputs` and the type of the flat vector `like`.

    `name` is the argument under which the user passed f, for error messages.
    """
    if not callable(f):
        raise TypeError(f"`{name}` must be a function, got {f!r}.")
    if extra or not isinstance(f, types.FunctionType):
        return _trace(name, f, inputs, like, extra)
    # JAX caches the trace as well, but its look-up takes longer than a small expansion.
    programs = _PROGRAMS.setdefault(f, {})
    key = inputs, jax.typeof(like), _configuration()
    program = programs.get(key) or _trace(name, f, inputs, like, extra)
    if not program.code.reads_references and not any(isinstance(x, jax.core.Tracer) for x in program.constants):
        programs[key] = program
    return program


def _is_cacheable(f: Callable[..., PyTree]) -> bool:
    """Whether JAX may cache the trace of f under f itself.

    It may not for a callable pytree or a bound method, whose fields may have changed since the last call.
    """
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(f)) and jax.tree.leaves(f)
    return bool(is_leaf) and is_hashable(f) and not isinstance(f, np.ufunc | types.MethodType)


def adapted(f: Callable[..., PyTree], adapter: Callable[..., PyTree], is_single_use: bool) -> Callable[..., PyTree]:
    """`partial(adapter, f)`, as the same object at each call where that is safe, so that its trace is cached.

    With `is_single_use`, the result is always a new object, and so is traced again.
    """
    if (
        is_single_use
        or not _is_cacheable(f)
        or type(f).__hash__ is not object.__hash__
        or not type(f).__weakrefoffset__
    ):
        return functools.partial(adapter, f)
    return _ADAPTED.setdefault(f, {}).setdefault(adapter, functools.partial(adapter, weakref.proxy(f)))


def _without_outer_jit(traced: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Remove any `jit` around the whole function, so that what a jitted f closes over becomes data too."""
    jaxpr = traced.jaxpr
    if len(jaxpr.eqns) != 1 or jaxpr.eqns[0].primitive.name != "jit":
        return traced
    is_whole = list(jaxpr.eqns[0].invars) == list(jaxpr.invars) and list(jaxpr.eqns[0].outvars) == list(jaxpr.outvars)
    inner = called_jaxpr(jaxpr.eqns[0])
    return _without_outer_jit(inner) if is_whole else traced


def _trace(name: str, f: Callable[..., PyTree], inputs: Layout, like: jax.Array, extra: tuple[PyTree, ...]) -> Program:
    kind = jax.typeof(like)
    placement = {"sharding": kind.sharding.update(spec=jax.P()), "manual_axis_type": kind.manual_axis_type}
    placement = {} if kind.sharding.mesh.empty else placement
    point = inputs.treedef.unflatten([jax.ShapeDtypeStruct(shape, kind.dtype, **placement) for shape in inputs.shapes])
    try:
        # Under a user's `disable_jit`, JAX would unroll loops and inline the calls that `library.py` looks for.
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
    # Inside `shard_map`, a point that is updated from f's results varies over the same mesh axes as they do.
    if (varying_point := varying_like(like, traced.out_avals)) is not like:
        return _trace(name, f, inputs, varying_point, extra)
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
