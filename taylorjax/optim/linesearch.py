"""A line search for optax that reads its step off the posterior along the incoming direction."""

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
from taylorjax.optim.step_length import DOUBTS, backed_off, has_fallen, noise_of, propose, rounding
from taylorjax.program import Program, compiled, trace, tuned
from taylorjax.sharding import sharded_like
from taylorjax.status import Status, flag

# Shares of the first slope: what Wolfe's condition usually asks of a quasi-Newton step, and what "all but 0" is.
_EASED, _VANISHED = 0.9, 0.1
# A rate this close to the largest has reached it, but for rounding.
_AT_LIMIT = 0.99


class LinesearchState(NamedTuple):
    """Of the latest search. `optax.value_and_grad_from_state` reads `value` and `grad`, which are at the new point.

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
    best: LinesearchState
    limit: jax.Array  # on the length of the next trial
    is_over: jax.Array
    doubts: jax.Array  # the flags of the latest expansion


def _moved(params: PyTree, direction: PyTree, t: jax.Array) -> PyTree:
    return jax.tree.map(lambda p, d: (p + t * d).astype(p.dtype), params, direction)


def _slope(grad: PyTree, direction: PyTree, dtype: DTypeLike) -> jax.Array:
    """`grad` is as `jax.grad` gives it, and not conjugated."""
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
    params, direction = line.extra
    dtype = start.value.dtype

    def value_at(point: PyTree) -> jax.Array:
        return dataclasses.replace(line, extra=(point, direction))(jnp.zeros(1, dtype))[0]

    if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        # optax's zoom is given the gradient conjugated, and its backtracking is not. So neither can be assumed.
        start = start._replace(grad=jax.grad(value_at)(params))
    first_slope = _slope(start.grad, direction, dtype)
    sign = jnp.where(first_slope > 0, -1, 1).astype(dtype)
    sizes = [jnp.asarray(optax.tree.norm(tree), dtype) for tree in (params, direction)]

    def attempt(search: _Search) -> _Search:
        best, limit = search.best, search.limit
        terms, doubts = checked_along(line, best.learning_rate[None], sign[None], order)
        proposal = propose(terms[1:, 0], jnp.minimum(limit, max_rate - jnp.abs(best.learning_rate)), variance)
        rate = best.learning_rate + sign * proposal.length
        value, grad = jax.value_and_grad(value_at)(_moved(params, direction, rate))
        before, after = (sign * _slope(each, direction, dtype) for each in (best.grad, grad))

        def pays_within_noise() -> jax.Array:
            noise = noise_of(line, best.learning_rate[None], best.value, jnp.zeros((), dtype))
            # Where f is small through cancellation, the slope must all but vanish.
            easing = jnp.where(proposal.decrease <= rounding(best.value), 1, _VANISHED)
            is_confirmed = (proposal.decrease <= noise) & (jnp.abs(after) < easing * jnp.abs(before))
            return jnp.isfinite(value) & (value <= best.value + noise) & is_confirmed

        is_plain = has_fallen(best.value, value, proposal.decrease)
        is_accepted = loops.if_needed(~is_plain, pays_within_noise, is_plain) & jnp.isfinite(after)
        trial = best._replace(learning_rate=rate, value=value, grad=grad, status=jnp.int32(0))
        best = loops.either(is_accepted, trial, best)
        best = best._replace(num_trials=best.num_trials + 1, num_rejected=best.num_rejected + ~is_accepted)
        # Quasi-Newton methods need the slope to have eased, so a step that ends as steep as it began goes on.
        is_far_enough = (after > -_EASED * jnp.abs(first_slope)) | (jnp.abs(rate) >= _AT_LIMIT * max_rate)
        is_hopeless = ~(proposal.decrease > jnp.finfo(dtype).eps * jnp.abs(best.value))
        limit = jnp.where(is_accepted, limit, proposal.length * backed_off(sizes[0], proposal.length * sizes[1]))
        is_over = jnp.where(is_accepted, is_far_enough, is_hopeless | (best.status == 0))
        # At a tie only the side ahead matters, and not whether the other has a series.
        return _Search(best, limit, is_over, jnp.where(doubts & Status.NONSMOOTH.value, 0, doubts & DOUBTS))

    is_finite = jnp.isfinite(start.value) & jnp.isfinite(first_slope)
    start = start._replace(status=flag(first_slope != 0, Status.STALLED) | flag(~is_finite, Status.NONFINITE))
    first = _Search(start, jnp.full((), jnp.inf, dtype), ~is_finite | (first_slope == 0), jnp.int32(0))
    last = loops.while_loop(lambda search: ~search.is_over & (search.best.num_trials < max_trials), attempt, first)
    return last.best._replace(status=last.best.status | last.doubts)


def _accepted_by(function: Callable[..., PyTree], keywords: dict[str, object]) -> dict[str, object]:
    """The rest are meant for other members of the chain."""
    parameters = inspect.signature(function).parameters if keywords else {}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return {name: value for name, value in keywords.items() if takes_any or name in parameters}


def scale_by_taylor_linesearch(
    order: int = 4, *, variance: bool = True, max_learning_rate: float = float("inf"), max_trials: int = 20
) -> optax.GradientTransformationExtraArgs:
    """Scale the updates to the first minimum of the objective along them, as far as its posterior can be trusted.

    `update` takes `value`, `grad` and `value_fn`, and any keywords that `value_fn` accepts. Updates that point
    uphill, as those of `optax.scale_by_lbfgs` do, are turned round. If no step pays they become 0, and the
    state's `status` says why. `STALLED` is also the normal end, once the minimum is reached to rounding.

    For `optax.inject_hyperparams`, pass `static_args=("order", "max_trials")`.

    Args:
        order: Of the expansion along the line. A trial costs one such expansion and one gradient.
        variance: False ignores the posterior variance, leaving only rejections to limit the step.
        max_learning_rate: The largest factor by which to scale, as a noisy objective may need.
        max_trials: The most trial points in one search.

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
            raise ValueError("`params` must be passed to `update`, for the line search starts there.")
        dtype, keywords = state.value.dtype, _accepted_by(value_fn, extra_args)
        params, direction, grad = (
            jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), tree, state.grad)
            for tree in (params, updates, grad)
        )

        def on_line(t: jax.Array, params: PyTree, direction: PyTree) -> PyTree:
            return value_fn(_moved(params, direction, t), **keywords)

        line = trace("value_fn", on_line, Layout.of(0.0), state.value[None], params, direction)
        if line.outputs.size != 1:
            raise ValueError(f"`value_fn` must return one number; got {line.outputs}.")
        start = init(params)._replace(value=jnp.asarray(value, dtype), grad=grad)
        state = _search(line, start, max_learning_rate, order, variance, max_trials)
        state, rate = state._replace(grad=jax.tree.map(sharded_like, state.grad, params)), state.learning_rate
        return jax.tree.map(lambda d: jnp.where(rate == 0, 0, rate * d).astype(d.dtype), direction), state

    return optax.GradientTransformationExtraArgs(init, update)
