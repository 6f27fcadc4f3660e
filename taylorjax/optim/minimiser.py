"""The minimiser, as users call it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax.checks import require, require_nonnegative, static_count
from taylorjax.layout import Function, PyTree, flatten_point
from taylorjax.optim import leaves
from taylorjax.optim.arguments import Objective, box_of, objective, objective_with
from taylorjax.optim.iteration import Progress, unexpanded
from taylorjax.optim.leaves import Mixed
from taylorjax.optim.paths import Policy
from taylorjax.optim.state import Setup, State, continued, parts_of, started
from taylorjax.polynomials import multiindex
from taylorjax.program import current_context

Bounds = tuple[PyTree, PyTree]
MAX_STEPS = 1000


def prepared(
    f: Function,
    x0: PyTree,
    order: int,
    gtol: ArrayLike | None,
    variance: bool,
    args: PyTree,
    has_aux: bool,
    bounds: Bounds | None,
) -> tuple[Objective, Progress, Setup]:
    parameters, rest = leaves.split(x0)
    point, layout = flatten_point("x0", parameters)
    order = multiindex.check_order(layout.size, static_count("order", order, 2))
    require_nonnegative("gtol", gtol)
    if jnp.ndim(gtol if gtol is not None else 0):
        raise ValueError(f"`gtol` must be a scalar, got {gtol!r}.")
    gtol, box = None if gtol is None else jnp.asarray(gtol, point.dtype), box_of(bounds, layout, rest, point.dtype)
    program, given = objective_with(f, point, layout, rest, args, has_aux)
    return program, unexpanded(point, order), Setup(gtol, box, rest, given, layout, Policy(order, variance), has_aux)


def init(
    f: Function,
    x0: PyTree,
    order: int = 2,
    gtol: ArrayLike | None = None,
    *,
    variance: bool = True,
    args: PyTree = (),
    has_aux: bool = False,
    bounds: Bounds | None = None,
) -> State:
    """Start a minimisation that you will drive with `step`.

    Args:
        f, x0, order, gtol, variance, args, has_aux, bounds: As in `minimize`.

    Returns:
        The `State` before any step.

    Examples:
        >>> import taylorjax as tj
        >>> print(tj.optim.init(lambda x: (x - 3) ** 2, 1.0).grad)
        -4.0
    """
    program, start, setup = prepared(f, x0, order, gtol, variance, args, has_aux, bounds)
    return State(started(program, start, setup.box, order), setup)


def step(
    f: Function, state: State, *, args: PyTree = None, has_aux: bool | None = None, bounds: Bounds | None = None
) -> State:
    """Test for convergence; failing that, try one point, and move there if it pays. A `done` state stays as it is.

    Args:
        f: The function that `init` was given, since the state holds its derivatives.
        state: From `init` or an earlier step.
        args, has_aux, bounds: By default those of `init`. With new values it goes on from where it is, done or not.

    Returns:
        The next `State`.

    Examples:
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
    progress, old = parts_of(state)
    point, new = progress.site.point, dataclasses.replace(old, has_aux=old.has_aux if has_aux is None else has_aux)
    is_stale: jax.Array | bool = False
    if args is not None:
        program, given = objective_with(f, point, new.layout, new.rest, args, new.has_aux)
        new, is_stale = dataclasses.replace(new, args=given), given.differs_from(old.args)
    elif new.args is not None:
        program = objective(f, point, new.layout, new.rest, new.args, new.has_aux)
    else:
        raise TypeError("`args` must be given again to go on from a result of `minimize`, which does not keep them.")
    if bounds is not None:
        new = dataclasses.replace(new, box=box_of(bounds, new.layout, new.rest, point.dtype))
        is_stale |= Mixed.of(new.box, leaves.is_array).differs_from(Mixed.of(old.box, leaves.is_array))
    return State(
        continued(
            program, progress, new.box, new.gtol, new.policy, is_stale, progress.num_steps + 1, False, current_context()
        ),
        new,
    )


def minimize(
    f: Function,
    x0: PyTree,
    order: int = 2,
    max_steps: float | jax.Array = MAX_STEPS,
    gtol: ArrayLike | None = None,
    *,
    variance: bool = True,
    args: PyTree = (),
    has_aux: bool = False,
    bounds: Bounds | None = None,
) -> State:
    """A local minimum of `f`.

    Args:
        f: A JAX function that returns one number, called as f(x, *args).
        x0: The start: a scalar, an array or a pytree of them, such as an Equinox model. Leaves that are not numbers
            stay as they are.
        order: Of the full expansion at each point, which gives the paths to follow. Above 2 they are curved.
        max_steps: The most trial points.
        gtol: Convergence needs a gradient of at most this norm, and no sign of a way further down. By default
            it needs √eps and nothing left to gain, or else a point as good as rounding allows.
        variance: False ignores the posterior variance, leaving only rejections to limit the steps.
        args: Further arguments of f. New numbers among them do not compile again.
        has_aux: Whether f returns a pair (value, aux).
        bounds: (lower, upper), each a scalar or like x. They may be infinite, or None. f is never run outside them.
            A `scipy.optimize.Bounds` serves too.

    Returns:
        A `State`, whose `.status` is 0 only if it converged. Its `.x`, `.value` and `.aux` are differentiable in
        `args`, `bounds` and whatever `f` closes over. `.x` needs a regular Hessian for that.

    Examples:
        >>> import taylorjax as tj
        >>> result = tj.optim.minimize(lambda v: (1 - v[0]) ** 2 + 100 * (v[1] - v[0] ** 2) ** 2, [-1.2, 1.0])
        >>> print(f"{result.x[0]:.2f} {result.x[1]:.2f}", result.status)
        1.00 1.00 0
    """
    if max_steps is None or np.ndim(max_steps):
        raise ValueError(f"`max_steps` must be one number, got {max_steps!r}. For no limit, pass `math.inf`.")
    require("max_steps", max_steps, lambda value: value >= 0, "non-negative")
    program, start, setup = prepared(f, x0, order, gtol, variance, args, has_aux, bounds)
    report = continued(program, start, setup.box, setup.gtol, setup.policy, True, max_steps, True, current_context())
    # Under `vmap`, each result would hold a copy of the data.
    return State(report, dataclasses.replace(setup, args=None) if jax.tree.leaves(args) else setup)
