"""Whether the observations fit the estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

# The limits leave room for real sensors, whose errors have heavy tails and are correlated in time. They were checked
# on the filter benchmark, on Student's t noise and on the Plaza range logs.
# One observation is grossly off if its squared distance is this, plus twice its degrees of freedom.
_GROSS = 12.0**2
# No state explains an observation if the iterated update leaves its squared distance this far above the forecast's.
_UNEXPLAINED = 7.0**2
# A CUSUM adds the normalised innovation squared per degree of freedom, which should average 1, less this.
_TOLERATED_MEAN = 2.5
# Each term of the CUSUM is clipped to this, so that a few outliers do not fill it.
_LARGEST_TERM = 12.0
# The observations have misfitted for long once the CUSUM reaches this.
_LARGEST_SUM = 100.0
# The track is lost once the gate has refused so many observations in a row.
_MOST_REJECTIONS = 15


class Monitor(NamedTuple):
    cusum: jax.Array
    rejections: jax.Array

    @classmethod
    def start(cls, dtype: DTypeLike) -> "Monitor":
        return cls(jnp.zeros((), dtype), jnp.zeros((), dtype))

    def after(
        self, from_nearest: jax.Array, from_forecast: jax.Array, size: jax.Array, is_rejected: jax.Array
    ) -> tuple["Monitor", jax.Array]:
        """The monitor after an observation of `size` entries, and whether the filter is now inconsistent.

        `from_nearest` and `from_forecast` are its squared distances from the nearest mode and from the pooled forecast.
        """
        from_nearest, is_used = jax.lax.stop_gradient(from_nearest), (size > 0) & ~is_rejected
        term = jnp.minimum(from_nearest / jnp.maximum(size, 1), _LARGEST_TERM) - _TOLERATED_MEAN
        cusum = jnp.where(is_used, jnp.maximum(self.cusum + term, 0), self.cusum)
        rejections = jnp.where(is_used, 0, self.rejections + is_rejected)
        is_gross = is_used & (from_nearest > jnp.minimum(_GROSS, _UNEXPLAINED + from_forecast) + 2 * size)
        is_gross &= jnp.isfinite(from_nearest)  # An infinite distance is `NONFINITE`.
        return Monitor(cusum, rejections), is_gross | (cusum > _LARGEST_SUM) | (rejections >= _MOST_REJECTIONS)
