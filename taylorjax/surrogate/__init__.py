"""Many expansions that cover a box between them."""

from taylorjax.surrogate.building import approximate
from taylorjax.surrogate.queries import Surrogate, is_well_formed, piece_bounds

__all__ = ["Surrogate", "approximate", "is_well_formed", "piece_bounds"]
