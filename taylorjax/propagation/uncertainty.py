"""The propagation of uncertainty, as users call it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import printing
from taylorjax.layout import Function, Layout, PyTree, flatten_point
from taylorjax.polynomials import multiindex
from taylorjax.program import trace
from taylorjax.propagation import arguments
from taylorjax.propagation.estimation import Moments, estimate
from taylorjax.propagation.sampling import points_for
from taylorjax.sharding import varying_like
from taylorjax.status import HasStatus

# The default order is the highest up to this with at most so many coefficients.
_HIGHEST_ORDER, _MOST_COEFFICIENTS = 4, 350
_MOST_ROWS, _MOST_SHARES = 10, 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Propagation(HasStatus):
    """The distribution of f(x), as `propagate` gives it. All but the covariances and the shares look like f's output.

    Example:
        >>> import taylorjax as tj
        >>> result = tj.propagate(lambda x: x**2, 0.0, 1.0)
        >>> print(f"{result.mean:.3f} {result.std:.3f} {result.skewness:.3f} {result.kurtosis:.1f}")
        1.000 1.414 2.828 15.0
    """

    _moments: Moments
    _flags: jax.Array
    _inputs: Layout = dataclasses.field(metadata={"static": True})
    _outputs: Layout = dataclasses.field(metadata={"static": True})

    @property
    def mean(self) -> PyTree:
        return self._outputs.unflatten(self._moments.mean)

    @property
    def std(self) -> PyTree:
        return self._outputs.unflatten(self._moments.std)

    @property
    def skewness(self) -> PyTree:
        return self._outputs.unflatten(self._moments.skewness)

    @property
    def kurtosis(self) -> PyTree:
        """It is 3 for a Gaussian."""
        return self._outputs.unflatten(self._moments.kurtosis)

    @property
    def mean_error(self) -> PyTree:
        """The standard deviation of the error in `.mean`."""
        return self._outputs.unflatten(self._moments.mean_error)

    @property
    def std_error(self) -> PyTree:
        """The standard deviation of the error in `.std`."""
        return self._outputs.unflatten(self._moments.std_error)

    @property
    def cov(self) -> jax.Array:
        """Cov[f(x)], over the flattened leaves. A scalar has no axis."""
        return self._moments.cov.reshape(self._flags.shape + 2 * arguments.covariance_axes(self._outputs))

    @property
    def cross_cov(self) -> jax.Array:
        """Cov[x, f(x)], likewise."""
        axes = arguments.covariance_axes(self._inputs) + arguments.covariance_axes(self._outputs)
        return self._moments.cross_cov.reshape(self._flags.shape + axes)

    @property
    def shares(self) -> PyTree:
        """Each input's share of each output's variance, laid out as by `jax.jacfwd`. They sum to 1 over the inputs."""
        by_output, batch = self._outputs.unflatten(self._moments.shares), self._flags.ndim
        return jax.tree.map(lambda leaf: self._inputs.unflatten(jnp.moveaxis(leaf, batch, -1)), by_output)

    def __repr__(self) -> str:
        shape = getattr(self._moments.shares, "shape", None)
        if not printing.is_concrete(self._moments.shares) or shape != (self._inputs.size, self._outputs.size):
            fields = {name: printing.arrays(getattr(self._moments, name), self._outputs) for name in ("mean", "std")}
            return printing.summary("Propagation", self._flags, **fields)
        found, inputs = jax.device_get(self._moments), self._inputs.names("x")
        rows = [["", "mean", "std", "skewness", "kurtosis", "largest shares"]]
        for i, name in enumerate(self._outputs.names("f")[:_MOST_ROWS]):
            largest = [j for j in np.argsort(-found.shares[:, i])[:_MOST_SHARES] if round(found.shares[j, i], 2)]
            estimates = (
                printing.measured(*pair)
                for pair in ((found.mean[i], found.mean_error[i]), (found.std[i], found.std_error[i]))
            )
            shares = ", ".join(f"{inputs[j]} {found.shares[j, i]:.0%}" for j in largest)
            rows.append([name, *estimates, f"{found.skewness[i]:z.2f}", f"{found.kurtosis[i]:.2f}", shares])
        more = [f"  ... and {self._outputs.size - _MOST_ROWS} more"] * (self._outputs.size > _MOST_ROWS)
        return "\n".join(["Propagation", *printing.table(rows), *more, f"  status: {printing.flags(self._flags)}"])


def propagate(f: Function, mean: PyTree, cov: PyTree, order: int | None = None) -> Propagation:
    """The distribution of f(x) for x ~ N(`mean`, `cov`), with error bars on its mean and its std.

    The exact moments of a Taylor polynomial are corrected by values of f at some thousands of fixed points, so kinks,
    jumps and wide spreads are allowed for. It works under `jax.jit`, `jax.vmap` and `jax.grad`, though a gradient
    does not see a jump move.

    Args:
        f: A JAX function of one argument. It may return any pytree of real arrays.
        mean: A scalar, an array or a pytree.
        cov: The covariance, which may be singular. It runs over the flattened leaves; for a scalar it is the variance.
        order: Of the polynomial. By default 4, or less in over 7 variables or if f has fewer derivatives.

    Returns:
        A `Propagation`, with `.mean`, `.std`, `.cov`, `.cross_cov`, `.skewness`, `.kurtosis`, `.mean_error`,
        `.std_error` and `.shares`. Its `.status` has `NOT_CONVERGED` if an error is above 2% of the std, as under a
        heavy tail, and `NONFINITE` if f has no value with a probability above 0.01%.

    Example:
        >>> import numpy as np, taylorjax as tj
        >>> result = tj.propagate(lambda x: x["V"] / x["I"], {"I": 2.0, "V": 12.0}, np.diag([0.1, 0.3]) ** 2)
        >>> print(f"{result.mean:.3f} +- {result.std:.3f}; {result.shares['I']:.0%} from I")
        6.015 +- 0.338; 80% from I
    """
    point, inputs = flatten_point("mean", mean)
    dim, cov = inputs.size, arguments.covariance("cov", cov, inputs.size, "mean", point.dtype)
    if order is None:
        fitting = (n for n in range(_HIGHEST_ORDER + 1) if n <= 1 or multiindex.count(dim, n) <= _MOST_COEFFICIENTS)
        orders = tuple(fitting)[::-1]
    else:
        orders = (multiindex.check_order(dim, order),)
    point = varying_like(point, cov)
    program = trace("f", f, inputs, point)
    moments, status = estimate(program, point, cov, points_for(dim, point.dtype), orders)
    return Propagation(moments, status.astype(point.dtype), inputs, program.outputs)
