"""Units that keep variances in range. In float32, the square of a charge in coulombs is 0."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

# Sizes are brought within 2 to the ± this share of the largest exponent: 5e-7 to 2e6 in float32. Their squares then
# leave room for a std that shrinks or grows by a further 1e9.
_RANGE_SHARE = 1 / 6


def unit_for(size: Any, dtype: DTypeLike, xp: ModuleType = jnp) -> Any:
    """A power of 2, so that it rounds nothing. For any ordinary size it is 1. `xp` is `numpy` or `jax.numpy`."""
    info = jnp.finfo(dtype)
    # In float64 a variance is in range, or the user could not have given it.
    if info.bits == 64:
        return xp.ones(size.shape, dtype)
    size = xp.clip(xp.where((size > 0) & xp.isfinite(size), size, 1), float(info.tiny), float(info.max) / 4).astype(
        dtype
    )
    bits = np.dtype(f"int{info.bits}")
    power, limit = (
        2 * (size.view(bits) & np.array(np.inf, dtype).view(bits)).view(dtype),
        2.0 ** int(info.maxexp * _RANGE_SHARE),
    )
    return xp.maximum(power / limit, 1) * xp.minimum(power * limit, 1)


def unit_of(values: jax.Array, *stds: jax.Array) -> jax.Array:
    """For each column of `values`, a quantity with these `stds`. None counts as smaller than the values' rounding."""
    values, stds = jax.lax.stop_gradient((values, stds))
    size = jnp.max(jnp.abs(values), axis=0, initial=0, where=jnp.isfinite(values)) * jnp.finfo(values.dtype).eps
    return unit_for(jnp.max(jnp.stack([size, *stds]), axis=0), values.dtype)


def scaled(matrices: jax.Array, factors: jax.Array) -> jax.Array:
    """Rows and columns times the `factors`. The `where` keeps XLA from forming their product, which may overflow."""
    rows = jnp.expand_dims(factors, tuple(range(matrices.ndim - 1)))
    return jnp.where(jnp.isnan(matrices), matrices, matrices * rows) * rows.mT


class Covariance(NamedTuple):
    """One covariance, or one for each step, of variables that are measured in `unit`."""

    unit: jax.Array
    matrix: jax.Array

    @property
    def largest_stds(self) -> jax.Array:
        variances = jnp.diagonal(self.matrix, axis1=-2, axis2=-1).reshape(-1, len(self.unit))
        return self.unit * jnp.sqrt(jnp.max(variances, axis=0, initial=0))

    def in_units(self, units: jax.Array) -> jax.Array:
        return scaled(self.matrix, self.unit / units)
