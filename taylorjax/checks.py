"""Checks of the user's arguments, made at trace time. Each error names the argument."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike


def static_count(name: str, value: Any, minimum: int = 0) -> int:
    """`value` as a Python int, for an argument that fixes array shapes."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"`{name}` must be a static integer, but it is traced. "
            f"Close over it, or list it in `static_argnames` of `jax.jit`."
        )
    if isinstance(value, bool):
        raise TypeError(f"`{name}` must be an integer, got {value!r}.")
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be an integer, got {value!r}.") from None
    if count < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {count}.")
    return count


def require(name: str, tree: object, holds: Callable[[np.ndarray], ArrayLike], requirement: str) -> None:
    """Raise unless `holds` is true of every concrete number in `tree`. Traced values cannot be checked, and pass."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.core.Tracer):
            continue
        values = np.asarray(leaf)
        if not jax.dtypes.issubdtype(values.dtype, np.number) or np.iscomplexobj(values):
            raise TypeError(f"`{name}` must hold real numbers, got {leaf!r}.")
        if not np.all(holds(values)):
            raise ValueError(f"`{name}` must be {requirement}, got {leaf}.")


def require_nonnegative(name: str, tree: object) -> None:
    require(name, tree, lambda values: np.isfinite(values) & (values >= 0), "finite and non-negative")


def require_single(name: str, flags: jax.Array) -> None:
    """Raise if `flags` shows that an object is the stacked result of a `vmap`, whose batch axes would be misread."""
    if flags.ndim:
        raise ValueError(
            f"`{name}` holds a batch of shape {flags.shape}. Map over it, as in "
            "`jax.vmap(lambda post, x: post(x))(posts, xs)`."
        )
