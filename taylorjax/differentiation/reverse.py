"""For many inputs and few outputs: expand the reverse-mode gradient to order n − 1, and integrate it.

Every intermediate then has about d/n times fewer coefficients. This goes through JAX's own derivative
rules, so it is used only on operations whose rules are accurate, or that have a stand-in here that is.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from taylorjax.differentiation.rules import roots
from taylorjax.numerics import sech_squared
from taylorjax.program.analysis import Analysis
from taylorjax.program.flow import Step, Walker
from taylorjax.program.jaxprs import is_real

# Measured on a CPU. The gradient is d wide, which outweighs a function whose values are narrower than this,
# unless the order is low and d at least this.
_LEAST_WIDTH, _LEAST_DIM = 4, 16


def _with_slopes(function: Callable[..., jax.Array], *slopes: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    wrapped = jax.custom_jvp(function)

    def rule(primals: Sequence[jax.Array], tangents: Sequence[Any]) -> tuple[jax.Array, jax.Array]:
        value = function(*primals)
        terms = [slope(value, *primals) * t for slope, t in zip(slopes, tangents) if not isinstance(t, SymbolicZero)]
        return value, jnp.broadcast_to(sum(terms[1:], terms[0]), value.shape)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


_STAND_INS = {
    "tanh": _with_slopes(jnp.tanh, lambda _, x: sech_squared(x)),
    "logistic": _with_slopes(jax.nn.sigmoid, lambda _, x: sech_squared(x / 2) / 4),
    "expm1": _with_slopes(jnp.expm1, lambda _, x: jnp.exp(x)),
    "div": _with_slopes(jnp.divide, lambda _, x, y: 1 / y, lambda quotient, x, y: -quotient / y),
    "logaddexp": _with_slopes(
        jnp.logaddexp, lambda _, x, y: jax.nn.sigmoid(x - y), lambda _, x, y: jax.nn.sigmoid(y - x)
    ),
}


def _with_definite_indexing(eqn: core.JaxprEqn) -> core.JaxprEqn:
    """Out of bounds, a gather clips its index and a scatter drops it. Their transposes do so only if told to."""
    if eqn.params.get("mode") != jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        return eqn
    modes = jax.lax.GatherScatterMode
    mode = modes.CLIP if eqn.primitive.name == "gather" else modes.FILL_OR_DROP
    return eqn.replace(
        params={**eqn.params, "mode": mode, "unique_indices": eqn.params["unique_indices"] and mode != modes.CLIP}
    )


class _Evaluator(Walker):
    """Runs f with the stand-ins."""

    def __init__(self, analysis: Analysis) -> None:
        super().__init__()
        self.depends = analysis.depends

    def apply(self, step: Step, values: dict[int, jax.Array]) -> Sequence[jax.Array]:
        operands = [values[x] for x in step.operands]
        if not any(self.depends[x] for x in step.operands):
            return step.bind(*operands)
        if stand_in := _STAND_INS.get(step.function or step.name):
            return [stand_in(*operands)]
        return dataclasses.replace(step, eqn=_with_definite_indexing(step.eqn)).bind(*operands)


def is_accurate(analysis: Analysis) -> bool:
    """Whether the reverse-mode rule of every step can be trusted."""
    square_roots: set[int] = set()
    for step in (step for step in analysis.flow.steps if any(analysis.depends[x] for x in step.operands)):
        is_known = step.row.is_reversible or (step.function or step.name) in _STAND_INS
        if not (is_known and all(is_real(analysis.types[y]) for y in step.results)):
            return False
        # In reverse mode a NaN among dropped elements would still reach the gradient.
        if step.row.drops_elements and analysis.degrees[step.results[0]] == math.inf:
            return False
        # An even function of a root is smooth at 0, where the root's own derivative is not finite.
        is_root = [x in square_roots for x in step.operands]
        is_even = step.name in roots.EVEN or (roots.exponent(step.eqn, step.name) or 0) > 1
        if sum(is_root) > (0 if is_even else 1 if step.name in ("mul", "dot_general") else math.inf):
            return False
        if step.name == "sqrt" or (roots.keeps_roots(step.eqn) and sum(is_root) > (step.name == "div" and is_root[1])):
            square_roots.update(step.results)
    return True


def pays(analysis: Analysis, order: int) -> bool:
    """Whether this route is both safe and cheaper."""
    flow = analysis.flow
    dim, outputs = flow.types[flow.inputs[0]].size, flow.types[flow.outputs[0]].size
    # It costs about three evaluations per output, each (d + n) / n times smaller.
    if not (dim >= 3 * order * outputs > 0 and is_accurate(analysis)):
        return False
    widths = (flow.types[y].size for step in flow.steps for y in step.results if analysis.degrees[y] > 2)
    return max(widths, default=0) >= _LEAST_WIDTH or (order <= 2 and dim >= _LEAST_DIM)


def jacobian(analysis: Analysis, point: jax.Array) -> core.ClosedJaxpr:
    """The jaxpr of x ↦ the (d, outputs) Jacobian of f."""
    flow = analysis.flow

    def f(x: jax.Array) -> jax.Array:
        return _Evaluator(analysis).run(flow.steps, flow.values_at(x))[flow.outputs[0]]

    return jax.make_jaxpr(lambda x: jax.jacrev(f)(x).T)(point)
