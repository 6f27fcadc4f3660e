"""The static part of a traced function."""

from collections.abc import Hashable
from typing import Any

import jax
from jax.extend import core, linear_util

from taylorjax.program import custom_rules
from taylorjax.program.cpu.barriers import with_barriers
from taylorjax.program.fingerprint import fingerprint, is_small
from taylorjax.program.jaxprs import evaluate, has_wide_types, is_reference, x64_if


def _holds_objects(jaxpr: core.Jaxpr, is_cached_by_jax: bool = False) -> bool:
    """Does it hold large arrays, or functions that may? JAX keeps those functions anyway if an inner `jit` has them."""
    for eqn in jaxpr.eqns:
        values = jax.tree.leaves(list(eqn.params.values()))
        if any(isinstance(x, core.ClosedJaxpr) and not all(map(is_small, x.consts)) for x in values):
            return True
        has_function = any(isinstance(x, linear_util.WrappedFun) for x in values) or "callback" in eqn.params
        if has_function and not is_cached_by_jax and not custom_rules.is_built_in(eqn):
            return True
        is_inner = is_cached_by_jax or eqn.primitive.name == "jit"
        if any(_holds_objects(inner, is_inner) for inner in core.jaxprs_in_params(eqn.params)):
            return True
    return False


class Code:
    """A jaxpr that takes its constants as arguments. A constant that is a `jax.Ref` is given by its contents.

    One that holds objects of the user's is *private*: it equals no other, and what is compiled for it dies with it.
    """

    def __init__(self, traced: core.ClosedJaxpr) -> None:
        jaxpr = traced.jaxpr
        references = [is_reference(var) for var in jaxpr.constvars]
        self.reads_references = any(references)
        self.is_wide = has_wide_types(jaxpr)
        self.is_private = _holds_objects(jaxpr)
        self.key: Hashable = object() if self.is_private else fingerprint(jaxpr)
        self._hash = hash(self.key)

        def run(constants: list[Any], arguments: list[jax.Array]) -> list[jax.Array]:
            constants = [jax.new_ref(x) if is_one else x for x, is_one in zip(constants, references)]
            return jax.core.eval_jaxpr(with_barriers(jaxpr), constants, *arguments)

        constants, arguments = (
            [getattr(var.aval, "inner_aval", var.aval) for var in side] for side in (jaxpr.constvars, jaxpr.invars)
        )
        # Traced anew because a jaxpr can own its constants, which may be tracers.
        with jax.disable_jit(False), x64_if(self.is_wide):
            self.jaxpr = jax.make_jaxpr(run)(constants, arguments)

    def __call__(self, *arguments: Any) -> list[jax.Array]:
        return evaluate(self.jaxpr, *arguments)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and (other.key is self.key or other.key == self.key)
