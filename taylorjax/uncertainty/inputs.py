"""The joint distribution of the inputs, as a function of independent standard normals z.

f is expanded in independent variables ξ. Those are the standardised inputs if the inputs are independent, and else z.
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

# An error above this fraction of a std sets a flag.
LARGEST_ERROR = 0.02
# A moment is not known if over this fraction of it comes from the far tail. Student's t with 2.4 degrees of freedom
# has a variance by this test.
_LARGEST_FAR_FRACTION = 0.01
# A power of an input whose variance is not known is winsorised at this normal score, beyond which some points lie.
_WINSORISED_SCORE = 3.0
# Under a copula, the expansion sees each quantile function as its Hermite series of this degree.
_COPULA_DEGREE = 3
_COPULA_CELLS = 128


def _hermite(z: Any) -> list[jax.Array]:
    """The orthonormal Hermite polynomials of degrees 1 to `_COPULA_DEGREE`."""
    terms = [z**0, z]
    for k in range(1, _COPULA_DEGREE):
        terms.append((z * terms[k] - math.sqrt(k) * terms[k - 1]) / math.sqrt(k + 1))
    return terms[1:]


def has_moment(rule: Quadrature, x: jax.Array, power: int) -> jax.Array:
    """For each input, whether the table decides E[xᵖ], given x at the nodes."""
    logs = jax.lax.stop_gradient(jnp.maximum(power * log_abs(x) + log_abs(rule.weights), jnp.finfo(x.dtype).min))
    terms = jnp.exp(logs - jnp.max(logs, axis=1, keepdims=True)) * ((x != 0) & (rule.weights > 0))
    return jnp.sum(terms * (rule.is_far - _LARGEST_FAR_FRACTION), axis=1) <= 0


class Point(NamedTuple):
    """Rows of inputs."""

    x: jax.Array  # f's flat argument
    xi: jax.Array
    deviations: jax.Array  # of the random inputs from their means


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """The random inputs come first, in the order of their tables, and then the exact ones."""

    origin: jax.Array  # of every input: its value, the mean of a Gaussian, or the origin of its table
    shift: jax.Array  # from the origin to the mean, of each random input
    std: jax.Array
    cast_error: jax.Array  # by how much each random input's mean was rounded to the dtype
    root: jax.Array | None  # of the correlation matrix
    tables: tuple[Table, ...]  # none if the inputs are Gaussian
    # For each entry of f's flat argument, its place here. None if that is its own.
    places: tuple[int, ...] | None = dataclasses.field(metadata={"static": True})

    @property
    def dim(self) -> int:
        return self.std.shape[-1]

    @property
    def is_standardised(self) -> bool:
        """Whether ξ holds the standardised inputs of the tables, and is not Gaussian."""
        return bool(self.tables) and self.root is None

    @property
    def is_copula(self) -> bool:
        return bool(self.tables) and self.root is not None

    @property
    def mean(self) -> jax.Array:
        """Of the random inputs."""
        return self.origin[: self.dim] + self.shift

    def in_order(self, rows: jax.Array) -> jax.Array:
        """Rows for the random inputs, as rows for all of f's flat argument. Those of exact inputs are 0."""
        rows = jnp.pad(rows, ((0, len(self.origin) - self.dim), (0, 0)))
        return rows if self.places is None else rows[np.array(self.places)]

    def _argument(self, offsets: jax.Array) -> jax.Array:
        x = self.origin[None] + jnp.pad(offsets, ((0, 0), (0, len(self.origin) - self.dim)))
        return x if self.places is None else x[:, np.array(self.places)]

    def correlated(self, z: jax.Array) -> jax.Array:
        return z if self.root is None else matmul(z, self.root)

    def offsets(self, z: jax.Array) -> jax.Array:
        """From the tables, at (points, inputs) normal scores."""
        parts = jnp.split(z, np.cumsum([len(table.origin) for table in self.tables[:-1]], dtype=int), axis=1)
        return jnp.concatenate([table.at(part) for table, part in zip(self.tables, parts)], axis=1)

    def at(self, z: jax.Array) -> Point:
        # The barrier keeps XLA from folding what follows from constant points, which is slow.
        z = jax.lax.optimization_barrier(z.astype(self.std.dtype))
        if not self.tables:
            deviations = self.correlated(z) * self.std[None]
            return Point(self._argument(deviations), z, deviations)
        offsets = self.offsets(self.correlated(z))
        xi = z if self.is_copula else self.standardised(offsets)
        return Point(self._argument(offsets), xi, offsets - self.shift[None])

    def standardised(self, offsets: jax.Array) -> jax.Array:
        return ratio(offsets - self.shift[None], self.std[None])

    def smooth(self, xi: jax.Array) -> jax.Array:
        """f's argument as a polynomial in one ξ. It is exact, except under a copula."""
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
        """The lower and upper offsets, as (2, inputs)."""
        return self.offsets(jnp.outer(np.array([-1, 1]) * _WINSORISED_SCORE, jnp.ones(self.dim)).astype(self.std.dtype))

    def has_variance(self) -> jax.Array:
        """For each input with a table."""
        rule = self.quadrature()
        return has_moment(rule, rule.offsets - jnp.mean(self.winsorising_limits(), axis=0)[:, None], 2)


class Prepared(NamedTuple):
    inputs: Inputs
    flags: jax.Array
    error: jax.Array | float  # the largest of any table's mean or std, as a fraction of that std


def prepared(given: Inputs) -> Prepared:
    """Adds the means and stds of the tables. Traced parameters that are invalid make every input NaN."""
    # The barrier keeps XLA from folding the quadrature of constant tables, which is slow.
    found = _with_moments(jax.lax.optimization_barrier(given)) if given.tables else Prepared(given, jnp.int32(0), 0.0)
    is_valid = jnp.all(jnp.isfinite(given.std) & (given.std >= 0) & ~jnp.isnan(found.inputs.std))
    inputs = dataclasses.replace(found.inputs, origin=jnp.where(is_valid, given.origin, jnp.nan))
    return Prepared(inputs, found.flags | flag(~is_valid, Status.INVALID_HYPERPARAMETER), found.error)


def _with_moments(inputs: Inputs) -> Prepared:
    """An input with no variance gets the mean and std of its winsorised values, and a flag."""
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
    flags = flag(~has_variance, Status.NOT_CONVERGED) | flag(sheppard > LARGEST_ERROR, Status.INACCURATE)
    inputs = dataclasses.replace(inputs, shift=means[0], std=stds[0], cast_error=cast_error)
    return Prepared(inputs, flags, jax.lax.stop_gradient(jnp.max(error + sheppard)))
