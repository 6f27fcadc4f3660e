"""A line search for optax that takes its step length from the objective's Taylor series along the search direction."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike, DTypeLike

from taylorjax import loops, printing
from taylorjax.checks import require, static_count
from taylorjax.differentiation import checked_along
from taylorjax.layout import Layout, PyTree
from taylorjax.optim.step_length import (
    DERIVATIVE_FLAGS,
    backtracking_factor,
    choose_step_length,
    is_sufficient_decrease,
    noise_bound,
    rounding_bound,
)
from taylorjax.program import Program, compiled, trace, tuned
from taylorjax.sharding import sharded_like
from taylorjax.status import Status, flag

# c₂ of the Wolfe curvature condition, as usual for quasi-Newton methods (Nocedal and Wright, 2006, section 3.1).
_WOLFE_CURVATURE = 0.9
# Where cancellation in f hides the decrease, a step must cut the slope to this fraction of its value before the step.
_STRICT_CURVATURE = 0.1
# A learning rate of at least this fraction of the maximum counts as having reached it, to allow for rounding error.
_AT_LIMIT_FRACTION = 0.99


class LinesearchState(NamedTuple):
    """The outcome of the latest search by `scale_by_taylor_linesearch`.

    `optax.value_and_grad_from_state` reuses its `value` and `grad`.

    Attributes:
        learning_rate: The step length, by which the updates were multiplied. It is negative if they pointed uphill, and
            0 if no step was accepted.
        value: The objective at the new point.
        grad: The gradient at the new point, with the structure of the parameters.
        num_trials: The number of trial points in this search.
        num_rejected: How many of the trial points were rejected.
        status: Integer flags, named by `Status`; 0 when all is well. `STALLED` means that no step was accepted.

    Examples:
        >>> import taylorjax as tj
        >>> print(tj.optim.scale_by_taylor_linesearch().init(1.0))
        LinesearchState
          learning_rate: 0
          value: inf
          num_trials: 0
          num_rejected: 0
          status: OK
    """

    learning_rate: jax.Array
    value: jax.Array
    grad: PyTree
    num_trials: jax.Array
    num_rejected: jax.Array
    status: jax.Array

    def __repr__(self) -> str:
        shown = {name: printing.arrays(x) for name, x in self._asdict().items() if name not in ("grad", "status")}
        return printing.summary("LinesearchState", self.status, **shown)


class _Search(NamedTuple):
    """The state of the loop over trial points."""

    best: LinesearchState
    limit: jax.Array  # the maximum length of the next trial step
    is_over: jax.Array
    derivative_flags: jax.Array  # the `DERIVATIVE_FLAGS` that the latest expansion raised


def _point_at(params: PyTree, direction: PyTree, t: jax.Array) -> PyTree:
    return jax.tree.map(lambda p, d: (p + t * d).astype(p.dtype), params, direction)


def _slope(grad: PyTree, direction: PyTree, dtype: DTypeLike) -> jax.Array:
    """The directional derivative. For complex parameters, `grad` is as `jax.grad` returns it, not conjugated."""
    return jnp.asarray(jnp.real(optax.tree.vdot(optax.tree.conj(grad), direction)), dtype)


@compiled("order", "variance", "max_trials")
def _search(
    line: Program, start: LinesearchState, max_rate: float, order: int, variance: bool, max_trials: int
) -> LinesearchState:
    trials = functools.partial(_trials, order=order, variance=variance, max_trials=max_trials)
    return tuned(trials, line, start, max_rate)


def _trials(
    line: Program, start: LinesearchState, max_rate: float, order: int, variance: bool, max_trials: int
) -> LinesearchState:
    """Search along `line`, which is t ↦ f(params + t · direction), expanding it again from each accepted point."""
    params, direction = line.extra
    dtype = start.value.dtype

    def value_at(point: PyTree) -> jax.Array:
        return dataclasses.replace(line, extra=(point, direction))(jnp.zeros(1, dtype))[0]

    if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        # optax's zoom search takes the conjugated gradient and its backtracking search does not. The caller may follow
        # either convention, so compute the gradient again.
        start = start._replace(grad=jax.grad(value_at)(params))
    first_slope = _slope(start.grad, direction, dtype)
    sign = jnp.where(first_slope > 0, -1, 1).astype(dtype)
    sizes = [jnp.asarray(optax.tree.norm(tree), dtype) for tree in (params, direction)]

    def attempt(search: _Search) -> _Search:
        best, limit = search.best, search.limit
        terms, derivative_flags = checked_along(line, best.learning_rate[None], sign[None], order)
        proposal = choose_step_length(
            terms[1:, 0], jnp.minimum(limit, max_rate - jnp.abs(best.learning_rate)), variance
        )
        rate = best.learning_rate + sign * proposal.length
        value, grad = jax.value_and_grad(value_at)(_point_at(params, direction, rate))
        before, after = (sign * _slope(each, direction, dtype) for each in (best.grad, grad))

        def is_acceptable_within_noise() -> jax.Array:
            """Judge by the slope a step whose decrease rounding error may hide."""
            noise = noise_bound(line, best.learning_rate[None], best.value, jnp.zeros((), dtype))
            # If the noise is due to cancellation inside f, require the slope almost to vanish.
            slope_fraction = jnp.where(proposal.decrease <= rounding_bound(best.value), 1, _STRICT_CURVATURE)
            is_confirmed = (proposal.decrease <= noise) & (jnp.abs(after) < slope_fraction * jnp.abs(before))
            return jnp.isfinite(value) & (value <= best.value + noise) & is_confirmed

        is_sufficient = is_sufficient_decrease(best.value, value, proposal.decrease)
        is_accepted = loops.if_needed(~is_sufficient, is_acceptable_within_noise, is_sufficient) & jnp.isfinite(after)
        trial = best._replace(learning_rate=rate, value=value, grad=grad, status=jnp.int32(0))
        best = loops.either(is_accepted, trial, best)
        best = best._replace(num_trials=best.num_trials + 1, num_rejected=best.num_rejected + ~is_accepted)
        # Quasi-Newton updates need the Wolfe curvature condition, so search on while the slope is still steep.
        is_far_enough = (after > -_WOLFE_CURVATURE * jnp.abs(first_slope)) | (
            jnp.abs(rate) >= _AT_LIMIT_FRACTION * max_rate
        )
        is_negligible = ~(proposal.decrease > jnp.finfo(dtype).eps * jnp.abs(best.value))
        limit = jnp.where(
            is_accepted, limit, proposal.length * backtracking_factor(sizes[0], proposal.length * sizes[1])
        )
        is_over = jnp.where(is_accepted, is_far_enough, is_negligible | (best.status == 0))
        # At a kink only the side ahead matters, so ignore flags that may come from the side behind.
        return _Search(
            best,
            limit,
            is_over,
            jnp.where(derivative_flags & Status.NONSMOOTH.value, 0, derivative_flags & DERIVATIVE_FLAGS),
        )

    is_finite = jnp.isfinite(start.value) & jnp.isfinite(first_slope)
    start = start._replace(status=flag(first_slope != 0, Status.STALLED) | flag(~is_finite, Status.NONFINITE))
    first = _Search(start, jnp.full((), jnp.inf, dtype), ~is_finite | (first_slope == 0), jnp.int32(0))
    last = loops.while_loop(lambda search: ~search.is_over & (search.best.num_trials < max_trials), attempt, first)
    return last.best._replace(status=last.best.status | last.derivative_flags)


def _keywords_for(function: Callable[..., PyTree], keywords: dict[str, object]) -> dict[str, object]:
    """The `keywords` that `function` accepts. The others are meant for other transformations in the optax chain."""
    parameters = inspect.signature(function).parameters if keywords else {}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: value for name, value in keywords.items() if takes_any or name in parameters}


def scale_by_taylor_linesearch(
    order: int = 4, *, variance: bool = True, max_learning_rate: float = float("inf"), max_trials: int = 20
) -> optax.GradientTransformationExtraArgs:
    """A line search for optax, which takes the step length from a Taylor expansion of the objective.

    The updates are scaled to reach the first minimum of the expansion along them, or less far if its error bar grows
    too wide. Put this transformation last in a chain.

    Its `update` takes `value`, `grad` and `value_fn`, and any keywords that `value_fn` accepts. Updates that point
    uphill, as those of `optax.scale_by_lbfgs` do, are reversed. If no step decreases the objective, the updates become
    0 and the state's `status` says why. `STALLED` is also the normal end of a run, once the minimum is reached to
    within rounding error.

    For `optax.inject_hyperparams`, pass `static_args=("order", "max_trials")`.

    Args:
        order: The order of the expansion along the line, at least 2. A trial costs one expansion and one gradient.
        variance: Whether the error bar limits the step. If False, only backtracking does.
        max_learning_rate: The largest factor by which to scale the updates. Set it for a noisy objective.
        max_trials: The maximum number of trial points in one search.

    Returns:
        An optax transformation, whose state is a `LinesearchState`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax, taylorjax as tj
        >>> loss, x = lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(2)
        >>> solver = optax.chain(optax.sgd(1.0), tj.optim.scale_by_taylor_linesearch())
        >>> value, grad = jax.value_and_grad(loss)(x)
        >>> updates, _ = solver.update(grad, solver.init(x), x, value=value, grad=grad, value_fn=loss)
        >>> print(f"{optax.apply_updates(x, updates)[0]:.3f}")
        3.000
    """
    require("max_learning_rate", max_learning_rate, lambda value: value > 0, "positive")
    order, max_trials = static_count("order", order, 2), static_count("max_trials", max_trials, 1)

    def init(params: PyTree) -> LinesearchState:
        params = jax.tree.map(jnp.asarray, params)
        if not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(params)):
            raise TypeError("`params` must hold floating-point or complex arrays.")
        kinds = (jnp.finfo(leaf.dtype).dtype for leaf in jax.tree.leaves(params))
        dtype, zero = functools.reduce(jnp.promote_types, kinds, jnp.dtype(jnp.float32)), jnp.int32(0)
        grad = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), params)
        return LinesearchState(jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype), grad, zero, zero, zero)

    def update(
        updates: PyTree,
        state: LinesearchState,
        params: PyTree = None,
        *,
        value: ArrayLike,
        grad: PyTree,
        value_fn: Callable[..., PyTree],
        **extra_args: object,
    ) -> tuple[PyTree, LinesearchState]:
        if params is None:
            raise ValueError("`params` must be passed to `update`, because the line search starts from them.")
        dtype, keywords = state.value.dtype, _keywords_for(value_fn, extra_args)
        params, direction, grad = (
            jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), tree, state.grad)
            for tree in (params, updates, grad)
        )

        def on_line(t: jax.Array, params: PyTree, direction: PyTree) -> PyTree:
            return value_fn(_point_at(params, direction, t), **keywords)

        line = trace("value_fn", on_line, Layout.of(0.0), state.value[None], params, direction)
        if line.outputs.size != 1:
            raise ValueError(f"`value_fn` must return one number; got {line.outputs}.")
        start = init(params)._replace(value=jnp.asarray(value, dtype), grad=grad)
        state = _search(line, start, max_learning_rate, order, variance, max_trials)
        state, rate = state._replace(grad=jax.tree.map(sharded_like, state.grad, params)), state.learning_rate
        return jax.tree.map(lambda d: jnp.where(rate == 0, 0, rate * d).astype(d.dtype), direction), state

    return optax.GradientTransformationExtraArgs(init, update)
