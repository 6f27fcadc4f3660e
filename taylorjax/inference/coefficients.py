"""Orthogonal data (paper, Section 5): a function's coefficients in a kernel's basis, measured or by quadrature."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from taylorjax import printing
from taylorjax.inference.diagonal import whiten
from taylorjax.kernels import BasisKernel
from taylorjax.layout import Layout, PyTree, as_arrays, float_dtype
from taylorjax.numerics import matmul
from taylorjax.program import Program, compiled
from taylorjax.status import HasStatus, Status, flag

MAX_INDEX = 2000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Coefficients(HasStatus):
    """Orthogonal data: finitely many coefficients of f in the basis of an orthogonal kernel.

    For f = Σ f_p φ_p, the datum with index p is γ_p f_p. The kernel fixes the basis φ and the factors γ: see
    `Periodic`, `Mehler` and `OrthogonalKernel`. Make an instance with `Coefficients.from_values`.

    Attributes:
        indices: The index p of each datum.

    Examples:
        >>> import taylorjax as tj
        >>> print(tj.Coefficients.from_values([1.0, 0.5], indices=[0, 2]))
        Coefficients at 2 indices
          values: 1 [0] + 0.5 [2]
          status: OK
    """

    _table: jax.Array  # (N, outputs)
    _flags: jax.Array
    indices: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    _outputs: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_values(cls, values: PyTree, indices: Sequence[int] | np.ndarray) -> "Coefficients":
        """Make orthogonal data from measured values.

        Args:
            values: An array, or a pytree of them, with one row for each index.
            indices: The index of the basis function that each row belongs to: distinct static integers.

        Returns:
            Data for `fit` and `condition`, with an orthogonal kernel.

        Examples:
            >>> import taylorjax as tj
            >>> tj.Coefficients.from_values([0.2, 1.0, 0.5], indices=[-3, 0, 1]).order
            3
        """
        indices = check_indices("indices", indices)
        arrays = as_arrays("values", values)
        outputs = Layout.of_rows("values", arrays, len(indices), "index")
        table = outputs.flatten("values", arrays, float_dtype("values", values))
        return cls(table, flag(~jnp.isfinite(table), Status.NONFINITE).astype(table.dtype), indices, outputs)

    @property
    def values(self) -> PyTree:
        """The data, shaped like f's output after a leading axis with one row for each index."""
        return self._outputs.unflatten(self._table)

    @property
    def order(self) -> int:
        """The largest absolute index."""
        return max(map(abs, self.indices))

    def __repr__(self) -> str:
        values = printing.sums(self._table, lambda row: f"[{self.indices[row]}]")
        return printing.summary(f"Coefficients at {len(self.indices)} indices", self._flags, values=values)


def flat_coefficients(data: Coefficients) -> tuple[jax.Array, jax.Array, Layout]:
    """The values as an array of shape (N, outputs), the status flags, and the layout of f's output."""
    return data._table, data._flags, data._outputs


def check_indices(name: str, indices: Sequence[int] | np.ndarray) -> tuple[int, ...]:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(indices)):
        raise TypeError(f"`{name}` must be static, but it is traced. Pass Python or NumPy integers.")
    array = np.asarray(indices)
    if array.ndim != 1 or array.dtype.kind not in "iu" or len(set(array.tolist())) != len(array):
        raise ValueError(f"`{name}` must be a non-empty sequence of distinct integers, got {indices!r}.")
    if np.max(np.abs(array)) > MAX_INDEX:
        raise ValueError(f"`{name}` must not exceed {MAX_INDEX}, got {np.max(np.abs(array))}.")
    return tuple(array.tolist())


def rows_of(kernel: BasisKernel, indices: tuple[int, ...]) -> np.ndarray:
    """The position of each of `indices` in `kernel.indices`, which orders the kernel's features and weights."""
    listed = kernel.indices(max(map(abs, indices)))
    if missing := set(indices) - set(listed.tolist()):
        raise ValueError(f"`indices` {sorted(missing)} are not in the basis of {type(kernel).__name__}.")
    return np.searchsorted(listed, indices)


@compiled("indices", "num_nodes", "dtype")
def project(
    f: Program, kernel: BasisKernel, indices: tuple[int, ...], dtype: DTypeLike, num_nodes: int | None = None
) -> Coefficients:
    """Compute the data of `f` by quadrature; set `INACCURATE` if a coarser rule disagrees in over half the digits."""
    order, rows = max(map(abs, indices)), rows_of(kernel, indices)
    rule = jax.tree.map(lambda table: jnp.asarray(table, dtype), kernel.quadrature(order, num_nodes))
    values = jax.vmap(f)(rule.nodes[:, None])
    features = (jax.vmap(lambda x: kernel.features(order, x))(rule.nodes[:, None]) / rule.squared_norms[None]).T[rows]

    def integrate(features: jax.Array, weights: jax.Array, values: jax.Array) -> jax.Array:
        return matmul(features * weights[None], values)

    fine, coarse = (integrate(features, weights, values) for weights in (rule.weights, rule.coarse_weights))
    size = integrate(jnp.abs(features), rule.weights, jnp.abs(values))
    table = whiten(fine, -2 * kernel.log_scales(order)[rows, None].astype(dtype))
    status = flag(jnp.abs(fine - coarse) > jnp.sqrt(jnp.finfo(dtype).eps) * size, Status.INACCURATE)
    return Coefficients(
        table, (status | flag(~jnp.isfinite(table), Status.NONFINITE)).astype(dtype), indices, f.outputs
    )
