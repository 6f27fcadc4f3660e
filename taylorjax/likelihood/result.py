"""`Laplace`, the result of `laplace`, which computes its fields on demand."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax import printing
from taylorjax.checks import require
from taylorjax.layout import Layout, PyTree, mapped
from taylorjax.likelihood.evidence import Evidence, evidence_at
from taylorjax.likelihood.gaussian import Gaussian, Minimum, gaussian_at
from taylorjax.likelihood.intervals import STATUS_LEVEL, Intervals, intervals_at, rise_for
from taylorjax.optim.internal import MixedTree, joined
from taylorjax.program import Cache, Context, Program, Source, current_context

_MAX_PRINTED_PARAMETERS = 40
# The number of points at which each side of a profile is plotted.
_PLOT_POINTS = 25
# A side is plotted to this multiple of the distance to its crossing.
_PLOT_RANGE = 1.3
# A side with no crossing is plotted to this multiple of the other side's distance, or of two stds if that is longer.
_OPEN_PLOT_RANGE = 3
# A plotted profile is cut off where it reaches this confidence level.
_HIGHEST_DRAWN_LEVEL = 1 - 1e-12

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Laplace:
    """A fit and its uncertainty, as `laplace` returns them. It prints as a table of the parameters.

    `mode` and `value` are computed by `laplace`. The other fields are computed when first read, which evaluates `f`
    again.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> fit = tj.laplace(lambda x: jnp.exp(x) - 4 * x, 0.0)
        >>> print(f"{fit.mode:.3f} {fit.std:.3f} {fit.log_evidence:.3f}")
        1.386 0.500 1.792
    """

    _minimum: Minimum
    _source: Source | dict[str, Any]  # f; or after pickling, the fields that were computed from it
    _rest: MixedTree | None  # the leaves of `x0` that are not fitted
    _layout: Layout = dataclasses.field(metadata={"static": True})

    def __post_init__(self) -> None:
        vars(self)["_cache"] = Cache()

    def _computed(self, key: str | None, function: Callable[..., T], *arguments: PyTree) -> T:
        """`function(f, minimum, *arguments)`, mapped over any batch axes and cached under `key` unless that is None."""
        if isinstance(self._source, dict):
            if key not in self._source:
                raise ValueError("A pickled fit keeps only its 95% intervals, and not f. Call `laplace` again.")
            return self._source[key]

        def compute() -> T:
            run = mapped(lambda source, *rest: function(source.program, *rest), self._minimum.value.ndim)
            return run(self._source, self._minimum, *arguments)

        return compute() if key is None else vars(self)["_cache"].get(key, compute)

    @property
    def _gaussian(self) -> Gaussian:
        return self._computed("gaussian", gaussian_at)

    @property
    def _evidence(self) -> Evidence:
        return self._computed("evidence", evidence_at, self._gaussian)

    def _intervals(self, level: ArrayLike, max_distance: np.ndarray | None = None) -> Intervals:
        if np.ndim(level):
            raise ValueError(f"`level` must be one number, got shape {np.shape(level)}.")
        require("level", level, lambda p: (p > 0) & (p < 1), "above 0 and below 1")
        dtype, key = self._minimum.value.dtype, None
        rise: jax.Array | np.ndarray
        if isinstance(level, jax.core.Tracer):
            rise = jnp.where((level > 0) & (level < 1), jax.scipy.special.erfinv(level) ** 2, jnp.nan)
        else:
            number = np.asarray(level).item()
            key, rise = str(number), np.asarray(rise_for(number))
        limits = np.full((2, self._layout.size), np.inf if max_distance is None else max_distance, dtype)

        def compute(f: Program, minimum: Minimum, gaussian: Gaussian) -> Intervals:
            return intervals_at(f, minimum, gaussian, rise.astype(dtype), limits)

        return self._computed(key if max_distance is None else None, compute, self._gaussian)

    def __reduce__(self) -> tuple[type["Laplace"], tuple[object, ...]]:
        """A traced function cannot be pickled, so everything that needs it is computed now."""
        known: dict[str, object] = {"gaussian": self._gaussian, "evidence": self._evidence}
        known[str(STATUS_LEVEL)] = self._intervals(STATUS_LEVEL)
        return Laplace, (self._minimum, known, self._rest, self._layout)

    def __copy__(self) -> "Laplace":
        return self

    def __deepcopy__(self, memo: object) -> "Laplace":
        return self

    @property
    def mode(self) -> PyTree:
        """The parameters that minimise `f`, with the structure of `x0`."""
        return joined(self._layout.unflatten(self._minimum.point), self._rest)

    @property
    def value(self) -> jax.Array:
        """The value of `f` at the mode."""
        return self._minimum.value

    @property
    def std(self) -> PyTree:
        """Each parameter's standard deviation from the inverse Hessian, with the structure of `x0`.

        It is inf for a parameter that the data do not determine, and 0 for one fixed by equal bounds.
        """
        return self._layout.unflatten(self._gaussian.std)

    @property
    def cov(self) -> jax.Array:
        """The inverse Hessian over the flattened leaves of `x0`. An undetermined parameter's row and column are inf."""
        return self._gaussian.cov.reshape(self.value.shape + 2 * self._layout.covariance_axes)

    @property
    def log_evidence(self) -> jax.Array:
        """log ∫ exp(−f) over this one mode, by Laplace's method with corrections from third and fourth derivatives."""
        return self._evidence.value

    @property
    def log_evidence_error(self) -> jax.Array:
        """The standard deviation of the error in `log_evidence`. It does not account for other modes."""
        # If an interval is infinite, the integral may well diverge.
        is_open = jnp.any(jnp.isinf(self._intervals(STATUS_LEVEL).ends), axis=(-2, -1))
        return jnp.where(is_open, jnp.inf, self._evidence.error)

    @property
    def status(self) -> jax.Array:
        """Integer flags, named by `Status`; 0 when all is well. Reading them computes the 95% intervals."""
        return self._minimum.flags.astype(jnp.int32) | self._gaussian.status | self._intervals(STATUS_LEVEL).status

    def interval(self, level: ArrayLike = 0.95) -> tuple[PyTree, PyTree]:
        """Each parameter's profile-likelihood interval, as MINOS defines it.

        The profile of a parameter is `f` minimised over the other parameters. The interval ends where the profile has
        first risen by half the `level` quantile of χ² with one degree of freedom. If the profile never rises that far,
        the end is the bound, or ±inf if there is none.

        Args:
            level: The confidence level, between 0 and 1. 0.6827 gives the analogue of ± one std, as MINOS does by
                default. A fit that was pickled has only the level 0.95.

        Returns:
            The lower and upper ends, each with the structure of `x0`.

        Examples:
            >>> import jax.numpy as jnp, taylorjax as tj
            >>> fit = tj.laplace(lambda rate: rate - 3 * jnp.log(rate), 1.0)
            >>> print("{:.2f} {:.2f}".format(*fit.interval()))
            0.75 7.78
        """
        low, high = self._intervals(level).as_pytrees
        return joined(low, self._rest), joined(high, self._rest)

    def __repr__(self) -> str:
        point, size = self._minimum.point, self._layout.size
        is_concrete = all(map(printing.is_concrete, jax.tree.leaves(self))) and current_context() is Context.EAGER
        if not is_concrete or np.shape(point) != (*np.shape(self.value), size):
            # Printing must not add the intervals to a trace.
            return f"Laplace\n  mode: {printing.arrays(point, self._layout)}"
        if point.ndim > 1:
            fields = {"mode": printing.arrays(self.mode), "std": printing.arrays(self.std)}
            return printing.summary("Laplace", self.status, **fields)
        rows = [["parameter", "mode", "std", f"{STATUS_LEVEL:.0%} interval"]]
        columns = jax.device_get((point, self._gaussian.std, *self._intervals(STATUS_LEVEL).ends))
        for name, mode, std, low, high in zip(parameter_names(self)[:_MAX_PRINTED_PARAMETERS], *columns):
            # Round to the shortest of the std and the two sides, or a very short side would print as having no length.
            scale = min([std, *(side for side in (mode - low, high - mode) if side > 0)])
            mode, low, high = (printing.rounded(x, scale) for x in (mode, low, high))
            rows.append([name, mode, printing.rounded(std, std), f"[{low}, {high}]"])
        lines = printing.table(rows) + [f"  ... and {size - len(rows) + 1} more"] * (size >= len(rows))
        return "\n".join(["Laplace", *lines, f"  value: {self.value:.6g}", f"  status: {printing.flags(self.status)}"])


