"""Users' means and covariances as flat arrays. Each error names the argument."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from taylorjax.checks import require
from taylorjax.layout import Layout, PyTree, as_arrays, flatten_point, float_dtype
from taylorjax.propagation.gaussians import Belief
from taylorjax.sharding import varying_like


def covariance_axes(layout: Layout) -> tuple[int, ...]:
    """What one side of a covariance is shaped like: nothing for a scalar, else one flat axis."""
    return () if layout.is_array and layout.shapes == ((),) else (layout.size,)


def _is_covariance(xp: ModuleType, matrix: PyTree, tolerance: float) -> jax.Array:
    """Is each matrix symmetric and positive semidefinite, up to rounding? `xp` is `numpy` or `jax.numpy`."""
    variances = xp.diagonal(matrix, axis1=-2, axis2=-1)
    # A variance that should be 0 may hold the rounding error of the largest.
    unit = xp.sqrt(xp.abs(variances) + tolerance * xp.max(xp.abs(variances), axis=-1, keepdims=True))
    unit = xp.where(unit > 0, unit, 1)
    correlation = matrix / unit[..., None, :] / unit[..., :, None]
    is_symmetric = xp.all(xp.abs(correlation - xp.swapaxes(correlation, -1, -2)) <= tolerance, axis=(-2, -1))
    return is_symmetric & (xp.linalg.eigvalsh(correlation)[..., 0] >= -tolerance)


def is_covariance(matrix: jax.Array, tolerance: float | None = None) -> jax.Array:
    return _is_covariance(jnp, jax.lax.stop_gradient(matrix), tolerance or float(jnp.finfo(matrix.dtype).eps) ** 0.5)


def _without_blanks(matrix: jax.Array, ys: jax.Array) -> jax.Array:
    if not isinstance(matrix, jax.core.Tracer) and not np.isnan(matrix).any():
        return matrix
    is_missing = jnp.isnan(ys)
    return jnp.where(jnp.isnan(matrix) & (is_missing[..., None] | is_missing[..., None, :]), 0, matrix)


def covariance(
    name: str,
    value: PyTree,
    size: int,
    match: str,
    dtype: DTypeLike,
    steps: int | None = None,
    ys: jax.Array | None = None,
) -> jax.Array:
    """`value` as (size, size), or as (steps, size, size) if it varies. One that is traced and invalid becomes NaN.

    It may be NaN where the observations `ys` that it belongs to are.
    """
    matrix = as_arrays(name, value)
    if isinstance(matrix, list | tuple):
        matrix = jnp.asarray(matrix)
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
        matrix = _without_blanks(matrix, ys)
    tolerance = max(float(jnp.finfo(each).eps) for each in (dtype, float_dtype(name, matrix))) ** 0.5
    require(name, matrix, np.isfinite, "finite")
    require(name, matrix, lambda m: _is_covariance(np, m.astype(float), tolerance), "symmetric positive semidefinite")
    is_traced, matrix = isinstance(matrix, jax.core.Tracer), jnp.asarray(matrix, dtype)
    if is_traced:
        matrix = jnp.where(is_covariance(matrix, tolerance)[..., None, None], matrix, jnp.nan)
    return (matrix + jnp.swapaxes(matrix, -1, -2)) / 2


def belief(mean_name: str, mean: PyTree, cov_name: str, cov: PyTree) -> tuple[Belief, Layout]:
    point, layout = flatten_point(mean_name, mean)
    x = Belief.of(point, covariance(cov_name, cov, layout.size, mean_name, point.dtype))
    return x._replace(mean=varying_like(x.mean, x.factor)), layout
