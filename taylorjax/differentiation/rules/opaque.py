"""The fallback for operations with no series rule, which are expanded through their derivative rules.

These include custom rules, factorisations, callbacks and the primitives of other packages.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation.rules import derivative_rule, lineax_solve, ties
from taylorjax.differentiation.rules.operation import Need, Operation
from taylorjax.differentiation.rules.scope import Diagnostic
from taylorjax.differentiation.series.algebra import Series
from taylorjax.program import custom_rules
from taylorjax.program.jaxprs import body_of, called_jaxpr, contains, is_inexact
from taylorjax.program.primitives import CALLBACKS, CUSTOM_CALLS, decomposition

# These may fail or never end at a point other than the caller's, so they are not run at the nearby point.
_UNSAFE_NEARBY = ("while", *CALLBACKS)
# For each factorisation, the index of the result that holds the eigenvalues or singular values.
_SPECTRUM_INDEX = {"eigh": 1, "eig": 0, "svd": 0}


def _nearby_attacher(op: Operation, operands: Sequence[Series]) -> Callable[[list[Series]], list[Series]]:
    """Return a function that attaches to each result its `Series.nearby`, its value a small step along the ray."""
    name, side = op.eqn.primitive.name, op.scope.side
    if side is None or all(x.nearby is None for x in operands) or not any(map(is_inexact, op.eqn.outvars)):
        return list
    is_custom = name in CUSTOM_CALLS
    if op.eqn.effects or name in _UNSAFE_NEARBY or (is_custom and contains(body_of(op.eqn), *_UNSAFE_NEARBY)):
        return lambda ys: [y.with_nearby(ties.predicted_nearby(op.algebra, side, y)) if y.blocks else y for y in ys]
    is_faithful = all(x.is_faithful for x in operands)
    if is_custom:
        # The custom rule replaces the body, so a guard inside the body does not count as a tie.
        scope = op.scope.inner(side=side._replace(is_followed=np.False_, is_jittered=None), recordable=set())
        inputs, needs = [x.without_blocks() for x in operands], (Need.VALUE,) * len(op.needs)
        nearby_values = [y.nearby_value for y in op.interpret(op.algebra, called_jaxpr(op.eqn), inputs, scope, needs)]
        is_faithful &= custom_rules.is_built_in(op.eqn)
    else:
        nearby_values = op.bind(*(x.nearby_value for x in operands))
    return lambda ys: [y.with_nearby(nearby, is_faithful and bool(y.blocks)) for y, nearby in zip(ys, nearby_values)]


def _has_repeats(spectrum: jax.Array) -> jax.Array:
    return jnp.sum(spectrum[..., None] == spectrum[..., None, :], axis=-1) > 1


def rule(op: Operation, *operands: Series) -> list[Series]:
    name = op.eqn.primitive.name
    if simpler := decomposition(op.eqn):
        return op.lift(simpler, *operands)
    values = op.values(operands)
    if custom_rules.is_built_in(op.eqn):
        # Jitter only JAX's special functions. Anything else may be an exact operation on a counter or a time.
        values = list(map(op.scope.jittered, values))
    attach_nearby = _nearby_attacher(op, operands)
    value_only = attach_nearby(list(map(Series, values)))
    if op.need < Need.SERIES or not any(x.blocks for x in operands):
        return value_only
    results = lineax_solve.series(op, operands, values) or derivative_rule.expand(op, operands, value_only)
    if name in _SPECTRUM_INDEX:
        spectrum = results[_SPECTRUM_INDEX[name]].value
        op.scope.record(Diagnostic.UNRESOLVED_TIE, _has_repeats(spectrum) | ((spectrum == 0) & (name == "svd")))
    return attach_nearby(results)
