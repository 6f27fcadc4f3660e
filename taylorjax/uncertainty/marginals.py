"""Converts the user's distributions to tables of quantiles.

A `law` is a SciPy distribution in either of its interfaces, or any object with a JAX `icdf`.
"""

import warnings
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.typing import DTypeLike

from taylorjax.uncertainty.sampling import power_of_two_below
from taylorjax.uncertainty.tables import MAX_SCORE, Continuous, Discrete, Table, far_score, is_valid, scores

# A table has `_MAX_CELLS` cells, or fewer if all the tables together would hold over `_MAX_ENTRIES` numbers.
_MAX_CELLS, _MIN_CELLS, _MAX_ENTRIES = 2048, 128, 2**23
# If the median is over this many times the spread, quantiles are stored as offsets from it, since float32 would
# otherwise lose the spread.
_MAX_MEDIAN_PER_SPREAD = 100.0
# A lattice distribution has atoms that are whole numbers apart. Its tails are tabulated down to the probability
# `_MIN_TAIL`, but to at most `_MAX_SPREADS` times its spread, since SciPy may sum all the atoms below each one. It is
# refused if the probability cut off in a tail then exceeds `_MAX_CUT_TAIL`.
_MIN_TAIL, _MAX_SPREADS, _MAX_CUT_TAIL = 1e-12, 2**16, 0.01
# The spread of a lattice distribution is about the distance from its median that leaves this probability in a tail.
_SPREAD_TAIL = 0.1
# The CDF is read this far above each atom, in units of their spacing, since a `loc` shift may have rounded the atom.
_ATOM_MARGIN = 2.0**-20

Inverse = Callable[[np.ndarray | float], np.ndarray]


def cells_for(count: int) -> int:
    """The number of cells in each table, when there are `count` random inputs."""
    return int(np.clip(power_of_two_below(_MAX_ENTRIES / count), _MIN_CELLS, _MAX_CELLS))


def _is_scipy(node: object) -> bool:
    kinds = (node if isinstance(node, type) else type(node)).__mro__
    return any(kind.__module__.startswith("scipy.stats") for kind in kinds)


def is_distribution(node: object) -> bool:
    """Whether `node` looks like a distribution. Unusable ones count too, so that they get a specific error."""
    return _is_scipy(node) or any(hasattr(node, name) for name in ("icdf", "log_prob"))


def _inverses(name: str, law: Any) -> tuple[Inverse, Inverse]:
    """Return the inverse CDF and the inverse survival function, from either of SciPy's interfaces."""
    is_data = hasattr(law, "xk") or isinstance(law, scipy.stats.rv_histogram)
    if isinstance(law, type) or (hasattr(law, "freeze") and not is_data):
        raise TypeError(f"`{name}` is a family of distributions. Call it with its parameters, as in `norm(0, 1)`.")
    for lower, upper in (("ppf", "isf"), ("icdf", "iccdf")):
        if hasattr(law, lower) and hasattr(law, upper):
            return getattr(law, lower), getattr(law, upper)
    raise TypeError(
        f"`{name}` has no quantile function, got a {type(law).__name__}. "
        "Give a distribution for each variable, and their correlations as `corr=`."
    )


def _icdf(name: str, law: Any, probabilities: jax.Array) -> jax.Array:
    try:
        return jax.vmap(lambda probability: jnp.asarray(law.icdf(probability)))(probabilities)
    except (AttributeError, ImportError, NotImplementedError, TypeError) as error:
        raise TypeError(
            f"`{name}` needs an `icdf` that JAX can trace, and this {type(law).__name__} has none ({error!r}). "
            "Use a frozen distribution of `scipy.stats`."
        ) from error


def median_like(name: str, law: Any) -> np.ndarray | jax.ShapeDtypeStruct:
    """Return the median of a SciPy distribution, or just its shape and dtype for one with a JAX `icdf`."""
    if _is_scipy(law):
        try:
            with np.errstate(all="ignore"):
                return np.asarray(_inverses(name, law)[0](0.5))
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError(
                f"`{name}` is a SciPy distribution with traced parameters, which SciPy cannot evaluate. "
                "Use a distribution with a JAX `icdf`, or give the means as numbers with `std=`."
            ) from error
    return jax.eval_shape(lambda: _icdf(name, law, jax.lax.broadcast(0.5, (1,)))[0])


