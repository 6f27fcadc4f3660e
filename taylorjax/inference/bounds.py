"""Norms in the kernel's Hilbert space (RKHS), and the error bounds that follow from one."""

from typing import Any

import jax
import jax.numpy as jnp

from taylorjax.checks import require, require_nonnegative
from taylorjax.inference.conditioning import Data, pose
from taylorjax.inference.posterior import Posterior, over_batch
from taylorjax.inference.taylor import TaylorProcess
from taylorjax.kernels.base import Kernel
from taylorjax.layout import PyTree, as_arrays
from taylorjax.numerics import log_abs, safe_norm


def rkhs_norm(kernel: Kernel, data: Data, prior_mean: Any = None) -> PyTree:
    """The norm of the series of f − m, truncated to the data, for each output.

    It is the least norm of any function with these data, and grows to that of f − m with the order.
    """
    problem = pose(kernel, data, prior_mean, None)
    kernel._require_given()
    return problem.outputs.unflatten(problem.each_output(lambda model: safe_norm(model.whitened()))[0])


def error_bound(post: Posterior, x: PyTree, norm: PyTree) -> PyTree:
    """`norm` · std(x). For exact data, it bounds the error of every f with ‖f − m‖ ≤ `norm`, and one attains it."""
    std = post._outputs.flatten("x", post.std(x), post._point.dtype)
    return post._outputs.unflatten(_norms(post, norm, std.shape) * std)


def power_error_bound(post: Posterior, x: PyTree, norm: PyTree, radius: Any) -> PyTree:
    """The looser bound C σ `norm` ‖x − a‖ⁿ⁺¹, where C depends on `radius`. It is +inf beyond that radius."""
    process = post._processes
    if type(process) is not TaylorProcess or process.coefficient_std is not None:
        raise ValueError("`post` must come from a Taylor kernel and exact data, without look-ahead.")
    require("radius", radius, lambda r: r > 0, "positive")
    radius = jnp.asarray(radius, post._point.dtype)
    # C σ radiusⁿ⁺¹ is the standard deviation at the corner of the cube.
    corner = jax.vmap(lambda each: each.std(jnp.full_like(post._point, radius)))(process)

    def bound(point: jax.Array) -> jax.Array:
        distance = safe_norm(point - post._point) / radius
        return jnp.where(distance > 1, jnp.inf, corner * jnp.exp((process.order + 1) * log_abs(distance)))

    unit = over_batch(bound, {"x": post._inputs.flatten("x", x, post._point.dtype)})
    return post._outputs.unflatten(_norms(post, norm, unit.shape) * unit)


def _norms(post: Posterior, norm: PyTree, shape: tuple[int, ...]) -> jax.Array:
    norm = as_arrays("norm", norm)
    require_nonnegative("norm", norm)
    norms = post._outputs.spread(norm, (), post._point.dtype)
    if norms is None:
        raise ValueError(f"`norm` must be a scalar, or have f's {post._outputs}.")
    return jnp.broadcast_to(norms, shape)
