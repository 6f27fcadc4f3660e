"""Check the user's means and covariances, and convert them to flat arrays. Each error names the argument."""

import contextlib
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from taylorjax.checks import require
from taylorjax.layout import Layout, PyTree, as_arrays, flatten_point, float_dtype
from taylorjax.propagation.gaussians import Gaussian
from taylorjax.propagation.units import Covariance, unit_for

# A row that should be 0, as after an exact observation, may hold rounding errors of up to this many times eps times a
# related variance.
_RESIDUE_ULPS = 32


def _is_covariance(xp: ModuleType, matrix: np.ndarray | jax.Array, tolerance: float) -> jax.Array:
    """Whether each matrix is symmetric and positive semidefinite, up to rounding. `xp` is `numpy` or `jax.numpy`."""
    variances = xp.diagonal(matrix, axis1=-2, axis2=-1)
    # Test the correlation matrix, so that units do not matter. A computed row that should be 0 has meaningless
    # correlations, so it is left out if it is within the rounding error of a related variance. That is the variance of
    # a variable that it is correlated with, or of any variable if its own variance is not positive.
    is_computed = xp.any((matrix != 0) & ~np.eye(matrix.shape[-1], dtype=bool)[(None,) * (matrix.ndim - 2)], (-2, -1))
    is_related = (matrix != 0) | ((variances <= 0) & is_computed[..., None])[..., None]
    related = xp.max(xp.where(is_related, variances[..., None, :], 0), axis=-1)
    is_residue = xp.max(xp.abs(matrix), axis=-1) <= _RESIDUE_ULPS * tolerance**2 * related
    is_kept = ~is_residue[..., None, :] & ~is_residue[..., :, None]
    unit = xp.sqrt(xp.where(variances > 0, variances, 1))
    correlation = xp.where(is_kept, matrix, 0) / unit[..., None, :] / unit[..., :, None]
    is_symmetric = xp.all(xp.abs(correlation - xp.swapaxes(correlation, -1, -2)) <= tolerance, axis=(-2, -1))
    is_positive = xp.all(is_residue | (variances > 0), axis=-1)
    return is_symmetric & is_positive & (xp.linalg.eigvalsh(correlation)[..., 0] >= -tolerance)


def is_covariance(matrix: jax.Array, tolerance: float | None = None) -> jax.Array:
    return _is_covariance(jnp, jax.lax.stop_gradient(matrix), tolerance or float(jnp.finfo(matrix.dtype).eps) ** 0.5)


def _zero_where_missing(matrix: jax.Array, ys: jax.Array) -> jax.Array:
    """Replace NaN by 0 in the rows and columns of a noise covariance that belong to missing observations."""
    if not isinstance(matrix, jax.core.Tracer) and not np.isnan(matrix).any():
        return matrix
    xp: ModuleType = jnp if any(isinstance(x, jax.core.Tracer) for x in (matrix, ys)) else np
    is_missing = xp.isnan(ys)
    return xp.where(xp.isnan(matrix) & (is_missing[..., None] | is_missing[..., None, :]), 0, matrix)


def covariance(
    name: str,
    value: PyTree,
    size: int,
    match: str,
    dtype: DTypeLike,
    steps: int | None = None,
    ys: jax.Array | None = None,
) -> Covariance:
    """Check a covariance, and return it with shape (size, size), or (steps, size, size) if it varies in time.

    An invalid value raises if it is concrete, and becomes NaN if it is traced. Rows and columns may be NaN where the
    observations `ys` are. `match` names the argument that sets the size, for the error message.
    """
    matrix = as_arrays(name, value)
    if isinstance(matrix, list | tuple):
        matrix = (jnp if any(isinstance(row, jax.Array) for row in jax.tree.leaves(matrix)) else np).asarray(matrix)
    shape = getattr(matrix, "shape", None)
    leading = [()] if steps is None else [(), (steps,)]
    fitting = [axes for axes in leading if shape == (*axes, size, size) or (size == 1 and shape in (axes, (*axes, 1)))]
    if not fitting:
        wanted = " or ".join(str((*axes, size, size)) for axes in leading)
        raise ValueError(
            f"`{name}` must be a covariance of shape {wanted}, to match `{match}`; got {Layout.of(matrix)}."
        )
    matrix = matrix.reshape(*fitting[0], size, size)
    if ys is not None and ys.ndim == matrix.ndim - 1:
        matrix = _zero_where_missing(matrix, ys)
    tolerance = max(float(jnp.finfo(each).eps) for each in (dtype, float_dtype(name, matrix))) ** 0.5
    require(name, matrix, np.isfinite, "finite")
    require(name, matrix, lambda m: _is_covariance(np, m.astype(float), tolerance), "symmetric positive semidefinite")
    unit: Any = np.ones(size, dtype)
    if isinstance(matrix, jax.core.Tracer):
        matrix = matrix.astype(dtype)
        matrix = jnp.where(is_covariance(matrix, tolerance)[..., None, None], matrix, jnp.nan)
    else:
        # Rescale before the cast to `dtype`, in which a variance may underflow though its square root does not.
        matrix = np.asarray(matrix, float)
        variances = np.diagonal(matrix, axis1=-2, axis2=-1).reshape(-1, size)
        unit = unit_for(np.sqrt(np.max(variances, axis=0, initial=0)), dtype, np)
        matrix = (matrix / unit[:, None] / unit).astype(dtype)
    return Covariance(unit, (matrix + matrix.swapaxes(-1, -2)) / 2)


def gaussian(mean_name: str, mean: PyTree, cov_name: str, cov: PyTree) -> tuple[Gaussian, Layout]:
    """Check a mean and a covariance, and return them as a flat `Gaussian`, with the layout of the mean."""
    point, layout = flatten_point(mean_name, mean)
    given = covariance(cov_name, cov, layout.size, mean_name, point.dtype)
    if isinstance(given.matrix, np.ndarray):
        # NumPy's Cholesky factorisation needs no compilation. It fails on a singular matrix, which JAX then factorises.
        with contextlib.suppress(np.linalg.LinAlgError):
            return Gaussian.of(point, given.unit[:, None] * np.linalg.cholesky(given.matrix)), layout
    return Gaussian.with_covariance(point, given), layout
