"""A Newton-type minimiser whose trusted region comes from the posterior, before any step is tried."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops, printing
from taylorjax.layout import Layout, PyTree
from taylorjax.numerics import matmul, safe_norm
from taylorjax.optim import paths, sensitivity
from taylorjax.optim.step_length import backed_off, pays, propose, rounding
from taylorjax.polynomials import multiindex
from taylorjax.status import Status, flag
from taylorjax.tracing import Program, compiled

# Along a path, further orders are cheap in any dimension.
_FURTHER_TERMS = 4
# The next three were tuned on the optimisation benchmark's problems.
# Higher terms show a way down if they promise this many times what the Hessian does.
_HIGHER_TERMS_MARGIN = 100
# A blurred curvature limits a step only beyond this length, in units of Newton's.
_LEAST_REACH = 0.25
# After a step that pays, the radius is at least this many times its length.
_GROWTH = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class State:
    """Where a minimisation stands. `num_steps` counts every trial point, the `num_rejected` ones too.

    Example:
        >>> import taylorjax as tj
        >>> print(tj.optim.init(lambda x: (x - 3) ** 2, 1.0))
        State(x=1.0, value=4.0, num_steps=0, num_rejected=0, status=NOT_CONVERGED)
    """

    num_steps: jax.Array
    num_rejected: jax.Array
    status: jax.Array
    _point: jax.Array
    _coefficients: jax.Array
    _curvature: paths.Curvature
    _radius: jax.Array  # infinite until a step is rejected
    _first_value: jax.Array
    _least_value: jax.Array
    _gtol: jax.Array | None
    _layout: Layout = dataclasses.field(metadata={"static": True})
    _order: int = dataclasses.field(metadata={"static": True})
    _variance: bool = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        # `jax.tree.map` can leave anything in the leaves, such as shapes or axes, and those have no `x`.
        derived = ("x", "value") if isinstance(self._point, jax.Array | np.ndarray) and self._point.ndim else ()
        shown = (f"{name}={printing.in_full(getattr(self, name))}" for name in (*derived, "num_steps", "num_rejected"))
        return f"State({', '.join(shown)}, status={printing.flags(self.status)})"

    @property
    def x(self) -> PyTree:
        return self._layout.unflatten(self._point)

    @property
    def value(self) -> jax.Array:
        return self._coefficients[..., 0]

    @property
    def grad(self) -> PyTree:
        return self._layout.unflatten(self._gradient)

    @property
    def done(self) -> jax.Array:
        """Would further steps change nothing? `status` says whether that is success."""
        return self.status != Status.NOT_CONVERGED.value

    @property
    def _gradient(self) -> jax.Array:
        return self._coefficients[..., 1 : self._layout.size + 1]


def flat_point(state: State) -> tuple[jax.Array, Layout]:
    return state._point, state._layout


class _Step(NamedTuple):
    offset: jax.Array
    length: jax.Array  # in the scaled variables
    decrease: jax.Array  # as predicted


class _Sizes(NamedTuple):
    """What counts as large in f near a point. |f| alone won't do: a constant inflates it, and cancellation hides it."""

    bend: jax.Array  # the rise of the quadratic model over the range in which it holds
    parts: jax.Array  # of the numbers that may have cancelled in f
    detail: jax.Array  # |f|, but for a constant that dwarfs those


def _sizes(state: State, quadratic_range: jax.Array) -> _Sizes:
    scale, value = state._curvature.scale, jnp.abs(state.value)
    # A quadratic has no range of its own, and one that is nearly quadratic has a misleading one.
    bend = jnp.where(jnp.isinf(quadratic_range), rounding(value), jnp.minimum(quadratic_range, safe_norm(scale)) ** 2)
    parts = bend + jnp.sum((scale * state._point) ** 2)
    return _Sizes(bend, parts, jnp.minimum(value, parts))


def _has_converged(
    state: State, sizes: _Sizes, predicted: jax.Array, has_paid: jax.Array, is_stuck: jax.Array
) -> jax.Array:
    """`predicted` is the decrease that the best step would bring."""
    gradient, curvature, eps = state._gradient, state._curvature, jnp.finfo(state._point.dtype).eps
    remaining = jnp.sum(curvature.solve(gradient) * gradient)
    is_flat = safe_norm(gradient) <= (eps**0.5 if state._gtol is None else state._gtol)
    if state._gtol is None:
        # A gradient can be small, or stay large, through the units of x or f alone.
        is_flat &= remaining <= eps * (state._first_value - state.value + jnp.where(has_paid, 0, sizes.bend))
        is_noise = safe_norm(gradient / curvature.scale) <= rounding(curvature.size * jnp.sqrt(sizes.parts))
        is_flat |= is_stuck & (remaining <= rounding(jnp.where(is_noise, sizes.parts, sizes.detail)))
    # The higher terms can show a way down that the Hessian does not, as for x³ at 0.
    return (
        is_flat
        & ~curvature.is_indefinite
        & (is_stuck | (predicted <= _HIGHER_TERMS_MARGIN * remaining + rounding(sizes.detail)))
    )


def _is_confirmed(start: State, end: State, predicted: jax.Array) -> jax.Array:
    """Do the gradients at both ends show the decrease? They count only if the Hessians explain their difference."""
    offset, scale = end._point - start._point, start._curvature.scale
    first, last = (matmul(paths.hessian_of(each._coefficients, len(offset)), offset) / scale for each in (start, end))
    unexplained = (end._gradient - start._gradient) / scale - (first + last) / 2
    is_smooth = safe_norm(unexplained) <= jnp.maximum(safe_norm(first), safe_norm(last)) / 2
    return is_smooth & (-jnp.sum((start._gradient + end._gradient) * offset) > predicted)


