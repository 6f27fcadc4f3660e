"""What f's decisions add to the error at an offset.

The slice is run twice on the polynomials of the values that enter it: deciding afresh, and frozen as at the expansion
point. The difference δ in each value that leaves it moves the outputs by w · δ, for the sensitivity w at that point.
It moves the values that enter later in the same way, so one decision can set off another.
"""

import dataclasses
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.errors.decisions.frozen import DECISIONS
from taylorjax.errors.decisions.portable import Portable
from taylorjax.errors.decisions.slicing import ENTER, FUNCTIONS, LEAVE
from taylorjax.errors.polynomials import Polynomials
from taylorjax.layout import PyTree
from taylorjax.numerics import matmul, safe_sqrt, stored
from taylorjax.program import fingerprint
from taylorjax.program.flow import CUSTOM_RULE, Step, Walker, walk
from taylorjax.program.jaxprs import is_wide, x64_if
from taylorjax.sharding import varying_like

# Sensitivities change on the way to x, so each w · δ is uncertain by a share of itself. That is larger if some
# decisions do not see the changes of earlier ones. Chosen on the training half of the branching programs.
_CLOSED_SHARE, _OPEN_SHARE = 0.25, 0.5
# The slice is also run with its inputs off by this many times their estimated remainders, either way.
_INPUT_MARGIN = 2.0
# What that changes counts as a standard deviation with this weight, so that the 95% interval holds a jump.
_INPUT_SHARE = 0.6
# Most of these say how a value is spread over devices, which a query may do otherwise than the expansion did.
_IDENTITIES = frozenset(["copy", "name", "pvary", "reshard", "sharding_constraint"])


class Place(NamedTuple):
    """Where an array is among the columns of some `Polynomials`."""

    key: int
    group: int
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def read(self, groups: Sequence[jax.Array]) -> jax.Array:
        columns = slice(self.start, self.start + math.prod(self.shape))
        return groups[self.group][columns].reshape(self.shape).astype(self.dtype)


class _Operation(NamedTuple):
    """An equation without its variables or its place on devices."""

    primitive: Any
    params: Mapping[str, Any]

    def bind(self, *values: Any) -> list[Any]:
        values = tuple(varying_like(x, values) for x in values)
        results = self.primitive.bind(*values, **self.params)
        return list(results) if self.primitive.multiple_results else [results]


def _detached(step: Step) -> Step:
    if step.loop:
        loop = dataclasses.replace(step.loop, body=tuple(map(_detached, step.loop.body)))
        return dataclasses.replace(step, loop=loop)
    if step.eqn is None or isinstance(step.eqn, Portable):
        return step
    params = {name: None if name.endswith("sharding") else value for name, value in step.params.items()}
    return dataclasses.replace(step, eqn=_Operation(step.eqn.primitive, params))


class ReplayCode:
    """The slice that a query replays. It is static, holds nothing else of f, and compares by structure."""

    def __init__(
        self, steps: Sequence[Step], places: Sequence[Place], coupled: Sequence[Place], is_closed: bool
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
        operation = repr(step.eqn) if isinstance(step.eqn, Portable) else step.eqn and fingerprint.operation(step.eqn)
        loop = step.loop and (dataclasses.replace(step.loop, body=()), len(step.loop.body))
        literal = None if step.literal is None else (step.literal.dtype, step.literal.shape, step.literal.tobytes())
        return step.name, step.operands, step.results, operation, loop, literal

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, ReplayCode) and other._key == self._key)

    def __repr__(self) -> str:
        return f"ReplayCode({len(self._key[0])} steps)"


def _finite(x: jax.Array) -> jax.Array:
    """What is not known counts as huge: 0 times it is 0, and anything else times it has an infinite square."""
    return jnp.where(jnp.isfinite(x), x, jnp.finfo(x.dtype).max)


def _guarded(step: Step, operands: list[jax.Array]) -> jax.Array:
    """Where an elementwise step has no slope, as on a branch that is not taken, it passes no NaN to a gradient."""
    held = jax.lax.stop_gradient(operands)
    is_regular = jnp.isfinite(step.eqn.bind(*held)[0])
    if step.name in ("sqrt", "cbrt", "pow"):
        is_regular &= held[0] != 0
    return step.eqn.bind(*(jnp.where(is_regular, x, y) for x, y in zip(operands, held)))[0]


class _Replay(Walker):
    """Values are pairs (afresh, frozen). The state is Σ w · δ, and Σ (w · δ)² of the outputs."""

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
            change = _finite(jnp.where(afresh[0] == frozen[0], 0, afresh[0] - frozen[0]).astype(shifts.dtype)).ravel()
            # Otherwise XLA would compute it again for each shift, and so could not update those in place.
            change = stored(change)
            weights = _finite(given).reshape(len(change), len(shifts))
            effects = weights[:, : len(squares)] * change[:, None]
            self.state = shifts + matmul(change, weights), squares + jnp.sum(effects**2, axis=0)
            return [None]
        if step.name in FUNCTIONS or step.name in ("mul", "div"):
            return [(_guarded(step, afresh), _guarded(step, frozen))]
        held = step.eqn.bind(*frozen) if given is None else DECISIONS[step.name].frozen(step.eqn, given[0], frozen)
        return list(zip(step.eqn.bind(*afresh), held))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Branches:
    inputs: list[Polynomials]  # of the values that enter the slice, and the outcomes
    weights: dict[int, jax.Array]  # for each value that leaves: w, with a last axis of outputs, then coupled inputs
    jump: jax.Array  # by output: what the frozen f exceeds f by at the expansion point, if that is on a jump
    code: ReplayCode = dataclasses.field(metadata={"static": True})

    def error(self, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        """By output: the estimate of f minus its frozen form, and the standard deviation of that."""
        values, rests = zip(*(each.at(h) for each in self.inputs))
        if all(each.is_complete for each in self.inputs):
            (shift, squares), doubt = self._run(values), jnp.zeros_like(self.jump)
        else:
            margins = np.array([0, _INPUT_MARGIN, -_INPUT_MARGIN], h.dtype)
            shifts, squares = jax.vmap(lambda t: self._run([x + t * rest for x, rest in zip(values, rests)]))(margins)
            shift, squares = shifts[0], squares[0]
            doubt = _INPUT_SHARE * jnp.max(jnp.abs(shifts[1:] - shifts[:1]), axis=0)
        variance = (_CLOSED_SHARE if self.code.is_closed else _OPEN_SHARE) ** 2 * squares + doubt**2
        is_known = jnp.isfinite(variance) & jnp.isfinite(shift**2)
        std = jnp.where(is_known, safe_sqrt(jnp.where(is_known, variance, 0)), jnp.inf)
        return jnp.where(is_known, shift, 0) + self.jump, std

    def _run(self, groups: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
        size = len(self.jump) + sum(math.prod(place.shape) for place in self.code.coupled)
        rows = {place.key: place.read([np.arange(size)]) for place in self.code.coupled}  # type: ignore[list-item]
        # A float32 posterior that was made with x64 on has 64-bit indices, and may be queried with it off.
        with x64_if(self.code.is_wide):
            given = {place.key: (place.read(groups), rows.get(place.key)) for place in self.code.places}
            replay = _Replay((jnp.zeros_like(self.jump, shape=size), jnp.zeros_like(self.jump)), given | self.weights)
            replay.run(self.code.steps, {})
        return replay.state[0][: len(self.jump)], replay.state[1]
