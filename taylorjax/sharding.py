"""Casts that let the library work on values that are sharded over a device mesh.

Explicit mesh axes put a sharding into every type, and each operation would have to be told the sharding of its result.
So the library computes with those axes made automatic, and only the user's own operations see them as explicit.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh, NamedSharding, get_abstract_mesh, use_abstract_mesh

T = TypeVar("T")


def type_of(x: object) -> Any:
    """The abstract value of x, which may be one already."""
    return x if isinstance(x, jax.core.AbstractValue) else jax.typeof(x)


def explicit_mesh(types: Sequence[object]) -> AbstractMesh | None:
    """The first mesh with explicit axes among these types or values, or None."""
    meshes = (getattr(getattr(type_of(x), "sharding", None), "mesh", None) for x in types)
    return next((mesh for mesh in meshes if mesh is not None and mesh.explicit_axes), None)


def varying_like(x: Any, *others: object) -> Any:
    """`x`, cast to vary over every `shard_map` axis that any of the `others` varies over."""
    if not get_abstract_mesh().manual_axes:
        return x
    typed = (each for each in jax.tree.leaves(others) if isinstance(each, jax.core.Tracer | jax.core.ShapedArray))
    axes = frozenset().union(*(type_of(each).manual_axis_type.varying for each in typed))
    missing = axes and axes - jax.typeof(x).manual_axis_type.varying
    return jax.lax.pcast(x, tuple(sorted(missing)), to="varying") if missing else x


def sharded_like(x: jax.Array, other: object) -> jax.Array:
    """`x`, resharded like the value or type `other` if that has explicit mesh axes."""
    sharding = type_of(other).sharding
    if not sharding.mesh.explicit_axes:
        return x
    with use_abstract_mesh(sharding.mesh):
        return jax.reshard(x, sharding)


def with_automatic_axes(function: Callable[..., T], mesh: AbstractMesh, spec: jax.P, *arguments: object) -> T:
    """Call `function` with the explicit axes of `mesh` made automatic, and shard its results by `spec`."""
    with use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=spec)(*arguments)


def is_automatic() -> bool:
    """Whether the current mesh has automatic axes and no explicit ones, as inside `with_automatic_axes`."""
    mesh = get_abstract_mesh()
    return bool(mesh.auto_axes) and not mesh.explicit_axes


def as_traced(
    function: Callable[..., Any], types: Sequence[Any], mesh: AbstractMesh | None, values: Sequence[object]
) -> Any:
    """Call `function`, which was traced on `types`, under the explicit `mesh` that it was traced with, if any.

    The arguments are cast to their traced shardings, and the results back to the library's automatic mesh.
    """
    if mesh is None or not is_automatic():
        return function(*values)

    def cast(x: object, sharding: NamedSharding) -> object:
        return jax.reshard(x, sharding) if isinstance(x, jax.Array) and not isinstance(x, jax.Ref) else x

    replicated = NamedSharding(get_abstract_mesh(), jax.P())
    with use_abstract_mesh(mesh):
        results = function(*(cast(x, NamedSharding(mesh, aval.sharding.spec)) for x, aval in zip(values, types)))
    return [cast(x, replicated) for x in results]


def without_explicit_axes(aval: Any) -> Any:
    """The type that a value traced as `aval` has inside the library, where explicit axes are automatic."""
    if not is_automatic() or explicit_mesh([aval]) is None:
        return aval
    return aval.update(sharding=NamedSharding(get_abstract_mesh(), jax.P(*[None] * aval.ndim)))
