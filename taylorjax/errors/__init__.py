"""What the polynomial misses, and the default error bars."""

from taylorjax.errors.default import DefaultProcess, Unstored, default_posterior
from taylorjax.errors.extrapolated import Extrapolated
from taylorjax.errors.program.edges import Edges
from taylorjax.errors.program.hazards import Hazards, differentiate_with_hazards
from taylorjax.errors.program.polynomials import Polynomials
from taylorjax.errors.program.portable import Portable
from taylorjax.errors.program.reading import decides
from taylorjax.errors.program.replay import Branches, Place, Script
from taylorjax.errors.program.rounding import rounding_at

__all__ = [
    "Branches",
    "DefaultProcess",
    "Edges",
    "Extrapolated",
    "Hazards",
    "Place",
    "Polynomials",
    "Portable",
    "Script",
    "Unstored",
    "decides",
    "default_posterior",
    "differentiate_with_hazards",
    "rounding_at",
]
