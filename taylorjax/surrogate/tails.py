"""Finds narrow features of f by following its exponentials and sigmoids out of their tails.

Deep in a tail every Taylor term underflows, and so does every value nearby, so neither the series nor the probes show
the feature. The exponent is still well scaled, and a damped Newton iteration on it leads to where the exponential
matters. The "depth" d of such an operation is how far it is into its tail: its slope is about e⁻ᵈ.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.differentiation import NoDerivativeError, taylor_coefficients
from taylorjax.errors import saturation_depths
from taylorjax.program import Program, compiled

# The number of paths, each following one operation from one start; the Newton steps on a path; and the fraction of the
# depth that a step aims to remove.
_NUM_PATHS, _NEWTON_STEPS, _DAMPING = 32, 64, 0.6


@compiled()
def _newton_paths(f: Program, box: jax.Array, starts: jax.Array) -> jax.Array:
    if (depths := saturation_depths(f, starts[0])) is None:
        return starts[:0]
    half = box[1] / 2 - box[0] / 2

    def advance(index: jax.Array, x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        table = taylor_coefficients(lambda u: depths(x + half * u)[index, None], jnp.zeros_like(x), 1)[:, 0]
        slopes = table[1:] / table[0]
        # A coordinate that would leave the box is held fixed.
        slopes = jnp.where(((x <= box[0]) & (slopes > 0)) | ((x >= box[1]) & (slopes < 0)), 0, slopes)
        step = _DAMPING * half * slopes / jnp.sum(slopes**2)
        return (jnp.clip(x - jnp.where(jnp.isfinite(step), step, 0), *box),) * 2

    def path(index: jax.Array, start: jax.Array) -> jax.Array:
        return loops.scan(functools.partial(advance, index), start, length=_NEWTON_STEPS)[1]

    # Follow the operations whose least depth over the starts is greatest, since the probes would miss those.
    deepest = jnp.argsort(-jnp.min(jax.vmap(depths)(starts), axis=0))
    return jax.vmap(path)(jnp.resize(deepest, (len(starts),)), starts).reshape(-1, len(half))


def paths_out_of_tails(f: Program, box: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the points of all the paths, as (points, d). The paths start at the first rows of `points`."""
    try:
        return np.asarray(_newton_paths(f, jnp.asarray(box), jnp.asarray(points[:_NUM_PATHS])))
    except NoDerivativeError:
        return points[:0]
