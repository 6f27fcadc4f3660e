"""log ∫ exp(−f) by Laplace's method with its first correction, and a measurement of its error.

Everything is in whitened variables z, in which the Hessian at the minimum is the identity.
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

# The error is measured on so many lines through the minimum, by the trapezoidal rule in log r. In stds of a Gaussian's
# log r, the rule has this spacing, and reaches this far outwards.
_LINES, _SPACING, _FARTHEST = 128, 0.5, 6
# Where f falls by more than this along a line, another mode begins.
_DEEPEST_DIP = 1.0
# The reported error is this many times the measured one, plus so many standard errors of the measurement. Chosen on
# gamma, beta and Student densities in 1 to 30 variables.
_MARGIN, _STANDARD_ERRORS = 1.1, 1.5


class Evidence(NamedTuple):
    value: jax.Array
    error: jax.Array


@functools.cache
def _lines(dim: int) -> np.ndarray:
    """Unit vectors, spread evenly over the sphere."""
    return rotations(dim, math.ceil(_LINES / dim)).reshape(-1, dim)


@functools.cache
def _radii(dim: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Rising distances along each of `count` lines, and the logs of their Gaussian weights on either side.

    Each line shifts the nodes by its own amount, so that the lines together resolve a bound or a kink.
    """
    # In few dimensions log r has a long tail towards r = 0.
    nodes = np.arange(-max(20 / math.sqrt(dim), _FARTHEST), _FARTHEST, _SPACING)
    radii = math.sqrt(dim) * np.exp(np.add.outer(_SPACING * np.arange(count) / count, nodes) / math.sqrt(2 * dim))
    log_weights = dim * np.log(radii) - radii**2 / 2
    return radii, log_weights - np.logaddexp.reduce(log_weights, axis=1, keepdims=True) - math.log(2)


def _pairs(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The vectors eᵢ + eⱼ for i ≤ j, and a symmetric table of their places."""
    (i, j), places = np.triu_indices(dim), np.zeros((dim, dim), np.int32)
    places[i, j] = places[j, i] = np.arange(len(i))
    return np.eye(dim)[i] + np.eye(dim)[j], places


def _correction(second: jax.Array, third: jax.Array) -> jax.Array:
    """−⅛ f_iijj + ⅛ f_iik f_jjk + f_ijk f_ijk / 12, summed over every index.

    The arguments are the gradient's Taylor coefficients along eᵢ + eⱼ, at [i, j]. By polarisation they give the d³
    derivatives that are needed, where the whole table of order 4 has d⁴.
    """
    f_iik, f_iiik = jnp.diagonal(second).T / 2, jnp.diagonal(third).T * 6 / 8
    f_ijk = second - f_iik[:, None] / 2 - f_iik[None] / 2
    f_iijj = (6 * jnp.einsum("iji->ij", third) - diagonal(f_iiik)[:, None] - 3 * f_iiik - f_iiik.T) / 3
    return -jnp.sum(f_iijj) / 8 + jnp.sum(jnp.sum(f_iik, axis=0) ** 2) / 8 + jnp.sum(f_ijk**2) / 12


def _error(f: Program, minimum: Minimum, root: jax.Array, terms: jax.Array, correction: jax.Array) -> jax.Array:
    """Compares `correction` with the log of the integral over the Gaussian's, by quadrature along lines.

    The `terms` of the gradient along each line give a control variate, whose mean is `correction`.
    """
    dim, dtype, site = len(root), root.dtype, minimum.site
    lines, box = _lines(dim).astype(dtype), minimum.box.inner
    radii, log_weights = (each.astype(dtype) for each in _radii(dim, len(lines)))

    def rise_at(z: jax.Array) -> jax.Array:
        point = site.point + matmul(root, z)
        rise = f(box.clip(point))[0] - site.value + jnp.sum(z**2, where=minimum.is_fixed) / 2
        is_outside = jnp.any(((point < box.lower) | (point > box.upper)) & ~minimum.is_fixed)
        return jnp.where(is_outside | jnp.isnan(rise), jnp.inf, rise)

    def integral(_: None, row: tuple[jax.Array, ...]) -> tuple[None, jax.Array]:
        line, radii, log_weights = row
        rises = mapped(rise_at, 2)(jnp.stack([-radii, radii])[..., None] * line[None, None])
        is_own = rises >= jax.lax.cummax(rises, axis=1) - _DEEPEST_DIP
        return None, jnp.sum(jnp.exp((log_weights + radii**2 / 2)[None] - rises), where=is_own)

    ratios = loops.scan(integral, None, (lines, radii, log_weights))[1]
    cubic, quartic = (jnp.sum(terms[:, k] * lines, axis=1) / (k + 3) for k in range(2))
    fourth, sixth = (2 * np.sum(np.exp(log_weights) * radii**k, axis=1) for k in (4, 6))
    estimates = jnp.stack([ratios, ratios - (sixth * cubic**2 / 2 - fourth * quartic) + correction])
    means, spreads = jnp.mean(estimates, axis=1), jnp.std(estimates, axis=1) / math.sqrt(len(lines))
    errors = _MARGIN * jnp.abs(jnp.log(means) - correction) + _STANDARD_ERRORS * spreads / means
    return jnp.where((spreads[1] < spreads[0]) & (means[1] > 0), errors[1], errors[0])


@compiled()
def evidence_at(f: Program, minimum: Minimum, gaussian: Gaussian) -> Evidence:
    dim, dtype = len(minimum.point), minimum.point.dtype
    is_regular = jnp.all(jnp.isfinite(gaussian.std))
    factor = jnp.linalg.cholesky(jnp.where(is_regular, gaussian.hessian, jnp.eye(dim, dtype=dtype)))
    root = jax.scipy.linalg.solve_triangular(factor, jnp.eye(dim, dtype=dtype), lower=True).T
    root = jnp.where(minimum.is_fixed[:, None], 0, root)
    point, (pairs, places) = minimum.moving(minimum.site.point), _pairs(dim)

    def expand(_: None, z: jax.Array) -> tuple[None, jax.Array]:
        direction = matmul(root, z)
        return None, matmul(gradient_along(f, point, lambda t: t * direction, 3)[2:], root)

    terms = loops.scan(expand, None, np.concatenate([pairs, _lines(dim)]).astype(dtype))[1]
    correction = _correction(terms[places, 0], terms[places, 1])
    # Where f has no fourth derivative, the Gaussian's integral is all that there is.
    correction = jnp.where(jnp.isfinite(correction), correction, 0)
    log_volume = jnp.sum(math.log(2 * math.pi) / 2 - jnp.log(diagonal(factor)), where=~minimum.is_fixed)
    value = log_volume - minimum.value + correction

    error = _error(*jax.lax.stop_gradient((f, minimum, root, terms[len(pairs) :], correction)))
    error += 2 * (gaussian.noise + jnp.finfo(dtype).eps * jnp.abs(jax.lax.stop_gradient(value)))
    is_known = is_regular & ~minimum.has(Status.NOT_CONVERGED) & ~jnp.isnan(error)
    return Evidence(jnp.where(is_regular, value, jnp.max(gaussian.std)), jnp.where(is_known, error, jnp.inf))
