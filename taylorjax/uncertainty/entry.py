"""The propagation of uncertainty, as users call it."""

import dataclasses

from taylorjax.checks import static_count
from taylorjax.layout import Function, PyTree
from taylorjax.polynomials import multiindex
from taylorjax.program import Source, trace
from taylorjax.sharding import varying_like
from taylorjax.uncertainty.arguments import described
from taylorjax.uncertainty.moments import BATCHES, estimate
from taylorjax.uncertainty.result import Propagation

# The default order is the highest up to this with at most so many coefficients for each output.
_HIGHEST_ORDER, _MOST_COEFFICIENTS = 4, 350
# Order 1 may have more, up to a Jacobian of this size.
_LARGEST_JACOBIAN = 2**22
_DEFAULT_POINTS, _FEWEST_POINTS, _MOST_POINTS = 8192, 4 * BATCHES, 2**26


def _default_orders(dim: int, outputs: int) -> tuple[int, ...]:
    """In the order in which they are tried."""
    higher = [n for n in range(_HIGHEST_ORDER, 1, -1) if multiindex.count(dim, n) <= _MOST_COEFFICIENTS]
    return (*higher, 1, 0) if dim * outputs <= _LARGEST_JACOBIAN else (0,)


def propagate(
    f: Function,
    mean: PyTree,
    cov: PyTree = None,
    order: int | None = None,
    *,
    std: PyTree = None,
    corr: PyTree = None,
    num_points: int | None = None,
) -> Propagation:
    """The distribution of f(x) for uncertain inputs x: its moments, intervals and sensitivities.

    The exact moments of a Taylor polynomial are corrected by values of f at fixed quasi-random points, so kinks, jumps
    and wide spreads are allowed for. It works under `jax.jit`, `jax.vmap` and `jax.grad`, though a gradient does not
    see a jump move.

    Args:
        f: A JAX function of one argument. It may return any pytree of real arrays.
        mean: The inputs, as a scalar, an array or a pytree. With `cov` or `std`, they are the means of Gaussians.
            Otherwise each leaf is a frozen `scipy.stats` distribution, anything with a JAX `icdf` method, such as a
            NumPyro distribution, or an exact number. A list of scalar inputs reaches f as a vector.
        cov: The covariance, which may be singular. It runs over the flattened leaves; for a scalar it is the variance.
        order: Of the polynomial. By default 4, or less in over 7 variables or if f has fewer derivatives.
        std: Like `mean`, or one number for all: the standard deviations, in place of `cov`.
        corr: The correlation matrix of a Gaussian copula, over the flattened leaves. It may leave out the exact
            numbers. By default the inputs are independent.
        num_points: The values of f that the moments take, rounded up to a power of 2. By default 8,192. Quantiles and
            sensitivities take multiples of it.

    Returns:
        A `Propagation`. Its `.status` has `NOT_CONVERGED` if the sampling error of the mean or the std is above 2% of
        the std, or if an input has no finite variance. It has `NONFINITE` if f has no value with a probability above
        0.01%.

    Examples:
        >>> import taylorjax as tj
        >>> from scipy import stats
        >>> inputs = {"I": stats.uniform(1.9, 0.2), "V": stats.norm(12.0, 0.3)}
        >>> print(tj.propagate(lambda x: x["V"] / x["I"], inputs))
        Propagation
          f = 6.01 +- 0.23, 95% in [5.58, 6.45]
            input  mean   std    contribution  share
            I      2.000  0.058  0.17          57%
            V      12.00  0.30   0.15          43%
          status: OK
    """
    count = _DEFAULT_POINTS if num_points is None else static_count("num_points", num_points, 1)
    if count > _MOST_POINTS:
        raise ValueError(f"`num_points` must be at most {_MOST_POINTS:,}, got {count:,}.")
    count = max(1 << (count - 1).bit_length(), _FEWEST_POINTS)
    inputs, layout = described(mean, cov, std, corr)
    inputs = dataclasses.replace(inputs, origin=varying_like(inputs.origin, inputs))
    program = trace("f", f, layout, inputs.origin)
    dim, outputs = inputs.dim, program.outputs
    orders = _default_orders(dim, outputs.size) if order is None else (multiindex.check_order(dim, order),)
    found, status = estimate(program, inputs, orders, count)
    return Propagation(found, status, Source.of(program), layout, outputs, count)
