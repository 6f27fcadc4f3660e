"""The default posterior, whose error bars need no tuning.

Its covariance is r(x) r(y) + s(x) s(y) ρ(x, y). Here r sums the look-ahead terms, s is the size of the
rest as extrapolated along x − a, and ρ is the correlation of the kernel's tail. It is a valid
covariance for any s, so s is free to depend on the direction, as no single σ could.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation import along
from taylorjax.errors.correlation import matched_kernel, tail_correlation
from taylorjax.errors.extrapolated import Extrapolated
from taylorjax.inference import Observations, TaylorProcess
from taylorjax.kernels import Bessel, DerivativeKernel, Exponential, Scaled
from taylorjax.polynomials import multiindex, terms_by_degree
from taylorjax.posterior import Frame, Posterior, Process, Spread, assemble
from taylorjax.status import Status, flag
from taylorjax.tracing import Program, compiled, polynomial_degrees


def default_posterior(kernel: DerivativeKernel, data: Observations, top: int, f: Program | None = None) -> Posterior:
    """It looks ahead to degree `top`. If the data stop short of that, each query expands `f` along its own x − a."""
    degrees = np.full(data.frame.outputs.size, np.inf) if f is None else polynomial_degrees(f)
    if data.frame.prior_mean is not None:
        degrees = np.maximum(degrees, polynomial_degrees(data.frame.prior_mean))
    return _posterior(kernel, data, top, degrees <= top, None if data.top == top else f)


@compiled("top")
def _posterior(
    kernel: DerivativeKernel, data: Observations, top: int, is_complete: np.ndarray, f: Program | None
) -> Posterior:
    frame, dim, dtype = data.frame, data.frame.inputs.size, data.residual.dtype
    stored, rows = data.residual.T, multiindex.count(dim, data.order)
    kernels = jax.vmap(lambda coefficients: matched_kernel(kernel, coefficients, dim, data.top))(stored)
    # No prior shrinks noisy data, since any would bring units with it.
    noise = None if data.log_noise is None else jnp.exp(data.log_noise / 2)
    known = TaylorProcess(kernels, stored[:, :rows], data.order, noise)
    processes = DefaultProcess(
        known, stored[:, rows:] if f is None else _Unstored(f, frame), jnp.asarray(is_complete, dtype), top
    )

    if f is None:
        last_two = stored[:, multiindex.count(dim, max(top - 2, 0)) :]
    else:
        # Any direction in no special position shows whether the terms vanish.
        last_two = processes.terms(1 / (1 + jnp.arange(dim, dtype=dtype) / dim) ** np.e / dim)[:, -2:]
    says_nothing = (jnp.all(last_two == 0, axis=1) | (top < 2)) & ~is_complete
    status = data.status | flag(says_nothing, Status.UNCALIBRATED) | flag(~jnp.isfinite(last_two), Status.NONFINITE)
    matched = kernel.with_estimates({"sigma": kernels.sigma, "lam": kernels.lam}, frame.inputs, frame.outputs)
    return assemble(matched, processes, frame, status)


class _Unstored(NamedTuple):
    """A look-ahead that is too large to store."""

    f: Program
    frame: Frame


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DefaultProcess(Process):
    known: TaylorProcess
    ahead: jax.Array | _Unstored  # the look-ahead coefficients, by output
    is_complete: jax.Array  # 1 for a polynomial whose every term is known, else 0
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
        if isinstance(self.ahead, _Unstored):
            f, frame = self.ahead
            terms = along(f, frame.origin, h, self.top)
            if frame.prior_mean is not None:
                terms -= along(frame.prior_mean, frame.origin, h, self.top)
            return terms[1:].T
        coefficients = jnp.concatenate([self.known.coefficients, self.ahead], axis=1)
        return jax.vmap(lambda each: terms_by_degree(each, h, self.top)[1:])(coefficients)

    def _errors(self, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        """By output: the factors of the noise, followed by r; and s."""

        def of_one(kernel: DerivativeKernel, terms: jax.Array, is_complete: jax.Array) -> tuple[jax.Array, jax.Array]:
            remainder = Extrapolated(terms, self.known.order, is_complete)
            std = _overflow_to_inf(remainder.std(), h)
            if not isinstance(kernel, Exponential | Bessel):
                is_outside = jnp.isinf(kernel.tail_covariance(self.top, h).mantissa)
                std = jnp.where(is_outside & ~is_complete, jnp.inf, std)
            return _overflow_to_inf(remainder.mean(), h), std

        lookahead, std = jax.vmap(of_one)(self.known.kernel, self.terms(h), self.is_complete > 0)
        return jnp.column_stack([self.known.factors(h), lookahead]), std


def _product(first: jax.Array, second: jax.Array) -> Scaled:
    """Of two standard deviations, though it may be out of range."""
    sizes = [jax.lax.stop_gradient(jnp.where((std > 0) & jnp.isfinite(std), std, 1)) for std in (first, second)]
    return Scaled((first / sizes[0]) * (second / sizes[1]), jnp.log(sizes[0]) + jnp.log(sizes[1]))


def _overflow_to_inf(spread: jax.Array, h: jax.Array) -> jax.Array:
    """Far out, terms of both signs overflow, and their sum is NaN."""
    return jnp.where(jnp.isnan(spread) & ~jnp.any(jnp.isnan(h)), jnp.inf, spread)
