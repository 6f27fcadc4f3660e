"""Multi-indices, and the values and Gaussian moments of polynomials."""

from taylorjax.polynomials import multiindex
from taylorjax.polynomials.evaluation import evaluate, log_monomials, monomials, products_of_powers, terms_by_degree
from taylorjax.polynomials.moments import hermite_components, polynomial_moments, third_and_fourth_moments

__all__ = [
    "evaluate",
    "hermite_components",
    "log_monomials",
    "monomials",
    "multiindex",
    "polynomial_moments",
    "products_of_powers",
    "terms_by_degree",
    "third_and_fourth_moments",
]
