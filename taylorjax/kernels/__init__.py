"""The covariance kernels of the Gaussian process priors. Nothing here depends on the function f.

Each kernel is a series. It supplies its *weights*, the prior variances of the coefficients of f, and its *tail*, the
sum of the terms beyond a given order, which is the posterior covariance given exact data to that order. "The paper" is
the one cited in `taylorjax.inference`.
"""

from taylorjax.kernels.base import DerivativeKernel, Kernel
from taylorjax.kernels.custom import InnerProductKernel, TaylorKernel
from taylorjax.kernels.gaussian import Gaussian
from taylorjax.kernels.mehler import Mehler
from taylorjax.kernels.named import Bergman, Bessel, Exponential, Polynomial, Szego
from taylorjax.kernels.orthogonal import BasisKernel, OrthogonalKernel
from taylorjax.kernels.periodic import Periodic
from taylorjax.kernels.scaled import Scaled
from taylorjax.kernels.series import SeriesKernel

__all__ = [
    "BasisKernel",
    "Bergman",
    "Bessel",
    "DerivativeKernel",
    "Exponential",
    "Gaussian",
    "InnerProductKernel",
    "Kernel",
    "Mehler",
    "OrthogonalKernel",
    "Periodic",
    "Polynomial",
    "Scaled",
    "SeriesKernel",
    "Szego",
    "TaylorKernel",
]
