"""Statistical linearisation of a function of a Gaussian, by its Taylor expansion and by sigma points."""

from taylorjax.propagation.arguments import covariance, gaussian, is_covariance
from taylorjax.propagation.gaussians import Gaussian, Joint, collapse, solve, triangularise
from taylorjax.propagation.linearisation import (
    ROUNDING_ULPS,
    Linearisation,
    Method,
    Model,
    TaylorCheck,
    linearise,
    linearise_component,
    taylor_linearise,
)
from taylorjax.propagation.sigma_points import sparse_rule
from taylorjax.propagation.splitting import plan_split, ramp, split, split_strength, standard_split, tolerance_factor
from taylorjax.propagation.transform import moment_transform
from taylorjax.propagation.units import Covariance, scaled, unit_of
from taylorjax.propagation.values import outside_domain, values_at

__all__ = [
    "ROUNDING_ULPS",
    "Covariance",
    "Gaussian",
    "Joint",
    "Linearisation",
    "Method",
    "Model",
    "TaylorCheck",
    "collapse",
    "covariance",
    "gaussian",
    "is_covariance",
    "linearise",
    "linearise_component",
    "moment_transform",
    "outside_domain",
    "plan_split",
    "ramp",
    "scaled",
    "solve",
    "sparse_rule",
    "split",
    "split_strength",
    "standard_split",
    "taylor_linearise",
    "tolerance_factor",
    "triangularise",
    "unit_of",
    "values_at",
]
