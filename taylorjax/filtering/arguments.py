"""Users' models, observations and inputs as flat arrays. Each error names the argument."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from taylorjax.layout import Layout, PyTree, as_arrays
from taylorjax.program import Program, trace
from taylorjax.propagation import Covariance, Method, covariance

# Points cost least in few dimensions, where they also help most. Tuned on the filter benchmark's training models.
_POINTS_IN_A_PLANE, _POINTS = 24, 16


def model(name: str, f: Callable[..., PyTree], state: Layout, like: jax.Array, inputs: PyTree) -> Program:
    """`f`, traced as f(x), or as f(x, inputs) if there are any."""
    try:
        return trace(name, f, state, like, *(() if inputs is None else (inputs,)))
    except (TypeError, ValueError) as error:
        if f"`{name}`" in str(error):
            raise
        given = "no `inputs`" if inputs is None else f"`inputs` with {Layout.of(inputs)}"
        raise ValueError(f"`{name}` failed on a state with {state} and {given}: {error}") from error


def dynamics(f: Callable[..., PyTree], state: Layout, like: jax.Array, inputs: PyTree) -> Program:
    program = model("dynamics", f, state, like, inputs)
    if program.outputs != state and not (state.is_array and state.size == program.outputs.size == 1):
        is_vector_of_scalars = state.shapes == ((program.outputs.size,),) and set(program.outputs.shapes) == {()}
        if not is_vector_of_scalars:
            raise ValueError(f"`dynamics` must return a state with {state}; got {program.outputs}.")
    return program


def residual(f: Callable[[PyTree, PyTree], PyTree] | None, observed: Layout, like: jax.Array) -> Program | None:
    if f is None:
        return None
    program = trace("residual", f, observed, like, observed.unflatten(jnp.zeros_like(like, shape=observed.size)))
    if program.outputs.size != observed.size:
        raise ValueError(f"`residual` must return {observed}, as `observation` does; got {program.outputs}.")
    return program


def observations(name: str, ys: PyTree, observed: Layout, dtype: DTypeLike, time_axes: int) -> jax.Array:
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


def noise(
    name: str, value: PyTree, model_of: Program, like: jax.Array, steps: int | None = None, ys: jax.Array | None = None
) -> Covariance | Program:
    """The covariance that goes with a model, or a function for it that is called as the model is."""
    size, match = model_of.outputs.size, "dynamics" if name == "Q" else "observation"
    if not callable(value):
        return covariance(name, value, size, match, like.dtype, steps, ys)
    program = model(name, value, model_of.inputs, like, model_of.extra[0] if model_of.extra else None)
    fits = program.outputs.shapes == ((size, size),) or program.outputs.size == size == 1
    if not fits:
        raise ValueError(
            f"`{name}` must return a covariance of shape {(size, size)}, to match `{match}`; got {program.outputs}."
        )
    return program


def method(dim: int, order: int, remainder: bool, num_points: int | None) -> Method:
    default = _POINTS_IN_A_PLANE if dim <= 2 else _POINTS
    return Method.checked(dim, order, remainder, default if num_points is None else num_points)
