"""Evaluate f at points that may lie outside its domain, without making the gradient NaN."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from taylorjax.layout import PyTree
from taylorjax.program.jaxprs import jvp_of_perturbed

Function = Callable[[jax.Array], jax.Array]  # must also be a pytree, such as a `Program`


def outside_domain(values: jax.Array, is_needed: jax.Array | np.ndarray) -> jax.Array:
    """For each row of `values`, whether any output that is marked in `is_needed` is not finite."""
    return jnp.any(~jnp.isfinite(values) & is_needed[None], axis=1)


@jax.custom_jvp
def values_at(f: Function, points: jax.Array, is_needed: jax.Array) -> jax.Array:
    """`vmap` of f over `points`. Its gradient is finite if the caller masks the rows that are `outside_domain`."""
    return jax.vmap(f)(points)


def _values_at_jvp(primals: tuple[Function, jax.Array, jax.Array], tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    """Differentiate with each point outside the domain replaced by one inside.

    Masking only the results would leave 0 · NaN in the gradient.
    """
    values, (_, points, is_needed) = values_at(*primals), primals
    is_outside = outside_domain(values, is_needed | ~jnp.any(is_needed))
    inside = jax.lax.stop_gradient(points[jnp.argmin(is_outside)])

    def at_inside_points(arguments: tuple[Function, jax.Array]) -> jax.Array:
        return jax.vmap(arguments[0])(jnp.where(is_outside[:, None], inside[None], arguments[1]))

    def unless_all_are_outside(tangent: jax.Array | SymbolicZero) -> jax.Array | SymbolicZero:
        return tangent if isinstance(tangent, SymbolicZero) else jnp.where(jnp.all(is_outside), 0, tangent)

    return values, jvp_of_perturbed(at_inside_points, primals[:2], jax.tree.map(unless_all_are_outside, tangents[:2]))


values_at.defjvp(_values_at_jvp, symbolic_zeros=True)
