"""The default posterior, whose error bars need no tuning.

Its covariance is r(x) r(y) + e(x) e(y) + s(x) s(y) ρ(x, y). Here r is the estimate of the error: the look-ahead terms,
and what f's decisions change. e is the size of the rounding error. s is the size of the rest, as extrapolated along
x − a, and ρ is the correlation of the kernel's tail. It is a valid covariance for any s, so s is free to depend on the
direction, as no single σ could.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation import along
from taylorjax.errors.correlation import matched_kernel, tail_correlation
from taylorjax.errors.extrapolated import Extrapolated
from taylorjax.errors.program.hazards import Hazards
from taylorjax.inference import Observations, TaylorProcess
from taylorjax.kernels import Bessel, DerivativeKernel, Exponential, Scaled
from taylorjax.numerics import safe_norm
from taylorjax.polynomials import multiindex, terms_by_degree
from taylorjax.posterior import Frame, Posterior, Process, Spread
from taylorjax.status import Status, flag
from taylorjax.tracing import Program, compiled

# The std of the rounding error in a term of the mean, in units of eps times its size and its degree. Tuned on the
# training half of the calibration benchmark in float32.
_TERM_ULPS = 1.0


def default_posterior(
    kernel: DerivativeKernel, data: Observations, top: int, f: Program | None = None, hazards: Hazards | None = None
) -> Posterior:
    """It looks ahead to degree `top`. If the data stop short of that, each query expands `f` along its own x − a."""
    hazards = hazards or Hazards.of(np.zeros(data.frame.outputs.size), False, data.residual.dtype)
    return _posterior(kernel, data, top, None if data.top == top else f, hazards)


@compiled("top")
def _posterior(
    kernel: DerivativeKernel, data: Observations, top: int, f: Program | None, hazards: Hazards
) -> Posterior:
    frame, dim, dtype = data.frame, data.frame.inputs.size, data.residual.dtype
    stored, rows = data.residual.T, multiindex.count(dim, data.order)
    kernels = jax.vmap(lambda coefficients: matched_kernel(kernel, coefficients, dim, data.top))(stored)
    # No prior shrinks noisy data, since any would bring units with it.
    noise = None if data.log_noise is None else jnp.exp(data.log_noise / 2)
    known = TaylorProcess(kernels, stored[:, :rows], data.order, noise)
    ahead = stored[:, rows:] if f is None else Unstored(f, frame)
    processes = DefaultProcess(known, ahead, hazards, top)

    if f is None:
        last_two = stored[:, multiindex.count(dim, max(top - 2, 0)) :]
    else:
        # Any direction in no special position shows whether the terms vanish.
        last_two = processes.terms(1 / (1 + jnp.arange(dim, dtype=dtype) / dim) ** np.e / dim)[:, -2:]
    vanishes, is_complete = jnp.all(last_two == 0, axis=1), hazards.is_complete > 0
    status = data.status | hazards.status | flag(~jnp.isfinite(last_two), Status.NONFINITE)
    status |= flag((vanishes | (top < 2)) & ~is_complete, Status.UNCALIBRATED)
    if hazards.branches is not None and top > 1:
        # The better guess: terms vanish far more often on a branch that is a polynomial than by a gap in a series.
        is_complete |= vanishes
    hazards = dataclasses.replace(hazards, is_complete=is_complete.astype(dtype))
    matched = kernel.with_estimates({"sigma": kernels.sigma, "lam": kernels.lam}, frame.inputs, frame.outputs)
    return data.posterior(matched, dataclasses.replace(processes, hazards=hazards), status)


class Unstored(NamedTuple):
    """A look-ahead that is too large to store."""

    f: Program
    frame: Frame


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DefaultProcess(Process):
    known: TaylorProcess
    ahead: jax.Array | Unstored  # the look-ahead coefficients, by output
    hazards: Hazards
    top: int = dataclasses.field(metadata={"static": True})

    def mean(self, h: jax.Array) -> jax.Array:
        return self.known.mean(h)

    def spread(self, h: jax.Array, g: jax.Array | None = None) -> Spread:
        factors, stds = zip(*(self._errors(offset) for offset in (h, g) if offset is not None))
        tail = _product(stds[0], stds[-1])
        if g is not None:
            correlation = jax.vmap(lambda kernel: tail_correlation(kernel, self.top, h, g))(self.known.kernel)
            is_infinite = jnp.isinf(stds[0]) | jnp.isinf(stds[1])
            tail = Scaled(jnp.where(is_infinite, jnp.inf, tail.mantissa * correlation), tail.log)
        return Spread(tail, factors[0], factors[-1])

    def describe(self, dim: int) -> tuple[int, list[str], str]:
        return *self.known.describe(dim)[:2], f"calibrated from the terms to order {self.top}"

    def terms(self, h: jax.Array) -> jax.Array:
        """The Taylor terms of f − m at this offset, as (outputs, degrees from 1 up)."""
        if isinstance(self.ahead, Unstored):
            f, frame = self.ahead
            terms = along(f, frame.origin, h, self.top)
            if frame.prior_mean is not None:
                terms -= along(frame.prior_mean, frame.origin, h, self.top)
            return terms[1:].T
        coefficients = jnp.concatenate([self.known.coefficients, self.ahead], axis=1)
        return jax.vmap(lambda each: terms_by_degree(each, h, self.top)[1:])(coefficients)

    def _errors(self, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        """By output: the factors of the noise, followed by e and r; and s."""

        def of_one(kernel: DerivativeKernel, terms: jax.Array, is_complete: jax.Array) -> tuple[jax.Array, jax.Array]:
            remainder = Extrapolated(terms, self.known.order, is_complete)
            std = _overflow_to_inf(remainder.std(), h)
            if not isinstance(kernel, Exponential | Bessel):
                is_outside = jnp.isinf(kernel.tail_covariance(self.top, h).mantissa)
                std = jnp.where(is_outside & ~is_complete, jnp.inf, std)
            return _overflow_to_inf(remainder.mean(), h), std

        terms, branches, edges = self.terms(h), self.hazards.branches, self.hazards.edges
        estimate, std = jax.vmap(of_one)(self.known.kernel, terms, self.hazards.is_complete > 0)
        if branches is not None:
            change, doubt = branches.error(h)
            estimate, std = estimate + change, safe_norm(jnp.stack([std, doubt]))
        if edges is not None:
            std = jnp.where(edges.are_passed(h), jnp.inf, std)
        return jnp.column_stack([self.known.factors(h), self._rounding(h, terms), estimate]), std

    def _rounding(self, h: jax.Array, terms: jax.Array) -> jax.Array:
        """That of f(a), and of each further term of the mean. The slopes' terms may cancel each other."""
        coefficients, order = self.known.coefficients, self.known.order
        unit, degrees = _TERM_ULPS * jnp.finfo(h.dtype).eps, np.arange(2, order + 1, dtype=h.dtype)
        sizes = jnp.sum(degrees[None] * jnp.abs(terms[:, 1:order]), axis=1)
        if order:
            sizes += jnp.sum(jnp.abs(coefficients[:, 1 : len(h) + 1] * h[None]), axis=1)
        # Adding them to f(a) errs by no more than they are.
        added = jnp.minimum(unit / 2 * jnp.abs(coefficients[:, 0]), sizes)
        inside = 0 if self.hazards.rounding is None else self.hazards.rounding
        return _overflow_to_inf(jnp.maximum(inside, added) + unit * sizes, h)


def _product(first: jax.Array, second: jax.Array) -> Scaled:
    """Of two standard deviations, though it may be out of range."""
    sizes = [jax.lax.stop_gradient(jnp.where((std > 0) & jnp.isfinite(std), std, 1)) for std in (first, second)]
    return Scaled((first / sizes[0]) * (second / sizes[1]), jnp.log(sizes[0]) + jnp.log(sizes[1]))


def _overflow_to_inf(spread: jax.Array, h: jax.Array) -> jax.Array:
    """Far out, terms of both signs overflow, and their sum is NaN."""
    return jnp.where(jnp.isnan(spread) & ~jnp.any(jnp.isnan(h)), jnp.inf, spread)
