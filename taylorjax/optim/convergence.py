"""Is a point a minimum? Neither the units of x or f nor a constant added to f may decide."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.differentiation import along
from taylorjax.errors import tail_depths
from taylorjax.numerics import largest
from taylorjax.optim.curvature import LEAST_CURVATURE, Quadratic, Site
from taylorjax.optim.paths import Outlook
from taylorjax.optim.step_length import rounding
from taylorjax.program import Program

# All were tuned on the training problems of the optimisation benchmark, in float32 too.
# Higher terms show a way down if they promise this many times what the Hessian does.
_HIGHER_TERMS_MARGIN = 100
# A step is short beside 1 + |x| if it is this share of it. exp(−x) underflows before its steps are.
_SHORT = 3e-4
# Noise leads to a few steps of unknown curvature. So many more of those than of others show a valley that goes on.
_CREEPING_STEPS, _REMEMBERED_STEPS = 8, 12
# A slope with no known curvature is noise if it would gain no more than this many times the noise of f.
_HIDDEN_MARGIN = 5


class Prospect(NamedTuple):
    """What may yet be gained from a point."""

    site: Site
    model: Quadratic
    outlook: Outlook
    creep: jax.Array  # how far the recent steps of unknown curvature outnumber the others

    @property
    def _eps(self) -> float:
        return float(jnp.finfo(self.site.point.dtype).eps)

    @property
    def _bend(self) -> jax.Array:
        """The rise of the quadratic model over the range in which it holds."""
        # A quadratic has no range of its own, and one that is nearly quadratic has a misleading one.
        reach = self.outlook.quadratic_range
        return jnp.where(
            jnp.isinf(reach), rounding(self.site.value), jnp.minimum(reach, largest(self.model.scale)) ** 2
        )

    @property
    def _variation(self) -> jax.Array:
        """The size of the part of f that depends on x."""
        return self._bend + jnp.sum((self.model.scale * self.site.point) ** 2)

    @property
    def _detail(self) -> jax.Array:
        """|f|, but for a constant that dwarfs the rest."""
        return jnp.minimum(jnp.abs(self.site.value), self._variation)

    @property
    def _remaining(self) -> jax.Array:
        """Twice the decrease that Newton's step promises."""
        return -jnp.sum(self.outlook.newton * self.model.gradient)

    @property
    def is_negligible(self) -> jax.Array:
        """Is the best step not worth shortening? Where a constant hides it, its derivatives may yet confirm it."""
        least_gain = self._eps * self._detail * jnp.where(self._detail < jnp.abs(self.site.value), self._eps**0.5, 1)
        return self.outlook.best.decrease <= least_gain

    @property
    def is_fading(self) -> jax.Array:
        """Is f about to underflow? Beyond that it would be flat, and seem to have a minimum."""
        decrease = self.outlook.best.decrease
        return (decrease > 0) & (decrease <= jnp.finfo(decrease.dtype).tiny / self._eps)

    def _is_near(self, is_within_noise: jax.Array) -> jax.Array:
        """Does Newton's step lead to a minimum? Where f only levels off, it stays long and f bends away under it."""
        is_short = jnp.all(jnp.abs(self.outlook.newton) <= _SHORT * self.model.scale * (1 + jnp.abs(self.site.point)))
        is_near = is_short | (self.outlook.is_quadratic & is_within_noise)
        return jnp.where(self._is_blurred, self.creep < _CREEPING_STEPS, is_near)

    @property
    def creep_after_step(self) -> jax.Array:
        return jnp.clip(jnp.where(self._is_blurred, self.creep + 1, self.creep - 1), 0, _REMEMBERED_STEPS)

    @property
    def _is_blurred(self) -> jax.Array:
        """Is the curvature along Newton's step unknown?"""
        return self._remaining < LEAST_CURVATURE * self.outlook.damping * jnp.sum(self.outlook.newton**2)

    @property
    def _hidden_gain(self) -> jax.Array:
        """Along a valley whose curvature rounding hides, the slope may go on as far as the point is large."""
        return self.model.null_slope * largest(self.model.scale * self.site.point)

    def is_minimum(
        self, gtol: jax.Array | None, fall: jax.Array, noise: jax.Array, has_paid: jax.Array, is_stuck: jax.Array
    ) -> jax.Array:
        """`fall` is that of f since the start. The last two say how the best step fared."""
        remaining, gradient = self._remaining, self.model.gradient * self.model.scale
        is_flat = jnp.sum(jnp.where(gradient == 0, 0, gradient / (self._eps**0.5 if gtol is None else gtol)) ** 2) <= 1
        if gtol is None:
            # A gradient can be small, or stay large, through the units of x or f alone.
            is_flat &= remaining <= self._eps * (fall + jnp.where(has_paid, 0, self._bend))
            gain = remaining + self._hidden_gain / _HIDDEN_MARGIN
            is_flat |= is_stuck & (gain <= jnp.minimum(noise, rounding(self._variation)))
            is_flat &= self._is_near(is_stuck | (remaining <= self._eps * self._detail))
        # The higher terms can show a way down that the Hessian does not, as for x³ at 0.
        is_all = self.outlook.best.decrease <= _HIGHER_TERMS_MARGIN * remaining + rounding(self._detail)
        return is_flat & ~self.model.is_indefinite & (is_stuck | is_all)


def is_on_plateau(f: Program, site: Site, is_free: jax.Array) -> jax.Array:
    """Whether some variable has lost its effect on f without having come to rest, as where a model has become 0.

    The Hessian's scaling takes such a row for rounding error, so `Prospect` does not see it. A row of exact zeros is a
    variable that f does not use here, unless an exponential of that variable has underflowed.
    """
    info, span = jnp.finfo(site.point.dtype), 1 + jnp.abs(site.point)
    slope, curvature = jnp.abs(site.gradient), jnp.diagonal(site.hessian) * span
    is_faint = is_free & ((slope + jnp.abs(curvature)) * span <= rounding(site.value))
    is_plateau = jnp.any(is_faint & (slope > _SHORT * curvature))
    if (depths := tail_depths(f, site.point)) is None:
        return is_plateau
    # Deep in a tail Newton's step is short too, though not as short as at a minimum.
    is_suspect = is_faint & (slope >= float(info.eps) ** 0.5 * curvature)

    def has_underflowed() -> jax.Array:
        uneven = np.random.RandomState(0).uniform(1, 2, len(span)).astype(span.dtype)
        depth, change = along(depths, site.point, jnp.where(is_suspect, uneven * span, 0), 1)
        return jnp.any((depth > -math.log(info.tiny) / 2) & (change != 0))

    return loops.if_needed(jnp.any(is_suspect) & ~is_plateau, has_underflowed, is_plateau)
