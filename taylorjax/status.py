"""Faults that show only at run time."""

import enum

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


class Status(enum.IntFlag):
    """The bits of every `status` field. `Status(int(result.status))` names those that are set.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> tj.Status(int(tj.derivatives(jnp.sqrt, 0.0, 1).status)).name
        'NONFINITE'
    """

    OK = 0
    NONFINITE = 1
    """A derivative, datum or result is NaN or infinite."""
    INVALID_HYPERPARAMETER = 2
    """A traced hyperparameter, noise level or pair of bounds is out of range. What depends on it is NaN."""
    INACCURATE = 4
    """Derivatives or quadratures may have lost over half their digits, or a filter's update nearly all. Or the
    precision is too low for a surrogate's tolerance."""
    FLAT_DIRECTION = 8
    """Maximum likelihood set some λᵢ to exactly 0."""
    NO_MINIMUM = 16
    """The likelihood has no unique minimum, so the estimates are arbitrary. Or a fit's profile falls below its mode."""
    NOT_CONVERGED = 32
    """Steps or a surrogate's pieces ran out, or a loop in f stopped before its derivatives had converged. Or the
    moments of `propagate` are rough, or an input has none."""
    UNCALIBRATED = 64
    """The highest known terms vanish, or are too few to show a trend. The error bar is a guess."""
    STALLED = 128
    """No step lowers the objective, though the convergence test is not met. Or the objective is on a plateau."""
    NONSMOOTH = 256
    """f has a kink or a jump at the expansion point, or a tie there that could not be resolved."""
    UNTRACKED = 512
    """f takes decisions that the error bar does not follow, or uses an unknown primitive that may. The bar holds only
    while they fall as at the point."""
    SINGULAR = 1024
    """The Jacobian of a map is singular, to within rounding. The terms of its inverse are NaN. Or the Hessian of a
    fit is, and some parameter has an infinite std."""
    MISMATCHED = 2048
    """The outer map of a composition was not expanded at the inner one's value. The terms are NaN."""
    INCONSISTENT = 4096
    """The observations do not fit a filter's estimate, or its gate has refused so many that the track is lost."""
    NONGAUSSIAN = 8192
    """The std of a fit misleads: the mode is on a bound, or an end of a 95% interval is over a quarter of a std from
    the Gaussian's."""


def flag(condition: ArrayLike, status: Status) -> jax.Array:
    """`status` if `condition` holds anywhere, else 0."""
    return jnp.where(jnp.any(condition), jnp.int32(status.value), jnp.int32(0))


def merge(statuses: jax.Array) -> jax.Array:
    """The union of an array of flags."""
    return jnp.bitwise_or.reduce(statuses.ravel())


class HasStatus:
    """Keeps flags in a float leaf, because `jax.grad` refuses a pytree with an integer one."""

    _flags: jax.Array

    @property
    def status(self) -> jax.Array:
        """Integer flags, named by `Status`; 0 when all is well."""
        return self._flags.astype(jnp.int32)
