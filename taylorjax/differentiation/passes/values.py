"""What the interpreter holds for a variable: a series, perhaps in a form that is cheaper or that says more."""

from typing import Any, NamedTuple

from taylorjax.differentiation.rules.roots import Root
from taylorjax.differentiation.series.algebra import Algebra, Series
from taylorjax.differentiation.series.packed import algebra_for
from taylorjax.differentiation.series.ridge import Direction, Ridge


class Value(NamedTuple):
    series: Series
    direction: Direction | None = None  # if so, `series` is the profile of a ridge
    root: Root | None = None

    @property
    def value(self) -> Any:
        return self.series.value

    @property
    def form(self) -> Series | Ridge:
        return self.series if self.direction is None else Ridge(self.direction, self.series)

    def plain(self, algebra: Algebra) -> Series:
        if self.direction is None:
            return self.series
        spread = Ridge(self.direction, self.series).spread(algebra_for(1, algebra.order))
        return self.series._replace(blocks=spread.blocks)

    def bare(self, algebra: Algebra) -> Series:
        """Without `beside`."""
        return self.plain(algebra).at(self.value)

    def at(self, value: Any) -> "Value":
        return self._replace(series=self.series._replace(value=value))
