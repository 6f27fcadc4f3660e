"""Orthogonal data: some of a function's coefficients in a kernel's basis, measured or by quadrature."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation.compilation import compiled
from taylorjax.differentiation.program import Program
from taylorjax.inference.diagonal import whiten
from taylorjax.kernels.orthogonal import BasisKernel
from taylorjax.layout import Layout, PyTree, as_arrays, float_dtype
from taylorjax.numerics import matmul
from taylorjax.status import HasStatus, Status, flag

MAX_INDEX = 2000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Coefficients(HasStatus):
    """The data γ_p f_p at a finite set of indices p. Each kernel says what they measure."""

    _table: jax.Array  # (N, outputs)
    _flags: jax.Array
    indices: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    _outputs: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def from_values(cls, values: PyTree, indices: Any) -> "Coefficients":
        """Wrap measured data. `values` has one row for each of the static `indices`."""
        indices = check_indices("indices", indices)
        arrays = as_arrays("values", values)
        outputs = Layout.of_rows("values", arrays, len(indices), "index")
        table = outputs.flatten("values", arrays, float_dtype("values", values))
        return cls(table, flag(~jnp.isfinite(table), Status.NONFINITE).astype(table.dtype), indices, outputs)

    @property
    def values(self) -> PyTree:
        """Of shape (N, *output shape)."""
        return self._outputs.unflatten(self._table)

    @property
    def order(self) -> int:
        """The largest |p|."""
        return max(map(abs, self.indices))


def check_indices(name: str, indices: Any) -> tuple[int, ...]:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(indices)):
        raise TypeError(f"`{name}` must be static, but it is traced.")
    array = np.asarray(indices)
    if array.ndim != 1 or array.dtype.kind not in "iu" or len(set(array.tolist())) != len(array):
        raise ValueError(f"`{name}` must be a non-empty sequence of distinct integers, got {indices!r}.")
    if np.max(np.abs(array)) > MAX_INDEX:
        raise ValueError(f"`{name}` must not exceed {MAX_INDEX}, got {np.max(np.abs(array))}.")
    return tuple(array.tolist())


def rows_of(kernel: BasisKernel, indices: tuple[int, ...]) -> np.ndarray:
    """Where `indices` stand in the kernel's own list."""
    listed = kernel._indices(max(map(abs, indices)))
    if missing := set(indices) - set(listed.tolist()):
        raise ValueError(f"`indices` {sorted(missing)} are not in the basis of {type(kernel).__name__}.")
    return np.searchsorted(listed, indices)


@compiled("indices", "num_nodes", "dtype")
def project(
    f: Program, kernel: BasisKernel, indices: tuple[int, ...], dtype: Any, num_nodes: int | None = None
) -> Coefficients:
    """The data of `f` by quadrature, flagged if a coarser rule disagrees in over half the digits."""
    order, rows = max(map(abs, indices)), rows_of(kernel, indices)
    rule = jax.tree.map(lambda table: jnp.asarray(table, dtype), kernel._quadrature(order, num_nodes))
    values = jax.vmap(f)(rule.nodes[:, None])
    features = (jax.vmap(lambda x: kernel._features(order, x))(rule.nodes[:, None]) / rule.squared_norms[None]).T[rows]

    def integrate(features: jax.Array, weights: jax.Array, values: jax.Array) -> jax.Array:
        return matmul(features * weights[None], values)

    fine, coarse = (integrate(features, weights, values) for weights in (rule.weights, rule.coarse_weights))
    size = integrate(jnp.abs(features), rule.weights, jnp.abs(values))
    table = whiten(fine, -2 * kernel._log_scales(order)[rows, None].astype(dtype))
    status = flag(jnp.abs(fine - coarse) > jnp.sqrt(jnp.finfo(dtype).eps) * size, Status.INACCURATE)
    return Coefficients(
        table, (status | flag(~jnp.isfinite(table), Status.NONFINITE)).astype(dtype), indices, f.outputs
    )
