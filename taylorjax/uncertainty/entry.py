"""The public function `propagate`."""

import dataclasses

from taylorjax.checks import static_count
from taylorjax.layout import Function, PyTree
from taylorjax.polynomials import multiindex
from taylorjax.program import Source, trace
from taylorjax.sharding import varying_like
from taylorjax.uncertainty.arguments import parse_inputs
from taylorjax.uncertainty.moments import BATCHES, estimate
from taylorjax.uncertainty.result import Propagation

# The default order is the highest, up to the first limit, with at most the second limit of coefficients per output.
_MAX_DEFAULT_ORDER, _MAX_COEFFICIENTS = 4, 350
# Order 1 is exempt from that limit, as long as the Jacobian has at most this many entries.
_MAX_JACOBIAN_SIZE = 2**22
_DEFAULT_POINTS, _MIN_POINTS, _MAX_POINTS = 8192, 4 * BATCHES, 2**26


def _default_orders(dim: int, outputs: int) -> tuple[int, ...]:
    """The orders to try, highest first. The first to which f can be differentiated is used."""
    higher = [n for n in range(_MAX_DEFAULT_ORDER, 1, -1) if multiindex.count(dim, n) <= _MAX_COEFFICIENTS]
    return (*higher, 1, 0) if dim * outputs <= _MAX_JACOBIAN_SIZE else (0,)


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
    """Propagate uncertain inputs x through f, giving the moments, intervals and sensitivities of f(x).

    The exact moments of f's Taylor polynomial are corrected by values of f at fixed quasi-random points, so f may have
    kinks and jumps, and the inputs may vary widely. The call works under `jax.jit`, `jax.vmap` and `jax.grad`. If f has
    a jump, a gradient omits the part of the derivative that comes from shifting the jump.

    Args:
        f: A JAX function of one argument. It may return any pytree of real arrays.
        mean: The inputs, as a scalar, an array or a pytree. With `cov` or `std`, they are the means of Gaussians.
            Otherwise each leaf is a frozen `scipy.stats` distribution, anything with a JAX `icdf` method, such as a
            NumPyro distribution, or an exact number. A list of scalar inputs reaches f as a vector.
        cov: The covariance matrix of the flattened leaves of `mean`, which may be singular. For a scalar input it is
            the variance.
        order: The order of the Taylor polynomial. The default is 4, or lower if there are over 7 inputs or f has fewer
            derivatives.
        std: The standard deviations, in place of `cov`: shaped like `mean`, or one number for all inputs.
        corr: The correlation matrix of a Gaussian copula, over the flattened leaves. It may leave out the exact
            numbers. By default the inputs are independent.
        num_points: The number of evaluations of f for the moments, rounded up to a power of 2. The default is 8,192.
            Quantiles and sensitivities use multiples of this number.

    Returns:
        A `Propagation`. Its `.status` has `NOT_CONVERGED` if the sampling error of the mean or the std is above 2% of
        the std, or if an input has no finite variance. It has `NONFINITE` if the probability that f(x) is NaN or
        infinite is above 0.01%.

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
    if count > _MAX_POINTS:
        raise ValueError(f"`num_points` must be at most {_MAX_POINTS:,}, got {count:,}.")
    count = max(1 << (count - 1).bit_length(), _MIN_POINTS)
    inputs, layout = parse_inputs(mean, cov, std, corr)
    inputs = dataclasses.replace(inputs, origin=varying_like(inputs.origin, inputs))
    program = trace("f", f, layout, inputs.origin)
    dim, outputs = inputs.dim, program.outputs
    orders = _default_orders(dim, outputs.size) if order is None else (multiindex.check_order(dim, order),)
    moments, status = estimate(program, inputs, orders, count)
    return Propagation(moments, status, Source.of(program), layout, outputs, count)
