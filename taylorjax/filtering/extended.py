"""An extended Kalman filter that runs beside ours, and takes over if it predicts clearly better.

Sigma points that a very wide prior spreads over many features of a model say little. The tangent at the prior's mean
may then do better, since that mean is usually a fair guess.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from taylorjax import loops
from taylorjax.filtering.modes import whole_turns
from taylorjax.numerics import clipped, diagonal, product
from taylorjax.program import Program
from taylorjax.propagation import Check, Gaussian, Linearisation, Model, expanded, linearise

# These were tuned on the filter benchmark's training models, also with wide priors.
# The extended filter's lead is a CUSUM of its gain in log density. One step gains or loses at most so many nats.
_LARGEST_GAIN = 5.0
# The lead falls by so many nats a step. After a diffuse prior it rises by as much, so that of two solutions that fit
# equally well, such as aliases, the one that was found from the prior's mean wins.
_DRIFT = 1.0
# The extended filter takes over at this lead.
_WINNING_LEAD = 15.0
# A prior is diffuse if one of its stds proves to be so many times the posterior's.
_DIFFUSE = 300.0
# The two filters agree if their means and conditional stds differ by under this fraction of those stds.
_AGREEMENT = 0.5
# Up to so many states, both filters go through a step as one batch, which is less to compile. With more, it is faster
# to skip the extended filter while it is a copy of ours.
_MOST_BATCHED_STATES = 8

T = TypeVar("T")


class Lines(NamedTuple):
    """The linearisations of a model for the pooled Gaussian, and for the extended filter's if there is one."""

    gaussians: Gaussian
    ours: Linearisation
    check: Check | None  # None if the expansion is taken as exact
    theirs: Callable[[], tuple[Gaussian, Linearisation]]

    @classmethod
    def of(cls, model: Model, gaussians: Gaussian, order: int, is_exact: bool) -> "Lines":
        if is_exact:
            lines = jax.vmap(lambda x: expanded(model, x, order))(gaussians)
            return cls(gaussians, _row(lines, 0), None, lambda: _row((gaussians, lines), 1))
        values, jacobians = jax.vmap(model.value_and_jacobian)(gaussians.mean)
        ours, check = linearise(model, gaussians.row(0), order, jacobian=jacobians[0])

        def tangent() -> tuple[Gaussian, Linearisation]:
            """An extended filter that has left the domain or diverged starts again from our Gaussian and line."""
            x, raw = gaussians.row(1), jnp.column_stack([values[1], jacobians[1]])
            table, noise = clipped(raw), model.noise_at(x.mean[None])[0]
            is_valid = jnp.all((table == raw) | ~model.is_used[:, None])
            if isinstance(model.noise, Program):
                is_valid &= jnp.all(jnp.isfinite(noise))
            line = Linearisation(table[:, 0], product(table[:, 1:], x.factor), jnp.zeros_like(ours.residuals), noise)
            return loops.either(is_valid, (x, line), (gaussians.row(0), ours))

        return cls(gaussians, ours, check, tangent)

    def mapped(self, step: Callable[[Gaussian, Linearisation], T], is_nonlinear: jax.Array) -> tuple[T, T | None]:
        """`step` for our Gaussian and line, and for the extended filter's."""
        x = self.gaussians
        if len(x.columns) == 1:
            return step(x.row(0), self.ours), None
        if x.mean.shape[1] <= _MOST_BATCHED_STATES:
            both = jax.vmap(step)(*jax.tree.map(lambda *rows: jnp.stack(rows), (x.row(0), self.ours), self.theirs()))
            return _row(both, 0), _row(both, 1)
        ours, is_needed = step(x.row(0), self.ours), is_nonlinear | jnp.any(x.columns[0] != x.columns[1])
        return ours, loops.if_needed(is_needed, lambda: step(*self.theirs()), ours)


def _row(tree: T, index: int) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


class Contest(NamedTuple):
    """How the extended filter has done beside ours."""

    lead: jax.Array
    is_early: jax.Array  # 1 until a diffuse prior has been overcome, and then 0

    @classmethod
    def start(cls, dtype: DTypeLike) -> "Contest":
        return cls(jnp.zeros((), dtype), jnp.ones((), dtype))

    def after(
        self,
        ours: Gaussian,
        theirs: Gaussian,
        prior_spreads: jax.Array,
        gain: jax.Array,
        is_seen: jax.Array,
        is_nonlinear: jax.Array,
        periods: jax.Array | None,
    ) -> tuple["Contest", Gaussian, jax.Array]:
        """The contest after an update, the two Gaussians for the next step, and whether the extended filter took over.

        `gain` is the extended filter's log density less ours. That filter starts again from our Gaussian if it has
        failed, or if the two agree and one expansion was enough for the model.
        """
        shift, stds = theirs.mean - ours.mean, diagonal(ours.factor)
        shift -= 0 if periods is None else whole_turns(shift, periods)
        variances, their_variances = jnp.sum(jnp.stack([ours.columns, theirs.columns])[..., 1:] ** 2, axis=2)
        by_state = [
            ~jnp.isfinite(ours.mean + variances),
            ~jnp.isfinite(theirs.mean + their_variances),
            self.is_early * prior_spreads**2 > _DIFFUSE**2 * variances,
            jnp.maximum(jnp.abs(shift), jnp.abs(diagonal(theirs.factor) - stds)) > _AGREEMENT * stds,
        ]
        we_failed, they_failed, is_diffuse, differs = jnp.any(jnp.stack(by_state), axis=1)
        term = jnp.clip(gain, -_LARGEST_GAIN, _LARGEST_GAIN) + jnp.where(is_diffuse, _DRIFT, -_DRIFT)
        lead = jnp.fmax(self.lead + jnp.where(is_seen, jax.lax.stop_gradient(term), 0), 0) * differs
        takes_over = ~they_failed & ((lead > _WINNING_LEAD) | we_failed)
        is_theirs = jnp.stack([takes_over, takes_over | (~they_failed & (is_nonlinear | differs))])
        both = jnp.where(is_theirs[:, None, None], theirs.columns[None], ours.columns[None])
        is_decided = is_theirs[0] | ~is_theirs[1]
        return Contest(lead * ~is_decided, self.is_early * ~(is_decided & is_diffuse)), Gaussian(both), is_theirs[0]
