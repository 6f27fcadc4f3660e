"""Check the user's models, observations and inputs, and convert them to flat form. Each error names the argument."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import chi2
from jax.typing import DTypeLike
from scipy.special import chdtri

from taylorjax import loops
from taylorjax.checks import require, require_nonnegative
from taylorjax.layout import Layout, PyTree, as_arrays
from taylorjax.program import Program, trace
from taylorjax.propagation import Covariance, Method, covariance
from taylorjax.sharding import varying_like

# The default `num_points` for one or two state coordinates, and for more. Mixture components cost least in few
# dimensions, where they also help most. Tuned on the filter benchmark's training models.
_DEFAULT_POINTS_UP_TO_2D, _DEFAULT_POINTS = 24, 16
# Enough bisections to find a chi-squared quantile to a few digits, from a bracket some hundreds wide.
_BISECTIONS = 30

Function = Callable[..., PyTree]
Residual = Callable[[PyTree, PyTree], PyTree]


def model(name: str, f: Function, state: Layout, like: jax.Array, inputs: PyTree) -> Program:
    """Trace `f` as f(x), or as f(x, inputs) if there are inputs. `like` gives the state's dtype and sharding."""
    try:
        return trace(name, f, state, like, *(() if inputs is None else (inputs,)))
    except (TypeError, ValueError) as error:
        if f"`{name}`" in str(error):
            raise
        given = "no `inputs`" if inputs is None else f"`inputs` with {Layout.of(inputs)}"
        raise ValueError(
            f"`{name}` failed on a state with {state} and {given}. It is called as "
            f"`{name}({'x' if inputs is None else 'x, inputs'})`, and raised: {error}"
        ) from error


def dynamics(f: Function, state: Layout, like: jax.Array, inputs: PyTree) -> Program:
    """Trace the dynamics, and check that they return a state."""
    program = model("dynamics", f, state, like, inputs)
    if program.outputs != state and not (state.is_array and state.size == program.outputs.size == 1):
        is_vector_of_scalars = state.shapes == ((program.outputs.size,),) and set(program.outputs.shapes) == {()}
        if not is_vector_of_scalars:
            raise ValueError(f"`dynamics` must return a state with {state}; got {program.outputs}.")
    return program


def residual(f: Residual | None, observed: Layout, like: jax.Array) -> Program | None:
    """Trace the user's `residual(y, predicted)` as a function of y, with `predicted` as its extra argument."""
    if f is None:
        return None
    program = trace("residual", f, observed, like, observed.unflatten(jnp.zeros_like(like, shape=observed.size)))
    if program.outputs.size != observed.size:
        raise ValueError(f"`residual` must return {observed}, as `observation` does; got {program.outputs}.")
    return program


def observations(name: str, ys: PyTree, observed: Layout, dtype: DTypeLike, time_axes: int) -> jax.Array:
    """Flatten `ys` to shape (size,), or to (steps, size) if `time_axes` is 1."""
    if observed.is_array and any(y is None for y in jax.tree.leaves(ys, is_leaf=lambda y: y is None)):
        raise ValueError(f"`{name}` holds None. Write NaN for a missing observation.")
    arrays = as_arrays(name, ys)
    given = Layout.of(arrays)
    if observed.size == 1 and given.is_array and given.shapes and given.shapes[0][time_axes:] in ((), (1,)):
        flat = jnp.asarray(arrays, dtype).reshape(*given.shapes[0][:time_axes], 1)
    elif set(observed.shapes) == {()} and given.is_array and given.shapes[0][-1:] == (observed.size,):
        flat = jnp.asarray(arrays, dtype)
    elif time_axes and observed.is_array and given.is_array and [x[1:] for x in given.shapes] != [*observed.shapes]:
        flat = None  # `flatten` would raise too, but would not mention the time axis.
    else:
        flat = observed.flatten(name, ys, dtype)
    if flat is None or flat.ndim != time_axes + 1:
        where = " after one leading time axis" if time_axes else ""
        raise ValueError(f"`{name}` must have {observed}{where}, as `observation` returns; got {given}.")
    return flat


