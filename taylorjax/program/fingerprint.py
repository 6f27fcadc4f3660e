"""Cache keys for jaxprs: hashable values that are equal only if the jaxprs compute the same thing."""

from collections.abc import Hashable

import jax
import numpy as np
from jax.extend import core, linear_util
from jax.typing import ArrayLike

from taylorjax.program import custom_rules
from taylorjax.program.jaxprs import Atom, open_jaxpr

# Constants with up to this many elements are compared by content, and larger ones by identity.
_MAX_SIZE_BY_CONTENT = 64


class Identity:
    """A key that compares `value` by identity, and keeps it alive so that its id is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and other.value is self.value


def is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _content(value: ArrayLike) -> Hashable:
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def constant(value: ArrayLike) -> Hashable:
    """A key for an array. It may compare by identity, so it is valid only within one trace, when no array changes."""
    return Identity(value) if isinstance(value, jax.Array) or np.size(value) > _MAX_SIZE_BY_CONTENT else _content(value)


def is_small(value: jax.Array | np.ndarray) -> bool:
    """Whether this constant is small and concrete enough to be compared by content."""
    is_opaque = isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
    return not is_opaque and value.size <= _MAX_SIZE_BY_CONTENT and getattr(value, "is_fully_addressable", True)


def _parameter(value: object) -> Hashable:
    if isinstance(value, core.ClosedJaxpr) and value.consts:
        # A NumPy array can be overwritten in place, so a large one is identified by the cached jaxpr that holds it.
        if not all(map(is_small, value.consts)):
            return Identity(value)
        return fingerprint(value.jaxpr), tuple(map(_content, value.consts))
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        return fingerprint(open_jaxpr(value)[0])
    if isinstance(value, tuple):
        return tuple(map(_parameter, value))
    if isinstance(value, float | complex | np.inexact):
        return _content(value)  # by bytes, since 0.0 == -0.0
    return (value.__class__, value) if is_hashable(value) else Identity(value)


def operation(eqn: core.JaxprEqn, is_one_trace: bool = False) -> Hashable:
    """A key for what `eqn` does with its operands: its primitive, context and parameters.

    A user's custom rule may read state that changes between traces. So two uses of it have equal keys only if
    `is_one_trace`, the caller's promise that the keys are compared within one trace.
    """
    params, origin = eqn.params, custom_rules.origin(eqn)
    if origin and (is_one_trace or custom_rules.is_built_in(eqn)):
        params = {name: value for name, value in params.items() if not _is_wrapped(value)}
        params["rule"] = Identity(origin.rule), origin.static_arguments, origin.batch_axes
    return eqn.primitive, repr(eqn.ctx), tuple((name, _parameter(value)) for name, value in sorted(params.items()))


def _is_wrapped(value: object) -> bool:
    return isinstance(value, linear_util.WrappedFun) or callable(value)


def fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    """A key for everything in `jaxpr` except the names of its variables and the values of its top-level constants."""
    numbers: dict[Atom, int] = {}

    def atom(var: Atom) -> Hashable:
        identity = _content(var.val) if isinstance(var, core.Literal) else numbers.setdefault(var, len(numbers))
        return identity, var.aval

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple((operation(eqn), tuple(map(atom, [*eqn.invars, *eqn.outvars]))) for eqn in jaxpr.eqns)
    return inputs, equations, tuple(map(atom, jaxpr.outvars))
