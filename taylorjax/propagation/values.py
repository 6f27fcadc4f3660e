"""Values of f at points that may lie outside its domain."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from taylorjax.program.jaxprs import jvp_of_moving

Function = Callable[[jax.Array], jax.Array]  # and a pytree


def _is_lost(values: jax.Array, counts: jax.Array) -> jax.Array:
    return jnp.any(~jnp.isfinite(values) & counts[None], axis=1)


def refuge_among(points: jax.Array, is_lost: jax.Array, otherwise: jax.Array) -> jax.Array:
    """A point within the domain."""
    return jax.lax.stop_gradient(jnp.where(jnp.all(is_lost), otherwise, points[jnp.argmin(is_lost)]))


@jax.custom_jvp
def _values(f: Function, points: jax.Array, counts: jax.Array, refuge: jax.Array) -> jax.Array:
    return jax.vmap(f)(points)


def _values_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Masking only the results would leave NaN in the gradient."""
    values, (_, points, counts, refuge) = _values(*primals), primals
    is_lost = _is_lost(values, counts)
    refuge = refuge_among(points, is_lost, refuge)

    def inside(moving: tuple[Function, jax.Array]) -> jax.Array:
        return jax.vmap(moving[0])(jnp.where(is_lost[:, None], refuge[None], moving[1]))

    return values, jvp_of_moving(inside, primals[:2], tangents[:2])


_values.defjvp(_values_jvp, symbolic_zeros=True)


def values_at(f: Function, points: jax.Array, counts: jax.Array, refuge: jax.Array) -> tuple[jax.Array, jax.Array]:
    """And which points are lost: those at which an output that `counts` is not finite. What is not known is 0.

    The gradient is finite if any of the points, or else the `refuge`, is within the domain.
    """
    values = _values(f, points, counts, jax.lax.stop_gradient(refuge))
    is_lost = _is_lost(values, counts)
    return jnp.where(counts[None] & ~is_lost[:, None], values, 0), is_lost
