"""For many inputs and few outputs: expand the reverse-mode gradient to order n − 1, and integrate it.

Every intermediate then has about d/n times fewer coefficients. This goes through JAX's own derivative
rules, so it is used only on operations whose rules are accurate, or that have a stand-in here that is.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from taylorjax.differentiation.series import elementary, library, linear
from taylorjax.differentiation.series.degree import degree_after
from taylorjax.differentiation.series.operation import CALLS, aval_of, bind, called_jaxpr, open_jaxpr

_ACCURATE = frozenset(
    """add add_any sub neg mul square integer_pow sqrt rsqrt exp log log1p sin cos tan sinh cosh erf erfc""".split()  # noqa: SIM905
)
# These drop elements. In reverse mode a NaN among the dropped ones would still reach the gradient.
_SELECTING = frozenset(
    ["slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "select_n", "pad", "split", "unstack"]
)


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


Tracked = tuple[Any, float]  # a value, and its polynomial degree


def _rewrite(closed: Any, operands: Sequence[Tracked], widths: list[int]) -> list[Tracked]:
    """Evaluate a jaxpr with the stand-ins. `widths` collects the sizes of the values above degree 2."""
    jaxpr, constants = open_jaxpr(closed)
    values: dict[Any, Tracked] = {var: (value, 0) for var, value in zip(jaxpr.constvars, constants)}
    values.update(zip(jaxpr.invars, operands))

    def read(var: Any) -> Tracked:
        return (var.val, 0) if isinstance(var, core.Literal) else values[var]

    for eqn in jaxpr.eqns:
        results = _rewrite_equation(eqn, [read(var) for var in eqn.invars], widths)
        values.update(zip(eqn.outvars, results))
        widths.extend(value.size for value, degree in results if degree > 2)
    return [read(var) for var in jaxpr.outvars]


def _rewrite_equation(eqn: core.JaxprEqn, operands: list[Tracked], widths: list[int]) -> list[Tracked]:
    arguments, degrees = [value for value, _ in operands], [degree for _, degree in operands]
    name, known, degree = eqn.primitive.name, library.recognise(eqn), degree_after(eqn, degrees)
    if degree == 0:
        return [(value, 0) for value in bind(eqn, *arguments)]
    if known and known.rules == (elementary.log_add_exp,):
        name = "logaddexp"
    elif name in CALLS and not known:
        return _rewrite(called_jaxpr(eqn), operands, widths)
    if not all(jnp.issubdtype(aval_of(var).dtype, jnp.floating) for var in eqn.outvars):
        raise UnsuitableError(name)
    if name in _STAND_INS:
        return [(_STAND_INS[name](*arguments), degree)]
    if name not in _ACCURATE | linear.AFFINE | linear.BILINEAR or (name in _SELECTING and degree == math.inf):
        raise UnsuitableError(name)
    return [(value, degree) for value in bind(eqn, *arguments)]


def jacobian(traced: core.ClosedJaxpr, point: jax.Array, order: int) -> core.ClosedJaxpr | None:
    """The jaxpr of x ↦ the (d, outputs) Jacobian of `traced`, if expanding that is both safe and cheaper."""
    # It costs about three evaluations per output, each (d + n) / n times smaller.
    if not len(point) >= 3 * order * traced.out_avals[0].size > 0:
        return None
    widths = [0]
    try:
        result = jax.make_jaxpr(lambda x: jax.jacrev(lambda x: _rewrite(traced, [(x, 1)], widths)[0][0])(x).T)(point)
    except UnsuitableError:
        return None
    # The gradient is d wide, which can outweigh a function that works on a few scalars.
    return result if max(widths) >= 4 or (order <= 2 and len(point) >= 16) else None
