"""What does the polynomial miss? The question that every model of the truncation error answers."""

import abc
import dataclasses

import jax
from jax.typing import ArrayLike


@dataclasses.dataclass(frozen=True, eq=False)
class Truncation(abc.ABC):
    """The error of one output's Taylor polynomial, on the line a + t · h, as a Gaussian process in t."""

    terms: jax.Array  # the Taylor coefficients in t, from degree 1 up
    order: int  # of the polynomial. The terms beyond it are the look-ahead.
    is_complete: ArrayLike  # whether f is known to have no further terms

    @abc.abstractmethod
    def mean(self, t: ArrayLike = 1.0) -> jax.Array:
        """The part of the error that the look-ahead accounts for."""

    @abc.abstractmethod
    def std(self, t: ArrayLike = 1.0) -> jax.Array:
        """The standard deviation of the rest."""
