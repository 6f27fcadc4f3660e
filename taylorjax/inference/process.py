"""What the paper's posteriors share: a mean in some basis, and the kernel's tail beyond it."""

import abc
import dataclasses

import jax
import jax.numpy as jnp

from taylorjax import printing
from taylorjax.kernels import BasisKernel, DerivativeKernel, Scaled
from taylorjax.posterior import Process, Spread


@dataclasses.dataclass(frozen=True, eq=False)
class KernelProcess(Process):
    """Every array has a leading axis of outputs. A subclass writes its formulas for one of them."""

    kernel: DerivativeKernel | BasisKernel
    coefficients: jax.Array
    order: int = dataclasses.field(metadata={"static": True})

    @abc.abstractmethod
    def mean_of_one(self, h: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def factors_of_one(self, h: jax.Array) -> jax.Array:
        """A vector, perhaps empty, whose inner products give the covariance that the data leave unexplained."""

    def mean(self, h: jax.Array) -> jax.Array:
        return jax.vmap(lambda one: one.mean_of_one(h))(self)

    def factors(self, h: jax.Array) -> jax.Array:
        return jax.vmap(lambda one: one.factors_of_one(h))(self)

    def tail(self, h: jax.Array, g: jax.Array | None) -> Scaled:
        return jax.vmap(lambda kernel: kernel.tail_covariance(self.order, h, g))(self.kernel)

    def spread(self, h: jax.Array, g: jax.Array | None = None) -> Spread:
        left = self.factors(h)
        return Spread(self.tail(h, g), left, left if g is None else self.factors(g))

    def describe(self, dim: int) -> tuple[int, list[str], str]:
        return self.order, printing.sums(self.coefficients, printing.monomials(dim, self.order), True), ""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LookaheadProcess(Process):
    """The error of the order-n mean, given derivatives to order n + k: r(x) r(y) + P_{n+k}(x, y)."""

    known: KernelProcess
    ahead: KernelProcess  # Its mean is r, and its tail is P.

    def mean(self, h: jax.Array) -> jax.Array:
        return self.known.mean(h)

    def spread(self, h: jax.Array, g: jax.Array | None = None) -> Spread:
        factors = [jnp.column_stack([self.known.factors(x), self.ahead.mean(x)]) for x in (h, g) if x is not None]
        return Spread(self.ahead.tail(h, g), factors[0], factors[-1])

    def describe(self, dim: int) -> tuple[int, list[str], str]:
        return self.known.describe(dim)
