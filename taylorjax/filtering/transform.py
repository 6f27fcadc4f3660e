"""The moments of a function of a Gaussian."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from taylorjax.differentiation.program import trace
from taylorjax.filtering import arguments, steps
from taylorjax.filtering.factors import gram
from taylorjax.filtering.linearisation import Method
from taylorjax.layout import PyTree


def moment_transform(
    f: Callable[[Any], Any], mean: PyTree, cov: Any, order: int = 1, *, remainder: bool = True, num_points: int = 1
) -> tuple[PyTree, jax.Array, jax.Array]:
    """E[f(x)], Cov[f(x)] and Cov[x, f(x)] for x ~ N(`mean`, `cov`), where `cov` may be singular.

    These are the exact moments of the Taylor polynomial about `mean`, with the expected covariance of its
    remainder added to Cov[f(x)]. Without the `remainder`, orders 1 and 2 are those of the extended Kalman
    filter and of its second-order form. With `num_points` above 1, a Gaussian that is too wide for one
    expansion is cut into that many parts, each with its own.

    Covariances run over the flattened leaves, with no axis for a scalar. Where f or its derivatives are not
    finite at `mean`, or a traced `cov` is no covariance, the results are not finite either.
    """
    x, inputs = arguments.belief("mean", mean, "cov", cov)
    method = dataclasses.replace(Method.checked(inputs.size, order, remainder, num_points), is_in_filter=False)
    program = trace("f", f, inputs, x.mean)
    joint = steps.propagate(program, x, jnp.zeros((program.outputs.size,) * 2, x.mean.dtype), method)
    before, after = arguments.covariance_axes(inputs), arguments.covariance_axes(program.outputs)
    return (
        program.outputs.unflatten(joint.y_mean),
        gram(joint.y.factor).reshape(after + after),
        joint.cross_covariance.reshape(before + after),
    )
