"""Finds the Python function behind a `custom_jvp` or `custom_vjp` equation, by undoing JAX's wrappers.

JAX wraps a rule anew at every trace, so two calls of one function look unrelated. If a wrapper is not recognised,
`origin` returns None, and the rule is treated as different from every other.
"""

import inspect
import os
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend import core, linear_util

from taylorjax.program.jaxprs import body_of
from taylorjax.program.primitives import CUSTOM_CALLS

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
# The name of each of JAX's wrapper functions, and the closure variable that holds the wrapped function.
_WRAPPERS = {"memoized": "fn", "jvp_jaxpr_thunk": "jvp", "jvp": "jvp_jaxpr_fun", "new_bwd": "bwd"}
# JAX's transformations that only rearrange a rule's arguments and results, and so can be skipped.
_REARRANGING_TRANSFORMS = frozenset(["_flatten_jvp", "_handle_consts_in_bwd", "_prepend_input_cts"])


class Origin(NamedTuple):
    """The Python function that defines a custom rule, and how JAX has transformed it."""

    rule: Callable[..., object]
    static_arguments: tuple[Any, ...]
    batch_axes: tuple[tuple[int | None, ...], ...]  # the operands' axes for each `vmap`, outermost first
    arguments: Any  # for a `custom_vjp`, the tree structure of its operands, which come after any constants

    @property
    def arity(self) -> int | None:
        return None if self.arguments is None else self.arguments.num_leaves


def field_of(odeint: Origin) -> Callable[..., jax.Array]:
    """The vector field of an `odeint`, as a function of y, the time and the leaves of its further arguments."""
    return lambda *leaves: odeint.static_arguments[0](*odeint.arguments.unflatten(leaves))


def is_in_jax(code: types.CodeType) -> bool:
    return code.co_filename.startswith(JAX_FOLDER)


def _is_from_jax(function: object) -> bool:
    return isinstance(function, types.FunctionType) and is_in_jax(function.__code__)


def origin(eqn: core.JaxprEqn) -> Origin | None:
    """The origin of the equation's custom rule; None if it has no rule, or the rule cannot be unwrapped."""
    if eqn.primitive.name not in CUSTOM_CALLS:
        return None
    rule: Any = eqn.params.get("jvp_jaxpr_fun", eqn.params.get("bwd"))
    static: tuple[Any, ...] = ()
    axes: list[tuple[int | None, ...]] = []
    arguments: Any
    tree = None
    while True:
        if isinstance(rule, linear_util.WrappedFun):
            for transform, arguments in rule.transforms:
                if transform.__name__ == "_prepend_static_args":
                    static = tuple(each.val for each in arguments[0])
                elif transform.__name__ == "batch_custom_jvp_subtrace":
                    axes.append(tuple(arguments[-1]))
                elif transform.__name__ == "_flatten_bwd":
                    tree = arguments[0]
                elif transform.__name__ not in _REARRANGING_TRANSFORMS:
                    return None
            rule = rule.f
            continue
        held = inspect.getclosurevars(rule).nonlocals if _is_from_jax(rule) else {}
        inner = held.get(_WRAPPERS.get(getattr(rule, "__name__", ""), ""))
        if inner is None:
            return None if rule is None else Origin(rule, static, tuple(axes), tree)
        if "out_dim_dests" in held:
            axes.append(tuple(held["out_dim_dests"]))
        rule = inner


def is_built_in(eqn: core.JaxprEqn) -> bool:
    """Whether the equation is a call of a JAX function with a custom rule, and holds nothing of the user's."""
    found = origin(eqn)
    if found is None or not all(isinstance(x, int | float | str | tuple | None) for x in found.static_arguments):
        return False
    rule = inspect.unwrap(getattr(found.rule, "func", found.rule))
    if not _is_from_jax(rule):
        return False
    held = inspect.getclosurevars(rule).nonlocals
    # `defjvps` keeps one rule for each argument in a closure, and those may be the user's.
    return all(each is None or _is_from_jax(each) for each in held["jvps"]) if "jvps" in held else not held


def is_special_function(eqn: core.JaxprEqn) -> bool:
    """Whether the equation is a call of a function in `jax.scipy` that has a custom rule."""
    return is_built_in(eqn) and f"{os.sep}scipy{os.sep}" in body_of(eqn).debug_info.func_src_info