def _require_valid(name: str, quantiles: np.ndarray) -> None:
    if not np.all(is_valid(np, quantiles)):
        raise ValueError(
            f"`{name}` has quantiles that decrease or are not finite. Check the distribution's parameters."
        )


def _continuous(name: str, law: Any, ndim: int, num_cells: int, dtype: DTypeLike) -> Continuous:
    """Tabulate a continuous SciPy distribution. The upper half comes from the survival function, for accuracy."""
    (lower, upper), half = _inverses(name, law), num_cells // 2
    tails = scipy.special.ndtr(scores(num_cells)[: half + 1]).reshape(-1, *(1,) * ndim)
    x = np.concatenate([lower(tails), upper(tails[-2::-1])]).reshape(num_cells + 1, -1).T.astype(float)
    _require_valid(name, x)
    # Outwards from the median, a quantile that is not finite or not monotonic is replaced by the last good one.
    x = np.where(np.isfinite(x), x, np.nan)
    x = np.hstack([np.fmin.accumulate(x[:, half::-1], axis=1)[:, :0:-1], np.fmax.accumulate(x[:, half:], axis=1)])
    low, median, high = (x[:, num_cells * k // 16] for k in (7, 8, 9))
    origin: Any = np.where(np.abs(median) > _MAX_MEDIAN_PER_SPREAD * (high - low), median, 0).astype(dtype)
    zeros: Any = np.zeros_like(origin)
    return Continuous(origin, x - origin[:, None], zeros + far_score(tails.min()), zeros)


def _tail_probabilities(law: Any, shape: tuple[int, ...], x: np.ndarray) -> np.ndarray:
    """Return P(X ≤ x) and P(X > x), where `x` has a row for each input.

    Duplicate columns are evaluated once, since SciPy may be slow.
    """
    distinct, columns = np.unique(x, axis=1, return_inverse=True) if x.shape[1] > len(x) else (x, np.arange(x.shape[1]))
    functions = law.cdf, law.sf if hasattr(law, "sf") else law.ccdf
    return np.stack(
        [each(distinct.T.reshape(-1, *shape)).reshape(-1, len(x)).T[:, columns.ravel()] for each in functions]
    )


def _lattice_atoms(
    name: str, law: Any, shape: tuple[int, ...], median: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Choose `count` atoms of each lattice input. If it has more, those kept lie ever further apart in the tails.

    Returns:
        The atoms as offsets from the median, and the larger of the two tail probabilities beyond them.
    """
    extent, spread = np.ones((len(median), 2)), np.ones(len(median))
    while True:
        below, above = _tail_probabilities(
            law, shape, median[:, None] + extent * [-1, 1] + [_ATOM_MARGIN - 1, _ATOM_MARGIN]
        )
        beyond = np.column_stack([below[:, 0], above[:, 1]])
        spread = np.where(beyond.max(axis=1) > _SPREAD_TAIL, extent.max(axis=1), spread)
        must_extend = (beyond > _MIN_TAIL) & (extent < _MAX_SPREADS * spread[:, None]) & (extent < 2**53)
        if not must_extend.any():
            break
        extent = np.where(must_extend, 2 * extent, extent)
    if np.any(beyond > _MAX_CUT_TAIL):
        raise ValueError(f"`{name}` has a tail too heavy to tabulate. Use a continuous distribution for it.")
    low, high = (np.ravel(end) - median for end in law.support())
    extent = np.minimum(extent, np.round(np.column_stack([-low, high])))
    ends = np.arcsinh(extent / spread[:, None])
    thinned = np.round(spread[:, None] * np.sinh(np.linspace(-ends[:, 0], ends[:, 1], count, axis=1)))
    every = np.minimum(np.arange(count) - extent[:, :1], extent[:, 1:])
    return np.where(extent.sum(axis=1, keepdims=True) < count, every, thinned), beyond.max(axis=1)


def _discrete(name: str, law: Any, median: np.ndarray, num_cells: int) -> Discrete:
    """Tabulate a discrete SciPy distribution, whose atoms are either listed (`xk`) or on a lattice."""
    count, listed = num_cells // 2, getattr(getattr(law, "dist", law), "xk", None)
    origin, shape, gap = median.ravel().astype(float), median.shape, 1.0
    _require_valid(name, np.tile(origin[:, None], 3))
    if listed is None:
        atoms, beyond = _lattice_atoms(name, law, shape, origin, count)
    else:
        kept = np.minimum(np.arange(count), len(listed) - 1)
        if len(listed) > count:
            levels = scipy.special.ndtr(scores(count - 1))
            kept = np.minimum(np.searchsorted(np.cumsum(getattr(law, "dist", law).pk), levels), len(listed) - 1)
        atoms = listed[kept] + np.reshape(law.support()[0] - listed[0], (-1, 1))
        origin, beyond, gap = 0 * origin, 0 * origin, np.min(np.diff(listed), initial=1)
    offsets = np.repeat(atoms, 2, axis=1)
    edges = np.maximum.accumulate(offsets + gap * np.tile([_ATOM_MARGIN - 1, _ATOM_MARGIN], count), axis=1)
    below, above = _tail_probabilities(law, shape, origin[:, None] + edges)
    below[:, 0], above[:, 0], below[:, -1], above[:, -1] = 0, 1, 1, 0
    z = np.clip(np.where(below < 0.5, scipy.special.ndtri(below), -scipy.special.ndtri(above)), -MAX_SCORE, MAX_SCORE)
    probabilities = np.maximum(np.where(below[:, :-1] < 0.5, np.diff(below), -np.diff(above)), 0)
    offsets, z = (np.pad(each, ((0, 0), (0, 1)), "edge") for each in (offsets, z))
    far, is_lattice = far_score(np.maximum(beyond, _MIN_TAIL)), np.full(len(origin), float(listed is None))
    return Discrete(origin, offsets, far, z, np.pad(probabilities, ((0, 0), (0, 2))), is_lattice)  # type: ignore[arg-type]


def _is_discrete(law: Any) -> bool:
    if hasattr(law, "pdf") and hasattr(law, "pmf"):  # SciPy's newer interface has both.
        return bool(np.any(law.pmf(law.median()) > 0))
    return hasattr(law, "pmf")


def _from_icdf(name: str, law: Any, count: int, num_cells: int, dtype: DTypeLike) -> Continuous:
    """Tabulate a distribution that has a JAX `icdf`. Invalid traced parameters give a table of NaN."""
    # An `icdf` cannot resolve an upper tail below the spacing of floats at 1.
    least, z = max(scipy.special.ndtr(-MAX_SCORE), float(jnp.finfo(dtype).epsneg)), scores(num_cells)
    probabilities = np.clip(scipy.special.ndtr(z), least, 1 - least).astype(dtype)
    x: Any = _icdf(name, law, jnp.asarray(probabilities))
    xp: ModuleType = jnp if isinstance(x, jax.core.Tracer) else np
    x = xp.asarray(x).reshape(num_cells + 1, count).T.astype(dtype)
    if getattr(law, "is_discrete", False) is True:
        x = xp.ceil(x)  # The `icdf` of NumPyro's `DiscreteUniform` interpolates between the atoms.
    if xp is np:
        _require_valid(name, x)
    is_finite = xp.isfinite(x)
    low, high = xp.min(xp.where(is_finite, x, np.inf), axis=1), xp.max(xp.where(is_finite, x, -np.inf), axis=1)
    repaired = xp.where(is_finite, x, xp.where(z[None] < 0, low[:, None], high[:, None]))
    central = x[:, np.abs(z) < 2]
    is_flat = xp.mean((central[:, 1:] == central[:, :-1]).astype(dtype), axis=1) > 0.5
    is_stepped = (is_flat | xp.all(central == xp.round(central), axis=1)).astype(dtype)
    offsets = xp.where(is_valid(xp, x)[:, None], repaired, np.nan)
    return Continuous(np.zeros(count, dtype), offsets, np.full(count, far_score(least), dtype), is_stepped)  # type: ignore[arg-type]


def tabulated(name: str, law: Any, median: Any, num_cells: int, dtype: DTypeLike) -> Table:
    """Tabulate any supported distribution. `median` is the result of `median_like`."""
    if not _is_scipy(law):
        return _from_icdf(name, law, median.size, num_cells, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Quantiles in the far tails may overflow; they are replaced afterwards.
        if _is_discrete(law):
            table: Table = _discrete(name, law, median, num_cells)
        else:
            table = _continuous(name, law, median.ndim, num_cells, dtype)
    limit = float(jnp.finfo(dtype).max)
    return jax.tree.map(lambda x: np.clip(x, -limit, limit).astype(dtype), table)
