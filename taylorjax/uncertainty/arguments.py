"""Checks the arguments of `propagate` and converts them to `Inputs`."""

import contextlib
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.checks import require, require_nonnegative
from taylorjax.layout import Layout, PyTree, as_arrays, flatten_point, float_dtype
from taylorjax.propagation import Covariance, covariance
from taylorjax.uncertainty import marginals
from taylorjax.uncertainty.correlation import stds_and_root
from taylorjax.uncertainty.inputs import Inputs
from taylorjax.uncertainty.tables import Continuous, Discrete

# The most by which a diagonal entry of `corr` may differ from 1.
_DIAGONAL_TOLERANCE = 1e-4


def _concatenate(arrays: list[np.ndarray | jax.Array]) -> Any:
    """Concatenate in NumPy unless an array is traced, since JAX would compile each concatenation."""
    return (jnp if any(isinstance(x, jax.core.Tracer) for x in arrays) else np).concatenate(arrays)


def _correlation(corr: PyTree, is_random: np.ndarray, order: np.ndarray, dtype: np.dtype) -> Covariance | None:
    """Check `corr`, and return the correlation matrix of the random inputs in the order that `Inputs` keeps them.

    `is_random` marks the random entries of f's flat argument, and `order` lists their positions in it. `corr` may cover
    all the entries or only the random ones.
    """
    if corr is None:
        return None
    shape = np.shape(jax.tree.map(lambda x: np.empty(np.shape(x), bool), corr))
    if shape not in ((len(order),) * 2, (len(is_random),) * 2):
        raise ValueError(
            f"`corr` must be a matrix of shape {(len(order),) * 2}, with a row for each random input in `mean`; "
            f"got shape {shape}. The rows follow the flattened leaves, with a dict in the order of `sorted(keys)`."
        )
    size, rows = shape[0], (np.cumsum(is_random) - 1)[order] if shape[0] == len(order) else order
    unit, matrix = covariance("corr", corr, size, "mean", dtype)
    ones = matrix[rows, rows] * unit[rows] ** 2
    require("corr", ones, lambda x: np.abs(x - 1) <= _DIAGONAL_TOLERANCE, "a matrix with 1 on its diagonal")
    if isinstance(matrix, jax.core.Tracer):
        matrix = jnp.where(jnp.all(jnp.abs(ones - 1) <= _DIAGONAL_TOLERANCE), matrix, jnp.nan)
    return Covariance(unit[rows], matrix[np.ix_(rows, rows)])


def _stds(std: PyTree, layout: Layout, dtype: np.dtype) -> jax.Array:
    require_nonnegative("std", std := as_arrays("std", std))
    if (spread := layout.broadcast(std, (), dtype)) is not None:
        return spread
    # Under `jit`, a list of numbers arrives as a list of tracers.
    with contextlib.suppress(ValueError):
        if (flat := layout.flatten("std", std, dtype)).ndim == 1:
            return flat
    raise ValueError(f"`std` must be a scalar or have {layout}, as `mean` has; got {Layout.of(std)}.")


def _gaussian_inputs(mean: PyTree, cov: PyTree, std: PyTree, corr: PyTree) -> tuple[Inputs, Covariance | None, Layout]:
    """Parse a `mean` of numbers. Returns the inputs, their covariance or correlation if given, and the layout."""
    if cov is None and std is None:
        raise TypeError("`mean` holds no distribution, so give the `std` or the `cov` of its numbers.")
    if cov is not None and (std is not None or corr is not None):
        raise ValueError("`cov` cannot be given with `std` or `corr`. Give `cov` alone, or `std` with `corr`.")
    point, layout = flatten_point("mean", mean)
    size, dtype = layout.size, point.dtype
    stds: Any = np.ones(size, dtype)
    if cov is None:
        stds, matrix = _stds(std, layout, dtype), _correlation(corr, np.ones(size, bool), np.arange(size), dtype)
    else:
        matrix = covariance("cov", cov, size, "mean", dtype)
    given = [
        np.zeros(x.size) if isinstance(x, jax.Array) else x.ravel() for x in jax.tree.leaves(as_arrays("mean", mean))
    ]
    with np.errstate(all="ignore"):
        cast_error: Any = np.concatenate([np.abs(x.astype(dtype).astype(float) - x) for x in given]).astype(dtype)
    return Inputs(point, np.zeros_like(cast_error), stds, cast_error, None, (), None), matrix, layout


