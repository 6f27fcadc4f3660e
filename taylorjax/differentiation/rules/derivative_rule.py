"""The series of any operation, from its first-derivative (JVP) rule.

By the chain rule, ∂ᵢy = J(x) ∂ᵢx. Expanding the right side to order n − 1 and integrating gives y to order n. This is
also how a `custom_jvp` or `custom_vjp` is obeyed.
"""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation.rules.operation import Need, Operation
from taylorjax.differentiation.rules.pushforward import Pushforward, pushforward
from taylorjax.differentiation.rules.scope import Diagnostic, Scope
from taylorjax.differentiation.series.algebra import Algebra, Series, align, as_column
from taylorjax.differentiation.series.layouts import algebra_for
from taylorjax.polynomials import multiindex
from taylorjax.program.custom_rules import is_special_function
from taylorjax.program.fingerprint import Identity
from taylorjax.program.jaxprs import reached


@functools.lru_cache(maxsize=256)
def _gradient_table(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """For each multi-index α of degree below `order` and each i: the row of α + eᵢ in the blocks, and αᵢ + 1."""
    return multiindex.raised_rows(dim, order - 1) - 1, multiindex.indices(dim, order - 1) + 1


def _gradient(algebra: Algebra, lower: Algebra, x: Series) -> Series:
    """The series of the partial derivatives of `x`, in the algebra `lower`, stacked along a new leading axis."""
    rows = algebra.rows(x)
    sources, powers = _gradient_table(algebra.dim, algebra.degree(x))
    partials = rows[sources]
    partials *= as_column(powers, partials)
    return lower.from_rows(partials[0], partials[1:])


def antiderivative(algebra: Algebra, value: jax.Array, gradient: Series) -> Series:
    """The series with this `value` whose partial derivatives are `gradient`: the inverse of `_gradient`."""
    partials = jnp.concatenate([gradient.value[None], *gradient.blocks])
    levels = [multiindex.level(algebra.dim, k + 1) for k in range(multiindex.order_of(algebra.dim, len(partials)) + 1)]
    parents = np.concatenate([here.parent + multiindex.count(algebra.dim, k - 1) for k, here in enumerate(levels)])
    rows = partials[parents, np.concatenate([here.last for here in levels])]
    return algebra.from_rows(value, rows / as_column(np.concatenate([here.last_power for here in levels]), rows))


def _truncated(algebra: Algebra, lower: Algebra, x: Series, scope: Scope) -> Series:
    """Truncate `x` to the order of `lower`.

    Repeated calls return the same blocks, so that the interpreter can recognise equal operations on them by identity.
    """
    key = "lowered", lower, tuple(map(Identity, x.blocks))
    if x.blocks and key not in scope.memo:
        scope.memo[key] = lower.from_rows(x.value, algebra.rows(x)).blocks
    return x._replace(blocks=scope.memo.get(key, ()))


def _is_linear(rule: Pushforward, operands: Sequence[Series]) -> bool:
    """Whether the Jacobian is constant: the `rule` reads no result, and no operand that depends on x."""
    jaxpr = rule.jaxpr.jaxpr
    varying = list(itertools.compress(jaxpr.invars, (x.varies for x in operands)))
    return not rule.reread and not any(reached(jaxpr, varying))


def _by_gradient(
    op: Operation, rule: Pushforward, operands: Sequence[Series], value_only: list[Series]
) -> list[Series]:
    """The series of the results in `rule.with_tangent`, by integrating the series of their gradients."""
    values = [y.value for y in value_only]
    algebra, lower = op.algebra, algebra_for(op.algebra.dim, op.algebra.order - 1, op.algebra.is_compact)
    primals = [_truncated(algebra, lower, x, op.scope) for x in operands]
    gradients = [_gradient(algebra, lower, x) for x in operands if x.blocks]
    derivative = jax.make_jaxpr(rule)([x.value for x in primals], values, [x.value for x in gradients])
    if rule.reread and is_special_function(op.eqn):
        # A special function whose derivative reads its own result is expanded by a recurrence, which can suffer
        # cancellation anywhere. An infinite rate makes the audit measure the rounding error.
        op.scope.record(Diagnostic.RATE, jnp.inf)

    def integrated(results: Sequence[Series], scope: Scope) -> list[Series]:
        slopes = op.interpret(lower, derivative, [*primals, *results, *gradients], scope)
        return [antiderivative(algebra, values[i], slope) for i, slope in zip(rule.with_tangent, slopes)]

    def improved(known: list[Series], scope: Scope) -> list[Series]:
        blocks = {i: _truncated(algebra, lower, y, scope).blocks for i, y in zip(rule.with_tangent, known)}
        return integrated([y._replace(blocks=blocks.get(i, ())) for i, y in enumerate(value_only)], scope)

    if set(rule.reread).isdisjoint(rule.with_tangent) or lower.order == 0:
        return integrated(value_only, op.scope)
    # Iterate only at the outermost level: where rules call each other, nested loops would take order! passes.
    if algebra.is_compact and not op.scope.is_iterating:
        # Picard iteration: each pass makes one more degree exact.
        return op.iterate(improved, [Series(values[i]) for i in rule.with_tangent], algebra.order)
    needs = tuple(Need.SERIES if i in rule.reread else Need.VALUE for i in range(len(values)))
    again = jax.make_jaxpr(op.bind)(*(x.value for x in primals))
    return integrated(op.interpret(lower, again, primals, op.scope, needs), op.scope)


def expand(op: Operation, operands: Sequence[Series], value_only: list[Series]) -> list[Series]:
    """The series of the results. `value_only` holds their values and `nearby` values, with no blocks."""
    arguments, values = [x.value for x in operands], [y.value for y in value_only]
    wanted = [i for i, need in enumerate(op.needs) if need == Need.SERIES]
    rule = pushforward(op.eqn, arguments, [bool(x.blocks) for x in operands], wanted, op.scope.rules)
    if not rule.with_tangent:
        return list(map(Series, values))
    if op.scope.is_dry_run:
        expanded = [op.algebra.full(Series(values[i])) for i in rule.with_tangent]
    elif _is_linear(rule, operands):
        blocks = zip(*(x.blocks for x in align([x for x in operands if x.blocks])))
        expanded = [Series(None, each) for each in zip(*(rule(arguments, values, rows) for rows in blocks))]
    else:
        expanded = _by_gradient(op, rule, operands, value_only)
    results = dict(zip(rule.with_tangent, expanded))
    return [results[i].at(value) if i in results else Series(value) for i, value in enumerate(values)]
