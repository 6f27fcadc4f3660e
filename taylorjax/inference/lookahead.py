"""The error of the order-n mean, given derivatives to order n + k: r(x) r(y) + P_{n+k}(x, y)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from taylorjax import multiindex
from taylorjax.inference.conditioning import Fit
from taylorjax.inference.derivative_problem import DerivativeProblem
from taylorjax.inference.posterior import Posterior, Process
from taylorjax.kernels.scaled import Scaled


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class LookaheadProcess(Process):
    known: Process
    ahead: Process  # Its mean is r, and its tail is what is still unknown.

    def mean(self, h: jax.Array) -> jax.Array:
        return self.known.mean(h)

    def tail(self, h: jax.Array, g: jax.Array | None) -> Scaled:
        return self.ahead.tail(h, g)

    def factors(self, h: jax.Array) -> jax.Array:
        return jnp.append(self.known.factors(h), self.ahead.mean(h))


def with_lookahead(problem: DerivativeProblem, further: DerivativeProblem, fitted: Fit) -> Posterior:
    """`further` is `problem` with exact data of a higher order."""
    problem, further = (dataclasses.replace(each, kernel=fitted.kernel) for each in (problem, further))
    rows = multiindex.count(problem.inputs.size, problem.data.order)

    def ahead_only(model: Any) -> Process:
        process = model.posterior()
        return dataclasses.replace(process, coefficients=process.coefficients.at[:rows].set(0))

    known, _ = problem.each_output(lambda model: model.posterior())
    ahead, status = further.each_output(ahead_only)
    return problem.posterior(LookaheadProcess(known, ahead), status | fitted.status)
