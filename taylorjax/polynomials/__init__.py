"""Multi-indices, and the values and Gaussian moments of polynomials."""

from taylorjax.polynomials import multiindex
from taylorjax.polynomials.evaluation import evaluate, log_monomials, monomials, terms_by_degree
from taylorjax.polynomials.moments import polynomial_moments

__all__ = ["evaluate", "log_monomials", "monomials", "multiindex", "polynomial_moments", "terms_by_degree"]
