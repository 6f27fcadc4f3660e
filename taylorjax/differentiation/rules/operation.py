"""`Operation`, the context that a series rule receives with the equation that it expands."""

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
    """How much of a variable must be computed to give the results of its jaxpr."""

    NOTHING = 0
    VALUE = 1
    DECISION = 2  # its series would help to break a tie, but is not worth the cost of a derivative rule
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
        """Run a jaxpr on series. `needs` has an entry for each output, by default `Need.SERIES`."""


@dataclasses.dataclass(frozen=True)
class Operation:
    """One equation of a jaxpr, with everything besides its operands that a rule needs to expand it."""

    eqn: core.JaxprEqn
    algebra: Algebra
    needs: tuple[Need, ...]  # one for each result
    interpret: Interpreter
    scope: Scope

    @property
    def need(self) -> Need:
        return max(self.needs, default=Need.VALUE)

    def bind(self, *values: Any) -> list[Any]:
        return bind(self.eqn, *values)

    def values(self, operands: Sequence[Series]) -> list[Any]:
        """The operation's results at the expansion point."""
        return self.bind(*(x.value for x in operands))

    def lift(self, function: Callable[..., Any], *operands: Any) -> list[Series]:
        """Run a JAX function on series, as part of this operation. The operands are `Series` or `Value`s."""
        traced = jax.make_jaxpr(function)(*(x.value for x in operands))
        return self.interpret(self.algebra, traced, operands, self.scope, (self.need,) * len(traced.out_avals))

    def iterate(
        self, step: Callable[[list[Series], Scope], list[Series]], start: list[Series], passes: int
    ) -> list[Series]:
        """Apply `step` to `start` `passes` times, in a loop so that it is compiled only once."""
        if passes == 1:
            return step(start, self.scope)

        def advance(state: tuple[list[Series], Diagnostics], _: None) -> tuple[tuple[list[Series], Diagnostics], None]:
            scope = self.scope.inner(is_iterating=True)
            return (list(map(self.algebra.full, step(state[0], scope))), scope.diagnostics()), None

        state = list(map(self.algebra.full, start)), no_diagnostics()
        (end, diagnostics), _ = loops.scan(advance, state, length=passes)
        self.scope.merge(diagnostics)
        return end


# Takes an `Operation` and a `Series` for each operand, and gives a `Series` for each result.
Rule = Callable[..., list[Series]]
