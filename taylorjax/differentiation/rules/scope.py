"""What one pass through f needs to know beyond its operands, and what it finds out beyond its results."""

import dataclasses
import enum
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax.differentiation.series.algebra import Series


class Side(NamedTuple):
    """The ray a + t · h along which ties are broken, as they would fall for a small t > 0."""

    monomials: jax.Array  # h^α, from degree 1 up
    step: jax.Array  # the t at which `Series.beside` is taken
    is_followed: ArrayLike  # if not, a decision that could change a value falls as it does at a itself
    is_jittered: jax.Array | None = None  # if so, functions round their values otherwise, to show what that costs


class Diagnostic(enum.IntEnum):
    """What a pass reports beside its series. Each is the largest of some amount over all operations."""

    TIE = 0  # 1 if a decision ties at a, and not beside it
    CONE = 1  # 1 if a norm is 0
    RATE = 2  # 1 / the distance to the nearest singularity of an intermediate
    NEARNESS = 3  # how many times nearer than `Side.step` a decision in a loop is to flipping
    INACCURATE = 4
    NOT_CONVERGED = 5
    UNRESOLVED_TIE = 6  # 1 if there is one that no side breaks
    CUT = 7  # 1 if an argument crosses a branch cut at a. Unlike a tie, that leaves the series of one side intact.


Diagnostics = jax.Array  # one amount for each


def no_diagnostics() -> Diagnostics:
    return jnp.zeros(len(Diagnostic), jnp.float32)


@dataclasses.dataclass(eq=False)
class Scope:
    """One trace. The body of a loop or branch has its own, and hands its diagnostics out as a result."""

    side: Side | None  # None if f takes no decisions
    loop_weight: float = 0.0  # the factor for `Diagnostic.NEARNESS`
    is_dry_run: bool = False  # only the structure of the results matters
    is_screening: bool = False  # the pass only finds out whether there is a tie, and need not break it
    is_iterating: bool = False  # this is the body of a loop over the degrees
    sought: set[Diagnostic] = dataclasses.field(default_factory=set)  # by any scope of the pass; the rest need no code
    rules: dict[Hashable, Any] = dataclasses.field(default_factory=dict)  # the derivative rules traced in this pass
    memo: dict[Hashable, Any] = dataclasses.field(default_factory=dict, init=False)
    outcomes: list[jax.Array] = dataclasses.field(default_factory=list, init=False)  # of its decisions on series
    _noted: dict[Diagnostic, jax.Array] = dataclasses.field(default_factory=dict, init=False)
    _included: list[Diagnostics] = dataclasses.field(default_factory=list, init=False)

    def inner(self, **changes: Any) -> "Scope":
        return dataclasses.replace(self, **changes)

    @property
    def is_followed(self) -> Any:
        return np.False_ if self.side is None else self.side.is_followed

    def jittered(self, value: Any) -> Any:
        """Off by a rounding or two, which its own last bits pick, so that equal values stay equal."""
        if self.side is None or self.side.is_jittered is None or not jnp.issubdtype(value.dtype, jnp.inexact):
            return value
        info = jnp.finfo(value.dtype)
        bits = jax.lax.bitcast_convert_type(jnp.real(value), np.dtype(f"i{info.bits // 8}"))
        roundings = ((2 * (bits & 1) - 1) * (1 + (bits >> 1 & 1))).astype(info.dtype)
        return jnp.where(self.side.is_jittered, value * (1 + info.eps * roundings), value)

    def note(self, diagnostic: Diagnostic, amounts: ArrayLike) -> None:
        amounts = jax.lax.stop_gradient(jnp.asarray(amounts))
        largest = jnp.any(amounts) if amounts.dtype == bool else jnp.max(amounts, initial=0, where=amounts > 0)
        self._noted[diagnostic] = jnp.maximum(self._noted.get(diagnostic, np.float32(0)), largest.astype(jnp.float32))
        self.sought.add(diagnostic)

    def decided(self, outcome: jax.Array, *operands: Series) -> jax.Array:
        if any(x.blocks for x in operands):
            self.outcomes.append(jax.lax.stop_gradient(outcome))
        return outcome

    def include(self, diagnostics: Diagnostics) -> None:
        self._included.append(diagnostics)

    def diagnostics(self, *earlier: Diagnostics) -> Diagnostics:
        """Merged with any `earlier` ones."""
        parts = [*earlier, *self._included]
        if self._noted:
            parts.append(jnp.stack([self._noted.get(diagnostic, np.float32(0)) for diagnostic in Diagnostic]))
        return functools.reduce(jnp.maximum, parts) if parts else no_diagnostics()
