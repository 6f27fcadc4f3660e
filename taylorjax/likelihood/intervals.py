"""Profile-likelihood intervals of all parameters, their derivatives, and the flags that they set."""

import functools
import statistics
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.layout import PyTree
from taylorjax.likelihood.gaussian import Gaussian, Minimum
from taylorjax.likelihood.profile import End, Profile, Side
from taylorjax.numerics import diagonal
from taylorjax.optim.internal import coefficients_at, location
from taylorjax.program import Program, compiled, tuned
from taylorjax.program.jaxprs import jvp_of_moving
from taylorjax.status import Status, flag

# The status judges the intervals at this level. An end is not Gaussian if it is off by over so many stds.
STATUS_LEVEL, _MOST_STDS_OFF = 0.95, 0.25
# A profile that falls below the minimum by this much, and by more than rounding, has found a better fit.
_LEAST_FALL = 0.01


def rise_for(level: float) -> float:
    """Half the quantile of χ² with one degree of freedom: 1.92 for 0.95."""
    return statistics.NormalDist().inv_cdf((1 - level) / 2) ** 2 / 2


class Intervals(NamedTuple):
    ends: jax.Array  # (2, d): the lower, then the upper
    as_pytrees: tuple[PyTree, PyTree]  # the same, each like f's argument
    last_points: jax.Array  # (2, 2, d): each parameter's values where its profile was left, then the rises there
    status: jax.Array


@jax.custom_jvp
def _crossing(f: Program, point: jax.Array, axis: jax.Array, is_free: jax.Array, height: jax.Array) -> jax.Array:
    """The coordinate of `point` along `axis`. There the profile equals `height`, which gives its derivatives."""
    return jnp.sum(axis * point)


@functools.partial(_crossing.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    (f, point, axis, is_free, height), crossing = primals, _crossing(*primals)
    point = location(f, jnp.where(axis == 0, point, crossing), is_free)
    slope = jnp.sum(axis * coefficients_at(f, point, 1)[1:])

    def excess(moving: tuple[Program, jax.Array, jax.Array]) -> jax.Array:
        return moving[0](moving[1])[0] - moving[2]

    change = jvp_of_moving(excess, (f, point, height), (tangents[0], tangents[1], tangents[4]))
    return crossing, -change * jnp.where(slope == 0, 0, 1 / jnp.where(slope == 0, 1, slope))


def _follow_all(
    f: Program, minimum: Minimum, gaussian: Gaussian, target: jax.Array, reach: jax.Array
) -> tuple[End, jax.Array]:
    """`Profile.follow` for every side, with the leading axes (2, d)."""
    site, dim = minimum.site, len(minimum.point)
    # An undetermined parameter is measured by the std that it would have if all others were known.
    curvature = diagonal(site.hessian)
    units = jnp.where(curvature > 0, jax.lax.rsqrt(curvature), 1 + jnp.abs(site.point))
    units = jnp.where(jnp.isinf(gaussian.std) | minimum.is_fixed, units, gaussian.std)
    axes = jnp.asarray(np.concatenate([-np.eye(dim), np.eye(dim)]), units.dtype)

    def follow(_: None, side: Side) -> tuple[None, tuple[End, jax.Array]]:
        return None, Profile(f, minimum, side, units, target, gaussian.noise).follow()

    ends = loops.scan(follow, None, Side(axes, reach.ravel()))[1]
    return jax.tree.map(lambda x: x.reshape(2, dim, *x.shape[1:]), ends)


def _crossings(f: Program, minimum: Minimum, points: jax.Array, target: jax.Array) -> jax.Array:
    """Each parameter's own coordinate of its two `points`, with the derivatives of an interval's end."""
    box = minimum.box.inner

    def one(point: jax.Array, axis: jax.Array) -> jax.Array:
        # Another parameter that is on a bound moves with that bound.
        point = jnp.where(point <= box.lower, box.lower, jnp.where(point >= box.upper, box.upper, point))
        return _crossing(f, point, axis, ~box.touches(point) & (axis == 0), minimum.value + target)

    return jax.vmap(jax.vmap(one), (0, None))(points, jnp.eye(points.shape[1], dtype=points.dtype))


def _is_nongaussian(distances: jax.Array, std: jax.Array, target: jax.Array) -> jax.Array:
    is_off = jnp.abs(distances - jnp.sqrt(2 * target) * std) > _MOST_STDS_OFF * std
    return jnp.where(jnp.isinf(std), jnp.isfinite(distances), is_off)


@compiled()
def intervals_at(f: Program, minimum: Minimum, gaussian: Gaussian, target: jax.Array, reach: np.ndarray) -> Intervals:
    """Each end is where the profile has risen by `target`, or else a bound. No profile is followed beyond `reach`."""
    origin = minimum.site.point[None]
    signs = np.array([[-1], [1]], origin.dtype)
    room = signs * (jnp.stack(minimum.box.inner) - origin)
    arguments = f, minimum, gaussian, target, jnp.minimum(room, reach)
    found, least_rise = tuned(_follow_all, *jax.lax.stop_gradient(arguments))

    # The status tells of an uncertain end only at its own level. At any other, such an end is widened to the bound.
    is_flagged = jnp.isclose(target, rise_for(STATUS_LEVEL))
    is_crossed = (found.distance < room) & (found.is_certain | is_flagged)
    crossings = _crossings(f, minimum, jnp.where(is_crossed[..., None], found.point, origin[None]), target)
    ends = jnp.where(jnp.isnan(found.distance), jnp.nan, jnp.where(is_crossed, crossings, jnp.stack(minimum.box)))
    status = (
        flag(_is_nongaussian(signs * (ends - minimum.point[None]), gaussian.std[None], target), Status.NONGAUSSIAN)
        | flag(~found.is_certain, Status.NOT_CONVERGED)
        | flag(least_rise < -_LEAST_FALL, Status.NO_MINIMUM)
    )
    low, high = map(f.inputs.unflatten, ends)
    return Intervals(ends, (low, high), jnp.stack([diagonal(found.point), found.rise]), status)
