"""Taylor expansions of any JAX function, with error bars."""

from taylorjax import filtering, optim, plot
from taylorjax.differentiation.data import Derivatives
from taylorjax.differentiation.methods import derivatives
from taylorjax.expansion import calibrate, expand, expand_fourier, expand_hermite
from taylorjax.filtering.transform import moment_transform
from taylorjax.inference.bounds import error_bound, power_error_bound, rkhs_norm
from taylorjax.inference.coefficients import Coefficients
from taylorjax.inference.conditioning import Fit, condition, fit, neg_log_likelihood
from taylorjax.inference.posterior import Posterior
from taylorjax.kernels.custom import InnerProductKernel, TaylorKernel
from taylorjax.kernels.gaussian import Gaussian
from taylorjax.kernels.inner_product import Bergman, Bessel, Exponential, Polynomial, Szego
from taylorjax.kernels.mehler import Mehler
from taylorjax.kernels.orthogonal import OrthogonalKernel
from taylorjax.kernels.periodic import Periodic
from taylorjax.status import Status

__version__ = "0.1.0"

__all__ = [
    "Bergman",
    "Bessel",
    "Coefficients",
    "Derivatives",
    "Exponential",
    "Fit",
    "Gaussian",
    "InnerProductKernel",
    "Mehler",
    "OrthogonalKernel",
    "Periodic",
    "Polynomial",
    "Posterior",
    "Status",
    "Szego",
    "TaylorKernel",
    "calibrate",
    "condition",
    "derivatives",
    "error_bound",
    "expand",
    "expand_fourier",
    "expand_hermite",
    "filtering",
    "fit",
    "moment_transform",
    "neg_log_likelihood",
    "optim",
    "plot",
    "power_error_bound",
    "rkhs_norm",
]