def _is_finite(point: jax.Array, table: jax.Array) -> jax.Array:
    return jnp.all(jnp.isfinite(point)) & jnp.all(jnp.isfinite(table[: multiindex.count(len(point), 2)]))


@compiled("order", "variance")
def start_at(f: Program, point: jax.Array, gtol: jax.Array | None, order: int, variance: bool) -> State:
    table, zero = paths.coefficients_at(f, point, order), jnp.int32(0)
    # `eigh` has no derivative where eigenvalues repeat, and nothing needs one.
    curvature = paths.curvature(*jax.lax.stop_gradient((table, point)), jnp.zeros_like(point))
    status = Status.NOT_CONVERGED.value | flag(~_is_finite(point, table), Status.NONFINITE)
    value, radius = table[0], jnp.full((), jnp.inf, point.dtype)
    return State(zero, zero, status, point, table, curvature, radius, value, value, gtol, f.inputs, order, variance)


def _best_step(f: Program, state: State) -> tuple[_Step, _Sizes]:
    def follow(path: jax.Array) -> tuple[jax.Array, _Step, jax.Array]:
        terms = paths.terms_on(lambda offset: f(state._point + offset), path, state._order + _FURTHER_TERMS)[1:, 0]
        speed = safe_norm(state._curvature.scale * path[0])
        # Rounding blurs the curvature, and along a null direction that alone can promise a decrease far away.
        blur = jnp.finfo(speed.dtype).eps * state._curvature.size * speed * speed
        reach = -terms[0] / (2 * blur)
        limit = jnp.minimum(state._radius / speed, jnp.where(reach > _LEAST_REACH, reach, jnp.inf))
        t, decrease, std = propose(terms, limit, state._variance)
        offset = paths.position(path, t)
        is_usable = jnp.all(jnp.isfinite(offset)) & (decrease > blur * t * t) & jnp.isfinite(decrease - std)
        merit = jnp.where(is_usable, decrease - std, -jnp.inf)
        return merit, _Step(offset, t * speed, decrease), paths.quadratic_range(terms, speed)

    merits, steps, ranges = jax.vmap(follow)(paths.candidates(state._coefficients, state._curvature, state._order))
    best = jnp.argmax(merits)
    step = _Step(*(jnp.where(jnp.isfinite(merits[best]), each[best], 0) for each in steps))
    return step, _sizes(state, jnp.min(ranges))


def _advance(f: Program, state: State, may_try: jax.Array | bool) -> State:
    (offset, length, predicted), sizes = _best_step(f, state)
    point, scale = state._point + offset, state._curvature.scale
    table = paths.coefficients_at(f, point, state._order)
    curvature = paths.curvature(table, point, scale)
    # The radius keeps its length along this step while the scale changes under it.
    radius = jnp.maximum(state._radius, _GROWTH * length) * (
        safe_norm(curvature.scale * offset) / safe_norm(scale * offset)
    )
    least = jnp.minimum(state._least_value, table[0])
    moved = dataclasses.replace(
        state, _point=point, _coefficients=table, _curvature=curvature, _radius=radius, _least_value=least
    )
    stayed = dataclasses.replace(state, _radius=length * backed_off(safe_norm(state._point), safe_norm(offset)))

    noise, is_confirmed = rounding(jnp.abs(state.value) + sizes.parts), _is_confirmed(state, moved, predicted)
    # Against the least value so far, or rounding could lead round a cycle of small rises and falls.
    is_accepted = pays(state._least_value, moved.value, predicted, noise, is_confirmed) & _is_finite(point, table)
    # Where a constant hides the decrease, a far shorter step may yet be confirmed by its derivatives.
    eps = jnp.finfo(point.dtype).eps
    least_gain = eps * sizes.detail * jnp.where(sizes.detail < jnp.abs(state.value), eps**0.5, 1)
    is_negligible = jnp.all(point == state._point) | (predicted <= least_gain)
    is_stuck = ~is_accepted & is_negligible
    has_converged = _has_converged(state, sizes, predicted, is_accepted, is_stuck)

    tried = dataclasses.replace(
        jax.tree.map(functools.partial(jnp.where, is_accepted), moved, stayed),
        num_steps=state.num_steps + 1,
        num_rejected=state.num_rejected + ~is_accepted,
    )
    state = jax.tree.map(functools.partial(jnp.where, may_try & ~has_converged & ~is_stuck), tried, state)
    return dataclasses.replace(state, status=jnp.where(has_converged, 0, state.status | flag(is_stuck, Status.STALLED)))


def _with_derivatives(f: Program, state: State) -> State:
    table = state._coefficients.at[0].set(sensitivity.depth(f, state._point, state.value))
    return dataclasses.replace(state, _point=sensitivity.location(f, state._point), _coefficients=table)


@compiled()
def step_once(f: Program, state: State) -> State:
    fixed, state = jax.lax.stop_gradient((f, state))
    return _with_derivatives(f, loops.cond(state.done, lambda: state, lambda: _advance(fixed, state, may_try=True)))


@compiled()
def run(f: Program, start: State, max_steps: float | jax.Array) -> State:
    fixed, start = jax.lax.stop_gradient((f, start))

    def advance(carry: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        # The pass after the last allowed step only tests for convergence.
        may_try = carry[0].num_steps < max_steps
        return _advance(fixed, carry[0], may_try), may_try

    end = loops.while_loop(lambda carry: ~carry[0].done & carry[1], advance, (start, jnp.array(True)))[0]
    return _with_derivatives(f, end)
