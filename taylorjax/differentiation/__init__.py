"""From f to its Taylor coefficients. Knows nothing of kernels."""

from taylorjax.differentiation.data import Derivatives, flat_derivatives, truncated
from taylorjax.differentiation.expansion import along, taylor_coefficients
from taylorjax.differentiation.maps import compose, invert
from taylorjax.differentiation.methods import (
    check_method,
    derivatives,
    differentiate,
    differentiate_recording,
    in_basis,
    screened,
)
from taylorjax.differentiation.rules.pushforward import NoDerivativeError, pushforward
from taylorjax.differentiation.strategy import Request

__all__ = [
    "Derivatives",
    "NoDerivativeError",
    "Request",
    "along",
    "check_method",
    "compose",
    "derivatives",
    "differentiate",
    "differentiate_recording",
    "flat_derivatives",
    "in_basis",
    "invert",
    "pushforward",
    "screened",
    "taylor_coefficients",
    "truncated",
]
