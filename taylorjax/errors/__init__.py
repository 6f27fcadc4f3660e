"""What the polynomial misses, and the default error bars."""

from taylorjax.errors.decisions.portable import Portable
from taylorjax.errors.decisions.replay import Branches, Place, ReplayCode
from taylorjax.errors.default import DefaultProcess, Unstored, default_posterior
from taylorjax.errors.edges.stored import Edges
from taylorjax.errors.polynomials import Polynomials
from taylorjax.errors.rounding import rounding_at
from taylorjax.errors.saturation import tail_depths
from taylorjax.errors.sources import ErrorSources, differentiate_with_error_sources
from taylorjax.errors.truncation import Extrapolated

__all__ = [
    "Branches",
    "DefaultProcess",
    "Edges",
    "ErrorSources",
    "Extrapolated",
    "Place",
    "Polynomials",
    "Portable",
    "ReplayCode",
    "Unstored",
    "default_posterior",
    "differentiate_with_error_sources",
    "rounding_at",
    "tail_depths",
]
