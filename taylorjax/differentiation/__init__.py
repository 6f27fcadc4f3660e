"""From f to its Taylor coefficients. Knows nothing of kernels."""

from taylorjax.differentiation.data import Derivatives, flat_derivatives
from taylorjax.differentiation.expansion import along, taylor_coefficients
from taylorjax.differentiation.methods import check_method, derivatives, differentiate, in_basis

__all__ = [
    "Derivatives",
    "along",
    "check_method",
    "derivatives",
    "differentiate",
    "flat_derivatives",
    "in_basis",
    "taylor_coefficients",
]
