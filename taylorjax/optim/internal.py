"""The parts of the minimiser that other packages build on. Unlike the names in `__init__`, they are not public."""

from taylorjax.optim.box import Box
from taylorjax.optim.curvature import Site, coefficients_at, hessian_of, quadratic_at, restricted
from taylorjax.optim.leaves import Mixed, joined
from taylorjax.optim.minimiser import MAX_STEPS, Bounds, prepared
from taylorjax.optim.paths import position
from taylorjax.optim.sensitivity import location
from taylorjax.optim.state import Report, continued
from taylorjax.optim.step_length import DOUBTS

__all__ = [
    "DOUBTS",
    "MAX_STEPS",
    "Bounds",
    "Box",
    "Mixed",
    "Report",
    "Site",
    "coefficients_at",
    "continued",
    "hessian_of",
    "joined",
    "location",
    "position",
    "prepared",
    "quadratic_at",
    "restricted",
]
