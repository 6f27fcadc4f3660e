"""Replays f's decisions at a query point, to estimate the error from those that flip.

The slice (see `slicing`) is run twice on the Taylor polynomials of the values that enter it: once deciding afresh, and
once frozen as at the expansion point. The difference δ in each value that leaves the slice changes the outputs by
w · δ, where w is the sensitivity at the expansion point. Some values that enter the slice later, called *coupled*, are
changed in the same way, so one flip can cause another.
"""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from taylorjax.errors.decisions.frozen import DECISIONS
from taylorjax.errors.decisions.portable import PortableOperation
from taylorjax.errors.decisions.slicing import ENTER, FUNCTIONS, LEAVE
from taylorjax.errors.polynomials import Polynomials
from taylorjax.layout import PyTree
from taylorjax.numerics import matmul, safe_sqrt, stored
from taylorjax.program import fingerprint
from taylorjax.program.flow import CUSTOM_RULE, Step, Walker, walk
from taylorjax.program.jaxprs import is_wide, x64_if
from taylorjax.sharding import varying_like

# Sensitivities change between a and x, so each w · δ has a std of this fraction of itself: the first if every input
# downstream of a decision is coupled, else the second. Chosen on the training half of the benchmarks' branching corpus.
_COUPLED_RELATIVE_STD, _UNCOUPLED_RELATIVE_STD = 0.25, 0.5
# The slice is also run with its inputs shifted by this many times their estimated remainders, in both directions.
_REMAINDER_MULTIPLE = 2.0
# The largest change in the shifted runs, times this weight, counts as a std, so that the 95% interval covers a jump.
_REMAINDER_WEIGHT = 0.6
# Operations that the replay skips. Most set a value's sharding, which may differ between a query and the expansion.
_IDENTITIES = frozenset(["copy", "name", "pvary", "reshard", "sharding_constraint"])


class ColumnRange(NamedTuple):
    """Where the array with this `key` is stored: in which `group` of `Polynomials`, and from which column."""

    key: int
    group: int
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def read(self, groups: Sequence[jax.Array]) -> jax.Array:
        columns = slice(self.start, self.start + math.prod(self.shape))
        return groups[self.group][columns].reshape(self.shape).astype(self.dtype)


class _Operation(NamedTuple):
    """A jaxpr equation without its variables or its sharding."""

    primitive: core.Primitive
    params: Mapping[str, Any]

    def bind(self, *values: jax.Array) -> list[jax.Array]:
        values = tuple(varying_like(x, values) for x in values)
        results = self.primitive.bind(*values, **self.params)
        return list(results) if self.primitive.multiple_results else [results]


def _detached(step: Step) -> Step:
    """A copy of the step that holds no reference to f's jaxpr or to its sharding."""
    if step.loop:
        loop = dataclasses.replace(step.loop, body=tuple(map(_detached, step.loop.body)))
        return dataclasses.replace(step, loop=loop)
    if step.eqn is None or isinstance(step.eqn, PortableOperation):
        return step
    params = {name: None if name.endswith("sharding") else value for name, value in step.params.items()}
    return dataclasses.replace(step, eqn=_Operation(step.eqn.primitive, params))


class ReplayCode:
    """The slice that a query replays. It is static, holds nothing else of f, and compares by structure.

    Attributes:
        steps: The steps of the slice.
        places: Where each outcome and each input of the slice is among `Branches.inputs`.
        coupled: Where each coupled input is along the last axis of `Branches.weights`.
        is_closed: Whether every input that depends on an earlier decision is coupled.
        is_wide: Whether the slice uses a 64-bit dtype.
    """

    def __init__(
        self, steps: Sequence[Step], places: Sequence[ColumnRange], coupled: Sequence[ColumnRange], is_closed: bool
    ) -> None:
        self.steps, self.places, self.coupled = tuple(map(_detached, steps)), tuple(places), tuple(coupled)
        self.is_closed = is_closed
        self._key = tuple(map(self._describe, walk(steps))), self.places, self.coupled, is_closed
        self._hash = hash(self._key)
        params = (x for step in walk(steps) if step.eqn for x in step.params.values() if isinstance(x, np.dtype))
        literals = (step.literal.dtype for step in walk(steps) if step.literal is not None)
        self.is_wide = any(map(is_wide, [*params, *literals, *(place.dtype for place in places)]))

    @staticmethod
    def _describe(step: Step) -> Hashable:
        operation = (
            repr(step.eqn) if isinstance(step.eqn, PortableOperation) else step.eqn and fingerprint.operation(step.eqn)
        )
        loop = step.loop and (dataclasses.replace(step.loop, body=()), len(step.loop.body))
        literal = None if step.literal is None else (step.literal.dtype, step.literal.shape, step.literal.tobytes())
        return step.name, step.operands, step.results, operation, loop, literal

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, ReplayCode) and other._key == self._key)

    def __repr__(self) -> str:
        return f"ReplayCode({len(self._key[0])} steps)"


