"""What the paper's posteriors have in common: a mean in some basis, and the kernel's tail as covariance."""

import abc
import dataclasses

import jax
import jax.numpy as jnp

from taylorjax import printing
from taylorjax.kernels import BasisKernel, DerivativeKernel, Scaled
from taylorjax.posterior import FactoredCovariance, Process


@dataclasses.dataclass(frozen=True, eq=False)
class KernelProcess(Process):
    """A posterior whose covariance is the kernel's tail beyond `order`, plus a term of finite rank.

    Every array has a leading axis of outputs. A subclass implements the `_of_one` methods for a single output, and this
    class maps them over that axis.
    """

    kernel: DerivativeKernel | BasisKernel
    coefficients: jax.Array
    order: int = dataclasses.field(metadata={"static": True})

    @abc.abstractmethod
    def mean_of_one(self, h: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def factors_of_one(self, h: jax.Array) -> jax.Array:
        """A vector v(h), perhaps empty, such that v(h) · v(g) is the finite-rank term of the covariance.

        That term is the uncertainty left in the coefficients up to `order`, where they are noisy or unobserved.
        """

    def mean(self, h: jax.Array) -> jax.Array:
        return jax.vmap(lambda one: one.mean_of_one(h))(self)

    def factors(self, h: jax.Array) -> jax.Array:
        return jax.vmap(lambda one: one.factors_of_one(h))(self)

    def tail(self, h: jax.Array, g: jax.Array | None) -> Scaled:
        return jax.vmap(lambda kernel: kernel.tail_covariance(self.order, h, g))(self.kernel)

    def factored_covariance(self, h: jax.Array, g: jax.Array | None = None) -> FactoredCovariance:
        left = self.factors(h)
        return FactoredCovariance(self.tail(h, g), left, left if g is None else self.factors(g))

    def describe(self, dim: int) -> tuple[int, list[str], str]:
        return self.order, printing.sums(self.coefficients, printing.monomials(dim, self.order), True), ""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LookaheadProcess(Process):
    """A mean of order n, whose error is judged from the derivatives up to order n + k.

    The covariance is r(x) r(y) + P(x, y). Here r is the sum of the look-ahead terms, of degrees n + 1 to n + k, and P
    is the kernel's tail beyond order n + k. Any uncertainty that noise leaves in the mean is added.
    """

    known: KernelProcess  # The posterior given the data up to order n.
    ahead: KernelProcess  # Its mean is r, and its tail is P.

    def mean(self, h: jax.Array) -> jax.Array:
        return self.known.mean(h)

    def factored_covariance(self, h: jax.Array, g: jax.Array | None = None) -> FactoredCovariance:
        factors = [jnp.column_stack([self.known.factors(x), self.ahead.mean(x)]) for x in (h, g) if x is not None]
        return FactoredCovariance(self.ahead.tail(h, g), factors[0], factors[-1])

    def describe(self, dim: int) -> tuple[int, list[str], str]:
        return self.known.describe(dim)
