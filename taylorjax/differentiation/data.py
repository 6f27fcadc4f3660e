"""`Derivatives`, which holds all partial derivatives of a function at one point."""

import dataclasses
import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import printing
from taylorjax.checks import require_single, static_count
from taylorjax.layout import Layout, PyTree, as_arrays, batch_spec, flatten_point, over_batch
from taylorjax.polynomials import evaluate, multiindex
from taylorjax.program import compiled
from taylorjax.status import HasStatus, Status, flag


class FlatData(NamedTuple):
    """The private fields of a `Derivatives`, as flat arrays and their layouts, for the rest of the library."""

    table: jax.Array
    flags: jax.Array
    outputs: Layout
    point: jax.Array
    inputs: Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Derivatives(HasStatus):
    """All partial derivatives of a function f at a point `a`, up to a total degree.

    Get one from `derivatives`, from `Derivatives.from_values`, or as the `data` of a posterior. `data[alpha]` is the
    derivative D^α f(a), and `data(x)` evaluates the Taylor polynomial.

    Attributes:
        order: The highest total degree of the derivatives.

    Examples:
        >>> import taylorjax as tj
        >>> data = tj.derivatives(lambda v: v[0] * v[1] ** 2, [1.0, 2.0], 2)
        >>> print(data[1, 1], data.indices[4], data.coefficients[5])
        4.0 [1 1] 1.0
    """

    _point: jax.Array  # (d,)
    _table: jax.Array  # (N, outputs) Taylor coefficients
    _flags: jax.Array  # the status, as a float
    order: int = dataclasses.field(metadata={"static": True})
    _inputs: Layout = dataclasses.field(metadata={"static": True})
    _outputs: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_values(cls, a: PyTree, values: PyTree, order: int) -> "Derivatives":
        """Build `Derivatives` from values of D^α f(a) that were measured or derived by hand.

        Args:
            a: The point at which the derivatives were taken.
            values: The derivatives, not divided by α!. Give an array whose leading axis is in the order of `indices`
                (for one variable: f, f′, f″, …), a pytree of such arrays, or a dict from every multi-index to its
                derivative.
            order: The highest total degree among the derivatives.

        Returns:
            `Derivatives` that can be passed to `calibrate`, `fit` and `condition`.

        Examples:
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
        """The multi-indices α, as a NumPy array of shape `(N, d)`, sorted by total degree: 1, x, y, x², xy, y², …"""
        return multiindex.indices(self._inputs.size, self.order)

    @property
    def coefficients(self) -> PyTree:
        """The Taylor coefficients D^α f(a) / α!, of shape `(N, *output_shape)`, in the order of `indices`."""
        return self._outputs.unflatten(self._table)

    def __getitem__(self, alpha: int | Sequence[int]) -> PyTree:
        """The derivative D^α f(a), not divided by α!. For one variable, `alpha` may be an integer."""
        alpha = _multi_index(alpha, self._inputs.size, self.order)
        row = self._table[..., multiindex.position(alpha), None, :]
        return self._outputs.unflatten(_times_factorials(row, np.array([alpha]))[..., 0, :])

    def __call__(self, x: PyTree) -> PyTree:
        """Evaluate the Taylor polynomial at `x`.

        Args:
            x: The query point (not its offset from `a`). It has the structure of `a`, and may have leading batch axes.

        Returns:
            The value of the polynomial, with the structure of f's output and the batch axes of `x` in front.

        Examples:
            >>> import jax.numpy as jnp, taylorjax as tj
            >>> print(tj.derivatives(jnp.log, 1.0, 2)(1.5))
            0.375
        """
        require_single("data", self._flags)
        return _evaluate(self, {"x": as_arrays("x", x)})

    def tensor(self, k: int) -> PyTree:
        """All derivatives of order `k`, laid out as `k` nested calls of `jax.jacfwd` would give them.

        Args:
            k: The order of the derivatives: a static integer, at most `order`.

        Returns:
            A value with the structure of f(a), in which each leaf has the axes of `a` appended `k` times. If `a` is a
            pytree, its structure is nested `k` times inside each leaf.

        Examples:
            >>> import taylorjax as tj
            >>> print(tj.derivatives(lambda v: v[0] * v[1] ** 2, [1.0, 2.0], 2).tensor(2))
            [[0. 4.]
             [4. 2.]]
        """
        k, dim = static_count("k", k), self._inputs.size
        if k > self.order:
            raise ValueError(f"`k` must be at most the order, {self.order}; got {k}.")
        if dim**k * self._outputs.size > multiindex.MAX_TABLE_ENTRIES:
            raise ValueError(
                f"`k`={k} in {dim} dimensions is too large a tensor. Use `.coefficients` or `data[alpha]`."
            )
        return _tensor(self, k)

    def partial(self, alpha: int | Sequence[int]) -> "Derivatives":
        """The `Derivatives` of the function D^α f, such as a component of the gradient.

        Args:
            alpha: How often to differentiate in each variable, as static integers. For one variable it may be a single
                integer.

        Returns:
            The derivatives of D^α f at `a`, up to `order - sum(alpha)`.

        Examples:
            >>> import jax.numpy as jnp, taylorjax as tj
            >>> print(tj.derivatives(jnp.sin, 0.0, 3).partial(1).coefficients)
            [ 1.  -0.  -0.5]
        """
        return _partial(self, _multi_index(alpha, self._inputs.size, self.order))

    def __repr__(self) -> str:
        terms = printing.sums(self._table, printing.monomials(self._inputs.size, self.order))
        point = printing.arrays(self._point, self._inputs)
        return printing.summary(f"Derivatives to order {self.order}", self._flags, a=point, terms=terms)

    __iter__ = None  # Python would otherwise iterate through `__getitem__`.


def flat_derivatives(data: Derivatives) -> FlatData:
    return FlatData(data._table, data._flags, data._outputs, data._point, data._inputs)


# α! is applied as several factors, since it can overflow. The barrier keeps XLA from multiplying them back together.
_barrier = jax.lax.optimization_barrier


def _times_factorials(rows: jax.Array, powers: np.ndarray, lower: np.ndarray | int = 0) -> jax.Array:
    """Multiply each row of a (..., rows, outputs) array by α! / `lower`!, where α is that row of `powers`."""
    for factor in multiindex.factorial_factors(powers, rows.dtype, lower):
        rows = _barrier(rows * factor.reshape((1,) * (rows.ndim - 2) + (-1, 1)))
    return rows


@compiled(spec=lambda data, points: batch_spec(data._inputs, points))
def _evaluate(data: Derivatives, points: dict[str, PyTree]) -> PyTree:
    def at(x: jax.Array) -> jax.Array:
        return jax.vmap(lambda column: evaluate(column, x - data._point, data.order))(data._table.T)

    return data._outputs.unflatten(over_batch(at, {"x": data._inputs.flatten("x", points["x"], data._point.dtype)}))


@compiled("k")
def _tensor(data: Derivatives, k: int) -> PyTree:
    dim, inputs = data._inputs.size, data._inputs
    rows = multiindex.degree_slice(dim, k)
    values = _times_factorials(data._table[..., rows, :], multiindex.sparse_indices(dim, k)[1][rows])

    def nest(columns: np.ndarray, positions: np.ndarray, degree: int) -> PyTree:
        """Append the axes of one more input. `positions` gives the monomial of each entry so far, within `degree`."""
        if degree == k:
            entries = jnp.swapaxes(values, -1, -2)[..., columns.reshape(-1, 1), positions.reshape(1, -1)]
            return entries.reshape(values.shape[:-2] + columns.shape + positions.shape)
        raised = inputs.unflatten(multiindex.times_variable(dim, degree)[positions])
        return jax.tree.map(lambda positions: nest(columns, positions, degree + 1), raised)

    columns = data._outputs.unflatten(np.arange(data._outputs.size))
    return jax.tree.map(lambda columns: nest(columns, np.zeros((), int), 0), columns)


@compiled("alpha")
def _partial(data: Derivatives, alpha: tuple[int, ...]) -> Derivatives:
    dim, order = data._inputs.size, data.order - sum(alpha)
    rows, raised = np.arange(multiindex.count(dim, order)), multiindex.raised_rows(dim, max(data.order - 1, 0))
    for variable in np.repeat(np.arange(dim), alpha):
        rows = raised[rows, variable]
    differentiated = np.flatnonzero(alpha)
    lower = multiindex.indices(dim, order)[:, differentiated]
    table = _times_factorials(data._table[..., rows, :], lower + np.array(alpha)[differentiated], lower)
    overflows = ~jnp.all(jnp.isfinite(table), axis=(-2, -1))
    status = data.status | jnp.where(overflows, Status.NONFINITE.value, 0).astype(jnp.int32)
    return dataclasses.replace(data, _table=table, _flags=status.astype(table.dtype), order=order)


def truncated(data: Derivatives, order: int) -> Derivatives:
    """`data` cut to a lower order. `NONFINITE` is recomputed, since only the dropped orders may have caused it."""
    if order == data.order:
        return data
    table, status = data._table[: multiindex.count(data._inputs.size, order)], data.status & ~Status.NONFINITE.value
    return from_table(data._point, table, order, data._inputs, data._outputs, status)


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
    """Build `Derivatives` from flat arrays, and add `NONFINITE` to `status` if they hold a NaN or an infinity."""
    status = status | flag(~jnp.isfinite(table), Status.NONFINITE) | flag(~jnp.isfinite(point), Status.NONFINITE)
    return Derivatives(point, table, status.astype(point.dtype), order, inputs, outputs)
