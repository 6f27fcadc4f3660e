"""The filter's state, and its two half-steps, on flat vectors."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from taylorjax import loops
from taylorjax.filtering import angles
from taylorjax.filtering.conditioning import residual_of
from taylorjax.filtering.extended import Contest
from taylorjax.filtering.innovation import Innovation
from taylorjax.filtering.modes import Merger, Modes, num_modes
from taylorjax.filtering.monitoring import Monitor
from taylorjax.filtering.observing import Forecast, updated
from taylorjax.filtering.predicting import predicted
from taylorjax.numerics import clipped, diagonal, safe_sqrt
from taylorjax.program import Program
from taylorjax.propagation import Covariance, Gaussian, Method, Model, is_covariance, scaled, unit_of
from taylorjax.status import Status, flag

# A std that an update shrinks to this many roundings of its prediction has nearly no digit left.
_LOST_ULPS = 128

# Q or R. `in_units` turns a `Covariance` into a plain array.
Noise = jax.Array | Covariance | Program


def unit_for(values: jax.Array, noise: Noise, *stds: jax.Array) -> jax.Array:
    """A unit that keeps in range the variances of a quantity with these values, this noise and these stds."""
    return unit_of(values, *stds, *([noise.largest_stds] if isinstance(noise, Covariance) else []))


def unit_for_sensor(ys: jax.Array, R: Noise, is_gated: bool) -> jax.Array:
    """Observations that may be outliers decide the unit only where R does not."""
    if is_gated and isinstance(R, Covariance):
        ys = jnp.where(R.largest_stds[None] > 0, 0, ys)
    return unit_for(ys, R)


def in_units(f: Program, noise: Noise, state: jax.Array, result: jax.Array) -> tuple[Program, Any]:
    """A model and its noise, for a state and a result in these units."""
    if isinstance(noise, Covariance):
        return f.in_units(state, result), noise.in_units(result)
    return f.in_units(state, result), noise.in_units(state, jnp.ones((), state.dtype))  # type: ignore[union-attr]


def model_of(f: Program, noise: Any, residual: Program | None = None, y: jax.Array | None = None) -> Model:
    """With an observation `y`, the outputs in which it is NaN are not used."""

    def subtract(y: jax.Array, other: jax.Array) -> jax.Array:
        if residual is None:
            return y - other
        unit = jnp.ones_like(y) if f.units is None else f.units[1]
        return dataclasses.replace(residual, extra=(f.outputs.unflatten(other * unit),)).in_units(unit, unit)(y)

    return Model(f, noise, jnp.ones(f.outputs.size, bool) if y is None else ~jnp.isnan(y), subtract)


class State(NamedTuple):
    """What the filter carries from step to step, in its own units. Every leaf is a float, as `jax.grad` requires."""

    gaussians: Gaussian  # the pooled Gaussian, and then the extended filter's if there is one
    contest: Contest
    modes: Modes
    prior_spreads: jax.Array
    turn_variance: jax.Array  # what keeping each angle to one turn has removed
    monitor: Monitor
    flags: jax.Array

    @classmethod
    def start(cls, x: Gaussian, method: Method, has_extended: bool) -> "State":
        dtype, count = x.columns.dtype, num_modes(method.num_points) if method.remainder else 1
        flags = flag(jnp.isnan(x.factor), Status.INVALID_HYPERPARAMETER).astype(dtype)
        gaussians = Gaussian(jnp.stack([x.columns] * (1 + has_extended)))
        modes, spreads = Modes.single(x, count), jax.lax.stop_gradient(x.spreads)
        return cls(gaussians, Contest.start(dtype), modes, spreads, jnp.zeros_like(x.mean), Monitor.start(dtype), flags)

    @property
    def pooled(self) -> Gaussian:
        return Gaussian(self.gaussians.columns[..., 0, :, :])

    def times(self, factors: jax.Array) -> "State":
        return self._replace(
            gaussians=self.gaussians.times(factors),
            modes=self.modes._replace(each=self.modes.each.times(factors)),
            prior_spreads=self.prior_spreads * factors,
            turn_variance=self.turn_variance * factors * factors,
        )

    def _with_pooled(self, x: Gaussian, added: jax.Array) -> "State":
        """`x` is the pooled Gaussian with the variances of whole turns `added`. The modes are given up if any is."""
        return self._replace(
            gaussians=Gaussian(jnp.concatenate([x.columns[None], self.gaussians.columns[1:]])),
            modes=self.modes._replace(patience=self.modes.patience * jnp.all(added == 0)),
            turn_variance=self.turn_variance - added,
        )

    def widened(self, is_refuted: jax.Array) -> "State":
        """A state that `is_refuted` as an angle gets back the variance of its turns."""
        added = jnp.where(is_refuted, self.turn_variance, 0)
        x = loops.if_needed(jnp.any(added > 0), lambda: self.pooled.triangular(jnp.diag(added)), self.pooled)
        return self._with_pooled(x, added)

    def _narrowed(self, periods: jax.Array | None) -> "State":
        if periods is None:
            return self
        x, removed = angles.narrowed(self.pooled, periods, self.prior_spreads * (self.turn_variance == 0))
        return self._with_pooled(x, -removed)

    def _followed_by(self, merger: Merger, theirs: Gaussian | None, flags: jax.Array) -> "State":
        return self._replace(
            gaussians=Gaussian(jnp.stack([x.columns for x in (merger.pooled, theirs) if x is not None])),
            modes=merger.modes,
            turn_variance=self.turn_variance + merger.turn_variance,
            flags=(self.flags.astype(jnp.int32) | flags).astype(self.flags.dtype),
        )

    def predict(self, model: Model, wrapped: jax.Array | None, periods: jax.Array | None, method: Method) -> "State":
        """The dynamics may wrap the states that have a period in `wrapped`. Those in `periods` are kept to one turn."""
        found = predicted(angles.unwrapping(model, wrapped), self.gaussians, self.modes, periods, method)
        return self._followed_by(found.merger, found.extended, _invalid(model, found.noise, self))

    def update(
        self, model: Model, y: jax.Array, limits: jax.Array | None, periods: jax.Array | None, method: Method
    ) -> tuple["State", Innovation]:
        """`limits` are the gate's squared distances, by the number of entries seen. `y` is in the model's units."""
        state, size, as_given = self._narrowed(periods), jnp.sum(model.is_used, dtype=jnp.int32), model
        # An entry too large to square is beyond any gate. It is kept out of the arithmetic, for the gradient's sake.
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

        found = updated(model, state.gaussians, state.modes, y, periods, passes, method)
        is_rejected, before, log_density = is_beyond(found.from_nearest), state.gaussians, found.log_density
        monitor, is_inconsistent = state.monitor.after(
            found.from_nearest, found.by_line.squared_distance, size, is_rejected
        )
        merger, contest, theirs = found.merger, state.contest, None
        if found.extended is not None:
            theirs, their_update = found.extended
            is_used = passes(their_update.squared_distance)
            theirs = loops.either(is_used, theirs, before.row(1))
            gain, is_seen = their_update.log_density - log_density, is_used | passes(found.from_nearest)
            contest, both, took_over = contest.after(
                merger.pooled, theirs, self.prior_spreads, gain, is_seen, found.is_nonlinear, periods
            )
            modes = merger.modes._replace(patience=merger.modes.patience * ~took_over)
            merger, theirs = Merger(both.row(0), modes, merger.turn_variance), both.row(1)
            log_density = jnp.where(took_over, their_update.log_density, log_density)
            is_rejected &= ~(took_over & is_used)

        is_noisy = jnp.all((diagonal(found.noise) > 0) | ~model.is_used)
        least = _LOST_ULPS * jnp.finfo(y.dtype).eps * diagonal(before.factor[0])
        flags = _invalid(model, found.noise, self) | flag(is_inconsistent, Status.INCONSISTENT)
        flags |= flag(is_noisy & (diagonal(merger.pooled.factor) < least), Status.INACCURATE)
        flags |= flag(~jnp.isfinite(log_density) & passes(found.from_nearest), Status.NONFINITE)
        if limits is not None:
            flags |= flag(jnp.isnan(limits), Status.INVALID_HYPERPARAMETER)
        state = state._replace(contest=contest, monitor=monitor)._followed_by(merger, theirs, flags)
        penalty = jnp.where(jnp.any(is_huge), jnp.inf, 0)
        forecast = found.forecast._replace(squared_distance=found.forecast.squared_distance + penalty)
        return state, _innovation(as_given, y, forecast, log_density - penalty, is_rejected)


def _innovation(
    model: Model, y: jax.Array, forecast: Forecast, log_density: jax.Array, is_rejected: jax.Array
) -> Innovation:
    """The innovation, in the user's units."""
    (mean, cov, squared_distance), observed = forecast, model.f.outputs
    unit = jnp.ones_like(y) if model.f.units is None else model.f.units[1]
    return Innovation(
        observed.unflatten(mean * unit),
        observed.unflatten(jnp.where(model.is_used, residual_of(model, y, mean) * unit, jnp.nan)),
        scaled(cov, unit).reshape(2 * observed.covariance_axes),
        safe_sqrt(squared_distance),
        jnp.where(jnp.any(model.is_used), log_density - jnp.sum(jnp.log(unit) * model.is_used), 0),
        is_rejected.astype(y.dtype),
    )


def _invalid(model: Model, noise: jax.Array, state: State) -> jax.Array:
    """The flag for a noise that is no covariance. A traced array that is none has been made NaN."""
    if not isinstance(model.noise, Program):
        return flag(jnp.isnan(model.noise), Status.INVALID_HYPERPARAMETER)
    noise = jnp.where(jnp.outer(model.is_used, model.is_used), noise, 0)
    return flag(~is_covariance(noise) & jnp.isfinite(state.pooled.mean[0]), Status.INVALID_HYPERPARAMETER)
