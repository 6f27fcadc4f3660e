"""The public `State` of a minimisation, and the compiled functions that start and advance it."""

import dataclasses
import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops, printing
from taylorjax.layout import Layout, PyTree
from taylorjax.optim import leaves, sensitivity
from taylorjax.optim.arguments import Objective
from taylorjax.optim.box import Box
from taylorjax.optim.convergence import is_on_plateau
from taylorjax.optim.iteration import Progress, begin, iterate
from taylorjax.optim.leaves import MixedTree
from taylorjax.optim.paths import StepOptions
from taylorjax.optim.step_length import DERIVATIVE_FLAGS
from taylorjax.program import Context, Program, compiled, tuned
from taylorjax.status import Status, flag


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """The arguments of `init` other than f and the starting point, in checked form."""

    gtol: jax.Array | None
    box: Box | None
    rest: MixedTree | None  # the leaves of x that are not optimised
    args: MixedTree | None  # None if `minimize` dropped them from its result
    layout: Layout = dataclasses.field(metadata={"static": True})
    options: StepOptions = dataclasses.field(metadata={"static": True})
    has_aux: bool = dataclasses.field(metadata={"static": True})


class Report(NamedTuple):
    """The iteration's state, with the point, value and aux that the user sees.

    `point` and `value` differ from those in `progress`: they lie on the true bounds rather than the inner box, and
    `run_steps` gives them the implicit derivatives of a minimum.
    """

    progress: Progress
    point: jax.Array
    value: jax.Array
    aux: PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """The state of a minimisation, as `minimize`, `init` and `step` return it.

    Examples:
        >>> import taylorjax as tj
        >>> print(tj.optim.init(lambda x: (x - 3) ** 2, 1.0))
        State(x=1.0, value=4.0, num_steps=0, num_rejected=0, status=NOT_CONVERGED)
    """

    _report: Report
    _setup: Setup

    def __repr__(self) -> str:
        # After `jax.tree.map` the leaves may be anything, such as shapes or axes, from which `x` cannot be built.
        point = self._report.point
        derived = ("x", "value") if isinstance(point, jax.Array | np.ndarray) and point.ndim else ()
        shown = (f"{name}={printing.in_full(getattr(self, name))}" for name in (*derived, "num_steps", "num_rejected"))
        status = self.status if derived else self._report.progress.status
        return f"State({', '.join(shown)}, status={printing.flags(status)})"

    @property
    def x(self) -> PyTree:
        """The current point, with the structure of `x0`."""
        return leaves.joined(self._setup.layout.unflatten(self._report.point), self._setup.rest)

    @property
    def value(self) -> jax.Array:
        """The value of `f` at `x`."""
        return self._report.value

    @property
    def grad(self) -> PyTree:
        """The gradient of `f` at `x`, with the structure of `x0` and None for leaves that are not optimised."""
        return self._setup.layout.unflatten(self._report.progress.local.gradient)

    @property
    def aux(self) -> PyTree:
        """The second result of `f` at `x`; None without `has_aux`."""
        return self._report.aux

    @property
    def num_steps(self) -> jax.Array:
        """The number of trial points so far, accepted or rejected."""
        return self._report.progress.num_steps

    @property
    def num_rejected(self) -> jax.Array:
        """The number of trial points that were rejected."""
        return self._report.progress.num_rejected

    @property
    def status(self) -> jax.Array:
        """Integer flags, named by `Status`: 0 when all is well. `NOT_CONVERGED` is set until convergence."""
        return self._report.progress.status | (self._report.progress.local.status & DERIVATIVE_FLAGS)

    @property
    def done(self) -> jax.Array:
        """Whether further steps would change nothing. `status` says whether the iteration converged or failed."""
        return self._report.progress.is_done


def unpack(state: State) -> tuple[Progress, Setup]:
    return state._report.progress, state._setup


def _projected(progress: Progress, box: Box | None) -> Progress:
    """`progress` with its point projected onto the inner box, or NaN if the bounds are invalid."""
    if box is None:
        return progress
    point = jnp.where(box.is_valid, box.inner.clip(progress.local.point), jnp.nan)
    return progress._replace(local=progress.local._replace(point=point))


