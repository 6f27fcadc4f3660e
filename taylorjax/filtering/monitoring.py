"""The consistency test on the innovations, which sets `INCONSISTENT` if the observations do not fit the estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

# The limits leave room for real sensors, whose errors have heavy tails and are correlated in time. They were checked
# on the filter benchmark, on Student's t noise and on the Plaza range logs.
# One observation is inconsistent if its squared Mahalanobis distance from the nearest mode exceeds this plus twice its
# degrees of freedom.
_OUTLIER_SQUARED_DISTANCE = 12.0**2
# The limit is at most this plus the squared distance under the first linearisation. If iterating the update leaves an
# observation so much further off, no state explains it.
_UNEXPLAINED_SQUARED_DISTANCE = 7.0**2
# A CUSUM (Page, 1954) adds up the normalised innovation squared per degree of freedom, minus this. For a consistent
# filter that statistic averages 1.
_TOLERATED_MEAN = 2.5
# The statistic is clipped to this, so that a few outliers do not take the CUSUM to its limit.
_LARGEST_TERM = 12.0
# The filter is inconsistent once the CUSUM exceeds this.
_CUSUM_LIMIT = 100.0
# The track counts as lost once the gate has rejected this many observations in a row.
_MOST_REJECTIONS = 15


class Monitor(NamedTuple):
    """The state of the consistency test: the CUSUM, and the number of consecutive rejections by the gate."""

    cusum: jax.Array
    rejections: jax.Array

    @classmethod
    def start(cls, dtype: DTypeLike) -> "Monitor":
        return cls(jnp.zeros((), dtype), jnp.zeros((), dtype))

    def after(
        self, from_nearest: jax.Array, from_forecast: jax.Array, size: jax.Array, is_rejected: jax.Array
    ) -> tuple["Monitor", jax.Array]:
        """Return the monitor after an observation of `size` entries, and whether the filter is now inconsistent.

        `from_nearest` and `from_forecast` are the observation's squared Mahalanobis distances from the nearest mode and
        from the prediction of the pooled Gaussian.
        """
        from_nearest, is_used = jax.lax.stop_gradient(from_nearest), (size > 0) & ~is_rejected
        term = jnp.minimum(from_nearest / jnp.maximum(size, 1), _LARGEST_TERM) - _TOLERATED_MEAN
        cusum = jnp.where(is_used, jnp.maximum(self.cusum + term, 0), self.cusum)
        rejections = jnp.where(is_used, 0, self.rejections + is_rejected)
        is_outlier = is_used & (
            from_nearest
            > jnp.minimum(_OUTLIER_SQUARED_DISTANCE, _UNEXPLAINED_SQUARED_DISTANCE + from_forecast) + 2 * size
        )
        is_outlier &= jnp.isfinite(from_nearest)  # An infinite distance sets `NONFINITE` instead.
        return Monitor(cusum, rejections), is_outlier | (cusum > _CUSUM_LIMIT) | (rejections >= _MOST_REJECTIONS)
