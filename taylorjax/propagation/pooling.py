"""From the linearisations of f to one Gaussian."""

import jax
import jax.numpy as jnp

from taylorjax.numerics import safe_sqrt
from taylorjax.propagation.gaussians import Belief, Joint, triangularise
from taylorjax.propagation.linearisation import Method
from taylorjax.propagation.splitting import Mixture, with_mixture
from taylorjax.tracing import Program, compiled


def collapse(weights: jax.Array, means: jax.Array, factors: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The mean of a mixture, and columns whose Gram matrix is its covariance."""
    if len(weights) == 1:
        return means[0], factors[0]
    # Offsets from one part stay exactly 0 in a coordinate that is known exactly.
    origin = means[jnp.argmax(weights)]
    offsets = means - origin[None]
    shift = jnp.sum(weights[:, None] * offsets, axis=0)
    columns = jnp.concatenate([(offsets - shift[None])[:, :, None], factors], axis=2)
    return origin + shift, jnp.swapaxes(safe_sqrt(weights)[:, None, None] * columns, 0, 1).reshape(len(shift), -1)


@compiled("method")
def joint_with_image(f: Program, x: Belief, noise: jax.Array, method: Method) -> Joint:
    """The joint distribution of f(x) + noise and x."""

    def join(mixture: Mixture) -> Joint:
        weights, parts = mixture
        mean, columns = collapse(weights, jnp.concatenate([parts.mean, parts.x.mean], axis=1), parts.columns)
        scatter = jnp.sum(weights[:, None, None] * parts.scatter, axis=0)
        return Joint(mean[: len(noise)], mean[len(noise) :], triangularise(columns, scatter + noise))

    return with_mixture(join, f, x, method, jnp.diagonal(noise), is_update=False)
