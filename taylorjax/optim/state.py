"""Where a minimisation stands, as users see it."""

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
from taylorjax.optim.leaves import Mixed
from taylorjax.optim.paths import Policy
from taylorjax.optim.step_length import DOUBTS
from taylorjax.program import Context, Program, compiled, tuned
from taylorjax.status import Status, flag


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """What `init` was given, apart from f."""

    gtol: jax.Array | None
    box: Box | None
    rest: Mixed | None  # of x
    args: Mixed | None  # None if there were some, and they were not kept
    layout: Layout = dataclasses.field(metadata={"static": True})
    policy: Policy = dataclasses.field(metadata={"static": True})
    has_aux: bool = dataclasses.field(metadata={"static": True})


class Report(NamedTuple):
    progress: Progress
    point: jax.Array
    value: jax.Array
    aux: PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """Where a minimisation stands. `num_steps` counts every trial point, the `num_rejected` ones too.

    Examples:
        >>> import taylorjax as tj
        >>> print(tj.optim.init(lambda x: (x - 3) ** 2, 1.0))
        State(x=1.0, value=4.0, num_steps=0, num_rejected=0, status=NOT_CONVERGED)
    """

    _report: Report
    _setup: Setup

    def __repr__(self) -> str:
        # `jax.tree.map` can leave anything in the leaves, such as shapes or axes, and those have no `x`.
        point = self._report.point
        derived = ("x", "value") if isinstance(point, jax.Array | np.ndarray) and point.ndim else ()
        shown = (f"{name}={printing.in_full(getattr(self, name))}" for name in (*derived, "num_steps", "num_rejected"))
        status = self.status if derived else self._report.progress.status
        return f"State({', '.join(shown)}, status={printing.flags(status)})"

    @property
    def x(self) -> PyTree:
        return leaves.joined(self._setup.layout.unflatten(self._report.point), self._setup.rest)

    @property
    def value(self) -> jax.Array:
        return self._report.value

    @property
    def grad(self) -> PyTree:
        """Like `x`, with None for the leaves that do not vary."""
        return self._setup.layout.unflatten(self._report.progress.site.gradient)

    @property
    def aux(self) -> PyTree:
        """What else f returns at `x`; None without `has_aux`."""
        return self._report.aux

    @property
    def num_steps(self) -> jax.Array:
        return self._report.progress.num_steps

    @property
    def num_rejected(self) -> jax.Array:
        return self._report.progress.num_rejected

    @property
    def status(self) -> jax.Array:
        return self._report.progress.status | (self._report.progress.site.status & DOUBTS)

    @property
    def done(self) -> jax.Array:
        """Would further steps change nothing? `status` says whether that is success."""
        return self._report.progress.is_done


def parts_of(state: State) -> tuple[Progress, Setup]:
    return state._report.progress, state._setup


def _moved_in(progress: Progress, box: Box | None) -> Progress:
    if box is None:
        return progress
    point = jnp.where(box.is_valid, box.inner.clip(progress.site.point), jnp.nan)
    return progress._replace(site=progress.site._replace(point=point))


def _on_bounds(f: Objective, progress: Progress, box: Box | None) -> tuple[jax.Array, jax.Array]:
    """The point, moved from the inner box to the true bounds unless f has no value there or jumps up; and f at it."""
    site = progress.site
    if box is None:
        return site.point, site.value
    point = jnp.where(
        site.point <= box.inner.lower, box.lower, jnp.where(site.point >= box.inner.upper, box.upper, site.point)
    )
    value = f.value(point)[0]
    sizes = jnp.abs(site.value) + jnp.abs(progress.first_value - site.value) + jnp.sum(jnp.abs(site.gradient * point))
    is_as_good = value <= site.value + jnp.finfo(value.dtype).eps ** 0.5 * sizes + jnp.sum(
        jnp.abs(site.gradient * (point - site.point))
    )
    return loops.either(is_as_good & jnp.isfinite(value), (point, value), (site.point, site.value))


def _unless_on_plateau(f: Program, end: Progress, box: Box | None) -> Progress:
    is_free = (end.status == 0) & (True if box is None else box.inner.frees(end.site))
    is_stalled = is_on_plateau(f, end.site, is_free)
    return end._replace(status=end.status | flag(is_stalled, Status.NOT_CONVERGED | Status.STALLED))


def _reported(f: Objective, progress: Progress, box: Box | None, point: jax.Array, value: jax.Array) -> Report:
    if box is not None:
        progress = progress._replace(status=progress.status | flag(~box.is_valid, Status.INVALID_HYPERPARAMETER))
    return Report(progress, point, value, f.with_aux and f.with_aux.results(point)[1])


@compiled("order")
def started(f: Objective, start: Progress, box: Box | None, order: int) -> Report:
    progress = begin(f.value, _moved_in(start, box), box and box.inner, order)
    return _reported(f, progress, box, *_on_bounds(f, progress, box))


@compiled("policy", "context")
def continued(
    f: Objective,
    start: Progress,
    box: Box | None,
    gtol: jax.Array | None,
    policy: Policy,
    is_stale: jax.Array | bool,
    max_steps: jax.Array | float,
    tests_last: bool,
    context: Context,
) -> Report:
    fixed, start, held, gtol, max_steps = jax.lax.stop_gradient((f, start, box, gtol, max_steps))
    settings = held and held.inner, gtol, jnp.asarray(is_stale), max_steps, jnp.asarray(tests_last)
    # A call on its own spends longer in Python than in its kernels, and one joined kernel takes longer to compile.
    run = operator.call if context is Context.ALONE else tuned
    end = run(functools.partial(iterate, policy), fixed.value, _moved_in(start, held), *settings)
    if gtol is None:
        end = _unless_on_plateau(fixed.value, end, held)
    (shown, value), point, is_free = _on_bounds(fixed, end, held), end.site.point, None
    if box is not None:
        inner = box.inner
        is_free = ~inner.touches(point)
        # Between equal bounds, a variable follows the one that f presses it against.
        is_low = jnp.where(inner.lower < inner.upper, point <= inner.lower, end.site.gradient > 0)
        point = jnp.where(is_free, point, jnp.where(is_low, inner.lower, inner.upper))
    moving = sensitivity.location(f.value, point, is_free)
    shown = moving if box is None else shown + (moving - jax.lax.stop_gradient(moving))
    return _reported(f, end, box, shown, sensitivity.depth(f.value, point, is_free, value))
