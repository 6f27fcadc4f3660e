"""Derivatives of a minimum with respect to f's arguments, the values that f closes over, and the bounds.

They come from the first-order condition ∇f = 0, not from differentiating the iteration. They are custom JVP rules,
which JAX traces only on demand, so f need not support them unless the result is differentiated.

A variable on an active bound moves with that bound. Callers pass a `point` whose tangent is the bound's for such a
variable, and 0 for a free one.
"""

import functools

import jax
import jax.numpy as jnp

from taylorjax.layout import PyTree
from taylorjax.numerics import matmul
from taylorjax.optim.curvature import coefficients_at, hessian_of, restricted
from taylorjax.program import Program
from taylorjax.program.jaxprs import jvp_of_perturbed


@jax.custom_jvp
def implicit_argmin(f: Program, point: jax.Array, is_free: jax.Array | None) -> jax.Array:
    """Return `point`, a minimiser of `f`, with the derivatives that the implicit function theorem gives it."""
    return point


@functools.partial(implicit_argmin.defjvp, symbolic_zeros=True)
def _implicit_argmin_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    f, point, is_free = primals[0], implicit_argmin(*primals), primals[2]
    hessian = restricted(hessian_of(coefficients_at(f, point, 2), len(point)), is_free)

    def stationarity(inputs: tuple[Program, jax.Array]) -> tuple[jax.Array, jax.Array]:
        gradient = coefficients_at(*inputs, 1)[1:]
        return gradient if is_free is None else jnp.where(is_free, gradient, 0), inputs[1]

    def solve(_: object, right: jax.Array) -> jax.Array:
        return jnp.linalg.solve(hessian, right)

    def transpose_solve(_: object, right: jax.Array) -> jax.Array:
        # A zero cotangent must give 0 even if the Hessian is singular, or an unused result would spread NaNs.
        return jnp.where(jnp.any(right != 0), solve(_, right), 0)

    change, bound_tangent = jvp_of_perturbed(stationarity, (f, point), tangents[:2])
    tangent = jax.lax.custom_linear_solve(functools.partial(matmul, hessian), -change, solve, transpose_solve)
    return point, tangent if is_free is None else jnp.where(is_free, tangent, bound_tangent)


@jax.custom_jvp
def implicit_min(f: Program, point: jax.Array, is_free: jax.Array | None, value: jax.Array) -> jax.Array:
    """Return `value`, which is f at its minimiser `point`, with derivatives by the envelope theorem.

    The first derivative therefore needs no Hessian.
    """
    return value


@functools.partial(implicit_min.defjvp, symbolic_zeros=True)
def _implicit_min_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    inputs = primals[0], implicit_argmin(*primals[:3])
    return implicit_min(*primals), jvp_of_perturbed(lambda inputs: inputs[0](inputs[1])[0], inputs, tangents[:2])
