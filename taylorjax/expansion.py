"""From a function to a posterior: its data, then the hyperparameters, then conditioning."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from taylorjax.checks import static_count
from taylorjax.differentiation.methods import derivatives
from taylorjax.differentiation.program import trace
from taylorjax.inference.coefficients import Coefficients, check_indices, project
from taylorjax.inference.conditioning import fit_and_condition, pose
from taylorjax.inference.posterior import Posterior
from taylorjax.kernels.base import DerivativeKernel
from taylorjax.kernels.inner_product import Exponential
from taylorjax.kernels.mehler import Mehler
from taylorjax.kernels.orthogonal import BasisKernel
from taylorjax.kernels.periodic import Periodic
from taylorjax.layout import PyTree


def expand(
    f: Callable[[Any], Any],
    a: PyTree,
    order: int,
    *,
    kernel: DerivativeKernel | None = None,
    prior_mean: Any = None,
    noise: Any = None,
    method: str = "auto",
) -> Posterior:
    """The Taylor expansion of `f` about `a`, as a Gaussian process."""
    return fit_and_condition(pose(kernel or Exponential(lam=1.0), derivatives(f, a, order, method), prior_mean, noise))


def expand_fourier(
    f: Any,
    order: Any,
    kernel: Periodic | None = None,
    *,
    prior_mean: Any = None,
    noise: Any = None,
    num_nodes: int | None = None,
) -> Posterior:
    """The Fourier series of `f` on [0, 1], as a Gaussian process. The default kernel is `Periodic(1)`.

    `order` is n, for the indices −n, …, n, or any sequence of indices. `f` is a function, which is
    integrated at about `num_nodes` points, or its measured data, one row per index.
    """
    kernel = Periodic(1) if kernel is None else kernel
    return fit_and_condition(pose(kernel, _orthogonal_data(f, order, kernel, Periodic, num_nodes), prior_mean, noise))


def expand_hermite(
    f: Any,
    order: Any,
    kernel: Mehler | None = None,
    *,
    prior_mean: Any = None,
    noise: Any = None,
    num_nodes: int | None = None,
) -> Posterior:
    """The Hermite series of `f`, as a Gaussian process. The default kernel is `Mehler(0.5)`.

    `order` is n, for the indices 0, …, n, or any sequence of indices. The rest is as in `expand_fourier`.
    """
    kernel = Mehler(0.5) if kernel is None else kernel
    return fit_and_condition(pose(kernel, _orthogonal_data(f, order, kernel, Mehler, num_nodes), prior_mean, noise))


def _orthogonal_data(f: Any, order: Any, kernel: BasisKernel, kind: type, num_nodes: int | None) -> Coefficients:
    if not isinstance(kernel, kind):
        raise TypeError(f"`kernel` must be a `tj.{kind.__name__}`, got {kernel!r}.")
    is_sequence = isinstance(order, list | tuple | range) or np.ndim(order) > 0
    indices = check_indices("order", order if is_sequence else kernel._indices(static_count("order", order)))
    if not callable(f):
        return Coefficients.from_values(f, indices)
    dtype = jnp.result_type(float)
    num_nodes = None if num_nodes is None else static_count("num_nodes", num_nodes, 2)
    return project(trace("f", f, kernel._inputs(), dtype), kernel, indices, dtype, num_nodes)
