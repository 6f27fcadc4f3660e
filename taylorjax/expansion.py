"""`expand` and its relatives, which compute a function's derivatives or coefficients and return a posterior."""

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
# If an expansion and its look-ahead have more coefficients than this, the default error bar does not store the
# look-ahead. Each query then computes it along the direction x − a.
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

    The default error bars cover four sources of error: the terms beyond `order`; decisions in `f` (comparisons, `max`,
    `floor` and the like) that flip between `a` and the query point; the edges of the domain of `f`; and rounding error.
    `expand` works under `jax.jit`, `jax.vmap` and `jax.grad`, and computes in the precision of `a`.

    Args:
        f: A JAX function of one argument. It may return any pytree of real arrays.
        a: The expansion point: a scalar, an array or a pytree of them. A list of numbers is a vector.
        order: The degree of the polynomial, a static integer.
        kernel: The prior covariance. With no kernel, or one with neither `sigma` nor `lam`, the error bars need no
            tuning: they are calibrated from the look-ahead. Otherwise they are the posterior standard deviation under
            that kernel, with any missing hyperparameter estimated by maximum likelihood. `Gaussian` always gives the
            second kind.
        prior_mean: The prior mean m: a function like f, or a constant. By default 0.
        noise: The standard deviation of the data: a scalar, one per order, or one per datum. By default they are exact.
        lookahead: How many orders beyond `order` to compute for the error bars: by default 2, or 0 if `kernel` has
            `sigma` or `lam`.
        method: How to differentiate, as in `derivatives`.

    Returns:
        A `Posterior`. `post(x)` gives the mean and variance at a point shaped like `a`, or at a batch of such points.
        It also has `.std`, `.interval`, `.covariance`, `.sample` and `.trust_radius`. Its `.status` is 0 when all is
        well, and `Status(int(post.status))` names the flags that are set.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> post = tj.expand(lambda v: jnp.exp(v[0]) * jnp.cos(v[1]), [0.0, 0.5], order=3)
        >>> mean, variance = post([0.3, 0.7])
        >>> print(f"{mean:.4f} +- {variance**0.5:.4f}")  # The truth is 1.0324.
        1.0332 +- 0.0007
    """
    point, inputs = flatten_point("a", a)
    order, kernel = multiindex.check_order(inputs.size, order), _kernel_or_default(kernel)
    if lookahead is None:
        lookahead = DEFAULT_LOOKAHEAD if kernel.is_untuned else 0
    top_order = order + static_count("lookahead", lookahead)
    program, method = trace("f", f, inputs, point), check_method(method)

    if not _uses_default_error_bars(kernel):
        data = differentiate(program, point, multiindex.check_order(inputs.size, top_order), method)
        return fitted_posterior(kernel, observe(kernel, data, prior_mean, noise, order))
    is_stored = multiindex.count(inputs.size, top_order) <= MAX_STORED_LOOKAHEAD
    stored_order = multiindex.check_order(inputs.size, top_order) if is_stored else order
    if prior_mean is None:
        data, sources = differentiate_with_error_sources(program, point, stored_order, top_order, method)
        return default_posterior(kernel, observe(kernel, data, None, noise, order), top_order, program, sources)
    observed = observe(kernel, differentiate(program, point, stored_order, method), prior_mean, noise, order)
    # The posterior evaluates the prior mean m exactly, decisions included, so the sources of error are those of f − m.
    difference = trace("f", Partial(_difference, program, observed.frame.prior_mean), Layout.of(point), point)
    sources = differentiate_with_error_sources(difference, point, stored_order, top_order, method)[1]
    return default_posterior(kernel, observed, top_order, program, sources)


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
    """A Taylor expansion with error bars, from derivatives that you already have.

    Unlike `expand`, this does not see the code of f. So the error bars cannot cover decisions in f, the edges of its
    domain, or rounding error inside it.

    Args:
        data: The derivatives, from `derivatives` or `Derivatives.from_values`.
        order: The degree of the polynomial; by default the order of `data`. Any higher orders in `data` are the
            look-ahead, from which the error bars are calibrated.
        kernel: The prior covariance, as in `expand`. By default the error bars need no tuning.
        prior_mean: The prior mean m: a function like f, or a constant. By default 0.
        noise: The standard deviation of the data: a scalar, one per order, or one per datum. By default they are exact.

    Returns:
        The `Posterior`.

    Raises:
        ValueError: If `order` exceeds the order of `data`.

    Examples:
        >>> import taylorjax as tj
        >>> data = tj.Derivatives.from_values(0.0, [1.0, 1.0, 1.0, 1.0, 1.0], order=4)
        >>> post = tj.calibrate(data, order=2)
        >>> print(f"{post.mean(0.5):.3f} +- {post.std(0.5):.3f}")
        1.625 +- 0.023
    """
    if not isinstance(data, Derivatives):
        raise TypeError(f"`data` must be `tj.Derivatives`, got {data!r}.")
    order, kernel = data.order if order is None else static_count("order", order), _kernel_or_default(kernel)
    if order > data.order:
        raise ValueError(f"`order` must be at most that of the data, {data.order}; got {order}.")
    observed = observe(kernel, data, prior_mean, noise, order)
    if _uses_default_error_bars(kernel):
        return default_posterior(kernel, observed, data.order)
    return fitted_posterior(kernel, observed)


def _kernel_or_default(kernel: DerivativeKernel | None) -> DerivativeKernel:
    kernel = Exponential() if kernel is None else kernel
    require_kernel_for(Derivatives, kernel)
    return kernel


def _uses_default_error_bars(kernel: DerivativeKernel) -> bool:
    """Whether to use the default error bars, and not the kernel's own posterior covariance.

    The point of the Gaussian kernel is its bounded variance, so it always keeps its own.
    """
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
    """The Fourier series of `f` on `[0, 1]`, with error bars (Karvonen et al., arXiv:2102.00877, Section 5.3).

    Args:
        f: A JAX function of a scalar. Or its measured data, as `Periodic` defines them, with one row for each index.
        order: An integer n, for the indices −n, …, n, or any sequence of indices. Negative indices are the sines.
        kernel: A `Periodic` kernel, by default `Periodic(1)`. A missing `sigma` is estimated by maximum likelihood.
        prior_mean: The prior mean m: a function like f, or a constant. By default 0.
        noise: The standard deviation of the data: a scalar, one per order, or one per datum. By default they are exact.
        num_nodes: Roughly how many values of `f` the quadrature uses. The default grows with the order.

    Returns:
        The `Posterior`. Outside `[0, 1]` its mean repeats and its variance is +inf.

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
    """The Hermite series of `f`, with error bars (Karvonen et al., arXiv:2102.00877, Section 5.2).

    Args:
        f: A JAX function of a scalar. Or its measured data, as `Mehler` defines them, with one row for each index.
        order: An integer n, for the indices 0, …, n, or any sequence of indices.
        kernel: A `Mehler` kernel, by default `Mehler(0.5)`. A missing `sigma` is estimated by maximum likelihood.
        prior_mean: The prior mean m: a function like f, or a constant. By default 0.
        noise: The standard deviation of the data: a scalar, one per order, or one per datum. By default they are exact.
        num_nodes: Roughly how many values of `f` the quadrature uses. The default grows with the order.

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
    """The coefficients of the function `f` in the kernel's basis, by quadrature. Or `f` may hold them already."""
    if not isinstance(kernel, kind):
        raise TypeError(f"`kernel` must be a `tj.{kind.__name__}`, got {kernel!r}.")
    is_sequence = isinstance(order, list | tuple | range) or np.ndim(order) > 0
    indices = check_indices("order", order if is_sequence else kernel.indices(static_count("order", order)))
    if not callable(f):
        return Coefficients.from_values(f, indices)
    dtype = jnp.result_type(float)
    num_nodes = None if num_nodes is None else static_count("num_nodes", num_nodes, 2)
    return project(trace("f", f, kernel.inputs(), jnp.zeros(1, dtype)), kernel, indices, dtype, num_nodes)
