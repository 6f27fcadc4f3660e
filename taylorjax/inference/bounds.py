"""Norms in the kernel's reproducing kernel Hilbert space (RKHS), and error bounds from them (paper, Section 2.4)."""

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
    """The RKHS norm of the series of f − m, truncated to the terms that the data hold.

    This is the least norm, in the kernel's reproducing kernel Hilbert space (RKHS), of any function that matches the
    data after the prior mean m is subtracted. As the order rises it grows towards the norm of f − m, so it is a lower
    bound on that norm.

    Args:
        kernel: A kernel with every hyperparameter set, by you or by `fit`.
        data: `Derivatives`, or `Coefficients` for an orthogonal kernel.
        prior_mean: The prior mean m: a function like f, or a constant. By default 0.

    Returns:
        One norm for each output, shaped like f's output.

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
    """Bound the error of the posterior mean at `x` by `norm * post.std(x)`.

    For exact data the bound holds for every f with ‖f − m‖ ≤ `norm` in the kernel's RKHS, and one such f attains it.
    This is the first of the two bounds in Karvonen et al., arXiv:2102.00877, Section 2.4.

    Args:
        post: A posterior from a kernel and exact data.
        x: The query point, shaped like the expansion point after any leading batch axes.
        norm: An upper bound on the RKHS norm of f − m, where m is the prior mean: a scalar, or one for each output.

    Returns:
        The bound on the absolute error, shaped like f(x).

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> post = tj.expand(jnp.exp, 0.0, 3, kernel=tj.Exponential(sigma=1.0, lam=1.0))
        >>> print(abs(jnp.exp(0.5) - post.mean(0.5)) <= tj.error_bound(post, 0.5, norm=1.65))
        True
    """
    frame = disassemble(post)[1]
    std = frame.outputs.flatten("x", post.std(x), frame.origin.dtype)
    return frame.outputs.unflatten(_broadcast_norm(frame, norm, std.shape) * std)


def power_error_bound(post: Posterior, x: PyTree, norm: PyTree, radius: ArrayLike) -> PyTree:
    """Bound the error of the posterior mean by a power of the distance: C σ `norm` ‖x − a‖ⁿ⁺¹.

    Here n is the order, and the constant C depends on the kernel, on n and on `radius`. It is looser than
    `error_bound`: see Karvonen et al., arXiv:2102.00877, Section 2.4.

    Args:
        post: A posterior from a Taylor kernel and exact data, without look-ahead.
        x: The query point, shaped like the expansion point after any leading batch axes.
        norm: An upper bound on the RKHS norm of f − m, where m is the prior mean: a scalar, or one for each output.
        radius: The distance from the expansion point up to which the bound is to hold.

    Returns:
        The bound on the absolute error, shaped like f(x). It is +inf beyond `radius`.

    Raises:
        ValueError: If `post` is of any other kind, such as the default posterior of `expand`.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> post = tj.expand(jnp.exp, 0.0, 3, kernel=tj.Exponential(sigma=1.0, lam=1.0))
        >>> print(tj.error_bound(post, 0.5, 1.65) <= tj.power_error_bound(post, 0.5, 1.65, radius=1.0))
        True
    """
    process, frame = disassemble(post)
    if type(process) is not TaylorProcess or process.coefficient_std is not None:
        raise ValueError(
            "`post` must come from a Taylor kernel and exact data, without look-ahead. "
            "Make it with `tj.condition`, without `noise` and with a kernel such as `tj.Exponential(1.0, 1.0)`."
        )
    require("radius", radius, lambda r: r > 0, "positive")
    radius = jnp.asarray(radius, frame.origin.dtype)
    # C σ radiusⁿ⁺¹ equals the standard deviation at the offset (radius, …, radius).
    corner_std = process.factored_covariance(jnp.full_like(frame.origin, radius)).std()

    def bound(point: jax.Array) -> jax.Array:
        distance = safe_norm(point - frame.origin) / radius
        return jnp.where(distance > 1, jnp.inf, corner_std * jnp.exp((process.order + 1) * log_abs(distance)))

    unit_norm_bound = over_batch(bound, {"x": frame.inputs.flatten("x", x, frame.origin.dtype)})
    return frame.outputs.unflatten(_broadcast_norm(frame, norm, unit_norm_bound.shape) * unit_norm_bound)


def _broadcast_norm(frame: Frame, norm: PyTree, shape: tuple[int, ...]) -> jax.Array:
    norm = as_arrays("norm", norm)
    require_nonnegative("norm", norm)
    norms = frame.outputs.broadcast(norm, (), frame.origin.dtype)
    if norms is None:
        raise ValueError(f"`norm` must be a scalar, or have f's {frame.outputs}.")
    return jnp.broadcast_to(norms, shape)
