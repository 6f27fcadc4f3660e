"""The remainder of a function that levels off: a process with the Gaussian kernel, given four terms of look-ahead.

A filter needs this bound. Without it, a spread beyond the radius of convergence would make the next spread larger
still.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax.errors.truncation import Truncation
from taylorjax.kernels import exponential_tail
from taylorjax.numerics import safe_sqrt

# The floor under sums of squares, as a power of the smallest number: its own square must not underflow.
_FLOOR_POWER = 0.4
# The bound fades out as the cosine between successive pairs of terms rises over this width to this end.
# Tuned on the filter benchmark's training models.
_FADE_WIDTH, _FADE_END = 0.4, 0.9


class _Fit(NamedTuple):
    size: jax.Array  # of the largest term, which is the unit of the others
    lam: jax.Array
    undamped: list[jax.Array]  # the terms of remainder / exp(−λt²/2)
    log_variance: jax.Array


class Bounded(Truncation):
    LOOKAHEAD = 4

    @property
    def lam(self) -> jax.Array:
        """The kernel's λ: about (|h| / the radius of convergence)²."""
        return self._fit.lam

    def mean(self, t: ArrayLike = 1.0) -> jax.Array:
        size, lam, (a, b, c, d), _ = self._fit
        envelope = jnp.where(lam > 0, jnp.exp(-lam * t**2 / 2), 1)
        return envelope * size * t ** (self.order + 1) * (a + c * t**2 + t * (b + d * t**2))

    def std(self, t: ArrayLike = 1.0) -> jax.Array:
        size, lam, _, log_variance = self._fit
        z = jnp.where(lam > 0, lam, 1) * t**2
        tail = exponential_tail(z, len(self.terms), damping=z).times_exp(log_variance)
        return jnp.where(lam > 0, tail.sqrt(), 0) * size

    def _share_of_bound(self, cosine: jax.Array) -> ArrayLike:
        return 1.0

    @functools.cached_property
    def _fit(self) -> _Fit:
        first, top, terms = self.order + 1, len(self.terms), self.terms[self.order :]
        size = jax.lax.stop_gradient(jnp.max(jnp.abs(terms)))
        size = jnp.where(size > 0, size, 1)
        terms /= size
        factorials = np.cumprod([1.0, *range(first + 1, top + 1)]).tolist()
        energy = [factorial * term**2 for factorial, term in zip(factorials, terms)]
        # Terms go in pairs, since every other one vanishes at a centre of symmetry.
        early, late, floor = energy[0] + energy[1], energy[2] + energy[3], jnp.finfo(terms.dtype).tiny ** _FLOOR_POWER
        aligned = sum((factorials[k] * factorials[k + 2]) ** 0.5 * terms[k] * terms[k + 2] for k in (0, 1))
        lam = jnp.where(self.is_complete, 0, safe_sqrt(late / (early + floor)))
        lam *= self._share_of_bound(aligned * jax.lax.rsqrt(early * late + floor))

        undamped = [terms[0], terms[1], terms[2] + lam * terms[0] / 2, terms[3] + lam * terms[1] / 2]
        rate = jnp.where(lam > 0, lam, 1)
        scale = sum(factorials[k] * undamped[k] ** 2 * rate ** (top - first - k) for k in range(self.LOOKAHEAD))
        log_variance = jnp.log(jnp.where(lam > 0, scale, 1) / self.LOOKAHEAD) + math.lgamma(first + 1)
        return _Fit(size, lam, undamped, log_variance - top * jnp.log(rate))


class BoundedUnlessGrowing(Bounded):
    """Terms that keep their sign, as those of exp do, belong to a function that does not level off.

    Their plain sum then stands for the whole error, and the std falls to 0.
    """

    def _share_of_bound(self, cosine: jax.Array) -> ArrayLike:
        return jnp.clip((_FADE_END - cosine) / _FADE_WIDTH, 0, 1)
