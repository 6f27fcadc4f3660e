"""The default posterior, whose error bars need no tuning.

Its covariance is r(x) r(y) + s(x) s(y) ρ(x, y). Here r sums the look-ahead terms, s is the size of the
rest as extrapolated along x − a, and ρ is the correlation of the kernel's tail. It is a valid
covariance for any s, so s is free to depend on the direction, as no single σ could.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax import multiindex, polynomial
from taylorjax.differentiation.program import Program
from taylorjax.differentiation.series.expansion import along
from taylorjax.inference import diagonal, extrapolation
from taylorjax.inference.derivative_problem import DerivativeProblem
from taylorjax.inference.posterior import Posterior, Process
from taylorjax.inference.taylor import TaylorModel, TaylorProcess
from taylorjax.kernels.base import DerivativeKernel
from taylorjax.kernels.inner_product import Bessel, Exponential
from taylorjax.kernels.scaled import Scaled
from taylorjax.status import Status, flag


class Ray(NamedTuple):
    """An offset, and the Taylor terms there by degree, from 1 up."""

    h: jax.Array
    terms: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class CalibratedProcess(Process):
    known: TaylorProcess
    ahead: jax.Array | None  # the look-ahead coefficients; None if each query brings its own terms
    has_remainder: jax.Array  # 0 for a polynomial whose every term is known, else 1
    top: int = dataclasses.field(metadata={"static": True})

    def mean(self, h: Any) -> jax.Array:
        return self.known.mean(h.h if isinstance(h, Ray) else h)

    def factors(self, h: Any) -> jax.Array:
        h, terms = self._ray(h)
        return jnp.append(self.known.factors(h), _overflow_to_inf(jnp.sum(terms[self.known.order :]), h))

    def tail(self, h: Any, g: Any) -> Scaled:
        rays = [self._ray(offset) for offset in ([h] if g is None else [h, g])]
        stds = jnp.stack([self._remainder_std(ray) for ray in rays])
        size = jax.lax.stop_gradient(jnp.where((stds > 0) & jnp.isfinite(stds), stds, 1))
        units, logs = stds / size, jnp.log(size)
        mantissa = units[0] * units[-1]
        if g is not None:
            correlation = _tail_correlation(self.known.kernel, self.top, rays[0].h, rays[1].h)
            mantissa = jnp.where(jnp.any(jnp.isinf(stds)), jnp.inf, mantissa * correlation)
        return Scaled(mantissa, logs[0] + logs[-1])

    def _ray(self, h: Any) -> Ray:
        if isinstance(h, Ray):
            return h
        assert self.ahead is not None
        terms = polynomial.terms_by_degree(jnp.concatenate([self.known.coefficients, self.ahead]), h, self.top)
        return Ray(h, terms[1:])

    def _remainder_std(self, ray: Ray) -> jax.Array:
        std = _overflow_to_inf(extrapolation.remainder_std(ray.terms, self.top > self.known.order), ray.h)
        if not isinstance(self.known.kernel, Exponential | Bessel):
            std = jnp.where(jnp.isinf(self.known.kernel._tail(self.top, ray.h).mantissa), jnp.inf, std)
        return jnp.where(self.has_remainder > 0, std, 0)


def _overflow_to_inf(spread: jax.Array, h: jax.Array) -> jax.Array:
    """Far out, terms of both signs overflow, and their sum is NaN."""
    return jnp.where(jnp.isnan(spread) & ~jnp.any(jnp.isnan(h)), jnp.inf, spread)


def _tail_correlation(kernel: DerivativeKernel, order: int, h: jax.Array, g: jax.Array) -> jax.Array:
    """Points at which the kernel has no tail, as along a coordinate with λᵢ = 0, correlate only with each other."""
    both, first, second = (kernel._unit_tail(order, *pair) for pair in ((h, g), (h, None), (g, None)))
    product = first.mantissa * second.mantissa
    correlation = Scaled(both.mantissa * jax.lax.rsqrt(jnp.where(product == 0, 1, product)), both.log)
    correlation = correlation.times_exp(jnp.where(product == 0, -jnp.inf, -(first.log + second.log) / 2))
    return jnp.where(product == 0, first.mantissa == second.mantissa, jnp.clip(correlation.value(), -1, 1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class AlongRays:
    """For when the look-ahead is too large to store: each query expands f along its own x − a."""

    processes: CalibratedProcess
    f: Program
    prior_mean: Program | None
    point: jax.Array

    def terms(self, h: jax.Array) -> jax.Array:
        """Of shape (outputs, degrees)."""
        terms = along(self.f, self.point, h, self.processes.top)
        if self.prior_mean is not None:
            terms -= along(self.prior_mean, self.point, h, self.processes.top)
        return terms[1:].T

    def each_output(self, quantity: str, *offsets: jax.Array) -> jax.Array:
        if quantity == "mean":
            return self.processes.each_output(quantity, *offsets)

        def of_output(process: CalibratedProcess, *terms: jax.Array) -> jax.Array:
            return getattr(process, quantity)(*map(Ray, offsets, terms))

        return jax.vmap(of_output)(self.processes, *map(self.terms, offsets))


def _matched_kernel(kernel: DerivativeKernel, residual: jax.Array, dim: int, order: int) -> DerivativeKernel:
    """The kernel whose terms grow along each axis as the pure derivatives do, and match the last two in size."""
    if order == 0:
        return kernel._replace(sigma=jnp.ones_like(residual[0]), lam=jnp.zeros_like(residual, shape=dim))
    rows = multiindex.pure_rows(dim, order)
    log_weights, pure = kernel._log_weights(dim, order)[rows].astype(residual.dtype), residual[rows]
    log_lam = 2 * jax.vmap(extrapolation.log_rate)(pure[:, 1:]) + log_weights[:, -2] - log_weights[:, -1]
    is_known = jnp.abs(log_lam) < np.log(jnp.finfo(residual.dtype).max)
    log_lam = jnp.where(is_known, log_lam, 0)
    log_prior = log_weights + log_lam[:, None] * np.arange(order + 1, dtype=residual.dtype)[None]
    top = jnp.where(is_known[:, None], pure, 0)[:, -2:]
    log_sigma = diagonal.log_sigma_ml(log_prior[:, -2:].ravel(), top.ravel())
    return kernel._replace(sigma=jnp.exp(log_sigma), lam=jnp.where(is_known, jnp.exp(log_lam), 0))


def calibrate(
    problem: DerivativeProblem, ahead: jax.Array | None, top: int, is_polynomial: jax.Array, f: Program | None = None
) -> Posterior:
    """`ahead` holds the coefficients of f − m up to degree `top`, by output. Without it, queries expand `f`."""
    dim, order = problem.inputs.size, problem.data.order

    def process(model: TaylorModel, ahead: jax.Array | None, is_polynomial: jax.Array) -> tuple[Any, jax.Array]:
        residual, log_noise = model.observed
        stored = residual if ahead is None else jnp.concatenate([residual, ahead])
        kernel = _matched_kernel(model.kernel, stored, dim, order if ahead is None else top)
        # No prior shrinks noisy data, since any would bring units with it.
        known = TaylorProcess(kernel, residual, None if log_noise is None else jnp.exp(log_noise / 2), order)
        last_two = stored[multiindex.count(dim, max(top - 2, 0)) :]
        return CalibratedProcess(known, ahead, 1 - is_polynomial.astype(residual.dtype), top), last_two

    (processes, last_two), status = problem.each_output(process, ahead, is_polynomial)
    kernel = processes.known.kernel
    if ahead is None:
        assert f is not None
        processes = AlongRays(processes, f, problem.prior_mean, problem.origin)
        # Any direction in no special position shows whether the terms vanish.
        last_two = processes.terms(1 / (1 + jnp.arange(dim, dtype=problem.dtype) / dim) ** np.e / dim)[:, -2:]
    says_nothing = (jnp.all(last_two == 0, axis=1) | (top < 2)) & ~is_polynomial
    status |= flag(says_nothing, Status.UNCALIBRATED) | flag(~jnp.isfinite(last_two), Status.NONFINITE)
    estimates = {"sigma": kernel.sigma, "lam": kernel.lam}
    problem = dataclasses.replace(
        problem, kernel=problem.kernel._with_estimates(estimates, problem.inputs, problem.outputs)
    )
    return problem.posterior(processes, status)
