"""For many inputs and few outputs: expand the reverse-mode gradient to order n − 1, and integrate it.

Every intermediate then has about d/n times fewer coefficients. This goes through JAX's own derivative
rules, so it is used only on operations whose rules are accurate, or that have a stand-in here that is.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from taylorjax.differentiation.rules import library, roots
from taylorjax.differentiation.series import elementary
from taylorjax.tracing import degree_after
from taylorjax.tracing.jaxprs import (
    AFFINE,
    BILINEAR,
    CALLS,
    SELECTING,
    AnyJaxpr,
    Atom,
    aval_of,
    bind,
    called_jaxpr,
    open_jaxpr,
)

_ACCURATE = frozenset(
    """add add_any sub neg mul square integer_pow sqrt rsqrt exp log log1p sin cos tan sinh cosh erf erfc""".split()
)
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
    "tanh": _with_slopes(jnp.tanh, lambda _, x: elementary.sech_squared(x)),
    "logistic": _with_slopes(jax.nn.sigmoid, lambda _, x: elementary.sech_squared(x / 2) / 4),
    "expm1": _with_slopes(jnp.expm1, lambda _, x: jnp.exp(x)),
    "div": _with_slopes(jnp.divide, lambda _, x, y: 1 / y, lambda quotient, x, y: -quotient / y),
    "logaddexp": _with_slopes(
        jnp.logaddexp, lambda _, x, y: jax.nn.sigmoid(x - y), lambda _, x, y: jax.nn.sigmoid(y - x)
    ),
}


class UnsuitableError(Exception):
    """The function uses an operation that this route cannot be trusted with."""


class _Tracked(NamedTuple):
    value: Any
    degree: float = 0  # as a polynomial
    is_root: bool = False


def _rewrite(closed: AnyJaxpr, operands: Sequence[_Tracked], widths: list[int]) -> list[_Tracked]:
    """Evaluate a jaxpr with the stand-ins. `widths` collects the sizes of the values above degree 2."""
    jaxpr, constants = open_jaxpr(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(_Tracked, constants), *operands]))
    calls = library.known_calls(jaxpr)

    def read(var: Atom) -> _Tracked:
        return _Tracked(var.val) if isinstance(var, core.Literal) else values[var]

    for index, eqn in enumerate(jaxpr.eqns):
        results = _rewrite_equation(eqn, calls.get(index), [read(var) for var in eqn.invars], widths)
        values.update(zip(eqn.outvars, results))
        widths.extend(each.value.size for each in results if each.degree > 2)
    return [read(var) for var in jaxpr.outvars]


def _with_definite_indexing(eqn: core.JaxprEqn) -> core.JaxprEqn:
    """Out of bounds, a gather clips its index and a scatter drops it. Their transposes do so only if told to."""
    if eqn.params.get("mode") != jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        return eqn
    modes = jax.lax.GatherScatterMode
    mode = modes.CLIP if eqn.primitive.name == "gather" else modes.FILL_OR_DROP
    return eqn.replace(
        params={**eqn.params, "mode": mode, "unique_indices": eqn.params["unique_indices"] and mode != modes.CLIP}
    )


def _rewrite_equation(
    eqn: core.JaxprEqn, call: library.Call | None, operands: list[_Tracked], widths: list[int]
) -> list[_Tracked]:
    name, arguments = eqn.primitive.name, [each.value for each in operands]
    degree = degree_after(eqn, [each.degree for each in operands])
    if degree == 0:
        return list(map(_Tracked, bind(eqn, *arguments)))
    if call is not None:
        name = call.known.name if call.known else "a step of a known function"
    elif name in CALLS:
        return _rewrite(called_jaxpr(eqn), operands, widths)
    if not all(jnp.issubdtype(aval_of(var).dtype, jnp.floating) for var in eqn.outvars):
        raise UnsuitableError(name)
    num_roots = sum(each.is_root for each in operands)
    if (num_roots > 1 and name in ("mul", "dot_general")) or (
        num_roots and (name in roots.EVEN or (roots.exponent(eqn, name) or 0) > 1)
    ):
        raise UnsuitableError("an even function of a root")
    is_root = name == "sqrt" or (name in roots.KEEPING and num_roots > (name == "div" and operands[1].is_root))
    if name in _STAND_INS:
        return [_Tracked(_STAND_INS[name](*arguments), degree, is_root)]
    # In reverse mode a NaN among dropped elements would still reach the gradient.
    if name not in _ACCURATE | AFFINE | BILINEAR or (name in SELECTING and degree == math.inf):
        raise UnsuitableError(name)
    return [_Tracked(value, degree, is_root) for value in bind(_with_definite_indexing(eqn), *arguments)]


def jacobian(traced: core.ClosedJaxpr, point: jax.Array, order: int) -> core.ClosedJaxpr | None:
    """The jaxpr of x ↦ the (d, outputs) Jacobian of `traced`, if expanding that is both safe and cheaper."""
    # It costs about three evaluations per output, each (d + n) / n times smaller.
    if not len(point) >= 3 * order * traced.out_avals[0].size > 0:
        return None
    widths = [0]
    try:
        result = jax.make_jaxpr(
            lambda x: jax.jacrev(lambda x: _rewrite(traced, [_Tracked(x, 1)], widths)[0].value)(x).T
        )(point)
    except UnsuitableError:
        return None
    return result if max(widths) >= _LEAST_WIDTH or (order <= 2 and len(point) >= _LEAST_DIM) else None
