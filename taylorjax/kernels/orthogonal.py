"""Kernels Σ φ_p(x) φ_p(y) whose data are the coefficients of f in the basis φ."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.checks import require
from taylorjax.kernels.base import Kernel
from taylorjax.kernels.scaled import Scaled
from taylorjax.layout import Layout, PyTree, flatten_point
from taylorjax.numerics import log_abs


class Quadrature(NamedTuple):
    """A rule for the inner product in which the features are orthogonal."""

    nodes: np.ndarray
    weights: np.ndarray
    coarse_weights: np.ndarray  # of a poorer rule, to estimate the error
    squared_norms: np.ndarray  # of the features


class BasisKernel(Kernel, abc.ABC):
    """φ_p = σ · √weight_p · feature_p, and the datum is scale_p times f's coefficient of feature_p.

    The private methods list every index up to an order, and see a scalar `sigma`.
    """

    def __call__(self, x: PyTree, y: PyTree) -> PyTree:
        """The prior covariance of one pair of points."""
        self._require_given()
        x, y = (
            self._inputs().flatten(name, point, flatten_point("x", x)[0].dtype) for name, point in zip("xy", (x, y))
        )
        if x.ndim != 1 or y.ndim != 1:
            raise ValueError(f"`x` and `y` must each be one point, with {self._inputs()}. Use `jax.vmap` for many.")
        unit = self._unit_prior(x, y)
        return jax.tree.map(lambda sigma: jnp.asarray(sigma, x.dtype) ** 2 * unit, self.sigma)

    def _unit_prior(self, x: jax.Array, y: jax.Array) -> jax.Array:
        head = jnp.exp(self._log_weights(0, x.dtype)) * self._features(0, x) * self._features(0, y)
        return jnp.sum(head) + self._unit_tail(0, x, y).value()

    def _inputs(self) -> Layout:
        return Layout.of(0.0)

    def _log_scales(self, order: int) -> np.ndarray:
        return np.zeros(len(self._indices(order)))

    def _quadrature(self, order: int, num_nodes: int | None) -> Quadrature:
        raise ValueError("`prior_mean` needs a Mehler or periodic kernel. Subtract its coefficients from the data.")

    def _tail(self, order: int, x: jax.Array, y: jax.Array | None = None) -> Scaled:
        return self._unit_tail(order, x, y).times_exp(2 * log_abs(self.sigma))

    @abc.abstractmethod
    def _indices(self, order: int) -> np.ndarray: ...

    @abc.abstractmethod
    def _features(self, order: int, x: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def _log_weights(self, order: int, dtype: Any) -> jax.Array: ...

    @abc.abstractmethod
    def _unit_tail(self, order: int, x: jax.Array, y: jax.Array | None) -> Scaled:
        """Σ φ_p(x) φ_p(y) over the indices not listed, at σ = 1. Without `y`, at (x, x)."""


class OrthogonalKernel(BasisKernel):
    """σ² (Σ_{p<M} φ_p(x) φ_p(y) + tail(x, y)), from your own basis.

    `basis(x)` returns φ_0(x), …, φ_{M−1}(x) for a point x of shape `input_shape`. `tail(x, y)` is the sum
    over all further basis functions; by default there are none. For f = Σ f_p φ_p, datum p is
    `gamma[p]` · f_p, and `gamma` is 1 by default.
    """

    basis: Callable[[jax.Array], jax.Array]
    tail: Callable[[jax.Array, jax.Array], jax.Array] | None
    input_shape: tuple[int, ...]
    _gamma: tuple[float, ...]

    def __init__(
        self,
        basis: Callable[[jax.Array], jax.Array],
        sigma: Any = None,
        *,
        gamma: Any = 1.0,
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
        gamma = tuple(np.broadcast_to(gamma, shape).tolist())
        super().__init__(basis=basis, sigma=sigma, _gamma=gamma, tail=tail, input_shape=tuple(input_shape))

    def _inputs(self) -> Layout:
        return Layout.of(np.zeros(self.input_shape))

    def _indices(self, order: int) -> np.ndarray:
        return np.arange(len(self._gamma))

    def _features(self, order: int, x: jax.Array) -> jax.Array:
        return self.basis(x.reshape(self.input_shape)).astype(x.dtype)

    def _log_weights(self, order: int, dtype: Any) -> jax.Array:
        return jnp.zeros(len(self._gamma), dtype)

    def _log_scales(self, order: int) -> np.ndarray:
        return np.log(self._gamma)

    def _unit_tail(self, order: int, x: jax.Array, y: jax.Array | None) -> Scaled:
        zero = jnp.zeros_like(x, shape=())
        if self.tail is None:
            return Scaled(zero, zero)
        points = (point.reshape(self.input_shape) for point in (x, x if y is None else y))
        tail = jnp.asarray(self.tail(*points), x.dtype)
        return Scaled(jnp.maximum(tail, 0) if y is None else tail, zero)