def parameter_names(fit: Laplace) -> list[str]:
    return fit._layout.names("x")


def profile_curve(fit: Laplace, index: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The points with which to plot the profile of parameter `index`, to a little beyond its interval at `level`.

    Returns:
        The parameter's n values, and the rise in f at them, as (2, n): the profile, then the Gaussian's parabola.
    """
    mode, std, ends = jax.device_get((fit._minimum.point, fit._gaussian.std, fit._intervals(level).ends))
    sides = np.abs(ends[:, index] - mode[index])
    if np.any(np.isnan(sides)):
        raise ValueError("`fit` has no profile to draw, because its interval is NaN. Its `status` gives the cause.")
    longest = max(side for side in (0, *sides, 2 * std[index]) if np.isfinite(side)) or 1 + abs(mode[index])
    sides = np.where(np.isfinite(sides), _PLOT_RANGE * sides, _OPEN_PLOT_RANGE * longest)
    max_distance = np.outer(sides, np.arange(len(mode)) == index)
    found = [
        fit._intervals(_HIGHEST_DRAWN_LEVEL, fraction * max_distance).last_points
        for fraction in np.linspace(0, 1, _PLOT_POINTS)
    ]
    xs, rises = np.concatenate(np.asarray(found, float)[..., index], axis=1)
    xs, indices = np.unique(xs, return_index=True)
    return xs, np.stack([rises[indices], ((xs - mode[index]) / (std[index] or np.inf)) ** 2 / 2])
