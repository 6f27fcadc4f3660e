"""The Taylor polynomial of f as a control variate.

The sampling error is nearly the same for f as for the polynomial, whose moments are known exactly. So only the
difference between the two is estimated from the sample.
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

# The memory of forward mode grows with the square of the number of inputs. At order 1, reverse mode is tried first with
# more inputs than the first limit. With more than the second, forward mode is not used even as a fallback.
_REVERSE_MODE_INPUTS, _MAX_FORWARD_MODE_INPUTS = 512, 4096


def _gradients(f: Program, inputs: Inputs, xi: jax.Array) -> jax.Array:
    """The flat Taylor coefficients of f in ξ to order 1, by reverse mode."""
    jacobian, value = jax.jacrev(lambda xi: (y := f(inputs.smooth_argument(xi)), y), has_aux=True)(xi)
    return jnp.append(value, jacobian.T)


def _series(f: Program, inputs: Inputs, xi: jax.Array, order: int) -> jax.Array:
    # The series runs once and f thousands of times, so choose the method that compiles fastest.
    method = "compact" if order >= LEAST_COMPACT_ORDER else "auto"
    return taylor_coefficients(lambda xi: f(inputs.smooth_argument(xi)), xi, order, method).ravel()


def expansion(f: Program, inputs: Inputs, order: int) -> tuple[jax.Array, jax.Array]:
    """Return the (terms, outputs) Taylor coefficients of f in ξ, and whether all are finite. If not, all are 0."""
    size, centre = multiindex.count(inputs.dim, order) * f.outputs.size, jnp.zeros_like(inputs.std)[None]

    def expand_with(differentiate: Partial) -> tuple[jax.Array, jax.Array]:
        flat = values_at(Partial(differentiate, f, inputs), centre, is_needed := jnp.ones(size, bool))
        is_finite = ~outside_domain(flat, is_needed)[0]
        return jnp.where(is_finite, flat, 0).reshape(-1, f.outputs.size), is_finite

    if not order:
        return jnp.zeros_like(centre, shape=(1, size)), jnp.array(False)
    if order == 1 and inputs.dim > max(_REVERSE_MODE_INPUTS, f.outputs.size):
        try:
            return expand_with(Partial(_gradients))
        except (ValueError, TypeError, NotImplementedError) as error:
            if inputs.dim > _MAX_FORWARD_MODE_INPUTS:
                raise NoDerivativeError(
                    "Reverse mode failed on `f`, which has too many inputs for forward mode. "
                    f"Use `order`=0, which needs no derivatives. ({error})"
                ) from error
    return expand_with(Partial(functools.partial(_series, order=order)))


class Polynomial(NamedTuple):
    """A polynomial in ξ for each output. With a `basis`, its powers of ξ are winsorised as that prescribes."""

    table: jax.Array  # (terms, outputs): the coefficients of the monomials
    basis: Basis | None  # None if ξ is Gaussian, or the order is 0

    def __call__(self, xi: jax.Array) -> jax.Array:
        """Evaluate at (points, variables) values of ξ, giving (points, outputs)."""
        count, dim = xi.shape
        order = multiindex.order_of(dim, len(self.table))
        if not order:
            return jnp.broadcast_to(self.table, (count, self.table.shape[1]))
        powers = [xi**k for k in range(1, order + 1)] if self.basis is None else self.basis.powers(xi)
        if order == 1:
            return self.table[:1] + matmul(powers[0], self.table[1:])
        return matmul(self.table.T, products_of_powers(jnp.stack([jnp.ones_like(xi), *powers]).mT)).T

    def components(self, dim: int) -> jax.Array:
        """The coefficients in the orthonormal polynomials of ξ. The first is the mean; the next `dim` are linear."""
        if self.basis is None:
            return hermite_components(self.table, dim, multiindex.order_of(dim, len(self.table)))
        return self.basis.components(self.table)


class ControlVariate(NamedTuple):
    """The control variate, and how well it fitted f on the sample for the moments. Each last axis is the outputs'."""

    polynomial: Polynomial  # approximates the standardised output, (f − origin) / unit
    origin: jax.Array  # f at the expansion point; or at a sample point, if f has no finite expansion
    unit: jax.Array  # the scale that makes f − origin about 1
    misfit: jax.Array  # Var[f − polynomial] / Var[f]
    weight: jax.Array  # the factor, from 0 to 1, by which the polynomial is multiplied when it is used
    tolerance: jax.Array  # the bound on rounding error within which f equalled the polynomial; 0 if it did not

    @property
    def weighted(self) -> Polynomial:
        return self.polynomial._replace(table=self.polynomial.table * self.weight[None])

    def standardised_pair(self, values: jax.Array, p: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Standardise the `values` of f, and multiply the polynomial's values `p` by its weight.

        A value of f becomes 0 outside f's domain, and becomes `p` if the two differ only by rounding error.
        """
        is_undefined, p = is_outside(values)[:, None], clipped(p)
        changes = jnp.where(is_undefined, 0, jnp.where(is_undefined, 0, values) - self.origin[None]) / self.unit[None]
        return jnp.where(jnp.abs(changes - p) < self.tolerance[None], p, changes), self.weight[None] * p


def is_outside(values: jax.Array) -> jax.Array:
    """For each row of values of f: whether any output is not finite, which puts the point outside f's domain."""
    return outside_domain(values, np.ones(values.shape[1], bool))


def evaluate_both(f: Program, polynomial: Polynomial, point: Point) -> tuple[jax.Array, jax.Array]:
    """Return the values of f and of the polynomial, each as (points, outputs)."""
    return values_at(f, point.x, jnp.ones(f.outputs.size, bool)), polynomial(point.xi)


def numbers_per_point(inputs: Inputs, polynomial: Polynomial) -> int:
    """Roughly the size of the largest array needed to evaluate one point, which sets the size of a chunk."""
    return max(len(inputs.origin), *polynomial.table.shape)


def is_polynomial(f: Program, inputs: Inputs, polynomial: Polynomial) -> np.ndarray:
    """For each output, whether analysis of f proves it a polynomial in ξ of at most the order of `polynomial`."""
    order = 0 if inputs.is_copula else multiindex.order_of(inputs.dim, len(polynomial.table))
    return polynomial_degrees(f) <= order
