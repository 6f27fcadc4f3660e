"""The corrector of the continuation: Newton's method from a predicted point back onto a profile's path.

The minimiser could do this, but would take longer to compile than all the rest of the intervals. A predicted point is
so close that it seldom needs a step at all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.numerics import diagonal, product
from taylorjax.optim.internal import Box, Site, coefficients_at, quadratic_at
from taylorjax.program import Program

# A step that does not lower f shrinks by this factor. It is given up once it promises under this fraction of the
# tolerance. Neither was tuned.
_BACK_OFF, _LEAST_PROMISE = 0.25, 1e-3
_MOST_PASSES = 60
# The Hessian is damped by this many times its rounding error, so that a redundant parameter leaves it regular.
_DAMPING = 4


class Node(NamedTuple):
    """f's quadratic model at a point near the path."""

    site: Site
    root: jax.Array  # R, where RᵀR is the inverse Hessian in the free parameters
    step: jax.Array  # Newton's
    gain: jax.Array  # the decrease in f that the step promises
    descent: jax.Array  # a direction of negative curvature; 0 if there is none

    @classmethod
    def unexamined(cls, site: Site) -> "Node":
        zeros = jnp.zeros_like(site.point)
        return cls(site, jnp.zeros_like(site.hessian), zeros, jnp.full_like(site.value, jnp.inf), zeros)

    def response(self, gradient: jax.Array) -> jax.Array:
        """The step of the free parameters that cancels `gradient`. RᵀR itself would lose all digits if singular."""
        return -product(product(self.root, gradient), self.root)


def _node_at(site: Site, box: Box, usual_scale: jax.Array) -> Node:
    is_free, curvature = box.frees(site), jnp.abs(diagonal(site.hessian))
    scale = jnp.where(curvature > 0, jnp.sqrt(curvature), usual_scale)
    model = quadratic_at(site, scale, is_free)
    factor = model.factor(_DAMPING * model.blur, None)
    root = jax.scipy.linalg.solve_triangular(factor, jnp.diag(is_free / scale), lower=True)
    whitened, descent = product(root, site.gradient), jnp.where(model.is_indefinite, model.softest / scale, 0)
    return Node(site, root, -product(whitened, root), jnp.sum(whitened**2) / 2, descent)


def corrected(
    f: Program, start: Site, is_expanded: jax.Array, box: Box, scale: jax.Array, tolerance: jax.Array
) -> Node:
    """Minimises f in the box until Newton's step gains under `tolerance`, or no step helps.

    Unless `start` `is_expanded`, only its point is used.
    """

    def advance(carry: tuple[Node, jax.Array, jax.Array]) -> tuple[Node, jax.Array, jax.Array]:
        best, share, passes = carry
        # A symmetry can keep the gradient at 0 where the path has become a ridge.
        step = best.step + jnp.where(best.gain <= tolerance, best.descent, 0)
        point = box.clip(best.site.point + share * step)
        is_new = (passes > 0) | ~is_expanded
        coefficients = loops.if_needed(is_new, lambda: coefficients_at(f, point, 2), start.coefficients)
        node = _node_at(Site(point, coefficients, start.status), box, scale)
        is_better = (passes == 0) | (node.site.is_finite & (node.site.value < best.site.value))
        return loops.either(is_better, node, best), jnp.where(is_better, 1, _BACK_OFF * share), passes + 1

    def goes_on(carry: tuple[Node, jax.Array, jax.Array]) -> jax.Array:
        best, share, passes = carry
        promise = jnp.where(best.gain > tolerance, best.gain, jnp.where(jnp.any(best.descent != 0), 1, 0))
        return (passes == 0) | ((share * promise > _LEAST_PROMISE * tolerance) & (passes < _MOST_PASSES))

    return loops.while_loop(goes_on, advance, (Node.unexamined(start), jnp.ones_like(tolerance), jnp.int32(0)))[0]
