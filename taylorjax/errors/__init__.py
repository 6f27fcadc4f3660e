"""What the polynomial misses, and the default error bars."""

from taylorjax.errors.bounded import Bounded, BoundedUnlessGrowing
from taylorjax.errors.default import default_posterior
from taylorjax.errors.extrapolated import Extrapolated
from taylorjax.errors.program.hazards import differentiate_with_hazards

__all__ = ["Bounded", "BoundedUnlessGrowing", "Extrapolated", "default_posterior", "differentiate_with_hazards"]
