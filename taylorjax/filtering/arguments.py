"""Users' means, covariances and models as flat arrays. Each error names the argument."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.checks import require
from taylorjax.differentiation.program import Program, trace
from taylorjax.filtering.factors import Belief
from taylorjax.layout import Layout, PyTree, as_arrays, flatten_point, float_dtype
from taylorjax.sharding import varying_like


def covariance_axes(layout: Layout) -> tuple[int, ...]:
    """What one side of a covariance is shaped like: nothing for a scalar, else one flat axis."""
    return () if layout.is_array and layout.shapes == ((),) else (layout.size,)


def _is_covariance(xp: Any, matrix: Any, tolerance: float) -> Any:
    """Is each matrix symmetric and positive semidefinite, up to rounding? `xp` is `numpy` or `jax.numpy`."""
    variances = xp.diagonal(matrix, axis1=-2, axis2=-1)
    # A variance that should be 0 may hold the rounding error of the largest.
    unit = xp.sqrt(xp.abs(variances) + tolerance * xp.max(xp.abs(variances), axis=-1, keepdims=True))
    unit = xp.where(unit > 0, unit, 1)
    correlation = matrix / unit[..., None, :] / unit[..., :, None]
    is_symmetric = xp.all(xp.abs(correlation - xp.swapaxes(correlation, -1, -2)) <= tolerance, axis=(-2, -1))
    return is_symmetric & (xp.linalg.eigvalsh(correlation)[..., 0] >= -tolerance)


def _without_blanks(matrix: Any, ys: jax.Array) -> Any:
    if not isinstance(matrix, jax.core.Tracer) and not np.isnan(matrix).any():
        return matrix
    is_missing = jnp.isnan(ys)
    return jnp.where(jnp.isnan(matrix) & (is_missing[..., None] | is_missing[..., None, :]), 0, matrix)


def covariance(
    name: str, value: Any, size: int, match: str, dtype: Any, steps: int | None = None, ys: jax.Array | None = None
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
        is_valid = _is_covariance(jnp, jax.lax.stop_gradient(matrix), tolerance)
        matrix = jnp.where(is_valid[..., None, None], matrix, jnp.nan)
    return (matrix + jnp.swapaxes(matrix, -1, -2)) / 2


def belief(mean_name: str, mean: PyTree, cov_name: str, cov: Any) -> tuple[Belief, Layout]:
    point, layout = flatten_point(mean_name, mean)
    x = Belief.of(point, covariance(cov_name, cov, layout.size, mean_name, point.dtype))
    return x._replace(mean=varying_like(x.mean, x.factor)), layout


def model(name: str, f: Callable[..., Any], state: Layout, like: jax.Array, inputs: PyTree) -> Program:
    """`f`, traced as f(x), or as f(x, inputs) if there are any."""
    try:
        return trace(name, f, state, like, *(() if inputs is None else (inputs,)))
    except (TypeError, ValueError) as error:
        if f"`{name}`" in str(error):
            raise
        given = "no `inputs`" if inputs is None else f"`inputs` with {Layout.of(inputs)}"
        raise ValueError(f"`{name}` failed on a state with {state} and {given}: {error}") from error


def dynamics(f: Callable[..., Any], state: Layout, like: jax.Array, inputs: PyTree) -> Program:
    program = model("dynamics", f, state, like, inputs)
    if program.outputs != state and not (state.is_array and state.size == program.outputs.size == 1):
        is_vector_of_scalars = state.shapes == ((program.outputs.size,),) and set(program.outputs.shapes) == {()}
        if not is_vector_of_scalars:
            raise ValueError(f"`dynamics` must return a state with {state}; got {program.outputs}.")
    return program


def residual(f: Callable[[Any, Any], Any] | None, observed: Layout, like: jax.Array) -> Program | None:
    if f is None:
        return None
    program = trace("residual", f, observed, like, observed.unflatten(jnp.zeros_like(like, shape=observed.size)))
    if program.outputs.size != observed.size:
        raise ValueError(f"`residual` must return {observed}, as `observation` does; got {program.outputs}.")
    return program


def observations(name: str, ys: PyTree, observed: Layout, dtype: Any, time_axes: int) -> jax.Array:
    """`ys` as (size,), after a time axis if there is one."""
    if observed.is_array and any(y is None for y in jax.tree.leaves(ys, is_leaf=lambda y: y is None)):
        raise ValueError(f"`{name}` holds None. Write NaN for a missing observation.")
    arrays = as_arrays(name, ys)
    given = Layout.of(arrays)
    if observed.size == 1 and given.is_array and given.shapes and given.shapes[0][time_axes:] in ((), (1,)):
        flat = jnp.asarray(arrays, dtype).reshape(*given.shapes[0][:time_axes], 1)
    elif set(observed.shapes) == {()} and given.is_array and given.shapes[0][-1:] == (observed.size,):
        flat = jnp.asarray(arrays, dtype)
    else:
        flat = observed.flatten(name, ys, dtype)
    if flat.ndim != time_axes + 1:
        where = " after one leading time axis" if time_axes else ""
        raise ValueError(f"`{name}` must have {observed}{where}, as `observation` returns; got {given}.")
    return flat


def inputs_by_step(inputs: PyTree) -> tuple[PyTree, PyTree]:
    """`inputs` as arrays with a time axis, and a stand-in for those of one step."""
    inputs = jax.tree.map(jnp.asarray, as_arrays("inputs", inputs))
    if type(inputs) is list and inputs and all(getattr(row, "shape", ())[:1] == (len(inputs),) for row in inputs):
        raise ValueError(
            "`inputs` is a list whose arrays could each be one step, or one input over time. "
            "Stack the steps with `np.stack`, or put several inputs in a tuple."
        )
    if any(leaf.ndim == 0 for leaf in jax.tree.leaves(inputs)):
        raise ValueError(f"`inputs` must have a leading time axis; got {Layout.of(inputs)}.")
    return inputs, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), inputs)
