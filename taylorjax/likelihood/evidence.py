"""The log evidence log ∫ exp(−f), by Laplace's method with its first correction, and an estimate of its error.

The formulas use whitened variables z, in which the minimum is at 0 and the Hessian there is the identity.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.differentiation import gradient_along
from taylorjax.layout import mapped
from taylorjax.likelihood.gaussian import Gaussian, Minimum
from taylorjax.numerics import diagonal, matmul, rotations
from taylorjax.program import Program, compiled
from taylorjax.status import Status

# The error is measured on at least this many lines through the minimum, by the trapezoidal rule in log r, for r = |z|.
_NUM_LINES = 128
# The spacing and the outer limit of that rule's nodes, in units of the std of log r under the Gaussian.
_SPACING, _OUTER_LIMIT = 0.5, 6
# Along a line, points where f is more than this below its running maximum belong to another mode, and are left out.
_MAX_DIP = 1.0
# The reported error is the first of these times the measured error, plus the second times the measurement's standard
# error. Chosen on gamma, beta and Student densities in 1 to 30 variables.
_SAFETY_FACTOR, _STANDARD_ERRORS = 1.1, 1.5


class Evidence(NamedTuple):
    value: jax.Array
    error: jax.Array


@functools.cache
def _lines(dim: int) -> np.ndarray:
    """Unit vectors, spread evenly over the sphere."""
    return rotations(dim, math.ceil(_NUM_LINES / dim)).reshape(-1, dim)


@functools.cache
def _radii(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The radial quadrature nodes on each of `count` lines, in increasing order, and the logs of their weights.

    The weights are those of the Gaussian, and add up to ½ on each side of the minimum. Each line shifts its nodes by a
    different amount, so that the lines together resolve a bound or a kink.
    """
    # In few dimensions log r has a long tail towards r = 0.
    nodes = np.arange(-max(20 / math.sqrt(dim), _OUTER_LIMIT), _OUTER_LIMIT, _SPACING)
    radii = math.sqrt(dim) * np.exp(np.add.outer(_SPACING * np.arange(count) / count, nodes) / math.sqrt(2 * dim))
    log_weights = dim * np.log(radii) - radii**2 / 2
    return radii, log_weights - np.logaddexp.reduce(log_weights, axis=1, keepdims=True) - math.log(2)


