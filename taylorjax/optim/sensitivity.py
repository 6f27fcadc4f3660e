"""Derivatives of a minimum with respect to what f closes over.

They come from the condition that the gradient is 0, not from the steps taken. Being custom rules, they are
traced only when asked for, so they put no demands on an f that is merely minimised.
"""

import functools

import jax
import jax.numpy as jnp

from taylorjax.layout import PyTree
from taylorjax.numerics import matmul
from taylorjax.optim.paths import coefficients_at, hessian_of
from taylorjax.tracing import Program
from taylorjax.tracing.jaxprs import jvp_of_moving


@jax.custom_jvp
def location(f: Program, point: jax.Array) -> jax.Array:
    """`point`, a minimum of `f`, with the derivatives that the implicit function theorem gives it."""
    return point


@functools.partial(location.defjvp, symbolic_zeros=True)
def _location_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    f, point = primals[0], location(*primals)
    hessian = hessian_of(coefficients_at(f, point, 2), len(point))
    change = jvp_of_moving(lambda f: coefficients_at(f, point, 1)[1:], f, tangents[0])

    def solve(_: object, right: jax.Array) -> jax.Array:
        return jnp.linalg.solve(hessian, right)

    def transpose_solve(_: object, right: jax.Array) -> jax.Array:
        # A point that is not used must not spoil other gradients, though its Hessian be singular.
        return jnp.where(jnp.any(right != 0), solve(_, right), 0)

    return point, jax.lax.custom_linear_solve(functools.partial(matmul, hessian), -change, solve, transpose_solve)


@jax.custom_jvp
def depth(f: Program, point: jax.Array, value: jax.Array) -> jax.Array:
    """`value`, which is f at its minimum `point`. By the envelope theorem its first derivative needs no Hessian."""
    return value


@functools.partial(depth.defjvp, symbolic_zeros=True)
def _depth_jvp(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    f, point, _ = primals
    point = location(f, point)
    return depth(*primals), jvp_of_moving(lambda f: f(point)[0], f, tangents[0])
