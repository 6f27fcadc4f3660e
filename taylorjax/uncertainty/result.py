"""`Propagation`, the result of `propagate`, which computes most of its fields on demand."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax import printing
from taylorjax.checks import require
from taylorjax.layout import Layout, PyTree, as_arrays, mapped
from taylorjax.program import Cache, Context, Program, Source, current_context
from taylorjax.status import HasStatus
from taylorjax.uncertainty import budget, quantiles, sensitivity
from taylorjax.uncertainty.moments import Estimate, further_moments

_ON_DEMAND = further_moments, quantiles.curve, sensitivity.shares, sensitivity.effects
_PRINTED_LEVEL, _MAX_PRINTED_OUTPUTS, _MAX_BUDGETS = 0.95, 10, 3
# The cost of Shapley effects is quadratic in the number of inputs. With more inputs than this, no budget is printed.
_MAX_BUDGET_INPUTS = 2000

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Propagation(HasStatus):
    """The distribution of f(x), as returned by `propagate`. It prints as an uncertainty budget.

    The mean, the std, their errors and the status are computed immediately. The result keeps f, and evaluates it again
    when another field is first read.

    Examples:
        >>> import taylorjax as tj
        >>> result = tj.propagate(lambda x: x**2, 0.0, 1.0)
        >>> print(f"{result.mean:.3f} {result.std:.3f} {result.skewness:.3f} {result.kurtosis:.1f}")
        1.000 1.414 2.828 15.0
    """

    _estimate: Estimate
    _flags: jax.Array
    _source: Source | dict[str, PyTree]  # f; or after pickling, the result of each function in `_ON_DEMAND`, by name
    _inputs: Layout = dataclasses.field(metadata={"static": True})
    _outputs: Layout = dataclasses.field(metadata={"static": True})
    _num_points: int = dataclasses.field(metadata={"static": True})

    def __post_init__(self) -> None:
        vars(self)["_cache"] = Cache()

    def _computed(self, function: Callable[[Program, Estimate, int], T]) -> T:
        """Return the cached result of one of the `_ON_DEMAND` functions, mapped over any batch axes."""
        if isinstance(self._source, dict):
            return self._source[function.__name__]
        run = mapped(lambda source, estimate: function(source.program, estimate, self._num_points), self._flags.ndim)
        return vars(self)["_cache"].get(function, lambda: run(self._source, self._estimate))

    def __reduce__(self) -> tuple[object, ...]:
        """A traced function cannot be pickled, so everything that needs it is computed now."""
        known = {function.__name__: self._computed(function) for function in _ON_DEMAND}
        return Propagation, (self._estimate, self._flags, known, self._inputs, self._outputs, self._num_points)

    def __copy__(self) -> "Propagation":
        return self

    def __deepcopy__(self, memo: object) -> "Propagation":
        return self

    @property
    def mean(self) -> PyTree:
        """The mean of f(x), shaped like f's output."""
        return self._outputs.unflatten(self._estimate.mean)

    @property
    def std(self) -> PyTree:
        """The standard deviation of f(x), shaped like f's output."""
        return self._outputs.unflatten(self._estimate.std)

    @property
    def mean_error(self) -> PyTree:
        """The standard deviation of the error in `.mean`."""
        return self._outputs.unflatten(self._estimate.mean_error)

    @property
    def std_error(self) -> PyTree:
        """The standard deviation of the error in `.std`."""
        return self._outputs.unflatten(self._estimate.std_error)

    @property
    def skewness(self) -> PyTree:
        """The skewness of f(x), shaped like f's output."""
        return self._outputs.unflatten(self._computed(further_moments).skewness)

    @property
    def kurtosis(self) -> PyTree:
        """The kurtosis of f(x), shaped like f's output. It is 3 for a Gaussian."""
        return self._outputs.unflatten(self._computed(further_moments).kurtosis)

    @property
    def cov(self) -> jax.Array:
        """The matrix `Cov[f(x)]` over the flattened leaves of the output, or the variance of a scalar output."""
        return self._computed(further_moments).cov.reshape(self._flags.shape + 2 * self._outputs.covariance_axes)

    @property
    def cross_cov(self) -> jax.Array:
        """The matrix `Cov[x, f(x)]` over the flattened leaves. A scalar input or output contributes no axis."""
        axes = self._inputs.covariance_axes + self._outputs.covariance_axes
        return self._computed(further_moments).cross_cov.reshape(self._flags.shape + axes)

    def _like_jacobian(self, matrix: jax.Array) -> PyTree:
        """Unflatten an (inputs, outputs) matrix into the nested pytree that `jax.jacfwd` would return."""
        by_output, batch = self._outputs.unflatten(matrix), self._flags.ndim
        return jax.tree.map(lambda leaf: self._inputs.unflatten(jnp.moveaxis(leaf, batch, -1)), by_output)

    @property
    def shares(self) -> PyTree:
        """Shapley effects: the fraction of each output's variance due to each input, laid out as by `jax.jacfwd`.

        An interaction is divided equally among its inputs, so the fractions sum to 1 unless the output is constant.
        """
        return self._like_jacobian(self._computed(sensitivity.shares))

    @property
    def main_effects(self) -> PyTree:
        """First-order Sobol' indices: the fraction of the variance that each input causes alone.

        They are laid out like `.shares`.
        """
        return self._like_jacobian(self._computed(sensitivity.effects).main)

    @property
    def total_effects(self) -> PyTree:
        """Total Sobol' indices: the fraction of the variance that involves each input, interactions included.

        They are laid out like `.shares`.
        """
        return self._like_jacobian(self._computed(sensitivity.effects).total)

    def _probabilities(self, name: str, value: ArrayLike, tails: Callable[[np.ndarray], np.ndarray]) -> jax.Array:
        """Check that the argument `name` holds probabilities that the sample can resolve, and return it as an array.

        `tails` maps each probability to the tail probability beyond the quantile that it asks for.
        """
        array, count = as_arrays(name, value), quantiles.sample_size(self._estimate.inputs.dim, self._num_points)
        array = jnp.asarray(array) if isinstance(array, list | tuple) else array
        require(name, array, lambda p: (p > 0) & (p < 1), "above 0 and below 1")
        cure = f"such that each tail holds at least one of the {count} values of f (raise `num_points` for more)"
        require(name, array, lambda p: tails(p) * count >= 1, cure)
        return array.astype(self._flags.dtype)

    def quantile(self, q: ArrayLike) -> PyTree:
        """Return the value below which each output lies with probability `q`.

        Args:
            q: A probability, or an array of them. Each must leave at least one sampled value of f in its tail;
                a larger `num_points` reaches further. A traced probability that is out of range gives NaN.

        Returns:
            The quantiles, shaped like f's output with the axes of `q` in front.

        Examples:
            >>> import taylorjax as tj
            >>> print(f"{tj.propagate(lambda x: x**2, 0.0, std=1.0).quantile(0.95):.2f}")
            3.84
        """
        levels = self._probabilities("q", q, lambda p: np.minimum(p, 1 - p))
        read = mapped(lambda curve: quantiles.quantiles(curve, levels.ravel()), self._flags.ndim)
        found = read(self._computed(quantiles.curve))
        return self._outputs.unflatten(found.reshape(*self._flags.shape, *levels.shape, self._outputs.size))

    def _interval(self, level: ArrayLike, is_shortest: bool) -> jax.Array:
        coverage = self._probabilities("level", level, lambda p: (1 - p) / 2)
        if coverage.ndim:
            raise ValueError(f"`level` must be one number, got shape {coverage.shape}.")
        ends = mapped(lambda curve: quantiles.interval(curve, coverage, is_shortest), self._flags.ndim)
        return ends(self._computed(quantiles.curve))

    def interval(self, level: ArrayLike = 0.95, *, shortest: bool = False) -> tuple[PyTree, PyTree]:
        """Return a coverage interval for each output.

        Args:
            level: The probability that the output lies in the interval.
            shortest: Whether to give the shortest such interval. By default both tails have the same probability.

        Returns:
            The lower and upper ends, each shaped like f's output.

        Examples:
            >>> import taylorjax as tj
            >>> result = tj.propagate(lambda x: x**2, 0.0, std=1.0)
            >>> print("{:.1f} {:.1f}; {:.1f} {:.1f}".format(*result.interval(), *result.interval(shortest=True)))
            0.0 5.0; 0.0 3.8
        """
        low, high = jnp.unstack(self._interval(level, bool(shortest)), axis=-2)
        return self._outputs.unflatten(low), self._outputs.unflatten(high)

    def __repr__(self) -> str:
        moments, outputs = self._estimate, self._outputs
        is_single = getattr(moments.mean, "shape", None) == (outputs.size,) and np.ndim(self._flags) == 0
        is_concrete = all(map(printing.is_concrete, jax.tree.leaves(self))) and current_context() is Context.EAGER
        if not (is_single and is_concrete):
            fields = {name: printing.arrays(getattr(moments, name), outputs) for name in ("mean", "std")}
            return printing.summary("Propagation", self._flags, **fields)
        return "\n".join(["Propagation", *self._budget(), f"  status: {printing.flags(self._flags)}"])

    def _budget(self) -> list[str]:
        moments, size, lines = self._estimate, self._outputs.size, []
        mean, std, ends = jax.device_get((moments.mean, moments.std, self._interval(_PRINTED_LEVEL, False)))
        for i, name in enumerate(self._outputs.names("f")[:_MAX_PRINTED_OUTPUTS]):
            lines.append(budget.headline(name, mean[i], std[i], ends[:, i], _PRINTED_LEVEL))
            if i < _MAX_BUDGETS and moments.inputs.dim <= _MAX_BUDGET_INPUTS and 0 < std[i] < np.inf:
                shares = np.asarray(self._computed(sensitivity.shares))[:, i]
                lines += budget.rows(self._inputs.names("x"), moments.inputs, shares, std[i])
        return lines + [f"  ... and {size - _MAX_PRINTED_OUTPUTS} more"] * (size > _MAX_PRINTED_OUTPUTS)


def layouts(result: Propagation) -> tuple[Layout, Layout]:
    """Return the layouts of f's argument and of its output."""
    return result._inputs, result._outputs


def flat_effects(result: Propagation) -> sensitivity.Effects:
    return result._computed(sensitivity.effects)


def even_quantiles(result: Propagation, output: int, count: int) -> np.ndarray:
    """Return the quantiles of one output at the midpoints of `count` equal steps in probability."""
    levels, values = (np.asarray(each[output], float) for each in result._computed(quantiles.curve))
    return np.interp((np.arange(count) + 0.5) / count, levels, values)
