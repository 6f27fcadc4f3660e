"""Units that keep variances within the dtype's range. In float32, the square of a charge in coulombs is 0."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

# Magnitudes are rescaled until their exponent is within ± this fraction of the dtype's largest: 5e-7 to 2e6 in float32.
# Their squares then stay in range if a std shrinks or grows by a further factor of 1e9.
_EXPONENT_FRACTION = 1 / 6


def unit_for(size: jax.Array | np.ndarray, dtype: DTypeLike, xp: ModuleType = jnp) -> Any:
    """The unit that brings each magnitude in `size` into the safe range; 1 if it is already there.

    The unit is a power of 2, so dividing by it adds no rounding error. `xp` is `numpy` or `jax.numpy`.
    """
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
        2.0 ** int(info.maxexp * _EXPONENT_FRACTION),
    )
    return xp.maximum(power / limit, 1) * xp.minimum(power * limit, 1)


def unit_of(values: jax.Array, *stds: jax.Array) -> jax.Array:
    """The unit for each column of `values`, from the largest of its `stds` and of the values' rounding error."""
    values, stds = jax.lax.stop_gradient((values, stds))
    size = jnp.max(jnp.abs(values), axis=0, initial=0, where=jnp.isfinite(values)) * jnp.finfo(values.dtype).eps
    return unit_for(jnp.max(jnp.stack([size, *stds]), axis=0), values.dtype)


def scaled(matrices: jax.Array, factors: jax.Array) -> jax.Array:
    """Multiply the rows and the columns of `matrices` by `factors`.

    The `where` keeps XLA from multiplying the two factors together first, which could overflow.
    """
    rows = jnp.expand_dims(factors, tuple(range(matrices.ndim - 1)))
    return jnp.where(jnp.isnan(matrices), matrices, matrices * rows) * rows.mT


class Covariance(NamedTuple):
    """A covariance matrix, or one for each time step, of variables that are measured in multiples of `unit`."""

    unit: jax.Array
    matrix: jax.Array

    @property
    def largest_stds(self) -> jax.Array:
        """Each variable's largest std over the time steps, in the user's units."""
        variances = jnp.diagonal(self.matrix, axis1=-2, axis2=-1).reshape(-1, len(self.unit))
        return self.unit * jnp.sqrt(jnp.max(variances, axis=0, initial=0))

    def in_units(self, units: jax.Array) -> jax.Array:
        return scaled(self.matrix, self.unit / units)
