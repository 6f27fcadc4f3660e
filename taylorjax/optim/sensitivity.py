"""Derivatives of a minimum with respect to what f closes over.

They come from the condition that the gradient is 0, not from the steps taken. Being custom rules, they are
traced only when asked for, so they put no demands on an f that is merely minimised.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from taylorjax.differentiation.program import Program
from taylorjax.differentiation.series.linear import of_varying
from taylorjax.numerics import matmul
from taylorjax.optim.paths import coefficients_at, hessian_of


def _change(quantity: Callable[[Program], jax.Array], f: Program, tangent: Program) -> jax.Array:
    """The JVP of `quantity`. Constants that stay put are left out, for f need not be differentiable in them."""
    (leaves, tree), tangents = jax.tree.flatten(f), jax.tree.leaves(tangent)
    moves = [not isinstance(each, SymbolicZero) for each in tangents]
    function = of_varying(lambda *leaves: quantity(jax.tree.unflatten(tree, leaves)), leaves, moves)
    return jax.jvp(function, list(itertools.compress(leaves, moves)), list(itertools.compress(tangents, moves)))[1]


@jax.custom_jvp
def location(f: Program, point: jax.Array) -> jax.Array:
    """`point`, a minimum of `f`, with the derivatives that the implicit function theorem gives it."""
    return point


@functools.partial(location.defjvp, symbolic_zeros=True)
def _location_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    f, point = primals[0], location(*primals)
    hessian = hessian_of(coefficients_at(f, point, 2), len(point))
    change = _change(lambda f: coefficients_at(f, point, 1)[1:], f, tangents[0])

    def solve(_: Any, right: jax.Array) -> jax.Array:
        return jnp.linalg.solve(hessian, right)

    def transpose_solve(_: Any, right: jax.Array) -> jax.Array:
        # A point that is not used must not spoil other gradients, though its Hessian be singular.
        return jnp.where(jnp.any(right != 0), solve(_, right), 0)

    return point, jax.lax.custom_linear_solve(functools.partial(matmul, hessian), -change, solve, transpose_solve)


@jax.custom_jvp
def depth(f: Program, point: jax.Array, value: jax.Array) -> jax.Array:
    """`value`, which is f at its minimum `point`. By the envelope theorem its first derivative needs no Hessian."""
    return value


@functools.partial(depth.defjvp, symbolic_zeros=True)
def _depth_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    f, point, _ = primals
    point = location(f, point)
    return depth(*primals), _change(lambda f: f(point)[0], f, tangents[0])
