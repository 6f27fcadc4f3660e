"""Values of f at points that may lie outside its domain."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from taylorjax.program.jaxprs import jvp_of_moving

Function = Callable[[jax.Array], jax.Array]  # and a pytree


def outside_domain(values: jax.Array, is_needed: Any) -> jax.Array:
    """For each row of `values`: whether an output that `is_needed` is not finite."""
    return jnp.any(~jnp.isfinite(values) & is_needed[None], axis=1)


@jax.custom_jvp
def values_at(f: Function, points: jax.Array, is_needed: jax.Array) -> jax.Array:
    """`vmap` of f, with a gradient that is finite once the caller masks the rows that are `outside_domain`."""
    return jax.vmap(f)(points)


def _values_at_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """Masking only the results would leave 0 · NaN in the gradient, so points outside are moved to one inside."""
    values, (_, points, is_needed) = values_at(*primals), primals
    is_outside = outside_domain(values, is_needed | ~jnp.any(is_needed))
    inside = jax.lax.stop_gradient(points[jnp.argmin(is_outside)])

    def moved(arguments: tuple[Function, jax.Array]) -> jax.Array:
        return jax.vmap(arguments[0])(jnp.where(is_outside[:, None], inside[None], arguments[1]))

    def unless_all_are_outside(tangent: Any) -> Any:
        return tangent if isinstance(tangent, SymbolicZero) else jnp.where(jnp.all(is_outside), 0, tangent)

    return values, jvp_of_moving(moved, primals[:2], jax.tree.map(unless_all_are_outside, tangents[:2]))


values_at.defjvp(_values_at_jvp, symbolic_zeros=True)
