"""What the interpreter holds for a variable: a series, perhaps in a form that is cheaper or that says more."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from taylorjax.differentiation.rules.roots import Root
from taylorjax.differentiation.series.algebra import Algebra, Series
from taylorjax.differentiation.series.layouts import algebra_for
from taylorjax.differentiation.series.narrow import Variables, widened
from taylorjax.differentiation.series.ridge import Direction, Ridge
from taylorjax.differentiation.series.sparse_product import take_rows

# Each set of variables has its own tables, and widening costs a pass. Measured on the derivatives benchmark.
_MOST_VARIABLES, _LARGEST_SHARE = 12, 0.7


def _narrow(variables: Collection[int], algebra: Algebra) -> Variables | None:
    """Those variables, if a series in them alone is worth having."""
    is_large = algebra.order > 2 or (algebra.order == 2 and algebra.dim > _MOST_VARIABLES)
    is_worth_it = is_large and not algebra.is_compact
    is_worth_it &= 0 < len(variables) <= min(_MOST_VARIABLES, _LARGEST_SHARE * algebra.dim)
    return tuple(sorted(variables)) if is_worth_it else None


class Value(NamedTuple):
    series: Series
    direction: Direction | None = None  # if so, `series` is the profile of a ridge
    root: Root | None = None
    variables: Variables | None = None  # if so, the series, or the ridge's direction, is in these alone
    inputs: np.ndarray | None = None  # for a part of the point itself: which variable each element is

    @property
    def value(self) -> Any:
        return self.series.value

    @property
    def form(self) -> Series | Ridge:
        return self.series if self.direction is None else Ridge(self.direction, self.series)

    def within(self, variables: Variables | None, algebra: Algebra) -> "Value":
        """With a series in these variables, which include its own. `algebra` is that of them all."""
        if self.variables in (variables, None):
            return self
        assert self.variables is not None
        places = tuple(map(variables.index, self.variables)) if variables else self.variables
        dim = len(variables) if variables else algebra.dim
        return Value(widened(self.spread(algebra.order), places, dim, algebra.order), variables=variables)

    def as_part_of_point(self, inputs: np.ndarray, algebra: Algebra) -> "Value":
        variables = _narrow(np.unique(inputs).tolist(), algebra)
        if variables in (self.variables, None):
            return self._replace(inputs=inputs)
        rows = np.searchsorted(self.variables, variables) if self.variables else np.array(variables)  # type: ignore[call-overload]
        block = take_rows(self.series.blocks[0], rows.astype(np.int32))
        return Value(Series(self.value, (block,)), variables=variables, inputs=inputs)

    def spread(self, order: int) -> Series:
        """In its own variables."""
        if self.direction is None:
            return self.series
        return self.series._replace(blocks=Ridge(self.direction, self.series).spread(algebra_for(1, order)).blocks)

    def plain(self, algebra: Algebra) -> Series:
        return self.within(None, algebra).spread(algebra.order)

    def bare(self, algebra: Algebra) -> Series:
        """Without `beside`."""
        return self.plain(algebra).at(self.value)

    def at(self, value: Any) -> "Value":
        return self._replace(series=self.series._replace(value=value))


def in_common_variables(operands: Sequence[Value], algebra: Algebra) -> tuple[list[Value], Algebra, Variables | None]:
    """Restrict the operands to the variables that they depend on.

    Returns:
        The restricted operands, the algebra of those variables, and the variables, or None if they are all.
    """
    owns = [x.variables for x in operands if x.series.blocks]
    variables = None if None in owns else _narrow(set().union(*filter(None, owns)), algebra)
    operands = [x.within(variables, algebra) if x.series.blocks else x for x in operands]
    return operands, algebra_for(len(variables), algebra.order) if variables else algebra, variables


def at_point(x: Series) -> Value:
    """The argument of f. In several variables its seed is diagonal."""
    return Value(x, inputs=np.arange(len(x.value)) if len(x.blocks[0]) > 1 else None)
