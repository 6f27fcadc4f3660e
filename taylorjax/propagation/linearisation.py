"""A function of a Gaussian, as a linear function plus noise."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax.checks import static_count
from taylorjax.differentiation import in_basis
from taylorjax.errors import Bounded
from taylorjax.polynomials import multiindex, polynomial_moments
from taylorjax.propagation.gaussians import Belief
from taylorjax.propagation.remainder import expected_remainder
from taylorjax.tracing import Program, polynomial_degrees


@dataclasses.dataclass(frozen=True)
class Method:
    """The static choices of a linearisation."""

    order: int
    remainder: bool
    num_points: int
    is_in_filter: bool = True

    @classmethod
    def checked(cls, dim: int, order: int, remainder: bool, num_points: int) -> "Method":
        if not isinstance(remainder, bool):
            raise TypeError(f"`remainder` must be True or False, got {remainder!r}.")
        return cls(multiindex.check_order(dim, order), remainder, static_count("num_points", num_points, 1))

    def misses_terms(self, f: Program, order: int) -> bool:
        """May f have terms beyond `order` that this method should account for?"""
        return self.remainder and bool(polynomial_degrees(f).max() > order)


class Linearisation(NamedTuple):
    """f(x.mean + x.factor · z) is taken as mean + slope · z + noise, where the noise has covariance `scatter`."""

    x: Belief
    mean: jax.Array
    slope: jax.Array
    scatter: jax.Array
    next_terms: jax.Array  # as in `Remainder`
    lam: jax.Array  # likewise

    @property
    def is_finite(self) -> jax.Array:
        """By output."""
        return jnp.all(jnp.isfinite(self.slope), axis=1) & jnp.isfinite(jnp.diagonal(self.scatter))

    @property
    def columns(self) -> jax.Array:
        """What f(x) and x have in common."""
        return jnp.concatenate([self.slope, self.x.factor], axis=-2)


def linearise(
    f: Program, x: Belief, method: Method, model: type[Bounded] = Bounded, tame: bool = False
) -> Linearisation:
    """To `tame` the polynomial is to shrink its higher terms to their size at the radius of convergence."""
    dim, coefficients = len(x.mean), in_basis(f, x.mean, x.factor, method.order)
    if not method.misses_terms(f, method.order):
        zero = jnp.zeros_like(coefficients[0])
        return Linearisation(x, *polynomial_moments(coefficients, dim, method.order), zero, zero)
    remainder = expected_remainder(f, x, method.order, model)
    if tame and method.order > 1:
        exponents = (multiindex.degrees(dim, method.order)[dim + 1 :, None] / 2).astype(coefficients.dtype)
        coefficients = coefficients.at[dim + 1 :].set(
            coefficients[dim + 1 :] * jnp.maximum(2 * remainder.lam, 1)[None] ** -exponents
        )
    mean, slope, scatter = polynomial_moments(coefficients, dim, method.order)
    return Linearisation(x, mean, slope, scatter + remainder.covariance, remainder.next_terms, remainder.lam)
