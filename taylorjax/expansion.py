"""`expand`: derivatives, then hyperparameters, then the posterior."""

import dataclasses
from collections.abc import Callable
from typing import Any

from taylorjax.differentiation.methods import derivatives
from taylorjax.inference.conditioning import solve
from taylorjax.inference.estimation import estimate
from taylorjax.inference.posterior import Posterior
from taylorjax.inference.problem import pose
from taylorjax.kernels.base import DerivativeKernel
from taylorjax.kernels.inner_product import Exponential
from taylorjax.layout import PyTree


def expand(
    f: Callable[[Any], Any],
    a: PyTree,
    order: int,
    *,
    kernel: DerivativeKernel | None = None,
    prior_mean: Any = None,
    noise: Any = None,
    method: str = "auto",
) -> Posterior:
    """The Taylor expansion of `f` about `a`, as a Gaussian process."""
    problem = pose(kernel or Exponential(lam=1.0), derivatives(f, a, order, method), prior_mean, noise)
    fitted = estimate(problem)
    return solve(dataclasses.replace(problem, kernel=fitted.kernel), fitted.status)
