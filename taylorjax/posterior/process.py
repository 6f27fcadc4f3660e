"""What a kind of posterior must supply. It works on flat vectors: one offset h = x − a in, a row per output out."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from taylorjax.kernels import Scaled
from taylorjax.layout import Layout
from taylorjax.numerics import safe_norm
from taylorjax.program import Program


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """What takes a user's points to offsets, and a process for f − m back to one for f."""

    origin: jax.Array
    prior_mean: Program | None
    inputs: Layout = dataclasses.field(metadata={"static": True})
    outputs: Layout = dataclasses.field(metadata={"static": True})


class Spread(NamedTuple):
    """A covariance, as `tail` + `left` · `right`."""

    tail: Scaled | None  # of the terms beyond the data
    left: jax.Array  # (outputs, factors), perhaps with none
    right: jax.Array

    def covariance(self) -> jax.Array:
        products = jnp.sum(self.left * self.right, axis=1)
        return products if self.tail is None else self.tail.value() + products

    def std(self) -> jax.Array:
        """Not √variance, which has no slope at 0 and half the range."""
        if self.tail is None:
            return safe_norm(self.left, axis=1)
        tail = self.tail.sqrt()
        return safe_norm(jnp.column_stack([self.left, tail]), axis=1) if self.left.size else tail


class Process(abc.ABC):
    """The posterior of f − m. Each output is independent of the others."""

    @abc.abstractmethod
    def mean(self, h: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def spread(self, h: jax.Array, g: jax.Array | None = None) -> Spread:
        """Between the offsets h and g, which by default is h again."""

    @abc.abstractmethod
    def describe(self, dim: int) -> tuple[int, list[str], str]:
        """For printing: the order, the mean's leading terms, and where the error bars come from."""

    def with_kernels(self, dim: int) -> tuple["Process", Any]:
        """For a process that estimates its hyperparameters only on demand: it with them, and its kernel by output."""
        raise NotImplementedError
