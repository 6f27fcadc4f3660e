"""`Process`, the interface that each kind of posterior implements.

A process works on flat vectors: it takes one offset h = x − a, and returns one row for each output of f.
"""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax.kernels import DerivativeKernel, Scaled
from taylorjax.layout import Layout
from taylorjax.numerics import safe_norm
from taylorjax.program import Program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """The data that relate a `Process`, which sees only offsets and flat vectors, to the user's function f.

    The `origin` (the expansion point) turns a query point into an offset, the `prior_mean` m turns a process for f − m
    into one for f, and the layouts convert between pytrees and flat vectors.
    """

    origin: jax.Array
    prior_mean: Program | None
    inputs: Layout = dataclasses.field(metadata={"static": True})
    outputs: Layout = dataclasses.field(metadata={"static": True})


class FactoredCovariance(NamedTuple):
    """The covariance of two points for each output, in the factored form `tail` + `left` · `right`."""

    tail: Scaled | None  # the covariance of the terms beyond the order of the data
    left: jax.Array  # (outputs, factors) at the first point; there may be no factors
    right: jax.Array  # the same at the second point

    def covariance(self) -> jax.Array:
        products = jnp.sum(self.left * self.right, axis=1)
        return products if self.tail is None else self.tail.value() + products

    def std(self) -> jax.Array:
        """The standard deviation, if both points are the same.

        It is a norm of the factors, because √variance has no derivative at 0 and only half the exponent range.
        """
        if self.tail is None:
            return safe_norm(self.left, axis=1)
        tail = self.tail.sqrt()
        return safe_norm(jnp.column_stack([self.left, tail]), axis=1) if self.left.size else tail


class Process(abc.ABC):
    """The posterior of f − m. Each output is independent of the others."""

    @abc.abstractmethod
    def mean(self, h: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def factored_covariance(self, h: jax.Array, g: jax.Array | None = None) -> FactoredCovariance:
        """The covariance between the offsets h and g. By default g is h."""

    @abc.abstractmethod
    def describe(self, dim: int) -> tuple[int, list[str], str]:
        """For printing: the order, the mean's leading terms, and where the error bars come from."""

    def with_estimated_kernels(self, dim: int) -> tuple["Process", DerivativeKernel]:
        """Estimate the hyperparameters, in a process that defers that until they are needed.

        Returns:
            The process with the estimates set, and its kernel, whose hyperparameters have a leading axis of outputs.
        """
        raise NotImplementedError
