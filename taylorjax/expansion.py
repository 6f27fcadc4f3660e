"""From a function to a posterior: its data, then the error bars."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from taylorjax.checks import static_count
from taylorjax.differentiation import Derivatives, check_method, differentiate
from taylorjax.errors import default_posterior, differentiate_with_error_sources
from taylorjax.inference import (
    Coefficients,
    Noise,
    check_indices,
    fitted_posterior,
    observe,
    project,
    require_kernel_for,
)
from taylorjax.kernels import BasisKernel, DerivativeKernel, Exponential, Gaussian, Mehler, Periodic
from taylorjax.layout import Function, Layout, PyTree, flatten_point
from taylorjax.polynomials import multiindex
from taylorjax.posterior import Posterior
from taylorjax.program import Program, trace

DEFAULT_LOOKAHEAD = 2
# Beyond this many coefficients, the default looks ahead along each x − a instead of storing them.
MAX_STORED_LOOKAHEAD = 20_000


def expand(
    f: Function,
    a: PyTree,
    order: int,
    *,
    kernel: DerivativeKernel | None = None,
    prior_mean: PyTree = None,
    noise: Noise = None,
    lookahead: int | None = None,
    method: str = "auto",
) -> Posterior:
    """The Taylor expansion of `f` about `a`, with error bars.

    By default the error bars take in the further terms, the decisions in `f` that may fall otherwise at x, the edges of
    its domain, and rounding. It works under `jax.jit`, `jax.vmap` and `jax.grad`, in the precision of `a`.

    Args:
        f: A JAX function of one argument. It may return any pytree of real arrays.
        a: The expansion point: a scalar, an array or a pytree of them. A list of numbers is a vector.
        order: The degree of the polynomial, a static integer.
        kernel: With none, or one without `sigma` and `lam`, the error bars need no tuning: they are calibrated from
            further orders. Otherwise they are the kernel's tail, with what it lacks set by maximum likelihood.
            `Gaussian` always keeps its own tail.
        prior_mean: A function like `f`, or a constant. By default 0.
        noise: The standard deviation of the derivatives: a scalar, one per order, or one per datum.
        lookahead: How many further orders the error bars see: by default 2, or 0 if `kernel` has `sigma` or `lam`.
        method: How to differentiate, as in `derivatives`.

    Returns:
        A `Posterior`. `post(x)` gives the mean and variance at a point like `a`, or at a batch of them. It also has
        `.std`, `.interval`, `.covariance`, `.sample` and `.trust_radius`. Its `.status` is 0 when all is well, and
        `Status(int(post.status))` names what is not.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> post = tj.expand(lambda v: jnp.exp(v[0]) * jnp.cos(v[1]), [0.0, 0.5], order=3)
        >>> mean, variance = post([0.3, 0.7])
        >>> print(f"{mean:.4f} +- {variance**0.5:.4f}")  # The truth is 1.0324.
        1.0332 +- 0.0007
    """
    point, inputs = flatten_point("a", a)
    order, kernel = multiindex.check_order(inputs.size, order), _checked(kernel)
    if lookahead is None:
        lookahead = DEFAULT_LOOKAHEAD if kernel.is_untuned else 0
    top = order + static_count("lookahead", lookahead)
    program, method = trace("f", f, inputs, point), check_method(method)

    if not _is_default(kernel):
        data = differentiate(program, point, multiindex.check_order(inputs.size, top), method)
        return fitted_posterior(kernel, observe(kernel, data, prior_mean, noise, order))
    is_stored = multiindex.count(inputs.size, top) <= MAX_STORED_LOOKAHEAD
    stored = multiindex.check_order(inputs.size, top) if is_stored else order
    if prior_mean is None:
        data, sources = differentiate_with_error_sources(program, point, stored, top, method)
        return default_posterior(kernel, observe(kernel, data, None, noise, order), top, program, sources)
    observed = observe(kernel, differentiate(program, point, stored, method), prior_mean, noise, order)
    # The mean follows the prior's own decisions, so it is those of f − m that count.
    difference = trace("f", Partial(_difference, program, observed.frame.prior_mean), Layout.of(point), point)
    sources = differentiate_with_error_sources(difference, point, stored, top, method)[1]
    return default_posterior(kernel, observed, top, program, sources)


def _difference(f: Program, prior_mean: Program, x: jax.Array) -> jax.Array:
    return f(x) - prior_mean(x)


def calibrate(
    data: Derivatives,
    order: int | None = None,
    *,
    kernel: DerivativeKernel | None = None,
    prior_mean: PyTree = None,
    noise: Noise = None,
) -> Posterior:
    """An expansion with error bars, from derivatives that you have already.

    Without f, they cannot take in its decisions, its domain, or the rounding inside it, as those of `expand` do.

    Args:
        data: From `derivatives` or `Derivatives.from_values`.
        order: Of the mean; by default that of the data. Higher orders in the data serve as the look-ahead.
        kernel, prior_mean, noise: As in `expand`.

    Returns:
        The `Posterior`.

    Examples:
        >>> import taylorjax as tj
        >>> data = tj.Derivatives.from_values(0.0, [1.0, 1.0, 1.0, 1.0, 1.0], order=4)
        >>> post = tj.calibrate(data, order=2)
        >>> print(f"{post.mean(0.5):.3f} +- {post.std(0.5):.3f}")
        1.625 +- 0.023
    """
    if not isinstance(data, Derivatives):
        raise TypeError(f"`data` must be `tj.Derivatives`, got {data!r}.")
    order, kernel = data.order if order is None else static_count("order", order), _checked(kernel)
    if order > data.order:
        raise ValueError(f"`order` must be at most that of the data, {data.order}; got {order}.")
    observed = observe(kernel, data, prior_mean, noise, order)
    if _is_default(kernel):
        return default_posterior(kernel, observed, data.order)
    return fitted_posterior(kernel, observed)


def _checked(kernel: DerivativeKernel | None) -> DerivativeKernel:
    kernel = Exponential() if kernel is None else kernel
    require_kernel_for(Derivatives, kernel)
    return kernel


def _is_default(kernel: DerivativeKernel) -> bool:
    """Are the error bars our own? The Gaussian kernel is wanted for its bounded tail, so it keeps that."""
    return kernel.is_untuned and not isinstance(kernel, Gaussian)


def expand_fourier(
    f: PyTree,
    order: int | Sequence[int],
    kernel: Periodic | None = None,
    *,
    prior_mean: PyTree = None,
    noise: Noise = None,
    num_nodes: int | None = None,
) -> Posterior:
    """The Fourier series of `f` on [0, 1], with error bars.

    Args:
        f: A JAX function of a scalar, or its measured data, with one row for each index.
        order: n, for the indices −n, …, n, or any sequence of indices. Negative ones are the sines.
        kernel: By default `Periodic(1)`. Without a `sigma`, that is set by maximum likelihood.
        prior_mean, noise: As in `expand`.
        num_nodes: About how many values of f to integrate.

    Returns:
        The `Posterior`.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> post = tj.expand_fourier(lambda x: jnp.cos(2 * jnp.pi * x) ** 2, order=2)
        >>> print(f"{post.mean(0.125):.3f}")
        0.500
    """
    kernel = Periodic(1) if kernel is None else kernel
    data = _orthogonal_data(f, order, kernel, Periodic, num_nodes)
    return fitted_posterior(kernel, observe(kernel, data, prior_mean, noise))


def expand_hermite(
    f: PyTree,
    order: int | Sequence[int],
    kernel: Mehler | None = None,
    *,
    prior_mean: PyTree = None,
    noise: Noise = None,
    num_nodes: int | None = None,
) -> Posterior:
    """The Hermite series of `f`, with error bars.

    Args:
        f, prior_mean, noise, num_nodes: As in `expand_fourier`.
        order: n, for the indices 0, …, n, or any sequence of indices.
        kernel: By default `Mehler(0.5)`. Without a `sigma`, that is set by maximum likelihood.

    Returns:
        The `Posterior`.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.expand_hermite(lambda x: x**2, order=2).mean(1.5):.3f}")
        2.250
    """
    kernel = Mehler(0.5) if kernel is None else kernel
    data = _orthogonal_data(f, order, kernel, Mehler, num_nodes)
    return fitted_posterior(kernel, observe(kernel, data, prior_mean, noise))


def _orthogonal_data(f: PyTree, order: PyTree, kernel: BasisKernel, kind: type, num_nodes: int | None) -> Coefficients:
    if not isinstance(kernel, kind):
        raise TypeError(f"`kernel` must be a `tj.{kind.__name__}`, got {kernel!r}.")
    is_sequence = isinstance(order, list | tuple | range) or np.ndim(order) > 0
    indices = check_indices("order", order if is_sequence else kernel.indices(static_count("order", order)))
    if not callable(f):
        return Coefficients.from_values(f, indices)
    dtype = jnp.result_type(float)
    num_nodes = None if num_nodes is None else static_count("num_nodes", num_nodes, 2)
    return project(trace("f", f, kernel.inputs(), jnp.zeros(1, dtype)), kernel, indices, dtype, num_nodes)
