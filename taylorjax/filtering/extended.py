"""An extended Kalman filter (EKF) that runs beside the main filter, and takes over if it predicts clearly better.

Under a very wide prior the sigma points are spread over many features of the model, and say little about any. The
tangent at the prior mean may then do better, since that mean is usually a fair guess.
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
from taylorjax.propagation import Gaussian, Linearisation, Model, TaylorCheck, linearise, taylor_linearise

# These were tuned on the filter benchmark's training models, also with wide priors.
# The EKF's lead is a CUSUM of the log-likelihood ratio of the EKF to the main filter. Each step's term is clipped to
# ± this many nats.
_LARGEST_LOG_RATIO = 5.0
# The lead falls by this many nats a step. After a diffuse prior it rises by as much instead, so that of two solutions
# that fit equally well, such as aliases, the one that was found from the prior mean wins.
_DRIFT = 1.0
# The EKF takes over at this lead, in nats.
_TAKEOVER_LEAD = 15.0
# A prior is diffuse if one of its stds is over this many times the posterior's.
_DIFFUSE_STD_RATIO = 300.0
# The two filters agree if their means and conditional stds differ by under this fraction of those stds.
_AGREEMENT_STDS = 0.5
# Up to this many state coordinates, both filters take a step as one batch, which is less to compile. With more, it is
# faster to skip the EKF while it is a copy of the main filter.
_MOST_BATCHED_STATES = 8

T = TypeVar("T")


class Linearisations(NamedTuple):
    """A model's linearisations about the main filter's pooled Gaussian, and about the EKF's if there is an EKF."""

    gaussians: Gaussian  # the pooled Gaussian, and then the EKF's
    main: Linearisation
    check: TaylorCheck | None  # None if the expansion is taken as exact
    ekf: Callable[[], tuple[Gaussian, Linearisation]]  # a function, so that it is computed only where needed
    # Whether the model has no value at either filter's mean. `main` and `ekf` are then finite placeholders, so the EKF
    # must be given the main filter's result. That is NaN unless a split finds mixture components inside the domain.
    is_ekf_lost: jax.Array

    @classmethod
    def of(cls, model: Model, gaussians: Gaussian, order: int, is_exact: bool) -> "Linearisations":
        if is_exact:
            lines = jax.vmap(lambda x: taylor_linearise(model, x, order))(gaussians)
            return cls(gaussians, _row(lines, 0), None, lambda: _row((gaussians, lines), 1), jnp.array(False))
        values, jacobians = jax.vmap(model.value_and_jacobian)(gaussians.mean)
        main, check = linearise(model, gaussians.row(0), order, jacobian=jacobians[0])
        x, raw = gaussians.row(-1), jnp.column_stack([values[-1], jacobians[-1]])
        table, noise = clipped(raw), model.noise_at(x.mean[None])[0]
        is_valid = jnp.all((table == raw) | ~model.is_used[:, None])
        if isinstance(model.noise, Program):
            is_valid &= jnp.all(jnp.isfinite(noise))

        def tangent() -> tuple[Gaussian, Linearisation]:
            """The EKF's Gaussian and tangent, or the main filter's pair if the EKF left the domain or diverged."""
            line = Linearisation(table[:, 0], product(table[:, 1:], x.factor), jnp.zeros_like(main.residuals), noise)
            return loops.either(is_valid, (x, line), (gaussians.row(0), main))

        return cls(gaussians, main, check, tangent, check.is_outside & ~is_valid)

    def mapped(self, step: Callable[[Gaussian, Linearisation], T], is_nonlinear: jax.Array) -> tuple[T, T | None]:
        """Apply `step` to the main filter's Gaussian and linearisation, and to the EKF's (None without an EKF)."""
        x = self.gaussians
        if len(x.columns) == 1:
            return step(x.row(0), self.main), None
        if x.mean.shape[1] <= _MOST_BATCHED_STATES:
            both = jax.vmap(step)(*jax.tree.map(lambda *rows: jnp.stack(rows), (x.row(0), self.main), self.ekf()))
            return _row(both, 0), _row(both, 1)
        main, is_needed = step(x.row(0), self.main), is_nonlinear | jnp.any(x.columns[0] != x.columns[1])
        return main, loops.if_needed(is_needed, lambda: step(*self.ekf()), main)


def _row(tree: T, index: int) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


class EkfComparison(NamedTuple):
    """The running comparison of the EKF's predictions with the main filter's."""

    lead: jax.Array  # the EKF's lead, in nats
    is_early: jax.Array  # 1 until the EKF takes over or is restarted after a diffuse prior, and then 0

    @classmethod
    def start(cls, dtype: DTypeLike) -> "EkfComparison":
        return cls(jnp.zeros((), dtype), jnp.ones((), dtype))

    def after(
        self,
        main: Gaussian,
        ekf: Gaussian,
        prior_spreads: jax.Array,
        log_ratio: jax.Array,
        is_seen: jax.Array,
        is_nonlinear: jax.Array,
        periods: jax.Array | None,
    ) -> tuple["EkfComparison", Gaussian, jax.Array]:
        """Advance the comparison by one update. `log_ratio` is the EKF's log density minus the main filter's.

        The EKF restarts from the main filter's Gaussian if it has failed, or if the two agree and one expansion was
        enough for the model. `is_seen` says whether the observation passed the gate of either filter.

        Returns:
            The new comparison, the two filters' Gaussians for the next step, and whether the EKF took over.
        """
        shift, stds = ekf.mean - main.mean, diagonal(main.factor)
        shift -= 0 if periods is None else whole_turns(shift, periods)
        variances, ekf_variances = jnp.sum(jnp.stack([main.columns, ekf.columns])[..., 1:] ** 2, axis=2)
        by_state = [
            ~jnp.isfinite(main.mean + variances),
            ~jnp.isfinite(ekf.mean + ekf_variances),
            self.is_early * prior_spreads**2 > _DIFFUSE_STD_RATIO**2 * variances,
            jnp.maximum(jnp.abs(shift), jnp.abs(diagonal(ekf.factor) - stds)) > _AGREEMENT_STDS * stds,
        ]
        main_failed, ekf_failed, is_diffuse, differs = jnp.any(jnp.stack(by_state), axis=1)
        term = jnp.clip(log_ratio, -_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO) + jnp.where(is_diffuse, _DRIFT, -_DRIFT)
        lead = jnp.fmax(self.lead + jnp.where(is_seen, jax.lax.stop_gradient(term), 0), 0) * differs
        takes_over = ~ekf_failed & ((lead > _TAKEOVER_LEAD) | main_failed)
        is_from_ekf = jnp.stack([takes_over, takes_over | (~ekf_failed & (is_nonlinear | differs))])
        both = jnp.where(is_from_ekf[:, None, None], ekf.columns[None], main.columns[None])
        is_decided = is_from_ekf[0] | ~is_from_ekf[1]
        return (
            EkfComparison(lead * ~is_decided, self.is_early * ~(is_decided & is_diffuse)),
            Gaussian(both),
            is_from_ekf[0],
        )