def _unknown_as_huge(x: jax.Array) -> jax.Array:
    """Replace NaN and ±inf by the largest float. Times 0 that is still 0, and otherwise its square overflows."""
    return jnp.where(jnp.isfinite(x), x, jnp.finfo(x.dtype).max)


def _apply_guarded(step: Step, operands: list[jax.Array]) -> jax.Array:
    """Apply an elementwise step, stopping the gradient where it has no finite slope.

    Otherwise a branch that is not taken could put NaN in the gradient of a query.
    """
    held = jax.lax.stop_gradient(operands)
    is_regular = jnp.isfinite(step.eqn.bind(*held)[0])
    if step.name in ("sqrt", "cbrt", "pow"):
        is_regular &= held[0] != 0
    return step.eqn.bind(*(jnp.where(is_regular, x, y) for x, y in zip(operands, held)))[0]


class _Replay(Walker):
    """Runs the slice on pairs of values: (deciding afresh, frozen).

    The state is Σ w · δ for the outputs and the coupled inputs, and Σ (w · δ)² for the outputs alone.
    """

    def apply(self, step: Step, values: dict[int, PyTree]) -> Sequence[PyTree]:
        given: PyTree = self.given.get(step.results[0])
        shifts, squares = self.state
        if step.literal is not None:
            return [(step.literal, step.literal)]
        if step.name == ENTER:
            value, rows = given
            return [(value if rows is None else value + shifts[rows].astype(value.dtype), value)]
        if step.name == CUSTOM_RULE or step.name in _IDENTITIES:
            return [values[step.operands[-1]]]
        afresh, frozen = map(list, zip(*(values[x] for x in step.operands)))
        if step.name == LEAVE:
            change = _unknown_as_huge(
                jnp.where(afresh[0] == frozen[0], 0, afresh[0] - frozen[0]).astype(shifts.dtype)
            ).ravel()
            # Unless `change` is stored, XLA computes it again for each shift, and so cannot update those in place.
            change = stored(change)
            weights = _unknown_as_huge(given).reshape(len(change), len(shifts))
            effects = weights[:, : len(squares)] * change[:, None]
            self.state = shifts + matmul(change, weights), squares + jnp.sum(effects**2, axis=0)
            return [None]
        if step.name in FUNCTIONS or step.name in ("mul", "div"):
            return [(_apply_guarded(step, afresh), _apply_guarded(step, frozen))]
        held = step.eqn.bind(*frozen) if given is None else DECISIONS[step.name].frozen(step.eqn, given[0], frozen)
        return list(zip(step.eqn.bind(*afresh), held))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Branches:
    """What a posterior keeps of f's decisions."""

    inputs: list[Polynomials]  # the values that enter the slice, and the outcomes of the decisions
    # The sensitivity w to each value that leaves the slice. The last axis has the outputs, then the coupled inputs.
    weights: dict[int, jax.Array]
    jump: jax.Array  # for each output: the frozen f(a) minus the true f(a), which is 0 unless a is on a jump
    code: ReplayCode = dataclasses.field(metadata={"static": True})

    def error(self, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        """For each output, the estimate of f minus its frozen form at offset `h`, and the std of that estimate."""
        values, remainders = zip(*(each.at(h) for each in self.inputs))
        if all(each.is_complete for each in self.inputs):
            (shift, squares), input_std = self._run(values), jnp.zeros_like(self.jump)
        else:
            multiples = np.array([0, _REMAINDER_MULTIPLE, -_REMAINDER_MULTIPLE], h.dtype)
            shifts, squares = jax.vmap(
                lambda t: self._run([x + t * remainder for x, remainder in zip(values, remainders)])
            )(multiples)
            shift, squares = shifts[0], squares[0]
            input_std = _REMAINDER_WEIGHT * jnp.max(jnp.abs(shifts[1:] - shifts[:1]), axis=0)
        variance = (
            _COUPLED_RELATIVE_STD if self.code.is_closed else _UNCOUPLED_RELATIVE_STD
        ) ** 2 * squares + input_std**2
        is_known = jnp.isfinite(variance) & jnp.isfinite(shift**2)
        std = jnp.where(is_known, safe_sqrt(jnp.where(is_known, variance, 0)), jnp.inf)
        return jnp.where(is_known, shift, 0) + self.jump, std

    def _run(self, groups: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
        """Replay the slice on these values of `inputs`. Returns Σ w · δ and Σ (w · δ)² for each output."""
        size = len(self.jump) + sum(math.prod(place.shape) for place in self.code.coupled)
        rows = {place.key: place.read([np.arange(size)]) for place in self.code.coupled}  # type: ignore[list-item]
        # A float32 posterior that was made with x64 on has 64-bit indices, and may be queried with it off.
        with x64_if(self.code.is_wide):
            given = {place.key: (place.read(groups), rows.get(place.key)) for place in self.code.places}
            replay = _Replay((jnp.zeros_like(self.jump, shape=size), jnp.zeros_like(self.jump)), given | self.weights)
            replay.run(self.code.steps, {})
        return replay.state[0][: len(self.jump)], replay.state[1]
