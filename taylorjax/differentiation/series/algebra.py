"""Arrays of truncated power series, and the arithmetic that does not depend on how they are stored."""

import abc
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax import loops
from taylorjax.differentiation.series.sparse_product import Plan, sparse_product
from taylorjax.polynomials import multiindex

T = TypeVar("T")
Bilinear = Callable[[jax.Array, jax.Array], jax.Array]
# Maps a degree, or a column of degrees, to the factor of that term in `Degree.cross`.
Weight = Callable[[Any], ArrayLike]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Nearby:
    """The plain value of a series at a nearby point, with every decision taken as it is for the series.

    It breaks the ties that the coefficients cannot: those that last beyond the order, and those behind a
    `stop_gradient` or a custom rule. In the second case `is_faithful` is False: the coefficients need not describe how
    the value really depends on x.
    """

    value: Any
    is_faithful: bool = dataclasses.field(metadata={"static": True})


class Series(NamedTuple):
    """An array of truncated power series: the constant term `value`, and the higher coefficients in `blocks`.

    Each block has shape (rows, *value.shape), with one row per monomial in graded order. The `Algebra` decides how rows
    are split into blocks. Trailing rows that are not stored are exactly 0, so constants and polynomials of low degree
    are cheap.
    """

    value: Any
    blocks: tuple[jax.Array, ...] = ()
    nearby: Nearby | None = None  # None for a constant. Arithmetic drops it, and the interpreter puts it back.

    @property
    def nearby_value(self) -> Any:
        return self.value if self.nearby is None else self.nearby.value

    @property
    def is_faithful(self) -> bool:
        return self.nearby is None or self.nearby.is_faithful

    @property
    def varies(self) -> bool:
        """Whether the value may depend on x."""
        return bool(self.blocks) or self.nearby is not None

    def with_nearby(self, nearby: Any, is_faithful: bool = True) -> "Series":
        return self._replace(nearby=Nearby(nearby, is_faithful))

    def without_blocks(self) -> "Series":
        """Drop the coefficients, as `stop_gradient` does, but keep the value at the nearby point."""
        return Series(self.value) if self.nearby is None else Series(self.value).with_nearby(self.nearby.value, False)

    def map_blocks(self, function: Callable[[jax.Array], jax.Array]) -> "Series":
        return Series(self.value, tuple(map(function, self.blocks)))

    def map(self, linear: Callable[[jax.Array], jax.Array]) -> "Series":
        """Apply a linear function of one array to the value and to every coefficient."""
        return Series(linear(self.value), tuple(map(jax.vmap(linear), self.blocks)))

    def at(self, value: Any) -> "Series":
        """The same higher coefficients, with `value` as the constant term."""
        return Series(value, self.blocks)

    def scaled(self, factor: ArrayLike) -> "Series":
        return Series(self.value * factor, tuple(block * as_row(factor) for block in self.blocks))

    def over(self, divisor: ArrayLike) -> "Series":
        """Divide by a constant."""
        return Series(self.value / divisor, tuple(block / as_row(divisor) for block in self.blocks))

    def broadcast(self, shape: tuple[int, ...]) -> "Series":
        return self if np.shape(self.value) == shape else self.map(lambda x: jnp.broadcast_to(x, shape))


def as_row(value: Any) -> Any:
    """`value` with a leading axis, so that it broadcasts against the rows of a block."""
    return value[None] if np.ndim(value) else value


def as_column(values: np.ndarray, block: jax.Array) -> np.ndarray:
    """Static real `values`, one per row, reshaped and cast to broadcast against `block`."""
    return values.reshape(values.shape + (1,) * (block.ndim - values.ndim)).astype(jnp.finfo(block.dtype).dtype)


class _Zero:
    """A block known to vanish. Arithmetic with it emits no operation."""

    __array_ufunc__ = None

    def __add__(self, other: T) -> T:
        return other

    def __sub__(self, other: Any) -> Any:
        return -other

    def __mul__(self, _: object = None) -> "_Zero":
        return self

    __radd__ = __rsub__ = __add__
    __rmul__ = __truediv__ = __neg__ = __mul__


ZERO: Any = _Zero()


class Degree(Protocol):
    """What a step of `Algebra.recur` uses to compute the coefficients of degree `k`.

    The *unknowns* are the series being solved for. They hold the degrees below `k`, in a layout-specific form.
    """

    @property
    def k(self) -> Any: ...

    def of(self, x: Series) -> Any:
        """The degree-k coefficients of a known series, or `ZERO`."""

    def cross(self, x: Any, y: Any, weight: Weight | None = None, op: Bilinear | None = None) -> Any:
        """The convolution Σ weight(j) · op(x_j, y_{k−j}) over 0 < j < k, for an unknown y. `op` defaults to `*`."""


def pad_rows(block: jax.Array, rows: int) -> jax.Array:
    missing = rows - block.shape[0]
    return jnp.pad(block, [(0, missing)] + [(0, 0)] * (block.ndim - 1)) if missing else block


