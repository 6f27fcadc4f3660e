"""Checks the data, the prior mean and the noise, and converts them to the one form that all inference uses."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax.checks import require_nonnegative, require_single
from taylorjax.differentiation import Derivatives, differentiate, flat_derivatives, truncated
from taylorjax.inference.coefficients import Coefficients, flat_coefficients, project, rows_of
from taylorjax.inference.diagonal import whiten
from taylorjax.kernels import BasisKernel, DerivativeKernel, Kernel
from taylorjax.layout import Layout, PyTree, as_arrays
from taylorjax.numerics import log_abs
from taylorjax.polynomials import multiindex
from taylorjax.posterior import Frame, Posterior, Process, assemble
from taylorjax.program import Program, compiled, trace
from taylorjax.status import HasStatus, Status, flag

Data = Derivatives | Coefficients
Noise = ArrayLike | Sequence[float] | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Observations(HasStatus):
    """The coefficients of f − m, with their noise.

    `order` is the order of the posterior mean, and `top` the highest order held. The rows above `order` are the
    look-ahead, which has no noise.
    """

    frame: Frame
    derivatives: Derivatives | None  # of f itself; None for orthogonal data
    residual: jax.Array  # (rows, outputs)
    log_noise: jax.Array | None  # (outputs, rows up to `order`): the log variance of the noise on each row
    _flags: jax.Array
    order: int = dataclasses.field(metadata={"static": True})
    top: int = dataclasses.field(metadata={"static": True})
    indices: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # of orthogonal data; else empty

    def posterior(self, kernel: Kernel, processes: Process, status: jax.Array) -> Posterior:
        return assemble(
            kernel, processes, self.frame, self.derivatives and truncated(self.derivatives, self.order), status
        )

    def without_lookahead(self) -> "Observations":
        rows = None if self.top == self.order else multiindex.count(self.frame.inputs.size, self.order)
        return dataclasses.replace(self, residual=self.residual[:rows], top=self.order)

    def with_lookahead_as_data(self) -> "Observations":
        """Treat every row as an exact datum: raise `order` to `top` and drop the noise."""
        return dataclasses.replace(self, log_noise=None, order=self.top)


def observe(kernel: Kernel, data: Data, prior_mean: PyTree, noise: Noise, order: int | None = None) -> Observations:
    """Check the user's arguments and subtract the prior mean. `order` is the mean's; by default that of the data."""
    if not isinstance(data, Data):
        raise TypeError(f"`data` must be `tj.Derivatives` or `tj.Coefficients`, got {data!r}.")
    require_kernel_for(type(data), kernel)
    indices: tuple[int, ...]
    if isinstance(data, Derivatives):
        (table, flags, outputs, origin, inputs), indices = flat_derivatives(data), ()
    else:
        assert isinstance(kernel, BasisKernel)
        (table, flags, outputs), indices = flat_coefficients(data), data.indices
        origin, inputs = jnp.zeros(kernel.inputs().size, table.dtype), kernel.inputs()
    require_single("data", flags)
    noise = as_arrays("noise", noise)
    if noise is not None and not isinstance(noise, jax.Array | np.ndarray):
        raise TypeError(f"`noise` must be a number or an array, got {noise!r}.")
    require_nonnegative("noise", noise)
    frame = Frame(
        origin, None if prior_mean is None else _trace_prior_mean(prior_mean, origin, inputs, outputs), inputs, outputs
    )
    raw = Observations(
        frame,
        data if isinstance(data, Derivatives) else None,
        table,
        None,
        flags,
        data.order if order is None else order,
        data.order,
        indices,
    )
    if not indices and prior_mean is None and noise is None:
        return raw
    return _with_prior_and_noise(raw, kernel if isinstance(kernel, BasisKernel) else None, noise)


def require_kernel_for(data: type, kernel: Kernel) -> None:
    is_taylor = issubclass(data, Derivatives)
    if not isinstance(kernel, DerivativeKernel if is_taylor else BasisKernel):
        example = "tj.Exponential(lam=1.0)" if is_taylor else "tj.Periodic(2)"
        raise TypeError(f"`kernel` must be a kernel for {data.__name__}, such as `{example}`; got {kernel!r}.")


def log_scales(kernel: Kernel | None, data: Observations) -> np.ndarray:
    """log(datum / coefficient) for every row up to the order. For derivatives this is log α!."""
    if isinstance(kernel, BasisKernel):
        return kernel.log_scales(data.order)[rows_of(kernel, data.indices)]
    return multiindex.log_factorials(data.frame.inputs.size, data.order)


@compiled()
def _with_prior_and_noise(raw: Observations, basis: BasisKernel | None, noise: ArrayLike | None) -> Observations:
    """Subtract the prior mean from `raw`, the data of f itself, and scale data and noise to coefficients."""
    frame, table, status, dtype = raw.frame, raw.residual, raw.status, raw.residual.dtype
    if frame.prior_mean is not None:
        if basis is None:
            prior, flags = flat_derivatives(differentiate(frame.prior_mean, frame.origin, raw.top))[:2]
        else:
            prior, flags, _ = flat_coefficients(project(frame.prior_mean, basis, raw.indices, dtype))
        table, status = table - prior, status | flags.astype(status.dtype)
    scales, log_noise = log_scales(basis, raw).astype(dtype), None
    if noise is not None:
        degrees = np.abs(raw.indices) if raw.indices else multiindex.degrees(frame.inputs.size, raw.order)
        noise = _noise_table(jnp.asarray(noise, dtype), degrees, frame.outputs)
        log_noise = 2 * (log_abs(noise) - scales[None])
        status |= flag(~(jnp.isfinite(noise) & (noise >= 0)), Status.INVALID_HYPERPARAMETER)
    residual = table if basis is None else whiten(table, 2 * scales[:, None])
    return dataclasses.replace(raw, residual=residual, log_noise=log_noise, _flags=status.astype(dtype))


def _noise_table(noise: jax.Array, degrees: np.ndarray, outputs: Layout) -> jax.Array:
    """Broadcast the user's `noise` to (outputs, rows). `degrees` has the order of each row."""
    size, orders = len(degrees), int(degrees.max()) + 1
    if noise.shape in ((), (size,), (orders,)):
        return jnp.broadcast_to(noise if noise.shape in ((), (size,)) else noise[degrees], (outputs.size, size))
    if noise.shape == (size, *outputs.coordinate_shape):
        return noise.reshape(size, outputs.size).T
    raise ValueError(
        f"`noise` must be a scalar, or have one value per order ({orders}) or per datum ({size}); "
        f"got shape {noise.shape}."
    )


def _trace_prior_mean(prior_mean: PyTree, origin: jax.Array, inputs: Layout, outputs: Layout) -> Program:
    """Trace the prior mean, a function or a constant. It must be shaped like f's output, or be one scalar."""
    function, *extra = [prior_mean] if callable(prior_mean) else [constant, as_arrays("prior_mean", prior_mean)]
    program = trace("prior_mean", function, inputs, origin, *extra)
    if program.outputs != outputs and program.outputs.shapes != ((),):
        raise ValueError(f"`prior_mean` must return a scalar, or f's {outputs}; got {program.outputs}.")
    return program


def constant(_: PyTree, value: PyTree) -> PyTree:
    """The function that stands for a constant prior mean: it ignores the point."""
    return value
