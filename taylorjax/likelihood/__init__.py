"""The uncertainty of a fit: the Laplace approximation, profile-likelihood intervals and the evidence."""

from taylorjax.likelihood.entry import laplace
from taylorjax.likelihood.intervals import rise_for
from taylorjax.likelihood.result import Laplace, parameter_names, profile_curve

__all__ = ["Laplace", "laplace", "parameter_names", "profile_curve", "rise_for"]
