"""The corrector of the continuation: Newton's method from a predicted point back onto a profile's path.

The minimiser could do this, but would take longer to compile than all the rest of the intervals. A predicted point is
so close that it seldom needs a step at all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.errors import rounding_at
from taylorjax.likelihood.gaussian import MOST_NOISE
from taylorjax.numerics import diagonal, product
from taylorjax.optim.internal import Box, Site, coefficients_at, quadratic_at
from taylorjax.program import Program

# A step that does not lower f shrinks by this factor. It is given up once it promises under this fraction of the
# tolerance. Neither was tuned.
_BACK_OFF, _LEAST_PROMISE = 0.25, 1e-3
_MOST_PASSES = 60
# The Hessian is damped by this many times its rounding error, so that a redundant parameter leaves it regular.
_DAMPING = 4
# Measuring f's rounding costs about a Hessian. Past the first prediction, it is done wherever a parameter differs from
# the minimum's by this fraction.
_FAR = 0.5
# Beyond the largest float to this power, a parameter's curvature underflows. Such a parameter, or a rounding error
# that is too large, makes a point invalid once it is also so many times what it was at the minimum.
_LARGEST_POWER, _GROWTH = 0.4, 4


class Node(NamedTuple):
    """f's quadratic model at a point near the path."""

    site: Site
    root: jax.Array  # R, where RᵀR is the inverse Hessian in the free parameters
    step: jax.Array  # Newton's
    gain: jax.Array  # the decrease in f that the step promises
    descent: jax.Array  # a direction of negative curvature; 0 if there is none
    noise: jax.Array  # the std of the rounding error in f
    is_valid: jax.Array  # whether f and its derivatives are finite, and not lost to rounding or underflow

    @classmethod
    def unexamined(cls, site: Site, noise: jax.Array) -> "Node":
        zeros, gain = jnp.zeros_like(site.point), jnp.full_like(site.value, jnp.inf)
        return cls(site, jnp.zeros_like(site.hessian), zeros, gain, zeros, noise, jnp.array(False))

    def response(self, gradient: jax.Array) -> jax.Array:
        """The step of the free parameters that cancels `gradient`. RᵀR itself would lose all digits if singular."""
        return -product(product(self.root, gradient), self.root)


def _node_at(site: Site, noise: jax.Array, box: Box, origin: Node) -> Node:
    is_free, curvature = box.frees(site), jnp.abs(diagonal(site.hessian))
    scale = jnp.where(curvature > 0, jnp.sqrt(curvature), 1 / (1 + jnp.abs(site.point)))
    model = quadratic_at(site, scale, is_free)
    factor = model.factor(_DAMPING * model.blur, None)
    root = jax.scipy.linalg.solve_triangular(factor, jnp.diag(is_free / scale), lower=True)
    whitened, descent = product(root, site.gradient), jnp.where(model.is_indefinite, model.softest / scale, 0)
    largest = jnp.maximum(jnp.finfo(scale.dtype).max ** _LARGEST_POWER, _GROWTH * jnp.abs(origin.site.point))
    is_precise = (noise <= jnp.maximum(MOST_NOISE, _GROWTH * origin.noise)) & jnp.all(jnp.abs(site.point) <= largest)
    step, gain = -product(whitened, root), jnp.sum(whitened**2) / 2
    return Node(site, root, step, gain, descent, noise, site.is_finite & is_precise)


def corrected(f: Program, origin: Node, start: jax.Array, num_steps: jax.Array, box: Box, tolerance: jax.Array) -> Node:
    """Minimises f in the box until Newton's step gains under `tolerance`, or no step helps.

    `start` is `num_steps` predictions from the minimum, `origin`.
    """

    def advance(carry: tuple[Node, jax.Array, jax.Array]) -> tuple[Node, jax.Array, jax.Array]:
        best, share, passes = carry
        # A symmetry can keep the gradient at 0 where the path has become a ridge.
        step = best.step + jnp.where(best.gain <= tolerance, best.descent, 0)
        point, moves = box.clip(best.site.point + share * step), num_steps + passes
        coefficients = loops.if_needed(moves > 0, lambda: coefficients_at(f, point, 2), origin.site.coefficients)
        is_far = (moves > 1) & jnp.any(jnp.abs(point - origin.site.point) > _FAR * jnp.abs(origin.site.point))
        noise = loops.if_needed(is_far, lambda: jnp.fmax(rounding_at(f, point)[0], origin.noise), origin.noise)
        node = _node_at(Site(point, coefficients, origin.site.status), noise, box, origin)
        is_better = (passes == 0) | (node.is_valid & (node.site.value < best.site.value))
        return loops.either(is_better, node, best), jnp.where(is_better, 1, _BACK_OFF * share), passes + 1

    def goes_on(carry: tuple[Node, jax.Array, jax.Array]) -> jax.Array:
        best, share, passes = carry
        promise = jnp.where(best.gain > tolerance, best.gain, jnp.where(jnp.any(best.descent != 0), 1, 0))
        return (passes == 0) | (
            best.is_valid & (share * promise > _LEAST_PROMISE * tolerance) & (passes < _MOST_PASSES)
        )

    first = origin._replace(site=origin.site._replace(point=start))
    return loops.while_loop(goes_on, advance, (first, jnp.ones_like(tolerance), jnp.int32(0)))[0]
