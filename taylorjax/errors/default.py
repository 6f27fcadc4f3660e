"""The default posterior, whose error bars need no tuning.

Its covariance is r(x) r(y) + e(x) e(y) + s(x) s(y) ρ(x, y). Here r is the estimate of the error: the look-ahead terms,
plus the effect of decisions that flip. e is the size of the rounding error. s is the size of the remainder beyond the
look-ahead, extrapolated along x − a, and ρ is the correlation of the kernel's tail. This is a valid covariance for any
function s, so s can depend on the direction, which a single σ could not express.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from taylorjax.differentiation import along
from taylorjax.errors.correlation import matched_kernel, tail_correlation
from taylorjax.errors.sources import ErrorSources
from taylorjax.errors.truncation import Extrapolated
from taylorjax.inference import Observations, TaylorProcess
from taylorjax.kernels import Bessel, DerivativeKernel, Exponential, Scaled
from taylorjax.numerics import safe_norm
from taylorjax.polynomials import multiindex, terms_by_degree
from taylorjax.posterior import FactoredCovariance, Frame, Posterior, Process
from taylorjax.program import Program, compiled
from taylorjax.status import Status, flag

# The std of the rounding error in a term of the mean, in units of eps times its size and its degree. Tuned on the
# training half of the calibration benchmark in float32.
_TERM_ULPS = 1.0


def default_posterior(
    kernel: DerivativeKernel,
    data: Observations,
    top: int,
    f: Program | None = None,
    sources: ErrorSources | None = None,
) -> Posterior:
    """Build the default posterior, whose look-ahead ends at degree `top`.

    If the data stop short of that degree, each query expands `f` along its own x − a. Without `sources`, the error bars
    know only the derivatives.
    """
    sources = sources or ErrorSources.of(np.zeros(data.frame.outputs.size), False, data.residual.dtype)
    return _posterior(kernel, data, top, None if data.top == top else f, sources)


@compiled("top", is_trivial=True)
def _posterior(
    kernel: DerivativeKernel, data: Observations, top: int, f: Program | None, sources: ErrorSources
) -> Posterior:
    frame, dim, dtype = data.frame, data.frame.inputs.size, data.residual.dtype
    stored, rows = data.residual.T, multiindex.count(dim, data.order)
    # Noisy data are not shrunk towards a prior, since that would make the mean depend on the units.
    noise = None if data.log_noise is None else jnp.exp(data.log_noise / 2)
    known = TaylorProcess(kernel, stored[:, :rows], data.order, noise)
    ahead = stored[:, rows:] if f is None else UnstoredLookahead(f, frame)
    processes = DefaultProcess(known, ahead, sources, top)

    if f is None:
        last_two = stored[:, multiindex.count(dim, max(top - 2, 0)) :]
    else:
        # One generic direction is enough to show whether the terms vanish.
        last_two = processes.terms(1 / (1 + jnp.arange(dim, dtype=dtype) / dim) ** np.e / dim)[:, -2:]
    vanishes, is_complete = jnp.all(last_two == 0, axis=1), sources.is_complete > 0
    status = data.status | sources.status | flag(~jnp.isfinite(last_two), Status.NONFINITE)
    status |= flag((vanishes | (top < 2)) & ~is_complete, Status.UNCALIBRATED)
    if sources.branches is not None and top > 1:
        # If f takes decisions, vanishing terms far more often mean that this branch is a polynomial than that its
        # series has a gap. So assume that there are no further terms.
        is_complete |= vanishes
    sources = dataclasses.replace(sources, is_complete=is_complete.astype(dtype))
    return data.posterior(kernel, dataclasses.replace(processes, sources=sources), status)


class UnstoredLookahead(NamedTuple):
    """Stands in for a look-ahead that is too large to store. Each query computes it by expanding f along x − a."""

    f: Program
    frame: Frame


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DefaultProcess(Process):
    """The process of the default posterior. Its methods take offsets from the expansion point, such as h = x − a."""

    known: TaylorProcess  # gives the mean. Its kernel may lack hyperparameters, which only a covariance needs.
    ahead: jax.Array | UnstoredLookahead  # the look-ahead coefficients, by output
    sources: ErrorSources
    top: int = dataclasses.field(metadata={"static": True})  # the highest degree of the look-ahead

    def mean(self, h: jax.Array) -> jax.Array:
        return self.known.mean(h)

    def factored_covariance(self, h: jax.Array, g: jax.Array | None = None) -> FactoredCovariance:
        left, std = self._errors(h)
        if g is None:
            factors = jnp.column_stack([left, std])
            return FactoredCovariance(None, factors, factors)
        right, other = self._errors(g)
        tail = _product(std, other)
        correlation = jax.vmap(lambda kernel: tail_correlation(kernel, self.top, h, g))(
            self.with_estimated_kernels(len(h))[1]
        )
        mantissa = jnp.where(jnp.isinf(std) | jnp.isinf(other), jnp.inf, tail.mantissa * correlation)
        return FactoredCovariance(Scaled(mantissa, tail.log), left, right)

    def with_estimated_kernels(self, dim: int) -> tuple["DefaultProcess", DerivativeKernel]:
        """Match any unset hyperparameters to each output. Returns the updated process and its kernel."""
        kernel = self.known.kernel
        if kernel.is_untuned:
            is_stored = not isinstance(self.ahead, UnstoredLookahead)
            rows, order = (self._coefficients(), self.top) if is_stored else (self.known.coefficients, self.known.order)
            kernel = jax.vmap(lambda each: matched_kernel(self.known.kernel, each, dim, order))(rows)
        return dataclasses.replace(self, known=dataclasses.replace(self.known, kernel=kernel)), kernel

    def _coefficients(self) -> jax.Array:
        assert not isinstance(self.ahead, UnstoredLookahead)
        return jnp.concatenate([self.known.coefficients, self.ahead], axis=1)

    def describe(self, dim: int) -> tuple[int, list[str], str]:
        return *self.known.describe(dim)[:2], f"calibrated from the terms to order {self.top}"

    def terms(self, h: jax.Array) -> jax.Array:
        """The Taylor terms of f minus the prior mean at offset `h`, with shape (outputs, degrees from 1 to `top`)."""
        if isinstance(self.ahead, UnstoredLookahead):
            f, frame = self.ahead
            terms = along(f, frame.origin, h, self.top)
            if frame.prior_mean is not None:
                terms -= along(frame.prior_mean, frame.origin, h, self.top)
            return terms[1:].T
        return jax.vmap(lambda each: terms_by_degree(each, h, self.top)[1:])(self._coefficients())

    def _errors(self, h: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The parts of the covariance at offset `h`, named as in the module docstring.

        Returns:
            A matrix with a row for each output, whose columns are the factors of the noise covariance, then e, then r;
            and s, for each output.
        """

        def of_output(
            kernel: DerivativeKernel | None, terms: jax.Array, is_complete: jax.Array
        ) -> tuple[jax.Array, ...]:
            remainder = Extrapolated(terms, self.known.order, is_complete)
            std = _overflow_to_inf(remainder.std(), h)
            if kernel is not None:
                is_outside = jnp.isinf(kernel.tail_covariance(self.top, h).mantissa)
                std = jnp.where(is_outside & ~is_complete, jnp.inf, std)
            return _overflow_to_inf(remainder.mean(), h), std

        terms, branches, edges = self.terms(h), self.sources.branches, self.sources.edges
        # The series of these two kernels converge everywhere. Another's domain may depend on its hyperparameters.
        kernels = (
            None if isinstance(self.known.kernel, Exponential | Bessel) else self.with_estimated_kernels(len(h))[1]
        )
        estimate, std = jax.vmap(of_output)(kernels, terms, self.sources.is_complete > 0)
        if branches is not None:
            change, change_std = branches.error(h)
            estimate, std = estimate + change, safe_norm(jnp.stack([std, change_std]))
        if edges is not None:
            std = jnp.where(edges.are_passed(h), jnp.inf, std)
        return jnp.column_stack([self.known.factors(h), self._rounding(h, terms), estimate]), std

    def _rounding(self, h: jax.Array, terms: jax.Array) -> jax.Array:
        """The std of the rounding error in the mean: that of f(a), plus that of each further term.

        The first-order terms are counted one coordinate at a time, because they may cancel in their sum.
        """
        coefficients, order = self.known.coefficients, self.known.order
        unit, degrees = _TERM_ULPS * jnp.finfo(h.dtype).eps, np.arange(2, order + 1, dtype=h.dtype)
        sizes = jnp.sum(degrees[None] * jnp.abs(terms[:, 1:order]), axis=1)
        if order:
            sizes += jnp.sum(jnp.abs(coefficients[:, 1 : len(h) + 1] * h[None]), axis=1)
        # The error of adding the terms to f(a) is at most the size of those terms.
        of_addition = jnp.minimum(unit / 2 * jnp.abs(coefficients[:, 0]), sizes)
        of_value = 0 if self.sources.rounding is None else self.sources.rounding
        return _overflow_to_inf(jnp.maximum(of_value, of_addition) + unit * sizes, h)


def _product(first: jax.Array, second: jax.Array) -> Scaled:
    """The product of two standard deviations, in scaled form because it may overflow or underflow."""
    sizes = [jax.lax.stop_gradient(jnp.where((std > 0) & jnp.isfinite(std), std, 1)) for std in (first, second)]
    return Scaled((first / sizes[0]) * (second / sizes[1]), jnp.log(sizes[0]) + jnp.log(sizes[1]))


def _overflow_to_inf(spread: jax.Array, h: jax.Array) -> jax.Array:
    """Replace NaN by +inf, unless `h` is NaN. Far from a, terms of both signs overflow and their sum is NaN."""
    return jnp.where(jnp.isnan(spread) & ~jnp.any(jnp.isnan(h)), jnp.inf, spread)
