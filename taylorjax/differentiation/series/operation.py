"""What a rule gets to know about the equation that it expands."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax.extend import core

from taylorjax.differentiation.series.algebra import Algebra, Series


class Interpreter(Hashable, Protocol):
    def __call__(
        self,
        algebra: Algebra,
        jaxpr: Any,
        operands: Sequence[Series],
        wanted: tuple[bool, ...] | None = None,
        memo: "Memo | None" = None,
    ) -> list[Series]:
        """Run a jaxpr on series. Outputs that are not `wanted` may come back as bare values."""


# Results already traced, for reuse within one trace. The body of a loop or branch starts its own.
Memo = dict[Hashable, Any]


CALLS = frozenset(["jit", "remat2", "checkpoint", "closed_call", "core_call", "eval_jaxpr"])


def aval_of(var: Any) -> Any:
    """Its shape and dtype."""
    return var.aval


def called_jaxpr(eqn: core.JaxprEqn) -> Any:
    return eqn.params["jaxpr" if "jaxpr" in eqn.params else "call_jaxpr"]


def bind(eqn: core.JaxprEqn, *values: Any) -> list[Any]:
    """The original operation on plain arrays."""
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*values, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def is_inexact(var: Any) -> bool:
    return hasattr(var.aval, "dtype") and jax.dtypes.issubdtype(var.aval.dtype, jnp.inexact)


def open_jaxpr(jaxpr: Any) -> tuple[core.Jaxpr, Sequence[Any]]:
    """A jaxpr and its constants. Releases of JAX differ in whether those come as one object."""
    return (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, core.ClosedJaxpr) else (jaxpr, ())


@dataclasses.dataclass(frozen=True)
class Operation:
    eqn: core.JaxprEqn
    algebra: Algebra
    wanted: tuple[bool, ...]
    interpret: Interpreter
    memo: Memo

    def bind(self, *values: Any) -> list[Any]:
        return bind(self.eqn, *values)

    def values(self, operands: Sequence[Series]) -> list[Any]:
        return self.bind(*(x.value for x in operands))

    def lift(self, function: Callable[..., Any], *operands: Series) -> list[Series]:
        """Expand a JAX function that stands in for this operation."""
        return self.interpret(self.algebra, jax.make_jaxpr(function)(*(x.value for x in operands)), operands)


Rule = Callable[..., list[Series]]
