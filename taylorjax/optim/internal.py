"""The parts of the minimiser that `taylorjax.likelihood` builds on. Unlike those in `__init__`, they are not public."""

from taylorjax.optim.box import Box
from taylorjax.optim.curvature import LocalExpansion, coefficients_at, hessian_of, quadratic_at, restricted
from taylorjax.optim.leaves import MixedTree, joined
from taylorjax.optim.minimiser import MAX_STEPS, Bounds, prepare
from taylorjax.optim.paths import path_at
from taylorjax.optim.sensitivity import implicit_argmin
from taylorjax.optim.state import Report, run_steps
from taylorjax.optim.step_length import DERIVATIVE_FLAGS

__all__ = [
    "DERIVATIVE_FLAGS",
    "MAX_STEPS",
    "Bounds",
    "Box",
    "LocalExpansion",
    "MixedTree",
    "Report",
    "coefficients_at",
    "hessian_of",
    "implicit_argmin",
    "joined",
    "path_at",
    "prepare",
    "quadratic_at",
    "restricted",
    "run_steps",
]
