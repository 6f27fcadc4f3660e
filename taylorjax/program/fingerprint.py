"""Hashable values that are equal only for jaxprs that compute the same thing."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core, linear_util

from taylorjax.program import custom_rules
from taylorjax.program.jaxprs import Atom, open_jaxpr

# Constants up to this size are compared by content.
SMALL = 64


class Identity:
    """Compares by identity, and keeps the object alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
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


def _content(value: Any) -> Hashable:
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def constant(value: Any) -> Hashable:
    """For use within one trace, during which no array changes."""
    return Identity(value) if isinstance(value, jax.Array) or np.size(value) > SMALL else _content(value)


def is_small(value: Any) -> bool:
    """Is this a constant that is compared by content?"""
    is_opaque = isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended)
    return not is_opaque and value.size <= SMALL and getattr(value, "is_fully_addressable", True)


def _parameter(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr) and value.consts:
        # A NumPy array can be refilled, so a large one is known by the jaxpr that JAX itself caches it in.
        if not all(map(is_small, value.consts)):
            return Identity(value)
        return fingerprint(value.jaxpr), tuple(map(_content, value.consts))
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        return fingerprint(open_jaxpr(value)[0])
    if isinstance(value, tuple):
        return tuple(map(_parameter, value))
    if isinstance(value, float | complex | np.inexact):
        return _content(value)  # 0.0 == -0.0
    return (value.__class__, value) if is_hashable(value) else Identity(value)


def operation(eqn: core.JaxprEqn, is_one_trace: bool = False) -> Hashable:
    """What `eqn` does with its operands.

    A user's rule may read something that changes, so it is known by its function only within one trace.
    """
    params, origin = eqn.params, custom_rules.origin(eqn)
    if origin and (is_one_trace or custom_rules.is_built_in(eqn)):
        params = {name: value for name, value in params.items() if not _is_wrapped(value)}
        params["rule"] = Identity(origin.rule), origin.static_arguments, origin.batch_axes
    return eqn.primitive, repr(eqn.ctx), tuple((name, _parameter(value)) for name, value in sorted(params.items()))


def _is_wrapped(value: object) -> bool:
    return isinstance(value, linear_util.WrappedFun) or callable(value)


def fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    """Everything in `jaxpr` but the names of its variables and the values of its own constants."""
    numbers: dict[Atom, int] = {}

    def atom(var: Atom) -> Hashable:
        identity = _content(var.val) if isinstance(var, core.Literal) else numbers.setdefault(var, len(numbers))
        return identity, var.aval

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple((operation(eqn), tuple(map(atom, [*eqn.invars, *eqn.outvars]))) for eqn in jaxpr.eqns)
    return inputs, equations, tuple(map(atom, jaxpr.outvars))
