"""Points that lead out of the tails of f's exponentials, to features that probes and series both miss.

Deep in a tail every term underflows, and so does every value nearby. The exponent itself is still an ordinary function,
and Newton's method on it leads to where the exponential comes to life.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import loops
from taylorjax.differentiation import NoDerivativeError, taylor_coefficients
from taylorjax.errors import tail_depths
from taylorjax.program import Program, compiled

# So many operations are followed, each from one start, for so many steps. A step aims to take this share off the depth.
_TRAILS, _STEPS, _SHARE = 32, 64, 0.6


@compiled()
def _trails(f: Program, box: jax.Array, starts: jax.Array) -> jax.Array:
    if (depths := tail_depths(f, starts[0])) is None:
        return starts[:0]
    half = box[1] / 2 - box[0] / 2

    def advance(index: jax.Array, x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        table = taylor_coefficients(lambda u: depths(x + half * u)[index, None], jnp.zeros_like(x), 1)[:, 0]
        slopes = table[1:] / table[0]
        # A coordinate that the box stops takes no part.
        slopes = jnp.where(((x <= box[0]) & (slopes > 0)) | ((x >= box[1]) & (slopes < 0)), 0, slopes)
        step = _SHARE * half * slopes / jnp.sum(slopes**2)
        return (jnp.clip(x - jnp.where(jnp.isfinite(step), step, 0), *box),) * 2

    def trail(index: jax.Array, start: jax.Array) -> jax.Array:
        return loops.scan(functools.partial(advance, index), start, length=_STEPS)[1]

    # The operations that stay deepest over all the starts are those that the probes would miss.
    deepest = jnp.argsort(-jnp.min(jax.vmap(depths)(starts), axis=0))
    return jax.vmap(trail)(jnp.resize(deepest, (len(starts),)), starts).reshape(-1, len(half))


def trails(f: Program, box: np.ndarray, points: np.ndarray) -> np.ndarray:
    """As (points, d). They start from the first of the `points`."""
    try:
        return np.asarray(_trails(f, jnp.asarray(box), jnp.asarray(points[:_TRAILS])))
    except NoDerivativeError:
        return points[:0]
