"""`Posterior`, which users query, and `Process`, the interface that each kind of posterior implements."""

from taylorjax.posterior.pointwise import Pointwise
from taylorjax.posterior.process import FactoredCovariance, Frame, Process
from taylorjax.posterior.queries import Posterior, assemble, disassemble, with_hyperparameters

__all__ = [
    "FactoredCovariance",
    "Frame",
    "Pointwise",
    "Posterior",
    "Process",
    "assemble",
    "disassemble",
    "with_hyperparameters",
]
