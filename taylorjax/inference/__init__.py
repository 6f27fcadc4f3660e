"""Gaussian process inference from derivatives or orthogonal data: likelihood, estimates, posterior and error bounds.

Throughout this package, "the paper" is Karvonen, Cockayne, Tronarp and Särkkä, "A probabilistic Taylor expansion with
Gaussian processes" (arXiv:2102.00877). The notation is the paper's: m is the prior mean, σ the amplitude, λ the scale
parameters, c_α the kernel's coefficients, n the order and N the number of data. h and g are offsets from the expansion
point a, and a "row" is one datum.
"""

from taylorjax.inference.bounds import error_bound, power_error_bound, rkhs_norm
from taylorjax.inference.coefficients import Coefficients, check_indices, project
from taylorjax.inference.conditioning import condition, neg_log_likelihood
from taylorjax.inference.diagonal import log_sigma_ml
from taylorjax.inference.fitting.fit import Fit, fit, fitted_posterior
from taylorjax.inference.gaussian import GaussianProcess
from taylorjax.inference.observations import Noise, Observations, constant, observe, require_kernel_for
from taylorjax.inference.orthogonal import OrthogonalProcess
from taylorjax.inference.process import LookaheadProcess
from taylorjax.inference.taylor import TaylorProcess

__all__ = [
    "Coefficients",
    "Fit",
    "GaussianProcess",
    "LookaheadProcess",
    "Noise",
    "Observations",
    "OrthogonalProcess",
    "TaylorProcess",
    "check_indices",
    "condition",
    "constant",
    "error_bound",
    "fit",
    "fitted_posterior",
    "log_sigma_ml",
    "neg_log_likelihood",
    "observe",
    "power_error_bound",
    "project",
    "require_kernel_for",
    "rkhs_norm",
]
