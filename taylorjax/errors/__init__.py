"""What the polynomial misses, and the default error bars."""

from taylorjax.errors.bounded import Bounded, BoundedUnlessGrowing
from taylorjax.errors.default import default_posterior
from taylorjax.errors.extrapolated import Extrapolated

__all__ = ["Bounded", "BoundedUnlessGrowing", "Extrapolated", "default_posterior"]
