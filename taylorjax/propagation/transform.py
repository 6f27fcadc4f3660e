"""The moments of a function of a Gaussian."""

import dataclasses

import jax
import jax.numpy as jnp

from taylorjax.layout import Function, PyTree
from taylorjax.numerics import gram
from taylorjax.propagation import arguments
from taylorjax.propagation.linearisation import Method
from taylorjax.propagation.pooling import joint_with_image
from taylorjax.tracing import trace


def moment_transform(
    f: Function, mean: PyTree, cov: PyTree, order: int = 1, *, remainder: bool = True, num_points: int = 1
) -> tuple[PyTree, jax.Array, jax.Array]:
    """E[f(x)], Cov[f(x)] and Cov[x, f(x)] for x ~ N(`mean`, `cov`), where `cov` may be singular.

    These are the exact moments of the Taylor polynomial about `mean`, with the expected covariance of its
    remainder added to Cov[f(x)].

    Args:
        f: A JAX function of one argument.
        mean: A scalar, an array or a pytree.
        cov: It runs over the flattened leaves, with no axis for a scalar. So do the covariances returned.
        order: Of the polynomial.
        remainder: Without it, orders 1 and 2 are the extended Kalman filter's transform and its second-order form.
        num_points: Above 1, a Gaussian that is too wide for one expansion is cut into this many parts.

    Returns:
        The three moments. They are not finite if f or its derivatives are not at `mean`, or if a traced `cov` is no
        covariance.

    Example:
        >>> import taylorjax as tj
        >>> mean, variance, cross = tj.moment_transform(lambda x: x**2, mean=1.0, cov=1.0, order=2)
        >>> print(f"{mean:.2f} {variance:.2f} {cross:.2f}")
        2.00 6.00 2.00
    """
    x, inputs = arguments.belief("mean", mean, "cov", cov)
    method = dataclasses.replace(Method.checked(inputs.size, order, remainder, num_points), is_in_filter=False)
    program = trace("f", f, inputs, x.mean)
    joint = joint_with_image(program, x, jnp.zeros((program.outputs.size,) * 2, x.mean.dtype), method)
    before, after = arguments.covariance_axes(inputs), arguments.covariance_axes(program.outputs)
    return (
        program.outputs.unflatten(joint.y_mean),
        gram(joint.y.factor).reshape(after + after),
        joint.cross_covariance.reshape(before + after),
    )
