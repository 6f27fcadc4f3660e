"""A function of a Gaussian, by its expansion and sigma points."""

from taylorjax.propagation.arguments import covariance, gaussian, is_covariance
from taylorjax.propagation.gaussians import Gaussian, Joint, collapse, solve, triangularise
from taylorjax.propagation.linearisation import (
    ROUNDING_ULPS,
    Check,
    Linearisation,
    Method,
    Model,
    expanded,
    linearise,
    linearise_part,
)
from taylorjax.propagation.points import sparse_rule
from taylorjax.propagation.splitting import allowance, cut, planned, ramp, split, strength
from taylorjax.propagation.transform import moment_transform
from taylorjax.propagation.units import Covariance, scaled, unit_of
from taylorjax.propagation.values import outside_domain, values_at

__all__ = [
    "ROUNDING_ULPS",
    "Check",
    "Covariance",
    "Gaussian",
    "Joint",
    "Linearisation",
    "Method",
    "Model",
    "allowance",
    "collapse",
    "covariance",
    "cut",
    "expanded",
    "gaussian",
    "is_covariance",
    "linearise",
    "linearise_part",
    "moment_transform",
    "outside_domain",
    "planned",
    "ramp",
    "scaled",
    "solve",
    "sparse_rule",
    "split",
    "strength",
    "triangularise",
    "unit_of",
    "values_at",
]
