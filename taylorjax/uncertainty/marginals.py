"""The user's distributions, from SciPy or with a JAX `icdf`, made into tables."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.typing import DTypeLike

from taylorjax.uncertainty.sampling import power_of_two_below
from taylorjax.uncertainty.tables import REACH, Continuous, Discrete, Table, far_score, is_valid, scores

# A table has so many cells, or fewer if all the tables together would hold over `_MOST_ENTRIES`.
_MOST_CELLS, _FEWEST_CELLS, _MOST_ENTRIES = 2048, 128, 2**23
# Quantiles are stored less their median if that is so many times their spread, since float32 would lose the spread.
_FAR_FROM_ZERO = 100.0
# SciPy may find a discrete quantile by summing all the atoms below it. So the tails are followed through these
# probabilities, but only while they span under so many atoms, or grow more slowly than by this factor.
_DISCRETE_TAILS, _MOST_SUMMED, _POWER_LAW_GROWTH = 10.0 ** -np.arange(2, 11), 10_000, 1.6
# A distribution function is read this far above each atom, which a shifted distribution may have rounded.
_ATOM_MARGIN = 2.0**-20

Inverse = Callable[[Any], np.ndarray]


def cells_for(count: int) -> int:
    return int(np.clip(power_of_two_below(_MOST_ENTRIES / count), _FEWEST_CELLS, _MOST_CELLS))


def _is_scipy(node: object) -> bool:
    kinds = (node if isinstance(node, type) else type(node)).__mro__
    return any(kind.__module__.startswith("scipy.stats") for kind in kinds)


def is_distribution(node: object) -> bool:
    """Also true of what is meant as one but cannot be used, so that it gets its own error."""
    return _is_scipy(node) or any(hasattr(node, name) for name in ("icdf", "log_prob"))


def _inverses(name: str, law: Any) -> tuple[Inverse, Inverse]:
    """The inverses of the distribution function and of the survival function, in either of SciPy's interfaces."""
    is_data = hasattr(law, "xk") or isinstance(law, scipy.stats.rv_histogram)
    if isinstance(law, type) or (hasattr(law, "freeze") and not is_data):
        raise TypeError(f"`{name}` is a family of distributions. Call it with its parameters, as in `norm(0, 1)`.")
    for lower, upper in (("ppf", "isf"), ("icdf", "iccdf")):
        if hasattr(law, lower) and hasattr(law, upper):
            return getattr(law, lower), getattr(law, upper)
    raise TypeError(
        f"`{name}` has no quantile function, got a {type(law).__name__}. "
        "Give a distribution for each variable, and join them by `corr`."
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
    """Has the shape of the distribution's values. For a JAX distribution, it has their dtype too."""
    if _is_scipy(law):
        with np.errstate(all="ignore"):
            return np.asarray(_inverses(name, law)[0](0.5))
    return jax.eval_shape(lambda: _icdf(name, law, jax.lax.broadcast(0.5, (1,)))[0])


def _require_valid(name: str, quantiles: np.ndarray) -> None:
    if not np.all(is_valid(np, quantiles)):
        raise ValueError(f"`{name}` has quantiles that fall or are not finite. Check the distribution's parameters.")


def _scipy_quantiles(name: str, law: Any, ndim: int, num_cells: int, least: float) -> np.ndarray:
    """As (inputs, nodes)."""
    (lower, upper), half = _inverses(name, law), num_cells // 2
    tails, rows = np.unique(np.maximum(scipy.special.ndtr(scores(num_cells)[: half + 1]), least), return_inverse=True)
    tails = tails.reshape(-1, *(1,) * ndim)
    x = np.concatenate([lower(tails)[rows], upper(tails)[rows[-2::-1]]]).reshape(num_cells + 1, -1).T.astype(float)
    _require_valid(name, x)
    # Outwards from the median, a quantile that is not finite or not monotonic is replaced by the last good one.
    x = np.where(np.isfinite(x), x, np.nan)
    return np.hstack([np.fmin.accumulate(x[:, half::-1], axis=1)[:, :0:-1], np.fmax.accumulate(x[:, half:], axis=1)])


def _continuous(name: str, law: Any, ndim: int, num_cells: int, dtype: DTypeLike) -> Continuous:
    x = _scipy_quantiles(name, law, ndim, num_cells, least := scipy.special.ndtr(-REACH))
    low, median, high = (x[:, num_cells * k // 16] for k in (7, 8, 9))
    origin: Any = np.where(np.abs(median) > _FAR_FROM_ZERO * (high - low), median, 0).astype(dtype)
    return Continuous(origin, x - origin[:, None], np.zeros_like(origin) + far_score(least), np.zeros_like(origin))  # type: ignore[arg-type]


def _least_discrete_tail(name: str, law: Any) -> float:
    (lower, upper), last_span = _inverses(name, law), np.inf
    for least in _DISCRETE_TAILS:
        span = np.max(upper(least) - lower(least))
        if span > max(_MOST_SUMMED, _POWER_LAW_GROWTH * last_span):
            break
        last_span = span
    return least


def _discrete(name: str, law: Any, shape: tuple[int, ...], num_cells: int) -> Discrete:
    """With more atoms than the table holds, those at an even grid of normal scores get knots."""
    count, listed = num_cells // 2, getattr(getattr(law, "dist", law), "xk", None)
    atoms = _scipy_quantiles(name, law, len(shape), count, least := _least_discrete_tail(name, law))
    origin, atoms = atoms[:, count // 2] * (listed is None), np.delete(atoms, 1, axis=1)
    if listed is None:
        is_narrow = atoms[:, -1:] - atoms[:, :1] < count
        atoms = np.where(is_narrow, np.minimum(atoms[:, :1] + np.arange(count), atoms[:, -1:]), atoms)
    elif len(listed) <= count:
        atoms = np.pad(listed, (0, count - len(listed)), "edge") + np.reshape(law.support()[0] - listed[0], (-1, 1))
    gap = 1 if listed is None else np.min(np.diff(listed), initial=1)
    values = np.repeat(atoms, 2, axis=1)
    edges = np.maximum.accumulate(values + gap * np.tile([_ATOM_MARGIN - 1, _ATOM_MARGIN], count), axis=1)
    # The distribution function is read once for each distinct column, since SciPy may be slow.
    edges, columns = np.unique(edges, axis=1, return_inverse=True)
    functions = law.cdf, law.sf if hasattr(law, "sf") else law.ccdf
    below, above = (
        each(edges.T.reshape(-1, *shape)).reshape(-1, len(atoms)).T[:, columns.ravel()] for each in functions
    )
    below[:, 0], above[:, 0], below[:, -1], above[:, -1] = 0, 1, 1, 0
    z = np.clip(np.where(below < 0.5, scipy.special.ndtri(below), -scipy.special.ndtri(above)), -REACH, REACH)
    probabilities = np.maximum(np.where(below[:, :-1] < 0.5, np.diff(below), -np.diff(above)), 0)
    offsets, z = (np.pad(each, ((0, 0), (0, 1)), "edge") for each in (values - origin[:, None], z))
    far, is_lattice = (np.full(len(origin), float(each)) for each in (far_score(least), listed is None))
    return Discrete(origin, offsets, far, z, np.pad(probabilities, ((0, 0), (0, 2))), is_lattice)  # type: ignore[arg-type]


def _is_discrete(law: Any) -> bool:
    if hasattr(law, "pdf") and hasattr(law, "pmf"):  # SciPy's newer interface has both.
        return bool(np.any(law.pmf(law.median()) > 0))
    return hasattr(law, "pmf")


def _from_icdf(name: str, law: Any, count: int, num_cells: int, dtype: DTypeLike) -> Continuous:
    """Traced parameters that are invalid give a table of NaN."""
    # An `icdf` cannot tell an upper tail that is smaller than the rounding of 1.
    least, z = max(scipy.special.ndtr(-REACH), float(jnp.finfo(dtype).epsneg)), scores(num_cells)
    probabilities = np.clip(scipy.special.ndtr(z), least, 1 - least).astype(dtype)
    x: Any = _icdf(name, law, jnp.asarray(probabilities))
    xp: Any = jnp if isinstance(x, jax.core.Tracer) else np
    x = xp.asarray(x).reshape(num_cells + 1, count).T.astype(dtype)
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


def tabulated(name: str, law: Any, shape: tuple[int, ...], num_cells: int, dtype: DTypeLike) -> Table:
    if not _is_scipy(law):
        return _from_icdf(name, law, math.prod(shape), num_cells, dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Far tails overflow, and are repaired.
        if _is_discrete(law):
            table: Table = _discrete(name, law, shape, num_cells)
        else:
            table = _continuous(name, law, len(shape), num_cells, dtype)
    limit = float(jnp.finfo(dtype).max)
    return jax.tree.map(lambda x: np.clip(x, -limit, limit).astype(dtype), table)
