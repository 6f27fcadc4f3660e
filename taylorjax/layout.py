"""Converts between the pytrees that users pass and the flat vectors that the library computes with."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

PyTree = Any
Function = Callable[[PyTree], PyTree]
T = TypeVar("T")


def _is_scalar_sequence(node: object) -> bool:
    """Whether `node` is a plain list or tuple of scalars, or a rectangular nest of those."""
    if type(node) not in (list, tuple):
        return False
    leaves = jax.tree.leaves(node, is_leaf=lambda child: type(child) not in (list, tuple))
    if not all(isinstance(leaf, int | float) or getattr(leaf, "shape", None) == () for leaf in leaves):
        return False
    try:
        return np.size(jax.tree.map(lambda _: 0, node)) > 0
    except ValueError:
        return False


def is_number_sequence(node: object) -> bool:
    """Whether `node` is a list or tuple to read as one array: all scalars, with at least one Python or NumPy number.

    A sequence that holds only arrays stays a pytree.
    """
    return _is_scalar_sequence(node) and any(isinstance(x, int | float | np.number) for x in jax.tree.leaves(node))


def as_arrays(name: str, tree: PyTree) -> PyTree:
    """`tree` with real arrays as leaves. A list or tuple of numbers becomes one array, and a masked entry NaN."""

    def convert(leaf: Any) -> jax.Array | np.ndarray:
        if np.ma.is_masked(leaf):
            leaf = np.where(leaf.mask, np.nan, leaf.data)
        if not isinstance(leaf, jax.Array):
            traced = any(isinstance(item, jax.Array) for item in jax.tree.leaves(leaf))
            leaf = jnp.asarray(leaf) if traced else np.asarray(leaf)
        if not any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
            found = repr(leaf.item()) if leaf.dtype == object and not leaf.shape else f"dtype {leaf.dtype}"
            raise TypeError(f"`{name}` must hold real numbers, got {found}.")
        return leaf

    return jax.tree.map(convert, tree, is_leaf=is_number_sequence)


def float_dtype(name: str, tree: PyTree) -> np.dtype:
    """The dtype to compute in: that of the floating-point arrays in `tree`, or else JAX's default float."""
    leaves = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array | np.ndarray | np.generic)]
    dtype = jnp.result_type(float, *(leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)))
    if dtype.itemsize < 4:
        raise TypeError(f"`{name}` has dtype {dtype}, too coarse for a Taylor expansion. Cast it to float32.")
    return dtype


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure and leaf shapes of a pytree."""

    treedef: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: PyTree) -> "Layout":
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(np.shape(leaf) for leaf in leaves))

    @classmethod
    def of_rows(cls, name: str, tree: PyTree, count: int, per: str) -> "Layout":
        """The layout of one row of `tree`, whose leaves must have `count` rows. `per` says what a row stands for."""
        whole = cls.of(tree)
        if not whole.shapes or any(shape[:1] != (count,) for shape in whole.shapes):
            raise ValueError(f"`{name}` must have {count} rows, one per {per}; got {whole}.")
        return cls(whole.treedef, tuple(shape[1:] for shape in whole.shapes))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def is_array(self) -> bool:
        return jax.tree_util.treedef_is_leaf(self.treedef)

    @property
    def coordinate_shape(self) -> tuple[int, ...]:
        """The shape of an array with one value per coordinate."""
        return self.shapes[0] if self.is_array else (self.size,)

    @property
    def covariance_axes(self) -> tuple[int, ...]:
        """The axes that a value of this layout takes in a covariance matrix: () for a scalar, otherwise (size,)."""
        return () if self.is_array and self.shapes == ((),) else (self.size,)

    def __str__(self) -> str:
        return (
            f"shape {self.shapes[0]}"
            if self.is_array and self.shapes
            else f"shapes {self.treedef.unflatten(self.shapes)}"
        )

    def names(self, whole: str) -> list[str]:
        """A printable name for each coordinate, such as "x[0]" or "mass". `whole` names the pytree itself."""
        paths = [path for path, _ in jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.shapes))))]
        names = (jax.tree_util.keystr(path, simple=True, separator=".") for path in paths)
        names = (name if name[:1].isalpha() else f"{whole}[{name}]" if name else whole for name in names)
        return [
            name + (str(list(index)) if index else "")
            for name, shape in zip(names, self.shapes)
            for index in np.ndindex(shape)
        ]

    def accepts(self, other: "Layout") -> bool:
        """Whether a value with the `other` layout is one point of this layout. A list of scalars is a vector."""
        try:
            return self.flatten("", other.unflatten(np.zeros(other.size, np.float32)), np.float32).ndim == 1
        except ValueError:
            return False

    def unflatten(self, flat: jax.Array | np.ndarray) -> PyTree:
        """Split the last axis of `flat` into a pytree with this layout. Every leaf keeps the leading axes."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append((flat if self.is_array else flat[..., start:stop]).reshape(flat.shape[:-1] + shape))
            start = stop
        return self.treedef.unflatten(leaves)

    def flatten(self, name: str, tree: PyTree, dtype: DTypeLike) -> jax.Array:
        """Flatten `tree`, which has this layout after any leading batch axes, to shape (*batch, size)."""
        leaves = self._leaves(name, tree)
        batches = {leaf.shape[: leaf.ndim - len(shape)] for leaf, shape in zip(leaves, self.shapes)}
        fits = all(leaf.shape[leaf.ndim - len(shape) :] == shape for leaf, shape in zip(leaves, self.shapes))
        if not fits or len(batches - {()}) > 1:
            raise ValueError(
                f"`{name}` must have {self}, after any leading batch axes common to all its leaves; "
                f"got {Layout.of(self.treedef.unflatten(leaves))}."
            )
        batch = max(batches, key=len)
        columns = [
            jnp.broadcast_to(jnp.asarray(leaf, dtype), batch + shape).reshape(*batch, math.prod(shape))
            for leaf, shape in zip(leaves, self.shapes)
        ]
        return columns[0] if len(columns) == 1 else jnp.concatenate(columns, axis=-1)

    def broadcast(self, value: PyTree, trailing: tuple[int, ...], dtype: DTypeLike) -> jax.Array | None:
        """Broadcast a per-coordinate setting, such as a std or a bound, to shape (size, *trailing).

        `value` may be a scalar, an array of that shape, or a pytree with this structure whose leaves are scalars or
        have the `trailing` axes appended. For anything else the result is None.
        """
        if isinstance(value, jax.Array | np.ndarray) and value.shape in ((), (self.size, *trailing)):
            return jnp.broadcast_to(jnp.asarray(value, dtype), (self.size, *trailing))
        leaves, treedef = jax.tree.flatten(value)
        shapes = [shape + trailing for shape in self.shapes]
        if treedef != self.treedef or any(np.shape(x) not in ((), shape) for x, shape in zip(leaves, shapes)):
            return None
        rows = [jnp.broadcast_to(jnp.asarray(x, dtype), shape) for x, shape in zip(leaves, shapes)]
        return jnp.concatenate([row.reshape(-1, *trailing) for row in rows])

    def _leaves(self, name: str, tree: PyTree) -> list[Any]:
        try:
            parts = [as_arrays(name, part) for part in self.treedef.flatten_up_to(tree)]
        except ValueError:
            parts = [None]
        # Under `jit` a list of numbers arrives as a list of tracers.
        leaves = [jnp.asarray(part) if _is_scalar_sequence(part) else part for part in parts]
        if not all(isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves):
            raise ValueError(
                f"`{name}` must have {self}, got the structure {jax.tree.structure(tree)}. "
                "Give every leaf, under the same keys. For many points, stack each leaf along a leading axis."
            )
        return leaves