def inputs_by_step(inputs: PyTree) -> tuple[PyTree, PyTree]:
    """Return `inputs` as arrays with a leading time axis, and zeros shaped like one step's inputs, for tracing."""
    inputs = jax.tree.map(jnp.asarray, as_arrays("inputs", inputs))
    if type(inputs) is list and inputs and all(getattr(row, "shape", ())[:1] == (len(inputs),) for row in inputs):
        raise ValueError(
            "`inputs` is ambiguous: each array in the list could be one time step, or one input over time. "
            "Stack the steps with `np.stack`, or put several inputs in a tuple."
        )
    if any(leaf.ndim == 0 for leaf in jax.tree.leaves(inputs)):
        raise ValueError(f"`inputs` must have a leading time axis; got {Layout.of(inputs)}.")
    return inputs, jax.tree.map(lambda leaf: jnp.zeros(leaf.shape[1:], leaf.dtype), inputs)


def noise(
    name: str, value: PyTree, model_of: Program, like: jax.Array, steps: int | None = None, ys: jax.Array | None = None
) -> Covariance | Program:
    """Check Q or R for the model `model_of`. It is a covariance, or a function that is called as that model is."""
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
    default = _DEFAULT_POINTS_UP_TO_2D if dim <= 2 else _DEFAULT_POINTS
    return Method.checked(dim, order, remainder, default if num_points is None else num_points)


def transition(
    f: Function, Q: PyTree, state: Layout, like: jax.Array, inputs: PyTree
) -> tuple[Program, Covariance | Program]:
    """The traced dynamics and the checked Q, for one prediction."""
    program = dynamics(f, state, like, as_arrays("inputs", inputs))
    return program, noise("Q", Q, program, like)


def sensor(
    h: Function, R: PyTree, subtract: Residual | None, y: PyTree, state: Layout, like: jax.Array, inputs: PyTree
) -> tuple[Program, Covariance | Program, Program | None, jax.Array]:
    """The traced observation function, the checked R, the traced residual function and the flat y, for one update."""
    program = model("observation", h, state, like, as_arrays("inputs", inputs))
    y = observations("y", y, program.outputs, like.dtype, time_axes=0)
    return program, noise("R", R, program, like, ys=y), residual(subtract, program.outputs, varying_like(like, y)), y


def periods(value: PyTree, state: Layout, dtype: DTypeLike) -> jax.Array | None:
    """Check `periods`, and flatten it to one period for each state coordinate."""
    if value is None:
        return None
    require_nonnegative("periods", value)
    given = as_arrays("periods", value)
    is_like_state = state.accepts(Layout.of(given))
    flat = state.flatten("periods", given, dtype) if is_like_state else state.broadcast(given, (), dtype)
    if flat is None:
        raise ValueError(
            f"`periods` must have {state}, as `m0` does, with 0 for a coordinate that is not an angle; "
            f"got {Layout.of(given)}."
        )
    return jax.lax.stop_gradient(flat)


def gate(probability: float | jax.Array | None, ys: jax.Array) -> jax.Array | None:
    """The squared Mahalanobis distances beyond which the gate rejects an observation.

    Entry k is the chi-squared quantile for an observation of which k entries are not missing. A traced `probability`
    needs bisection, and gives NaN if it is invalid.
    """
    if probability is None:
        return None
    if np.shape(probability) != () or isinstance(probability, bool):
        raise ValueError(f"`gate` must be one probability, such as 0.999, or None; got {probability!r}.")
    require("gate", probability, lambda p: (p > 0) & (p <= 1), "a probability in (0, 1], such as 0.999")
    sizes = np.maximum(np.arange(ys.shape[-1] + 1), 1).astype(ys.dtype)
    if not isinstance(probability, jax.core.Tracer):
        return chdtri(sizes, 1 - float(probability)).astype(ys.dtype)
    tail = 1 - jax.lax.stop_gradient(probability).astype(ys.dtype)

    def halve(limits: jax.Array, step: jax.Array) -> tuple[jax.Array, None]:
        return jnp.where(chi2.sf(limits + step, sizes) > tail, limits + step, limits), None

    steps = (2 * sizes[-1] + 200) * 0.5 ** np.arange(1, _BISECTIONS + 1, dtype=ys.dtype)
    limits = loops.scan(halve, jnp.zeros_like(sizes), steps)[0]
    return jnp.where((tail > 0) & (tail < 1), limits, jnp.where(tail == 0, jnp.inf, jnp.nan))
