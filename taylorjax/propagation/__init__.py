"""What a function makes of a Gaussian."""

from taylorjax.propagation.arguments import belief, covariance, covariance_axes, is_covariance
from taylorjax.propagation.gaussians import Belief, Joint, collapse, solve, triangularise
from taylorjax.propagation.linearisation import Check, Linearisation, Method, Model, expanded, linearise, linearise_part
from taylorjax.propagation.points import sparse_rule
from taylorjax.propagation.splitting import allowance, cut, most_bent, ramp, split, strength
from taylorjax.propagation.transform import moment_transform
from taylorjax.propagation.uncertainty import Propagation, propagate
from taylorjax.propagation.units import Covariance, unit_of

__all__ = [
    "Belief",
    "Check",
    "Covariance",
    "Joint",
    "Linearisation",
    "Method",
    "Model",
    "Propagation",
    "allowance",
    "belief",
    "collapse",
    "covariance",
    "covariance_axes",
    "cut",
    "expanded",
    "is_covariance",
    "linearise",
    "linearise_part",
    "moment_transform",
    "most_bent",
    "propagate",
    "ramp",
    "solve",
    "sparse_rule",
    "split",
    "strength",
    "triangularise",
    "unit_of",
]