def _snap_to_bounds(f: Objective, progress: Progress, box: Box | None) -> tuple[jax.Array, jax.Array]:
    """The iterate moved from the faces of the inner box onto the true bounds, and f there.

    The iterate is returned unmoved if f is not finite on the bounds, or jumps up there.
    """
    local = progress.local
    if box is None:
        return local.point, local.value
    point = jnp.where(
        local.point <= box.inner.lower, box.lower, jnp.where(local.point >= box.inner.upper, box.upper, local.point)
    )
    value = f.value(point)[0]
    sizes = (
        jnp.abs(local.value) + jnp.abs(progress.first_value - local.value) + jnp.sum(jnp.abs(local.gradient * point))
    )
    is_as_good = value <= local.value + jnp.finfo(value.dtype).eps ** 0.5 * sizes + jnp.sum(
        jnp.abs(local.gradient * (point - local.point))
    )
    return loops.either(is_as_good & jnp.isfinite(value), (point, value), (local.point, local.value))


def _flag_plateau(f: Program, end: Progress, box: Box | None) -> Progress:
    """Flag a converged state as stalled if it is on a plateau rather than at a minimum."""
    is_free = (end.status == 0) & (True if box is None else box.inner.free_variables(end.local))
    is_stalled = is_on_plateau(f, end.local, is_free)
    return end._replace(status=end.status | flag(is_stalled, Status.NOT_CONVERGED | Status.STALLED))


def _make_report(f: Objective, progress: Progress, box: Box | None, point: jax.Array, value: jax.Array) -> Report:
    if box is not None:
        progress = progress._replace(status=progress.status | flag(~box.is_valid, Status.INVALID_HYPERPARAMETER))
    return Report(progress, point, value, f.with_aux and f.with_aux.results(point)[1])


@compiled("order")
def initial_report(f: Objective, start: Progress, box: Box | None, order: int) -> Report:
    """Expand f at the starting point, without taking a step."""
    progress = begin(f.value, _projected(start, box), box and box.inner, order)
    return _make_report(f, progress, box, *_snap_to_bounds(f, progress, box))


@compiled("options", "context")
def run_steps(
    f: Objective,
    start: Progress,
    box: Box | None,
    gtol: jax.Array | None,
    options: StepOptions,
    is_stale: jax.Array | bool,
    max_steps: jax.Array | float,
    test_last_point: bool,
    context: Context,
) -> Report:
    """Run `iterate` with gradients stopped, then give the result the implicit derivatives of a minimum."""
    fixed_f, start, fixed_box, gtol, max_steps = jax.lax.stop_gradient((f, start, box, gtol, max_steps))
    settings = fixed_box and fixed_box.inner, gtol, jnp.asarray(is_stale), max_steps, jnp.asarray(test_last_point)
    # `tuned` joins XLA kernels, which takes longer to compile. Outside any trace that is not worth it, since such a
    # call spends longer in Python than in its kernels.
    run = operator.call if context is Context.EAGER else tuned
    end = run(functools.partial(iterate, options), fixed_f.value, _projected(start, fixed_box), *settings)
    if gtol is None:
        end = _flag_plateau(fixed_f.value, end, fixed_box)
    (shown, value), point, is_free = _snap_to_bounds(fixed_f, end, fixed_box), end.local.point, None
    if box is not None:
        inner = box.inner
        is_free = ~inner.is_active(point)
        # If the bounds are equal, the variable moves with the one that descent would push it against.
        is_low = jnp.where(inner.lower < inner.upper, point <= inner.lower, end.local.gradient > 0)
        point = jnp.where(is_free, point, jnp.where(is_low, inner.lower, inner.upper))
    argmin = sensitivity.implicit_argmin(f.value, point, is_free)
    shown = argmin if box is None else shown + (argmin - jax.lax.stop_gradient(argmin))
    return _make_report(f, end, box, shown, sensitivity.implicit_min(f.value, point, is_free, value))
