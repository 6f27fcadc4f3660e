"""The minimiser, as users call it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax.checks import require, require_nonnegative, static_count
from taylorjax.layout import Function, Layout, PyTree, flatten_point
from taylorjax.optim.iteration import State, flat_point, run, start_at, step_once
from taylorjax.polynomials import multiindex
from taylorjax.tracing import Program, trace


def _objective(f: Function, point: jax.Array, layout: Layout) -> Program:
    program = trace("f", f, layout, point)
    if program.outputs.size != 1:
        raise ValueError(f"`f` must return one number; got {program.outputs}.")
    return program


def init(f: Function, x0: PyTree, order: int = 2, gtol: ArrayLike | None = None, *, variance: bool = True) -> State:
    """Start a minimisation that you will drive with `step`.

    Args:
        f, x0, order, gtol, variance: As in `minimize`.

    Returns:
        The `State` before any step.

    Example:
        >>> import taylorjax as tj
        >>> print(tj.optim.init(lambda x: (x - 3) ** 2, 1.0).grad)
        -4.0
    """
    point, layout = flatten_point("x0", x0)
    order = multiindex.check_order(layout.size, static_count("order", order, 2))
    require_nonnegative("gtol", gtol)
    if jnp.ndim(gtol if gtol is not None else 0):
        raise ValueError(f"`gtol` must be a scalar, got {gtol!r}.")
    gtol = None if gtol is None else jnp.asarray(gtol, point.dtype)
    return start_at(_objective(f, point, layout), point, gtol, order, variance)


def step(f: Function, state: State) -> State:
    """Test for convergence; failing that, try one point, and move there if it pays. A `done` state stays as it is.

    Args:
        f: The function that `init` was given, since the state holds its derivatives.
        state: From `init` or an earlier step.

    Returns:
        The next `State`.

    Example:
        >>> import taylorjax as tj
        >>> f = lambda x: (x - 3) ** 2
        >>> state = tj.optim.init(f, 1.0)
        >>> while not state.done:
        ...     state = tj.optim.step(f, state)
        >>> print(f"{state.x:.3f}")
        3.000
    """
    if not isinstance(state, State):
        raise TypeError(f"`state` must come from `init(f, x0)` or an earlier `step`, got {type(state).__name__}.")
    return step_once(_objective(f, *flat_point(state)), state)


def minimize(
    f: Function,
    x0: PyTree,
    order: int = 2,
    max_steps: float | jax.Array = 1000,
    gtol: ArrayLike | None = None,
    *,
    variance: bool = True,
) -> State:
    """A local minimum of `f`.

    Args:
        f: A JAX function that returns one number.
        x0: The start: a scalar, an array or a pytree of them.
        order: Of the full expansion at each point, which gives the paths to follow. Above 2 they are curved.
        max_steps: The most trial points.
        gtol: Convergence needs a gradient of at most this norm, and no sign of a way further down. By default
            it needs √eps and nothing left to gain, or else a point as good as rounding allows.
        variance: False ignores the posterior variance, leaving only rejections to limit the steps.

    Returns:
        A `State`, whose `.status` is 0 only if it converged. Its `.x` and `.value` are differentiable in whatever `f`
        closes over. `.x` needs a regular Hessian for that.

    Example:
        >>> import taylorjax as tj
        >>> result = tj.optim.minimize(lambda v: (1 - v[0]) ** 2 + 100 * (v[1] - v[0] ** 2) ** 2, [-1.2, 1.0])
        >>> print(f"{result.x[0]:.2f} {result.x[1]:.2f}", result.status)
        1.00 1.00 0
    """
    if max_steps is None or np.ndim(max_steps):
        raise ValueError(f"`max_steps` must be one number, got {max_steps!r}. For no limit, pass `math.inf`.")
    require("max_steps", max_steps, lambda value: value >= 0, "non-negative")
    state = init(f, x0, order, gtol, variance=variance)
    return run(_objective(f, *flat_point(state)), state, max_steps)
