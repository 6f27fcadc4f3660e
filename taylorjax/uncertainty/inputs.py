"""The joint distribution of the inputs, as a function of independent standard normals z.

f is expanded in independent variables ξ. For independent inputs, ξ is the inputs standardised to mean 0 and variance 1.
For correlated inputs, ξ is z.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.numerics import log_abs, matmul, ratio, safe_norm
from taylorjax.status import Status, flag
from taylorjax.uncertainty.tables import Quadrature, Table, scores

# An error above this fraction of the standard deviation sets a status flag.
MAX_RELATIVE_ERROR = 0.02
# A moment counts as infinite if the far tail of the table contributes over this fraction of it. By this test, Student's
# t with 2.4 degrees of freedom has a finite variance.
_MAX_FAR_TAIL_FRACTION = 0.01
# A power of an input is winsorised at this normal score if its variance is infinite. The score is low enough for some
# sample points to lie beyond it.
_WINSORISED_SCORE = 3.0
# Under a copula, the Taylor expansion replaces each quantile function by its Hermite series of this degree. The series
# is computed by quadrature on this many cells.
_COPULA_DEGREE = 3
_COPULA_CELLS = 128


def _hermite(z: Any) -> list[jax.Array]:
    """The orthonormal Hermite polynomials of degrees 1 to `_COPULA_DEGREE`."""
    terms = [z**0, z]
    for k in range(1, _COPULA_DEGREE):
        terms.append((z * terms[k] - math.sqrt(k) * terms[k - 1]) / math.sqrt(k + 1))
    return terms[1:]


def has_moment(rule: Quadrature, x: jax.Array, power: int) -> jax.Array:
    """For each input, whether E[xᵖ] is finite as far as its table shows. `x` holds the values at the rule's nodes."""
    logs = jax.lax.stop_gradient(jnp.maximum(power * log_abs(x) + log_abs(rule.weights), jnp.finfo(x.dtype).min))
    terms = jnp.exp(logs - jnp.max(logs, axis=1, keepdims=True)) * ((x != 0) & (rule.weights > 0))
    return jnp.sum(terms * (rule.is_far - _MAX_FAR_TAIL_FRACTION), axis=1) <= 0


class Point(NamedTuple):
    """A batch of sample points, one to a row."""

    x: jax.Array  # f's flat argument
    xi: jax.Array  # the variables of the expansion
    deviations: jax.Array  # the random inputs minus their means


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """The inputs of f. The random ones come first, in the order of their tables, and then the exact ones."""

    origin: jax.Array  # for every input: its exact value, the mean of its Gaussian, or the origin of its table
    shift: jax.Array  # for each random input: its mean minus its origin
    std: jax.Array
    cast_error: jax.Array  # for each random input: the rounding error from casting its mean to the dtype
    root: jax.Array | None  # the symmetric square root of the correlation matrix, if one was given
    tables: tuple[Table, ...]  # empty if the inputs were given as means with `std` or `cov`
    # For each entry of f's flat argument, its index in `origin`. None if the two orders are the same.
    places: tuple[int, ...] | None = dataclasses.field(metadata={"static": True})

    @property
    def dim(self) -> int:
        return self.std.shape[-1]

    @property
    def is_standardised(self) -> bool:
        """Whether ξ is the standardised tabulated inputs, as opposed to standard normals."""
        return bool(self.tables) and self.root is None

    @property
    def is_copula(self) -> bool:
        return bool(self.tables) and self.root is not None

    @property
    def mean(self) -> jax.Array:
        """The means of the random inputs."""
        return self.origin[: self.dim] + self.shift

    def in_argument_order(self, rows: jax.Array) -> jax.Array:
        """Reorder one row per random input into the order of f's flat argument, with rows of 0 for exact inputs."""
        rows = jnp.pad(rows, ((0, len(self.origin) - self.dim), (0, 0)))
        return rows if self.places is None else rows[np.array(self.places)]

    def _argument(self, offsets: jax.Array) -> jax.Array:
        x = self.origin[None] + jnp.pad(offsets, ((0, 0), (0, len(self.origin) - self.dim)))
        return x if self.places is None else x[:, np.array(self.places)]

    def correlated(self, z: jax.Array) -> jax.Array:
        return z if self.root is None else matmul(z, self.root)

    def offsets(self, z: jax.Array) -> jax.Array:
        """Look up the inputs' offsets from their origins in the tables, at (points, inputs) normal scores."""
        parts = jnp.split(z, np.cumsum([len(table.origin) for table in self.tables[:-1]], dtype=int), axis=1)
        return jnp.concatenate([table.at(part) for table, part in zip(self.tables, parts)], axis=1)

    def at(self, z: jax.Array) -> Point:
        """Map rows of independent standard normals to sample points."""
        # The barrier stops XLA from constant-folding the computation on constant points, which is slow.
        z = jax.lax.optimization_barrier(z.astype(self.std.dtype))
        if not self.tables:
            deviations = self.correlated(z) * self.std[None]
            return Point(self._argument(deviations), z, deviations)
        offsets = self.offsets(self.correlated(z))
        xi = z if self.is_copula else self.standardised(offsets)
        return Point(self._argument(offsets), xi, offsets - self.shift[None])

    def standardised(self, offsets: jax.Array) -> jax.Array:
        return ratio(offsets - self.shift[None], self.std[None])

    def smooth_argument(self, xi: jax.Array) -> jax.Array:
        """f's argument at one ξ, as a polynomial that can be expanded. Only under a copula is it approximate."""
        w, shift = self.correlated(xi[None]), self.shift[None]
        if not self.is_copula:
            return self._argument(shift + w * self.std[None])[0]
        z = scores(_COPULA_CELLS).astype(w.dtype)[:, None]
        weights = np.exp(-(z**2) / 2) / np.sum(np.exp(-(z**2) / 2))
        deviations = weights * (self.offsets(jnp.broadcast_to(z, (len(z), self.dim))) - shift)
        terms = (matmul(node.T, deviations) * here for node, here in zip(_hermite(z), _hermite(w)))
        return self._argument(sum(terms, shift))[0]

    def quadrature(self) -> Quadrature:
        return jax.tree.map(lambda *rows: jnp.concatenate(rows), *(table.quadrature() for table in self.tables))

    def winsorising_limits(self) -> jax.Array:
        """The offsets at which heavy-tailed inputs are clipped, as (2, inputs): lower, then upper."""
        return self.offsets(jnp.outer(np.array([-1, 1]) * _WINSORISED_SCORE, jnp.ones(self.dim)).astype(self.std.dtype))

    def has_variance(self) -> jax.Array:
        """Whether each tabulated input has a finite variance."""
        rule = self.quadrature()
        return has_moment(rule, rule.offsets - jnp.mean(self.winsorising_limits(), axis=0)[:, None], 2)


