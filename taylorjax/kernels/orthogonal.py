"""Kernels Σ φ_p(x) φ_p(y) whose data are the coefficients of f in the basis φ (paper, Section 5.1)."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from taylorjax.checks import require
from taylorjax.kernels.base import Kernel
from taylorjax.kernels.scaled import Scaled
from taylorjax.layout import Layout, PyTree, flatten_point
from taylorjax.numerics import log_abs


class Quadrature(NamedTuple):
    """A quadrature rule for the inner product in which a kernel's features are orthogonal."""

    nodes: np.ndarray
    weights: np.ndarray
    coarse_weights: np.ndarray  # of a coarser rule on the same nodes, to estimate the error
    squared_norms: np.ndarray  # of the features


class BasisKernel(Kernel, abc.ABC):
    """A kernel for orthogonal data, with basis functions φ_p = σ · √weight_p · feature_p.

    Datum p is scale_p times the coefficient of feature_p in f. `features`, `log_weights` and `log_scales` each return
    one entry for every index in `indices(order)`. The methods for inference expect a scalar `sigma`.
    """

    def __call__(self, x: PyTree, y: PyTree) -> PyTree:
        """The prior covariance of one pair of points.

        Args:
            x: The first point.
            y: The second point.

        Returns:
            K(x, y), shaped like `sigma`.
        """
        self.require_given()
        x, y = (self.inputs().flatten(name, point, flatten_point("x", x)[0].dtype) for name, point in zip("xy", (x, y)))
        if x.ndim != 1 or y.ndim != 1:
            raise ValueError(f"`x` and `y` must each be one point, with {self.inputs()}. Use `jax.vmap` for many.")
        unit = self.unit_prior(x, y)
        return jax.tree.map(lambda sigma: jnp.asarray(sigma, x.dtype) ** 2 * unit, self.sigma)

    def unit_prior(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """The prior covariance K(x, y) at σ = 1."""
        head = jnp.exp(self.log_weights(0, x.dtype)) * self.features(0, x) * self.features(0, y)
        return jnp.sum(head) + self.unit_tail(0, x, y).value()

    def inputs(self) -> Layout:
        return Layout.of(0.0)

    def log_scales(self, order: int) -> np.ndarray:
        return np.zeros(len(self.indices(order)))

    def quadrature(self, order: int, num_nodes: int | None) -> Quadrature:
        raise ValueError(
            "`prior_mean` needs a Mehler or periodic kernel. "
            "With any other, subtract the prior mean's coefficients from the data yourself."
        )

    def tail_covariance(self, order: int, x: jax.Array, y: jax.Array | None = None) -> Scaled:
        return self.unit_tail(order, x, y).times_exp(2 * log_abs(self.sigma))

    @abc.abstractmethod
    def indices(self, order: int) -> np.ndarray:
        """The indices of the basis functions up to `order`, in ascending order."""

    @abc.abstractmethod
    def features(self, order: int, x: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def log_weights(self, order: int, dtype: DTypeLike) -> jax.Array: ...

    @abc.abstractmethod
    def unit_tail(self, order: int, x: jax.Array, y: jax.Array | None) -> Scaled:
        """Σ φ_p(x) φ_p(y) over the indices not in `indices(order)`, at σ = 1. If `y` is None, it is x."""


class OrthogonalKernel(BasisKernel):
    """The kernel σ² (φ_0(x) φ_0(y) + … + φ_M(x) φ_M(y) + tail(x, y)), for a basis φ of your own.

    Its data are `Coefficients` of f in that basis.

    Args:
        basis: A JAX function. `basis(x)` returns the vector φ_0(x), …, φ_M(x).
        sigma: The amplitude σ: a scalar, or one for each output of f. Leave it as None to have it estimated.
        gamma: The positive scale of the data, a scalar or one for each basis function. For f = Σ f_p φ_p, datum p is
            `gamma[p]` · f_p.
        tail: A JAX function. `tail(x, y)` is the sum of φ_p(x) φ_p(y) over all further basis functions. By default
            there are none.
        input_shape: The shape of one point x.

    Examples:
        >>> import jax.numpy as jnp, taylorjax as tj
        >>> kernel = tj.OrthogonalKernel(lambda x: jnp.array([1.0, x]), sigma=1.0)
        >>> print(kernel(2.0, 3.0))
        7.0
    """

    def __init__(
        self,
        basis: Callable[[jax.Array], jax.Array],
        sigma: PyTree = None,
        *,
        gamma: ArrayLike | Sequence[float] = 1.0,
        tail: Callable[[jax.Array, jax.Array], jax.Array] | None = None,
        input_shape: tuple[int, ...] = (),
    ) -> None:
        shape = getattr(jax.eval_shape(basis, jnp.zeros(input_shape)), "shape", ())
        if len(shape) != 1:
            raise ValueError("`basis` must return a vector: the value of every basis function at one point.")
        gamma = np.asarray(gamma, float)
        require("gamma", gamma, lambda x: np.isfinite(x) & (x > 0), "finite and positive")
        if gamma.shape not in ((), shape):
            raise ValueError(f"`gamma` must be a scalar or have shape {shape}, got {gamma.shape}.")
        self.basis, self.tail, self.input_shape = basis, tail, tuple(input_shape)
        self._gamma = tuple(np.broadcast_to(gamma, shape).tolist())
        super().__init__(sigma=sigma)

    def inputs(self) -> Layout:
        return Layout.of(np.zeros(self.input_shape))

    def indices(self, order: int) -> np.ndarray:
        return np.arange(len(self._gamma))

    def features(self, order: int, x: jax.Array) -> jax.Array:
        return self.basis(x.reshape(self.input_shape)).astype(x.dtype)

    def log_weights(self, order: int, dtype: DTypeLike) -> jax.Array:
        return jnp.zeros(len(self._gamma), dtype)

    def log_scales(self, order: int) -> np.ndarray:
        return np.log(self._gamma)

    def unit_tail(self, order: int, x: jax.Array, y: jax.Array | None) -> Scaled:
        zero = jnp.zeros_like(x, shape=())
        if self.tail is None:
            return Scaled(zero, zero)
        points = (point.reshape(self.input_shape) for point in (x, x if y is None else y))
        tail = jnp.asarray(self.tail(*points), x.dtype)
        return Scaled(jnp.maximum(tail, 0) if y is None else tail, zero)
