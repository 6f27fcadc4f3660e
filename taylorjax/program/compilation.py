"""`jax.jit` for functions that take a `Program`, without keeping the user's objects alive.

JAX's caches keep a trace as long as the jitted function lives, and the pytree structure of its arguments for longer. So
a private `Code` gets a jitted function of its own, which is freed along with it. In the arguments and results of that
function, an integer index stands in for the code.
"""

import copy
import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar, cast

import jax

from taylorjax import sharding
from taylorjax.layout import PyTree
from taylorjax.program.code import Code
from taylorjax.program.cpu import eager
from taylorjax.program.jaxprs import mesh_of, x64_if
from taylorjax.program.tracing import Program

F = TypeVar("F", bound=Callable[..., PyTree])


def _is_program(node: object) -> bool:
    return isinstance(node, Program)


def _replace_codes(tree: PyTree, old: Iterable[Code | int], new: Iterable[Code | int]) -> PyTree:
    """`tree` with each program's code that is in `old` replaced by the matching entry of `new`."""
    table = dict(zip(old, new))

    def replace(node: PyTree) -> PyTree:
        return dataclasses.replace(node, code=table.get(node.code, node.code)) if _is_program(node) else node

    return jax.tree.map(replace, tree, is_leaf=_is_program)


def _jit_for(codes: list[Code], function: Callable[..., PyTree], static: tuple[str, ...]) -> Callable[..., PyTree]:
    """`function` jitted for these private codes. It holds copies of them, so that the originals can be freed."""
    copies, numbers = list(map(copy.copy, codes)), range(len(codes))

    @functools.wraps(function)
    def numbered(*args: PyTree, **kwargs: PyTree) -> PyTree:
        return _replace_codes(function(*_replace_codes(args, numbers, copies), **kwargs), copies, numbers)

    return eager.jit(numbered, static)


def _with_automatic_axes(function: Callable[..., PyTree], static: tuple[str, ...], spec: Callable[..., jax.P]) -> Any:
    """`function` with any explicit mesh axes made automatic inside it, and its results sharded as `spec` says."""

    @functools.wraps(function)
    def run(*args: PyTree, **kwargs: PyTree) -> PyTree:
        given = inspect.signature(function).bind(*args, **kwargs).arguments
        traced = {name: value for name, value in given.items() if name not in static}
        mesh: Any = jax.sharding.get_abstract_mesh()
        if not mesh.explicit_axes:
            programs = () if sharding.is_automatic() else filter(_is_program, jax.tree.leaves(traced, _is_program))
            meshes = [sharding.explicit_mesh(jax.tree.leaves(traced)), *(mesh_of(each.code.jaxpr) for each in programs)]
            mesh = next(filter(None, meshes), None)
        if mesh is None:
            return function(**given)
        return sharding.with_automatic_axes(lambda traced: function(**given | traced), mesh, spec(**given), traced)

    return run


def _with_standard_promotion(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function` under standard dtype promotion: our flags and counters mix types, which strict promotion refuses."""

    @functools.wraps(function)
    def run(*args: PyTree, **kwargs: PyTree) -> PyTree:
        with jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    return run


def compiled(
    *static_argnames: str, spec: Callable[..., jax.P] = lambda **_: jax.P(), is_trivial: bool = False
) -> Callable[[F], F]:
    """A decorator like `jax.jit`, for a function that may take `Program`s among its positional arguments.

    Args:
        static_argnames: As for `jax.jit`.
        spec: Maps the function's arguments to the partition spec of its results. Used only under explicit mesh axes.
        is_trivial: Whether the arithmetic, apart from any programs, takes less time than dispatching the call.
    """

    def decorate(function: F) -> F:
        function = _with_automatic_axes(_with_standard_promotion(function), static_argnames, spec)
        shared = eager.jit(function, static_argnames)
        without_programs = eager.jit(function, static_argnames, is_trivial=True) if is_trivial else shared
        private: dict[Hashable, Callable[..., PyTree]] = {}

        def dispatch(programs: list[Program], args: PyTree, kwargs: PyTree) -> PyTree:
            codes = [program.code for program in programs if program.code.is_private]
            if not codes:
                return (shared if programs else without_programs)(*args, **kwargs)
            key, numbers = tuple(code.key for code in codes), range(len(codes))
            if key not in private:
                private[key] = _jit_for(codes, function, static_argnames)
                for code in codes:
                    weakref.finalize(code, private.pop, key, None)
            return _replace_codes(private[key](*_replace_codes(args, codes, numbers), **kwargs), numbers, codes)

        @functools.wraps(function)
        def call(*args: PyTree, **kwargs: PyTree) -> PyTree:
            programs = list(filter(_is_program, jax.tree.leaves(args, _is_program)))
            # A user's `disable_jit` would unroll the loops and inline the calls that an expansion needs to see.
            with jax.disable_jit(False), x64_if(any(program.code.is_wide for program in programs)):
                return dispatch(programs, args, kwargs)

        return cast(F, call)

    return decorate
