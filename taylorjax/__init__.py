"""Taylor expansions of any JAX function, with error bars."""

from taylorjax import filtering, optim, plot
from taylorjax.differentiation import Derivatives, derivatives
from taylorjax.expansion import calibrate, expand, expand_fourier, expand_hermite
from taylorjax.inference import (
    Coefficients,
    Fit,
    condition,
    error_bound,
    fit,
    neg_log_likelihood,
    power_error_bound,
    rkhs_norm,
)
from taylorjax.kernels import (
    Bergman,
    Bessel,
    Exponential,
    Gaussian,
    InnerProductKernel,
    Mehler,
    OrthogonalKernel,
    Periodic,
    Polynomial,
    SeriesKernel,
    Szego,
    TaylorKernel,
)
from taylorjax.likelihood import Laplace, laplace
from taylorjax.maps import compose, invert
from taylorjax.posterior import Posterior
from taylorjax.propagation import moment_transform
from taylorjax.status import Status
from taylorjax.storage import load, save
from taylorjax.surrogate import Surrogate, approximate
from taylorjax.uncertainty import Propagation, propagate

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
    "Laplace",
    "Mehler",
    "OrthogonalKernel",
    "Periodic",
    "Polynomial",
    "Posterior",
    "Propagation",
    "SeriesKernel",
    "Status",
    "Surrogate",
    "Szego",
    "TaylorKernel",
    "approximate",
    "calibrate",
    "compose",
    "condition",
    "derivatives",
    "error_bound",
    "expand",
    "expand_fourier",
    "expand_hermite",
    "filtering",
    "fit",
    "invert",
    "laplace",
    "load",
    "moment_transform",
    "neg_log_likelihood",
    "optim",
    "plot",
    "power_error_bound",
    "propagate",
    "rkhs_norm",
    "save",
]
