"""Computes the Taylor coefficients of a function. It is independent of the GP kernels.

Throughout, d is the number of variables, n the order, and N the number of monomials up to that order. A *table* is an
(N, outputs) array of Taylor coefficients D^α f(a) / α!, with rows in the graded order of `polynomials.multiindex`.
"""

from taylorjax.differentiation.data import Derivatives, flat_derivatives, from_table, truncated
from taylorjax.differentiation.expansion import (
    along,
    check_size,
    checked_along,
    checked_coefficients,
    gradient_along,
    taylor_coefficients,
)
from taylorjax.differentiation.methods import (
    check_method,
    derivatives,
    differentiate,
    differentiate_recording,
    in_basis,
    screened,
)
from taylorjax.differentiation.passes.flags import has_lost_digits
from taylorjax.differentiation.rules import nearest
from taylorjax.differentiation.rules.pushforward import NoDerivativeError, pushforward
from taylorjax.differentiation.series.substitution import revert, substitute
from taylorjax.differentiation.strategy import LEAST_COMPACT_ORDER, Request

__all__ = [
    "LEAST_COMPACT_ORDER",
    "Derivatives",
    "NoDerivativeError",
    "Request",
    "along",
    "check_method",
    "check_size",
    "checked_along",
    "checked_coefficients",
    "derivatives",
    "differentiate",
    "differentiate_recording",
    "flat_derivatives",
    "from_table",
    "gradient_along",
    "has_lost_digits",
    "in_basis",
    "nearest",
    "pushforward",
    "revert",
    "screened",
    "substitute",
    "taylor_coefficients",
    "truncated",
]