def flatten_point(name: str, point: PyTree) -> tuple[jax.Array, Layout]:
    """A user's point as a float vector, and the layout that restores it."""
    arrays = as_arrays(name, point)
    layout = Layout.of(arrays)
    if layout.size == 0:
        raise ValueError(f"`{name}` must hold at least one number, got {point!r}.")
    return layout.flatten(name, arrays, float_dtype(name, point)), layout


def mapped(function: Callable[..., T], num_axes: int) -> Callable[..., T]:
    """`function`, vmapped over the first `num_axes` axes of every argument."""
    for _ in range(num_axes):
        function = jax.vmap(function)
    return function


def over_batch(function: Callable[..., PyTree], points: dict[str, jax.Array]) -> PyTree:
    """Map a function of vectors over the broadcast leading axes of `points`. The keys name them in errors."""
    try:
        batch = jnp.broadcast_shapes(*(point.shape[:-1] for point in points.values()))
    except ValueError:
        shapes = " and ".join(f"`{name}` {point.shape[:-1]}" for name, point in points.items())
        raise ValueError(f"The batch axes of {shapes} must broadcast against each other.") from None
    return mapped(function, len(batch))(
        *(jnp.broadcast_to(point, batch + point.shape[-1:]) for point in points.values())
    )


def batch_spec(inputs: Layout, points: dict[str, PyTree]) -> jax.P:
    """The partition spec for the results of a query: that of the batch axes of the query points."""
    leaves = jax.tree.leaves(points)
    batch_axes = leaves[0].ndim - len(inputs.shapes[0]) if len(leaves) == len(inputs.shapes) else 0
    return jax.P(*jax.typeof(leaves[0]).sharding.spec[: max(batch_axes, 0)])
