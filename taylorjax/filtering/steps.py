"""The state that the filter carries, and its prediction and update steps, on flat vectors."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.filtering import angles
from taylorjax.filtering.conditioning import innovation_of
from taylorjax.filtering.extended import EkfComparison
from taylorjax.filtering.innovation import Innovation
from taylorjax.filtering.modes import Modes, ReducedMixture, num_modes
from taylorjax.filtering.monitoring import Monitor
from taylorjax.filtering.predicting import predict_mixture
from taylorjax.filtering.updating import Forecast, update_mixture
from taylorjax.numerics import clipped, diagonal, safe_sqrt
from taylorjax.program import Program
from taylorjax.propagation import Covariance, Gaussian, Method, Model, is_covariance, scaled, unit_of
from taylorjax.status import Status, flag

# `INACCURATE` is set if an update shrinks a std to under this many ulps of its predicted value: few digits are left.
_LOST_ULPS = 128

# Q or R. `in_units` turns a `Covariance` into a plain array.
Noise = jax.Array | Covariance | Program


def unit_for(values: jax.Array, noise: Noise, *stds: jax.Array) -> jax.Array:
    """A unit that keeps in range the variances of a quantity with these values, this noise and these stds."""
    return unit_of(values, *stds, *([noise.largest_stds] if isinstance(noise, Covariance) else []))


def unit_for_sensor(ys: jax.Array, R: Noise, is_gated: bool) -> jax.Array:
    """The unit of the observations. Gated ones may be huge outliers, so they set it only where R has no variance."""
    if is_gated and isinstance(R, Covariance):
        ys = jnp.where(R.largest_stds[None] > 0, 0, ys)
    return unit_for(ys, R)


def in_units(f: Program, noise: Noise, state: jax.Array, result: jax.Array) -> tuple[Program, jax.Array | Program]:
    """Rescale a model and its noise, to take the state in the unit `state` and give results in the unit `result`."""
    if isinstance(noise, Covariance):
        return f.in_units(state, result), noise.in_units(result)
    return f.in_units(state, result), noise.in_units(state, jnp.ones((), state.dtype))  # type: ignore[union-attr]


def model_of(f: Program, noise: Any, residual: Program | None = None, y: jax.Array | None = None) -> Model:
    """Build a `Model` that subtracts outputs by `residual`. Outputs in which `y` is NaN are marked as not used."""

    def subtract(y: jax.Array, other: jax.Array) -> jax.Array:
        if residual is None:
            return y - other
        unit = jnp.ones_like(y) if f.units is None else f.units[1]
        return dataclasses.replace(residual, extra=(f.outputs.unflatten(other * unit),)).in_units(unit, unit)(y)

    return Model(f, noise, jnp.ones(f.outputs.size, bool) if y is None else ~jnp.isnan(y), subtract)


class State(NamedTuple):
    """What the filter carries from step to step, in its own units. Every leaf is a float, as `jax.grad` requires."""

    gaussians: Gaussian  # the pooled Gaussian (see `modes.py`), and then the EKF's if there is one
    comparison: EkfComparison
    modes: Modes
    prior_spreads: jax.Array  # the approximate stds of the initial state
    turn_variance: jax.Array  # the variance that keeping each angle to one turn has removed
    monitor: Monitor
    flags: jax.Array

    @classmethod
    def start(cls, x: Gaussian, method: Method, has_extended: bool) -> "State":
        dtype, count = x.columns.dtype, num_modes(method.num_points) if method.remainder else 1
        flags = flag(jnp.isnan(x.factor), Status.INVALID_HYPERPARAMETER).astype(dtype)
        gaussians = Gaussian(jnp.stack([x.columns] * (1 + has_extended)))
        modes, spreads = Modes.single(x, count), jax.lax.stop_gradient(x.spreads)
        return cls(
            gaussians, EkfComparison.start(dtype), modes, spreads, jnp.zeros_like(x.mean), Monitor.start(dtype), flags
        )

    @property
    def pooled(self) -> Gaussian:
        return Gaussian(self.gaussians.columns[..., 0, :, :])

    def times(self, factors: jax.Array) -> "State":
        """Multiply each state coordinate by its entry of `factors`, as in a change of units."""
        return self._replace(
            gaussians=self.gaussians.times(factors),
            modes=self.modes._replace(each=self.modes.each.times(factors)),
            prior_spreads=self.prior_spreads * factors,
            turn_variance=self.turn_variance * factors * factors,
        )

    def _with_pooled(self, x: Gaussian, added: jax.Array) -> "State":
        """Replace the pooled Gaussian by `x`, in which the angles' variances have changed by `added`.

        If any variance has changed, the modes no longer match the pooled Gaussian, and are made inactive.
        """
        return self._replace(
            gaussians=Gaussian(jnp.concatenate([x.columns[None], self.gaussians.columns[1:]])),
            modes=self.modes._replace(half_steps_left=self.modes.half_steps_left * jnp.all(added == 0)),
            turn_variance=self.turn_variance - added,
        )

    def widened(self, is_refuted: jax.Array) -> "State":
        """Restore the variance that was removed from each coordinate that has proved not to be an angle."""
        added = jnp.where(is_refuted, self.turn_variance, 0)
        x = loops.if_needed(jnp.any(added > 0), lambda: self.pooled.triangular(jnp.diag(added)), self.pooled)
        return self._with_pooled(x, added)

    def _narrowed(self, periods: jax.Array | None) -> "State":
        """Narrow each angle whose prior spanned many turns, unless variance has already been removed from it."""
        if periods is None:
            return self
        x, removed = angles.narrowed(self.pooled, periods, self.prior_spreads * (self.turn_variance == 0))
        return self._with_pooled(x, -removed)

    def _followed_by(self, reduced: ReducedMixture, ekf: Gaussian | None, flags: jax.Array) -> "State":
        """The state after a half-step that gave these modes, this Gaussian for the EKF and these new flags."""
        return self._replace(
            gaussians=Gaussian(jnp.stack([x.columns for x in (reduced.pooled, ekf) if x is not None])),
            modes=reduced.modes,
            turn_variance=self.turn_variance + reduced.turn_variance,
            flags=(self.flags.astype(jnp.int32) | flags).astype(self.flags.dtype),
        )

    def predict(self, model: Model, wrapped: jax.Array | None, periods: jax.Array | None, method: Method) -> "State":
        """Predict one step ahead.

        `wrapped` holds the periods by which the dynamics may wrap the state, and `periods` those of the angles that are
        kept to one turn.
        """
        result = predict_mixture(angles.unwrapping(model, wrapped), self.gaussians, self.modes, periods, method)
        return self._followed_by(result.reduced, result.extended, _invalid(model, result.noise, self))

    def update(
        self, model: Model, y: jax.Array, limits: jax.Array | None, periods: jax.Array | None, method: Method
    ) -> tuple["State", Innovation]:
        """Condition on `y`, which is in the model's units, and run the gate, the EKF and the consistency test.

        `limits` holds the gate's squared distances, indexed by the number of observed entries.
        """
        state, size, as_given = self._narrowed(periods), jnp.sum(model.is_used, dtype=jnp.int32), model
        # An entry too large to square is beyond any gate. Treat it as missing, so that the gradient stays finite.
        is_huge = jnp.zeros(len(y), bool)
        if limits is not None:
            is_huge = model.is_used & (clipped(y) != y)
            model = model._replace(is_used=model.is_used & ~is_huge)

        def is_beyond(squared_distance: jax.Array) -> jax.Array:
            if limits is None:
                return jnp.array(False)
            return (size > 0) & ((squared_distance > limits[size]) | jnp.any(is_huge))

        def passes(squared_distance: jax.Array) -> jax.Array:
            return (size > 0) & ~is_beyond(squared_distance)

        result = update_mixture(model, state.gaussians, state.modes, y, periods, passes, method)
        is_rejected, before, log_density = is_beyond(result.from_nearest), state.gaussians, result.log_density
        monitor, is_inconsistent = state.monitor.after(
            result.from_nearest, result.by_line.squared_distance, size, is_rejected
        )
        reduced, comparison, ekf = result.reduced, state.comparison, None
        if result.extended is not None:
            ekf, ekf_update = result.extended
            is_used = passes(ekf_update.squared_distance)
            ekf = loops.either(is_used, ekf, before.row(1))
            log_ratio, is_seen = ekf_update.log_density - log_density, is_used | passes(result.from_nearest)
            comparison, both, took_over = comparison.after(
                reduced.pooled, ekf, self.prior_spreads, log_ratio, is_seen, result.is_nonlinear, periods
            )
            modes = reduced.modes._replace(half_steps_left=reduced.modes.half_steps_left * ~took_over)
            reduced, ekf = ReducedMixture(both.row(0), modes, reduced.turn_variance), both.row(1)
            log_density = jnp.where(took_over, ekf_update.log_density, log_density)
            is_rejected &= ~(took_over & is_used)

        is_noisy = jnp.all((diagonal(result.noise) > 0) | ~model.is_used)
        least = _LOST_ULPS * jnp.finfo(y.dtype).eps * diagonal(before.factor[0])
        flags = _invalid(model, result.noise, self) | flag(is_inconsistent, Status.INCONSISTENT)
        flags |= flag(is_noisy & (diagonal(reduced.pooled.factor) < least), Status.INACCURATE)
        flags |= flag(~jnp.isfinite(log_density) & passes(result.from_nearest), Status.NONFINITE)
        if limits is not None:
            flags |= flag(jnp.isnan(limits), Status.INVALID_HYPERPARAMETER)
        state = state._replace(comparison=comparison, monitor=monitor)._followed_by(reduced, ekf, flags)
        penalty = jnp.where(jnp.any(is_huge), jnp.inf, 0)
        forecast = result.forecast._replace(squared_distance=result.forecast.squared_distance + penalty)
        return state, _innovation(as_given, y, forecast, log_density - penalty, is_rejected)


def _innovation(
    model: Model, y: jax.Array, forecast: Forecast, log_density: jax.Array, is_rejected: jax.Array
) -> Innovation:
    """The innovation, in the user's units."""
    (mean, cov, squared_distance), observed = forecast, model.f.outputs
    unit = jnp.ones_like(y) if model.f.units is None else model.f.units[1]
    return Innovation(
        observed.unflatten(mean * unit),
        observed.unflatten(jnp.where(model.is_used, innovation_of(model, y, mean) * unit, jnp.nan)),
        scaled(cov, unit).reshape(2 * observed.covariance_axes),
        safe_sqrt(squared_distance),
        jnp.where(jnp.any(model.is_used), log_density - jnp.sum(jnp.log(unit) * model.is_used), 0),
        is_rejected.astype(y.dtype),
    )


def _invalid(model: Model, noise: jax.Array, state: State) -> jax.Array:
    """`INVALID_HYPERPARAMETER` if the noise is not a valid covariance. An invalid traced array is already NaN."""
    if not isinstance(model.noise, Program):
        return flag(jnp.isnan(model.noise), Status.INVALID_HYPERPARAMETER)
    noise = jnp.where(jnp.outer(model.is_used, model.is_used), noise, 0)
    return flag(~is_covariance(noise) & jnp.isfinite(state.pooled.mean[0]), Status.INVALID_HYPERPARAMETER)
