"""Splits a pytree into its arrays and its static leaves, such as functions, strings and counts."""

import dataclasses
import enum
import sys
import types
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.layout import PyTree, is_number_sequence
from taylorjax.program.fingerprint import Identity

# Static leaves of these types are taken to be immutable. Any other is compared by identity, and may have been mutated.
_COMPARED_BY_VALUE = (str, bytes, int, float, complex, enum.Enum, type, np.dtype, types.FunctionType, jnp.ufunc)
_COMPARED_BY_VALUE += (jax.custom_jvp, jax.custom_vjp, jax.stages.Wrapped)  # type: ignore[assignment]

_StaticLeaf = tuple[type, object] | Identity


def _has_dtype(leaf: object, *kinds: type) -> bool:
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
        return False
    return any(jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), kind) for kind in kinds)


def is_number(leaf: object) -> bool:
    return _has_dtype(leaf, jnp.number, jnp.bool_)


def is_inexact(leaf: object) -> bool:
    return _has_dtype(leaf, jnp.inexact)


def is_array(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) or (isinstance(leaf, np.ndarray) and is_number(leaf))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MixedTree:
    """Wraps any pytree so that it can pass through `jit`: its arrays are the leaves, and the rest is static."""

    arrays: list[jax.Array]
    treedef: jax.tree_util.PyTreeDef = dataclasses.field(metadata={"static": True})
    # One entry for each leaf, with None in the place of an array.
    others: tuple[_StaticLeaf | None, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree, is_traced: Callable[[object], bool]) -> "MixedTree":
        """Wrap `tree`. JAX arrays and the leaves for which `is_traced` holds become arrays."""

        def key(leaf: object) -> _StaticLeaf:
            return (type(leaf), leaf) if isinstance(leaf, _COMPARED_BY_VALUE) else Identity(leaf)

        leaves, treedef = jax.tree.flatten(tree)
        traced = [isinstance(leaf, jax.Array) or is_traced(leaf) for leaf in leaves]
        arrays = [jnp.asarray(leaf) for leaf, is_data in zip(leaves, traced) if is_data]
        return cls(arrays, treedef, tuple(None if is_data else key(leaf) for leaf, is_data in zip(leaves, traced)))

    @property
    def tree(self) -> PyTree:
        arrays = iter(self.arrays)
        return self.treedef.unflatten(
            next(arrays) if key is None else key.value if isinstance(key, Identity) else key[1] for key in self.others
        )

    @property
    def may_change(self) -> bool:
        """Whether a static leaf is an opaque object that may be mutated, so that a cached trace cannot be reused."""
        return any(isinstance(key, Identity) for key in self.others)

    def differs_from(self, other: "MixedTree | None") -> jax.Array:
        """Whether the two trees may differ in structure or in any value. NaN counts as equal to NaN."""
        shapes = [each and (each.treedef, each.others, list(map(np.shape, each.arrays))) for each in (self, other)]
        if other is None or self.may_change or shapes[0] != shapes[1]:
            return jnp.array(True)
        return jnp.any(
            jnp.array([False, *(jnp.any((x != y) & ((x == x) | (y == y))) for x, y in zip(self.arrays, other.arrays))])
        )


def _is_model(node: object) -> bool:
    """Whether `node` is an Equinox module with floating-point arrays and also leaves that are not floating-point."""
    if not isinstance(node, getattr(sys.modules.get("equinox"), "Module", ())):
        return False
    leaves = jax.tree.leaves(node)
    return not all(map(is_inexact, leaves)) and any(is_array(leaf) and is_inexact(leaf) for leaf in leaves)


def split(x0: PyTree) -> tuple[PyTree, MixedTree | None]:
    """Split `x0` into the parameters to optimise and the remaining leaves, each with None in the other's places.

    The second result is None if every leaf is a parameter.
    """

    def part(wanted: bool) -> PyTree:
        def pick(node: PyTree) -> PyTree:
            if _is_model(node):
                return jax.tree.map(lambda x: x if (is_array(x) and is_inexact(x)) == wanted else None, node)
            return node if (is_number(node) or is_number_sequence(node)) == wanted else None

        return jax.tree.map(pick, x0, is_leaf=lambda node: _is_model(node) or is_number_sequence(node))

    parameters, rest = part(True), part(False)
    # If there is no parameter, return `x0` whole, so that the caller's error message shows what was given.
    return (
        (parameters, MixedTree.of(rest, is_array))
        if jax.tree.leaves(rest) and jax.tree.leaves(parameters)
        else (x0, None)
    )


def _is_none(node: object) -> bool:
    return node is None


def joined(parameters: PyTree, rest: MixedTree | None) -> PyTree:
    """The inverse of `split`."""
    if rest is None:
        return parameters
    return jax.tree.map(lambda kept, given: given if kept is None else kept, rest.tree, parameters, is_leaf=_is_none)


def without(rest: MixedTree | None, tree: PyTree) -> PyTree:
    """`tree`, which has the structure of `x0`, with None in the places of the leaves of `rest`."""
    if rest is None:
        return tree
    return jax.tree.map(lambda kept, given: given if kept is None else None, rest.tree, tree, is_leaf=_is_none)
