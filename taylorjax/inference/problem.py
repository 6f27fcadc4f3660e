"""A kernel, derivative data, a prior mean and noise, checked and brought to one form."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import multiindex
from taylorjax.checks import require_nonnegative
from taylorjax.differentiation.data import Derivatives, require_single
from taylorjax.differentiation.methods import differentiate
from taylorjax.differentiation.program import Program, trace
from taylorjax.inference.diagonal import Observed
from taylorjax.kernels.base import DerivativeKernel, Kernel
from taylorjax.layout import Layout, as_arrays
from taylorjax.numerics import log_abs
from taylorjax.status import Status, flag


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    kernel: DerivativeKernel
    data: Derivatives
    prior_mean: Program | None
    noise: jax.Array | None

    def kernels(self) -> DerivativeKernel:
        """One kernel per output, along a leading axis."""
        return self.kernel._per_output(self.data._inputs, self.data._outputs, self.data._point.dtype)

    def observed(self) -> Observed:
        """The Taylor coefficients of f − m and their noise, each of shape (outputs, N)."""
        data = self.data
        dim, residual = data._inputs.size, data._table
        if self.prior_mean is not None:
            residual = residual - differentiate(self.prior_mean, data._point, data.order)._table
        if self.noise is None:
            return Observed(residual.T, None)
        noise = noise_per_datum(self.noise, multiindex.degrees(dim, data.order), data._outputs)
        log_factorials = multiindex.log_factorials(dim, data.order).astype(residual.dtype)
        return Observed(residual.T, 2 * (log_abs(noise.astype(residual.dtype)) - log_factorials[None, :]))

    def status(self, observed: Observed) -> jax.Array:
        return self.data.status | input_status(self.kernel, observed.residual, self.noise)


def input_status(kernel: Kernel, residual: jax.Array, noise: jax.Array | None) -> jax.Array:
    valid = kernel._is_valid() & (True if noise is None else jnp.all(jnp.isfinite(noise) & (noise >= 0)))
    return flag(~valid, Status.INVALID_HYPERPARAMETER) | flag(~jnp.isfinite(residual), Status.NONFINITE)


def check_noise(noise: Any) -> jax.Array | None:
    noise = as_arrays("noise", noise)
    if noise is not None and not isinstance(noise, jax.Array | np.ndarray):
        raise TypeError(f"`noise` must be a number or an array, got {noise!r}.")
    require_nonnegative("noise", noise)
    return noise  # type: ignore[return-value]


def noise_per_datum(noise: jax.Array, degrees: np.ndarray, outputs: Layout) -> jax.Array:
    """The noise as (outputs, N), given the order that each datum belongs to."""
    size, orders = len(degrees), int(degrees.max()) + 1
    if noise.shape in ((), (size,)):
        return jnp.broadcast_to(noise, (outputs.size, size))
    if noise.shape == (orders,):
        return jnp.broadcast_to(jnp.asarray(noise)[degrees], (outputs.size, size))
    if noise.shape == (size, *outputs.coordinate_shape):
        return jnp.reshape(noise, (size, outputs.size)).T
    raise ValueError(
        f"`noise` must be a scalar, or have one value per order ({orders}) or per datum ({size}); "
        f"got shape {noise.shape}."
    )


def _constant(value: Any, _: Any) -> Any:
    return value


def trace_prior_mean(prior_mean: Any, inputs: Layout, outputs: Layout, dtype: Any) -> Program | None:
    """The prior mean, a function or a constant, with f's output or a single scalar for all of it."""
    if prior_mean is None:
        return None
    if not callable(prior_mean):
        prior_mean = jax.tree_util.Partial(_constant, as_arrays("prior_mean", prior_mean))
    program = trace("prior_mean", prior_mean, inputs, dtype)
    if program.outputs != outputs and program.outputs.shapes != ((),):
        raise ValueError(f"`prior_mean` must return a scalar, or f's {outputs}; got {program.outputs}.")
    return program


def check_kernel(kernel: Any) -> None:
    if not isinstance(kernel, DerivativeKernel):
        raise TypeError(
            f"`kernel` must be a kernel for derivative data, such as `tj.Exponential(lam=1.0)`; got {kernel!r}."
        )


def pose(kernel: DerivativeKernel, data: Derivatives, prior_mean: Any, noise: Any) -> Problem:
    check_kernel(kernel)
    if not isinstance(data, Derivatives):
        raise TypeError(f"`data` must come from `tj.derivatives` or `tj.Derivatives.from_values`, got {data!r}.")
    require_single("data", data._point)
    mean = trace_prior_mean(prior_mean, data._inputs, data._outputs, data._point.dtype)
    return Problem(kernel, data, mean, check_noise(noise))
