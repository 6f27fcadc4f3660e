"""`moment_transform`: the mean, covariance and cross-covariance of a function of a Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.layout import Function, PyTree
from taylorjax.numerics import gram, product, ratio, smoothstep
from taylorjax.program import Program, compiled, trace
from taylorjax.propagation import arguments
from taylorjax.propagation.gaussians import Gaussian, collapse
from taylorjax.propagation.linearisation import (
    Linearisation,
    Method,
    Model,
    linearise,
    linearise_component,
    taylor_linearise,
)
from taylorjax.propagation.sigma_points import dense_rule, sparse_rule
from taylorjax.propagation.splitting import plan_split, split, split_strength, standard_split
from taylorjax.propagation.units import scaled, unit_of

# Splitting starts where the expansion's mean square error is this fraction of the variance of f.
_SPLIT_ONSET = 3e-4
# The sigma points' moments gradually replace the polynomial's as its mean square error rises from the first to the
# second of these multiples of the mean square error of the constant f(mean).
_BLEND_START, _BLEND_END = 1.25, 1.9


def moment_transform(
    f: Function, mean: PyTree, cov: PyTree, order: int = 1, *, remainder: bool = True, num_points: int = 1
) -> tuple[PyTree, jax.Array, jax.Array]:
    """Approximate `E[f(x)]`, `Cov[f(x)]` and `Cov[x, f(x)]` for a Gaussian x.

    The results are the exact moments of the Taylor polynomial of f about `mean`, with the polynomial's mean square
    error at sigma points added to `Cov[f(x)]`. If the polynomial is clearly a worse approximation than the constant
    `f(mean)`, the moments of the sigma points are returned instead.

    This function is meant as a step of your own filter. For moments with error bars and a status, use `propagate`.

    Args:
        f: A JAX function of one argument.
        mean: The mean of x: a scalar, an array or a pytree.
        cov: The covariance of x, over the flattened leaves of `mean`, with no axes for a scalar. It may be singular.
            The covariances that are returned follow the same convention.
        order: The order of the Taylor polynomial.
        remainder: Whether to measure the polynomial's error at sigma points. If False, orders 1 and 2 give the
            transforms of the first-order and second-order extended Kalman filters.
        num_points: The number of expansion points. Above 1, a Gaussian that is too wide for one expansion is split into
            a Gaussian sum with this many components.

    Returns:
        The mean of f(x), its covariance, and the cross-covariance of x and f(x). They are not finite if `f(mean)` is
        not finite, or if `cov` is traced and is not a valid covariance.

    Raises:
        ValueError: If `cov` has the wrong shape, or is concrete and not symmetric positive semidefinite.

    Examples:
        >>> import taylorjax as tj
        >>> mean, variance, cross = tj.moment_transform(lambda x: x**2, mean=1.0, cov=1.0, order=2)
        >>> print(f"{mean:.2f} {variance:.2f} {cross:.2f}")
        2.00 6.00 2.00
    """
    x, inputs = arguments.gaussian("mean", mean, "cov", cov)
    program = trace("f", f, inputs, x.mean)
    mean, cov, cross = _moments(program, x, Method.checked(inputs.size, order, remainder, num_points))
    before, after = inputs.covariance_axes, program.outputs.covariance_axes
    return program.outputs.unflatten(mean), cov.reshape(after + after), cross.reshape(before + after)


def _at_one_point(model: Model, x: Gaussian, order: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean, slope and residual covariance from one expansion, blended with the sigma points' where it is poor."""
    polynomial = taylor_linearise(model, x, order)
    measured, check = linearise(model, x, order, dense_rule(len(x.mean), order))
    centre = model.f(x.mean)
    excess = ratio(check.mean_squares, measured.variances + (measured.mean - centre) ** 2)
    is_finite = jnp.all(jnp.isfinite(polynomial.variances))
    taylor_weight = jnp.where(is_finite, smoothstep((_BLEND_END - jnp.max(excess)) / (_BLEND_END - _BLEND_START)), 0)
    widened = polynomial._replace(residuals=jnp.column_stack([polynomial.residuals, check.errors]))
    blend = jax.tree.map(
        lambda p, m: taylor_weight * jnp.where(taylor_weight > 0, p, 0) + (1 - taylor_weight) * m,
        _terms(widened),
        _terms(measured),
    )
    return jax.tree.map(lambda leaf: jnp.where(check.is_outside, jnp.nan, leaf), blend)


def _terms(line: Linearisation) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean, the slope and the residual covariance of a linearisation."""
    return line.mean, line.slope, gram(line.residuals)


def _split_and_linearise(model: Model, x: Gaussian, method: Method) -> tuple[jax.Array, Gaussian, Linearisation]:
    """Split x into a Gaussian sum, and return its weights, its components and the linearisation about each."""
    whole, check = linearise(model, x, method.order, dense_rule(len(x.mean), method.order))
    tolerated, chosen = _SPLIT_ONSET * whole.variances, standard_split(method.num_points, x.mean.dtype)
    strength = split_strength(check.mean_squares, tolerated, check.irregularities)
    components = split(x, plan_split(model, x, lambda _: tolerated).direction, strength, chosen)
    lines, is_outside = jax.vmap(lambda component: linearise_component(model, component, method.order))(components)
    weights = jnp.where(is_outside, 0, chosen.weights)
    return weights / jnp.sum(weights), components, lines


@compiled("method")
def _moments(f: Program, x: Gaussian, method: Method) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Compute the moments in units that keep the variances in range, and convert them back."""
    # The unit of the output comes from f at the mean, and at a point on either side of it in a generic direction.
    offsets = np.outer([0, 1, -1], sparse_rule(len(x.mean)).offsets[1]).astype(x.mean.dtype)
    fixed, held = jax.lax.stop_gradient((f, x))
    values = jax.vmap(fixed)(held.mean[None] + product(offsets, held.factor.T))
    change = jnp.max(jnp.nan_to_num(jnp.abs(values - values[:1]), posinf=0), axis=0)
    before, after = unit_of(x.mean[None], x.spreads), unit_of(values, change)
    mean, cov, cross = _moments_in_range(f.in_units(before, after), x.times(1 / before), method)
    return mean * after, scaled(cov, after), jax.lax.optimization_barrier(cross * before[:, None]) * after[None]


def _moments_in_range(f: Program, x: Gaussian, method: Method) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The mean, covariance and cross-covariance, for an f and x that `_moments` has already rescaled."""
    size = f.outputs.size
    model = Model(f, jnp.zeros((size, size), x.mean.dtype), jnp.ones(size, bool))
    if (is_exact := model.is_exact(method, method.order)) or method.num_points == 1:
        mean, slope, residual_cov = (
            _terms(taylor_linearise(model, x, method.order)) if is_exact else _at_one_point(model, x, method.order)
        )
        return mean, gram(slope) + residual_cov, product(x.factor, slope.T)
    weights, components, lines = _split_and_linearise(model, x, method)
    y = collapse(weights, Gaussian.of(lines.mean, lines.slope), lines.mean[jnp.argmax(weights)])
    residual_cov = jnp.sum(weights[:, None, None] * jax.vmap(gram)(lines.residuals), axis=0)
    return y.mean, gram(y.factor) + residual_cov, product(collapse(weights, components, x.mean).factor, y.factor.T)
