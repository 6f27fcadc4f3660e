"""What `propagate` returns."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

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
from taylorjax.uncertainty.moments import Estimate, details

_ON_DEMAND = details, quantiles.curve, sensitivity.shares, sensitivity.effects
_PRINTED_LEVEL, _MOST_PRINTED_OUTPUTS, _MOST_BUDGETS = 0.95, 10, 3
# Shares cost the square of the number of inputs, so with more than this a result prints no budget.
_MOST_PRINTED_INPUTS = 2000

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Propagation(HasStatus):
    """The distribution of f(x), as `propagate` gives it. It prints as an uncertainty budget.

    The mean, the std and their errors are computed at once. Each other field evaluates f again when it is first read.

    Examples:
        >>> import taylorjax as tj
        >>> result = tj.propagate(lambda x: x**2, 0.0, 1.0)
        >>> print(f"{result.mean:.3f} {result.std:.3f} {result.skewness:.3f} {result.kurtosis:.1f}")
        1.000 1.414 2.828 15.0
    """

    _estimate: Estimate
    _flags: jax.Array
    _source: Source | dict[str, Any]  # f; or after pickling, what each function of `_ON_DEMAND` gave
    _inputs: Layout = dataclasses.field(metadata={"static": True})
    _outputs: Layout = dataclasses.field(metadata={"static": True})
    _num_points: int = dataclasses.field(metadata={"static": True})

    def __post_init__(self) -> None:
        vars(self)["_cache"] = Cache()

    def _computed(self, function: Callable[[Program, Estimate, int], T]) -> T:
        if isinstance(self._source, dict):
            return self._source[function.__name__]
        run = mapped(lambda source, estimate: function(source.program, estimate, self._num_points), self._flags.ndim)
        return vars(self)["_cache"].get(function, lambda: run(self._source, self._estimate))

    def __reduce__(self) -> tuple[Any, ...]:
        """A traced function cannot be pickled, so everything that needs it is computed now."""
        known = {function.__name__: self._computed(function) for function in _ON_DEMAND}
        return Propagation, (self._estimate, self._flags, known, self._inputs, self._outputs, self._num_points)

    def __copy__(self) -> "Propagation":
        return self

    def __deepcopy__(self, memo: object) -> "Propagation":
        return self

    @property
    def mean(self) -> PyTree:
        return self._outputs.unflatten(self._estimate.mean)

    @property
    def std(self) -> PyTree:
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
        return self._outputs.unflatten(self._computed(details).skewness)

    @property
    def kurtosis(self) -> PyTree:
        """It is 3 for a Gaussian."""
        return self._outputs.unflatten(self._computed(details).kurtosis)

    @property
    def cov(self) -> jax.Array:
        """Cov[f(x)], over the flattened leaves. A scalar has no axis."""
        return self._computed(details).cov.reshape(self._flags.shape + 2 * self._outputs.covariance_axes)

    @property
    def cross_cov(self) -> jax.Array:
        """Cov[x, f(x)], over the flattened leaves. A scalar has no axis."""
        axes = self._inputs.covariance_axes + self._outputs.covariance_axes
        return self._computed(details).cross_cov.reshape(self._flags.shape + axes)

    def _like_jacobian(self, matrix: jax.Array) -> PyTree:
        by_output, batch = self._outputs.unflatten(matrix), self._flags.ndim
        return jax.tree.map(lambda leaf: self._inputs.unflatten(jnp.moveaxis(leaf, batch, -1)), by_output)

    @property
    def shares(self) -> PyTree:
        """Each input's Shapley share of each output's variance, laid out as by `jax.jacfwd`. They sum to 1."""
        return self._like_jacobian(self._computed(sensitivity.shares))

    @property
    def main_effects(self) -> PyTree:
        """First-order Sobol' indices: the fraction of the variance that each input causes alone. Like `.shares`."""
        return self._like_jacobian(self._computed(sensitivity.effects).main)

    @property
    def total_effects(self) -> PyTree:
        """Total Sobol' indices: the fraction of the variance in which each input has any part. Like `.shares`."""
        return self._like_jacobian(self._computed(sensitivity.effects).total)

    def _probabilities(self, name: str, value: ArrayLike, tails: Callable[[np.ndarray], np.ndarray]) -> jax.Array:
        """`tails` gives the probability beyond the quantile that each value asks for."""
        array, count = as_arrays(name, value), quantiles.sample_size(self._estimate.inputs.dim, self._num_points)
        array = jnp.asarray(array) if isinstance(array, list | tuple) else array
        require(name, array, lambda p: (p > 0) & (p < 1), "above 0 and below 1")
        cure = f"such that a tail holds one of the {count} values of f (raise `num_points` for more)"
        require(name, array, lambda p: tails(p) * count >= 1, cure)
        return array.astype(self._flags.dtype)

    def quantile(self, q: ArrayLike) -> PyTree:
        """The value below which each output lies with probability q.

        Args:
            q: A probability, or an array of them. One that is traced and out of range gives NaN.

        Returns:
            Like f's output, after the axes of q.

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
        """A coverage interval for each output.

        Args:
            level: The probability that the output lies in the interval.
            shortest: Whether to give the shortest such interval. By default both tails have the same probability.

        Returns:
            The lower and upper ends, each like f's output.

        Examples:
            >>> import taylorjax as tj
            >>> result = tj.propagate(lambda x: x**2, 0.0, std=1.0)
            >>> print("{:.1f} {:.1f}; {:.1f} {:.1f}".format(*result.interval(), *result.interval(shortest=True)))
            0.0 5.0; 0.0 3.8
        """
        low, high = jnp.unstack(self._interval(level, bool(shortest)), axis=-2)
        return self._outputs.unflatten(low), self._outputs.unflatten(high)

    def __repr__(self) -> str:
        found, outputs = self._estimate, self._outputs
        is_single = getattr(found.mean, "shape", None) == (outputs.size,) and np.ndim(self._flags) == 0
        is_concrete = all(map(printing.is_concrete, jax.tree.leaves(self))) and current_context() is Context.ALONE
        if not (is_single and is_concrete):
            fields = {name: printing.arrays(getattr(found, name), outputs) for name in ("mean", "std")}
            return printing.summary("Propagation", self._flags, **fields)
        return "\n".join(["Propagation", *self._budget(), f"  status: {printing.flags(self._flags)}"])

    def _budget(self) -> list[str]:
        found, size, lines = self._estimate, self._outputs.size, []
        mean, std, ends = jax.device_get((found.mean, found.std, self._interval(_PRINTED_LEVEL, False)))
        for i, name in enumerate(self._outputs.names("f")[:_MOST_PRINTED_OUTPUTS]):
            lines.append(budget.headline(name, mean[i], std[i], ends[:, i], _PRINTED_LEVEL))
            if i < _MOST_BUDGETS and found.inputs.dim <= _MOST_PRINTED_INPUTS and 0 < std[i] < np.inf:
                shares = np.asarray(self._computed(sensitivity.shares))[:, i]
                lines += budget.rows(self._inputs.names("x"), found.inputs, shares, std[i])
        return lines + [f"  ... and {size - _MOST_PRINTED_OUTPUTS} more"] * (size > _MOST_PRINTED_OUTPUTS)


def layouts(result: Propagation) -> tuple[Layout, Layout]:
    """Of f's argument, and of its output."""
    return result._inputs, result._outputs


def flat_effects(result: Propagation) -> sensitivity.Effects:
    return result._computed(sensitivity.effects)


def even_quantiles(result: Propagation, output: int, count: int) -> np.ndarray:
    """Of one output, at the midpoints of `count` equal steps in probability."""
    levels, values = (np.asarray(each[output], float) for each in result._computed(quantiles.curve))
    return np.interp((np.arange(count) + 0.5) / count, levels, values)