def _pairs(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The vectors eᵢ + eⱼ for i ≤ j as rows, and the symmetric table that gives the row for each (i, j)."""
    (i, j), indices = np.triu_indices(dim), np.zeros((dim, dim), np.int32)
    indices[i, j] = indices[j, i] = np.arange(len(i))
    return np.eye(dim)[i] + np.eye(dim)[j], indices


def _correction(second: jax.Array, third: jax.Array) -> jax.Array:
    """The first correction to Laplace's method: −⅛ f_iijj + ⅛ f_iik f_jjk + f_ijk f_ijk / 12, summed over every index.

    `second[i, j]` and `third[i, j]` are the gradient's Taylor coefficients of degree 2 and 3 along eᵢ + eⱼ. By
    polarisation they give the d³ derivatives that are needed, whereas the whole table of order 4 has d⁴.
    """
    f_iik, f_iiik = jnp.diagonal(second).T / 2, jnp.diagonal(third).T * 6 / 8
    f_ijk = second - f_iik[:, None] / 2 - f_iik[None] / 2
    f_iijj = (6 * jnp.einsum("iji->ij", third) - diagonal(f_iiik)[:, None] - 3 * f_iiik - f_iiik.T) / 3
    return -jnp.sum(f_iijj) / 8 + jnp.sum(jnp.sum(f_iik, axis=0) ** 2) / 8 + jnp.sum(f_ijk**2) / 12


def _error(f: Program, minimum: Minimum, root: jax.Array, terms: jax.Array, correction: jax.Array) -> jax.Array:
    """Estimate the error of `correction`, by comparing it with log(true integral / Gaussian integral) from quadrature.

    `root` maps z to an offset of the parameters. `terms` holds the gradient's Taylor coefficients of degree 2 and 3
    along each line. They give a control variate with mean `correction`, which is used if it lowers the variance.
    """
    dim, dtype, local = len(root), root.dtype, minimum.local
    lines, box = _lines(dim).astype(dtype), minimum.box.inner
    radii, log_weights = (each.astype(dtype) for each in _radii(dim, len(lines)))

    def rise_at(z: jax.Array) -> jax.Array:
        point = local.point + matmul(root, z)
        rise = f(box.clip(point))[0] - local.value + jnp.sum(z**2, where=minimum.is_fixed) / 2
        is_outside = jnp.any(((point < box.lower) | (point > box.upper)) & ~minimum.is_fixed)
        return jnp.where(is_outside | jnp.isnan(rise), jnp.inf, rise)

    def integral(_: None, row: tuple[jax.Array, ...]) -> tuple[None, jax.Array]:
        line, radii, log_weights = row
        rises = mapped(rise_at, 2)(jnp.stack([-radii, radii])[..., None] * line[None, None])
        is_same_mode = rises >= jax.lax.cummax(rises, axis=1) - _MAX_DIP
        return None, jnp.sum(jnp.exp((log_weights + radii**2 / 2)[None] - rises), where=is_same_mode)

    ratios = loops.scan(integral, None, (lines, radii, log_weights))[1]
    cubic, quartic = (jnp.sum(terms[:, k] * lines, axis=1) / (k + 3) for k in range(2))
    fourth, sixth = (2 * np.sum(np.exp(log_weights) * radii**k, axis=1) for k in (4, 6))
    estimates = jnp.stack([ratios, ratios - (sixth * cubic**2 / 2 - fourth * quartic) + correction])
    means, standard_errors = jnp.mean(estimates, axis=1), jnp.std(estimates, axis=1) / math.sqrt(len(lines))
    errors = _SAFETY_FACTOR * jnp.abs(jnp.log(means) - correction) + _STANDARD_ERRORS * standard_errors / means
    return jnp.where((standard_errors[1] < standard_errors[0]) & (means[1] > 0), errors[1], errors[0])


@compiled()
def evidence_at(f: Program, minimum: Minimum, gaussian: Gaussian) -> Evidence:
    """The log evidence and its error. Neither is finite if a parameter is undetermined."""
    dim, dtype = len(minimum.point), minimum.point.dtype
    is_regular = jnp.all(jnp.isfinite(gaussian.std))
    factor = jnp.linalg.cholesky(jnp.where(is_regular, gaussian.hessian, jnp.eye(dim, dtype=dtype)))
    root = jax.scipy.linalg.solve_triangular(factor, jnp.eye(dim, dtype=dtype), lower=True).T
    root = jnp.where(minimum.is_fixed[:, None], 0, root)
    point, (pairs, indices) = minimum.with_derivatives(minimum.local.point), _pairs(dim)

    def expand(_: None, z: jax.Array) -> tuple[None, jax.Array]:
        direction = matmul(root, z)
        return None, matmul(gradient_along(f, point, lambda t: t * direction, 3)[2:], root)

    terms = loops.scan(expand, None, np.concatenate([pairs, _lines(dim)]).astype(dtype))[1]
    correction = _correction(terms[indices, 0], terms[indices, 1])
    # If f has no finite fourth derivative, fall back on the uncorrected Laplace approximation.
    correction = jnp.where(jnp.isfinite(correction), correction, 0)
    log_volume = jnp.sum(math.log(2 * math.pi) / 2 - jnp.log(diagonal(factor)), where=~minimum.is_fixed)
    value = log_volume - minimum.value + correction

    error = _error(*jax.lax.stop_gradient((f, minimum, root, terms[len(pairs) :], correction)))
    error += 2 * (gaussian.noise + jnp.finfo(dtype).eps * jnp.abs(jax.lax.stop_gradient(value)))
    is_known = is_regular & ~minimum.has(Status.NOT_CONVERGED) & ~jnp.isnan(error)
    return Evidence(jnp.where(is_regular, value, jnp.max(gaussian.std)), jnp.where(is_known, error, jnp.inf))
