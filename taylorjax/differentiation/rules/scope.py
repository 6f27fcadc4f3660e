"""The settings of one pass through f on series, and the diagnostics that the pass collects."""

import dataclasses
import enum
import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax.differentiation.rules.pushforward import Pushforward
from taylorjax.differentiation.series.algebra import Series


class Side(NamedTuple):
    """The ray a + t · h out of the expansion point. A tie is broken as the decision would fall for a small t > 0."""

    monomials: jax.Array  # h^α for every multi-index α, from degree 1 up
    step: jax.Array  # the t at which `Series.nearby` is evaluated
    is_followed: ArrayLike  # if false, a tied decision that could change a value falls as it does at a itself
    is_jittered: jax.Array | None = None  # if true, function values are perturbed, to measure rounding error


class Diagnostic(enum.IntEnum):
    """What a pass reports besides its series. Each entry is a maximum over all operations, and 0 if none applies."""

    TIE = 0  # 1 if a decision ties at a, but not a small step along the ray
    ZERO_NORM = 1  # 1 if a norm is 0 at a
    RATE = 2  # 1 / the estimated distance to the nearest singularity of an intermediate value
    FLIP_NEARNESS = 3  # `Side.step` / the distance at which a comparison in a loop flips, times `Scope.loop_weight`
    INACCURATE = 4  # 1 if a rule knows that its series may be inaccurate
    NOT_CONVERGED = 5  # 1 if a loop's value has converged, but its derivatives have not
    UNRESOLVED_TIE = 6  # 1 if there is a tie that no ray breaks, such as repeated eigenvalues
    BRANCH_CUT = 7  # 1 if an argument crosses a branch cut at a; unlike a tie, this leaves one side's series intact


Diagnostics = jax.Array  # a float32 vector with one entry for each `Diagnostic`


def no_diagnostics() -> Diagnostics:
    return jnp.zeros(len(Diagnostic), jnp.float32)


@dataclasses.dataclass(eq=False)
class Scope:
    """The settings and diagnostics of one JAX trace within a pass.

    Tracers must not escape their trace, so the body of a loop or branch gets its own scope from `inner`. The body
    returns its diagnostics as a result, which the outer scope then merges.
    """

    side: Side | None  # None if f takes no decisions
    loop_weight: float = 0.0  # scales `Diagnostic.FLIP_NEARNESS`; 0 outside loops
    is_dry_run: bool = False  # only the pytree structure of the results matters, not their values
    is_screening: bool = False  # the pass only detects ties, and need not break them
    is_iterating: bool = False  # this is the body of `Operation.iterate`, a loop over the degrees
    # The diagnostics that any scope of the pass has recorded while it was traced. The others are always 0, so no code
    # is needed to handle them.
    recordable: set[Diagnostic] = dataclasses.field(default_factory=set)
    rules: dict[Hashable, Pushforward] = dataclasses.field(default_factory=dict)  # the JVPs traced in this pass
    memo: dict[Hashable, Any] = dataclasses.field(default_factory=dict, init=False)  # results, for reuse in this trace
    outcomes: list[jax.Array] = dataclasses.field(default_factory=list, init=False)  # of the decisions taken on series
    _maxima: dict[Diagnostic, jax.Array] = dataclasses.field(default_factory=dict, init=False)
    _merged: list[Diagnostics] = dataclasses.field(default_factory=list, init=False)

    def inner(self, **changes: Any) -> "Scope":
        return dataclasses.replace(self, **changes)

    @property
    def is_followed(self) -> ArrayLike:
        return np.False_ if self.side is None else self.side.is_followed

    def jittered(self, value: jax.Array) -> jax.Array:
        """Perturb `value` by one or two rounding errors, if this pass is jittered.

        The value's own last bits choose the perturbation, so that equal values stay equal.
        """
        if self.side is None or self.side.is_jittered is None or not jnp.issubdtype(value.dtype, jnp.inexact):
            return value
        info = jnp.finfo(value.dtype)
        bits = jax.lax.bitcast_convert_type(jnp.real(value), np.dtype(f"i{info.bits // 8}"))
        roundings = ((2 * (bits & 1) - 1) * (1 + (bits >> 1 & 1))).astype(info.dtype)
        return jnp.where(self.side.is_jittered, value * (1 + info.eps * roundings), value)

    def record(self, diagnostic: Diagnostic, amounts: ArrayLike) -> None:
        """Raise `diagnostic` to the largest of the `amounts`. True counts as 1, and NaN is ignored."""
        amounts = jax.lax.stop_gradient(jnp.asarray(amounts))
        largest = jnp.any(amounts) if amounts.dtype == bool else jnp.max(amounts, initial=0, where=amounts > 0)
        self._maxima[diagnostic] = jnp.maximum(self._maxima.get(diagnostic, np.float32(0)), largest.astype(jnp.float32))
        self.recordable.add(diagnostic)

    def record_decision(self, outcome: jax.Array, *operands: Series) -> jax.Array:
        """Return the `outcome` of a decision, and add it to `outcomes` if any operand has a series."""
        if any(x.blocks for x in operands):
            self.outcomes.append(jax.lax.stop_gradient(outcome))
        return outcome

    def merge(self, diagnostics: Diagnostics) -> None:
        """Merge in the diagnostics of an inner scope."""
        self._merged.append(diagnostics)

    def diagnostics(self, *earlier: Diagnostics) -> Diagnostics:
        """The diagnostics of this scope, merged with any `earlier` ones."""
        parts = [*earlier, *self._merged]
        if self._maxima:
            parts.append(jnp.stack([self._maxima.get(diagnostic, np.float32(0)) for diagnostic in Diagnostic]))
        return functools.reduce(jnp.maximum, parts) if parts else no_diagnostics()
