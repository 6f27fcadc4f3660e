"""f's Taylor polynomial as a control variate.

A sample errs in nearly the same way for f as for the polynomial, whose moments are exact. So only their difference is
estimated from the sample.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from taylorjax.differentiation import LEAST_COMPACT_ORDER, NoDerivativeError, taylor_coefficients
from taylorjax.numerics import clipped, matmul
from taylorjax.polynomials import hermite_components, multiindex, products_of_powers
from taylorjax.program import Program, polynomial_degrees
from taylorjax.propagation import outside_domain, values_at
from taylorjax.uncertainty.basis import Basis
from taylorjax.uncertainty.inputs import Inputs, Point

# Forward mode holds the square of the number of inputs. Beyond the first number, reverse mode is tried first, and
# beyond the second, forward mode is not tried.
_MANY_INPUTS, _MOST_FORWARD_INPUTS = 512, 4096


def _gradients(f: Program, inputs: Inputs, xi: jax.Array) -> jax.Array:
    jacobian, value = jax.jacrev(lambda xi: (y := f(inputs.smooth(xi)), y), has_aux=True)(xi)
    return jnp.append(value, jacobian.T)


def _series(f: Program, inputs: Inputs, xi: jax.Array, order: int) -> jax.Array:
    # Beside thousands of values of f, only the time to compile the series counts.
    method = "compact" if order >= LEAST_COMPACT_ORDER else "auto"
    return taylor_coefficients(lambda xi: f(inputs.smooth(xi)), xi, order, method).ravel()


def expansion(f: Program, inputs: Inputs, order: int) -> tuple[jax.Array, jax.Array]:
    """The (terms, outputs) Taylor coefficients of f in ξ, and whether they are finite. If not, they are 0."""
    size, centre = multiindex.count(inputs.dim, order) * f.outputs.size, jnp.zeros_like(inputs.std)[None]

    def by(route: Partial) -> tuple[jax.Array, jax.Array]:
        flat = values_at(Partial(route, f, inputs), centre, is_needed := jnp.ones(size, bool))
        is_finite = ~outside_domain(flat, is_needed)[0]
        return jnp.where(is_finite, flat, 0).reshape(-1, f.outputs.size), is_finite

    if not order:
        return jnp.zeros_like(centre, shape=(1, size)), jnp.array(False)
    if order == 1 and inputs.dim > max(_MANY_INPUTS, f.outputs.size):
        try:
            return by(Partial(_gradients))
        except (ValueError, TypeError, NotImplementedError) as error:
            if inputs.dim > _MOST_FORWARD_INPUTS:
                raise NoDerivativeError(
                    f"`f` has too many inputs for forward mode. Use `order`=0. ({error})"
                ) from error
    return by(Partial(functools.partial(_series, order=order)))


class Polynomial(NamedTuple):
    table: jax.Array  # (terms, outputs)
    basis: Basis | None  # None if ξ is Gaussian, or the order is 0

    def __call__(self, xi: jax.Array) -> jax.Array:
        """At rows of ξ."""
        count, dim = xi.shape
        order = multiindex.order_of(dim, len(self.table))
        if not order:
            return jnp.broadcast_to(self.table, (count, self.table.shape[1]))
        ladder = [xi**k for k in range(1, order + 1)] if self.basis is None else self.basis.powers(xi)
        if order == 1:
            return self.table[:1] + matmul(ladder[0], self.table[1:])
        return matmul(self.table.T, products_of_powers(jnp.stack([jnp.ones_like(xi), *ladder]).mT)).T

    def components(self, dim: int) -> jax.Array:
        """The coefficients in the orthonormal polynomials of ξ. The first is the mean; the next `dim` are linear."""
        if self.basis is None:
            return hermite_components(self.table, dim, multiindex.order_of(dim, len(self.table)))
        return self.basis.components(self.table)


class Control(NamedTuple):
    """The polynomial, and what the first sample showed of it. The last axis of each array is that of the outputs."""

    polynomial: Polynomial  # of (f − origin) / unit
    origin: jax.Array
    unit: jax.Array  # brings the outputs to about 1
    misfit: jax.Array  # the variance of f less the polynomial, over that of f
    weight: jax.Array  # from 0 to 1: how much of the polynomial is used
    tolerance: jax.Array  # the rounding to within which f was the polynomial, or 0 if it was not

    @property
    def used(self) -> Polynomial:
        return self.polynomial._replace(table=self.polynomial.table * self.weight[None])

    def pair(self, values: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The standardised values of f, which are finite even outside its domain, and of the `used` polynomial."""
        is_lost, p = is_outside(values)[:, None], clipped(p)
        changes = jnp.where(is_lost, 0, jnp.where(is_lost, 0, values) - self.origin[None]) / self.unit[None]
        return jnp.where(jnp.abs(changes - p) < self.tolerance[None], p, changes), self.weight[None] * p


def is_outside(values: jax.Array) -> jax.Array:
    return outside_domain(values, np.ones(values.shape[1], bool))


def evaluated(f: Program, polynomial: Polynomial, point: Point) -> tuple[jax.Array, jax.Array]:
    """f and the polynomial at some points."""
    return values_at(f, point.x, jnp.ones(f.outputs.size, bool)), polynomial(point.xi)


def width(inputs: Inputs, polynomial: Polynomial) -> int:
    """About how many numbers it takes to evaluate one point."""
    return max(len(inputs.origin), *polynomial.table.shape)


def is_polynomial(f: Program, inputs: Inputs, polynomial: Polynomial) -> np.ndarray:
    """For each output, whether f's program proves it to be a polynomial in ξ of no higher order."""
    order = 0 if inputs.is_copula else multiindex.order_of(inputs.dim, len(polynomial.table))
    return polynomial_degrees(f) <= order
