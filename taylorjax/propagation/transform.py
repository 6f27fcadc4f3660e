"""The moments of a function of a Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.layout import Function, PyTree
from taylorjax.numerics import gram, product, ratio, smoothstep
from taylorjax.program import Program, compiled, trace
from taylorjax.propagation import arguments
from taylorjax.propagation.gaussians import Gaussian, collapse
from taylorjax.propagation.linearisation import Linearisation, Method, Model, expanded, linearise, linearise_part
from taylorjax.propagation.points import dense_rule, sparse_rule
from taylorjax.propagation.splitting import cut, planned, split, strength
from taylorjax.propagation.units import scaled, unit_of

# Splitting starts where the expansion's mean square error is this share of the variance of f.
_SPLIT_ONSET = 3e-4
# The polynomial is given up as its mean square error goes between these multiples of the constant f(mean)'s.
_DOUBTED, _GIVEN_UP = 1.25, 1.9


def moment_transform(
    f: Function, mean: PyTree, cov: PyTree, order: int = 1, *, remainder: bool = True, num_points: int = 1
) -> tuple[PyTree, jax.Array, jax.Array]:
    """E[f(x)], Cov[f(x)] and Cov[x, f(x)] for x ~ N(`mean`, `cov`), where `cov` may be singular.

    These are the exact moments of the Taylor polynomial about `mean`. The mean square of its error, measured by values
    of f, is added to Cov[f(x)]. Where the polynomial errs clearly more than f(`mean`) would, the values take its place.
    This is the step of a filter. For the moments themselves, with error bars and a status, use `propagate`.

    Args:
        f: A JAX function of one argument.
        mean: A scalar, an array or a pytree.
        cov: It runs over the flattened leaves, with no axis for a scalar. So do the covariances returned.
        order: Of the polynomial.
        remainder: Without it, orders 1 and 2 are the extended Kalman filter's transform and its second-order form.
        num_points: Above 1, a Gaussian that is too wide for one expansion is cut into this many parts.

    Returns:
        The three moments. They are not finite if f is not at `mean`, or if a traced `cov` is no
        covariance.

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
    """The mean, the slope, and the covariance of the errors about that line."""
    polynomial = expanded(model, x, order)
    measured, check = linearise(model, x, order, dense_rule(len(x.mean), order))
    centre = model.f(x.mean)
    excess = ratio(check.mean_squares, measured.variances + (measured.mean - centre) ** 2)
    is_finite = jnp.all(jnp.isfinite(polynomial.variances))
    share = jnp.where(is_finite, smoothstep((_GIVEN_UP - jnp.max(excess)) / (_GIVEN_UP - _DOUBTED)), 0)
    widened = polynomial._replace(residuals=jnp.column_stack([polynomial.residuals, check.errors]))
    blend = jax.tree.map(
        lambda p, m: share * jnp.where(share > 0, p, 0) + (1 - share) * m, _terms(widened), _terms(measured)
    )
    return jax.tree.map(lambda leaf: jnp.where(check.is_outside, jnp.nan, leaf), blend)


def _terms(line: Linearisation) -> tuple[jax.Array, jax.Array, jax.Array]:
    return line.mean, line.slope, gram(line.residuals)


def _in_parts(model: Model, x: Gaussian, method: Method) -> tuple[jax.Array, Gaussian, Linearisation]:
    whole, check = linearise(model, x, method.order, dense_rule(len(x.mean), method.order))
    tolerated, chosen = _SPLIT_ONSET * whole.variances, cut(method.num_points, x.mean.dtype)
    need = strength(check.mean_squares, tolerated, check.irregularities)
    parts = split(x, planned(model, x, lambda _: tolerated).direction, need, chosen)
    lines, is_outside = jax.vmap(lambda part: linearise_part(model, part, method.order))(parts)
    weights = jnp.where(is_outside, 0, chosen.weights)
    return weights / jnp.sum(weights), parts, lines


@compiled("method")
def _moments(f: Program, x: Gaussian, method: Method) -> tuple[jax.Array, jax.Array, jax.Array]:
    # The centre, and a point on either side of it in no special direction.
    offsets = np.outer([0, 1, -1], sparse_rule(len(x.mean)).offsets[1]).astype(x.mean.dtype)
    fixed, held = jax.lax.stop_gradient((f, x))
    values = jax.vmap(fixed)(held.mean[None] + product(offsets, held.factor.T))
    change = jnp.max(jnp.nan_to_num(jnp.abs(values - values[:1]), posinf=0), axis=0)
    before, after = unit_of(x.mean[None], x.spreads), unit_of(values, change)
    mean, cov, cross = _moments_in_range(f.in_units(before, after), x.times(1 / before), method)
    return mean * after, scaled(cov, after), jax.lax.optimization_barrier(cross * before[:, None]) * after[None]


def _moments_in_range(f: Program, x: Gaussian, method: Method) -> tuple[jax.Array, jax.Array, jax.Array]:
    size = f.outputs.size
    model = Model(f, jnp.zeros((size, size), x.mean.dtype), jnp.ones(size, bool))
    if (is_exact := model.is_exact(method, method.order)) or method.num_points == 1:
        mean, slope, scatter = (
            _terms(expanded(model, x, method.order)) if is_exact else _at_one_point(model, x, method.order)
        )
        return mean, gram(slope) + scatter, product(x.factor, slope.T)
    weights, parts, lines = _in_parts(model, x, method)
    y = collapse(weights, Gaussian.of(lines.mean, lines.slope), lines.mean[jnp.argmax(weights)])
    scatter = jnp.sum(weights[:, None, None] * jax.vmap(gram)(lines.residuals), axis=0)
    return y.mean, gram(y.factor) + scatter, product(collapse(weights, parts, x.mean).factor, y.factor.T)
