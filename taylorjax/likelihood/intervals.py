"""Profile-likelihood intervals of all parameters, their derivatives, and the flags that they set.

As in MINOS (James and Roos, 1975), an interval ends at the crossing where the profile has risen above the minimum by a
given amount. That rise, MINOS's UP, is called `target` here.
"""

import functools
import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from taylorjax import loops
from taylorjax.layout import PyTree
from taylorjax.likelihood.gaussian import Gaussian, Minimum
from taylorjax.likelihood.profile import IntervalEnd, Profile, Side
from taylorjax.numerics import diagonal
from taylorjax.optim.internal import coefficients_at, implicit_argmin
from taylorjax.program import Program, compiled, tuned
from taylorjax.program.jaxprs import jvp_of_perturbed
from taylorjax.status import Status, flag

# The confidence level of the intervals from which a fit's status is computed.
STATUS_LEVEL = 0.95
# An end that is more than this many stds from the Gaussian's end sets `NONGAUSSIAN`.
_GAUSSIAN_TOLERANCE_STDS = 0.25
# A profile that falls this far below the minimum, beyond rounding error, has found a new minimum: `NO_MINIMUM` is set.
_NEW_MINIMUM_DROP = 0.01


def rise_for(level: float) -> float:
    """The rise in f at the ends of an interval: half the `level` quantile of χ² with one degree of freedom.

    It is 1.92 for a level of 0.95.
    """
    return statistics.NormalDist().inv_cdf((1 - level) / 2) ** 2 / 2


class Intervals(NamedTuple):
    ends: jax.Array  # shape (2, d): the lower ends, then the upper ends
    as_pytrees: tuple[PyTree, PyTree]  # the lower and upper ends, each with the structure of f's argument
    # Shape (2, 2, d): the parameter's value where each side's search stopped, then the rise there.
    last_points: jax.Array
    status: jax.Array


@jax.custom_jvp
def _crossing(f: Program, point: jax.Array, axis: jax.Array, is_free: jax.Array, height: jax.Array) -> jax.Array:
    """The coordinate of `point` along `axis`, differentiated implicitly from the condition profile = `height`."""
    return jnp.sum(axis * point)


@functools.partial(_crossing.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    (f, point, axis, is_free, height), crossing = primals, _crossing(*primals)
    point = implicit_argmin(f, jnp.where(axis == 0, point, crossing), is_free)
    slope = jnp.sum(axis * coefficients_at(f, point, 1)[1:])

    def excess(inputs: tuple[Program, jax.Array, jax.Array]) -> jax.Array:
        return inputs[0](inputs[1])[0] - inputs[2]

    change = jvp_of_perturbed(excess, (f, point, height), (tangents[0], tangents[1], tangents[4]))
    return crossing, -change * jnp.where(slope == 0, 0, 1 / jnp.where(slope == 0, 1, slope))


def _follow_all(
    f: Program, minimum: Minimum, gaussian: Gaussian, target: jax.Array, max_distance: jax.Array
) -> tuple[IntervalEnd, jax.Array]:
    """Run `Profile.follow` on both sides of every parameter. The results have the leading axes (2, d)."""
    local, dim = minimum.local, len(minimum.point)
    # The unit of an undetermined or fixed parameter is its conditional std, with all the others held.
    curvature = diagonal(local.hessian)
    units = jnp.where(curvature > 0, jax.lax.rsqrt(curvature), 1 + jnp.abs(local.point))
    units = jnp.where(jnp.isinf(gaussian.std) | minimum.is_fixed, units, gaussian.std)
    axes = jnp.asarray(np.concatenate([-np.eye(dim), np.eye(dim)]), units.dtype)

    def follow(_: None, side: Side) -> tuple[None, tuple[IntervalEnd, jax.Array]]:
        return None, Profile(f, minimum, side, units, target, gaussian.noise).follow()

    ends = loops.scan(follow, None, Side(axes, max_distance.ravel()))[1]
    return jax.tree.map(lambda x: x.reshape(2, dim, *x.shape[1:]), ends)


def _crossings(f: Program, minimum: Minimum, points: jax.Array, target: ArrayLike) -> jax.Array:
    """The interval ends, with their derivatives, from the `points` of shape (2, d, d) at which the profiles cross."""
    box = minimum.box.inner

    def one(point: jax.Array, axis: jax.Array) -> jax.Array:
        # A nuisance parameter that is on a bound moves with that bound.
        point = jnp.where(point <= box.lower, box.lower, jnp.where(point >= box.upper, box.upper, point))
        return _crossing(f, point, axis, ~box.is_active(point) & (axis == 0), minimum.value + target)

    return jax.vmap(jax.vmap(one), (0, None))(points, jnp.eye(points.shape[1], dtype=points.dtype))


def _is_nongaussian(distances: jax.Array, std: jax.Array, target: ArrayLike) -> jax.Array:
    """Whether each end's distance from the minimum disagrees with the parabolic error `std`."""
    is_off = jnp.abs(distances - jnp.sqrt(2 * target) * std) > _GAUSSIAN_TOLERANCE_STDS * std
    return jnp.where(jnp.isinf(std), jnp.isfinite(distances), is_off)


@compiled()
def intervals_at(
    f: Program, minimum: Minimum, gaussian: Gaussian, target: ArrayLike, max_distance: np.ndarray
) -> Intervals:
    """Find where each profile has risen by `target`. An end with no crossing is the bound, which may be infinite.

    `max_distance`, of shape (2, d), limits how far from the minimum each side is searched.
    """
    origin = minimum.local.point[None]
    signs = np.array([[-1], [1]], origin.dtype)
    to_bounds = signs * (jnp.stack(minimum.box.inner) - origin)
    arguments = f, minimum, gaussian, target, jnp.minimum(to_bounds, max_distance)
    found, least_rise = tuned(_follow_all, *jax.lax.stop_gradient(arguments))

    # The status reports an uncertain end only at `STATUS_LEVEL`. At other levels, widen such an end to the bound.
    is_flagged = jnp.isclose(target, rise_for(STATUS_LEVEL))
    is_crossed = (found.distance < to_bounds) & (found.is_certain | is_flagged)
    crossings = _crossings(f, minimum, jnp.where(is_crossed[..., None], found.point, origin[None]), target)
    ends = jnp.where(jnp.isnan(found.distance), jnp.nan, jnp.where(is_crossed, crossings, jnp.stack(minimum.box)))
    status = (
        flag(_is_nongaussian(signs * (ends - minimum.point[None]), gaussian.std[None], target), Status.NONGAUSSIAN)
        | flag(~found.is_certain, Status.NOT_CONVERGED)
        | flag(least_rise < -_NEW_MINIMUM_DROP, Status.NO_MINIMUM)
    )
    low, high = map(f.inputs.unflatten, ends)
    return Intervals(ends, (low, high), jnp.stack([diagonal(found.point), found.rise]), status)
