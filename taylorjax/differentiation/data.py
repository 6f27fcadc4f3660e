"""The derivatives of a function at one point."""

import dataclasses
import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import printing
from taylorjax.layout import Layout, PyTree, as_arrays, flatten_point
from taylorjax.polynomials import multiindex
from taylorjax.status import HasStatus, Status, flag


class FlatData(NamedTuple):
    """What `Derivatives` holds, for the library's own use."""

    table: jax.Array
    flags: jax.Array
    outputs: Layout
    point: jax.Array
    inputs: Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Derivatives(HasStatus):
    """All partial derivatives up to `order` at `a`. Made by `derivatives` or `from_values`.

    Example:
        >>> import taylorjax as tj
        >>> data = tj.derivatives(lambda v: v[0] * v[1] ** 2, [1.0, 2.0], 2)
        >>> print(data[1, 1], data.indices[4], data.coefficients[5])
        4.0 [1 1] 1.0
    """

    _point: jax.Array  # (d,)
    _table: jax.Array  # (N, outputs) Taylor coefficients
    _flags: jax.Array
    order: int = dataclasses.field(metadata={"static": True})
    _inputs: Layout = dataclasses.field(metadata={"static": True})
    _outputs: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_values(cls, a: PyTree, values: PyTree, order: int) -> "Derivatives":
        """Wrap measured or hand-derived D^α f(a).

        Args:
            a: The point at which they were taken.
            values: An array with a leading axis in the order of `indices` (for one variable: f, f′, f″, …), a pytree
                of such arrays, or a dict from every multi-index to its derivative.
            order: The highest total degree among them.

        Returns:
            Data for `calibrate`, `fit` and `condition`.

        Example:
            >>> import taylorjax as tj
            >>> print(tj.Derivatives.from_values(0.0, [1.0, 2.0, 6.0], order=2).coefficients)
            [1. 2. 3.]
        """
        point, inputs = flatten_point("a", a)
        dim = inputs.size
        order = multiindex.check_order(dim, order)
        size = multiindex.count(dim, order)
        if isinstance(values, Mapping) and not any(isinstance(key, str) for key in values):
            rows = {multiindex.position(_multi_index(key, dim, order)): row for key, row in values.items()}
            values = [rows[row] for row in sorted(rows)]
        if type(values) in (list, tuple) and len(values) == size:
            values = jax.tree.map(lambda *rows: jnp.stack(rows), *(as_arrays("values", row) for row in values))
        values = as_arrays("values", values)
        outputs = Layout.of_rows("values", values, size, f"derivative up to order {order} in {dim} dimensions")
        table = outputs.flatten("values", values, point.dtype)
        for factor in multiindex.factorial_factors(multiindex.sparse_indices(dim, order)[1], point.dtype):
            table = _barrier(table / factor[:, None])
        return from_table(point, table, order, inputs, outputs)

    @property
    def a(self) -> PyTree:
        """The expansion point."""
        return self._inputs.unflatten(self._point)

    @property
    def indices(self) -> np.ndarray:
        """The static (N, d) multi-indices α, by total degree: 1, x, y, x², xy, y², …"""
        return multiindex.indices(self._inputs.size, self.order)

    @property
    def coefficients(self) -> PyTree:
        """D^α f(a) / α!, of shape (N, *output shape)."""
        return self._outputs.unflatten(self._table)

    def __getitem__(self, alpha: int | Sequence[int]) -> PyTree:
        """D^α f(a) itself. For one variable, α may be an integer."""
        alpha = _multi_index(alpha, self._inputs.size, self.order)
        value = self._table[..., multiindex.position(alpha), :]
        for factor in multiindex.factorial_factors(np.array([alpha]), value.dtype):
            value = _barrier(value * factor[0])
        return self._outputs.unflatten(value)

    def __repr__(self) -> str:
        terms = printing.sums(self._table, printing.monomials(self._inputs.size, self.order))
        point = printing.arrays(self._point, self._inputs)
        return printing.summary(f"Derivatives to order {self.order}", self._flags, a=point, terms=terms)

    __iter__ = None  # Python would otherwise iterate through `__getitem__`.


def flat_derivatives(data: Derivatives) -> FlatData:
    return FlatData(data._table, data._flags, data._outputs, data._point, data._inputs)


# Keeps XLA from multiplying the factors of α! back together.
_barrier = jax.lax.optimization_barrier


def _multi_index(alpha: int | Sequence[int], dim: int, order: int) -> tuple[int, ...]:
    try:
        powers = tuple(map(operator.index, np.ravel(alpha)))
    except TypeError:
        raise TypeError(f"`alpha` must hold static integers, got {alpha!r}.") from None
    if len(powers) != dim or min(powers) < 0 or sum(powers) > order:
        raise ValueError(f"`alpha` must be {dim} non-negative integers that sum to at most {order}, got {alpha}.")
    return powers


def from_table(
    point: jax.Array,
    table: jax.Array,
    order: int,
    inputs: Layout,
    outputs: Layout,
    status: jax.Array | int = 0,
) -> Derivatives:
    status = status | flag(~jnp.isfinite(table), Status.NONFINITE) | flag(~jnp.isfinite(point), Status.NONFINITE)
    return Derivatives(point, table, status.astype(point.dtype), order, inputs, outputs)
