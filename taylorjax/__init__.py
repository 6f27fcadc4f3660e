"""Taylor expansions of any JAX function, with error bars."""

from taylorjax import plot
from taylorjax.differentiation.data import Derivatives
from taylorjax.differentiation.methods import derivatives
from taylorjax.expansion import expand
from taylorjax.inference.conditioning import condition, neg_log_likelihood
from taylorjax.inference.estimation import Fit, fit
from taylorjax.inference.posterior import Posterior
from taylorjax.kernels.custom import InnerProductKernel, TaylorKernel
from taylorjax.kernels.gaussian import Gaussian
from taylorjax.kernels.inner_product import Bergman, Bessel, Exponential, Polynomial, Szego
from taylorjax.status import Status

__version__ = "0.1.0"

__all__ = [
    "Bergman",
    "Bessel",
    "Derivatives",
    "Exponential",
    "Fit",
    "Gaussian",
    "InnerProductKernel",
    "Polynomial",
    "Posterior",
    "Status",
    "Szego",
    "TaylorKernel",
    "condition",
    "derivatives",
    "expand",
    "fit",
    "neg_log_likelihood",
    "plot",
]
