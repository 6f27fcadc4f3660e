"""`Posterior`, which users query, and `Process`, the interface that each kind of posterior implements."""

from taylorjax.posterior.pointwise import Pointwise
from taylorjax.posterior.process import Frame, Process, Spread
from taylorjax.posterior.queries import Posterior, assemble, disassemble, with_hyperparameters

__all__ = ["Frame", "Pointwise", "Posterior", "Process", "Spread", "assemble", "disassemble", "with_hyperparameters"]