def _tabulated_inputs(tree: PyTree, corr: PyTree) -> tuple[Inputs, Covariance | None, Layout]:
    """Parse a `mean` that holds distributions. Returns the inputs, their correlation if given, and the layout."""
    paths_and_leaves, treedef = jax.tree.flatten_with_path(tree, is_leaf=marginals.is_distribution)
    names, leaves = (
        ["mean" + jax.tree_util.keystr(path) for path, _ in paths_and_leaves],
        [leaf for _, leaf in paths_and_leaves],
    )
    medians = {i: marginals.median_like(names[i], x) for i, x in enumerate(leaves) if marginals.is_distribution(x)}
    exact = {i: as_arrays(names[i], x) for i, x in enumerate(leaves) if i not in medians}
    # A scalar distribution is replaced by a Python float, so that a list of them becomes a vector as numbers do.
    placeholders = {i: np.zeros(like.shape, np.float32) if like.shape else 0.0 for i, like in medians.items()}
    layout = Layout.of(
        as_arrays("mean", jax.tree.unflatten(treedef, (placeholders.get(i, x) for i, x in enumerate(leaves))))
    )
    typed = [np.zeros((), x.dtype) for x in medians.values() if isinstance(x, jax.ShapeDtypeStruct) and not x.weak_type]
    dtype = float_dtype("mean", [*typed, *(leaves[i] for i in exact)])

    sizes = [math.prod((medians | exact)[i].shape) for i in range(len(leaves))]
    if not (dim := sum(sizes[i] for i in medians)):
        raise ValueError("`mean` must hold at least one random number, but its distributions are empty.")
    cells = marginals.cells_for(dim)
    tables = {i: marginals.tabulated(names[i], leaves[i], x, cells, dtype) for i, x in medians.items() if sizes[i]}
    kinds = [[i for i in tables if isinstance(tables[i], kind)] for kind in (Continuous, Discrete)]
    joined = tuple(
        jax.tree.map(lambda *rows: _concatenate(list(rows)), *map(tables.get, kind)) for kind in kinds if kind
    )
    origin = _concatenate([*(table.origin for table in joined), *(x.ravel().astype(dtype) for x in exact.values())])

    starts = np.cumsum([0, *sizes])
    order = np.concatenate([np.arange(starts[i], starts[i + 1]) for i in (*kinds[0], *kinds[1], *exact)])
    places = np.argsort(order)
    is_sorted = np.array_equal(order, np.arange(len(order)))
    permutation = None if is_sorted else tuple(places.tolist())
    zeros: Any = np.zeros(dim, dtype)
    inputs = Inputs(origin, zeros, zeros + 1, zeros, None, joined, permutation)
    return inputs, _correlation(corr, places < dim, order[:dim], dtype), layout


def _with_covariance(inputs: Inputs, cov: Covariance | None, layout: Layout) -> tuple[Inputs, Layout]:
    """Fold the covariance, if there is one, into the inputs' stds and the square root of their correlation matrix."""
    if cov is None:
        return inputs, layout
    stds, root = stds_and_root(cov)
    return dataclasses.replace(inputs, std=inputs.std * stds, root=root), layout


def parse_inputs(mean: PyTree, cov: PyTree, std: PyTree, corr: PyTree) -> tuple[Inputs, Layout]:
    """Return the inputs and the layout of f's argument. `prepare` later adds the moments of tabulated inputs."""
    if not any(map(marginals.is_distribution, jax.tree.leaves(mean, is_leaf=marginals.is_distribution))):
        return _with_covariance(*_gaussian_inputs(mean, cov, std, corr))
    if cov is not None or std is not None:
        raise ValueError(
            "`cov` and `std` are for a `mean` of numbers, but this one holds distributions. "
            "Give each uncertain input its own distribution, and their correlations as `corr=`."
        )
    return _with_covariance(*_tabulated_inputs(mean, corr))
