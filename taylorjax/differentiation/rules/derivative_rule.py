"""The series of any operation, from its own first-derivative rule.

∂ᵢy = J(x) ∂ᵢx. Expanding that to order n − 1 gives y to order n. This also is how a `custom_jvp` or
`custom_vjp` is obeyed.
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
    """For every α below `order` and every i: the row of α + eᵢ among the blocks, and αᵢ + 1."""
    return multiindex.raised_rows(dim, order - 1) - 1, multiindex.indices(dim, order - 1) + 1


def _gradient(algebra: Algebra, lower: Algebra, x: Series) -> Series:
    """The partial derivatives, along a new leading axis."""
    rows = algebra.rows(x)
    sources, powers = _gradient_table(algebra.dim, algebra.degree(x))
    partials = rows[sources]
    partials *= as_column(powers, partials)
    return lower.from_rows(partials[0], partials[1:])


def antiderivative(algebra: Algebra, value: jax.Array, gradient: Series) -> Series:
    """The inverse of `_gradient`."""
    partials = jnp.concatenate([gradient.value[None], *gradient.blocks])
    levels = [multiindex.level(algebra.dim, k + 1) for k in range(multiindex.order_of(algebra.dim, len(partials)) + 1)]
    parents = np.concatenate([here.parent + multiindex.count(algebra.dim, k - 1) for k, here in enumerate(levels)])
    rows = partials[parents, np.concatenate([here.last for here in levels])]
    return algebra.from_rows(value, rows / as_column(np.concatenate([here.last_power for here in levels]), rows))


def _lowered(algebra: Algebra, lower: Algebra, x: Series, scope: Scope) -> Series:
    """`x` to a lower order. Always the same object, so that equal operations on it can be matched."""
    key = "lowered", lower, tuple(map(Identity, x.blocks))
    if x.blocks and key not in scope.memo:
        scope.memo[key] = lower.from_rows(x.value, algebra.rows(x)).blocks
    return x._replace(blocks=scope.memo.get(key, ()))


def _is_linear(rule: Pushforward, operands: Sequence[Series]) -> bool:
    """Whether the Jacobian is constant: it reads no result, and no operand that varies."""
    jaxpr = rule.jaxpr.jaxpr
    varying = list(itertools.compress(jaxpr.invars, (x.varies for x in operands)))
    return not rule.reread and not any(reached(jaxpr, varying))


def _by_gradient(op: Operation, rule: Pushforward, operands: Sequence[Series], bare: list[Series]) -> list[Series]:
    """The series of the moving results."""
    values = [y.value for y in bare]
    algebra, lower = op.algebra, algebra_for(op.algebra.dim, op.algebra.order - 1, op.algebra.is_compact)
    primals = [_lowered(algebra, lower, x, op.scope) for x in operands]
    gradients = [_gradient(algebra, lower, x) for x in operands if x.blocks]
    derivative = jax.make_jaxpr(rule)([x.value for x in primals], values, [x.value for x in gradients])
    if rule.reread and is_special_function(op.eqn):
        # The rules of special functions that read their own result are recurrences, which can cancel anywhere.
        op.scope.note(Diagnostic.RATE, jnp.inf)

    def integrated(results: Sequence[Series], scope: Scope) -> list[Series]:
        slopes = op.interpret(lower, derivative, [*primals, *results, *gradients], scope)
        return [antiderivative(algebra, values[i], slope) for i, slope in zip(rule.moving, slopes)]

    def improved(known: list[Series], scope: Scope) -> list[Series]:
        blocks = {i: _lowered(algebra, lower, y, scope).blocks for i, y in zip(rule.moving, known)}
        return integrated([y._replace(blocks=blocks.get(i, ())) for i, y in enumerate(bare)], scope)

    if set(rule.reread).isdisjoint(rule.moving) or lower.order == 0:
        return integrated(bare, op.scope)
    # Loops within loops would take order! passes where rules call each other.
    if algebra.is_compact and not op.scope.is_iterating:
        # Picard iteration: each pass makes one more degree exact.
        return op.iterate(improved, [Series(values[i]) for i in rule.moving], algebra.order)
    needs = tuple(Need.SERIES if i in rule.reread else Need.VALUE for i in range(len(values)))
    again = jax.make_jaxpr(op.bind)(*(x.value for x in primals))
    return integrated(op.interpret(lower, again, primals, op.scope, needs), op.scope)


def expand(op: Operation, operands: Sequence[Series], bare: list[Series]) -> list[Series]:
    """The series of the results. `bare` has their values, at the point and beside it."""
    arguments, values = [x.value for x in operands], [y.value for y in bare]
    wanted = [i for i, need in enumerate(op.needs) if need == Need.SERIES]
    rule = pushforward(op.eqn, arguments, [bool(x.blocks) for x in operands], wanted, op.scope.rules)
    if not rule.moving:
        return list(map(Series, values))
    if op.scope.is_dry_run:
        moved = [op.algebra.full(Series(values[i])) for i in rule.moving]
    elif _is_linear(rule, operands):
        blocks = zip(*(x.blocks for x in align([x for x in operands if x.blocks])))
        moved = [Series(None, each) for each in zip(*(rule(arguments, values, rows) for rows in blocks))]
    else:
        moved = _by_gradient(op, rule, operands, bare)
    results = dict(zip(rule.moving, moved))
    return [results[i].at(value) if i in results else Series(value) for i, value in enumerate(values)]
