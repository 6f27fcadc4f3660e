"""For many inputs and few outputs: expand the reverse-mode gradient to order n − 1, and integrate it.

Every intermediate then has about d/n times fewer coefficients. This goes through JAX's own derivative
rules, so it is used only if each operation of f has an accurate rule, or an accurate replacement in this file.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from taylorjax.differentiation.rules import roots
from taylorjax.numerics import sech_squared
from taylorjax.program.analysis import Analysis
from taylorjax.program.flow import Step, Walker
from taylorjax.program.jaxprs import is_real

# The gradient has d elements, so expanding it is slower than expanding an f whose arrays are all tiny. Reverse mode
# needs an intermediate of degree above 2 with at least the first number of elements; or, up to order 2, at least the
# second number of variables. Measured on a CPU.
_MIN_INTERMEDIATE_SIZE, _MIN_LOW_ORDER_DIM = 4, 16


def _with_partials(function: Callable[..., jax.Array], *partials: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """`function` with a custom JVP. Each of `partials` maps (result, *operands) to one partial derivative."""
    wrapped = jax.custom_jvp(function)

    def rule(primals: Sequence[jax.Array], tangents: Sequence[jax.Array | SymbolicZero]) -> tuple[jax.Array, jax.Array]:
        value = function(*primals)
        terms = [
            partial(value, *primals) * t for partial, t in zip(partials, tangents) if not isinstance(t, SymbolicZero)
        ]
        return value, jnp.broadcast_to(sum(terms[1:], terms[0]), value.shape)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


# JAX's own derivatives of these lose accuracy, as 1 − tanh² does for a large argument.
_ACCURATE_REPLACEMENTS = {
    "tanh": _with_partials(jnp.tanh, lambda _, x: sech_squared(x)),
    "logistic": _with_partials(jax.nn.sigmoid, lambda _, x: sech_squared(x / 2) / 4),
    "expm1": _with_partials(jnp.expm1, lambda _, x: jnp.exp(x)),
    "div": _with_partials(jnp.divide, lambda _, x, y: 1 / y, lambda quotient, x, y: -quotient / y),
    "logaddexp": _with_partials(
        jnp.logaddexp, lambda _, x, y: jax.nn.sigmoid(x - y), lambda _, x, y: jax.nn.sigmoid(y - x)
    ),
}


def _with_explicit_index_mode(eqn: core.JaxprEqn) -> core.JaxprEqn:
    """`eqn` with its out-of-bounds behaviour made explicit, so that its transpose behaves in the same way.

    Under `PROMISE_IN_BOUNDS` a gather clips a bad index and a scatter drops it, but their transposes do not.
    """
    if eqn.params.get("mode") != jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        return eqn
    modes = jax.lax.GatherScatterMode
    mode = modes.CLIP if eqn.primitive.name == "gather" else modes.FILL_OR_DROP
    return eqn.replace(
        params={**eqn.params, "mode": mode, "unique_indices": eqn.params["unique_indices"] and mode != modes.CLIP}
    )


class _Evaluator(Walker):
    """Evaluates f with `_ACCURATE_REPLACEMENTS` in place of the operations that depend on x."""

    def __init__(self, analysis: Analysis) -> None:
        super().__init__()
        self.depends = analysis.depends

    def apply(self, step: Step, values: dict[int, jax.Array]) -> Sequence[jax.Array]:
        operands = [values[x] for x in step.operands]
        if not any(self.depends[x] for x in step.operands):
            return step.bind(*operands)
        if replacement := _ACCURATE_REPLACEMENTS.get(step.function or step.name):
            return [replacement(*operands)]
        return dataclasses.replace(step, eqn=_with_explicit_index_mode(step.eqn)).bind(*operands)


def is_accurate(analysis: Analysis) -> bool:
    """Whether the reverse-mode rule of every step can be trusted."""
    square_roots: set[int] = set()
    for step in (step for step in analysis.flow.steps if any(analysis.depends[x] for x in step.operands)):
        is_known = step.row.is_reversible or (step.function or step.name) in _ACCURATE_REPLACEMENTS
        if not (is_known and all(is_real(analysis.types[y]) for y in step.results)):
            return False
        # In reverse mode, a NaN in an element that f discards would still reach the gradient, as 0 · NaN.
        if step.row.drops_elements and analysis.degrees[step.results[0]] == math.inf:
            return False
        # An even function of a square root is smooth at 0, but the chain rule meets the root's infinite slope there.
        is_root = [x in square_roots for x in step.operands]
        is_even = step.name in roots.EVEN or (roots.exponent(step.eqn, step.name) or 0) > 1
        if sum(is_root) > (0 if is_even else 1 if step.name in ("mul", "dot_general") else math.inf):
            return False
        if step.name == "sqrt" or (roots.keeps_roots(step.eqn) and sum(is_root) > (step.name == "div" and is_root[1])):
            square_roots.update(step.results)
    return True


def is_worthwhile(analysis: Analysis, order: int) -> bool:
    """Whether reverse mode is both accurate for f and cheaper than forward mode."""
    flow = analysis.flow
    dim, outputs = flow.types[flow.inputs[0]].size, flow.types[flow.outputs[0]].size
    # The gradient costs about three evaluations of f per output, on series with (d + n) / n times fewer coefficients.
    if not (dim >= 3 * order * outputs > 0 and is_accurate(analysis)):
        return False
    sizes = (flow.types[y].size for step in flow.steps for y in step.results if analysis.degrees[y] > 2)
    return max(sizes, default=0) >= _MIN_INTERMEDIATE_SIZE or (order <= 2 and dim >= _MIN_LOW_ORDER_DIM)


def jacobian(analysis: Analysis, point: jax.Array) -> core.ClosedJaxpr:
    """The jaxpr of x ↦ the (d, outputs) Jacobian of f."""
    flow = analysis.flow

    def f(x: jax.Array) -> jax.Array:
        return _Evaluator(analysis).run(flow.steps, flow.values_at(x))[flow.outputs[0]]

    return jax.make_jaxpr(lambda x: jax.jacrev(f)(x).T)(point)
