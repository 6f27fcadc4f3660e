"""The public functions of the minimiser: `minimize`, and `init` and `step` for a loop of the user's own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax.checks import require, require_nonnegative, static_count
from taylorjax.layout import Function, PyTree, flatten_point
from taylorjax.optim import leaves
from taylorjax.optim.arguments import Objective, parse_bounds, trace_objective, trace_with_args
from taylorjax.optim.iteration import Progress, placeholder_progress
from taylorjax.optim.leaves import MixedTree
from taylorjax.optim.paths import StepOptions
from taylorjax.optim.state import Setup, State, initial_report, run_steps, unpack
from taylorjax.polynomials import multiindex
from taylorjax.program import current_context

Bounds = tuple[PyTree, PyTree]
MAX_STEPS = 1000


def prepare(
    f: Function,
    x0: PyTree,
    order: int,
    gtol: ArrayLike | None,
    variance: bool,
    args: PyTree,
    has_aux: bool,
    bounds: Bounds | None,
) -> tuple[Objective, Progress, Setup]:
    """Check the arguments of `minimize`, and return the traced f, a placeholder state at `x0` and the settings."""
    parameters, rest = leaves.split(x0)
    point, layout = flatten_point("x0", parameters)
    if isinstance(order, tuple):
        raise TypeError("`order` must be an integer, got a tuple. Pass the further arguments of `f` as `args=`.")
    order = multiindex.check_order(layout.size, static_count("order", order, 2))
    require_nonnegative("gtol", gtol)
    if jnp.ndim(gtol if gtol is not None else 0):
        raise ValueError(f"`gtol` must be a scalar, got {gtol!r}.")
    gtol, box = (
        None if gtol is None else jnp.asarray(gtol, point.dtype),
        parse_bounds(bounds, layout, rest, point.dtype),
    )
    program, given = trace_with_args(f, point, layout, rest, args, has_aux)
    return (
        program,
        placeholder_progress(point, order),
        Setup(gtol, box, rest, given, layout, StepOptions(order, variance), has_aux),
    )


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
    """Start a minimisation that you will advance with `step`.

    Args:
        f: A JAX function that returns one number, called as `f(x, *args)`.
        x0: The starting point: a scalar, an array or a pytree of them, as in `minimize`.
        order: The order of the expansion in all variables at each iterate, as in `minimize`.
        gtol: The tolerance on the gradient's norm, as in `minimize`.
        variance: Whether the error bar limits the steps. If False, only rejected steps shrink the trust region.
        args: Further arguments of `f`.
        has_aux: Whether `f` returns a pair `(value, aux)`.
        bounds: `(lower, upper)` or a `scipy.optimize.Bounds`, as in `minimize`.

    Returns:
        The `State` before any step.

    Examples:
        >>> import taylorjax as tj
        >>> print(tj.optim.init(lambda x: (x - 3) ** 2, 1.0).grad)
        -4.0
    """
    program, start, setup = prepare(f, x0, order, gtol, variance, args, has_aux, bounds)
    return State(initial_report(program, start, setup.box, order), setup)


def step(
    f: Function, state: State, *, args: PyTree = None, has_aux: bool | None = None, bounds: Bounds | None = None
) -> State:
    """Take one iteration: test for convergence, and otherwise try one step and accept it if `f` decreases enough.

    A state that is `done` stays as it is. New `args` or `bounds` restart the iteration from the current point, whether
    or not it was done.

    Args:
        f: The same function that `init` was given, since the state holds its derivatives.
        state: The result of `init` or of an earlier `step`.
        args: Further arguments of `f`. By default, those last given. A result of `minimize` does not keep them, so
            pass them again to continue from one.
        has_aux: Whether `f` returns a pair `(value, aux)`. By default, as last given.
        bounds: `(lower, upper)` or a `scipy.optimize.Bounds`. By default, those last given.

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
    progress, old = unpack(state)
    point, new = progress.local.point, dataclasses.replace(old, has_aux=old.has_aux if has_aux is None else has_aux)
    is_stale: jax.Array | bool = False
    if args is not None:
        program, given = trace_with_args(f, point, new.layout, new.rest, args, new.has_aux)
        new, is_stale = dataclasses.replace(new, args=given), given.differs_from(old.args)
    elif new.args is not None:
        program = trace_objective(f, point, new.layout, new.rest, new.args, new.has_aux)
    else:
        raise TypeError("`args` must be given again to continue from a result of `minimize`, which does not keep them.")
    if bounds is not None:
        new = dataclasses.replace(new, box=parse_bounds(bounds, new.layout, new.rest, point.dtype))
        is_stale |= MixedTree.of(new.box, leaves.is_array).differs_from(MixedTree.of(old.box, leaves.is_array))
    return State(
        run_steps(
            program,
            progress,
            new.box,
            new.gtol,
            new.options,
            is_stale,
            progress.num_steps + 1,
            False,
            current_context(),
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
    """Find a local minimum of `f` by a trust-region Newton method.

    Each step is limited by the error bar of a Taylor expansion of `f` along it. The method computes the whole Hessian
    at each iterate, so it suits up to a few hundred variables.

    Args:
        f: A JAX function that returns one number, called as `f(x, *args)`.
        x0: The starting point: a scalar, an array or a pytree of them, such as an Equinox model. Leaves that are not
            numbers stay as they are.
        order: The order of the expansion in all variables at each iterate, at least 2. Above 2, steps follow curved
            paths.
        max_steps: The maximum number of trial points, accepted or rejected. Pass `math.inf` for no limit.
        gtol: The tolerance on the gradient's norm. Convergence also requires that no descent direction is found. By
            default, the norm must be below √eps with a negligible predicted decrease, or else the point must be as good
            as rounding error allows.
        variance: Whether the error bar limits the steps. If False, only rejected steps shrink the trust region.
        args: Further arguments of `f`. New values of the numbers among them do not compile again.
        has_aux: Whether `f` returns a pair `(value, aux)`.
        bounds: `(lower, upper)`, each a scalar or with the structure of `x0`, or a `scipy.optimize.Bounds`. A bound may
            be infinite or None. `f` is never evaluated outside the bounds.

    Returns:
        A `State`, whose `.status` is 0 only if it converged. Its `.x`, `.value` and `.aux` are differentiable in
        `args`, `bounds` and whatever `f` closes over. The derivatives of `.x` need a nonsingular Hessian.

    Examples:
        >>> import taylorjax as tj
        >>> result = tj.optim.minimize(lambda v: (1 - v[0]) ** 2 + 100 * (v[1] - v[0] ** 2) ** 2, [-1.2, 1.0])
        >>> print(f"{result.x[0]:.2f} {result.x[1]:.2f}", result.status)
        1.00 1.00 0
    """
    if max_steps is None or np.ndim(max_steps):
        raise ValueError(f"`max_steps` must be one number, got {max_steps!r}. For no limit, pass `math.inf`.")
    require("max_steps", max_steps, lambda value: value >= 0, "non-negative")
    program, start, setup = prepare(f, x0, order, gtol, variance, args, has_aux, bounds)
    report = run_steps(program, start, setup.box, setup.gtol, setup.options, True, max_steps, True, current_context())
    # Drop `args` from the result: under `vmap`, each member of the batch would hold a copy of the data.
    return State(report, dataclasses.replace(setup, args=None) if jax.tree.leaves(args) else setup)
