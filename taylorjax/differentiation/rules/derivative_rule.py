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

from taylorjax.differentiation.rules.operation import Need, Operation
from taylorjax.differentiation.rules.scope import Scope
from taylorjax.differentiation.series.algebra import Algebra, Series, as_column
from taylorjax.differentiation.series.packed import algebra_for
from taylorjax.polynomials import multiindex
from taylorjax.tracing.fingerprint import Identity
from taylorjax.tracing.jaxprs import aval_of, bind, contains, equations, of_varying, reached

Function = Callable[..., list[jax.Array]]

# An ODE solve with this many results takes gigabytes.
_MAX_ADJOINT_SIZE = 30_000_000


class NoDerivativeError(TypeError):
    """An operation has no usable derivative rule."""


@functools.lru_cache(maxsize=256)
def _gradient_table(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """For every α below `order` and every i: the row of α + eᵢ among the blocks, and αᵢ + 1."""
    return multiindex.raised_rows(dim, order - 1) - 1, multiindex.indices(dim, order - 1) + 1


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


def _forward(function: Function, primals: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> list[jax.Array]:
    return jax.vmap(lambda *rows: jax.jvp(function, tuple(primals), rows)[1])(*tangents)


def _transposed_reverse(
    function: Function, primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
) -> list[jax.Array]:
    results, pull = jax.vjp(function, *primals)
    return jax.vmap(lambda *rows: jax.linear_transpose(pull, results)(rows)[0])(*tangents)


def _reverse_jacobian(
    function: Function, primals: Sequence[jax.Array], tangents: Sequence[jax.Array]
) -> list[jax.Array]:
    def along(jacobian: jax.Array, rows: jax.Array) -> jax.Array:
        return jax.vmap(lambda row: jnp.tensordot(jacobian, row, row.ndim, precision="highest"))(rows)

    jacobians = jax.jacrev(function, tuple(range(len(primals))))(*primals)
    return [functools.reduce(jnp.add, map(along, by_input, tangents)) for by_input in jacobians]


def _lowered(algebra: Algebra, lower: Algebra, x: Series, scope: Scope) -> Series:
    """`x` to one order less. Always the same object, so that a rule's calls of its own function can be matched."""
    key = "lowered", algebra, tuple(map(Identity, x.blocks))
    if x.blocks and key not in scope.memo:
        scope.memo[key] = lower.from_rows(x.value, algebra.rows(x)).blocks
    return x._replace(blocks=scope.memo.get(key, ()))


def expand(op: Operation, *operands: Series) -> list[Series]:
    algebra, scope, wanted = op.algebra, op.scope, [need == Need.SERIES for need in op.needs]
    lower = algebra_for(algebra.dim, algebra.order - 1)
    values, varying = [x.value for x in operands], [bool(x.blocks) for x in operands]

    def wanted_results(*arguments: Any) -> list[jax.Array]:
        return [result for result, want in zip(op.bind(*arguments), wanted) if want]

    derivative = _trace(op.eqn.primitive.name, wanted_results, values, varying, algebra.dim)
    primals = [_lowered(algebra, lower, x, scope) for x in operands]
    gradients = [_gradient(algebra, lower, x) for x in operands if x.blocks]
    slopes = zip(
        op.interpret(lower, derivative, primals + gradients, scope),
        reached(derivative.jaxpr, derivative.jaxpr.invars[len(operands) :]),
    )
    expanded = []
    for value, want in zip(op.bind(*values), wanted):
        slope, varies = next(slopes) if want else (None, False)
        expanded.append(antiderivative(algebra, value, slope) if slope and varies else Series(value))
    return expanded


def pushforward(
    eqn: core.JaxprEqn, values: list[jax.Array], tangents: Sequence[jax.Array | None], wanted: Sequence[bool]
) -> list[jax.Array] | None:
    """The tangents of the `wanted` results, which like the operands' have a leading axis; None if there is no rule."""
    varying, given = [each is not None for each in tangents], [each for each in tangents if each is not None]

    def function(*arguments: jax.Array) -> list[jax.Array]:
        return list(itertools.compress(bind(eqn, *arguments), wanted))

    try:
        return core.jaxpr_as_fun(_trace(eqn.primitive.name, function, values, varying, len(given[0])))(*values, *given)
    except NoDerivativeError:
        return None


def _check_adjoints(jaxpr: core.Jaxpr) -> None:
    """The Jacobian of a `custom_vjp` that calls itself squares in size with each order, until XLA aborts."""
    for eqn in equations(jaxpr):
        size = sum(aval_of(var).size for var in eqn.outvars) if eqn.primitive.name == "custom_vjp_call" else 0
        if size > _MAX_ADJOINT_SIZE:
            raise ValueError(
                f"`f` has a `custom_vjp` that calls itself, and at this `order` it would need {size:.1e} numbers. "
                "Lower the order, or give it a `custom_jvp`."
            )


def _trace(name: str, function: Function, values: list[jax.Array], varying: list[bool], dim: int) -> core.ClosedJaxpr:
    """The jaxpr from all the operands, and `dim` tangents of each varying one, to the results' tangents."""

    def push(
        route: Callable[..., list[jax.Array]], values: list[jax.Array], tangents: list[jax.Array]
    ) -> list[jax.Array]:
        return route(of_varying(function, values, varying), list(itertools.compress(values, varying)), tangents)

    tangents = [jax.lax.broadcast(x, (dim,)) for x in itertools.compress(values, varying)]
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
