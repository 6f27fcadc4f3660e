"""Arrays of truncated power series, and the arithmetic that does not depend on how they are stored."""

import abc
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax import loops
from taylorjax.differentiation.series.sparse_product import Plan, sparse_product
from taylorjax.polynomials import multiindex

Bilinear = Callable[[jax.Array, jax.Array], jax.Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Beside:
    """A value at a point a little way off, with every decision kept as it falls for the series.

    It breaks the ties that the series cannot: those beyond its order, and those behind a `stop_gradient` or a
    custom rule, where the series is not *faithful* to how the value really moves.
    """

    value: Any
    is_faithful: bool = dataclasses.field(metadata={"static": True})


class Series(NamedTuple):
    """A value, and blocks of higher coefficients, each of shape (rows, *value.shape).

    Whatever is missing at the end is exactly 0, so constants and polynomials of low degree cost little.
    """

    value: Any
    blocks: tuple[jax.Array, ...] = ()
    beside: Beside | None = None  # None for a constant. Arithmetic drops it, and the interpreter puts it back.

    @property
    def beside_value(self) -> Any:
        return self.value if self.beside is None else self.beside.value

    @property
    def is_faithful(self) -> bool:
        return self.beside is None or self.beside.is_faithful

    @property
    def varies(self) -> bool:
        return bool(self.blocks) or self.beside is not None

    def moved_to(self, beside: Any, is_faithful: bool = True) -> "Series":
        return self._replace(beside=Beside(beside, is_faithful))

    def without_blocks(self) -> "Series":
        return Series(self.value) if self.beside is None else Series(self.value).moved_to(self.beside.value, False)

    def map_blocks(self, function: Callable[[jax.Array], jax.Array]) -> "Series":
        return Series(self.value, tuple(map(function, self.blocks)))

    def map(self, linear: Callable[[jax.Array], jax.Array]) -> "Series":
        """Apply a linear function of one array."""
        return Series(linear(self.value), tuple(map(jax.vmap(linear), self.blocks)))

    def at(self, value: Any) -> "Series":
        """The same variation about another value."""
        return Series(value, self.blocks)

    def scaled(self, factor: ArrayLike) -> "Series":
        return Series(self.value * factor, tuple(block * as_row(factor) for block in self.blocks))

    def over(self, divisor: ArrayLike) -> "Series":
        return Series(self.value / divisor, tuple(block / as_row(divisor) for block in self.blocks))

    def broadcast(self, shape: tuple[int, ...]) -> "Series":
        return self if np.shape(self.value) == shape else self.map(lambda x: jnp.broadcast_to(x, shape))


def as_row(value: Any) -> Any:
    """`value`, ready to broadcast against a block."""
    return value[None] if np.ndim(value) else value


def as_column(values: np.ndarray, block: jax.Array) -> np.ndarray:
    """Static real numbers, ready to broadcast along the leading axes of `block`."""
    return values.reshape(values.shape + (1,) * (block.ndim - values.ndim)).astype(jnp.finfo(block.dtype).dtype)


class _Zero:
    """A block known to vanish. Arithmetic with it emits no operation."""

    __array_ufunc__ = None

    def __add__(self, other: Any) -> Any:
        return other

    def __sub__(self, other: Any) -> Any:
        return -other

    def __mul__(self, _: Any = None) -> "_Zero":
        return self

    __radd__ = __rsub__ = __add__
    __rmul__ = __truediv__ = __neg__ = __mul__


ZERO: Any = _Zero()


class Degree(Protocol):
    """One step of a recurrence. Unknown series hold the degrees below `k`."""

    @property
    def k(self) -> Any: ...

    def of(self, x: Series) -> Any:
        """The degree-k part of a known series."""

    def cross(self, x: Any, y: Any, weight: Callable[[Any], Any] | None = None, op: Bilinear | None = None) -> Any:
        """Σ weight(j) · op(x_j, y_{k−j}) over 0 < j < k, for an unknown y. By default `op` multiplies."""


def pad_rows(block: jax.Array, rows: int) -> jax.Array:
    missing = rows - block.shape[0]
    return jnp.pad(block, [(0, missing)] + [(0, 0)] * (block.ndim - 1)) if missing else block


def all_pairs(op: Bilinear, left: jax.Array, right: jax.Array) -> jax.Array:
    """`op` of every row of `left` with every row of `right`: one large product, not many small ones."""
    pairs = jax.vmap(lambda row: jax.vmap(lambda other: op(row, other))(right))(left)
    return pairs.reshape(len(left) * len(right), *pairs.shape[2:])


def collect(rows: jax.Array, plan: Plan) -> jax.Array:
    """Sum `rows` by a plan whose right operand is the single number 1."""
    return sparse_product(rows, jnp.ones((1,) * rows.ndim, rows.dtype), plan)


@dataclasses.dataclass(frozen=True)
class Algebra(abc.ABC):
    """Series in `dim` variables, cut after degree `order`."""

    dim: int
    order: int
    is_compact: bool = False  # whether short code is wanted, rather than the least arithmetic

    @abc.abstractmethod
    def block_sizes(self) -> list[int]:
        """The rows of each block of a series of full degree."""

    @abc.abstractmethod
    def by_degree(self, x: Series, function: Callable[[jax.Array, Any], jax.Array]) -> Series:
        """Replace each block by `function`(block, the degree of its rows)."""

    @abc.abstractmethod
    def cross(self, x: Series, y: Series, op: Bilinear | None = None) -> tuple[Any, ...]:
        """The blocks of op(x − x₀, y − y₀). Leading ones may be `ZERO`."""

    @abc.abstractmethod
    def recur(self, values: Sequence[jax.Array], step: Callable[..., Sequence[Any]]) -> list[Series]:
        """Series with these values, whose degree-k parts are `step`(a `Degree`, *the unknown series)."""

    def degree(self, x: Series) -> int:
        """The highest degree that `x` stores."""
        return multiindex.order_of(self.dim, 1 + sum(map(len, x.blocks)))

    def rows(self, x: Series) -> jax.Array:
        """All the blocks as one."""
        return jnp.concatenate(x.blocks)

    def from_rows(self, value: Any, rows: jax.Array) -> Series:
        """The inverse of `rows`. Rows beyond this algebra's order are dropped."""
        edges = itertools.pairwise(itertools.accumulate(self.block_sizes(), initial=0))
        return Series(value, tuple(rows[start:stop] for start, stop in edges if start < len(rows)))

    def full(self, x: Series) -> Series:
        """`x` with all its zeros written out."""
        return _padded(x, self.block_sizes())

    def table(self, x: Series) -> jax.Array:
        """Every coefficient, from degree 0 up."""
        return jnp.concatenate([jnp.asarray(x.value)[None], *self.full(x).blocks])

    def slopes(self, x: Series) -> jax.Array:
        """The rows of degree 1."""
        return x.blocks[0][: self.dim] if x.blocks else jnp.zeros_like(x.value)[None]

    def rate(self, x: Series) -> jax.Array:
        """1 / the distance at which x would reach 0 at its present slope."""
        return jnp.max(jnp.abs(self.slopes(x)), axis=0) / jnp.abs(x.value)

    def euler(self, x: Series) -> Series:
        """Σ hᵢ ∂ᵢ, which multiplies degree k by k. It obeys the chain rule, and stands in for d/dt."""
        return self.by_degree(x, lambda block, k: block * k).at(jnp.zeros_like(x.value))

    def undo_euler(self, value: jax.Array, rate: Series) -> Series:
        return self.by_degree(rate, lambda block, k: block / k).at(value)

    def integrate(self, value: jax.Array, x: Series, slope: Series) -> Series:
        """y with y′ = `slope` · x′."""
        rate = self.euler(x)
        return self.undo_euler(value, add(rate.scaled(slope.value), Series(0, self.cross(rate, slope))))

    def multiply(self, x: Series, y: Series, op: Bilinear | None = None) -> Series:
        if op is None:
            value, left, right = x.value * y.value, x.scaled(y.value), y.scaled(x.value)
        else:
            value = op(x.value, y.value)
            left, right = x.map(lambda row: op(row, y.value)), y.map(lambda row: op(x.value, row))
        return add(add(left, right), Series(0, self.cross(x, y, op))).at(value)

    def divide(self, x: Series, y: Series) -> Series:
        if not y.blocks:
            return x.over(y.value)
        x, y = x.over(y.value), y.over(y.value)
        return self.recur([x.value], lambda at, q: [at.of(x) - at.of(y) * as_row(x.value) - at.cross(y, q)])[0]

    def compose(self, coefficients: jax.Array, x: Series) -> Series:
        """Σ coefficients[k] (x − x₀)ᵏ, by Horner's scheme."""

        def step(total: Series, coefficient: jax.Array) -> tuple[Series, None]:
            return self.full(add(x.scaled(total.value), Series(0, self.cross(x, total))).at(coefficient)), None

        return loops.scan(step, self.full(Series(coefficients[-1])), coefficients[:-1], reverse=True)[0]


def zero_rows(value: Any, rows: int) -> jax.Array:
    """A block of zeros, spread over devices as `value` is."""
    return jax.lax.broadcast(jnp.zeros_like(value, jnp.result_type(value)), (rows,))


def _padded(x: Series, sizes: Sequence[int]) -> Series:
    missing = (zero_rows(x.value, rows) for rows in sizes[len(x.blocks) :])
    return Series(x.value, (*map(pad_rows, x.blocks, sizes), *missing))


def align(operands: Sequence[Series]) -> list[Series]:
    """Pad the operands to the highest degree among them."""
    columns = itertools.zip_longest(*([len(block) for block in x.blocks] for x in operands), fillvalue=0)
    sizes = [max(column) for column in columns]
    return [_padded(x, sizes) for x in operands]


def add(x: Series, y: Series) -> Series:
    def total(left: Any, right: Any) -> jax.Array:
        if left is ZERO or right is ZERO:
            return left + right
        rows = max(len(left), len(right))
        return pad_rows(left, rows) + pad_rows(right, rows)

    pairs = itertools.zip_longest(x.blocks, y.blocks, fillvalue=ZERO)
    return Series(x.value + y.value, tuple(itertools.starmap(total, pairs)))


def negate(x: Series) -> Series:
    return Series(-x.value, tuple(-block for block in x.blocks))


def subtract(x: Series, y: Series) -> Series:
    return add(x, negate(y))


def where(condition: jax.Array, x: Series, y: Series) -> Series:
    x, y = align([x, y])
    blocks = tuple(jnp.where(as_row(condition), left, right) for left, right in zip(x.blocks, y.blocks))
    return Series(jnp.where(condition, x.value, y.value), blocks)


def linear_map(linear: Callable[[jax.Array], jax.Array], x: Series) -> Series:
    """`x.map`, which keeps `beside`."""
    mapped = x.map(linear)
    return mapped if x.beside is None else mapped.moved_to(linear(x.beside.value), x.is_faithful)


def select(condition: jax.Array, x: Series, y: Series) -> Series:
    """`where`, which keeps `beside`."""
    chosen = where(condition, x, y)
    if x.beside is None and y.beside is None:
        return chosen
    return chosen.moved_to(jnp.where(condition, x.beside_value, y.beside_value), x.is_faithful and y.is_faithful)
