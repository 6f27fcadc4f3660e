"""Measures how deeply f's exponentials and sigmoids are saturated, which an underflowed series cannot show."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from taylorjax.program.analysis import Analysis
from taylorjax.program.flattening import flatten, is_replicable
from taylorjax.program.flow import CUSTOM_RULE, Step, Walker, walk
from taylorjax.program.jaxprs import is_real

Function = Callable[[jax.Array], jax.Array]


class _DepthRun(Walker):
    """Runs f and records the saturation depth of each of the `saturating` steps."""

    def __init__(self, saturating: set[Step]) -> None:
        super().__init__()
        self.saturating = saturating

    def apply(self, step: Step, values: dict[int, jax.Array]) -> Sequence[jax.Array]:
        operands = [values[x] for x in step.operands]
        if step in self.saturating:
            u, *others = (values[x] for x in step.arguments or step.operands)
            u = u - others[0] if others else u
            is_gaussian = step.name in ("erf", "erfc") or step.function == "log_ndtr"
            self.recorded[step.results[0]] = u * u if is_gaussian else jnp.abs(u)
        return operands[:1] if step.name == CUSTOM_RULE else step.bind(*operands)


def saturation_depths(f: Function, point: jax.Array) -> Function | None:
    """Build a function of x that returns the saturation depth of each of f's exponentials and sigmoids.

    At depth d an operation's slope is about e⁻ᵈ. Returns None if f has no such operation, or cannot be run again.
    """
    traced = jax.make_jaxpr(f)(point)
    if not is_replicable(traced.jaxpr):
        return None
    analysis = Analysis(flow := flatten(traced))
    live = filter(analysis.affects_output, walk(flow.steps, enters_all=False))
    steps = (step for step in live if step.row.saturates or step.function in ("logaddexp", "log_ndtr"))
    if not (saturating := {step for step in steps if is_real(flow.types[step.results[0]])}):
        return None

    def depths(x: jax.Array) -> jax.Array:
        (run := _DepthRun(saturating)).run(flow.steps, flow.values_at(x))
        flat = jnp.concatenate([jnp.ravel(each).astype(x.dtype) for each in run.recorded.values()])
        # An infinite operand is a deliberate mask, as in a softmax, so it does not count as saturated.
        return jnp.where(jnp.isfinite(flat), flat, 0)

    return depths
