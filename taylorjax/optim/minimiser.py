"""The minimiser, as users call it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import multiindex
from taylorjax.checks import require, require_nonnegative, static_count
from taylorjax.differentiation.program import Program, trace
from taylorjax.layout import Layout, PyTree, flatten_point
from taylorjax.optim.iteration import State, run, start_at, step_once


def _objective(f: Callable[[Any], Any], layout: Layout, point: jax.Array) -> Program:
    program = trace("f", f, layout, point)
    if program.outputs.size != 1:
        raise ValueError(f"`f` must return one number; got {program.outputs}.")
    return program


def init(f: Callable[[Any], Any], x0: PyTree, order: int = 2, gtol: Any = None, *, variance: bool = True) -> State:
    """The state before any step. The arguments are those of `minimize`."""
    point, layout = flatten_point("x0", x0)
    order = multiindex.check_order(layout.size, static_count("order", order, 2))
    require_nonnegative("gtol", gtol)
    if jnp.ndim(gtol if gtol is not None else 0):
        raise ValueError(f"`gtol` must be a scalar, got {gtol!r}.")
    gtol = None if gtol is None else jnp.asarray(gtol, point.dtype)
    return start_at(_objective(f, layout, point), point, gtol, order, variance)


def step(f: Callable[[Any], Any], state: State) -> State:
    """Test for convergence; failing that, try one point, and move there if it pays. A `done` state stays as it is.

    `f` must be the function that `init` was given, since the state holds its derivatives.
    """
    if not isinstance(state, State):
        raise TypeError(f"`state` must come from `init(f, x0)` or an earlier `step`, got {type(state).__name__}.")
    return step_once(_objective(f, state._layout, state._point), state)


def minimize(
    f: Callable[[Any], Any],
    x0: PyTree,
    order: int = 2,
    max_steps: Any = 1000,
    gtol: Any = None,
    *,
    variance: bool = True,
) -> State:
    """A local minimum of `f`, as `.x` and `.value`. `.status` is 0 only if it converged.

    Args:
        order: Of the full expansion at each point, which gives the paths to follow. Above 2 they are curved.
        max_steps: The most trial points.
        gtol: Convergence needs a gradient of at most this norm, and no sign of a way further down. By default
            it needs √eps and nothing left to gain, or else a point as good as rounding allows.
        variance: False ignores the posterior variance, leaving only rejections to limit the steps.

    `.x` and `.value` are differentiable in whatever `f` closes over. `.x` needs a regular Hessian for that.
    """
    if max_steps is None or np.ndim(max_steps):
        raise ValueError(f"`max_steps` must be one number, got {max_steps!r}. For no limit, pass `math.inf`.")
    require("max_steps", max_steps, lambda value: value >= 0, "non-negative")
    state = init(f, x0, order, gtol, variance=variance)
    return run(_objective(f, state._layout, state._point), state, max_steps)
