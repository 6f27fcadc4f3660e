"""What a rule gets to know about the equation that it expands."""

import dataclasses
import enum
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol

import jax
from jax.extend import core

from taylorjax import loops
from taylorjax.differentiation.rules.scope import Diagnostics, Scope, no_diagnostics
from taylorjax.differentiation.series.algebra import Algebra, Series
from taylorjax.program.jaxprs import AnyJaxpr, bind


class Need(enum.IntEnum):
    """How much of a variable the result depends on."""

    NOTHING = 0
    VALUE = 1
    DECISION = 2  # its series would help to break a tie, but is not worth a derivative rule
    SERIES = 3


class Interpreter(Hashable, Protocol):
    def __call__(
        self,
        algebra: Algebra,
        jaxpr: AnyJaxpr,
        operands: Sequence[Series],
        scope: Scope,
        needs: tuple[Need, ...] | None = None,
    ) -> list[Series]:
        """Run a jaxpr on series. By default it `needs` the series of every output."""


@dataclasses.dataclass(frozen=True)
class Operation:
    eqn: core.JaxprEqn
    algebra: Algebra
    needs: tuple[Need, ...]  # of each result
    interpret: Interpreter
    scope: Scope

    @property
    def need(self) -> Need:
        return max(self.needs, default=Need.VALUE)

    def bind(self, *values: Any) -> list[Any]:
        return bind(self.eqn, *values)

    def values(self, operands: Sequence[Series]) -> list[Any]:
        return self.bind(*(x.value for x in operands))

    def lift(self, function: Callable[..., Any], *operands: Any) -> list[Series]:
        """Expand a JAX function that stands in for this operation, on `Series` or the interpreter's own values."""
        traced = jax.make_jaxpr(function)(*(x.value for x in operands))
        return self.interpret(self.algebra, traced, operands, self.scope, (self.need,) * len(traced.out_avals))

    def iterate(
        self, step: Callable[[list[Series], Scope], list[Series]], start: list[Series], passes: int
    ) -> list[Series]:
        """Apply `step` so many times, in a loop, so that it is compiled once."""
        if passes == 1:
            return step(start, self.scope)

        def advance(state: tuple[list[Series], Diagnostics], _: None) -> tuple[tuple[list[Series], Diagnostics], None]:
            scope = self.scope.inner(is_iterating=True)
            return (list(map(self.algebra.full, step(state[0], scope))), scope.diagnostics()), None

        state = list(map(self.algebra.full, start)), no_diagnostics()
        (end, diagnostics), _ = loops.scan(advance, state, length=passes)
        self.scope.include(diagnostics)
        return end


Rule = Callable[..., list[Series]]
