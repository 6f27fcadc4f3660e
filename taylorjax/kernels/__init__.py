"""Kernels: their weights and their tails. Knows nothing of f."""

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
