"""From a function to a posterior: its data, then the hyperparameters, then conditioning."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from taylorjax import multiindex
from taylorjax.checks import static_count
from taylorjax.differentiation.compilation import compiled
from taylorjax.differentiation.data import Derivatives
from taylorjax.differentiation.methods import check_method, differentiate, polynomial_degrees
from taylorjax.differentiation.program import Program, trace
from taylorjax.inference import calibration
from taylorjax.inference.coefficients import Coefficients, check_indices, project
from taylorjax.inference.conditioning import estimate, fit_and_condition, pose
from taylorjax.inference.derivative_problem import DerivativeProblem
from taylorjax.inference.lookahead import with_lookahead
from taylorjax.inference.posterior import Posterior
from taylorjax.inference.search import Solver
from taylorjax.kernels.base import DerivativeKernel
from taylorjax.kernels.gaussian import Gaussian
from taylorjax.kernels.inner_product import Exponential
from taylorjax.kernels.mehler import Mehler
from taylorjax.kernels.orthogonal import BasisKernel
from taylorjax.kernels.periodic import Periodic
from taylorjax.layout import PyTree, flatten_point

DEFAULT_LOOKAHEAD = 2
# Beyond this many coefficients, the default looks ahead along each x − a instead of storing them.
MAX_STORED_LOOKAHEAD = 20_000


def expand(
    f: Callable[[Any], Any],
    a: PyTree,
    order: int,
    *,
    kernel: DerivativeKernel | None = None,
    prior_mean: Any = None,
    noise: Any = None,
    lookahead: int | None = None,
    method: str = "auto",
) -> Posterior:
    """The Taylor expansion of `f` about `a`, as a Gaussian process.

    With no kernel, or one without `sigma` and `lam`, the error bars are calibrated from `lookahead`
    further orders (2 by default). Otherwise the kernel's tail gives them, a missing hyperparameter is
    set by maximum likelihood, and `lookahead` is 0 by default. `noise` is the standard deviation of
    the derivatives: a scalar, one per order, or one per datum.
    """
    point, inputs = flatten_point("a", a)
    order = multiindex.check_order(inputs.size, order)
    kernel = Exponential() if kernel is None else kernel
    if lookahead is None:
        lookahead = DEFAULT_LOOKAHEAD if _is_untuned(kernel) else 0
    top = order + static_count("lookahead", lookahead)
    program = trace("f", f, inputs, point)
    is_too_large = top > order and multiindex.count(inputs.size, top) > MAX_STORED_LOOKAHEAD
    stored = order if is_too_large and _is_calibrated(kernel) else multiindex.check_order(inputs.size, top)
    data = differentiate(program, point, stored, check_method(method))
    return _condition(pose(kernel, data, prior_mean, noise), order, top, program)


def calibrate(
    data: Derivatives,
    order: int | None = None,
    *,
    kernel: DerivativeKernel | None = None,
    prior_mean: Any = None,
    noise: Any = None,
) -> Posterior:
    """What `expand` gives, from data that you have already. Orders above `order` serve as the look-ahead."""
    if not isinstance(data, Derivatives):
        raise TypeError(f"`data` must be `tj.Derivatives`, got {data!r}.")
    order = data.order if order is None else static_count("order", order)
    if order > data.order:
        raise ValueError(f"`order` must be at most that of the data, {data.order}; got {order}.")
    return _condition(pose(Exponential() if kernel is None else kernel, data, prior_mean, noise), order, data.order)


def _is_untuned(kernel: Any) -> bool:
    return isinstance(kernel, DerivativeKernel) and kernel.sigma is None and kernel.lam is None


def _is_calibrated(kernel: Any) -> bool:
    """The Gaussian kernel is wanted for its bounded tail, so it keeps that."""
    return _is_untuned(kernel) and not isinstance(kernel, Gaussian)


@compiled("order", "top")
def _condition(whole: DerivativeProblem, order: int, top: int, f: Program | None = None) -> Posterior:
    """The data of `whole` include the look-ahead, unless it is to be taken from `f` at each query."""
    problem = dataclasses.replace(whole, data=whole.data._truncated(order))
    exact = dataclasses.replace(whole, noise=None)
    if not _is_calibrated(whole.kernel):
        if top == order:
            return fit_and_condition(problem)
        return with_lookahead(problem, exact, estimate(exact if _is_untuned(whole.kernel) else problem, Solver()))
    degrees = np.full(whole.outputs.size, np.inf) if f is None else polynomial_degrees(f)
    if whole.prior_mean is not None:
        degrees = np.maximum(degrees, polynomial_degrees(whole.prior_mean))
    ahead = None
    if whole.data.order == top:
        ahead = exact.residual()[0][multiindex.count(whole.inputs.size, order) :].T
    post = calibration.calibrate(problem, ahead, top, jnp.asarray(degrees <= top), f)
    return dataclasses.replace(post, _flags=(post.status | whole.data.status).astype(whole.dtype))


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
    return project(trace("f", f, kernel._inputs(), jnp.zeros(1, dtype)), kernel, indices, dtype, num_nodes)
