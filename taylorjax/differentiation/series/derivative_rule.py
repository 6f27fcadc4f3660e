"""The series of any operation, from its own first-derivative rule.

∂ᵢy = J(x) ∂ᵢx. Expanding that to order n − 1 gives y to order n. This also is how a `custom_jvp` or
`custom_vjp` is obeyed.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax import multiindex
from taylorjax.differentiation.fingerprint import constant, fingerprint
from taylorjax.differentiation.program import contains, equations
from taylorjax.differentiation.series.algebra import Algebra, Series, as_column
from taylorjax.differentiation.series.linear import of_varying
from taylorjax.differentiation.series.operation import Interpreter, Memo, aval_of
from taylorjax.differentiation.series.packed import algebra_for

Function = Callable[..., list[Any]]

# An ODE solve with this many results takes gigabytes.
_MAX_ADJOINT_SIZE = 30_000_000


class NoDerivativeError(TypeError):
    """An operation has no usable derivative rule."""


@functools.lru_cache(maxsize=256)
def _gradient_table(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """For every α below `order` and every i: the row of α + eᵢ among the blocks, and αᵢ + 1."""
    rows = [multiindex.times_variable(dim, k) + multiindex.count(dim, k) - 1 for k in range(order)]
    return np.concatenate(rows), multiindex.indices(dim, order - 1) + 1


def _degree_of(algebra: Algebra, rows: int) -> int:
    return next(k for k in range(algebra.order + 1) if multiindex.count(algebra.dim, k) == rows)


def _gradient(algebra: Algebra, lower: Algebra, x: Series) -> Series:
    """The partial derivatives, along a new leading axis."""
    rows = algebra.rows(x)
    sources, powers = _gradient_table(algebra.dim, _degree_of(algebra, len(rows) + 1))
    partials = rows[sources]
    partials *= as_column(powers, partials)
    return lower.from_rows(partials[0], partials[1:])


def antiderivative(algebra: Algebra, value: jax.Array, gradient: Series) -> Series:
    """The inverse of `_gradient`."""
    partials = jnp.concatenate([gradient.value[None], *gradient.blocks])
    levels = [multiindex.level(algebra.dim, k + 1) for k in range(_degree_of(algebra, len(partials)) + 1)]
    parents = np.concatenate([here.parent + multiindex.count(algebra.dim, k - 1) for k, here in enumerate(levels)])
    rows = partials[parents, np.concatenate([here.last for here in levels])]
    return algebra.from_rows(value, rows / as_column(np.concatenate([here.last_power for here in levels]), rows))


def _forward(function: Function, primals: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
    return jax.vmap(lambda *rows: jax.jvp(function, tuple(primals), rows)[1])(*tangents)


def _transposed_reverse(function: Function, primals: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
    results, pull = jax.vjp(function, *primals)
    return jax.vmap(lambda *rows: jax.linear_transpose(pull, results)(rows)[0])(*tangents)


def _reverse_jacobian(function: Function, primals: Sequence[Any], tangents: Sequence[Any]) -> list[Any]:
    def along(jacobian: jax.Array, rows: jax.Array) -> jax.Array:
        return jax.vmap(lambda row: jnp.tensordot(jacobian, row, row.ndim, precision="highest"))(rows)

    jacobians = jax.jacrev(function, tuple(range(len(primals))))(*primals)
    return [sum(map(along, by_input, tangents)) for by_input in jacobians]


def _reached(jaxpr: core.Jaxpr, sources: Sequence[Any]) -> list[bool]:
    """Which outputs depend on `sources`?"""
    reached = set(sources)
    for eqn in jaxpr.eqns:
        if any(var in reached for var in eqn.invars if isinstance(var, core.Var)):
            reached.update(eqn.outvars)
            if eqn.effects:  # It may write to a mutable reference among its inputs.
                reached.update(var for var in eqn.invars if isinstance(var, core.Var))
    return [isinstance(var, core.Var) and var in reached for var in jaxpr.outvars]


def expand(
    name: str,
    function: Function,
    operands: Sequence[Series],
    wanted: Sequence[bool],
    algebra: Algebra,
    interpret: Interpreter,
    memo: Memo,
) -> list[Series]:
    lower = algebra_for(algebra.dim, algebra.order - 1)
    values, varying = [x.value for x in operands], [bool(x.blocks) for x in operands]

    def wanted_results(*arguments: Any) -> list[Any]:
        return [result for result, want in zip(function(*arguments), wanted) if want]

    derivative = _trace(name, wanted_results, values, varying, algebra.dim)
    results = function(*values)
    # A rule may call its own function several times, and each order would multiply those calls.
    key = (
        fingerprint(derivative.jaxpr, rules_by_source=True),
        tuple(map(constant, [*derivative.consts, *values])),
        tuple(varying),
        algebra,
    )
    if key not in memo:
        primals = [lower.from_rows(x.value, algebra.rows(x)) if x.blocks else x for x in operands]
        gradients = [_gradient(algebra, lower, x) for x in operands if x.blocks]
        memo[key] = interpret(lower, derivative, primals + gradients, memo=memo)
    slopes = zip(memo[key], _reached(derivative.jaxpr, derivative.jaxpr.invars[len(operands) :]))
    expanded = []
    for value, want in zip(results, wanted):
        slope, varies = next(slopes) if want else (None, False)
        expanded.append(antiderivative(algebra, value, slope) if slope and varies else Series(value))
    return expanded


def _check_adjoints(jaxpr: core.Jaxpr) -> None:
    """The Jacobian of a `custom_vjp` that calls itself squares in size with each order, until XLA aborts."""
    for eqn in equations(jaxpr):
        size = sum(aval_of(var).size for var in eqn.outvars) if eqn.primitive.name == "custom_vjp_call" else 0
        if size > _MAX_ADJOINT_SIZE:
            raise ValueError(
                "The function has a `custom_vjp` that calls itself, as that of `jax.experimental.ode.odeint` does, "
                f"and at this `order` it would need {size:.1e} numbers. Lower the order: 2 often works, though not "
                "for `optim.minimize`. Or solve ODEs with Diffrax, and pass it `adjoint=diffrax.ForwardMode()` "
                "unless you need reverse mode, as the line search does."
            )


def _trace(name: str, function: Function, values: list[Any], varying: list[bool], dim: int) -> core.ClosedJaxpr:
    """The jaxpr from all the operands, and `dim` tangents of each varying one, to the results' tangents."""

    def push(route: Callable[..., list[Any]], values: list[Any], tangents: list[Any]) -> list[Any]:
        return route(of_varying(function, values, varying), list(itertools.compress(values, varying)), tangents)

    tangents = [jnp.broadcast_to(x, (dim, *x.shape)) for x in itertools.compress(values, varying)]
    errors = []
    for route in (_forward, _transposed_reverse, _reverse_jacobian):
        try:
            derivative = jax.make_jaxpr(functools.partial(push, route))(values, tangents)
        except Exception as error:  # Rules raise whatever they like.
            errors.append(error)
            continue
        # Forward mode on a `custom_vjp` traces without complaint, and fails only when it is run.
        if not contains(derivative.jaxpr, "custom_lin"):
            if route is _reverse_jacobian:
                _check_adjoints(derivative.jaxpr)
            return derivative
    raise NoDerivativeError(
        f"`f` uses `{name}`, which JAX cannot differentiate to this `order` ({errors[0] if errors else 'no rule'}). "
        "Give it a `jax.custom_jvp` rule written with differentiable operations, or lower the order."
    ) from (errors[0] if errors else None)
