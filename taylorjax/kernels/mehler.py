"""The Mehler kernel, whose data are Hermite coefficients (paper, Section 5.2)."""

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

# The tail is the closed form minus the leading terms while those explain at most `_MAX_EXPLAINED_FRACTION` of the prior
# variance. Beyond that the subtraction would cancel, so the tail is summed directly. `_TAIL_TERMS_PER_ORDER` * order +
# `_MIN_TAIL_TERMS` terms then bring the remainder below rounding error.
_MAX_EXPLAINED_FRACTION, _TAIL_TERMS_PER_ORDER, _MIN_TAIL_TERMS = 0.99, 16, 100


def _hermite(x: jax.Array, damping: jax.Array) -> jax.Array:
    """The normalised Hermite polynomials H_p(x) / √p! for p ≤ len(`damping`), by their three-term recurrence.

    Polynomial p is multiplied by the first p entries of `damping`. Doing so inside the recurrence avoids overflow.
    """

    def step(pair: tuple[jax.Array, jax.Array], row: tuple[jax.Array, jax.Array]) -> PyTree:
        (previous, current), (p, factor) = pair, row
        following = factor * (x * current - jnp.sqrt(p) * previous) / jnp.sqrt(p + 1)
        return (factor * current, following), following

    start = jnp.zeros_like(x), jnp.ones_like(x)
    return jnp.append(start[1], loops.scan(step, start, (jnp.arange(len(damping), dtype=x.dtype), damping))[1])


class Mehler(BasisKernel):
    """The Mehler kernel σ² Σ ρᵖ H_p(x) H_p(y) / p! on the real line, for Hermite data.

    H_p is the probabilists' Hermite polynomial of degree p. Datum p is `E[f(X) H_p(X)]` for a standard normal X.

    Args:
        rho: The decay rate ρ, strictly between 0 and 1. The smaller it is, the smoother f is taken to be.
        sigma: The amplitude σ: a scalar, or one for each output of f. Leave it as None to have it estimated.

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
        return jnp.exp(self._log_closed_form(x[0], y[0]))

    def _log_closed_form(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """The logarithm of the kernel at σ = 1, by Mehler's formula."""
        rho = jnp.asarray(self.rho, x.dtype)
        gap = (1 - rho) * (1 + rho)
        return rho * x * y / (1 + rho) - (rho * (x - y)) ** 2 / (2 * gap) - jnp.log(gap) / 2

    def unit_tail(self, order: int, x: jax.Array, y: jax.Array | None) -> Scaled:
        rho = jnp.asarray(self.rho, x.dtype)
        points = jnp.concatenate([x, x if y is None else y])
        leading = jax.vmap(_hermite, (0, None))(points, jnp.full(order, jnp.sqrt(rho)))
        explained = jnp.sum(leading**2, axis=1) * jnp.exp(-self._log_closed_form(points, points))
        is_tail_small = jnp.any(explained > _MAX_EXPLAINED_FRACTION)

        damping = jnp.where(jnp.arange((1 + _TAIL_TERMS_PER_ORDER) * order + _MIN_TAIL_TERMS) > order, jnp.sqrt(rho), 1)
        trailing = jax.vmap(_hermite, (0, None))(jnp.where(is_tail_small, points, 0), damping)[:, order + 1 :]
        summed = Scaled(jnp.sum(trailing[0] * trailing[1]), (order + 1) * jnp.log(rho))
        closed_form = Scaled(jnp.ones_like(rho), self._log_closed_form(points[0], points[1]))
        partial = Scaled(jnp.nan_to_num(jnp.sum(leading[0] * leading[1])), jnp.zeros_like(rho))
        return scaled.select(is_tail_small, summed, scaled.difference(closed_form, partial))

    def quadrature(self, order: int, num_nodes: int | None) -> Quadrature:
        """The trapezoid rule, which is more accurate than Gauss-Hermite if f has a complex singularity."""
        # The range and the default spacing suffice for the Hermite polynomial of degree `order` in float64.
        half_width = 13 + 1.5 * math.sqrt(order)
        nodes, step = np.linspace(-half_width, half_width, num_nodes or 1001 + 16 * order, retstep=True)
        weights = step * np.exp(-(nodes**2) / 2) / math.sqrt(2 * math.pi)
        # The coarse rule also has a shorter range, so that the two rules disagree if f grows too fast.
        coarse = 2 * weights * (np.arange(len(nodes)) % 2) * (np.abs(nodes) < half_width - 1)
        return Quadrature(nodes, weights, coarse, np.ones(order + 1))
