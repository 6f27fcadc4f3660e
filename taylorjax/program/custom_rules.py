"""Which Python function is behind a `custom_jvp` or `custom_vjp` in a jaxpr.

JAX wraps a rule anew at every trace, so two calls of one function look unrelated. Where the wrapping is not
understood there is no origin, and the rule is then taken to be unlike any other.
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
# Each wrapper, and the variable in which it holds what it wraps.
_WRAPPERS = {"memoized": "fn", "jvp_jaxpr_thunk": "jvp", "jvp": "jvp_jaxpr_fun", "new_bwd": "bwd"}
_RESHAPING = frozenset(["_flatten_jvp", "_handle_consts_in_bwd", "_prepend_input_cts"])


class Origin(NamedTuple):
    rule: Any
    static_arguments: tuple[Any, ...]
    batch_axes: tuple[tuple[int | None, ...], ...]  # of the operands, for each `vmap` from the outermost in
    arguments: Any  # of a `custom_vjp`: the tree structure of its own operands, which come after any constants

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
                elif transform.__name__ not in _RESHAPING:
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
    """Is this the rule of one of JAX's own functions, which holds no function or array of the user's?"""
    found = origin(eqn)
    if found is None or not all(isinstance(x, int | float | str | tuple | None) for x in found.static_arguments):
        return False
    rule = inspect.unwrap(getattr(found.rule, "func", found.rule))
    if not _is_from_jax(rule):
        return False
    held = inspect.getclosurevars(rule).nonlocals
    # `defjvps` joins the rules of each argument in a closure.
    return all(each is None or _is_from_jax(each) for each in held["jvps"]) if "jvps" in held else not held


def is_special_function(eqn: core.JaxprEqn) -> bool:
    """Whether this is the rule of a function in `jax.scipy`."""
    return is_built_in(eqn) and f"{os.sep}scipy{os.sep}" in body_of(eqn).debug_info.func_src_info
