"""The Mehler kernel, whose data are Hermite coefficients."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from taylorjax import loops
from taylorjax.checks import require
from taylorjax.kernels import scaled
from taylorjax.kernels.orthogonal import BasisKernel, Quadrature
from taylorjax.kernels.scaled import Scaled
from taylorjax.layout import Layout, PyTree, as_arrays
from taylorjax.polynomials.multiindex import log_factorial

# Subtraction is safe while the first terms explain no more than this share of the prior variance. Once they do,
# so many further terms for each, and so many in any case, bring the rest below rounding.
_MOST_EXPLAINED, _FURTHER_PER_TERM, _FURTHER_TERMS = 0.99, 16, 100


def _hermite(x: jax.Array, damping: jax.Array) -> jax.Array:
    """H_p(x) / √p! for p ≤ len(`damping`), each times the product of the first p dampings."""

    def step(pair: tuple[jax.Array, jax.Array], row: tuple[jax.Array, jax.Array]) -> PyTree:
        (previous, current), (p, factor) = pair, row
        following = factor * (x * current - jnp.sqrt(p) * previous) / jnp.sqrt(p + 1)
        return (factor * current, following), following

    start = jnp.zeros_like(x), jnp.ones_like(x)
    return jnp.append(start[1], loops.scan(step, start, (jnp.arange(len(damping), dtype=x.dtype), damping))[1])


class Mehler(BasisKernel):
    """σ² Σ ρᵖ H_p(x) H_p(y) / p! on the real line. Datum p is E[f(X) H_p(X)] for a standard normal X.

    Args:
        rho: Between 0 and 1. The smaller it is, the smoother f is taken to be.
        sigma: The amplitude: a scalar, or one for each output of f. None has it estimated.

    Examples:
        >>> import taylorjax as tj
        >>> print(f"{tj.Mehler(0.6, sigma=1.0)(0.0, 0.0):.3f}")
        1.250
    """

    hyperparameters = ("rho", "sigma")
    rho: jax.Array

    def __init__(self, rho: ArrayLike, sigma: PyTree = None) -> None:
        if np.shape(as_arrays("rho", rho)) != () or rho is None:
            raise ValueError(f"`rho` must be a scalar, got {rho!r}.")
        require("rho", rho, lambda x: (x > 0) & (x < 1), "between 0 and 1, exclusive")
        super().__init__(rho=rho, sigma=sigma)

    def is_valid(self) -> jax.Array:
        return super().is_valid() & jnp.all((self.rho > 0) & (self.rho < 1))

    def per_output(self, inputs: Layout, outputs: Layout, dtype: DTypeLike) -> "Mehler":
        return super().per_output(inputs, outputs, dtype).replace(rho=jnp.full(outputs.size, self.rho, dtype))

    def indices(self, order: int) -> np.ndarray:
        return np.arange(order + 1)

    def features(self, order: int, x: jax.Array) -> jax.Array:
        return _hermite(x[0], jnp.ones_like(x, shape=order))

    def log_weights(self, order: int, dtype: DTypeLike) -> jax.Array:
        return jnp.arange(order + 1, dtype=dtype) * jnp.log(jnp.asarray(self.rho, dtype))

    def log_scales(self, order: int) -> np.ndarray:
        return log_factorial(self.indices(order)) / 2

    def unit_prior(self, x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.exp(self._log_whole(x[0], y[0]))

    def _log_whole(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """Mehler's formula."""
        rho = jnp.asarray(self.rho, x.dtype)
        gap = (1 - rho) * (1 + rho)
        return rho * x * y / (1 + rho) - (rho * (x - y)) ** 2 / (2 * gap) - jnp.log(gap) / 2

    def unit_tail(self, order: int, x: jax.Array, y: jax.Array | None) -> Scaled:
        rho = jnp.asarray(self.rho, x.dtype)
        points = jnp.concatenate([x, x if y is None else y])
        heads = jax.vmap(_hermite, (0, None))(points, jnp.full(order, jnp.sqrt(rho)))
        explained = jnp.sum(heads**2, axis=1) * jnp.exp(-self._log_whole(points, points))
        is_small = jnp.any(explained > _MOST_EXPLAINED)

        damping = jnp.where(jnp.arange((1 + _FURTHER_PER_TERM) * order + _FURTHER_TERMS) > order, jnp.sqrt(rho), 1)
        rests = jax.vmap(_hermite, (0, None))(jnp.where(is_small, points, 0), damping)[:, order + 1 :]
        summed = Scaled(jnp.sum(rests[0] * rests[1]), (order + 1) * jnp.log(rho))
        whole = Scaled(jnp.ones_like(rho), self._log_whole(points[0], points[1]))
        partial = Scaled(jnp.nan_to_num(jnp.sum(heads[0] * heads[1])), jnp.zeros_like(rho))
        return scaled.select(is_small, summed, scaled.difference(whole, partial))

    def quadrature(self, order: int, num_nodes: int | None) -> Quadrature:
        """The trapezoid rule, which beats Gauss-Hermite once f has a complex singularity."""
        # Far and fine enough for the highest polynomial in float64.
        reach = 13 + 1.5 * math.sqrt(order)
        nodes, step = np.linspace(-reach, reach, num_nodes or 1001 + 16 * order, retstep=True)
        weights = step * np.exp(-(nodes**2) / 2) / math.sqrt(2 * math.pi)
        # The coarse rule also stops short, which shows up an f that grows too fast.
        coarse = 2 * weights * (np.arange(len(nodes)) % 2) * (np.abs(nodes) < reach - 1)
        return Quadrature(nodes, weights, coarse, np.ones(order + 1))
