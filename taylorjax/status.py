"""Flags for the faults that show only at run time, where compiled code cannot raise an exception."""

import enum

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


class Status(enum.IntFlag):
    """The bits of every `status` field. `Status(int(result.status))` names those that are set.

    The manual's page "Status flags" gives the causes and the cure of each.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> tj.Status(int(tj.derivatives(jnp.sqrt, 0.0, 1).status)).name
        'NONFINITE'
    """

    OK = 0
    """No fault was found."""
    NONFINITE = 1
    """A derivative, datum or result is NaN or infinite."""
    INVALID_HYPERPARAMETER = 2
    """A traced argument, such as a hyperparameter, covariance or bound, is out of range. What depends on it is NaN."""
    INACCURATE = 4
    """The result may have lost many digits, to rounding or to a tie that could not be resolved."""
    FLAT_DIRECTION = 8
    """Maximum likelihood set some λᵢ of the kernel to exactly 0."""
    NO_MINIMUM = 16
    """The likelihood in `fit` has no unique optimum, or `laplace` found a point with a lower f than its mode."""
    NOT_CONVERGED = 32
    """An iteration, a surrogate or `propagate` did not reach its tolerance. Or a loop in f stopped before its
    derivatives had converged."""
    UNCALIBRATED = 64
    """The error bar is a guess, because the highest known terms vanish or are too few to show a trend."""
    STALLED = 128
    """No step lowers the objective, though the convergence test is not met. Or the objective is on a plateau."""
    NONSMOOTH = 256
    """f has a kink or a jump at the expansion point, or a tie there that could not be resolved."""
    UNTRACKED = 512
    """f takes decisions that the error bar does not follow, or uses an unknown primitive. The error bar holds only
    while those decisions come out as they do at the expansion point."""
    SINGULAR = 1024
    """The Jacobian in `invert` or the Hessian in `laplace` is singular, to within rounding."""
    MISMATCHED = 2048
    """The outer map in `compose` was not expanded at the inner map's value. The terms are NaN."""
    INCONSISTENT = 4096
    """The observations do not fit a filter's estimate, or its gate has rejected so many that the track is lost."""
    NONGAUSSIAN = 8192
    """The stds from `laplace` mislead: the mode is on a bound, or an end of a 95% interval is over a quarter of a std
    from mode ± 1.96 std."""


def flag(condition: ArrayLike, status: Status) -> jax.Array:
    """`status` if `condition` holds anywhere, else 0."""
    return jnp.where(jnp.any(condition), jnp.int32(status.value), jnp.int32(0))


def merge(statuses: jax.Array) -> jax.Array:
    """The union of an array of flags."""
    return jnp.bitwise_or.reduce(statuses.ravel())


class HasStatus:
    """A result with a `status`. The flags are stored as a float, because `jax.grad` refuses integer leaves."""

    _flags: jax.Array

    @property
    def status(self) -> jax.Array:
        """Integer flags, named by `Status`; 0 when all is well."""
        return self._flags.astype(jnp.int32)
