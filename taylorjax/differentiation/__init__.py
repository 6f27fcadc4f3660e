"""From f to its Taylor coefficients. Knows nothing of kernels."""

from taylorjax.differentiation.data import Derivatives, flat_derivatives, truncated
from taylorjax.differentiation.expansion import along, taylor_coefficients
from taylorjax.differentiation.maps import compose, invert
from taylorjax.differentiation.methods import check_method, derivatives, differentiate, differentiate_watching, in_basis
from taylorjax.differentiation.rules.derivative_rule import NoDerivativeError, pushforward
from taylorjax.differentiation.rules.library import is_transparent, known_calls
from taylorjax.differentiation.rules.ode import vector_field

__all__ = [
    "Derivatives",
    "NoDerivativeError",
    "along",
    "check_method",
    "compose",
    "derivatives",
    "differentiate",
    "differentiate_watching",
    "flat_derivatives",
    "in_basis",
    "invert",
    "is_transparent",
    "known_calls",
    "pushforward",
    "taylor_coefficients",
    "truncated",
    "vector_field",
]
