"""The derivatives of a function at one point."""

import dataclasses
import operator
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import multiindex
from taylorjax.layout import Layout, PyTree, as_arrays, flatten_point
from taylorjax.status import HasStatus, Status, flag


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Derivatives(HasStatus):
    """All partial derivatives up to `order` at `a`. Made by `derivatives` or `from_values`."""

    _point: jax.Array  # (d,)
    _table: jax.Array  # (N, outputs) Taylor coefficients
    _flags: jax.Array
    order: int = dataclasses.field(metadata={"static": True})
    _inputs: Layout = dataclasses.field(metadata={"static": True})
    _outputs: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_values(cls, a: PyTree, values: Any, order: int) -> "Derivatives":
        """Wrap measured or hand-derived D^α f(a).

        `values` has a leading axis in the order of `indices` (for one variable: f, f′, f″, …), or
        is a pytree of such arrays, or a dict from every multi-index to its derivative.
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

    def __getitem__(self, alpha: Any) -> PyTree:
        """D^α f(a) itself. For one variable, α may be an integer."""
        alpha = _multi_index(alpha, self._inputs.size, self.order)
        value = self._table[..., multiindex.position(alpha), :]
        for factor in multiindex.factorial_factors(np.array([alpha]), value.dtype):
            value = _barrier(value * factor[0])
        return self._outputs.unflatten(value)

    def _truncated(self, order: int) -> "Derivatives":
        table = self._table[: multiindex.count(self._inputs.size, order)]
        inherited = self.status & ~Status.NONFINITE.value
        return from_table(self._point, table, order, self._inputs, self._outputs, inherited)

    __iter__ = None  # Python would otherwise iterate through `__getitem__`.


# Keeps XLA from multiplying the factors of α! back together.
_barrier = jax.lax.optimization_barrier


def _multi_index(alpha: Any, dim: int, order: int) -> tuple[int, ...]:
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


def require_single(name: str, flags: jax.Array) -> None:
    """Refuse the stacked result of a `vmap`, whose axes would be misread."""
    if flags.ndim:
        raise ValueError(
            f"`{name}` holds a batch of shape {flags.shape}. Map over it, as in "
            "`jax.vmap(lambda post, x: post(x))(posts, xs)`."
        )