def all_pairs(op: Bilinear, left: jax.Array, right: jax.Array) -> jax.Array:
    """`op` of every row of `left` with every row of `right`, as one large product instead of many small ones."""
    pairs = jax.vmap(lambda row: jax.vmap(lambda other: op(row, other))(right))(left)
    return pairs.reshape(len(left) * len(right), *pairs.shape[2:])


def collect(rows: jax.Array, plan: Plan) -> jax.Array:
    """Add up `rows` into the output rows that a `summation_plan` assigns them to."""
    return sparse_product(rows, jnp.ones((1,) * rows.ndim, rows.dtype), plan)


@dataclasses.dataclass(frozen=True)
class Algebra(abc.ABC):
    """Arithmetic on series in `dim` variables, truncated after degree `order`. Each subclass is a storage layout."""

    dim: int
    order: int
    is_compact: bool = False  # whether to prefer short code, which compiles faster, to the least arithmetic

    @abc.abstractmethod
    def block_sizes(self) -> list[int]:
        """The number of rows in each block of a series that stores every degree."""

    @abc.abstractmethod
    def by_degree(self, x: Series, function: Callable[[jax.Array, Any], jax.Array]) -> Series:
        """Replace each block by `function`(block, the degree of its rows)."""

    @abc.abstractmethod
    def cross(self, x: Series, y: Series, op: Bilinear | None = None) -> tuple[Any, ...]:
        """The blocks of op(x − x₀, y − y₀), where `op` defaults to multiplication. Leading blocks may be `ZERO`."""

    @abc.abstractmethod
    def recur(self, values: Sequence[jax.Array], step: Callable[..., Sequence[Any]]) -> list[Series]:
        """Solve a recurrence for several unknown series, one degree at a time.

        `values` are their constant terms. `step(degree, *unknowns)` takes a `Degree`, and returns the coefficients of
        that degree for each unknown.
        """

    def degree(self, x: Series) -> int:
        """The highest degree that `x` stores."""
        return multiindex.order_of(self.dim, 1 + sum(map(len, x.blocks)))

    def rows(self, x: Series) -> jax.Array:
        """The blocks of `x`, concatenated into one array."""
        return jnp.concatenate(x.blocks)

    def from_rows(self, value: Any, rows: jax.Array) -> Series:
        """The inverse of `rows`. Rows beyond this algebra's order are dropped."""
        edges = itertools.pairwise(itertools.accumulate(self.block_sizes(), initial=0))
        return Series(value, tuple(rows[start:stop] for start, stop in edges if start < len(rows)))

    def full(self, x: Series) -> Series:
        """`x` padded with zeros to store every degree."""
        return _padded(x, self.block_sizes())

    def table(self, x: Series) -> jax.Array:
        """Every coefficient, from degree 0 up."""
        return jnp.concatenate([jnp.asarray(x.value)[None], *self.full(x).blocks])

    def slopes(self, x: Series) -> jax.Array:
        """The rows of degree 1."""
        return x.blocks[0][: self.dim] if x.blocks else jnp.zeros_like(x.value)[None]

    def rate(self, x: Series) -> jax.Array:
        """|slope / value| along the steepest axis: the inverse of the distance at which x's tangent reaches 0."""
        return jnp.max(jnp.abs(self.slopes(x)), axis=0) / jnp.abs(x.value)

    def euler(self, x: Series) -> Series:
        """The Euler operator Σ hᵢ ∂ᵢ, which multiplies degree k by k.

        It obeys the chain rule, so it takes the place of d/dt and carries recurrences in one variable over to several
        (Neidinger, 2005).
        """
        return self.by_degree(x, lambda block, k: block * k).at(jnp.zeros_like(x.value))

    def undo_euler(self, value: jax.Array, dy: Series) -> Series:
        """The series y with constant term `value` and `euler(y)` = `dy`."""
        return self.by_degree(dy, lambda block, k: block / k).at(value)

    def integrate(self, value: jax.Array, x: Series, slope: Series) -> Series:
        """The series y with constant term `value` and y′ = `slope` · x′."""
        dx = self.euler(x)
        return self.undo_euler(value, add(dx.scaled(slope.value), Series(0, self.cross(dx, slope))))

    def multiply(self, x: Series, y: Series, op: Bilinear | None = None) -> Series:
        """The product of two series, elementwise or under the bilinear `op`."""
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
    """A block of zeros, sharded like `value`."""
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
    """Like `x.map`, but also maps the value at the nearby point."""
    mapped = x.map(linear)
    return mapped if x.nearby is None else mapped.with_nearby(linear(x.nearby.value), x.is_faithful)


def select(condition: jax.Array, x: Series, y: Series) -> Series:
    """Like `where`, but also selects the value at the nearby point."""
    chosen = where(condition, x, y)
    if x.nearby is None and y.nearby is None:
        return chosen
    return chosen.with_nearby(jnp.where(condition, x.nearby_value, y.nearby_value), x.is_faithful and y.is_faithful)
