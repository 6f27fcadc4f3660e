"""Piecewise Taylor approximation of a function on a box, with error bars."""

from taylorjax.surrogate.building import approximate
from taylorjax.surrogate.queries import Surrogate, input_layout, is_well_formed, piece_bounds

__all__ = ["Surrogate", "approximate", "input_layout", "is_well_formed", "piece_bounds"]