class Prepared(NamedTuple):
    """The inputs with their means and stds filled in, and the status flags and error that computing those gave."""

    inputs: Inputs
    flags: jax.Array
    error: jax.Array | float  # the largest error in any table's mean and std, as a fraction of that std


def prepare(given: Inputs) -> Prepared:
    """Compute the means and stds of tabulated inputs. An invalid traced parameter makes every input NaN."""
    # The barrier stops XLA from constant-folding the quadrature of constant tables, which is slow.
    result = (
        _integrate_tables(jax.lax.optimization_barrier(given)) if given.tables else Prepared(given, jnp.int32(0), 0.0)
    )
    is_valid = jnp.all(jnp.isfinite(given.std) & (given.std >= 0) & ~jnp.isnan(result.inputs.std))
    inputs = dataclasses.replace(result.inputs, origin=jnp.where(is_valid, given.origin, jnp.nan))
    return Prepared(inputs, result.flags | flag(~is_valid, Status.INVALID_HYPERPARAMETER), result.error)


def _integrate_tables(inputs: Inputs) -> Prepared:
    """Integrate the tables. An input with infinite variance gets the moments of its winsorised values, and a flag."""
    rule, (low, high) = inputs.quadrature(), inputs.winsorising_limits()[..., None]
    has_variance = inputs.has_variance()
    x = jnp.where(has_variance[:, None], rule.offsets, jnp.clip(rule.offsets, low, high))
    weights = jnp.stack([rule.weights, rule.coarse_weights])
    means = low[None, :, 0] + jnp.sum(weights * (x - low)[None], axis=2)
    stds = safe_norm(jnp.sqrt(weights) * (x[None] - means[..., None]), axis=2)
    tail = jnp.sum(rule.is_far * (jnp.sqrt(rule.weights) * ratio(x - means[0, :, None], stds[0, :, None])) ** 2, axis=1)
    error = ratio(jnp.abs(means[0] - means[1]) + jnp.abs(stds[0] - stds[1]), stds[0]) + tail
    # A JAX `icdf` rounds its values, which changes their variance by about Sheppard's correction.
    spacing = jnp.finfo(x.dtype).eps * jnp.abs(means[0])
    sheppard = jnp.minimum(jnp.where(spacing > 0, spacing / stds[0], 0) ** 2 / 12, 1)
    origin = inputs.origin[: inputs.dim]
    cast_error = jax.lax.stop_gradient(jnp.abs(origin + means[0] - origin - means[0]))
    flags = flag(~has_variance, Status.NOT_CONVERGED) | flag(sheppard > MAX_RELATIVE_ERROR, Status.INACCURATE)
    inputs = dataclasses.replace(inputs, shift=means[0], std=stds[0], cast_error=cast_error)
    return Prepared(inputs, flags, jax.lax.stop_gradient(jnp.max(error + sheppard)))
