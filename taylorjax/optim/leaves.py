"""Pytrees as people have them: with functions, strings and counts among their arrays."""

import dataclasses
import enum
import sys
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.layout import PyTree, is_number_sequence
from taylorjax.program.fingerprint import Identity

_UNCHANGING = (str, bytes, int, float, complex, enum.Enum, type, np.dtype, types.FunctionType, jnp.ufunc)
_UNCHANGING += (jax.custom_jvp, jax.custom_vjp, jax.stages.Wrapped)  # type: ignore[assignment]


def _has_dtype(leaf: object, *kinds: Any) -> bool:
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
class Mixed:
    """Any pytree, as one that holds only arrays. Its other leaves are static."""

    arrays: list[Any]
    treedef: Any = dataclasses.field(metadata={"static": True})
    others: tuple[Any, ...] = dataclasses.field(metadata={"static": True})  # one for each leaf; None for an array

    @classmethod
    def of(cls, tree: PyTree, is_traced: Callable[[object], bool]) -> "Mixed":
        def key(leaf: object) -> Hashable:
            return (type(leaf), leaf) if isinstance(leaf, _UNCHANGING) else Identity(leaf)

        leaves, treedef = jax.tree.flatten(tree)
        traced = [isinstance(leaf, jax.Array) or is_traced(leaf) for leaf in leaves]
        arrays = [jnp.asarray(leaf) for leaf, is_one in zip(leaves, traced) if is_one]
        return cls(arrays, treedef, tuple(None if is_one else key(leaf) for leaf, is_one in zip(leaves, traced)))

    @property
    def tree(self) -> PyTree:
        arrays = iter(self.arrays)
        return self.treedef.unflatten(
            next(arrays) if key is None else key.value if isinstance(key, Identity) else key[1] for key in self.others
        )

    @property
    def may_change(self) -> bool:
        """Does it hold an object whose contents nothing here can see?"""
        return any(isinstance(key, Identity) for key in self.others)

    def differs_from(self, other: "Mixed | None") -> jax.Array:
        shapes = [each and (each.treedef, each.others, list(map(np.shape, each.arrays))) for each in (self, other)]
        if other is None or self.may_change or shapes[0] != shapes[1]:
            return jnp.array(True)
        return jnp.any(
            jnp.array([False, *(jnp.any((x != y) & ((x == x) | (y == y))) for x, y in zip(self.arrays, other.arrays))])
        )


def _is_model(node: object) -> bool:
    """An Equinox module that holds floating-point arrays, and not only floats."""
    if not isinstance(node, getattr(sys.modules.get("equinox"), "Module", ())):
        return False
    leaves = jax.tree.leaves(node)
    return not all(map(is_inexact, leaves)) and any(is_array(leaf) and is_inexact(leaf) for leaf in leaves)


def split(x0: PyTree) -> tuple[PyTree, Mixed | None]:
    """The parameters, and what stays as it is, if anything does. Each has None in the places of the other."""

    def part(wanted: bool) -> PyTree:
        def pick(node: Any) -> Any:
            if _is_model(node):
                return jax.tree.map(lambda x: x if (is_array(x) and is_inexact(x)) == wanted else None, node)
            return node if (is_number(node) or is_number_sequence(node)) == wanted else None

        return jax.tree.map(pick, x0, is_leaf=lambda node: _is_model(node) or is_number_sequence(node))

    parameters, rest = part(True), part(False)
    # Without any parameter, the error that follows should show what was given.
    return (
        (parameters, Mixed.of(rest, is_array)) if jax.tree.leaves(rest) and jax.tree.leaves(parameters) else (x0, None)
    )


def _is_none(node: object) -> bool:
    return node is None


def joined(parameters: PyTree, rest: Mixed | None) -> PyTree:
    if rest is None:
        return parameters
    return jax.tree.map(lambda kept, given: given if kept is None else kept, rest.tree, parameters, is_leaf=_is_none)


def without(rest: Mixed | None, tree: PyTree) -> PyTree:
    """`tree`, which looks like the whole, with None in the places of the rest."""
    if rest is None:
        return tree
    return jax.tree.map(lambda kept, given: given if kept is None else None, rest.tree, tree, is_leaf=_is_none)
