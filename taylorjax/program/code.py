"""The static part of a traced function, which serves as the key of compilation caches."""

from collections.abc import Hashable

import jax
from jax.extend import core, linear_util
from jax.typing import ArrayLike

from taylorjax.program import custom_rules
from taylorjax.program.cpu.barriers import with_barriers
from taylorjax.program.fingerprint import fingerprint, is_small
from taylorjax.program.jaxprs import evaluate, has_wide_types, is_reference, x64_if


def _holds_user_objects(jaxpr: core.Jaxpr, is_cached_by_jax: bool = False) -> bool:
    """Whether the jaxpr refers to large arrays, or to Python functions that may close over some.

    Functions inside an inner `jit` do not count, since JAX's own cache keeps them alive anyway.
    """
    for eqn in jaxpr.eqns:
        values = jax.tree.leaves(list(eqn.params.values()))
        if any(isinstance(x, core.ClosedJaxpr) and not all(map(is_small, x.consts)) for x in values):
            return True
        has_function = any(isinstance(x, linear_util.WrappedFun) for x in values) or "callback" in eqn.params
        if has_function and not is_cached_by_jax and not custom_rules.is_built_in(eqn):
            return True
        is_inner = is_cached_by_jax or eqn.primitive.name == "jit"
        if any(_holds_user_objects(inner, is_inner) for inner in core.jaxprs_in_params(eqn.params)):
            return True
    return False


class Code:
    """A hashable jaxpr that takes its constants as arguments. For a constant `jax.Ref`, the argument is its contents.

    Two codes are equal if their jaxprs have the same structure. A code that holds the user's arrays or functions is
    *private*: it equals no other, and what is compiled for it is freed along with it.
    """

    def __init__(self, traced: core.ClosedJaxpr) -> None:
        jaxpr = traced.jaxpr
        references = [is_reference(var) for var in jaxpr.constvars]
        self.reads_references = any(references)
        self.is_wide = has_wide_types(jaxpr)
        self.is_private = _holds_user_objects(jaxpr)
        self.key: Hashable = object() if self.is_private else fingerprint(jaxpr)
        self._hash = hash(self.key)

        def run(constants: list[jax.Array | jax.Ref], arguments: list[jax.Array]) -> list[jax.Array]:
            constants = [jax.new_ref(x) if is_ref else x for x, is_ref in zip(constants, references)]
            return jax.core.eval_jaxpr(with_barriers(jaxpr), constants, *arguments)

        constants, arguments = (
            [getattr(var.aval, "inner_aval", var.aval) for var in side] for side in (jaxpr.constvars, jaxpr.invars)
        )
        # Trace again, because the original jaxpr can hold on to its constants, which may be tracers.
        with jax.disable_jit(False), x64_if(self.is_wide):
            self.jaxpr = jax.make_jaxpr(run)(constants, arguments)

    def __call__(self, *arguments: ArrayLike) -> list[jax.Array]:
        return evaluate(self.jaxpr, *arguments)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and (other.key is self.key or other.key == self.key)
