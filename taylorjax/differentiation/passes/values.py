"""`Value`, which the interpreter holds for each variable: a series, possibly in a cheaper form."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from taylorjax.differentiation.rules.roots import Root
from taylorjax.differentiation.series.algebra import Algebra, Series
from taylorjax.differentiation.series.layouts import algebra_for
from taylorjax.differentiation.series.narrow import Variables, widened
from taylorjax.differentiation.series.ridge import Direction, Ridge
from taylorjax.differentiation.series.sparse_product import take_rows

# A series is restricted to a subset of the variables only if the subset has at most this many, and this fraction of
# them all. Each subset needs its own index tables, and widening the series again costs a pass over it. Measured on the
# derivatives benchmark.
_MAX_VARIABLES, _MAX_VARIABLE_FRACTION = 12, 0.7


def _restricted_variables(variables: Collection[int], algebra: Algebra) -> Variables | None:
    """The sorted `variables` if it pays to restrict a series to them, and otherwise None."""
    is_large = algebra.order > 2 or (algebra.order == 2 and algebra.dim > _MAX_VARIABLES)
    is_worth_it = is_large and not algebra.is_compact
    is_worth_it &= 0 < len(variables) <= min(_MAX_VARIABLES, _MAX_VARIABLE_FRACTION * algebra.dim)
    return tuple(sorted(variables)) if is_worth_it else None


class Value(NamedTuple):
    """A series, with what the interpreter knows of its structure. `plain` converts it to an ordinary `Series`."""

    series: Series
    direction: Direction | None = None  # if set, `series` is in one variable, this linear form (see `ridge.py`)
    root: Root | None = None  # set if the value is a multiple of a square root
    variables: Variables | None = None  # if set, `series` or `direction` is in these variables alone
    inputs: np.ndarray | None = None  # for a slice of f's argument: the index of the variable that each element is

    @property
    def value(self) -> Any:
        return self.series.value

    @property
    def form(self) -> Series | Ridge:
        return self.series if self.direction is None else Ridge(self.direction, self.series)

    def within(self, variables: Variables | None, algebra: Algebra) -> "Value":
        """Re-express this value in `variables`, which must include its own. None means all the variables.

        `algebra` is the algebra of all the variables.
        """
        if self.variables in (variables, None):
            return self
        assert self.variables is not None
        places = tuple(map(variables.index, self.variables)) if variables else self.variables
        dim = len(variables) if variables else algebra.dim
        return Value(widened(self.own_series(algebra.order), places, dim, algebra.order), variables=variables)

    def as_input_slice(self, inputs: np.ndarray, algebra: Algebra) -> "Value":
        """Mark this value as the elements `inputs` of f's argument, and restrict it to those variables if that pays."""
        variables = _restricted_variables(np.unique(inputs).tolist(), algebra)
        if variables in (self.variables, None):
            return self._replace(inputs=inputs)
        rows = np.searchsorted(self.variables, variables) if self.variables else np.array(variables)  # type: ignore[call-overload]
        block = take_rows(self.series.blocks[0], rows.astype(np.int32))
        return Value(Series(self.value, (block,)), variables=variables, inputs=inputs)

    def own_series(self, order: int) -> Series:
        """The series in this value's own `variables`, with any ridge multiplied out."""
        if self.direction is None:
            return self.series
        return self.series._replace(
            blocks=Ridge(self.direction, self.series).multiplied_out(algebra_for(1, order)).blocks
        )

    def plain(self, algebra: Algebra) -> Series:
        """The ordinary series in all the variables."""
        return self.within(None, algebra).own_series(algebra.order)

    def without_nearby(self, algebra: Algebra) -> Series:
        """The ordinary series in all the variables, without `nearby`."""
        return self.plain(algebra).at(self.value)

    def at(self, value: Any) -> "Value":
        return self._replace(series=self.series._replace(value=value))


def in_common_variables(operands: Sequence[Value], algebra: Algebra) -> tuple[list[Value], Algebra, Variables | None]:
    """Restrict the operands to the variables that they depend on.

    Returns:
        The restricted operands, the algebra of those variables, and the variables, or None if they are all.
    """
    own_variables = [x.variables for x in operands if x.series.blocks]
    variables = (
        None if None in own_variables else _restricted_variables(set().union(*filter(None, own_variables)), algebra)
    )
    operands = [x.within(variables, algebra) if x.series.blocks else x for x in operands]
    return operands, algebra_for(len(variables), algebra.order) if variables else algebra, variables


def at_point(x: Series) -> Value:
    """Wrap the argument of f as a `Value`. In several variables its seed must be diagonal: element i is variable i."""
    return Value(x, inputs=np.arange(len(x.value)) if len(x.blocks[0]) > 1 else None)
