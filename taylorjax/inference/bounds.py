"""Norms in the kernel's Hilbert space (RKHS), and the error bounds that follow from one."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from taylorjax.checks import require, require_nonnegative
from taylorjax.inference.conditioning import each_output
from taylorjax.inference.observations import Data, observe
from taylorjax.inference.taylor import TaylorProcess
from taylorjax.kernels import Kernel
from taylorjax.layout import PyTree, as_arrays, over_batch
from taylorjax.numerics import log_abs, safe_norm
from taylorjax.posterior import Frame, Posterior, disassemble


def rkhs_norm(kernel: Kernel, data: Data, prior_mean: PyTree = None) -> PyTree:
    """The norm of the series of f − m, truncated to the data, for each output.

    It is the least norm of any function with these data, and grows to that of f − m with the order.

    Args:
        kernel, data, prior_mean: As in `condition`.

    Returns:
        A value like f's output.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> print(f"{tj.rkhs_norm(tj.Exponential(1.0, 1.0), tj.derivatives(jnp.exp, 0.0, 8)):.3f}")  # √e
        1.649
    """
    observations = observe(kernel, data, prior_mean, None)
    kernel.require_given()
    return observations.frame.outputs.unflatten(
        each_output(lambda model: safe_norm(model.whitened()), kernel, observations)
    )


def error_bound(post: Posterior, x: PyTree, norm: PyTree) -> PyTree:
    """`norm` · std(x). For exact data, it bounds the error of every f with ‖f − m‖ ≤ `norm`, and one attains it.

    Args:
        post: A posterior from a kernel and exact data.
        x: A point like `a`, after any batch axes.
        norm: A bound on the RKHS norm of f − m: a scalar, or one for each output.

    Returns:
        A value like f(x).

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> post = tj.expand(jnp.exp, 0.0, 3, kernel=tj.Exponential(sigma=1.0, lam=1.0))
        >>> print(abs(jnp.exp(0.5) - post.mean(0.5)) <= tj.error_bound(post, 0.5, norm=1.65))
        True
    """
    frame = disassemble(post)[1]
    std = frame.outputs.flatten("x", post.std(x), frame.origin.dtype)
    return frame.outputs.unflatten(_norms(frame, norm, std.shape) * std)


def power_error_bound(post: Posterior, x: PyTree, norm: PyTree, radius: ArrayLike) -> PyTree:
    """The looser bound C σ `norm` ‖x − a‖ⁿ⁺¹, where C depends on `radius`. It is +inf beyond that radius.

    Args:
        post: A posterior from a Taylor kernel and exact data, without look-ahead.
        x, norm: As in `error_bound`.
        radius: The distance from `a` up to which the bound is to hold.

    Returns:
        A value like f(x).

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> post = tj.expand(jnp.exp, 0.0, 3, kernel=tj.Exponential(sigma=1.0, lam=1.0))
        >>> print(tj.error_bound(post, 0.5, 1.65) <= tj.power_error_bound(post, 0.5, 1.65, radius=1.0))
        True
    """
    process, frame = disassemble(post)
    if type(process) is not TaylorProcess or process.coefficient_std is not None:
        raise ValueError("`post` must come from a Taylor kernel and exact data, without look-ahead.")
    require("radius", radius, lambda r: r > 0, "positive")
    radius = jnp.asarray(radius, frame.origin.dtype)
    # C σ radiusⁿ⁺¹ is the standard deviation at the corner of the cube.
    corner = process.spread(jnp.full_like(frame.origin, radius)).std()

    def bound(point: jax.Array) -> jax.Array:
        distance = safe_norm(point - frame.origin) / radius
        return jnp.where(distance > 1, jnp.inf, corner * jnp.exp((process.order + 1) * log_abs(distance)))

    unit = over_batch(bound, {"x": frame.inputs.flatten("x", x, frame.origin.dtype)})
    return frame.outputs.unflatten(_norms(frame, norm, unit.shape) * unit)


def _norms(frame: Frame, norm: PyTree, shape: tuple[int, ...]) -> jax.Array:
    norm = as_arrays("norm", norm)
    require_nonnegative("norm", norm)
    norms = frame.outputs.spread(norm, (), frame.origin.dtype)
    if norms is None:
        raise ValueError(f"`norm` must be a scalar, or have f's {frame.outputs}.")
    return jnp.broadcast_to(norms, shape)
