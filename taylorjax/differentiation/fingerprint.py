"""A hashable value that is equal for jaxprs that compute the same thing."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core, linear_util


class _Identity:
    """Compares by identity, and keeps the object alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def constant(value: Any) -> Hashable:
    """Small NumPy values compare by content, and all others by identity."""
    if isinstance(value, jax.Array) or np.size(value) > 64:
        return _Identity(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _parameter(value: Any, rules_by_source: bool) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return fingerprint(value.jaxpr, rules_by_source), tuple(map(constant, value.consts))
    if isinstance(value, core.Jaxpr):
        return fingerprint(value, rules_by_source)
    if isinstance(value, tuple):
        return tuple(_parameter(item, rules_by_source) for item in value)
    if rules_by_source and isinstance(value, linear_util.WrappedFun):
        return value.debug_info.func_src_info
    return (type(value), value) if is_hashable(value) else _Identity(value)


def fingerprint(jaxpr: core.Jaxpr, rules_by_source: bool = False) -> Hashable:
    """Everything in `jaxpr` but the names of its variables and the values of its own constants.

    Custom derivative rules are wrapped anew by every trace. They compare by identity unless `rules_by_source`.
    """
    numbers: dict[Any, int] = {}

    def atom(var: Any) -> Hashable:
        identity = constant(var.val) if isinstance(var, core.Literal) else numbers.setdefault(var, len(numbers))
        return identity, var.aval

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (
            eqn.primitive,
            tuple(map(atom, [*eqn.invars, *eqn.outvars])),
            tuple((name, _parameter(value, rules_by_source)) for name, value in sorted(eqn.params.items())),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, equations, tuple(map(atom, jaxpr.outvars))
