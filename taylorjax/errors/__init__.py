"""The default error bars, which estimate how far f is from its Taylor polynomial.

There are four sources of error: truncation of the series (`truncation`), decisions that flip between the expansion
point and the query point (`decisions`), edges of domains and of principal branches (`edges`), and rounding
(`rounding`). `sources` gathers what they need while f is expanded, and `default` combines them at a query.
"""

from taylorjax.errors.decisions.portable import PortableOperation
from taylorjax.errors.decisions.replay import Branches, ColumnRange, ReplayCode
from taylorjax.errors.default import DefaultProcess, UnstoredLookahead, default_posterior
from taylorjax.errors.edges.stored import Edges
from taylorjax.errors.polynomials import Polynomials
from taylorjax.errors.rounding import rounding_at
from taylorjax.errors.saturation import saturation_depths
from taylorjax.errors.sources import ErrorSources, differentiate_with_error_sources
from taylorjax.errors.truncation import Extrapolated

__all__ = [
    "Branches",
    "ColumnRange",
    "DefaultProcess",
    "Edges",
    "ErrorSources",
    "Extrapolated",
    "Polynomials",
    "PortableOperation",
    "ReplayCode",
    "UnstoredLookahead",
    "default_posterior",
    "differentiate_with_error_sources",
    "rounding_at",
    "saturation_depths",
]
