"""A kernel, data, a prior mean and noise, checked and brought to one form."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.checks import require_nonnegative
from taylorjax.differentiation.program import Program, trace
from taylorjax.inference.diagonal import Likelihood, Observed
from taylorjax.inference.posterior import Posterior, Process
from taylorjax.inference.search import Solver
from taylorjax.layout import Layout, as_arrays
from taylorjax.numerics import log_abs
from taylorjax.status import Status, flag


class Model(Protocol):
    """One output's data under a kernel."""

    def posterior(self) -> Process: ...

    def likelihood(self) -> Likelihood: ...

    def whitened(self) -> jax.Array:
        """The coefficients of f − m in an orthonormal basis of the kernel's Hilbert space."""


@dataclasses.dataclass(frozen=True, eq=False)
class Problem(abc.ABC):
    kernel: Any
    data: Any
    prior_mean: Program | None
    noise: jax.Array | None

    @classmethod
    def pose(cls, kernel: Any, data: Any, prior_mean: Any, noise: Any) -> Any:
        noise = as_arrays("noise", noise)
        if noise is not None and not isinstance(noise, jax.Array | np.ndarray):
            raise TypeError(f"`noise` must be a number or an array, got {noise!r}.")
        require_nonnegative("noise", noise)
        bare = cls(kernel, data, None, noise)  # type: ignore[arg-type]
        return bare if prior_mean is None else dataclasses.replace(bare, prior_mean=bare._trace_mean(prior_mean))

    @property
    @abc.abstractmethod
    def inputs(self) -> Layout: ...

    @property
    @abc.abstractmethod
    def origin(self) -> jax.Array: ...

    @abc.abstractmethod
    def degrees(self) -> np.ndarray:
        """The order that each datum belongs to."""

    @abc.abstractmethod
    def log_scales(self) -> np.ndarray:
        """log(datum / coefficient) of every row, such as log α!."""

    @abc.abstractmethod
    def residual(self) -> tuple[jax.Array, jax.Array]:
        """The coefficients of f − m, of shape (N, outputs), and their status."""

    @abc.abstractmethod
    def model(self, kernel: Any, observed: Observed) -> Model: ...

    @abc.abstractmethod
    def estimate(self, model: Any, solver: Solver) -> tuple[dict[str, jax.Array], jax.Array]:
        """The logarithm of each missing hyperparameter of one output, and a status."""

    @property
    def outputs(self) -> Layout:
        return self.data._outputs

    @property
    def dtype(self) -> Any:
        return self.data._table.dtype

    def each_output(self, function: Callable[..., Any], *extra: Any) -> tuple[Any, jax.Array]:
        """Map `function` over the model of each output, and its row of any `extra`. Adds the inputs' status."""
        residual, status = self.residual()
        valid, log_noise = self.kernel._is_valid(), None
        if self.noise is not None:
            valid &= jnp.all(jnp.isfinite(self.noise) & (self.noise >= 0))
            log_noise = 2 * (log_abs(self._noise_table(self.noise)) - self.log_scales()[None].astype(self.dtype))
        kernels = self.kernel._per_output(self.inputs, self.outputs, self.dtype)
        mapped = jax.vmap(lambda kernel, observed, *rest: function(self.model(kernel, observed), *rest))
        results = mapped(kernels, Observed(residual.T, log_noise), *extra)
        return results, status | flag(~valid, Status.INVALID_HYPERPARAMETER)

    def posterior(self, processes: Any, status: jax.Array) -> Posterior:
        kernel = jax.tree.map(lambda leaf: jnp.asarray(leaf, self.dtype), self.kernel)
        flags = status.astype(self.dtype)
        return Posterior(kernel, processes, self.origin, self.prior_mean, flags, self.inputs, self.outputs)

    def _noise_table(self, noise: jax.Array) -> jax.Array:
        """The noise as (outputs, N)."""
        degrees, noise = self.degrees(), jnp.asarray(noise, self.dtype)
        size, orders = len(degrees), int(degrees.max()) + 1
        if noise.shape in ((), (size,)):
            return jnp.broadcast_to(noise, (self.outputs.size, size))
        if noise.shape == (orders,):
            return jnp.broadcast_to(noise[degrees], (self.outputs.size, size))
        if noise.shape == (size, *self.outputs.coordinate_shape):
            return noise.reshape(size, self.outputs.size).T
        raise ValueError(
            f"`noise` must be a scalar, or have one value per order ({orders}) or per datum ({size}); "
            f"got shape {noise.shape}."
        )

    def _trace_mean(self, prior_mean: Any) -> Program:
        """A function or a constant, with f's output or a single scalar for all of it."""
        if not callable(prior_mean):
            prior_mean = jax.tree_util.Partial(_constant, as_arrays("prior_mean", prior_mean))
        program = trace("prior_mean", prior_mean, self.inputs, self.origin)
        if program.outputs != self.outputs and program.outputs.shapes != ((),):
            raise ValueError(f"`prior_mean` must return a scalar, or f's {self.outputs}; got {program.outputs}.")
        return program


def _constant(value: Any, _: Any) -> Any:
    return value
