"""Values that are spread over devices.

Explicit mesh axes put a sharding into every type, which each operation would have to be told how to keep. So the
library computes with those axes made automatic, and only the user's own operations see them as explicit.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import AbstractMesh, NamedSharding, get_abstract_mesh, use_abstract_mesh


def type_of(x: Any) -> Any:
    return x if isinstance(x, jax.core.AbstractValue) else jax.typeof(x)


def explicit_mesh(types: Sequence[Any]) -> AbstractMesh | None:
    """Of any of these types or values that has one."""
    meshes = (getattr(getattr(type_of(x), "sharding", None), "mesh", None) for x in types)
    return next((mesh for mesh in meshes if mesh is not None and mesh.explicit_axes), None)


def varying_like(x: Any, *others: Any) -> Any:
    """`x`, marked as differing between the devices of a `shard_map` wherever any of the `others` does."""
    if not get_abstract_mesh().manual_axes:
        return x
    typed = (each for each in jax.tree.leaves(others) if isinstance(each, jax.core.Tracer | jax.core.ShapedArray))
    axes = frozenset().union(*(type_of(each).manual_axis_type.varying for each in typed))
    missing = axes and axes - jax.typeof(x).manual_axis_type.varying
    return jax.lax.pcast(x, tuple(sorted(missing)), to="varying") if missing else x


def sharded_like(x: jax.Array, other: Any) -> jax.Array:
    sharding = type_of(other).sharding
    if not sharding.mesh.explicit_axes:
        return x
    with use_abstract_mesh(sharding.mesh):
        return jax.reshard(x, sharding)


def with_automatic_axes(function: Callable[..., Any], mesh: AbstractMesh, spec: jax.P, *arguments: Any) -> Any:
    """The results are sharded by `spec`."""
    with use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=spec)(*arguments)


def is_automatic() -> bool:
    mesh = get_abstract_mesh()
    return bool(mesh.auto_axes) and not mesh.explicit_axes


def as_traced(
    function: Callable[..., Any], types: Sequence[Any], mesh: AbstractMesh | None, values: Sequence[Any]
) -> Any:
    """Call something that was traced on these `types`, under an explicit `mesh` if it had one."""
    if mesh is None or not is_automatic():
        return function(*values)

    def cast(x: Any, sharding: NamedSharding) -> Any:
        return jax.reshard(x, sharding) if isinstance(x, jax.Array) and not isinstance(x, jax.Ref) else x

    whole = NamedSharding(get_abstract_mesh(), jax.P())
    with use_abstract_mesh(mesh):
        results = function(*(cast(x, NamedSharding(mesh, kind.sharding.spec)) for x, kind in zip(values, types)))
    return [cast(x, whole) for x in results]


def without_explicit_axes(kind: Any) -> Any:
    """The type that the library gives a value which was traced with this one."""
    if not is_automatic() or explicit_mesh([kind]) is None:
        return kind
    return kind.update(sharding=NamedSharding(get_abstract_mesh(), jax.P(*[None] * kind.ndim)))
