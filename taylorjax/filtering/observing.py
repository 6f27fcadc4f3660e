"""The update on one observation, on flat vectors."""

import dataclasses

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.numerics import log_abs
from taylorjax.propagation import Belief, Joint, Linearisation, Method, Mixture, collapse, triangularise, with_mixture
from taylorjax.tracing import Program, compiled


@compiled("method")
def observe(
    h: Program, residual: Program | None, x: Belief, noise: jax.Array, y: jax.Array, method: Method
) -> tuple[Belief, jax.Array]:
    """x given y = h(x) + noise, and the log density of y. Entries of y that are NaN are left out."""
    is_seen = ~jnp.isnan(y)

    def condition(part: Linearisation) -> tuple[Belief, jax.Array]:
        filled = jnp.where(is_seen, y, part.mean)
        if residual is None:
            innovation = filled - part.mean
        else:
            predicted = h.outputs.unflatten(part.mean)
            innovation = dataclasses.replace(residual, extra=(predicted,))(filled)
        innovation = jnp.where(is_seen, innovation, 0)
        seen = part._replace(slope=jnp.where(is_seen[:, None], part.slope, 0))
        scatter = jnp.where(jnp.outer(is_seen, is_seen), part.scatter + noise, 0)
        joint = Joint(jnp.where(is_seen, part.mean, 0), part.x.mean, triangularise(seen.columns, scatter))
        return joint.x_given(innovation), joint.log_density(innovation)

    def weigh(mixture: Mixture) -> tuple[Belief, jax.Array]:
        posteriors, log_densities = jax.vmap(condition)(mixture.parts)
        if len(log_densities) == 1:
            return jax.tree.map(lambda leaf: leaf[0], (posteriors, log_densities))
        log_weights = log_abs(mixture.weights) + log_densities
        total = jax.nn.logsumexp(log_weights)
        mean, columns = collapse(jnp.exp(log_weights - total), *posteriors)
        return Belief(mean, triangularise(columns)), total

    def update() -> tuple[Belief, jax.Array]:
        return with_mixture(weigh, h, x, method, jnp.where(is_seen, jnp.diagonal(noise), jnp.inf), is_update=True)

    # In a blank row of a table the inputs are NaN too, and would spoil the gradient.
    return loops.cond(jnp.any(is_seen), update, lambda: (x, jnp.zeros((), y.dtype)))
