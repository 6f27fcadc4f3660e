"""A hashable value that is equal for jaxprs that compute the same thing."""

from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core


class _Identity:
    """Compares by identity, and keeps the object alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def _number(value: Any) -> Hashable:
    if isinstance(value, jax.Array) or np.size(value) > 64:
        return _Identity(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _parameter(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return fingerprint(value.jaxpr), tuple(map(_number, value.consts))
    if isinstance(value, core.Jaxpr):
        return fingerprint(value)
    if isinstance(value, tuple):
        return tuple(map(_parameter, value))
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def fingerprint(jaxpr: core.Jaxpr) -> Hashable:
    """Everything in `jaxpr` but the names of its variables and the values of its own constants."""
    numbers: dict[Any, int] = {}

    def atom(var: Any) -> Hashable:
        identity = _number(var.val) if isinstance(var, core.Literal) else numbers.setdefault(var, len(numbers))
        return identity, var.aval

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (
            eqn.primitive,
            tuple(map(atom, [*eqn.invars, *eqn.outvars])),
            tuple((name, _parameter(value)) for name, value in sorted(eqn.params.items())),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, equations, tuple(map(atom, jaxpr.outvars))
