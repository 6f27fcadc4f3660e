"""Derivatives of a minimum with respect to f's arguments, what it closes over, and the bounds.

They come from the condition that the gradient is 0, not from the steps taken. Being custom rules, they are
traced only when asked for, so they put no demands on an f that is merely minimised.

Variables that are not free follow their bounds. The tangent of `point` is that of the bound for them, and else 0.
"""

import functools

import jax
import jax.numpy as jnp

from taylorjax.layout import PyTree
from taylorjax.numerics import matmul
from taylorjax.optim.curvature import coefficients_at, hessian_of, restricted
from taylorjax.program import Program
from taylorjax.program.jaxprs import jvp_of_moving


@jax.custom_jvp
def location(f: Program, point: jax.Array, is_free: jax.Array | None) -> jax.Array:
    """`point`, a minimum of `f`, with the derivatives that the implicit function theorem gives it."""
    return point


@functools.partial(location.defjvp, symbolic_zeros=True)
def _location_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    f, point, is_free = primals[0], location(*primals), primals[2]
    hessian = restricted(hessian_of(coefficients_at(f, point, 2), len(point)), is_free)

    def condition(moving: tuple[Program, jax.Array]) -> tuple[jax.Array, jax.Array]:
        gradient = coefficients_at(*moving, 1)[1:]
        return gradient if is_free is None else jnp.where(is_free, gradient, 0), moving[1]

    def solve(_: object, right: jax.Array) -> jax.Array:
        return jnp.linalg.solve(hessian, right)

    def transpose_solve(_: object, right: jax.Array) -> jax.Array:
        # A point that is not used must not spoil other gradients, though its Hessian be singular.
        return jnp.where(jnp.any(right != 0), solve(_, right), 0)

    change, with_bounds = jvp_of_moving(condition, (f, point), tangents[:2])
    moved = jax.lax.custom_linear_solve(functools.partial(matmul, hessian), -change, solve, transpose_solve)
    return point, moved if is_free is None else jnp.where(is_free, moved, with_bounds)


@jax.custom_jvp
def depth(f: Program, point: jax.Array, is_free: jax.Array | None, value: jax.Array) -> jax.Array:
    """`value`, which is f at its minimum `point`. By the envelope theorem its first derivative needs no Hessian."""
    return value


@functools.partial(depth.defjvp, symbolic_zeros=True)
def _depth_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    moving = primals[0], location(*primals[:3])
    return depth(*primals), jvp_of_moving(lambda moving: moving[0](moving[1])[0], moving, tangents[:2])
